"""The assumptions of the guarantee, and interval arithmetic on one step's readings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard._base.channels import VM, P, Q

if TYPE_CHECKING:  # stored results read this module's constants, and load no grid
    from feederguard.grid.records.taps import Tap

ROUNDING = 1e-8
"""Widens each stated bound, in pu or MW, for floating point and a power flow's tolerance."""
VM_POSSIBLE_PU = (0.5, 1.5)
"""Every voltage is assumed to lie in this range."""
TAP_SWING_PU = 0.1
"""Within an averaging window, each phase of a source may go this far beyond its band."""
SIDES = np.array([-1.0, 1.0])
"""An interval is a pair (low, high) on the last axis: its centre, plus this times its radius."""

_MAX_READING = 1e6  # readings are clipped to this, so that arithmetic on them stays finite


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What holds at every step. docs/intervals.md numbers and explains each of these.

    Attributes:
        liars: The most meters that may be false at once.
        vm_error_pu: The most by which an honest voltage reading errs.
        power_error_mw: The same for P and Q.
        metered: Which ports have a meter, of shape (ports,).
        trusted: Which ports' meters are never false.
        reads: Whether meters read V, P and Q: three bools.
        power: The usual bounds on net consumption, of shape (ports, 2, 2): MW and Mvar, low and
            high. They guide the design; each step brings the bounds that the proof uses.
        source_band_pu: Each source is within this of its set-point plus the ordered tap.
        impedance_tolerance: Each line's r and x are within this share of the model's.
        angle_band_deg: Each voltage is within this of its reference angle. Certificates need it.
        unmetered_mva: The sum of the apparent powers that no port accounts for.
        substation_error: The error of the substation meter's powers, as a share of the apparent
            power; None if there is no such meter. With one, a source's level needs no band.
        averaged: Whether readings, and so the intervals, are means over a window.
        lossless: Whether the truth is LinDistFlow instead of the AC power flow.
        doubtful_taps: The taps that may be anywhere in their range.
        banded_sources: The sources that keep their band, as no substation meter is theirs.
    """

    liars: int
    vm_error_pu: float
    power_error_mw: float
    metered: BoolArray
    trusted: BoolArray
    reads: tuple[bool, bool, bool]
    power: FloatArray
    source_band_pu: float
    impedance_tolerance: float = 0.0
    angle_band_deg: float = 10.0
    unmetered_mva: float = 0.0
    substation_error: float | None = None
    averaged: bool = False
    lossless: bool = False
    doubtful_taps: tuple[Tap, ...] = ()
    banded_sources: tuple[int, ...] = ()

    def claims(
        self,
        readings: FloatArray,
        power: FloatArray,
        tap_pu: float = 0.0,
        substation: FloatArray | None = None,
    ) -> Claims:
        """Turn one step's readings into the intervals that hold if their meters are honest.

        Args:
            readings: V in pu, and consumed MW and Mvar, of shape (3, ports). NaN is missing.
            power: This step's bounds, shaped like the attribute of that name.
            tap_pu: The ordered change of every source's voltage.
            substation: The substation meter's V, P and Q, of shape (3, K).
        """
        values = np.minimum(np.maximum(readings.T, -_MAX_READING), _MAX_READING)
        values[~(self.metered[:, None] & self.reads)] = np.nan
        errors = np.array([self.vm_error_pu, self.power_error_mw, self.power_error_mw])
        ends = values[:, :, None] + (errors + ROUNDING)[:, None] * SIDES
        return Claims(
            vm=np.ascontiguousarray(ends[:, VM]),
            power=ends[:, P:],
            bounds=power + ROUNDING * SIDES,
            substation=self._substation_claims(substation),
            tap_pu=tap_pu,
            free_source=self.substation_error is not None,
            banded_sources=self.banded_sources,
            swing_pu=TAP_SWING_PU * self.averaged,
            angle_band_deg=self.angle_band_deg,
            liars=self.liars,
            trusted=self.trusted,
            refuted=np.zeros(len(power), bool),
        )

    def _substation_claims(self, readings: FloatArray | None) -> FloatArray | None:
        # LinDistFlow has no currents, so the substation's readings are those of another model.
        if readings is None or self.substation_error is None or self.lossless:
            return None
        values = np.clip(np.asarray(readings, float).T, -_MAX_READING, _MAX_READING)
        share, fixed = self.substation_error, self.power_error_mw
        # The error is a share of the true apparent power, which may exceed the one that is read.
        apparent = (np.hypot(values[:, P], values[:, Q]) + 2**0.5 * fixed) / (1 - 2**0.5 * share)
        errors = np.repeat(fixed + share * apparent[:, None], 3, axis=1)
        errors[:, VM] = self.vm_error_pu
        return values[:, :, None] + (errors + ROUNDING)[:, :, None] * SIDES


@dataclass(frozen=True, eq=False)
class Claims:
    """One step's readings, each widened by its error bound. NaN stands where nothing was read."""

    vm: FloatArray
    """(ports, 2): the voltage, if the meter is honest."""
    power: FloatArray
    """(ports, 2, 2): P and Q, if the meter is honest."""
    bounds: FloatArray
    """(ports, 2, 2): P and Q, whatever the meter reads."""
    substation: FloatArray | None
    """(K, 3, 2): V, P and Q of all the grid's substation rows."""
    tap_pu: float
    free_source: bool
    """Whether the sources' levels may be anywhere, but for those of ``banded_sources``."""
    banded_sources: tuple[int, ...]
    swing_pu: float
    """How far beyond its band a source's phase may be at a moment of an averaging window."""
    angle_band_deg: float
    liars: int
    trusted: BoolArray
    """(ports,): the meter is honest."""
    refuted: BoolArray
    """(ports,): the meter is known to be one of the ``liars``."""

    def at(self, ports: IntArray) -> Claims:
        """The claims of some ports, given in ascending order."""
        if len(ports) == len(self.vm):
            return self
        by_port = "vm", "power", "bounds", "trusted", "refuted"
        return replace(self, **{name: getattr(self, name)[ports] for name in by_port})

    def is_free(self, source: int) -> bool:
        """Whether this source's level may be anywhere."""
        return self.free_source and source not in self.banded_sources

    def read_power(self) -> tuple[FloatArray, BoolArray]:
        """Intersect the power readings with their bounds; mark the ports where that is empty."""
        read = meet(self.bounds, self.power)
        apart = is_empty(read)
        return read, apart[:, 0] | apart[:, 1]


