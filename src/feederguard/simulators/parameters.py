"""Reading the parameters of a simulator and of its parent entities."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from feederguard.errors import ScenarioError
from feederguard.scenario.models import Models, Setup

_TABLES = (
    *("grid", "time", "loads", "inverters", "meters"),
    *("estimation", "limits", "tables", "reality"),
)
# A key can be given by its bare name, which means the first table that has it. mosaik sets the
# step, and [reality] repeats the names of what it departs from.
_TABLE_OF_KEY = {
    key: table
    for table in reversed(_TABLES)
    for key in Setup.model_fields[table].default.__class__.model_fields
    if table != "reality" and key not in ("step_s", "duration_s", "methods", *_TABLES)
}
SHARED_PARAMETERS = ("net", "seed", "children", *_TABLES, *_TABLE_OF_KEY)
"""What every parent takes."""


def models_of(params: Mapping[str, Any], step_s: float) -> Models:
    """Read whole tables as dictionaries, or their keys by name."""
    data: dict[str, Any] = {key: {} for key in _TABLES}
    for key, value in params.items():
        if key in _TABLES:
            if not isinstance(value, Mapping):
                raise ScenarioError(f"{key}: should be a dictionary with the keys of [{key}]")
            data[key] = {**value, **data[key]}
        elif key in _TABLE_OF_KEY:
            data[_TABLE_OF_KEY[key]][key] = value
        elif key != "net":
            data[key] = value
    data["time"]["step_s"] = step_s
    return Models(Setup.parse(data, origin=""), params.get("net"))


def whole_ticks(sid: str, step_size: Any) -> int:
    """Check a ``step_size``, and give it as the Python ``int`` that mosaik insists on."""
    is_number = isinstance(step_size, Real) and not isinstance(step_size, bool)
    if not (is_number and step_size >= 1 and float(step_size).is_integer()):
        raise ScenarioError(
            f"{sid}: step_size must be a whole number of ticks, from 1, and is {step_size!r}; "
            "for steps below a second, lower the world's time_resolution"
        )
    return int(step_size)
