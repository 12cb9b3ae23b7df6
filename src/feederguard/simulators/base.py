"""What all simulators share: a parent entity for vectors, and a child per port for floats."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import mosaik_api_v3
import numpy as np
from numpy.typing import NDArray

from feederguard.devices.commands import Commands
from feederguard.devices.inverters.commissioned import Inverters
from feederguard.errors import InputError, ScenarioError, WiringError
from feederguard.scenario.models import SHARED_TABLES, Models, Setup
from feederguard.simulators.inputs import Inputs
from feederguard.simulators.ticks import seconds, whole_ticks
from feederguard.steps import attributes as attr
from feederguard.steps.attributes import Attribute

# A key can be given by its bare name, which means the first table that has it. mosaik sets the
# step, and [reality] repeats the names of what it departs from.
_TABLE_OF_KEY = {
    key: table
    for table in reversed(SHARED_TABLES)
    for key in Setup.model_fields[table].default.__class__.model_fields
    if table != "reality" and key not in ("step_s", "duration_s", "methods", *SHARED_TABLES)
}


def make_parts(params: Mapping[str, Any], step_s: float) -> Models:
    """Read a parent's parameters: whole tables as dictionaries, or their keys by name."""
    if "models" in params:
        return params["models"]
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
    return Models(Setup.parse(data, origin=""), params.get("net"))


def read_commands(inputs: Inputs, inverters: Inverters, *, tap: bool = True) -> Commands:
    """The operator's commands among the inputs; where there is none, nothing is ordered."""
    return Commands(
        inputs.number(attr.VM_TAP, 0.0) if tap else 0.0,
        inputs.known(attr.VM_REF, inverters.settings.vm_ref_pu),
        inputs.known(attr.P_LIMIT, np.inf),
        inputs.vector(attr.DISCONNECT, 0) > 0 if inputs.sources(attr.DISCONNECT) else None,
    )


class Unit(ABC):
    """The model behind one parent entity."""

    buses: NDArray[Any]
    """One per child, the customers' ports first."""
    phases: NDArray[Any] | None = None
    """One per child on an unbalanced grid."""

    @property
    def customers(self) -> int:
        """The length of the parent's vectors."""
        return len(self.buses)

    def child_name(self, model: str, suffix: str, position: int) -> str:
        """A child's entity id."""
        phase = "" if self.phases is None else f"-{self.phases[position]}"
        return f"{model}-{self.buses[position]}{phase}{suffix}"

    def describe(self, position: int) -> dict[str, Any]:
        """A child's ``extra_info``."""
        phase = {} if self.phases is None else {"phase": self.phases.item(position)}
        return {"bus": self.buses.item(position), **phase}

    @abstractmethod
    def step(self, time_s: float, inputs: Inputs) -> dict[Attribute, Any]:
        """Return the outputs: one value per child, or anything for a parent's own attribute.

        A function stands for a value that is computed only if somebody asks for it.
        """

    def repeat(self, time_s: float, inputs: Inputs) -> dict[Attribute, Any]:
        """Step again at the same time, in a same-time loop."""
        return self.step(time_s, inputs)

    def check_request(self, position: int, inputs: Inputs) -> None:  # noqa: B027 (optional)
        """Raise if this child, or with -1 the parent, has no output to give."""


class _Parent:
    """One parent entity: its model, and the values that came in and that go out."""

    def __init__(self, unit: Unit, inputs: Inputs) -> None:
        self.unit, self.inputs = unit, inputs
        self._customers = unit.customers
        self.outputs: dict[Attribute, Any] = {}

    def give(self, attribute: Attribute, position: int) -> Any:
        value = self.outputs[attribute]
        if callable(value):
            value = self.outputs[attribute] = value()
        if not isinstance(value, np.ndarray):
            return copy.copy(value)
        if position >= 0:
            return value.item(position)
        return (value if attribute.parent_only else value[: self._customers]).tolist()


