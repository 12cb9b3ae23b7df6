"""The two mosaik simulators of a run: the field, and the control room.

mosaik's scheduler costs more for each simulator than most of our models take for a step. So a run
groups them, and each side steps its own in their fixed order. scenarios/by_hand.py wires them one
by one, and gets the same numbers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import mosaik_api_v3

from feederguard import simulators
from feederguard.scenario.file import Scenario
from feederguard.scenario.models import Models
from feederguard.simulators.stage import Signals, Stage
from feederguard.simulators.ticks import seconds
from feederguard.steps import attributes as attr
from feederguard.steps.attributes import Attribute
from feederguard.study.transcript import OF_INVERTERS, Transcript, of_grid


class Side(ABC):
    """Stages that share their signals, and the attributes that they exchange with the others."""

    inputs: tuple[Attribute, ...]
    outputs: tuple[Attribute, ...]

    @abstractmethod
    def step(self, time_s: float, signals: Signals) -> None:
        """Step every stage, and put its outputs among the signals."""


class Field(Side):
    """Profiles, inverters, grid and meters."""

    def __init__(self, scenario: Scenario, models: Models) -> None:
        substation, inverters = scenario.meters.substation, models.inverters
        self.inputs = attr.COMMANDS if scenario.operator else ()
        self.outputs = (*attr.MEASURED, *of_grid(models), *OF_INVERTERS, attr.VM_SOURCE)
        self.outputs += substation * attr.SUBSTATION_MEASURED
        self._settles = inverters.dynamics(scenario.time.step_s) == "settled"
        self._profiles = Stage(simulators.ProfileSim, models)
        self._inverters = Stage(simulators.InverterSim, models)
        # An attack on commands can change the tap on its way.
        tap = {attr.VM_TAP: attr.VM_TAP_RECEIVED}
        self._grid = Stage(simulators.FeederSim, models, reads=tap, own_elements=False)
        unread = () if substation else attr.SUBSTATION
        self._meters = Stage(simulators.MeterSim, models, ignores=unread)

    def step(self, time_s: float, signals: Signals) -> None:
        for stage in (self._profiles, self._inverters, self._grid):
            signals |= stage.step(time_s, signals)
        while self._settles:
            answer = self._inverters.repeat(time_s, signals)
            signals |= answer
            if attr.Q_GEN not in answer:
                break
            signals |= self._grid.repeat(time_s, signals)
        signals |= self._meters.step(time_s, signals)


class ControlRoom(Side):
    """The attacker on the way to it, the estimators, the operator and the record."""

    def __init__(
        self, scenario: Scenario, models: Models, field: Field, transcript: Transcript
    ) -> None:
        self.inputs, self.outputs, self._transcript = field.outputs, field.inputs, transcript
        self._attacker = Stage(simulators.AttackerSim, models)
        self._estimators = {
            method: Stage(
                simulators.EstimatorSim,
                models,
                ignores=() if method == "oracle" else (attr.LYING,),
                method=method,
            )
            for method in scenario.methods
        }
        self._trusted = scenario.operator.trusts if scenario.operator else ""
        self._operator = Stage(simulators.OperatorSim, models) if scenario.operator else None

    def step(self, time_s: float, signals: Signals) -> None:
        signals |= self._attacker.step(time_s, signals)
        estimates = {name: stage.step(time_s, signals) for name, stage in self._estimators.items()}
        if self._operator:
            signals |= self._operator.step(time_s, estimates[self._trusted])
        self._transcript.add(time_s, signals, estimates)


class SideSim(mosaik_api_v3.Simulator):
    """One side as a simulator in mosaik's own process, with one entity. A tick is a step."""

    def __init__(self) -> None:
        super().__init__({"api_version": "3.0", "type": "time-based", "models": {}})
        self._signals: Signals = {}

    def init(self, sid: str, time_resolution: float, side: Side) -> Any:  # type: ignore[override]
        self._side, self._step_s = side, time_resolution
        self._named = {a.name: a for a in (*side.inputs, *side.outputs)}
        self.meta["models"] = {"Side": {"public": True, "params": [], "attrs": list(self._named)}}
        return self.meta

    def create(self, num: int, model: str) -> Any:  # type: ignore[override]
        return [{"eid": model, "type": model}]

    def step(self, time: int, inputs: Mapping[str, Any], max_advance: int) -> int:
        for name, sources in inputs.get("Side", {}).items():
            (self._signals[self._named[name]],) = sources.values()
        self._side.step(seconds(time, self._step_s), self._signals)
        return time + 1

    def get_data(self, outputs: Mapping[str, Any]) -> Any:
        values = ((name, self._signals[self._named[name]]) for name in outputs.get("Side", ()))
        return {"Side": {name: value() if callable(value) else value for name, value in values}}
