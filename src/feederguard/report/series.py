"""A run's tables, read in batches and thinned to what a chart can show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from math import ceil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from feederguard.errors import ResultsError
from feederguard.study.results import StoredRun

MAX_POINTS = 3000
"""Points in one line: several to a pixel, and a day in one-minute steps is not thinned."""
MAX_VALUES = 2_500_000
"""Points in the voltage lines of all buses together, which take 6.7 MB in a report."""
_BATCH_ROWS = 65_536

CLEAR, FOUND, MISSED, WRONGED = range(4)
"""What a method made of a meter in a step. Thinning keeps the highest, so mistakes stay visible."""
ORDERS = ("tap_position", "vm_ref_pu", "generation_share", "curtailed_mw")

Key = tuple[str, str]
"""A quantity, and the method it belongs to or ''."""


class _Extremes:
    """The least and the greatest value in each group of ``stride`` steps. NaN is passed over."""

    def __init__(self, steps: int, stride: int, shape: tuple[int, ...]) -> None:
        self._stride = stride
        self.low = np.full((ceil(steps / stride), *shape), np.nan)
        self.high = self.low if stride == 1 else self.low.copy()

    def add(self, first_step: int, values: np.ndarray) -> None:
        if self._stride == 1:
            self.low[first_step : first_step + len(values)] = values
            return
        group = np.arange(first_step, first_step + len(values)) // self._stride
        groups, starts = np.unique(group, return_index=True)
        self.low[groups] = np.fmin(self.low[groups], np.fmin.reduceat(values, starts))
        self.high[groups] = np.fmax(self.high[groups], np.fmax.reduceat(values, starts))

    def points(self, quantity: str) -> np.ndarray:
        """Two points for each group: a band's outer edge twice, or a line's two extremes."""
        if self._stride == 1:
            return self.low
        if quantity in ("low", "high"):
            return np.repeat(getattr(self, quantity), 2, axis=0)
        index = np.arange(len(self.low))
        before, after = np.maximum(index - 1, 0), np.minimum(index + 1, len(index) - 1)
        falling = self.high[after] < self.high[before]
        pairs = np.where(falling, self.high, self.low), np.where(falling, self.low, self.high)
        return np.stack(pairs, axis=1).reshape(-1, *self.low.shape[1:])


@dataclass(frozen=True)
class Series:
    """Arrays have a row per point in time, and a column per bus where they belong to buses."""

    buses: np.ndarray
    time_s: np.ndarray
    stride: int
    """Steps in a group, each of which became two points; 1 if nothing was thinned."""
    voltages: dict[Key, np.ndarray]
    """``true``, ``reported``, and per method ``estimate``, ``low`` and ``high``."""
    totals: dict[Key, np.ndarray]
    """Over the feeder: ``lowest``, ``highest``, per method ``error``, and the ``ORDERS``."""
    states: dict[str, np.ndarray]
    """Per method that names suspects; a row per group."""
    attacked_steps: np.ndarray
    suspect_steps: dict[str, np.ndarray]


def _batches(
    path: Path, columns: list[str], steps: int, shape: tuple[int, ...], steps_at_once: int
) -> Iterator[dict[str, np.ndarray]]:
    """Whole steps of a table whose rows are in order of time, each in the given shape."""
    rows = int(np.prod(shape))
    try:
        with pq.ParquetFile(path, pre_buffer=False) as file:
            if file.metadata.num_rows != steps * rows:
                raise ValueError(f"has {file.metadata.num_rows} rows in place of {steps * rows}")
            reader = file.iter_batches(steps_at_once * rows, columns=columns, use_threads=False)
            for batch in reader:
                yield {
                    name: batch[name].to_numpy(zero_copy_only=False).reshape(-1, *shape)
                    for name in columns
                }
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        raise ResultsError(f"{path}: is missing or damaged: {error}") from None


def _steps(run: StoredRun) -> Iterator[tuple[dict[str, np.ndarray], ...]]:
    """The signals, estimates and orders of the same steps, a batch at a time."""
    steps, size, methods = run.summary["steps"], run.summary["customers"], run.summary["methods"]
    at_once = max(_BATCH_ROWS // (size * len(methods)), 1)

    def table(name: str, columns: list[str], *shape: int) -> Iterator[dict[str, np.ndarray]]:
        return _batches(run.folder / f"{name}.parquet", columns, steps, shape, at_once)

    reported = ["time_s", "bus", "reported_vm_pu"]
    estimated = ["vm_pu", "vm_low_pu", "vm_high_pu", "suspect"]
    estimates = table("estimates", estimated, len(methods), size)
    if run.has_truth:
        signals = table("signals", [*reported, "vm_pu", "attacked"], size)
        return zip(signals, estimates, table("operator", list(ORDERS)), strict=True)
    return zip(table("readings", reported, size), estimates, repeat({}), strict=False)


def _quantities(
    run: StoredRun, signals: dict[str, np.ndarray], estimates: dict[str, np.ndarray]
) -> tuple[dict[Key, np.ndarray], dict[Key, np.ndarray]]:
    """One batch's share of ``Series.voltages`` and ``Series.totals``."""
    voltages = {("true", ""): signals["vm_pu"]} if run.has_truth else {}
    voltages["reported", ""] = signals["reported_vm_pu"]
    totals = {}
    for index, (method, scores) in enumerate(run.summary["methods"].items()):
        voltages["estimate", method] = vm_pu = estimates["vm_pu"][:, index]
        if scores["median_width_pu"] is not None:
            low, high = estimates["vm_low_pu"][:, index], estimates["vm_high_pu"][:, index]
            voltages["low", method] = np.where(low <= high, low, np.nan)
            voltages["high", method] = np.where(low <= high, high, np.nan)
        if run.has_truth:
            totals["error", method] = np.fmax.reduce(np.abs(vm_pu - signals["vm_pu"]), axis=1)
    for (quantity, method), values in voltages.items():
        if quantity in ("true", "estimate"):
            totals["lowest", method] = np.fmin.reduce(values, axis=1)
            totals["highest", method] = np.fmax.reduce(values, axis=1)
    return voltages, totals


