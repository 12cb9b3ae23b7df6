"""Arrays kept in a temporary file once they are large, and sorted there."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feederguard.errors import RunError

CELL = np.dtype([("time", "f8"), ("value", "f8"), ("series", "i4"), ("line", "i4")])
"""One value of a table. `time` is in microseconds for dates, and otherwise in seconds."""
Cells = NDArray[Any]

WINDOW_CELLS = 50_000
_MEMORY_BYTES = 1_000_000
_MARKS_PER_WINDOW = 100


class Spool:
    """A list of arrays of one type, which can be read again and again."""

    def __init__(self, arrays: Iterable[NDArray[Any]] = ()) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._parts: list[tuple[int, int, np.dtype[Any]]] = []
        self.size = 0
        for array in arrays:
            self.append(array)

    def append(self, array: NDArray[Any]) -> None:
        if not len(array):
            return
        self._parts.append((self._file.seek(0, 2), len(array), array.dtype))
        self.size += len(array)
        try:
            self._file.write(array.tobytes())
            self._file.flush()
        except OSError as cause:
            raise RunError(
                f"a large table needs room in the temporary folder ({cause.strerror}). "
                "Free some, or name another folder in the environment variable TMPDIR."
            ) from cause

    def read(self, part: int, first: int = 0, end: int | None = None) -> NDArray[Any]:
        offset, length, dtype = self._parts[part]
        count = (length if end is None else min(end, length)) - first
        self._file.seek(offset + first * dtype.itemsize)
        return np.frombuffer(bytearray(self._file.read(count * dtype.itemsize)), dtype)

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return map(self.read, range(len(self._parts)))


def in_time_order(chunks: Iterable[Cells]) -> Iterator[Cells]:
    """Sort cells by time, keeping the order of equal ones, and yield them in windows.

    This is a merge sort on disk. All the cells of one time come in the same window.
    """
    runs, marks = Spool(), []
    stride = max(WINDOW_CELLS // _MARKS_PER_WINDOW, 1)
    for cells in filter(len, chunks):
        cells = cells[np.argsort(cells["time"], kind="stable")]
        runs.append(cells)
        marks.append(cells["time"][::stride].copy())
    if not marks:
        return
    cuts = np.unique(np.sort(np.concatenate(marks))[_MARKS_PER_WINDOW::_MARKS_PER_WINDOW])
    done, next_time = np.zeros(len(marks), int), np.array([own[0] for own in marks])
    for cut in [*cuts, np.inf]:
        parts = []
        for run in np.flatnonzero(next_time < cut).tolist():
            cells = runs.read(run, done[run], int(np.searchsorted(marks[run], cut)) * stride + 1)
            count = int(np.searchsorted(cells["time"], cut))
            parts.append(cells[:count])
            done[run] += count
            next_time[run] = cells["time"][count] if count < len(cells) else np.inf
        if parts:
            window = np.concatenate(parts)
            yield window[np.argsort(window["time"], kind="stable")]


class Previous:
    """For each cell, what the cell before it in its series had, across chunks. NaN at first."""

    def __init__(self, series_count: int) -> None:
        self._last = np.full(series_count, np.nan)

    def __call__(self, series: NDArray[Any], values: NDArray[Any]) -> NDArray[np.float64]:
        order = np.argsort(series, kind="stable")
        own, ordered = series[order], values[order]
        first = np.diff(own, prepend=-1) != 0
        before = np.empty(len(order))
        before[order] = np.where(first, self._last[own], np.roll(ordered, 1))
        last = np.roll(first, -1)
        self._last[own[last]] = ordered[last]
        return before
