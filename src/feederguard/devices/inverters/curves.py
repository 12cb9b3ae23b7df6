"""Volt-var droop curves, Q(V): those of IEEE 1547 and VDE-AR-N 4105, or any given points."""

from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.devices.settings import InverterSettings

# VDE-AR-N 4105 states a power factor at the full apparent power: 0.9, or 0.95 for small plants.
_VDE_SHARE, _VDE_SMALL_SHARE, _VDE_SMALL_MVA = (1 - 0.9**2) ** 0.5, (1 - 0.95**2) ** 0.5, 0.0046
# Voltage points, reactive power at the ends and the most that can be injected as shares of the
# rating, and time constant. From EPRI's OpenDER and pandapower, not from the text of the standards.
_STANDARD = {
    "ieee1547-a": ((0.90, 1.00, 1.00, 1.10), 0.25, 0.44, 4.35),
    "ieee1547-b": ((0.92, 0.98, 1.02, 1.08), 0.44, 0.44, 2.17),
    "vde4105": ((0.93, 0.97, 1.03, 1.07), _VDE_SHARE, _VDE_SHARE, 3.33),
}
_DEFAULT_TAU_S = 2.17
_SHAPE = np.array([1.0, 0.0, 0.0, -1.0])


@dataclass(frozen=True, eq=False)
class Curve:
    """Injected reactive power, piecewise linear in the deviation from the reference voltage.

    The deviation is ``vm - vm_ref`` and the share is of the rating. If ``squared``, as in the
    paper, they are ``vm² - vm_ref²`` and of the room that the active power leaves.
    """

    deviation: FloatArray
    share: FloatArray
    squared: bool
    tau_s: float
    reactive_first: bool
    """Whether active power yields at the rating, and not reactive power."""
    capability: tuple[float, float]
    """The shares that can be injected and absorbed, which fade with the sun."""

    @property
    def steepest(self) -> float:
        """The largest slope, as share per unit of deviation."""
        run = np.diff(self.deviation)
        return float(np.max(-np.diff(self.share)[run > 0] / run[run > 0], initial=0))


def make_curve(settings: InverterSettings) -> Curve:
    """The curve that ``settings`` name, with ``auto`` and the defaults decided."""
    tau_s, injects, priority = _DEFAULT_TAU_S, 0.0, "active"
    if settings.curve == "paper":
        deviation, share = -np.array(settings.paper_w_pu[::-1]), _SHAPE
    elif isinstance(settings.curve, str):
        points, end, injects, tau_s = _STANDARD[settings.curve]
        deviation, share, priority = np.array(points) - 1, end * _SHAPE, "reactive"
    else:
        vm_pu, share = np.array(settings.curve).T.copy()
        deviation = vm_pu - 1
    largest = float(abs(share).max())
    return Curve(
        deviation,
        share,
        squared=settings.curve == "paper",
        tau_s=settings.tau_s or tau_s,
        reactive_first=(priority if settings.priority == "auto" else settings.priority) != "active",
        capability=(max(injects, largest), largest),
    )


def curve_scale(settings: InverterSettings, rating_mva: FloatArray) -> FloatArray:
    """The factor on the curve for whole inverters of these ratings: VDE asks less of small ones."""
    small = (settings.curve == "vde4105") & (rating_mva <= _VDE_SMALL_MVA * (1 + 1e-9))
    return np.where(small, _VDE_SMALL_SHARE / _VDE_SHARE, 1.0)
