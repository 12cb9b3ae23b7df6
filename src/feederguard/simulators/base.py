"""What all simulators share: a parent entity for vectors, and a child per bus for floats."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import mosaik_api_v3
import numpy as np

from feederguard.arrays import IntArray
from feederguard.devices.inverters import Commands, Inverters
from feederguard.errors import InputError, ScenarioError, WiringError
from feederguard.simulators import attributes as attr
from feederguard.simulators.attributes import Attribute
from feederguard.simulators.inputs import Inputs
from feederguard.simulators.setup import SHARED_TABLES, Parts, Setup
from feederguard.simulators.ticks import seconds, whole_ticks

# Keys are unique across these tables, so each can be given by its bare name. mosaik sets the step.
_TABLE_OF_KEY = {
    key: table
    for table in SHARED_TABLES
    for key in Setup.model_fields[table].default.__class__.model_fields
    if key not in ("step_s", "duration_s", "methods")
}


def make_parts(params: Mapping[str, Any], step_s: float) -> Parts:
    """Read a parent's parameters: whole tables as dictionaries, or their keys by name."""
    data: dict[str, Any] = {key: {} for key in SHARED_TABLES}
    for key, value in params.items():
        if key in SHARED_TABLES:
            if not isinstance(value, Mapping):
                raise ScenarioError(f"{key}: should be a dictionary with the keys of [{key}]")
            data[key] = {**value, **data[key]}
        elif key in _TABLE_OF_KEY:
            data[_TABLE_OF_KEY[key]][key] = value
        elif key != "net":
            data[key] = value
    data["time"]["step_s"] = step_s
    return Parts(Setup.parse(data, origin=""), params.get("net"))


def read_commands(inputs: Inputs, inverters: Inverters, *, tap: bool = True) -> Commands:
    """The operator's commands among the inputs; where there is none, nothing is ordered."""
    idle = inverters.default_commands()
    vm_ref_pu, p_limit_mw = (inputs.vector(a) for a in (attr.VM_REF, attr.P_LIMIT))
    return Commands(
        float(inputs.of_parent(attr.VM_TAP, np.zeros(1))[0]) if tap else 0.0,
        np.where(np.isnan(vm_ref_pu), idle.vm_ref_pu, vm_ref_pu),
        np.where(np.isnan(p_limit_mw), idle.p_limit_mw, p_limit_mw),
    )


class Unit(ABC):
    """The model behind one parent entity."""

    buses: IntArray
    """One per child, the customers first."""

    @property
    def customers(self) -> int:
        """The length of the parent's vectors."""
        return len(self.buses)

    def describe(self, position: int) -> dict[str, Any]:
        """A child's ``extra_info``."""
        return {"bus": int(self.buses[position])}

    @abstractmethod
    def step(self, time_s: float, inputs: Inputs) -> dict[Attribute, Any]:
        """Return the outputs: one value per child, or anything for a parent's own attribute."""

    def repeat(self, time_s: float, inputs: Inputs) -> dict[Attribute, Any]:
        """Step again at the same time, in a same-time loop."""
        return self.step(time_s, inputs)

    def check_request(self, position: int, inputs: Inputs) -> None:  # noqa: B027 (optional)
        """Raise if this child, or with -1 the parent, has no output to give."""


