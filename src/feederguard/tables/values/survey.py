"""A first look at every series in order of time: duplicates, spacing and size."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard._base.text import counted
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.files.spool import Cells, Previous, Spool

_SAMPLE_CELLS = 20_000
_SAMPLE_PER_SERIES = 16
_FEW_SPACINGS = 4  # fewer may mostly be gaps
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples spread evenly, and follow no daily pattern


class Survey:
    """Keeps the cells without their duplicates, with figures for each series.

    Medians come from a sample, so that a long file needs no more memory. Which values of a series
    are in it depends on that series alone.

    Attributes:
        cells: The cells in order of time, with times in seconds.
        voters: Each series' voter.
        counts: How many values each series has; likewise `negatives` and `positives`.
        rises: How often its value goes up; likewise `falls`.
        median: Its median value, zeros aside. NaN if it has none.
        median_change: The median change from one value to the next.
        spacing_s: The usual time between its values, or NaN.
        step_s: The same over all series, within what more than M meters show.
        clash: The first line that gives a second value for one time, and its message.
    """

    def __init__(
        self, windows: Iterable[Cells], voters: IntArray, totals: IntArray, slots: int, sheet: Sheet
    ) -> None:
        """`totals` has about the number of values of each series."""
        size = len(voters)
        self._sheet, self._size, self.voters = sheet, size, voters
        self._copies = self._clashes = 0
        self.cells = Spool()
        self.clash: tuple[str, int] | None = None
        self.counts, self.negatives, self.positives, self.rises, self.falls = np.zeros((5, size))
        share = max(_SAMPLE_CELLS / slots, _SAMPLE_PER_SERIES) / np.maximum(totals, 1)
        samples = [np.zeros((0, 4))]
        time_before, value_before = Previous(size), Previous(size)
        for window in windows:
            cells = self._without_duplicates(window)
            self.cells.append(cells)
            cells = cells[~np.isnan(cells["value"])]
            series, values = cells["series"], cells["value"]
            spacings_s = cells["time"] - time_before(series, cells["time"])
            changes = values - value_before(series, values)
            ordinal = self.counts[series] + pd.Series(series).groupby(series).cumcount().to_numpy()
            self.counts += self._count(series)
            self.negatives += self._count(series[values < 0])
            self.positives += self._count(series[values > 0])
            self.rises += self._count(series[changes > 0])
            self.falls += self._count(series[changes < 0])
            sample = [series, np.where(values == 0, np.nan, values), changes, spacings_s]
            samples.append(np.column_stack(sample)[ordinal * _GOLDEN_RATIO % 1 < share[series]])
        self._summarise(*np.concatenate(samples).T)
        findings = sheet.findings
        if self._copies:
            rows = counted(self._copies, findings.row_word)
            findings.warn(f"{rows} left out, as identical duplicates of others")
        if self.clash:
            findings.warn(
                f"{counted(self._clashes, 'reading')} with two different values: read as missing. "
                f"The first is in {findings.row_word} {self.clash[1]}, {self.clash[0]}"
            )

    def _count(self, series: IntArray) -> IntArray:
        return np.bincount(series, minlength=self._size)

    def _medians(self, series: FloatArray, values: FloatArray) -> FloatArray:
        """The lower median, which is one of the values however absurd the others are."""
        known = ~np.isnan(values)
        own = series[known].astype(int)
        ordered = np.append(values[known][np.lexsort((values[known], own))], np.nan)
        counts = self._count(own)
        return ordered[np.where(counts, np.cumsum(counts) - counts + (counts - 1) // 2, -1)]

    def _summarise(
        self, series: FloatArray, values: FloatArray, changes: FloatArray, spacings_s: FloatArray
    ) -> None:
        self.median = self._medians(series, values)
        self.median_change = self._medians(series, changes)
        own_s = _rounded(self._medians(series, spacings_s))
        self.step_s = self._common_step(own_s)
        known = self._count(series[~np.isnan(spacings_s)].astype(int))
        self.spacing_s = np.where(known >= _FEW_SPACINGS, own_s, np.fmin(own_s, self.step_s))
        hurried = spacings_s < 0.75 * self.spacing_s[series.astype(int)]
        self.uneven: BoolArray = self._count(series[hurried].astype(int)) > 0

    def _common_step(self, own_s: FloatArray) -> float:
        """The median spacing of all values. A flood of them cannot take it from the others'."""
        jury, order = self._sheet.jury, np.argsort(own_s)
        weights = np.where(np.isnan(own_s), 0, self.counts - 1)[order].cumsum()
        median_s = own_s[order[np.searchsorted(weights, weights[-1] / 2)]]
        ends_s = jury.least(self.voters, own_s), -jury.least(self.voters, -own_s)
        return float(np.clip(median_s, *np.sort(ends_s)))

    def _without_duplicates(self, cells: Cells) -> Cells:
        """Keep one cell for each series and time. An empty cell yields to one with a value."""
        steps = np.cumsum(np.r_[False, cells["time"][1:] > cells["time"][:-1]])
        keys = steps * self._size + cells["series"]
        if not pd.Index(keys).has_duplicates:
            return cells
        order = np.lexsort((np.isnan(cells["value"]), keys))
        cells, keys = cells[order], keys[order]
        again = np.diff(keys, prepend=-1) == 0
        firsts = np.flatnonzero(~again)[np.cumsum(~again) - 1]
        same = again & (cells["value"] == cells["value"][firsts])
        differs = again & ~same & ~np.isnan(cells["value"])
        if differs.any():
            lines, at = np.unique(cells["line"][differs], return_index=True)
            earlier = cells["line"][firsts[differs][at]]
            if not self._sheet.header.layout.measured:
                self._sheet.findings.add_rows(
                    lines > 0, lines, lambda row: self._clash(lines[row], earlier[row])
                )
                self._sheet.findings.raise_any()
            self.clash = self.clash or (self._clash(lines[0], earlier[0]), int(lines[0]))
            self._clashes += len(np.unique(firsts[differs]))
            cells["value"][firsts[differs]] = np.nan
        self._copies += len(np.unique(cells["line"][same]))
        return cells[~again]

    def _clash(self, line: int, earlier: int) -> str:
        sheet = self._sheet
        fix = "Keep one of them."
        if {"time", "date"} & sheet.keys.keys():
            fix += " If the clocks went back, add UTC offsets, as in 02:30+02:00."
        if any(heading.role is None and heading.text for heading in sheet.header.headings):
            fix += " If a column gives their phase or quantity, say so in tables.columns."
        keys = sheet.show_keys(line, ("bus", "phase", "quantity", "date", "time", "time_s"))
        return (
            f"a duplicate of {sheet.findings.row_word} {earlier} with another value: two rows "
            f"have {keys}. {fix}"
        )


def _rounded(spacings_s: FloatArray) -> FloatArray:
    """Meters read at whole minutes, whatever their clocks make of it."""
    minutes_s = np.rint(spacings_s / 60) * 60
    close = np.abs(spacings_s - minutes_s) <= np.minimum(0.05 * minutes_s, 30)
    return np.where(close, minutes_s, np.round(spacings_s, 9))
