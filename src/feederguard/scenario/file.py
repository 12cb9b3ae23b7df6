"""The scenario file."""

import copy
import re
import tomllib
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

import tomli_w
from pydantic import Field, field_validator, model_validator

from feederguard._base.files import refuse_newer
from feederguard.errors import Problem, ScenarioError
from feederguard.estimators.protocol import Knowledge
from feederguard.grid.settings import GridSettings
from feederguard.scenario.models import Models, Setup
from feederguard.tables.files.opening import read_text

SCENARIO_FORMAT = 1
_BACKSLASH = "write a Windows path with / or in 'single quotes'"
_TOML_HINTS = {
    r'"[^"]*\\': _BACKSLASH,
    r"=\s*(\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d\s*(#|$)": "a time needs seconds: 2016-06-21T12:00:00",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*-?\d+,\d": "write a decimal point, not a comma",
    r"=\s*-?\.\d": "a number needs a digit before its point",
    r"=\s*\[?\s*(?!true|false|nan|inf)[A-Za-z]": 'put text in "quotes"',
}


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


def read_toml(path: Path, newest_format: int) -> dict[str, Any]:
    """Read a scenario or campaign file, and refuse one from a later release."""
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ScenarioError(_toml_problem(path, text, str(error))) from None
    if escapes := [Problem(cause, path, key=key) for key, cause in _stray_escapes(data)]:
        raise ScenarioError(*escapes)
    refuse_newer(path, data.get("format"), newest_format, ScenarioError)
    return data


def _toml_problem(path: Path, text: str, message: str) -> Problem:
    """The parser's complaint with the line that it means, and a hint for the usual slips."""
    lines = text.rstrip().split("\n")
    at = re.search(r"\(at line (\d+),", message)
    number = min(int(at[1]), len(lines)) if at else len(lines)
    line = lines[number - 1].strip()
    hints = [hint for pattern, hint in _TOML_HINTS.items() if re.search(pattern, line)]
    problem = Problem("; ".join([f"not valid TOML: {message}: `{line:.120}`", *hints[:1]]), path)
    problem.place = f"line {number}"  # the parser's own words have it already
    return problem


def _stray_escapes(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """The keys of paths such as "data\\new.csv", where TOML has made a line break of the \\n."""
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _stray_escapes(item, f"{key}.{name}" if key else str(name))
    elif isinstance(value, str) and re.search(r"[\b\t\n\f\r].*\.[A-Za-z]{2,7}\Z", value):
        yield key, f"a backslash in {value!r} was read as a control character; {_BACKSLASH}"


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