class BusSimulator(mosaik_api_v3.Simulator):
    """A time-based simulator of ``Unit``s.

    Outputs are plain lists, floats and booleans, made anew for each request, so they are safe to
    shift in time and to send to another process. ``children=False`` makes a parent without
    children.
    """

    parent: ClassVar[str]
    child: ClassVar[str]
    inputs: tuple[Attribute, ...] = ()
    outputs: tuple[Attribute, ...] = ()
    params: ClassVar[tuple[str, ...]] = ()
    """What the parent takes besides ``net``, ``seed``, ``children`` and the shared tables."""
    loop_inputs: ClassVar[tuple[Attribute, ...]] = ()
    """With ``same_time_loop=True``, the inputs that trigger another round."""
    loop_outputs: ClassVar[tuple[Attribute, ...]] = ()
    """With ``same_time_loop=True``, the outputs that are left out to end the loop."""

    def __init__(self) -> None:
        super().__init__({"api_version": "3.0", "type": "time-based", "models": {}})
        self.meta["models"] = self._models(loop=False)
        self._parents: list[_Parent] = []
        self._entities: dict[str, tuple[_Parent, int]] = {}  # a child's position, or -1
        self._last_time: int | None = None
        self._checked: set[str] = set()

    def _models(self, loop: bool) -> dict[str, Any]:
        shared = ["net", "seed", "children", *SHARED_TABLES, *_TABLE_OF_KEY]
        models = {}
        for name, public in ((self.parent, True), (self.child, False)):
            own = [a.name for a in (*self.inputs, *self.outputs) if public or not a.parent_only]
            models[name] = {
                "public": public,
                "params": list(dict.fromkeys([*self.params, *shared])) if public else [],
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
        self._output_named = {attribute.name: attribute for attribute in self.outputs}
        self.meta["type"] = "hybrid" if same_time_loop else "time-based"
        self.meta["models"] = self._models(same_time_loop)
        return copy.deepcopy(self.meta)

    def parts(self, params: Mapping[str, Any]) -> Models:
        """The models that a parent's parameters describe."""
        return make_parts(params, self.step_size * self.time_resolution)

    @abstractmethod
    def build(self, params: dict[str, Any]) -> Unit:
        """Make the model of one parent."""

    def create(self, num: int, model: str, **params: Any) -> Any:
        return [self._create_parent(dict(params)) for _ in range(num)]

    def _create_parent(self, params: dict[str, Any]) -> dict[str, Any]:
        index = len(self._parents)
        eid, has_children = f"{self.parent}-{index}", params.pop("children", True)
        try:
            unit = self.build(params)
        except InputError as error:
            place = f"{self.sid}.{eid}"
            raise type(error)(*(p.within(place=place) for p in error.problems)) from None
        name = partial(unit.child_name, self.child, f"@{index}" if index else "")
        inputs = Inputs(self.sid, eid, name, len(unit.buses), unit.customers, self.inputs)
        parent = _Parent(unit, inputs)
        children = [name(position) for position in range(len(unit.buses) if has_children else 0)]
        self._parents.append(parent)
        self._entities |= {entity: (parent, i) for i, entity in enumerate([eid, *children], -1)}
        info = {"buses": unit.buses[: unit.customers].tolist()}
        if unit.phases is not None:
            info["phases"] = unit.phases[: unit.customers].tolist()
        return {
            "eid": eid,
            "type": self.parent,
            "extra_info": info,
            "children": [
                {"eid": child, "type": self.child, "extra_info": unit.describe(position)}
                for position, child in enumerate(children)
            ],
        }

    def step(self, time: int, inputs: Mapping[str, Any], max_advance: int) -> int:
        for parent in self._parents:
            parent.inputs.begin_step(time)
        for eid, data in inputs.items():
            parent, position = self._entities[eid]
            parent.inputs.receive(position, data)
        time_s = seconds(time, self.time_resolution)
        for parent in self._parents:
            if time % self.step_size:  # triggered between steps: the inputs wait for the next
                for attribute in self.loop_outputs:
                    parent.outputs.pop(attribute, None)
            elif time == self._last_time:
                parent.outputs = parent.unit.repeat(time_s, parent.inputs)
            else:
                parent.outputs = parent.unit.step(time_s, parent.inputs)
        self._last_time = time
        return int(time - time % self.step_size + self.step_size)

    def get_data(self, outputs: Mapping[str, Sequence[str]]) -> Any:
        data: dict[str, dict[str, Any]] = {}
        for eid, names in outputs.items():
            parent, position = self._entities[eid]
            if eid not in self._checked:
                self._checked.add(eid)
                self._check_are_outputs(eid, names)
                parent.unit.check_request(position, parent.inputs)
            data[eid] = {
                name: parent.give(attribute, position)
                for name in dict.fromkeys(names)  # a name comes once for each connection
                if (attribute := self._output_named[name]) in parent.outputs
            }
        return data

    def _check_are_outputs(self, eid: str, names: Sequence[str]) -> None:
        if wrong := [name for name in names if name not in self._output_named]:
            raise WiringError(
                f"{self.sid}.{eid}, output {wrong[0]}: is an input of this entity; "
                f"the outputs are {', '.join(self._output_named)}"
            )