class BusSimulator(mosaik_api_v3.Simulator):
    """A time-based simulator of ``Unit``s. Outputs are plain lists, floats and booleans, made
    anew for each request, so they are safe to shift in time and to send to another process."""

    parent: ClassVar[str]
    child: ClassVar[str]
    inputs: tuple[Attribute, ...] = ()
    outputs: tuple[Attribute, ...] = ()
    params: ClassVar[tuple[str, ...]] = ()
    """What the parent takes besides ``net``, ``seed`` and the shared tables."""
    loop_inputs: ClassVar[tuple[Attribute, ...]] = ()
    """With ``same_time_loop=True``, the inputs that trigger another round."""
    loop_outputs: ClassVar[tuple[Attribute, ...]] = ()
    """With ``same_time_loop=True``, the outputs that are left out to end the loop."""

    def __init__(self) -> None:
        super().__init__({"api_version": "3.0", "type": "time-based", "models": {}})
        self.meta["models"] = self._models(loop=False)
        self._units: list[tuple[Unit, Inputs]] = []
        self._entities: dict[str, tuple[int, int]] = {}  # eid -> unit, child position or -1
        self._outputs: list[dict[str, Any]] = []
        self._last_time: int | None = None
        self._checked: set[str] = set()

    def _models(self, loop: bool) -> dict[str, Any]:
        shared = ["net", "seed", *SHARED_TABLES, *_TABLE_OF_KEY]
        models = {}
        for name, public in ((self.parent, True), (self.child, False)):
            own = [a.name for a in (*self.inputs, *self.outputs) if public or not a.parent_only]
            models[name] = {
                "public": public,
                "params": [*self.params, *shared] if public else [],
                "attrs": list(dict.fromkeys(own)),
            }
            if loop:
                models[name]["trigger"] = [a.name for a in self.loop_inputs]
                models[name]["non-persistent"] = [a.name for a in self.loop_outputs]
        return models

    def init(  # type: ignore[override]
        self,
        sid: str,
        time_resolution: float = 1.0,
        step_size: int = 60,
        same_time_loop: bool = False,
    ) -> Any:
        """``step_size`` is in mosaik's ticks of ``time_resolution`` seconds."""
        self.step_size = whole_ticks(sid, step_size)
        if same_time_loop and not self.loop_inputs:
            raise ScenarioError(f"{sid}: only the grid and the inverters take same_time_loop")
        self.sid, self.time_resolution = sid, time_resolution
        self.meta["type"] = "hybrid" if same_time_loop else "time-based"
        self.meta["models"] = self._models(same_time_loop)
        return copy.deepcopy(self.meta)

    def parts(self, params: Mapping[str, Any]) -> Parts:
        return make_parts(params, self.step_size * self.time_resolution)

    @abstractmethod
    def build(self, params: dict[str, Any]) -> Unit:
        """Make the model of one parent."""

    def create(self, num: int, model: str, **params: Any) -> Any:
        return [self._create_parent(dict(params)) for _ in range(num)]

    def _create_parent(self, params: dict[str, Any]) -> dict[str, Any]:
        index = len(self._units)
        eid = f"{self.parent}-{index}"
        try:
            unit = self.build(params)
        except InputError as error:
            raise type(error)(*(f"{self.sid}.{eid}: {p}" for p in error.problems)) from None
        buses = unit.buses.tolist()
        children = [f"{self.child}-{bus}" + (f"@{index}" if index else "") for bus in buses]
        self._units.append((unit, Inputs(self.sid, eid, children, unit.customers, self.inputs)))
        self._outputs.append({})
        self._entities |= {name: (index, i) for i, name in enumerate([eid, *children], -1)}
        return {
            "eid": eid,
            "type": self.parent,
            "extra_info": {"buses": buses[: unit.customers]},
            "children": [
                {"eid": name, "type": self.child, "extra_info": unit.describe(position)}
                for position, name in enumerate(children)
            ],
        }

    def step(self, time: int, inputs: Mapping[str, Any], max_advance: int) -> int:
        for _, received in self._units:
            received.begin_step(time)
        for eid, data in inputs.items():
            index, position = self._entities[eid]
            self._units[index][1].receive(position, data)
        time_s = seconds(time, self.time_resolution)
        for index, (unit, received) in enumerate(self._units):
            if time % self.step_size:  # triggered between steps: the inputs wait for the next
                for attribute in self.loop_outputs:
                    self._outputs[index].pop(attribute.name, None)
                continue
            advance = unit.repeat if time == self._last_time else unit.step
            self._outputs[index] = {a.name: v for a, v in advance(time_s, received).items()}
        self._last_time = time
        return int(time - time % self.step_size + self.step_size)

    def get_data(self, outputs: Mapping[str, Sequence[str]]) -> Any:
        data: dict[str, dict[str, Any]] = {}
        for eid, names in outputs.items():
            index, position = self._entities[eid]
            (unit, received), values = self._units[index], self._outputs[index]
            if eid not in self._checked:
                self._checked.add(eid)
                self._check_are_outputs(eid, names)
                unit.check_request(position, received)
            data[eid] = {
                name: _plain(values[name], position, unit.customers)
                for name in dict.fromkeys(names)  # a name comes once for each connection
                if name in values
            }
        return data

    def _check_are_outputs(self, eid: str, names: Sequence[str]) -> None:
        known = [attribute.name for attribute in self.outputs]
        if wrong := [name for name in names if name not in known]:
            raise WiringError(
                f"{self.sid}.{eid}, output {wrong[0]}: is an input of this entity; "
                f"the outputs are {', '.join(known)}"
            )


def _plain(value: Any, position: int, customers: int) -> Any:
    if not isinstance(value, np.ndarray):
        return copy.copy(value)
    return value[:customers].tolist() if position < 0 else value.item(position)
