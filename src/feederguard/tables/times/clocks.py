"""From what the clock read to true elapsed time, across midnight, zones and daylight saving."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.files.spool import Cells, Previous, Spool
from feederguard.tables.times.dates import DAY_US, HOUR_US

# One zone for each widespread rule of daylight saving, tried when a file names no zone.
_RULES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_NO_SUCH_TIME = np.iinfo(np.int64).min  # pandas' NaT
_SET_ZONE = 'timezone (such as "Europe/Berlin") in the scenario\'s [tables]'
_SLOT_US = HOUR_US // 2  # clocks change only between two such slots
_NEAR_SLOTS = np.arange(-4, 5)
_UNEVEN = 1.5  # jittered clocks keep their steps within this factor


def close_days(cells: Spool, voters: IntArray, of_day: bool, sheet: Sheet) -> Spool:
    """Move times that come after midnight but still carry the old date.

    With dates that is a day's closing 00:00; with times of day alone, every later time. The
    rows must be in order of time apart from that, for nothing else tells. `voters` has who
    stamped each series; at most M of them may be out of order, and are left as they are.
    """
    if not of_day and not any((chunk["time"] % DAY_US == 0).any() for chunk in cells):
        return cells
    series_count, unordered = len(voters), set()
    previous, earlier = Previous(series_count), Previous(series_count)
    moved, days = Spool(), np.zeros(series_count)
    for chunk in cells:
        time = chunk["time"]
        back_us = previous(chunk["series"], time) - time
        step_us = np.fmax(-earlier(chunk["series"], back_us), 0)
        closes = (time % DAY_US == 0) & (DAY_US - back_us <= np.maximum(_UNEVEN * step_us, HOUR_US))
        wraps = (back_us > DAY_US / 2) & (back_us < DAY_US) & (of_day | closes)
        unordered.update(voters[chunk["series"][~wraps & (back_us > HOUR_US)]].tolist())
        if sheet.jury.enough(unordered):
            return cells
        later = wraps.astype(float)
        if of_day:
            later = pd.Series(later).groupby(chunk["series"]).cumsum() + days[chunk["series"]]
        days += np.bincount(chunk["series"], wraps, series_count)
        chunk["time"] += np.asarray(later) * DAY_US
        moved.append(chunk)
    still = np.isin(voters, list(unordered))
    if days[~still].any():
        what = "times after midnight are read as the next day's"
        sheet.findings.warn(what if of_day else "00:00 after a day's last row is read as 24:00")
    if not unordered:
        return moved
    return Spool(np.where(still[a["series"]], a, b) for a, b in zip(cells, moved, strict=True))


class Clocks:
    """Turns clock times into instants. A file that names no zone may show one.

    Attributes:
        zone: The zone of the times without an offset, or None if they are taken as they are.
    """

    def __init__(
        self,
        cells: Spool,
        offsets: Spool,
        voters: IntArray,
        zone: str | None,
        sheet: Sheet,
        guess: bool,
    ) -> None:
        """`voters` has who stamped each series."""
        self._cells, self._offsets, self._sheet, self.zone = cells, offsets, sheet, zone
        self._voters, self._jury = voters, sheet.jury
        if not zone:
            self._keep_one_kind()
        self._slots, self.has_offsets = np.zeros(0, np.int64), False
        for chunk, naive in self._chunks():
            self._slots = np.union1d(self._slots, _slot(chunk[naive]))
            self.has_offsets |= not naive.all()
        self._near_slots, self._near_us = np.zeros(0, np.int64), np.zeros(0, np.int64)
        if zone and (near := self._near(zone)):
            self._settle(zone, *near, *_to_utc(near[1], zone))
        elif guess and not zone and len(self._slots):
            self._guess()

    def _chunks(self) -> Iterator[tuple[Cells, BoolArray]]:
        return zip(self._cells, map(np.isnan, self._offsets), strict=True)

    def _excuse(self, cells: Cells, cause: str) -> None:
        voters, firsts = np.unique(self._voters[cells["series"]], return_index=True)
        lines = cells["line"][firsts]
        self._jury.excuse(
            lines > 0,
            voters,
            lines,
            lambda at: f"{self._sheet.show_keys(lines[at], ('date', 'time', 'time_s'))} {cause}",
        )
        self._sheet.findings.raise_any()

    def _keep_one_kind(self) -> None:
        """Without a zone, times with and without an offset cannot be compared."""
        having, lacking = set(), set()
        for chunk, naive in self._chunks():
            having.update(np.unique(self._voters[chunk["series"][~naive]]).tolist())
            lacking.update(np.unique(self._voters[chunk["series"][naive]]).tolist())
        if not (having and lacking):
            return
        keep_naive = len(having) < len(lacking) and not self._jury.enough(having)
        cause = f"has no UTC offset, but other rows do. Add one, or set {_SET_ZONE}."
        if keep_naive:
            cause = f"has a UTC offset, but other rows do not. Remove it, or set {_SET_ZONE}."
        for chunk, naive in self._chunks():
            self._excuse(chunk[naive != keep_naive], cause)
        self._cells = Spool(chunk[naive == keep_naive] for chunk, naive in self._chunks())
        self._offsets = Spool(own[np.isnan(own) == keep_naive] for own in self._offsets)

    def instants(self) -> Iterator[tuple[Cells, FloatArray]]:
        """Yield the cells with instants for times, and what their clocks read."""
        done = 0
        for chunk, offset_us in zip(self._cells, self._offsets, strict=True):
            clock_us, naive = chunk["time"].copy(), np.isnan(offset_us)
            chunk["time"] -= np.nan_to_num(offset_us)
            if self.zone and naive.any():
                near = naive & np.isin(_slot(chunk), self._near_slots)
                chunk["time"][naive] = _instants(clock_us[naive].astype(np.int64), self.zone)[0]
                self._excuse(
                    chunk[chunk["time"] == _NO_SUCH_TIME],
                    f"does not exist in {self.zone}: the clocks skipped that hour. Correct "
                    "the row, or the timezone in the scenario's [tables].",
                )
                chunk["time"][near] = self._near_us[done : done + near.sum()]
                done += near.sum()
            real = chunk["time"] != _NO_SUCH_TIME
            yield chunk[real], clock_us[real]

    def _near(self, zone: str) -> tuple[IntArray, Cells] | None:
        """Return the slots and the cells around each hour that `zone` repeats."""
        early_us, late_us = _instants(self._slots * _SLOT_US, zone)
        slots = np.unique(self._slots[early_us != late_us][:, None] + _NEAR_SLOTS)
        if not len(slots):
            return None
        parts = [chunk[naive & np.isin(_slot(chunk), slots)] for chunk, naive in self._chunks()]
        return slots, np.concatenate(parts)

    def _settle(
        self, zone: str, slots: IntArray, cells: Cells, utc_us: IntArray, unsure: BoolArray
    ) -> None:
        self.zone, self._near_slots = zone, slots
        self._near_us = np.where(unsure, _NO_SUCH_TIME, utc_us)
        self._excuse(
            cells[unsure],
            f"happened twice in {zone}, when the clocks went back, and the order of the "
            "rows does not show which is meant. Add UTC offsets, as in 02:30+02:00.",
        )

    def _guess(self) -> None:
        """Take the clock at its word, unless it repeats just the hour that some zone repeats."""
        doubts = []
        for zone in _RULES:
            early_us = _instants(self._slots * _SLOT_US, zone)[0]
            real = early_us != _NO_SUCH_TIME
            if not real.all() and self._jury.enough(self._voters_in(self._slots[~real])):
                continue
            if near := self._near(zone):
                (utc_us, unsure), voters = _to_utc(near[1], zone), self._voters[near[1]["series"]]
                twice = _run_twice(near[1][~unsure], utc_us[~unsure], voters[~unsure], zone)
                if self._jury.enough(twice) and not self._jury.enough(voters[unsure]):
                    self._settle(zone, *near, utc_us, unsure)
                    self._sheet.findings.notes.append(
                        f"an hour comes twice, as when the clocks go back in {zone}"
                    )
                    return
                doubts += self._crowded(near[1], zone)
            doubts += _skipped(self._slots[real], early_us[real])
        if doubts:
            self._sheet.findings.warn(f"{doubts[0]} If the clocks changed, set {_SET_ZONE}.")

    def _voters_in(self, slots: IntArray) -> IntArray:
        series = (np.unique(own["series"][np.isin(_slot(own), slots)]) for own in self._cells)
        return self._voters[np.concatenate(list(series))]

    def _crowded(self, cells: Cells, zone: str) -> list[str]:
        """Notice a repeated hour with the readings of two, in an order that settles nothing."""
        clock_us = cells["time"].astype(np.int64)
        repeated = np.not_equal(*_instants(clock_us, zone))
        hours, counts = np.unique(clock_us // HOUR_US, return_counts=True)
        twice = np.isin(hours, clock_us[repeated] // HOUR_US)
        if twice.all() or counts[twice].max() <= _UNEVEN * counts[~twice].max():
            return []
        again = repeated & pd.MultiIndex.from_arrays([clock_us, cells["series"]]).duplicated()
        if self._jury.enough(self._voters[cells["series"][again]]):
            self._excuse(
                cells[again],
                "is a duplicate, or the hour came twice as the clocks went back. Remove the row, "
                "or add UTC offsets, as in 02:30+02:00.",
            )
        hour = pd.Timestamp(hours[twice][0] * HOUR_US, unit="us")
        return [
            f"the hour from {hour}, when daylight saving ends, has about twice the readings of "
            "others. It is read as one hour; UTC offsets would tell the two apart."
        ]


def _slot(cells: Cells) -> IntArray:
    return cells["time"].astype(np.int64) // _SLOT_US


def _instants(clock_us: IntArray, zone: str) -> tuple[IntArray, IntArray]:
    """The earlier and the later instant of each clock time; they differ in a repeated hour."""
    rows, distinct = pd.factorize(clock_us)
    times = pd.DatetimeIndex(distinct.astype("datetime64[us]"))
    summer, winter = (
        times.tz_localize(zone, ambiguous=np.full(len(times), dst), nonexistent="NaT").asi8[rows]
        for dst in (True, False)
    )
    return np.minimum(summer, winter), np.maximum(summer, winter)


def _to_utc(cells: Cells, zone: str) -> tuple[IntArray, BoolArray]:
    """Return the instants, and the cells of a repeated hour that their order does not settle."""
    clock_us, series = cells["time"].astype(np.int64), cells["series"]
    early_us, late_us = _instants(clock_us, zone)
    unsure, utc_us = early_us != late_us, early_us.copy()
    copies = ~unsure & pd.MultiIndex.from_arrays([clock_us, series]).duplicated()
    for day in np.unique(clock_us[unsure] // DAY_US):
        near = np.flatnonzero((np.abs(clock_us // DAY_US - day) <= 1) & ~copies)
        own = [near[rows] for rows in pd.Series(near).groupby(series[near]).indices.values()]
        # A file in order of time settles even a meter that reported in only one of the two hours.
        for rows in [near, *own]:
            for ordered in (rows, rows[::-1]):
                if not unsure[rows].any():
                    break
                instants = _rising(early_us[ordered], late_us[ordered], series[ordered])
                if instants is not None:
                    utc_us[ordered], unsure[ordered] = instants, False
    return utc_us, unsure


def _rising(early_us: IntArray, late_us: IntArray, series: IntArray) -> IntArray | None:
    """Choose between the instants so that time never runs back, if the rows show how."""
    repeated = np.flatnonzero(early_us != late_us)
    clock_us = early_us[repeated]
    turns = repeated[np.diff(clock_us, prepend=clock_us[0]) < 0]
    if not len(turns):  # hourly readings repeat a time without going back
        turns = repeated[pd.MultiIndex.from_arrays([clock_us, series[repeated]]).duplicated()]
    before, after = repeated[0] > 0, repeated[-1] < len(early_us) - 1

    def turned(turn: int) -> IntArray:
        return np.concatenate([early_us[:turn], late_us[turn:]])

    if len(turns):
        if not np.isin(series[: turns[0]], series[turns[0] :]).any():
            return None  # one meter's rows end, and the next one's begin
        instants = turned(turns[0])
    elif len(repeated) == 2 and series.min() == series.max() and (before or after):
        # Hourly readings by a clock that is a little off: only one choice gives even steps.
        choices = [turned(turn) for turn in (*repeated, repeated[-1] + 1)]
        even = [c for c in choices if np.diff(c).max() <= _UNEVEN * np.diff(c).min()]
        if len(even) != 1:
            return None
        instants = even[0]
    elif before != after:  # the rows end in the first of the two hours, or begin in the second
        instants = turned(len(early_us) if before else 0)
    else:
        return None
    distinct = not pd.MultiIndex.from_arrays([instants, series]).has_duplicates
    return instants if distinct and (np.diff(instants) >= 0).all() else None


def _run_twice(cells: Cells, utc_us: IntArray, voters: IntArray, zone: str) -> Iterator[int]:
    """Yield the voters that report in both hours. A row merely entered twice would tear a gap."""
    clock_us, series = cells["time"].astype(np.int64), cells["series"]
    early_us, late_us = _instants(clock_us, zone)
    repeated = early_us != late_us
    for voter, rows in pd.Series(voters).groupby(voters).indices.items():
        own = rows[repeated[rows]]
        first, second = (series[own[utc_us[own] == hour[own]]] for hour in (early_us, late_us))
        if np.isin(first, second).any():
            night = rows[np.abs(clock_us[rows] - clock_us[own[0]]) < DAY_US]
            true_gap, gap = (
                np.diff(np.unique(t[night])).max(initial=0) for t in (utc_us, clock_us)
            )
            if true_gap <= _UNEVEN * gap:
                yield int(voter)


def _skipped(slots: IntArray, utc_us: IntArray) -> list[str]:
    """Notice a gap that is just the hour that a zone skips."""
    steps, true_steps = np.diff(slots), np.diff(utc_us) // _SLOT_US
    usual = np.sort(steps)[(len(steps) - 1) // 2] if len(steps) else 0
    gaps = np.flatnonzero((true_steps < steps) & (true_steps <= usual + 1) & (steps > usual))
    return [
        f"an hour is missing on {pd.Timestamp(slots[gap] * _SLOT_US, unit='us').date()}, when "
        "daylight saving begins. It is read as a gap."
        for gap in gaps
    ]
