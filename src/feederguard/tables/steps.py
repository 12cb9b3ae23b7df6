"""From cells in order of time to rows of one time each."""

from collections.abc import Iterable, Iterator

import numpy as np

from feederguard._base.arrays import FloatArray, IntArray
from feederguard.tables.files.spool import Cells

_SKEW_OF_SPACING = 0.25  # readings this close, against a meter's own spacing, are one step
_BLOCK_CELLS = 100_000


class Rounds:
    """Real meters' clocks differ by seconds. Joins times that are plainly one round of readings.

    Attributes:
        skew_s: Times less than this apart are joined, unless one series has both.
        times: How many different times it has seen.
    """

    def __init__(self, series_count: int, spacing_s: float) -> None:
        self._size, self.skew_s, self.times = series_count, _SKEW_OF_SPACING * spacing_s, 0

    def join(self, windows: Iterable[Cells]) -> Iterator[Cells]:
        """Give the cells of each round the time of its first."""
        held = None
        for window in filter(len, windows):
            self.times += len(_firsts(window))
            cells = window if held is None else np.concatenate([held, window])
            begins = self._begins(cells)
            # The last round may go on in the next window.
            done, held = cells[: begins[-1]], cells[begins[-1] :].copy()
            done["time"] = np.repeat(done["time"][begins[:-1]], np.diff(begins))
            yield done
        if held is not None:
            held["time"] = held["time"][0]
            yield held

    def _begins(self, cells: Cells) -> IntArray:
        firsts = _firsts(cells)
        times = cells["time"][firsts]
        if not (np.diff(times) < self.skew_s).any():
            return firsts
        # For each time, the latest earlier cell with a value in one of its series.
        filled = np.flatnonzero(~np.isnan(cells["value"]))
        order = filled[np.argsort(cells["series"][filled], kind="stable")]
        earlier = np.full(len(cells), -1)
        earlier[order[1:]] = np.where(np.diff(cells["series"][order]) == 0, order[:-1], -1)
        clashes = np.maximum.reduceat(earlier, firsts)
        begins, begun = [0], times[0]
        for first, time, clash in zip(*(a.tolist() for a in (firsts, times, clashes)), strict=True):
            if first and (time - begun >= self.skew_s or clash >= begins[-1]):
                begins.append(first)
                begun = time
        return np.array(begins)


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
