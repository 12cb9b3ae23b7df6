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


class Survey:
    """Keeps the cells without their duplicates, with figures for each series.

    Medians come from a seeded sample of the cells, so that a long file needs no more memory.

    Attributes:
        cells: The cells in order of time, with times in seconds.
        counts: How many values each series has; likewise `negatives` and `positives`.
        rises: How often its value goes up; likewise `falls`.
        median: Its median value, zeros aside. NaN if it has none.
        median_change: The median change from one value to the next.
        spacing_s: The usual time between its values, or NaN.
        step_s: The same over all series.
    """

    def __init__(self, windows: Iterable[Cells], size: int, total: int, sheet: Sheet) -> None:
        self._sheet, self._size, self._copies = sheet, size, 0
        self.cells = Spool()
        self.counts, self.negatives, self.positives, self.rises, self.falls = np.zeros((5, size))
        share = max(_SAMPLE_CELLS, _SAMPLE_PER_SERIES * size) / total
        random, samples = np.random.default_rng(0), []
        time_before, value_before = Previous(size), Previous(size)
        for window in windows:
            cells = self._without_duplicates(window)
            self.cells.append(cells)
            cells = cells[~np.isnan(cells["value"])]
            series, values = cells["series"], cells["value"]
            spacings_s = cells["time"] - time_before(series, cells["time"])
            with np.errstate(all="ignore"):  # a liar may send infinity
                changes = values - value_before(series, values)
            self.counts += self._count(series)
            self.negatives += self._count(series[values < 0])
            self.positives += self._count(series[values > 0])
            self.rises += self._count(series[changes > 0])
            self.falls += self._count(series[changes < 0])
            sample = [series, np.where(values == 0, np.nan, values), changes, spacings_s]
            samples.append(np.column_stack(sample)[random.random(len(cells)) < share])
        self._summarise(*np.concatenate(samples).T)
        if self._copies:
            rows = counted(self._copies, sheet.findings.row_word)
            sheet.findings.warn(f"{rows} left out, as identical duplicates of others")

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
        self.step_s = float(_rounded(self._medians(0 * series, spacings_s))[0])
        own_s = _rounded(self._medians(series, spacings_s))
        known = self._count(series[~np.isnan(spacings_s)].astype(int))
        self.spacing_s = np.where(
            (known >= _FEW_SPACINGS) | (own_s < self.step_s), own_s, self.step_s
        )
        hurried = spacings_s < 0.75 * self.spacing_s[series.astype(int)]
        self.uneven: BoolArray = self._count(series[hurried].astype(int)) > 0

    def _without_duplicates(self, cells: Cells) -> Cells:
        """Keep one cell for each series and time. An empty cell yields to one with a value."""
        steps = np.cumsum(np.diff(cells["time"], prepend=cells["time"][0]) > 0)
        keys = steps * self._size + cells["series"]
        if not pd.Index(keys).has_duplicates:
            return cells
        order = np.lexsort((np.isnan(cells["value"]), keys))
        cells, keys = cells[order], keys[order]
        again = np.diff(keys, prepend=-1) == 0
        first = cells[np.flatnonzero(~again)[np.cumsum(~again) - 1]]
        same = again & (cells["value"] == first["value"])
        differs = again & ~same & ~np.isnan(cells["value"])
        if differs.any():
            lines, at = np.unique(cells["line"][differs], return_index=True)
            earlier = first["line"][differs][at]
            self._sheet.findings.add_rows(
                np.ones(len(lines), bool), lines, lambda row: self._clash(lines[row], earlier[row])
            )
            self._sheet.findings.raise_any()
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
