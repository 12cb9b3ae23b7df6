"""Listening to the entities of a World that its author has wired."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from feederguard.errors import WiringError, name_some
from feederguard.grid.feeder import Feeder
from feederguard.results.records import Sink
from feederguard.scenario.models import Models
from feederguard.simulators.estimator import EstimatorSim
from feederguard.simulators.mosaik_internals import offers
from feederguard.simulators.stage import Signals
from feederguard.simulators.wiring import children_by_port
from feederguard.steps import attributes as attr
from feederguard.steps.attributes import Attribute
from feederguard.study.transcript import OF_INVERTERS, OF_OPERATOR, Transcript, of_grid

_Data = Mapping[str, Mapping[str, Any]]
_NOT_GIVEN: dict[Attribute, Any] = {
    **dict.fromkeys((attr.VM_EST, attr.VM_LOW, attr.VM_HIGH, attr.SUSPICION), np.nan),
    **dict.fromkeys((attr.SUSPECT, attr.INVERTER_SUSPECT), False),
    **dict.fromkeys((attr.VERDICT, attr.CAUSE)),
}


@dataclass(frozen=True)
class Roles:
    """The parent entities of a World that records are made from, by their role."""

    grid: Any
    estimators: Mapping[str, Any]
    meters: Any = None
    attacker: Any = None
    inverters: Any = None
    operator: Any = None
    profiles: Any = None


class _Feed:
    """Some outputs of one entity: from the parent if it has them, and else from its children."""

    def __init__(self, entity: Any, attributes: Sequence[Attribute], feeder: Feeder) -> None:
        self._entity, self._feeder = entity, feeder
        wanted = [] if entity is None else attributes
        self._of_parent = [a for a in wanted if offers(entity, a.name)]
        rest = [a for a in wanted if a not in self._of_parent and not a.parent_only]
        self._of_children = [a for a in rest if any(offers(c, a.name) for c in entity.children)]
        self._children = self._by_port() if self._of_children else []
        info = entity.extra_info if self._of_parent else None
        buses = info.get("buses") if isinstance(info, Mapping) else None
        if buses is not None and list(buses) != feeder.buses.tolist():
            raise WiringError(
                f"{entity.full_id}: its customers are not those of the scenario's {feeder.name}; "
                "give both the same grid"
            )

    def _by_port(self) -> list[Any]:
        feeder, found = self._feeder, children_by_port(self._entity)
        phases = [None] * feeder.size if feeder.phases is None else feeder.phases.tolist()
        ports = list(zip(feeder.buses.tolist(), phases, strict=True))
        if lacking := dict.fromkeys(bus for bus, phase in ports if (bus, phase) not in found):
            raise WiringError(
                f"{self._entity.full_id}: has no child at {name_some('bus', lacking)}"
            )
        return [found[port] for port in ports]

    def has(self, attribute: Attribute) -> bool:
        return attribute in self._of_parent or attribute in self._of_children

    def require(self, role: str, *choices: Attribute) -> None:
        if not any(map(self.has, choices)):
            names = " or ".join(attribute.name for attribute in choices)
            raise WiringError(f"{role}: needs an entity that gives {names}")

    def connect(self, world: Any, recorder: Any) -> None:
        if self._of_parent:
            world.connect(self._entity, recorder, *(a.name for a in self._of_parent))
        for child in self._children:
            world.connect(child, recorder, *(a.name for a in self._of_children))

    def read(self, data: _Data) -> Signals:
        """What has arrived of these outputs."""
        signals: Signals = {
            a: [data.get(a.name, {}).get(child.full_id) for child in self._children]
            for a in self._of_children
        }
        for attribute in self._of_parent:
            if (value := data.get(attribute.name, {}).get(self._entity.full_id)) is None:
                continue
            if not attribute.parent_only and np.shape(value) != (self._feeder.size,):
                raise WiringError(
                    f"{self._entity.full_id}, output {attribute.name}: has the shape "
                    f"{np.shape(value)}, and a list of {self._feeder.size} values is expected"
                )
            signals[attribute] = value.copy() if isinstance(value, np.ndarray) else value
        return signals


class Listener:
    """The listener of a ``Recorder`` entity, which hands a ``StepRecord`` to a sink each step."""

    def __init__(self, models: Models, cast: Roles, sink: Sink) -> None:
        feeder, substation = models.feeder, models.setup.meters.substation
        self._transcript, self._size = Transcript(models, sink), feeder.size
        measured = attr.MEASURED if cast.attacker is None else ()
        grid = _Feed(cast.grid, of_grid(models), feeder)
        meters = _Feed(cast.meters, measured + substation * attr.SUBSTATION_MEASURED, feeder)
        attacker = _Feed(cast.attacker, (*attr.REPORTED, attr.ATTACKED, attr.LYING), feeder)
        self._feeds = [
            grid,
            meters,
            attacker,
            _Feed(cast.inverters, OF_INVERTERS, feeder),
            _Feed(cast.operator, OF_OPERATOR, feeder),
            _Feed(cast.profiles, (attr.VM_SOURCE,), feeder),
        ]
        self._methods = {
            name: _Feed(entity, EstimatorSim.outputs, feeder)
            for name, entity in cast.estimators.items()
        }
        grid.require("grid", attr.VM)
        readings = meters if measured else attacker
        readings.require("meters or attacker", attr.MEASURED[0], attr.REPORTED[0])
        if substation:
            grid.require("grid, with meters.substation", attr.SUBSTATION[0])
            meters.require("meters, with meters.substation", attr.SUBSTATION_MEASURED[0])
        for name, feed in self._methods.items():
            feed.require(f"estimators: {name}", attr.VM_EST, attr.SUSPECT, attr.SUSPICION)

    def join(self, world: Any, step_size: int) -> None:
        """Add a recorder with this listener to a World, and connect the cast to it."""
        recorder = world.start("RecorderSim", step_size=step_size).Recorder(listener=self)
        for feed in (*self._feeds, *self._methods.values()):
            feed.connect(world, recorder)

    def __call__(self, time_s: float, data: _Data) -> None:
        signals: Signals = {}
        for feed in self._feeds:
            signals |= feed.read(data)
        for measured, reported in zip(attr.MEASURED, attr.REPORTED, strict=True):
            signals.setdefault(reported, signals.get(measured))
        estimates = {name: self._estimate(feed, data) for name, feed in self._methods.items()}
        self._transcript.add(time_s, signals, estimates)

    def _estimate(self, feed: _Feed, data: _Data) -> Signals:
        """Somebody's own estimator simulator may have only a few of the outputs."""
        outputs: Signals = {a: [filler] * self._size for a, filler in _NOT_GIVEN.items()}
        outputs[attr.UNEXPLAINED] = False
        outputs[attr.DIAGNOSTICS] = {
            "names_suspects": feed.has(attr.SUSPECT),
            "names_inverters": feed.has(attr.INVERTER_SUSPECT),
            "gives_voltages": feed.has(attr.VM_EST),
        }
        return outputs | feed.read(data)
