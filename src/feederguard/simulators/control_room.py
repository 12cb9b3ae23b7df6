"""The simulators of the control room: the estimators and the operator."""

from typing import Any

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard._base.channels import CHANNELS, VM
from feederguard._base.settings import fold
from feederguard.devices.settings import OperatorSettings
from feederguard.errors import name_some, warn
from feederguard.scenario.models import Models
from feederguard.simulators.base import BusSimulator
from feederguard.simulators.inputs import Inputs
from feederguard.steps import attributes as attr
from feederguard.steps.base import SignalTable, Step
from feederguard.steps.estimators import EstimatorStep
from feederguard.steps.operator import OperatorStep


class EstimatorSim(BusSimulator):
    """One estimator for each parent entity.

    What it knows of the feeder comes from `[grid]`, `[loads]`, `[inverters]`, `[meters]`,
    `[limits]` and `start`: give it those in which your scenario departs from the defaults.

    Args:
        method: A built-in or registered method. Default: `subset-search`.
        grid: The keys of `[grid]`, or in its place a pandapower `net`.
        estimation: The keys of `[estimation]`, such as `max_attacked`.
        meters: The keys of `[meters]`. Without `channels`, it uses the powers that are wired.
            With `substation=True`, connect the three readings of the substation meter too.
    """

    parent, child = "Estimator", "Node"
    inputs = EstimatorStep.inputs
    outputs = tuple(output for output in EstimatorStep.outputs if output != attr.ESTIMATES)
    params = ("method",)

    def build(self, params: dict[str, Any]) -> Step:
        method = fold(params.pop("method", "subset-search"))
        return EstimatorStep(self.parts(params), [method], trusted=method)

    def _check_wiring(self, step: EstimatorStep, inputs: Inputs) -> None:
        super()._check_wiring(step, inputs)
        unwired = step.models.metered & ~inputs.connected(attr.REPORTED[VM])
        if unwired.any():
            cause = (
                f"is not connected at {name_some('bus', step.models.buses_of(unwired))}, which "
                "will be estimated without a meter; list them in missing= if that is meant"
            )
            warn(str(inputs.error(attr.REPORTED[VM], cause)))

    def _inspect(self, step: EstimatorStep, inputs: Inputs, signals: SignalTable) -> bool:
        values = signals.rows(attr.REPORTED, step.customers)
        if not np.isfinite(values[VM]).any():  # a link may still be giving its initial data
            return False
        if _look_like_volts(values[VM], step.models):
            median = np.median(values[VM, np.isfinite(values[VM])])
            cause = f"got {median:g}, which looks like volts; per unit is expected"
            raise inputs.error(attr.REPORTED[VM], cause)
        stated = "channels" in step.models.setup.meters.model_fields_set
        if not stated and not np.isnan(np.delete(values, VM, axis=0)).all():
            step.use_channels(list(CHANNELS))
        return True


def _look_like_volts(vm_pu: FloatArray, models: Models) -> bool:
    """A few absurd readings are an attack. If there are more than M, and all are near the nominal
    volts between lines or to neutral, they are a mistake."""
    feeder, heard = models.feeder, np.isfinite(vm_pu)
    share = vm_pu[heard] / feeder.base_v[heard]
    beyond_attack = feeder.any_by_meter(heard).sum() > models.max_attacked
    return bool(beyond_attack and ((share > 0.4) & (share < 2.4)).all())


class OperatorSim(BusSimulator):
    """The operator, who trusts the estimate that is wired to it.

    Connect its commands, shifted in time, to the grid, the inverters and every estimator.

    Args:
        grid: The keys of `[grid]`, or in its place a pandapower `net`.
        limits: The keys of `[limits]`: the voltages that it keeps to.
        **keys: Those of `[operator]`, such as `actions` and `acts_on`.
    """

    parent, child = "Operator", "Order"
    inputs, outputs = OperatorStep.inputs, OperatorStep.outputs
    params = tuple(OperatorSettings.model_fields)

    def build(self, params: dict[str, Any]) -> Step:
        params["operator"] = {key: params.pop(key) for key in self.params if key in params}
        return OperatorStep(self.parts(params))
