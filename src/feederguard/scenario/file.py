"""The scenario file."""

import copy
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

import tomli_w
from pydantic import Field, field_validator, model_validator

from feederguard.errors import ScenarioError
from feederguard.estimators.protocol import Knowledge
from feederguard.grid.settings import GridSettings
from feederguard.scenario.models import Models, Setup
from feederguard.scenario.toml import read_toml

SCENARIO_FORMAT = 1


class Scenario(Setup):
    """A validated scenario, with an attribute for each table of the file.

    It is immutable; ``replace`` makes a changed one.

    Example:
        >>> scenario = Scenario.parse({"grid": {"source": "line:5"}}, origin="example")
        >>> scenario.replace({"time.duration_s": 600}).time.steps
        10
    """

    format: int = Field(SCENARIO_FORMAT, ge=1, le=SCENARIO_FORMAT)
    """Version of the file's format."""
    twin: bool = True
    """Whether the scenario also runs without its attacks, to score their `harm`."""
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

    def knowledge(self) -> Knowledge:
        """What the scenario's estimators are told, from which one of your own can be built.

        Raises:
            InputError: If the grid or a table cannot be read.
        """
        return Models(self).knowledge()

    def to_dict(self) -> dict[str, Any]:
        """Every key with its default filled in, but for those that have no value."""
        data = self.model_dump(exclude_none=True)
        return {"format": data.pop("format"), **data}

    def to_toml(self) -> str:
        """The same as the text of a scenario file."""
        return tomli_w.dumps(self.to_dict())

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with some keys changed.

        Args:
            changes: Values by dotted key, as in ``{"attacks.0.value": 0.05}``. ``None`` unsets one.

        Returns:
            The new scenario, validated.

        Raises:
            ScenarioError: If a key does not exist, or a value is not valid.
        """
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
            raise ScenarioError.at(f"{dotted}: the scenario has no such place", origin) from None
    return result


def read_scenario_tables(path: Path) -> dict[str, Any]:
    data = read_toml(path, SCENARIO_FORMAT)
    if "scenario" in data and "grid" not in data:
        raise ScenarioError.at("is a campaign, not a scenario; use: feederguard campaign", path)
    return data


def load_scenario(path: str | PathLike[str]) -> Scenario:
    """Read and validate a scenario file.

    Args:
        path: A TOML file. Paths in it are relative to its folder.

    Returns:
        The scenario. Its grid and tables are not read yet.

    Raises:
        ScenarioError: With every wrong key, or with the line that is not TOML.
        InputError: If the file cannot be read.
    """
    path = Path(path)
    return Scenario.parse(read_scenario_tables(path), origin=str(path), folder=path.parent)
