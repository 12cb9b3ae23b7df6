"""Turning what the entities of a World put out into the records of a study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from feederguard.arrays import FloatArray
from feederguard.devices.controls import Commands
from feederguard.devices.meters import SlidingMean
from feederguard.errors import WiringError, name_some
from feederguard.simulators import attributes as attr
from feederguard.simulators.attributes import Attribute
from feederguard.simulators.estimator import EstimatorSim
from feederguard.simulators.mosaik_internals import offers
from feederguard.simulators.setup import Parts
from feederguard.simulators.wiring import children_by_port
from feederguard.study.records import MethodRecord, Orders, Sink, StepRecord, Truth

_Data = Mapping[str, Mapping[str, Any]]
_ORDERS = (*attr.COMMANDS, attr.TAP_POSITION, attr.GENERATION_SHARE)
_OF_INVERTERS = (attr.P_CURTAILED, attr.P_YIELDED, attr.INVERTER_ATTACKED)


@dataclass(frozen=True)
class Cast:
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

    def __init__(self, entity: Any, attributes: Sequence[Attribute], parts: Parts) -> None:
        self._entity, self._size = entity, parts.feeder.size
        wanted = [] if entity is None else attributes
        self._of_parent = {a.name for a in wanted if offers(entity, a.name)}
        rest = [a.name for a in wanted if a.name not in self._of_parent and not a.parent_only]
        children = entity.children if rest else []
        self._of_children = {name for name in rest if any(offers(c, name) for c in children)}
        self._children = self._by_port(parts) if self._of_children else []
        self._name = entity.full_id if entity else ""
        if self._of_parent:
            self._check_ports(parts)

    def _check_ports(self, parts: Parts) -> None:
        info = self._entity.extra_info
        buses = info.get("buses") if isinstance(info, Mapping) else None
        if buses is not None and list(buses) != parts.feeder.buses.tolist():
            raise WiringError(
                f"{self._name}: its customers are not those of the scenario's {parts.feeder.name}; "
                "give both the same grid"
            )

    def _by_port(self, parts: Parts) -> list[Any]:
        feeder, found = parts.feeder, children_by_port(self._entity)
        phases = [None] * feeder.size if feeder.phases is None else feeder.phases.tolist()
        ports = list(zip(feeder.buses.tolist(), phases, strict=True))
        if lacking := dict.fromkeys(bus for bus, phase in ports if (bus, phase) not in found):
            raise WiringError(
                f"{self._entity.full_id}: has no child at {name_some('bus', lacking)}"
            )
        return [found[port] for port in ports]

    def has(self, attribute: Attribute) -> bool:
        return attribute.name in self._of_parent or attribute.name in self._of_children

    def require(self, role: str, *choices: Attribute) -> None:
        if not any(map(self.has, choices)):
            names = " or ".join(attribute.name for attribute in choices)
            raise WiringError(f"{role}: needs an entity that gives {names}")

    def connect(self, world: Any, recorder: Any) -> None:
        if self._of_parent:
            world.connect(self._entity, recorder, *sorted(self._of_parent))
        for child in self._children:
            world.connect(child, recorder, *sorted(self._of_children))

    def value(self, data: _Data, attribute: Attribute, default: Any = None) -> Any:
        name, value = attribute.name, None
        if name in self._of_parent:
            value = data.get(name, {}).get(self._name)
        elif name in self._of_children:
            value = [data.get(name, {}).get(child.full_id) for child in self._children]
        return default if value is None else value

    def vector(self, data: _Data, attribute: Attribute, default: Any) -> np.ndarray:
        """One value per port, of the type of ``default``."""
        value = self.value(data, attribute)
        if value is None:
            return np.full(self._size, default)
        return np.asarray(value, object if default is None else type(default))

    def rows(self, data: _Data, attributes: Sequence[Attribute]) -> FloatArray:
        return np.array([self.vector(data, attribute, np.nan) for attribute in attributes])


class Listener:
    """The listener of a ``Recorder`` entity, which hands a ``StepRecord`` to a sink each step."""

    def __init__(self, parts: Parts, cast: Cast, sink: Sink) -> None:
        setup, self._sink, self.steps = parts.setup, sink, 0
        self._has_substation = setup.meters.substation
        at_substation = self._has_substation * attr.SUBSTATION
        self._reported = attr.MEASURED if cast.attacker is None else attr.REPORTED
        labels = () if cast.attacker is None else (attr.ATTACKED, attr.LYING)
        self._grid = _Feed(cast.grid, (*attr.TRUE, *at_substation), parts)
        self._readings = _Feed(cast.attacker or cast.meters, (*self._reported, *labels), parts)
        self._meters = _Feed(cast.meters, self._has_substation * attr.SUBSTATION_MEASURED, parts)
        self._inverters = _Feed(cast.inverters, _OF_INVERTERS, parts)
        self._operator = _Feed(cast.operator, _ORDERS, parts)
        self._profiles = _Feed(cast.profiles, (attr.VM_SOURCE,), parts)
        self._methods = {
            name: _Feed(entity, EstimatorSim.outputs, parts)
            for name, entity in cast.estimators.items()
        }
        self._require_outputs()
        self._orders = self._idle = Orders(parts.inverters.default_commands())
        self._has_operator = cast.operator is not None
        self._mean, self._substation_mean = (
            SlidingMean(setup.meters.averaging_s, setup.time.step_s) for _ in range(2)
        )

    def _require_outputs(self) -> None:
        self._grid.require("grid", attr.VM)
        self._readings.require("meters or attacker", self._reported[0])
        if self._has_substation:
            self._grid.require("grid, with meters.substation", attr.SUBSTATION[0])
            self._meters.require("meters, with meters.substation", attr.SUBSTATION_MEASURED[0])
        for name, feed in self._methods.items():
            feed.require(f"estimators: {name}", attr.VM_EST, attr.SUSPECT, attr.SUSPICION)

    def join(self, world: Any, step_size: int) -> Any:
        """Add a recorder with this listener to a World, connect the cast to it, and return it."""
        recorder = world.start("RecorderSim", step_size=step_size).Recorder(listener=self)
        feeds = self._grid, self._readings, self._meters, self._inverters, self._operator
        for feed in (*feeds, self._profiles, *self._methods.values()):
            feed.connect(world, recorder)
        return recorder

    def __call__(self, time_s: float, data: _Data) -> None:
        methods = {name: _method_record(feed, data) for name, feed in self._methods.items()}
        reported, substation = self._readings.rows(data, self._reported), None
        if self._has_substation:
            substation = self._meters.rows(data, attr.SUBSTATION_MEASURED)
        self._sink(StepRecord(time_s, reported, methods, self._truth(data), substation))
        if self._has_operator:
            self._orders = self._next_orders(data)
        self.steps += 1

    def _truth(self, data: _Data) -> Truth:
        momentary, substation = self._grid.rows(data, attr.TRUE), None
        if self._has_substation:
            substation = self._substation_mean.add(self._grid.rows(data, attr.SUBSTATION))
        source_pu = self._profiles.value(data, attr.VM_SOURCE)
        return Truth(
            values=self._mean.add(momentary),
            momentary=momentary,
            attacked=self._readings.vector(data, attr.ATTACKED, False),
            lying=self._readings.vector(data, attr.LYING, False),
            inverter_attacked=self._inverters.vector(data, attr.INVERTER_ATTACKED, False),
            curtailed_mw=float(self._inverters.vector(data, attr.P_CURTAILED, 0.0).sum()),
            yielded_mw=float(self._inverters.vector(data, attr.P_YIELDED, 0.0).sum()),
            orders=self._orders,
            source_pu=None if source_pu is None else np.array(source_pu, float, ndmin=1),
            substation=substation,
        )

    def _next_orders(self, data: _Data) -> Orders:
        feed = self._operator
        commands = Commands(
            float(feed.value(data, attr.VM_TAP, 0.0)),
            feed.vector(data, attr.VM_REF, float(self._idle.commands.vm_ref_pu[0])),
            feed.vector(data, attr.P_LIMIT, np.inf),
            feed.vector(data, attr.DISCONNECT, False),
        )
        position = feed.value(data, attr.TAP_POSITION, 0)
        return Orders(commands, position, feed.value(data, attr.GENERATION_SHARE, 1.0))


_DEFAULTS: dict[Attribute, Any] = {
    attr.VM_EST: np.nan,
    attr.VM_LOW: np.nan,
    attr.VM_HIGH: np.nan,
    attr.SUSPICION: np.nan,
    attr.SUSPECT: False,
    attr.INVERTER_SUSPECT: False,
    attr.VERDICT: None,
    attr.CAUSE: None,
}


def _method_record(feed: _Feed, data: _Data) -> MethodRecord:
    """Somebody's own estimator simulator may have only a few of the outputs."""
    outputs: dict[Attribute, Any] = {a: feed.vector(data, a, v) for a, v in _DEFAULTS.items()}
    outputs[attr.UNEXPLAINED] = feed.value(data, attr.UNEXPLAINED, False)
    outputs[attr.DIAGNOSTICS] = feed.value(data, attr.DIAGNOSTICS) or {
        "names_suspects": feed.has(attr.SUSPECT),
        "names_inverters": feed.has(attr.INVERTER_SUSPECT),
        "gives_voltages": feed.has(attr.VM_EST),
    }
    return MethodRecord.from_outputs(outputs)
