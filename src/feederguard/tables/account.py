"""How a file was understood, in a few lines for the user to check."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard._base.channels import CHANNELS
from feederguard._base.text import counted
from feederguard.errors import name_some
from feederguard.tables.files.cells import Findings, duration, quote
from feederguard.tables.headings.buses import BusFinder
from feederguard.tables.model import TimeTable
from feederguard.tables.spellings import Heading, squeeze

_GAP = 1.5  # steps between two rows
_UNITS = {squeeze(channel.unit): channel.unit for channel in CHANNELS.values()}
_UNITS |= {"v": "V", "kv": "kV", "w": "W", "kw": "kW", "mvar": "Mvar"}
_UNITS |= {"wh": "Wh", "kwh": "kWh", "mwh": "MWh", "mvarh": "Mvarh"}
_DEFAULT_UNITS = {"vm_pu": "pu", "p_mw": "MW, as no unit is stated", "value": "the channel's unit"}
_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("accounts", default=())


@contextmanager
def accounts() -> Iterator[list[str]]:
    """Collect how the tables that are read inside the block were understood.

    Yields:
        A list that grows by a few lines for each table. A table's first line names its file,
        and the others are indented. A table that is read twice is listed once.
    """
    lines: list[str] = []
    token = _listeners.set((*_listeners.get(), lines))
    try:
        yield lines
    finally:
        _listeners.reset(token)


def announce(account: tuple[str, ...]) -> None:
    for lines in _listeners.get():
        if account[0] not in lines:
            lines.extend(account)


class Coverage:
    """Counts the values of a table as its rows go by.

    Attributes:
        counts: For each role and slot, the rows with a value.
        heard: For each slot, the rows with a value in any role.
    """

    def __init__(self, kind: str, roles: list[str], size: int) -> None:
        self.kind = kind
        self.counts = {role: np.zeros(size, int) for role in roles}
        self.heard = np.zeros(size, int)

    def add(self, rows: FloatArray) -> None:
        """Take (times, roles, slots)."""
        known = ~np.isnan(rows)
        self.heard += known.any(axis=1).sum(axis=0)
        for counts, own in zip(self.counts.values(), known.sum(axis=0), strict=True):
            counts += own


def describe(
    table: TimeTable,
    coverage: Coverage,
    headings: Sequence[Heading],
    finder: BusFinder,
    findings: Findings,
) -> tuple[str, ...]:
    """Say which meters, phases, units, period, step and gaps a table has."""
    heard = coverage.heard[coverage.heard > 0]
    missing = 1 - heard.mean() / len(table.time_s) if len(heard) else 1.0
    gaps = f"{missing:.1%} of their values missing" if missing else "no value missing"
    lines = [
        _channels(headings),
        f"{_period(table)}; {gaps}",
        *dict.fromkeys(findings.notes),
    ]
    return title(coverage.kind, coverage.heard > 0, finder, findings), *(f"  {x}" for x in lines)


def title(kind: str, heard: np.ndarray, finder: BusFinder, findings: Findings) -> str:
    """Name a table's file and its meters. `heard` marks the slots that have values."""
    buses = finder.buses
    ports, outlets = heard[: len(buses)], int(heard[len(buses) :].sum())
    meters = f"{len(set(buses.index[ports])):,} of {counted(len(set(buses.index)), 'meter')}"
    if finder.phases is not None:
        phases = sorted({str(finder.phases[port]) for port in np.flatnonzero(ports)})
        meters += f", {counted(int(ports.sum()), 'port')} on {name_some('phase', phases)}"
    if outlets:
        meters += f", and {counted(outlets, 'row')} of the substation meter"
    sheet = f", sheet {findings.sheet!r}" if findings.sheet else ""
    return f"{findings.path}{sheet}: {kind} of {meters}"


def _channels(headings: Sequence[Heading]) -> str:
    parts = []
    for role in sorted({str(heading.role) for heading in headings}, key=lambda r: r != "vm_pu"):
        own = [heading for heading in headings if heading.role == role]
        units = dict.fromkeys(
            _UNITS.get(h.unit, h.unit) if h.unit else _DEFAULT_UNITS.get(role, "") for h in own
        )
        texts = name_some("from", (quote(heading.text) for heading in own), 3)
        parts.append(f"{role} {texts} in {' and '.join(units)}")
    return "; ".join(parts)


def _period(table: TimeTable) -> str:
    time_s = table.time_s
    first, last = (_moment(table, float(seconds)) for seconds in time_s[[0, -1]])
    if len(time_s) == 1:
        return f"1 step, at {first}"
    steps_s = np.diff(time_s)
    step_s = round(float(np.sort(steps_s)[(len(steps_s) - 1) // 2]), 6)
    gaps_s = steps_s[steps_s > _GAP * step_s]
    gaps = "no gap"
    if len(gaps_s):
        gaps = f"{counted(len(gaps_s), 'gap')}, the longest {duration(round(gaps_s.max(), 6))}"
    zone = f" ({table.timezone})" if table.start and table.timezone else ""
    return f"{len(time_s):,} steps of {duration(step_s)}, from {first} to {last}{zone}; {gaps}"


def _moment(table: TimeTable, seconds: float) -> str:
    if table.start is None:
        clock = f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f} of the start day"
        return clock if table.of_day else f"{seconds:.10g} s"
    zone = ZoneInfo(table.timezone or "UTC")
    begin = table.start.replace(tzinfo=zone).astimezone(UTC)
    moment = (begin + timedelta(seconds=seconds)).astimezone(zone)
    return f"{moment:%Y-%m-%d %H:%M:%S}".removesuffix(":00")
