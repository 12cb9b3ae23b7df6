"""From cells in order of time to rows of one time each."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from feederguard._base.arrays import FloatArray, IntArray
from feederguard._base.text import counted
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.files.spool import Cells, Spool

_SKEW_OF_SPACING = 0.25  # readings this close, against a meter's own spacing, are one step
_RAGGED_STEPS = 10  # by so many, honest meters with gaps may begin and end apart
_BLOCK_CELLS = 100_000


class Rounds:
    """Real meters' clocks differ by seconds. Joins times that are plainly one round of readings.

    A round opens with the reading that brings it to more than M meters, so M meters can neither
    begin nor end one. It has that reading's time if more than M share it, and else the time of
    its first. A reading in no round keeps its own time.

    Attributes:
        full_s: If meters may lie, when each step with more than M of them opened.
        period_s: From when to when more than M meters report.
    """

    def __init__(self, voters: IntArray, spacing_s: float, sheet: Sheet) -> None:
        self._voters, self._jury, self._findings = voters, sheet.jury, sheet.findings
        self._skew_s, self._before, self._after = _SKEW_OF_SPACING * spacing_s, 0, 0
        self._ragged_s = _RAGGED_STEPS * np.nan_to_num(spacing_s)
        self._opened_s: dict[float, float] = {}
        self.full_s: list[float] = []
        self.period_s = (-np.inf, np.inf)

    def join(self, windows: Iterable[Cells]) -> Iterator[Cells]:
        """Give the cells of each round its time."""
        joined = self._joined(windows)
        yield from self._trimmed(Spool(joined)) if self._jury.liars else joined
        if self._before > self._after:
            self._findings.warn(
                f"the meters' clocks differ, so {self._before:,} times were joined into "
                f"{self._after:,} steps; readings less than {self._skew_s:g} s apart count "
                "as simultaneous"
            )

    def _joined(self, windows: Iterable[Cells]) -> Iterator[Cells]:
        held = None
        for window in filter(len, windows):
            self._before += len(_firsts(window))
            cells = window if held is None else np.concatenate([held, window])
            times, open_from = self._round_times(cells)
            held = cells[open_from:].copy()  # the last round may go on in the next window
            yield self._moved(cells[:open_from], times[:open_from])
        if held is not None:
            yield self._moved(held, self._round_times(held)[0])

    def _round_times(self, cells: Cells) -> tuple[FloatArray, int]:
        """Return the time of each cell's round, and the first cell that later ones may join."""
        firsts = _firsts(cells)
        times = cells["time"][firsts]
        if not (np.diff(times) < self._skew_s).any():
            return cells["time"], int(firsts[-1])
        # For each cell with a value, the latest earlier one in its series.
        filled = np.flatnonzero(~np.isnan(cells["value"]))
        order = filled[np.argsort(cells["series"][filled], kind="stable")]
        before = np.full(len(cells), -1)
        before[order[1:]] = np.where(np.diff(cells["series"][order]) == 0, order[:-1], -1)
        voters, earlier = self._voters[cells["series"][filled]].tolist(), before[filled].tolist()
        ends = np.searchsorted(filled, [*firsts, len(cells)]).tolist()
        own, rounds, liars = times.tolist(), times.copy(), self._jury.liars
        begin, round_s = 0, None
        repeating: set[int] = set()  # the voters with a second value in the round
        latest: dict[int, float] = {}  # the voters that wait for a round
        for at, time in enumerate(own):
            here = range(ends[at], ends[at + 1])
            if round_s is not None:
                first = int(firsts[begin])
                repeating.update(voters[cell] for cell in here if earlier[cell] >= first)
                if time - round_s < self._skew_s and len(repeating) <= liars:
                    rounds[at] = rounds[begin]
                    continue
                begin, round_s = at, None
            while begin < at and time - own[begin] >= self._skew_s:
                begin += 1
            latest = {voter: seen for voter, seen in latest.items() if seen >= own[begin]}
            latest.update((voters[cell], time) for cell in here)
            if len(latest) > liars or not liars:
                shared = self._jury.enough(voters[cell] for cell in here)
                rounds[begin : at + 1] = time if shared else own[begin]
                self._opened_s[rounds[begin]] = round_s = time
                latest, repeating = {}, set()
        return np.repeat(rounds, np.diff(firsts, append=len(cells))), int(firsts[begin])

    def _moved(self, cells: Cells, times: FloatArray) -> Cells:
        """Of a series with several values in a round, only the nearest joins it."""
        if (times != cells["time"]).any():
            filled = np.flatnonzero(~np.isnan(cells["value"]))
            order = filled[np.argsort(np.abs(times - cells["time"])[filled], kind="stable")]
            spare = order[
                pd.MultiIndex.from_arrays([times[order], cells["series"][order]]).duplicated()
            ]
            times[spare] = cells["time"][spare]
            cells["time"] = times
            cells = cells[np.argsort(times, kind="stable")]
        self._after += len(_firsts(cells))
        return cells

    def _trimmed(self, windows: Spool) -> Iterator[Cells]:
        """Leave out the times far outside the period in which more than M meters report."""
        jury, (first_s, last_s) = self._jury, np.full((2, len(self._voters)), np.nan)
        for cells in windows:
            filled = cells[~np.isnan(cells["value"])]
            np.fmin.at(first_s, filled["series"], filled["time"])
            np.fmax.at(last_s, filled["series"], filled["time"])
            heard = pd.Series(self._voters[filled["series"]]).groupby(filled["time"]).nunique()
            self.full_s += [self._opened_s.get(t, t) for t in heard.index[heard > jury.liars]]
        begin_s, end_s = jury.least(self._voters, first_s), -jury.least(self._voters, -last_s)
        if begin_s <= end_s:  # else too few meters report, or none at the same time
            self.period_s = begin_s, end_s
        begin_s, end_s = self.period_s[0] - self._ragged_s, self.period_s[1] + self._ragged_s
        lost = 0
        for cells in windows:
            inside = (cells["time"] >= begin_s) & (cells["time"] <= end_s)
            lost += int((~inside & ~np.isnan(cells["value"])).sum())
            yield cells[inside]
        if lost:
            outside = self._voters[(first_s < begin_s) | (last_s > end_s)]
            self._findings.warn(
                f"{counted(lost, 'value')} {jury.names(outside, 'of')} left out: they lie far "
                f"outside the period in which more than {counted(jury.liars, 'meter')} "
                "(estimation.max_attacked) report, so their times could be lies"
            )


def _firsts(cells: Cells) -> IntArray:
    return np.flatnonzero(np.diff(cells["time"], prepend=-np.inf) > 0)


def dense_rows(
    windows: Iterable[Cells], series_count: int, width: int
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Yield times and their (times, series) values, few enough for rows of `width` as well."""
    most = max(_BLOCK_CELLS // max(series_count, width), 1)
    for window in filter(len, windows):
        for cells in np.split(window, _firsts(window)[most::most]):
            times, rows = np.unique(cells["time"], return_inverse=True)
            values, filled = np.full((len(times), series_count), np.nan), ~np.isnan(cells["value"])
            values[rows[filled], cells["series"][filled]] = cells["value"][filled]
            yield times, values
