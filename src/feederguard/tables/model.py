"""What the readers take and return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, time
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args, get_origin, get_type_hints
from zoneinfo import ZoneInfo, available_timezones

from numpy.typing import NDArray
from pydantic import ConfigDict

from feederguard._base.arrays import FloatArray
from feederguard.errors import ScenarioError, suggest
from feederguard.tables.spellings import unit_heading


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
        recorded_phases: The phase that exports give for each port, where `phases` corrects it.
            A table may name either.
    """

    index: NDArray[Any]
    names: Sequence[str]
    vn_kv: FloatArray
    phases: Sequence[str] | NDArray[Any] | None = None
    base_v: FloatArray | None = None
    aliases: Mapping[str, Sequence[int] | NDArray[Any]] | None = None
    substations: Sequence[tuple[Any, ...]] | None = None
    recorded_phases: Sequence[str] | None = None

    def __len__(self) -> int:
        return len(self.index)


@dataclass(frozen=True)
class TableOptions:
    """The scenario's ``[tables]``: what to assume where a file can be read in two ways.

    Raises:
        ScenarioError: If a value is unknown.
    """

    # Has pydantic take the strings below as the descriptions of the scenario's keys.
    __pydantic_config__ = ConfigDict(use_attribute_docstrings=True)

    date_order: Literal["auto", "day-first", "month-first", "year-first"] = "auto"
    """`day-first`, `month-first` or `year-first`, for dates such as 01/02/16."""
    decimal: Literal["auto", "point", "comma"] = "auto"
    """The decimal mark: `point` or `comma`."""
    timezone: str | None = None
    """Zone of the local times, such as `Europe/Berlin`."""
    encoding: str | None = None
    """Text encoding, such as `cp1250`."""
    columns: Mapping[str, str] = field(default_factory=dict, hash=False)
    """What a heading means, as in `{ "Spannung" = "vm_v", "Note" = "ignore" }`."""
    meters: str | Path | None = None
    """A table with the columns `meter`, `bus` and perhaps `phase`: where each meter id is."""
    unit: str | None = None
    """The unit of columns that state none, such as `kW`, `kWh` or `V`."""
    energy: Literal["auto", "interval", "cumulative"] = "auto"
    """Whether kWh are per `interval` or a `cumulative` register; `auto` goes by the heading."""
    stamp: Literal["auto", "start", "end"] = "auto"
    """Whether a time is the `start` or the `end` of its interval; `auto` is `start`."""
    start: datetime | None = None
    """The first row's time in a table without times, and the day of times without a date."""
    step_s: float | None = None
    """The time between rows in a table without times, and the length of an energy's interval."""
    phase_voltage: Literal["auto", "mean", "min", "max"] = "auto"
    """One voltage from a meter's phases on a balanced grid; `auto` is `mean`, with a warning."""
    zero_voltage: Literal["auto", "missing", "reading"] = "auto"
    """A voltage of exactly 0 is `missing` or a `reading`; `auto` is `missing` in V and kV."""
    valid_flags: Sequence[str | int] | None = field(default=None, hash=False)
    """The entries of a quality column that mark a sound row. Other rows count as missing."""

    def __post_init__(self) -> None:
        problems = [
            f"tables.{key}: '{getattr(self, key)}' is unknown; {suggest(getattr(self, key), known)}"
            for key, known in _choices().items()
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


@cache
def _choices() -> dict[str, tuple[str, ...]]:
    kinds = get_type_hints(TableOptions).items()
    return {key: get_args(kind) for key, kind in kinds if get_origin(kind) is Literal}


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
