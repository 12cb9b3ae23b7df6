"""Named extensions: built in, registered in Python, or installed with an entry point."""

from collections.abc import Mapping
from functools import cached_property
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from feederguard.errors import ScenarioError, suggest


class Registry:
    """A scenario file names an extension and never a module, so it cannot run code of its own."""

    def __init__(self, noun: str, group: str, built_in: Mapping[str, Any]) -> None:
        self._noun, self._group = noun, group
        self._built_in = dict(built_in)
        self._added: dict[str, Any] = {}

    @cached_property
    def _installed(self) -> dict[str, EntryPoint]:
        return {point.name.lower(): point for point in entry_points(group=self._group)}

    def names(self) -> list[str]:
        return list(dict.fromkeys([*self._built_in, *self._added, *self._installed]))

    def add(self, name: str, extension: Any) -> None:
        if name.lower() in self._built_in:
            raise ScenarioError(f"'{name}' is a built-in {self._noun}; choose another name")
        self._added[name.lower()] = extension

    def get(self, name: str) -> Any:
        for known in (self._built_in, self._added):
            if name in known:
                return known[name]
        if name not in self._installed:
            raise ScenarioError(f"unknown {self._noun} '{name}'; {suggest(name, self.names())}")
        point = self._installed[name]
        try:
            return point.load()
        except Exception as error:  # another package's import can fail in any way
            raise ScenarioError(
                f"the {self._noun} '{name}' cannot be loaded from {point.value}: {error!r}"
            ) from error
