"""The ``[tables]`` table of a scenario, whose keys are the fields of ``TableOptions``."""

from dataclasses import asdict
from datetime import date, datetime, time
from typing import Any, get_type_hints

from pydantic import Field, NaiveDatetime, PositiveFloat, TypeAdapter, create_model, field_validator

from feederguard._base.settings import FilePath, Settings
from feederguard.tables import TableOptions

_IN_A_FILE = {
    "columns": dict[str, str],
    "meters": FilePath | None,
    "start": NaiveDatetime | None,
    "step_s": PositiveFloat | None,
    "valid_flags": list[str | int] | None,
}
"""The options of which a scenario takes a narrower type than a program may give."""


def _keys() -> dict[str, Any]:
    kinds, defaults = get_type_hints(TableOptions) | _IN_A_FILE, asdict(TableOptions())
    schema = TypeAdapter(TableOptions).json_schema()["properties"]
    # Stored scenarios, and so the ids of a campaign's runs, have the keys from `columns` on first.
    keys = list(defaults)
    first = keys.index("columns")
    return {
        key: (kinds[key], Field(defaults[key], description=schema[key].get("description")))
        for key in keys[first:] + keys[:first]
    }


_Keys: Any = create_model("_Keys", __base__=Settings, **_keys())


class TableSettings(_Keys):
    """How to read a table that could be read in more than one way."""

    @field_validator("start", mode="before")
    @classmethod
    def _date_is_midnight(cls, value: Any) -> Any:
        return datetime.combine(value, time()) if type(value) is date else value

    @property
    def options(self) -> TableOptions:
        return TableOptions(**self.model_dump())
