"""``RecorderSim``: keeps, or hands on, whatever is connected to it."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import mosaik_api_v3

from feederguard.grid.settings import seconds
from feederguard.simulators.parameters import whole_ticks

Callback = Callable[[float, dict[str, dict[str, Any]]], None]


class RecorderSim(mosaik_api_v3.Simulator):
    """A `Recorder` takes any attribute from any entity.

    The simulator's method `records()` returns a list of rows with `time_s`, `source`, `attribute`
    and `value`; ask for it before the world shuts down.

    Args:
        listener: A function that gets `(time_s, {attribute: {source: value}})` in each step.
            Nothing is kept then. It works only in mosaik's own process.
    """

    def __init__(self) -> None:
        model: Any = {"public": True, "any_inputs": True, "params": ["listener"], "attrs": []}
        super().__init__(
            {
                "api_version": "3.0",
                "type": "time-based",
                "models": {"Recorder": model},
                "extra_methods": ["records"],
            }
        )
        self._listeners: dict[str, Callback] = {}
        self._rows: list[dict[str, Any]] = []

    def init(  # type: ignore[override]
        self, sid: str, time_resolution: float = 1.0, step_size: int = 60
    ) -> Any:
        self._step_size, self._time_resolution = whole_ticks(sid, step_size), time_resolution
        return self.meta

    def create(  # type: ignore[override]
        self, num: int, model: str, listener: Callback | None = None
    ) -> Any:
        eids = [f"Recorder-{len(self._listeners) + i}" for i in range(num)]
        self._listeners |= dict.fromkeys(eids, listener or self._keep)
        return [{"eid": eid, "type": model} for eid in eids]

    def step(self, time: int, inputs: Mapping[str, Any], max_advance: int) -> int:
        for eid, listener in self._listeners.items():
            listener(seconds(time, self._time_resolution), inputs.get(eid, {}))
        return time + self._step_size

    def _keep(self, time_s: float, data: dict[str, dict[str, Any]]) -> None:
        self._rows += [
            {"time_s": time_s, "source": source, "attribute": name, "value": copy.deepcopy(value)}
            for name, sources in data.items()
            for source, value in sources.items()
        ]

    def get_data(self, outputs: Mapping[str, Any]) -> Any:
        return {}

    def records(self) -> list[dict[str, Any]]:
        return list(self._rows)