def _stride(run: StoredRun, buses: int) -> int:
    methods = run.summary["methods"].values()
    lines = 1 + run.has_truth + sum(1 if m["median_width_pu"] is None else 3 for m in methods)
    points, steps = min(MAX_POINTS, max(MAX_VALUES // (lines * buses), 2)), run.summary["steps"]
    return 1 if steps <= points else ceil(steps / (points // 2))


def read_series(run: StoredRun, position: int | None = None) -> Series:
    """Read a run that has a step or more: all its customers, or the one at ``position``.

    The memory needed does not grow with the number of steps.
    """
    steps, methods = run.summary["steps"], list(run.summary["methods"])
    chosen = slice(None) if position is None else slice(position, position + 1)
    size = run.summary["customers"] if position is None else 1
    stride = _stride(run, size)
    accusers = [m for m in methods if run.summary["methods"][m]["accusations"] is not None]
    times = _Extremes(steps, stride, ())
    voltages: dict[Key, _Extremes] = {}
    totals: dict[Key, _Extremes] = {}
    states = {method: np.zeros((len(times.low), size), np.int8) for method in accusers}
    suspect_steps = {method: np.zeros(size, np.int64) for method in accusers}
    attacked_steps, done = np.zeros(size, np.int64), 0

    def gather(into: dict[Key, _Extremes], key: Key, values: np.ndarray) -> None:
        if key not in into:
            into[key] = _Extremes(steps, stride, values.shape[1:])
        into[key].add(done, values)

    for signals, estimates, orders in _steps(run):
        time_s, buses = signals["time_s"][:, 0], signals["bus"][0, chosen].copy()
        times.add(done, time_s)
        of_buses, of_feeder = _quantities(run, signals, estimates)
        for key, values in of_buses.items():
            gather(voltages, key, values[:, chosen])
        for key, values in (of_feeder | {(n, ""): v for n, v in orders.items()}).items():
            gather(totals, key, values)
        attacked = signals.get("attacked", np.zeros(signals["bus"].shape, bool))[:, chosen]
        attacked_steps += attacked.sum(axis=0)
        group = np.arange(done, done + len(time_s)) // stride
        groups, starts = np.unique(group, return_index=True)
        for method in accusers:
            suspect = estimates["suspect"][:, methods.index(method), chosen]
            suspect_steps[method] += suspect.sum(axis=0)
            unfounded = WRONGED if run.has_truth else FOUND
            state = np.where(attacked, np.where(suspect, FOUND, MISSED), suspect * unfounded)
            worst = np.maximum.reduceat(state, starts)
            states[method][groups] = np.maximum(states[method][groups], worst)
        done += len(time_s)

    return Series(
        buses=buses,
        time_s=times.low if stride == 1 else np.column_stack([times.low, times.high]).ravel(),
        stride=stride,
        voltages={key: voltages.pop(key).points(key[0]) for key in list(voltages)},
        totals={key: extremes.points(key[0]) for key, extremes in totals.items()},
        states=states,
        attacked_steps=attacked_steps,
        suspect_steps=suspect_steps,
    )
