"""What the readers take and return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal
from zoneinfo import available_timezones

from feederguard.arrays import FloatArray, IntArray
from feederguard.errors import ScenarioError, suggest


@dataclass(frozen=True)
class Buses:
    """The buses that a table may name, with their nominal line-to-line voltages."""

    index: IntArray
    names: Sequence[str]
    vn_kv: FloatArray

    def __len__(self) -> int:
        return len(self.index)


@dataclass(frozen=True)
class TableOptions:
    """The scenario's ``[tables]``: what to assume where a file can be read in two ways."""

    date_order: Literal["auto", "day-first", "month-first"] = "auto"
    decimal: Literal["auto", "point", "comma"] = "auto"
    timezone: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        choices = {
            "date_order": ["auto", "day-first", "month-first"],
            "decimal": ["auto", "point", "comma"],
        }
        problems = [
            f"tables.{key}: '{getattr(self, key)}' is unknown; {suggest(getattr(self, key), known)}"
            for key, known in choices.items()
            if getattr(self, key) not in known
        ]
        if self.timezone is not None:
            zones = {zone.lower(): zone for zone in available_timezones()}
            if self.timezone.lower() in zones:
                object.__setattr__(self, "timezone", zones[self.timezone.lower()])
            else:
                problems.append(
                    f"tables.timezone: '{self.timezone}' is not a time zone. "
                    'Use a name such as "Europe/Berlin" or "UTC".'
                )
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                problems.append(
                    f"tables.encoding: '{self.encoding}' is not a text encoding. "
                    'Use a name such as "utf-8" or "cp1250".'
                )
        if problems:
            raise ScenarioError(*problems)


@dataclass(frozen=True)
class TimeTable:
    """Values by time (rows) and bus (columns, in the order of ``Buses.index``); NaN is missing.

    If the file has dates, `start` is the local clock time of the first row and `time_s` the true
    seconds since. Otherwise `start` is None and `time_s` is as written.
    """

    time_s: FloatArray
    start: datetime | None
    values: dict[str, FloatArray]
