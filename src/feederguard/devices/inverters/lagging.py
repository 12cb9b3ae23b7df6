"""Inverters as first-order lags with a dead time, in closed loop with the linearised grid.

The delay differential equation is solved by an exponential integrator: each substep is exact for
a constant voltage, which is taken at the substep's midpoint less the delay.
"""

import math
from collections import deque

from feederguard._base.arrays import FloatArray
from feederguard.devices.inverters.coupling import Coupling
from feederguard.devices.inverters.response import Response

_AT_REST_MVAR = 1e-13


class _DelayLine:
    """Voltages over time, linear between samples. Two samples at one time are a jump."""

    def __init__(self) -> None:
        self.samples: deque[tuple[float, FloatArray]] = deque()

    def at(self, time_s: float) -> FloatArray:
        """Interpolate at this time, or extrapolate past the end. Earlier samples are dropped."""
        samples = self.samples
        while len(samples) > 2 and samples[1][0] <= time_s:
            samples.popleft()
        first_s, first = samples[0]
        if len(samples) == 1 or time_s < first_s:
            return first
        second_s, second = samples[1]
        if second_s == first_s:
            return second
        return first + (time_s - first_s) / (second_s - first_s) * (second - first)


class Lag:
    """Integrates ``τ dq/dt = curve(u(t - delay)) - q``, and volt-watt likewise.

    The grid gives ``u`` once a step. Within the step, ``u`` follows the inverters' own output
    through the linear grid, so the step does not act as a second delay.

    Attributes:
        q_mvar: The reactive power, at the ports that have an inverter.
    """

    def __init__(self, q_mvar: FloatArray, delay_s: float, volt_watt_tau_s: float) -> None:
        self.q_mvar, self._delay_s, self._volt_watt_tau_s = q_mvar, delay_s, volt_watt_tau_s
        self._allowed_mw: FloatArray | None = None
        self._history, self._time_s = _DelayLine(), 0.0

    def advance(
        self,
        response: Response,
        coupling: Coupling,
        vm_pu: FloatArray,
        step_s: float,
        substeps: int,
    ) -> FloatArray:
        """Rows of P and Q a step after the sensed voltages ``vm_pu``."""
        if self._allowed_mw is None:
            self._allowed_mw = response.plate[0]
        substep_s, end_s = step_s / substeps, self._time_s + step_s
        if substeps == 1 and not self._delay_s:
            self._history.samples.clear()
            return self._move(response, vm_pu, step_s)
        injected = response.moved(vm_pu, self.q_mvar, 1.0, self._allowed_mw)
        injected[1] = self.q_mvar
        open_pu, moved_s = vm_pu - coupling.rise(injected), self._time_s
        self._history.samples.append((self._time_s, vm_pu))
        for _ in range(substeps):
            sensed_pu = self._history.at(self._time_s + substep_s / 2 - self._delay_s)
            before, allowed_mw = injected, self._allowed_mw
            injected = self._move(response, sensed_pu, substep_s)
            self._time_s += substep_s
            self._history.samples.append((self._time_s, open_pu + coupling.rise(injected)))
            if abs(injected - before).max() > _AT_REST_MVAR or (
                response.volt_watt_pu and abs(self._allowed_mw - allowed_mw).max() > _AT_REST_MVAR
            ):
                moved_s = self._time_s
            elif self._time_s - moved_s > self._delay_s + substep_s:
                break
        if end_s - self._time_s > substep_s / 2:
            self._time_s = end_s
            self._history.samples.append((end_s, self._history.samples[-1][1]))
        return injected

    def _move(self, response: Response, vm_pu: FloatArray, time_s: float) -> FloatArray:
        """Integrate exactly, with the voltage held."""
        assert self._allowed_mw is not None
        if response.volt_watt_pu:
            kept = math.exp(-time_s / self._volt_watt_tau_s) if self._volt_watt_tau_s else 0.0
            self._allowed_mw = kept * self._allowed_mw + (1 - kept) * response.allowed_mw(vm_pu)
        kept = math.exp(-time_s / response.curve.tau_s)
        injected = response.moved(vm_pu, self.q_mvar, kept, self._allowed_mw)
        self.q_mvar = injected[1]
        return injected
