"""Listening to the entities of a World that its author has wired."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from feederguard._base.channels import VM
from feederguard.errors import WiringError, name_some
from feederguard.grid.feeder import Feeder
from feederguard.results.records import Sink
from feederguard.results.transcript import Transcript
from feederguard.scenario.models import Models
from feederguard.simulators.control_room import EstimatorSim
from feederguard.simulators.mosaik_internals import offers
from feederguard.simulators.wiring import children_by_port
from feederguard.steps import attributes as attr
from feederguard.steps.attacker import AttackerStep
from feederguard.steps.attributes import Attribute
from feederguard.steps.base import Outputs, SignalTable
from feederguard.steps.estimators import JudgedEstimate
from feederguard.steps.operator import OperatorStep

_Data = Mapping[str, Mapping[str, Any]]
_OF_INVERTERS = (attr.P_CURTAILED, attr.P_YIELDED, attr.INVERTER_ATTACKED)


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

    def read(self, data: _Data) -> Outputs:
        """What has arrived of these outputs."""
        signals: Outputs = {
            a: [data.get(a.name, {}).get(child.full_id) for child in self._children]
            for a in self._of_children
        }
        for attribute in self._of_parent:
            if (value := data.get(attribute.name, {}).get(self._entity.full_id)) is None:
                if not attribute.parent_only:
                    signals[attribute] = [None] * self._feeder.size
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

    def __init__(self, models: Models, roles: Roles, sink: Sink) -> None:
        feeder, substation = models.feeder, bool(models.substation_rows)
        self._transcript, self._sink = Transcript(models), sink
        angles = (attr.VA,) * self._transcript.needs_angles
        measured = attr.MEASURED if roles.attacker is None else ()
        grid = _Feed(roles.grid, attr.TRUE + angles + substation * attr.SUBSTATION, feeder)
        meters = _Feed(roles.meters, measured + substation * attr.SUBSTATION_MEASURED, feeder)
        attacker = _Feed(roles.attacker, AttackerStep.outputs, feeder)
        self._feeds = [
            grid,
            meters,
            attacker,
            _Feed(roles.inverters, _OF_INVERTERS, feeder),
            _Feed(roles.profiles, (attr.VM_SOURCE,), feeder),
        ]
        self._operator = _Feed(roles.operator, OperatorStep.outputs, feeder)
        self._in_force: Outputs = {}
        self._methods = {
            name: _Feed(entity, EstimatorSim.outputs, feeder)
            for name, entity in roles.estimators.items()
        }
        grid.require("grid", attr.VM)
        readings = meters if measured else attacker
        readings.require("meters or attacker", attr.MEASURED[VM], attr.REPORTED[VM])
        if substation:
            grid.require("grid, with meters.substation", attr.SUBSTATION[VM])
            meters.require("meters, with meters.substation", attr.SUBSTATION_MEASURED[VM])
        for name, feed in self._methods.items():
            feed.require(f"estimators: {name}", attr.VM_EST, attr.SUSPECT, attr.SUSPICION)

    def join(self, world: Any, step_size: int) -> None:
        """Add a recorder with this listener to a World, and connect the roles to it."""
        recorder = world.start("RecorderSim", step_size=step_size).Recorder(listener=self)
        for feed in (*self._feeds, self._operator, *self._methods.values()):
            feed.connect(world, recorder)

    def __call__(self, time_s: float, data: _Data) -> None:
        signals = SignalTable(self._in_force)
        for feed in self._feeds:
            signals.update(feed.read(data))
        for measured, reported in zip(attr.MEASURED, attr.REPORTED, strict=True):
            signals.setdefault(reported, signals.get(measured))
        signals[attr.ESTIMATES] = {
            name: JudgedEstimate.from_signals(feed.read(data))
            for name, feed in self._methods.items()
        }
        self._sink(self._transcript.record(time_s, signals))
        self._in_force = self._operator.read(data)
