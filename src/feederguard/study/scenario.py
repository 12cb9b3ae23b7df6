"""The scenario file."""

from __future__ import annotations

import copy
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

import tomli_w
from pydantic import Field, field_validator, model_validator

from feederguard.errors import ScenarioError
from feederguard.grid.settings import GridSettings
from feederguard.simulators.setup import Setup
from feederguard.study.files import refuse_newer
from feederguard.tables.files import read_text

SCENARIO_FORMAT = 1


class Scenario(Setup):
    """A validated scenario. It is immutable; ``replace`` makes a changed one."""

    format: int = Field(SCENARIO_FORMAT, ge=1, le=SCENARIO_FORMAT)
    """Version of the file's format."""
    grid: GridSettings

    @model_validator(mode="before")
    @classmethod
    def _has_grid(cls, data: Any) -> Any:
        return {"grid": {}, **data} if isinstance(data, dict) else data

    @field_validator("grid")
    @classmethod
    def _has_source(cls, grid: GridSettings) -> GridSettings:
        if grid.source is None:
            raise ValueError('grid.source is required, for example source = "line:5"')
        return grid

    @property
    def methods(self) -> list[str]:
        """The methods that run: those listed, and the one that the operator trusts."""
        trusted = [self.operator.trusts] if self.operator else []
        return list(dict.fromkeys([*self.estimation.methods, *trusted]))

    def to_dict(self) -> dict[str, Any]:
        """Every key with its default filled in, but for those that have no value."""
        data = self.model_dump(exclude_none=True)
        return {"format": data.pop("format"), **data}

    def to_toml(self) -> str:
        return tomli_w.dumps(self.to_dict())

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with dotted keys set, as in ``{"attacks.0.value": 0.05}``. ``None`` unsets one."""
        data = self.model_dump(exclude_unset=True)
        for attack, table in zip(self.attacks, data.get("attacks", ()), strict=True):
            for key in attack.defaulted_keys:  # another kind has other defaults
                del table[key]
        return self.parse(set_keys(data, changes, "scenario"), origin="scenario")


def set_keys(data: Mapping[str, Any], changes: Mapping[str, Any], origin: str) -> dict[str, Any]:
    """A copy of nested tables with dotted keys set, or removed where the value is ``None``."""
    result = copy.deepcopy(dict(data))
    for dotted, value in changes.items():
        *path, last = dotted.split(".")
        table: Any = result
        try:
            for part in path:
                if part.isdecimal() and not isinstance(table, list):
                    raise IndexError
                table = table[int(part)] if isinstance(table, list) else table.setdefault(part, {})
            if isinstance(table, list):
                table[int(last)] = copy.deepcopy(value)
            elif value is None:
                table.pop(last, None)
            else:
                table[last] = copy.deepcopy(value)
        except (AttributeError, IndexError, TypeError, ValueError):
            raise ScenarioError(f"{origin}: {dotted}: the scenario has no such place") from None
    return result


def read_toml(path: Path, newest_format: int) -> dict[str, Any]:
    """Read a scenario or campaign file, and refuse one from a later release."""
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "; write a Windows path with / or in 'single quotes'" if "\\" in text else ""
        raise ScenarioError(f"{path}: not valid TOML: {error}{hint}") from None
    refuse_newer(path, data.get("format"), newest_format, ScenarioError)
    return data


def read_scenario_tables(path: Path) -> dict[str, Any]:
    data = read_toml(path, SCENARIO_FORMAT)
    if "scenario" in data and "grid" not in data:
        raise ScenarioError(f"{path}: is a campaign, not a scenario; use: feederguard campaign")
    return data


def load_scenario(path: str | PathLike[str]) -> Scenario:
    """Read and validate a scenario file. Paths in it are relative to the file."""
    path = Path(path)
    return Scenario.parse(read_scenario_tables(path), origin=str(path), folder=path.parent)
