"""Fault isolation by constraint relaxation: why an island's readings contradict the assumptions.

A contradiction proves that some assumption is broken, but not which. So each is relaxed in turn,
and the first whose relaxation removes the contradiction is named as the likely cause.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

from feederguard._base.arrays import BoolArray, IntArray
from feederguard.grid.feeder import Feeder
from feederguard.intervals.assumptions import SIDES, Claims, Enclosure, is_empty, largest

Cause = Literal["source", "bounds", "liars", "model", "angle"]

_ADVICE: dict[str, str] = {
    "source": "A source is probably outside its band, as after an unreported tap move: raise "
    "grid.source_band_pu, or set meters.substation.",
    "bounds": "A customer's power is probably outside its bounds: widen loads.bounds.",
    "liars": "More than M meters are probably false: raise estimation.max_attacked, or "
    "meters.vm_error_pu if they are only less accurate than stated.",
    "model": "The network model probably does not fit: check its lines and switches, or declare "
    "the uncertainty in estimation.impedance_tolerance, estimation.doubtful_switches or "
    "loads.unmetered_share.",
    "angle": "A voltage is probably further from its reference angle than assumed: raise "
    "estimation.angle_band_deg.",
}
_WRONG_TAP = (
    "A transformer whose tap is not as recorded can cause this too: find it with `feederguard "
    "calibrate`, or declare it in estimation.doubtful_taps."
)
_WRONG_PHASE = (
    "A customer on another phase than recorded can cause this too: find it with `feederguard "
    "calibrate`."
)
_WIDER_BANDS = 2, 4, 16  # a band that is too narrow is tried at these multiples
_WIDEST_DEG = 60.0
_WRONG_FLOWS = 0.5  # a wrong model is tried as flows that are off by this share of themselves
_WRONG_VOLTAGES_PU = 0.01  # and then as a step in the voltage, such as an open switch makes


def advice(cause: str, feeder: Feeder | None = None) -> str:
    """Explain a cause of the verdict ``inconsistent``.

    Args:
        cause: ``"source"``, ``"bounds"``, ``"liars"``, ``"model"`` or ``"angle"``.
        feeder: The grid. With it, wrong taps and phases are named only if it can have them.

    Returns:
        Up to three sentences, which name the keys to change.

    Raises:
        KeyError: For any other word.

    Example:
        >>> from feederguard.grid import load_feeder
        >>> advice("bounds", load_feeder("line:3"))
        "A customer's power is probably outside its bounds: widen loads.bounds."
    """
    sentences = [_ADVICE[cause]]
    # A wrong tap or phase shifts some honest meters' voltages, which can pass for these causes.
    if cause != "angle":
        if feeder is None or feeder.taps:
            sentences.append(_WRONG_TAP)
        if cause != "source" and (feeder is None or feeder.services):
            sentences.append(_WRONG_PHASE)
    return " ".join(sentences)


class Proof(Protocol):
    ports: IntArray
    reach_deg: float
    """The band of angles that the power bounds prove; 0 if the proof needs none."""

    def enclose(self, claims: Claims) -> Enclosure | None:
        """The intervals of ``ports``, or None if the assumptions cannot all hold."""


class Diagnosis(NamedTuple):
    cause: Cause
    ports: BoolArray | None = None
    """The ports that are at fault, if the others' intervals hold without trusting them."""
    enclosure: Enclosure | None = None


def diagnose(proof: Proof, claims: Claims) -> Diagnosis:
    """Find the likely cause of a contradiction in ``claims``."""
    _, outside = claims.read_power()
    if outside.any() and _is_plausible(widened := widen_bounds(claims), claims):
        if enclosure := proof.enclose(widened):
            return Diagnosis("bounds", outside, enclosure)
        claims = widened
    if _leaves_band(proof, claims):
        return Diagnosis("angle")
    for cause, relaxed in _relaxations(claims):
        if proof.enclose(relaxed):
            return Diagnosis(cause)
    return Diagnosis("liars")


def _leaves_band(proof: Proof, claims: Claims) -> bool:
    """Whether the readings fit a wider band of angles, and point outside the stated one."""
    band_deg = claims.angle_band_deg
    for multiple in _WIDER_BANDS if proof.reach_deg > band_deg else ():
        wider_deg = min(multiple * band_deg, _WIDEST_DEG)
        if found := proof.enclose(replace(claims, angle_band_deg=wider_deg)):
            return found.turn_deg > band_deg
    return False


def widen_bounds(claims: Claims) -> Claims:
    """Where a power reading is outside its bounds, widen the bounds to it and drop the reading."""
    at = claims.read_power()[1][:, None, None]
    low = np.fmin(claims.bounds[..., 0], claims.power[..., 0])
    high = np.fmax(claims.bounds[..., 1], claims.power[..., 1])
    bounds = np.where(at, np.stack([low, high], axis=-1), claims.bounds)
    return replace(claims, bounds=bounds, power=np.where(at, np.nan, claims.power))


def allow_for_wrong_bounds(proof: Proof, claims: Claims, enclosure: Enclosure) -> Enclosure:
    """Widen the intervals to cover the case that power readings outside their bounds are true.

    The proof counts up to M such readings as lies, though a wrong bound is the commoner reason for
    them. The guarantee does not need this step; it prevents a miss that nothing would report.
    """
    read, outside = claims.read_power()
    if not outside.any():
        return enclosure
    as_read = replace(
        claims, bounds=np.where(is_empty(read)[..., None], claims.power, claims.bounds)
    )
    other = proof.enclose(as_read) if _is_plausible(as_read, claims) else None
    if other is None or other.refuted[outside].any():
        return enclosure
    return enclosure._replace(vm=enclosure.hull(other).vm)


def _is_plausible(widened: Claims, claims: Claims) -> bool:
    """A reading above twenty times any customer's bounds, and above 1 MW, is taken as false."""
    return bool(largest(widened.bounds).max() <= max(20 * largest(claims.bounds).max(), 1.0))


def _relaxations(claims: Claims) -> Iterator[tuple[Cause, Claims]]:
    if claims.swing_pu or claims.banded_sources or not claims.free_source:
        free = replace(claims, free_source=True, banded_sources=())
        yield "source", replace(free, swing_pu=3 * claims.swing_pu)
    bounds = claims.bounds + _WRONG_FLOWS * largest(claims.bounds)[..., None] * SIDES
    unread = np.isnan(claims.power)
    if unread.any():
        yield "bounds", replace(claims, bounds=np.where(unread, bounds, claims.bounds))
    flows = replace(claims, bounds=bounds, power=np.full_like(bounds, np.nan), substation=None)
    yield "model", flows
    yield "liars", replace(claims, liars=2 * claims.liars + 1)
    yield "model", replace(flows, vm=claims.vm + _WRONG_VOLTAGES_PU * SIDES)
