"""The inverters of a feeder in quasi-static time-series simulation.

In each step they either follow their first-order lags, or reach a steady state by fixed-point
iteration with the power flow.
"""

from dataclasses import replace

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.devices.commands import Controls
from feederguard.devices.inverters.commissioned import SETTLED_MVAR, Inverters
from feederguard.devices.inverters.lagging import Lag
from feederguard.devices.inverters.protection import Protection

_UNDAMPED_ROUNDS = 20  # after these, the iteration is under-relaxed by one half


class Fleet:
    """The state of the inverters: their lags, their delayed voltage and their protection.

    Vectors run over all ports, and are made anew at each change. Injected power is positive.

    Attributes:
        lags: Whether the dynamics are ``lag``, and not ``settled``.
        p_mw: The active power that is delivered.
        q_mvar: The reactive power.
        admitted_mw: What the rating and the set-points admit of the power on offer.
    """

    def __init__(self, inverters: Inverters, step_s: float) -> None:
        self._inverters, self._step_s, settings = inverters, step_s, inverters.settings
        self.lags = inverters.dynamics(step_s) == "lag"
        q_mvar = settings.initial_q * inverters.q_limit_mvar[inverters.sites.ports]
        self._lag = Lag(q_mvar, settings.delay_s, settings.volt_watt_tau_s)
        self._protection = Protection(settings, len(q_mvar)) if settings.trip else None
        self._rounds, self._can_rest = 0, True

    def step(
        self, vm_pu: FloatArray | None, p_available_mw: FloatArray, controls: Controls
    ) -> None:
        """Move on from the last step's voltages; ``None`` at the first step, which has none."""
        inverters = self._inverters
        self.admitted_mw = self._p_gen_mw = inverters.active_power(p_available_mw, controls)
        if self._protection and vm_pu is not None:
            controls = self._protect(self._protection, vm_pu, controls)
            self._p_gen_mw = inverters.active_power(p_available_mw, controls)
        response = self._response = inverters.response(self._p_gen_mw, controls)
        self._rounds, self._can_rest = 0, True
        if vm_pu is None or not len(inverters.sites.ports):
            at_one_pu = np.ones(len(self._lag.q_mvar))
            injected = response.moved(at_one_pu, self._lag.q_mvar, 1.0, response.plate[0])
            self._lag.q_mvar = injected[1]
        elif self.lags:
            substeps = inverters.substeps(self._step_s, response)
            injected = self._lag.advance(
                response, inverters.coupling, inverters.sensed(vm_pu), self._step_s, substeps
            )
        else:
            inverters.warn_if_unstable(self._step_s, response)
            injected, _ = inverters.towards_rest(response, self._injected, vm_pu)
        self._give(injected)

    def answer(self, vm_pu: FloatArray) -> bool:
        """Answer the voltages that this step's output gave. True if that changes the output."""
        if self.lags or not self._can_rest or not len(self._inverters.sites.ports):
            return False
        self._rounds += 1
        wanted = self._response.steady(self._inverters.sensed(vm_pu))[:2]
        if abs(wanted - self._injected).max() < SETTLED_MVAR:
            return False
        rest, self._can_rest = self._inverters.towards_rest(self._response, self._injected, vm_pu)
        if abs(rest - self._injected).max() < SETTLED_MVAR / 10:  # steep curves magnify rounding
            return False
        self._give(rest if self._rounds < _UNDAMPED_ROUNDS else (rest + self._injected) / 2)
        return True

    def _give(self, injected: FloatArray) -> None:
        self._injected = injected
        self.p_mw = self._inverters.at_ports(injected[0], self._p_gen_mw)
        self.q_mvar = self._inverters.at_ports(injected[1])

    def _protect(self, protection: Protection, vm_pu: FloatArray, controls: Controls) -> Controls:
        """The controls with the trips and the ramps after them."""
        inverters, sites = self._inverters, self._inverters.sites
        sensed_pu = (vm_pu + controls.vm_bias_pu)[sites.ports]
        protection.advance(
            sites.combine(np.minimum, sensed_pu),
            sites.combine(np.maximum, sensed_pu),
            self._step_s,
            forced=controls.in_service[sites.ports] <= 0,
        )
        ramp_mw = protection.power_share * inverters.rating_mva[sites.ports]
        limit_mw = np.minimum(controls.p_limit_mw, inverters.at_ports(ramp_mw, inverters.p_max_mw))
        in_service = inverters.at_ports(np.where(protection.tripped, 0.0, 1.0), controls.in_service)
        return replace(controls, p_limit_mw=limit_mw, in_service=in_service)
