"""``EstimatorSim``: one estimator for each parent entity."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard._base.settings import fold
from feederguard.devices.averaging import AveragedCommands
from feederguard.devices.settings import CHANNELS, LimitSettings
from feederguard.errors import name_some, warn
from feederguard.estimators.guarantee import verdicts
from feederguard.estimators.method import Method
from feederguard.estimators.protocol import Estimate, Readings
from feederguard.scenario.models import Models
from feederguard.simulators.base import BusSimulator, Unit, read_commands
from feederguard.simulators.inputs import Inputs
from feederguard.steps import attributes as attr


@lru_cache(maxsize=12, typed=True)
def _filled(size: int, filler: Any) -> np.ndarray:
    """Stands for what a method does not give. It is shared between steps, and so read-only."""
    values = np.full(size, filler)
    values.flags.writeable = False
    return values


def estimate_outputs(
    method: Method, estimate: Estimate, limits: LimitSettings
) -> dict[attr.Attribute, Any]:
    """An estimate as the attributes of an ``Estimator`` entity."""
    size = method.knowledge.feeder.size

    def or_else(values: np.ndarray | None, filler: Any) -> np.ndarray:
        return _filled(size, filler) if values is None else values

    return {
        attr.VM_EST: or_else(estimate.vm_pu, np.nan),
        attr.VM_LOW: or_else(estimate.vm_low_pu, np.nan),
        attr.VM_HIGH: or_else(estimate.vm_high_pu, np.nan),
        attr.SUSPECT: or_else(estimate.suspect, False),
        attr.SUSPICION: or_else(estimate.suspicion, np.nan),
        attr.INVERTER_SUSPECT: or_else(estimate.inverter_suspect, False),
        attr.CAUSE: or_else(estimate.cause, None),
        attr.VERDICT: np.array(verdicts(estimate, limits.vm_min_pu, limits.vm_max_pu), object),
        attr.UNEXPLAINED: bool(estimate.unexplained),
        attr.DIAGNOSTICS: {
            "step_ms": method.step_ms,
            "failed": bool(estimate.failed),
            "findings": list(estimate.findings),
            "names_suspects": estimate.suspect is not None,
            "names_inverters": estimate.inverter_suspect is not None,
            "gives_voltages": method.gives_voltages,
        },
    }


def _withhold(outputs: dict[attr.Attribute, Any], ports: BoolArray) -> None:
    """Nobody can give a voltage for a customer of whom they do not know."""
    for attribute in (attr.VM_EST, attr.VM_LOW, attr.VM_HIGH, attr.VERDICT, attr.CAUSE):
        values = outputs[attribute]
        outputs[attribute] = np.where(ports, None if values.dtype == object else np.nan, values)


class _Estimator(Unit):
    def __init__(self, models: Models, method: str) -> None:
        self._models, self.buses, self.phases = models, models.feeder.buses, models.feeder.phases
        self._method, meters = models.method(method), models.setup.meters
        self._substation_rows = models.feeder.substations.size if meters.substation else 0
        self._in_force = AveragedCommands(meters.averaging_s, models.setup.time.step_s)
        self._unknown = models.reality.unknown if models.reality.unknown.any() else None
        self._checked = self._heard = False

    def step(self, time_s: float, inputs: Inputs) -> dict[attr.Attribute, Any]:
        values = [inputs.vector(attribute) for attribute in attr.REPORTED]
        if not self._checked:
            self._checked = True
            self._check_wiring(inputs)
        # Until a voltage has come, a link may still be giving its initial data.
        if not self._heard and np.isfinite(values[0]).any():
            self._heard = True
            self._check_unit(inputs, values[0])
            self._adopt_channels(values)
        method, lying, substation = self._method, None, None
        if method.needs_liars:
            lying = inputs.vector(attr.LYING, 0) > 0
        if self._substation_rows:
            substation = inputs.rows(attr.SUBSTATION_MEASURED, self._substation_rows)
        commands = self._in_force.add(read_commands(inputs, method.knowledge.inverters))
        readings = Readings(time_s, values[0], values[1], values[2], commands, substation)
        outputs = estimate_outputs(method, method.step(readings, lying), self._models.setup.limits)
        if self._unknown is not None:
            _withhold(outputs, self._unknown)
        return outputs

    def _check_wiring(self, inputs: Inputs) -> None:
        voltage = attr.REPORTED[0]
        for channel in self._models.setup.meters.channels:
            inputs.require(attr.REPORTED[CHANNELS.index(channel)])
        if self._method.needs_liars:
            inputs.require(attr.LYING)
        if self._substation_rows:
            for attribute in attr.SUBSTATION_MEASURED:
                inputs.require(attribute)
        unwired = self._models.metered & ~inputs.connected(voltage)
        if unwired.any():
            cause = (
                f"is not connected at {name_some('bus', self._models.buses_of(unwired))}, which "
                "will be estimated without a meter; list them in missing= if that is meant"
            )
            warn(str(inputs.error(voltage, cause)))

    def _check_unit(self, inputs: Inputs, vm_pu: FloatArray) -> None:
        """A few absurd readings are an attack. If there are more than M, and all are near the
        nominal volts between lines or to neutral, they are a mistake."""
        heard = np.isfinite(vm_pu)
        feeder = self._models.feeder
        share = vm_pu[heard] / feeder.base_v[heard]
        beyond_attack = feeder.any_by_meter(heard).sum() > self._method.knowledge.max_attacked
        if beyond_attack and ((share > 0.4) & (share < 2.4)).all():
            cause = f"got {np.median(vm_pu[heard]):g}, which looks like volts; per unit is expected"
            raise inputs.error(attr.REPORTED[0], cause)

    def _adopt_channels(self, values: list[FloatArray]) -> None:
        """If no channels were stated, use the powers that turn out to be wired."""
        knowledge = self._method.knowledge
        if "channels" not in knowledge.meters.model_fields_set:
            live = [c for c, v in zip(CHANNELS, values, strict=True) if not np.isnan(v).all()]
            if set(live) - {"vm_pu"}:
                meters = knowledge.meters.model_copy(update={"channels": list(CHANNELS)})
                self._method = Method(self._method.name, replace(knowledge, meters=meters))


class EstimatorSim(BusSimulator):
    """Runs `method` (default `subset-search`), by the keys of `[estimation]`.

    What it knows of the feeder comes from `[grid]`, `[loads]`, `[inverters]`, `[meters]`,
    `[limits]` and `start`: give it those in which your scenario departs from the defaults.
    With `substation=True`, connect the three readings of the substation meter too.
    """

    parent, child = "Estimator", "Node"
    inputs = (*attr.REPORTED, *attr.COMMANDS, attr.LYING, *attr.SUBSTATION_MEASURED)
    outputs = (
        attr.VM_EST,
        attr.VM_LOW,
        attr.VM_HIGH,
        attr.SUSPECT,
        attr.SUSPICION,
        attr.INVERTER_SUSPECT,
        attr.VERDICT,
        attr.CAUSE,
        attr.UNEXPLAINED,
        attr.DIAGNOSTICS,
    )
    params = ("method",)

    def build(self, params: dict[str, Any]) -> Unit:
        method = fold(params.pop("method", "subset-search"))
        return _Estimator(self.parts(params), method)
