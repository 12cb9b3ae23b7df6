"""The static characteristic of inverters: P and Q as functions of the voltage.

It applies volt-watt, volt-var, the capability limit ``P² + Q² ≤ S²`` with active or reactive
priority, and the reduced reactive capability at low power. Slopes are finite differences.
"""

import math
from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard._base.compiled import kernel
from feederguard.devices.inverters.curves import Curve

# Shares of the rated power. OpenDER jumps at 5%; a short ramp leaves the loop a fixed point.
_WAKES_FROM, _AWAKE, _FULL_CAPABILITY = 0.049, 0.05, 0.2
_NUDGE_PU = 1e-9  # slopes are taken over this step
_NO_VOLT_WATT = (math.inf, math.inf)
_NO_LAG = np.zeros(0)


@kernel
def _respond(
    vm_pu: FloatArray,
    tuning: FloatArray,
    plate: FloatArray,
    deviations: FloatArray,
    shares: FloatArray,
    traits: tuple[bool, bool, float, float],
    volt_watt_pu: tuple[float, float],
    held_mvar: FloatArray,
    kept: float,
) -> FloatArray:
    """Rows P, Q, dP/dV and dQ/dV. With ``held_mvar``, Q keeps the share ``kept`` of that."""
    squared, reactive_first, injects, absorbs = traits
    result = np.empty((4, len(vm_pu)))
    for column in range(2 * len(vm_pu)):
        at, nudged = column // 2, column % 2
        i = at % plate.shape[1]
        p_mw, vm_ref_pu, steepness = tuning[0, i], tuning[1, i], tuning[3, i]
        rating, scale = plate[0, i], plate[1, i]
        sensed = vm_pu[at] + tuning[2, i] + nudged * _NUDGE_PU
        full_pu, none_pu = volt_watt_pu
        if sensed > full_pu:
            p_mw = min(p_mw, rating * max(none_pu - sensed, 0.0) / (none_pu - full_pu))

        deviation = abs(steepness) * (sensed**2 - vm_ref_pu**2 if squared else sensed - vm_ref_pu)
        share = shares[0]
        for k in range(1, len(shares)):
            if deviation >= deviations[k]:
                share = shares[k]
            elif deviation > deviations[k - 1]:
                part = (deviation - deviations[k - 1]) / (deviations[k] - deviations[k - 1])
                share += part * (shares[k] - share)

        room = rating if reactive_first else math.sqrt(max(rating**2 - p_mw**2, 0.0))
        room *= tuning[4, i] > 0
        high = low = room
        if plate[2, i] > 0 and p_mw < _FULL_CAPABILITY * rating:
            awake = min(max(p_mw / rating - _WAKES_FROM, 0.0) / (_AWAKE - _WAKES_FROM), 1.0)
            able = awake * scale * p_mw / _FULL_CAPABILITY
            high, low = min(room, able * injects), min(room, able * absorbs)
        q_mvar = math.copysign(room if squared else rating * scale, steepness) * share
        q_mvar = min(max(q_mvar, -low), high)
        if len(held_mvar):
            q_mvar = min(max(kept * held_mvar[i] + (1 - kept) * q_mvar, -low), high)
        if reactive_first:
            p_mw = min(p_mw, math.sqrt(max(rating**2 - q_mvar**2, 0.0)))

        if nudged:
            result[2, at] = (p_mw - result[0, at]) / _NUDGE_PU
            result[3, at] = (q_mvar - result[1, at]) / _NUDGE_PU
        else:
            result[0, at], result[1, at] = p_mw, q_mvar
    return result


@dataclass(frozen=True, eq=False)
class Response:
    """The inverters under one step's sun and controls. Columns are the ports that have one.

    Attributes:
        curve: The volt-var curve.
        volt_watt_pu: The corners of the volt-watt curve, or ``None``.
        plate: Rows of the rating in MVA, the factor on the curve, and 1 where Q fades with the sun.
        tuning: Rows of the active power on offer, and of ``vm_ref_pu``, ``vm_bias_pu``,
            ``steepness`` and ``in_service``.
    """

    curve: Curve
    volt_watt_pu: tuple[float, float] | None
    plate: FloatArray
    tuning: FloatArray

    def steady(self, vm_pu: FloatArray) -> FloatArray:
        """Rows of injected P and Q, and of their slopes per pu, at these sensed voltages.

        ``vm_pu`` may hold several sets of voltages, one after another.
        """
        return self._run(vm_pu, self.tuning, self.volt_watt_pu or _NO_VOLT_WATT, _NO_LAG, 0.0)

    def allowed_mw(self, vm_pu: FloatArray) -> FloatArray:
        """The active power that volt-watt allows at these sensed voltages."""
        if self.volt_watt_pu is None:
            return self.plate[0]
        return self.plate[0] * np.interp(vm_pu + self.tuning[2], self.volt_watt_pu, (1.0, 0.0))

    def moved(
        self, vm_pu: FloatArray, q_mvar: FloatArray, kept: float, allowed_mw: FloatArray
    ) -> FloatArray:
        """Rows of P and Q once Q has moved towards its curve, keeping ``kept`` of ``q_mvar``."""
        tuning = self.tuning
        if self.volt_watt_pu is not None:
            tuning = tuning.copy()
            tuning[0] = np.minimum(tuning[0], allowed_mw)
        return self._run(vm_pu, tuning, _NO_VOLT_WATT, q_mvar, kept)[:2]

    def _run(
        self,
        vm_pu: FloatArray,
        tuning: FloatArray,
        volt_watt_pu: tuple[float, float],
        held_mvar: FloatArray,
        kept: float,
    ) -> FloatArray:
        curve = self.curve
        traits = curve.squared, curve.reactive_first, *curve.capability
        shape = curve.deviation, curve.share
        return _respond(vm_pu, tuning, self.plate, *shape, traits, volt_watt_pu, held_mvar, kept)
