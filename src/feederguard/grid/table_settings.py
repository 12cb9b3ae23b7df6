"""The ``[tables]`` table of a scenario."""

from __future__ import annotations

from datetime import date, datetime, time
from typing import Any, Literal

from pydantic import Field, NaiveDatetime, PositiveFloat, field_validator

from feederguard._base.settings import FilePath, Settings
from feederguard.tables import TableOptions


class TableSettings(Settings):
    """How to read a table that could be read in more than one way."""

    columns: dict[str, str] = Field(default_factory=dict)
    """What a heading means, as in `{ "Spannung" = "vm_v", "Note" = "ignore" }`."""
    meters: FilePath | None = None
    """A table with the columns `meter`, `bus` and perhaps `phase`: where each meter id is."""
    unit: str | None = None
    """The unit of columns that state none, such as `kW`, `kWh` or `V`."""
    energy: Literal["auto", "interval", "cumulative"] = "auto"
    """Whether kWh are per `interval` or a `cumulative` register; `auto` goes by the heading."""
    stamp: Literal["auto", "start", "end"] = "auto"
    """Whether a time is the `start` or the `end` of its interval; `auto` is `start`."""
    start: NaiveDatetime | None = None
    """The first row's time in a table without times, and the day of times without a date."""
    step_s: PositiveFloat | None = None
    """The time between rows in a table without times, and the length of an energy's interval."""
    phase_voltage: Literal["auto", "mean", "min", "max"] = "auto"
    """One voltage from a meter's phases on a balanced grid; `auto` is `mean`, with a warning."""
    zero_voltage: Literal["auto", "missing", "reading"] = "auto"
    """A voltage of exactly 0 is `missing` or a `reading`; `auto` is `missing` in V and kV."""
    valid_flags: list[str | int] | None = None
    """The entries of a quality column that mark a sound row. Other rows count as missing."""
    date_order: Literal["auto", "day-first", "month-first", "year-first"] = "auto"
    """`day-first`, `month-first` or `year-first`, for dates such as 01/02/16."""
    decimal: Literal["auto", "point", "comma"] = "auto"
    """The decimal mark: `point` or `comma`."""
    timezone: str | None = None
    """Zone of the local times, such as `Europe/Berlin`."""
    encoding: str | None = None
    """Text encoding, such as `cp1250`."""

    @field_validator("start", mode="before")
    @classmethod
    def _date_is_midnight(cls, value: Any) -> Any:
        return datetime.combine(value, time()) if type(value) is date else value

    @property
    def options(self) -> TableOptions:
        return TableOptions(**self.model_dump())
