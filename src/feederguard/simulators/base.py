"""A step as a mosaik simulator: a parent entity for vectors, and a child per port for floats."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import mosaik_api_v3
import numpy as np

from feederguard.errors import ScenarioError, WiringError, inside
from feederguard.grid.settings import seconds
from feederguard.scenario.models import Models
from feederguard.simulators.inputs import Inputs
from feederguard.simulators.parameters import SHARED_PARAMETERS, models_of, whole_ticks
from feederguard.steps.attributes import Attribute
from feederguard.steps.base import SignalError, SignalTable, Step


class _Parent:
    """One parent entity: its step, and the values that came in and that go out."""

    def __init__(self, step: Step, inputs: Inputs) -> None:
        self.step, self.inputs = step, inputs
        self.outputs = SignalTable()
        self.started = self.inspected = False

    def give(self, attribute: Attribute, position: int) -> Any:
        value = self.outputs.value(attribute)
        if not isinstance(value, np.ndarray):
            return copy.copy(value)
        if position >= 0:
            return value.item(position)
        return (value if attribute.parent_only else value[: self.step.customers]).tolist()


class BusSimulator(mosaik_api_v3.Simulator):
    """A time-based simulator with one ``Step`` behind each parent entity.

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
        models = {}
        for name, public in ((self.parent, True), (self.child, False)):
            own = [a.name for a in (*self.inputs, *self.outputs) if public or not a.parent_only]
            models[name] = {
                "public": public,
                "params": list(dict.fromkeys([*self.params, *SHARED_PARAMETERS])) if public else [],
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
        return models_of(params, self.step_size * self.time_resolution)

    @abstractmethod
    def build(self, params: dict[str, Any]) -> Step:
        """Make the step of one parent."""

    def _check_wiring(self, step: Any, inputs: Inputs) -> None:
        """Raise or warn if the first inputs show a mistake in the wiring."""
        for attribute in step.needs:
            inputs.require(attribute)

    def _inspect(self, step: Any, inputs: Inputs, signals: SignalTable) -> bool:
        """Look at the values that arrive, in each step until this returns true."""
        return True

    def _check_request(self, step: Any, inputs: Inputs, position: int) -> None:
        """Raise if this child, or with -1 the parent, has no output to give."""

    def _describe(self, step: Any, position: int) -> dict[str, Any]:
        """A child's ``extra_info``."""
        phase = {} if step.phases is None else {"phase": step.phases.item(position)}
        return {"bus": step.buses.item(position), **phase}

    def _child_name(self, step: Step, suffix: str, position: int) -> str:
        phase = "" if step.phases is None else f"-{step.phases[position]}"
        return f"{self.child}-{step.buses[position]}{phase}{suffix}"

    def create(self, num: int, model: str, **params: Any) -> Any:
        return [self._create_parent(dict(params)) for _ in range(num)]

    def _create_parent(self, params: dict[str, Any]) -> dict[str, Any]:
        index = len(self._parents)
        eid, has_children = f"{self.parent}-{index}", params.pop("children", True)
        with inside(place=f"{self.sid}.{eid}"):
            step = self.build(params)
        name = partial(self._child_name, step, f"@{index}" if index else "")
        inputs = Inputs(self.sid, eid, name, len(step.buses), step.customers, self.inputs)
        parent = _Parent(step, inputs)
        children = [name(position) for position in range(len(step.buses) if has_children else 0)]
        self._parents.append(parent)
        self._entities |= {entity: (parent, i) for i, entity in enumerate([eid, *children], -1)}
        info = {"buses": step.buses[: step.customers].tolist()}
        if step.phases is not None:
            info["phases"] = step.phases[: step.customers].tolist()
        return {
            "eid": eid,
            "type": self.parent,
            "extra_info": info,
            "children": [
                {"eid": child, "type": self.child, "extra_info": self._describe(step, position)}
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
            else:
                self._advance(parent, time_s, again=time == self._last_time)
        self._last_time = time
        return int(time - time % self.step_size + self.step_size)

    def _advance(self, parent: _Parent, time_s: float, again: bool) -> None:
        step, inputs = parent.step, parent.inputs
        signals = inputs.signals()
        if not parent.started:
            self._check_wiring(step, inputs)
        parent.started = True
        parent.inspected = parent.inspected or self._inspect(step, inputs, signals)
        try:
            parent.outputs = SignalTable((step.repeat if again else step.step)(time_s, signals))
        except SignalError as error:
            if error.port >= 0:
                inputs.require(error.attribute, np.arange(len(step.buses)) == error.port)
            raise inputs.error(error.attribute, error.cause, error.port) from None

    def get_data(self, outputs: Mapping[str, Sequence[str]]) -> Any:
        data: dict[str, dict[str, Any]] = {}
        for eid, names in outputs.items():
            parent, position = self._entities[eid]
            if eid not in self._checked:
                self._checked.add(eid)
                self._check_are_outputs(eid, names)
                self._check_request(parent.step, parent.inputs, position)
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
