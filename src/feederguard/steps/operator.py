"""The step of the operator, who acts on one method's estimate."""

from feederguard.devices.operator import Operator
from feederguard.devices.settings import OperatorSettings
from feederguard.scenario.models import Models
from feederguard.steps import attributes as attr
from feederguard.steps.base import Outputs, SignalTable, Step, command_signals


class OperatorStep(Step):
    inputs = (attr.VM_EST, attr.VM_LOW, attr.VM_HIGH, attr.INVERTER_SUSPECT)
    outputs = (*attr.COMMANDS, attr.TAP_POSITION, attr.GENERATION_SHARE)
    delayed = True

    def __init__(self, models: Models) -> None:
        super().__init__(models.feeder)
        settings = models.setup.operator or OperatorSettings.model_validate({})
        self._model = Operator(settings, models.setup.limits, models.known_inverters)
        self.needs = (
            (attr.VM_EST,) if settings.acts_on == "estimate" else (attr.VM_LOW, attr.VM_HIGH)
        )
        self.needs += (attr.INVERTER_SUSPECT,) * ("disconnect" in settings.actions)

    def step(self, time_s: float, signals: SignalTable) -> Outputs:
        vm_pu, vm_low_pu, vm_high_pu, named = signals.rows(self.inputs, self.customers)
        commands = self._model.step(time_s, vm_pu, vm_low_pu, vm_high_pu, named > 0)
        return command_signals(commands) | {
            attr.TAP_POSITION: self._model.tap_position,
            attr.GENERATION_SHARE: self._model.generation_share,
        }
