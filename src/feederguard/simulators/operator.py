"""``OperatorSim``: acts on an estimator's output."""

from __future__ import annotations

from typing import Any

from feederguard.devices.operator import Operator
from feederguard.devices.settings import OperatorSettings
from feederguard.scenario.models import Models
from feederguard.simulators.base import BusSimulator, Unit
from feederguard.simulators.inputs import Inputs
from feederguard.steps import attributes as attr

_KEYS = tuple(OperatorSettings.model_fields)


class _Operator(Unit):
    def __init__(self, models: Models) -> None:
        self.buses, self.phases = models.feeder.buses, models.feeder.phases
        settings = models.setup.operator or OperatorSettings.model_validate({})
        self._model = Operator(settings, models.setup.limits, models.known_inverters)
        on_estimate = settings.acts_on == "estimate"
        self._needed = [attr.VM_EST] if on_estimate else [attr.VM_LOW, attr.VM_HIGH]
        if "disconnect" in settings.actions:
            self._needed.append(attr.INVERTER_SUSPECT)

    def step(self, time_s: float, inputs: Inputs) -> dict[attr.Attribute, Any]:
        for attribute in self._needed:
            inputs.require(attribute)
        vm_pu, vm_low_pu, vm_high_pu, named = map(inputs.vector, OperatorSim.inputs)
        commands = self._model.step(time_s, vm_pu, vm_low_pu, vm_high_pu, named > 0)
        return {
            attr.VM_TAP: commands.tap_pu,
            attr.VM_REF: commands.vm_ref_pu,
            attr.P_LIMIT: commands.p_limit_mw,
            attr.DISCONNECT: commands.disconnect,
            attr.TAP_POSITION: self._model.tap_position,
            attr.GENERATION_SHARE: self._model.generation_share,
        }


class OperatorSim(BusSimulator):
    """The operator, by the keys of `[operator]` and `[limits]`. It trusts what is wired to it.

    Connect its commands, shifted in time, to the grid, the inverters and every estimator.
    """

    parent, child = "Operator", "Order"
    inputs = (attr.VM_EST, attr.VM_LOW, attr.VM_HIGH, attr.INVERTER_SUSPECT)
    outputs = (*attr.COMMANDS, attr.TAP_POSITION, attr.GENERATION_SHARE)
    params = _KEYS

    def build(self, params: dict[str, Any]) -> Unit:
        params["operator"] = {key: params.pop(key) for key in _KEYS if key in params}
        return _Operator(self.parts(params))
