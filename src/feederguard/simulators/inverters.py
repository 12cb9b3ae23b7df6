"""``InverterSim``: volt-var inverters, and attacks on them."""

from __future__ import annotations

from typing import Any

import numpy as np

from feederguard.devices.inverters import SETTLED_MVAR, Controls
from feederguard.errors import warn
from feederguard.grid.profiles import ConstantProfiles
from feederguard.simulators import attributes as attr
from feederguard.simulators.base import BusSimulator, Unit, read_commands
from feederguard.simulators.inputs import Inputs
from feederguard.simulators.setup import Parts

_PATIENT_ROUNDS = 20  # after these, a same-time loop takes half steps
_MAX_ROUNDS = 95  # mosaik ends the run at 100


class _Inverters(Unit):
    def __init__(self, parts: Parts) -> None:
        setup, self.buses = parts.setup, parts.feeder.buses
        model = self._model = parts.inverters
        self._attacks, self._step_s = parts.inverter_attacks(), setup.time.step_s
        self._lags = model.dynamics(self._step_s) == "lag"
        own = ConstantProfiles(parts.feeder, setup.loads.generation_scale)
        self._own_mw = own.at(0).p_available_mw
        self._q_mvar = setup.inverters.initial_q * model.q_limit_mvar
        self._started = False
        model.warn_if_unstable(self._step_s)

    def step(self, time_s: float, inputs: Inputs) -> dict[attr.Attribute, Any]:
        model = self._model
        self._controls = Controls.obeying(read_commands(inputs, model, tap=False))
        if self._attacks:
            honest = np.array(list(vars(self._controls).values()))
            self._controls = Controls(*self._attacks.apply(time_s, honest)[0])
        available_mw = inputs.vector(attr.P_AVAILABLE, self._own_mw)
        self._p_mw = model.active_power(available_mw, self._controls)
        self._curtailed_mw = np.minimum(available_mw, model.p_max_mw) - self._p_mw
        self._rounds = 0
        # At the first step no voltage has been computed yet, whatever stands in for it.
        if self._started and self._lags:
            self._q_mvar = model.lag(
                self._q_mvar, self._voltage(inputs), self._p_mw, self._controls, self._step_s
            )
        elif self._started:
            self._q_mvar = self._settle(inputs)
        else:
            inputs.vector(attr.VM_SENSED)  # finds a second source at once
            self._q_mvar = np.clip(self._q_mvar, *np.outer([-1, 1], model.headroom(self._p_mw)))
        self._started = True
        return self._injection()

    def repeat(self, time_s: float, inputs: Inputs) -> dict[attr.Attribute, Any]:
        self._rounds += 1
        change = 0 * self._q_mvar if self._lags else self._settle(inputs) - self._q_mvar
        if self._rounds == _MAX_ROUNDS:
            warn(f"inverters: the loop with the grid did not settle at {time_s:g} s")
        if abs(change).max() < SETTLED_MVAR or self._rounds >= _MAX_ROUNDS:
            return {attr.P_CURTAILED: self._curtailed_mw}
        self._q_mvar = self._q_mvar + change * (1 if self._rounds < _PATIENT_ROUNDS else 0.5)
        return self._injection()

    def _voltage(self, inputs: Inputs) -> np.ndarray:
        vm_pu, present = inputs.vector(attr.VM_SENSED), self._model.present
        if not (vm_pu[present] > 0).all():
            inputs.require(attr.VM_SENSED, present)
            position = int(np.flatnonzero(present & ~(vm_pu > 0))[0])
            raise inputs.error(
                attr.VM_SENSED, f"needs a voltage, and got {vm_pu[position]}", position
            )
        return vm_pu

    def _settle(self, inputs: Inputs) -> np.ndarray:
        return self._model.settle(self._q_mvar, self._voltage(inputs), self._p_mw, self._controls)

    def _injection(self) -> dict[attr.Attribute, Any]:
        return {
            attr.P_GEN: self._p_mw,
            attr.Q_GEN: self._q_mvar,
            attr.P_CURTAILED: self._curtailed_mw,
        }


class InverterSim(BusSimulator):
    """The inverters, by the keys of `[inverters]`; `attacks` takes the attacks on them.

    Every customer is a child: one without an inverter passes its generation through. Where
    `P_available[MW]` is not connected, it is the power of the net's own generators. The first step
    gives `initial_q`, whatever voltage arrives.
    """

    parent, child = "Inverters", "Inverter"
    inputs = (attr.VM_SENSED, attr.P_AVAILABLE, attr.VM_REF, attr.P_LIMIT)
    outputs = (attr.P_GEN, attr.Q_GEN, attr.P_CURTAILED)
    params = ("attacks",)
    loop_inputs = (attr.VM_SENSED,)
    loop_outputs = (attr.P_GEN, attr.Q_GEN)

    def build(self, params: dict[str, Any]) -> Unit:
        return _Inverters(self.parts(params))
