"""The step of the inverters, and of the attacks on them."""

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.attacks.inverter import CONTROL_ROWS
from feederguard.devices.commands import Commands, Controls
from feederguard.devices.inverters.fleet import Fleet
from feederguard.errors import RunError, warn
from feederguard.grid.loads.profiles import ConstantProfiles
from feederguard.scenario.models import Models
from feederguard.steps import attributes as attr
from feederguard.steps.base import Outputs, SignalError, SignalTable, Step

_MAX_ROUNDS = 95  # a same-time loop in mosaik may have 100


class InverterStep(Step):
    """Answers the last voltage. In a loop with the grid, it leaves out its injection once that
    has settled."""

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

    def __init__(self, models: Models) -> None:
        super().__init__(models.feeder)
        setup, self._model = models.setup, models.inverters
        self._attacks = models.inverter_attacks()
        self._fleet = Fleet(self._model, setup.time.step_s)
        own = ConstantProfiles(models.feeder, setup.loads.generation_scale)
        self._own_mw = own.at(0).p_available_mw
        self._attacked = np.zeros(self.customers, bool)
        self._started = False

    def step(self, time_s: float, signals: SignalTable) -> Outputs:
        commands = signals.commands(self._model)
        self._tap_pu = commands.tap_pu
        controls = self._tampered(time_s, commands) if self._attacks else Controls.obeying(commands)
        available_mw = signals.vector(attr.P_AVAILABLE, self.customers, self._own_mw)
        self._offered_mw = np.minimum(available_mw, self._model.p_max_mw)
        # In the first step no voltage has been computed yet, whatever stands in for it.
        self._fleet.step(self._voltage(signals) if self._started else None, available_mw, controls)
        self._started, self._rounds = True, 0
        return self._outputs(injection=True)

    def repeat(self, time_s: float, signals: SignalTable) -> Outputs:
        self._rounds += 1
        if self._rounds == _MAX_ROUNDS:
            warn(f"inverters: the loop with the grid did not settle at {time_s:g} s")
        goes_on = self._rounds < _MAX_ROUNDS and not self._fleet.lags
        return self._outputs(injection=goes_on and self._fleet.answer(self._voltage(signals)))

    def _tampered(self, time_s: float, commands: Commands) -> Controls:
        """The controls after the attacks, which reach a device through any of its ports."""
        sites = self._model.sites
        honest = np.zeros((len(CONTROL_ROWS), len(self.buses)))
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

    def _voltage(self, signals: SignalTable) -> FloatArray:
        vm_pu = signals.vector(attr.VM_SENSED, self.customers)
        if (dead := self._model.present & ~(vm_pu > 0)).any():
            port = int(dead.argmax())
            raise SignalError.of(attr.VM_SENSED, f"needs a voltage, and got {vm_pu[port]}", port)
        return vm_pu

    def _outputs(self, injection: bool) -> Outputs:
        fleet = self._fleet
        return {
            **({attr.P_GEN: fleet.p_mw, attr.Q_GEN: fleet.q_mvar} if injection else {}),
            attr.P_CURTAILED: self._offered_mw - fleet.p_mw,
            attr.P_YIELDED: fleet.admitted_mw - fleet.p_mw,
            attr.INVERTER_ATTACKED: self._attacked,
            attr.VM_TAP_RECEIVED: self._tap_pu,
        }
