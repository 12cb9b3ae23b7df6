"""A recording as arrays, with what is assumed where it has no reading."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from feederguard._base.arrays import BoolArray, ComplexArray, FloatArray

MIN_PHASE_STEPS, MIN_GAIN_STEPS = 8, 24
"""The fewest steps on which phases are tested, and multipliers or lines."""
_MOST_UNREAD_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Measurements:
    """Series have the shape (steps, ports), and the other arrays (ports,).

    Attributes:
        vm_pu: The voltage readings; NaN where there is none.
        busbar_pu: Those of the substation meter, with a column for each busbar and phase.
        source_pu: Each source's set-point, with any tap that was ordered.
        power: The complex power of each port, as read or else as forecast.
        reads_p: Which ports' P is mostly read.
        reads_q: Likewise for Q.
        q_per_p: The ratio that gives Q at a port which reads P alone.
        variance: Of the error of all P and then all Q, where they are not read.
        steered: Whether an inverter whose Q is not read answers the voltage.
        trusted: The ports that cannot lie.
        vm_error_pu: The bound on an honest voltage reading's error, which is the meter's class.
        source_band_pu: How far a source may be from its set-point.
        liars: M.
    """

    vm_pu: FloatArray
    busbar_pu: FloatArray
    source_pu: FloatArray
    power: ComplexArray
    reads_p: BoolArray
    reads_q: BoolArray
    q_per_p: FloatArray
    variance: FloatArray
    steered: bool
    trusted: BoolArray
    vm_error_pu: float
    source_band_pu: float
    liars: int

    def __len__(self) -> int:
        return len(self.vm_pu)

    def during(self, steps: slice) -> Self:
        series = ("vm_pu", "busbar_pu", "source_pu", "power")
        return replace(self, **{name: getattr(self, name)[steps] for name in series})

    def corrected(self, multiplier: FloatArray, offset_pu: FloatArray | float = 0.0) -> Self:
        """With the powers that are read multiplied, and the offsets taken off the voltages."""
        power = self.power * np.where(self.reads_p, multiplier, 1)
        return replace(self, power=power, vm_pu=self.vm_pu - offset_pu)

    def drawn(self) -> ComplexArray:
        """The powers for a power flow. An export is taken to have no reactive power."""
        p_mw, inferred = self.power.real, self.reads_p & ~self.reads_q
        return p_mw + 1j * np.where(inferred, self.q_per_p * p_mw.clip(0), self.power.imag)

    @property
    def unread_share(self) -> float:
        """The share of the ports whose active power is not read."""
        return float(1 - self.reads_p.mean())

    @property
    def fixes_gains(self) -> bool:
        """Whether the readings tell how strongly the voltages answer to a power.

        Unread loads rise and fall with the read ones, and inverters counteract them.
        """
        return self.unread_share <= _MOST_UNREAD_SHARE and not self.steered