class Enclosure(NamedTuple):
    """What a proof shows of its ports."""

    vm: FloatArray
    """(ports, 2): the intervals, in pu."""
    refuted: BoolArray
    """(ports,): the reading contradicts what is proven, so its meter is certainly false."""
    turn_deg: float = 0.0
    """The largest angle from its reference, of the middle of any voltage's box."""

    def within(self, other: Enclosure) -> Enclosure | None:
        """With the intervals cut to those of ``other``; None if that leaves one empty."""
        vm = meet(self.vm, other.vm)
        return None if is_empty(vm).any() else self._replace(vm=vm)

    def hull(self, other: Enclosure) -> Enclosure:
        """What holds if this or ``other`` does."""
        vm = np.maximum(self.vm * SIDES, other.vm * SIDES) * SIDES
        return self._replace(vm=vm, refuted=self.refuted & other.refuted)


def winding_factors(tap: Tap) -> FloatArray:
    """The interval of a tapped winding's recorded turns over its true ones."""
    return tap.ratio / np.array([tap.high + ROUNDING, tap.low - ROUNDING])


def meet(first: FloatArray, second: FloatArray) -> FloatArray:
    """Intersect intervals. An end that is NaN is no constraint."""
    return np.fmin(first * SIDES, second * SIDES) * SIDES


def is_empty(intervals: FloatArray) -> BoolArray:
    return intervals[..., 0] > intervals[..., 1]


def times(first: FloatArray, second: FloatArray) -> FloatArray:
    """Multiply intervals."""
    a, b = first[..., :1] * second, first[..., 1:] * second
    low, high = np.minimum(a, b), np.maximum(a, b)
    ends = np.minimum(low[..., 0], low[..., 1]), np.maximum(high[..., 0], high[..., 1])
    return np.stack(ends, axis=-1)


def largest(intervals: FloatArray) -> FloatArray:
    """The largest magnitude in each interval."""
    return np.maximum(-intervals[..., 0], intervals[..., 1])
