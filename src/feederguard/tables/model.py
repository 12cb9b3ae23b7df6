"""What the readers take and return."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, time
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from numpy.typing import NDArray

from feederguard._base.arrays import FloatArray
from feederguard.errors import ScenarioError, suggest
from feederguard.tables.headings.spellings import unit_heading

_CHOICES = {
    "date_order": ["auto", "day-first", "month-first", "year-first"],
    "decimal": ["auto", "point", "comma"],
    "energy": ["auto", "interval", "cumulative"],
    "stamp": ["auto", "start", "end"],
    "phase_voltage": ["auto", "mean", "min", "max"],
    "zero_voltage": ["auto", "missing", "reading"],
}


@cache
def known_zone(name: str) -> str | None:
    """Return a time zone's name in its own letter case, or None if there is no such zone."""
    return next((zone for zone in available_timezones() if zone.lower() == name.lower()), None)


class Outlet(NamedTuple):
    """One phase of a line that leaves a substation's busbar, and the volts of 1 pu there."""

    name: str
    phase: str | None = None
    base_v: float | None = None
    busbar: int | str | None = None


@dataclass(frozen=True)
class Buses:
    """The customers that a table may name. Every sequence has one entry per port.

    Attributes:
        index: Each port's bus, as a number or as text.
        names: The name of that bus, or "".
        vn_kv: Its nominal line-to-line voltage.
        phases: "a", "b", "c", "ab", "bc" or "ca"; None on a balanced grid.
        base_v: The volts of 1 pu at each port. Used only with `phases`.
        aliases: Further names, such as a circuit's loads, each with the positions of its ports.
        substations: A (name, phase) for each row of the substation meter, which the volts of
            1 pu and the busbar may follow.
    """

    index: NDArray[Any]
    names: Sequence[str]
    vn_kv: FloatArray
    phases: Sequence[str] | NDArray[Any] | None = None
    base_v: FloatArray | None = None
    aliases: Mapping[str, Sequence[int] | NDArray[Any]] | None = None
    substations: Sequence[tuple[Any, ...]] | None = None

    def __len__(self) -> int:
        return len(self.index)


@dataclass(frozen=True)
class TableOptions:
    """The scenario's ``[tables]``: what to assume where a file can be read in two ways.

    Attributes:
        date_order: What comes first in a date such as 01/02/16.
        decimal: The decimal mark.
        timezone: The zone of times without an offset, such as "Europe/Berlin".
        encoding: The encoding of text without a byte-order mark.
        columns: For a heading of the file, one that the reader knows, or "ignore".
        meters: A table with the columns `meter`, `bus` and perhaps `phase`.
        unit: The unit of columns that state none, such as "kW".
        energy: Whether energies are per interval or cumulative.
        stamp: Whether a time starts or ends its interval.
        start: The first row's time in a table without times; the day of times without a date.
        step_s: The time between rows without times, and the length of an energy's interval.
        phase_voltage: How a meter's phases give one voltage on a balanced grid.
        zero_voltage: Whether a voltage of exactly 0 is missing or a reading.
        valid_flags: The entries of a quality column that mark a sound row.

    Raises:
        ScenarioError: If a value is unknown.
    """

    date_order: Literal["auto", "day-first", "month-first", "year-first"] = "auto"
    decimal: Literal["auto", "point", "comma"] = "auto"
    timezone: str | None = None
    encoding: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict, hash=False)
    meters: str | Path | None = None
    unit: str | None = None
    energy: Literal["auto", "interval", "cumulative"] = "auto"
    stamp: Literal["auto", "start", "end"] = "auto"
    start: datetime | None = None
    step_s: float | None = None
    phase_voltage: Literal["auto", "mean", "min", "max"] = "auto"
    zero_voltage: Literal["auto", "missing", "reading"] = "auto"
    valid_flags: Sequence[str | int] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        problems = [
            f"tables.{key}: '{getattr(self, key)}' is unknown; {suggest(getattr(self, key), known)}"
            for key, known in _CHOICES.items()
            if getattr(self, key) not in known
        ]
        if self.timezone is not None:
            if zone := known_zone(self.timezone):
                object.__setattr__(self, "timezone", zone)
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
        if self.unit is not None and unit_heading(self.unit).role is None:
            problems.append(
                f"tables.unit: '{self.unit}' is unknown. Use one such as kW, W, kWh or V."
            )
        if self.step_s is not None and not 0 < self.step_s < float("inf"):
            problems.append(f"tables.step_s: should be greater than 0 (got {self.step_s})")
        if problems:
            raise ScenarioError(*problems)


@dataclass(frozen=True)
class TimeTable:
    """Values by time and port, as a reader returns them.

    Attributes:
        time_s: The rising times of the rows. With dates, the true seconds since `start`; with
            times of day alone, the seconds since midnight; otherwise as written.
        start: The local clock time of the first row, or None if the file has no dates.
        values: For each channel an array (times, ports) in pu, MW or Mvar, in the order of
            ``Buses.index``. Consumption is positive, and NaN is missing.
        understood: A few lines on how the file was read.
        of_day: Whether the file has times of day alone.
        timezone: The zone of `start`, if the options name one.
    """

    time_s: FloatArray
    start: datetime | None
    values: dict[str, FloatArray]
    understood: tuple[str, ...] = ()
    of_day: bool = False
    timezone: str | None = None

    def seconds_at(self, start: datetime | None) -> float:
        """Return where a run that begins at the local time `start` lies on `time_s`."""
        if start is not None and self.of_day:
            return (start - datetime.combine(start, time())).total_seconds()
        if start is None or self.start is None:
            return 0.0
        zone = ZoneInfo(self.timezone) if self.timezone else UTC
        return start.replace(tzinfo=zone).timestamp() - self.start.replace(tzinfo=zone).timestamp()
