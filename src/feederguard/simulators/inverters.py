"""``InverterSim``: volt-var inverters, and attacks on them."""

from __future__ import annotations

from typing import Any

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.attacks.inverter import CHANNELS
from feederguard.devices.commands import Commands, Controls
from feederguard.devices.inverters.fleet import Fleet
from feederguard.errors import RunError, warn
from feederguard.grid.loads.profiles import ConstantProfiles
from feederguard.scenario.models import Models
from feederguard.simulators.base import BusSimulator, Unit, read_commands
from feederguard.simulators.inputs import Inputs
from feederguard.steps import attributes as attr

_MAX_ROUNDS = 95  # mosaik ends the run at 100


class _Inverters(Unit):
    def __init__(self, models: Models) -> None:
        setup, self.buses = models.setup, models.feeder.buses
        self.phases = models.feeder.phases
        model = self._model = models.inverters
        self._attacks, self._fleet = models.inverter_attacks(), Fleet(model, setup.time.step_s)
        own = ConstantProfiles(models.feeder, setup.loads.generation_scale)
        self._own_mw = own.at(0).p_available_mw
        self._attacked = np.zeros(models.feeder.size, bool)
        self._started = False

    def step(self, time_s: float, inputs: Inputs) -> dict[attr.Attribute, Any]:
        commands = read_commands(inputs, self._model)
        self._tap_pu = commands.tap_pu
        controls = self._tampered(time_s, commands) if self._attacks else Controls.obeying(commands)
        available_mw = inputs.vector(attr.P_AVAILABLE, self._own_mw)
        self._offered_mw = np.minimum(available_mw, self._model.p_max_mw)
        if self._started:
            self._fleet.step(self._voltage(inputs), available_mw, controls)
        else:  # no voltage has been computed yet, whatever stands in for it
            inputs.vector(attr.VM_SENSED)  # finds a second source at once
            self._fleet.step(None, available_mw, controls)
        self._started, self._rounds = True, 0
        return self._outputs(injection=True)

    def repeat(self, time_s: float, inputs: Inputs) -> dict[attr.Attribute, Any]:
        self._rounds += 1
        if self._rounds == _MAX_ROUNDS:
            warn(f"inverters: the loop with the grid did not settle at {time_s:g} s")
        goes_on = self._rounds < _MAX_ROUNDS and not self._fleet.lags
        return self._outputs(injection=goes_on and self._fleet.answer(self._voltage(inputs)))

    def _tampered(self, time_s: float, commands: Commands) -> Controls:
        """The controls after the attacks, which reach a device through any of its ports."""
        sites = self._model.sites
        honest = np.zeros((len(CHANNELS), len(self.buses)))
        honest[:2], honest[3:5] = (commands.vm_ref_pu, commands.p_limit_mw), 1
        honest[5] = 0 if commands.disconnect is None else commands.disconnect
        honest[6] = commands.tap_pu
        rows, self._attacked = self._attacks.apply(time_s, honest)
        if np.isnan(rows).any() or np.isinf(np.delete(rows, 1, axis=0)).any():
            raise RunError(f"an attack on inverters gave NaN or infinity at {time_s:g} s")
        rows[:, sites.ports] = sites.spread(honest[:, sites.ports], rows[:, sites.ports])
        self._attacked[sites.ports] = sites.combine(np.logical_or, self._attacked[sites.ports])
        vm_ref_pu, p_limit_mw, vm_bias_pu, steepness, in_service, disconnect, tap_pu = rows
        self._tap_pu = float(tap_pu[abs(tap_pu - self._tap_pu).argmax()])
        return Controls(
            vm_ref_pu, p_limit_mw, vm_bias_pu, steepness, in_service * (disconnect <= 0)
        )

    def _voltage(self, inputs: Inputs) -> FloatArray:
        vm_pu, present = inputs.vector(attr.VM_SENSED), self._model.present
        if not (vm_pu[present] > 0).all():
            inputs.require(attr.VM_SENSED, present)
            position = int(np.flatnonzero(present & ~(vm_pu > 0))[0])
            raise inputs.error(
                attr.VM_SENSED, f"needs a voltage, and got {vm_pu[position]}", position
            )
        return vm_pu

    def _outputs(self, injection: bool) -> dict[attr.Attribute, Any]:
        """Leaving out the injection ends a same-time loop."""
        fleet = self._fleet
        outputs = {
            attr.P_CURTAILED: self._offered_mw - fleet.p_mw,
            attr.P_YIELDED: fleet.admitted_mw - fleet.p_mw,
            attr.INVERTER_ATTACKED: self._attacked,
            attr.VM_TAP_RECEIVED: self._tap_pu,
        }
        return (
            outputs | {attr.P_GEN: fleet.p_mw, attr.Q_GEN: fleet.q_mvar} if injection else outputs
        )


class InverterSim(BusSimulator):
    """The inverters, by the keys of `[inverters]`; `attacks` takes the attacks on them.

    Every port is a child: one without an inverter passes its generation through. Where
    `P_available[MW]` is not connected, it is the power of the net's own generators. The first step
    gives `initial_q`, whatever voltage arrives.
    """

    parent, child = "Inverters", "Inverter"
    inputs = (
        attr.VM_SENSED,
        attr.P_AVAILABLE,
        attr.VM_REF,
        attr.P_LIMIT,
        attr.DISCONNECT,
        attr.VM_TAP,
    )
    outputs = (
        attr.P_GEN,
        attr.Q_GEN,
        attr.P_CURTAILED,
        attr.P_YIELDED,
        attr.INVERTER_ATTACKED,
        attr.VM_TAP_RECEIVED,
    )
    params = ("attacks",)
    loop_inputs = (attr.VM_SENSED,)
    loop_outputs = (attr.P_GEN, attr.Q_GEN)

    def build(self, params: dict[str, Any]) -> Unit:
        return _Inverters(self.parts(params))
