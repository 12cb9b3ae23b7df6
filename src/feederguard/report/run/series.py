"""A run's tables, read in batches and thinned to what a chart can show."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from feederguard.report.run.batches import Batch, read_steps
from feederguard.report.run.ports import PortLabels
from feederguard.report.run.tally import SUBJECTS, Subject, accusers
from feederguard.results.stored.run import StoredRun

MAX_POINTS = 3000
"""Points in one line: several to a pixel, and a day in one-minute steps is not thinned."""
MAX_VALUES = 2_500_000
"""Points in the voltage lines of all ports together, which take 6.7 MB in a report."""

CLEAR, FOUND, MISSED, WRONGED = range(4)
"""What a method made of a meter in a step. Thinning keeps the highest, so mistakes stay visible."""
ORDERS = ("tap_position", "vm_ref_pu", "generation_share", "curtailed_mw", "disconnected")
_COLUMNS = {
    "signals": ["time_s", "vm_pu", "reported_vm_pu", *(subject.attacked for subject in SUBJECTS)],
    "estimates": ["vm_pu", "vm_low_pu", "vm_high_pu", *(subject.suspect for subject in SUBJECTS)],
    "operator": list(ORDERS),
    "twin": ["vm_pu"],
}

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
        """Two points for each group: an interval's outer edge twice, or a line's two extremes."""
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
class ChartSeries:
    """Arrays have a row per point in time, and a column per chosen port where they are of ports."""

    ports: np.ndarray
    """The chosen ports, ascending."""
    time_s: np.ndarray
    stride: int
    """Steps in a group, each of which became two points; 1 if nothing was thinned."""
    voltages: dict[Key, np.ndarray]
    """``true``, ``twin``, ``reported``, and per method ``estimate``, ``low`` and ``high``."""
    totals: dict[Key, np.ndarray]
    """Over all ports: ``lowest`` and ``highest`` of the truth and of each method, ``twin lowest``
    and ``twin highest``, per method ``error``, and the ``ORDERS``."""
    states: dict[tuple[Subject, str], np.ndarray]
    """Of each port's meter or inverter, per method that names suspects; a row per group."""

    def columns(self, ports: Any) -> Any:
        """Where these chosen ports stand in the arrays."""
        return np.searchsorted(self.ports, ports)


def gives_voltages(scores: dict[str, Any]) -> bool:
    """False for a detector that only names suspects."""
    return scores["alarms"] is not None


def _quantities(
    run: StoredRun, batch: dict[str, Batch]
) -> tuple[dict[Key, np.ndarray], dict[Key, np.ndarray]]:
    """One batch's share of a ``ChartSeries``: its ``voltages`` at all ports, and ``totals``."""
    signals, estimates = batch["signals"], batch["estimates"]
    voltages = {("true", ""): signals["vm_pu"]} if run.has_truth else {}
    totals = {(name, ""): values for name, values in batch["operator"].items()}
    if batch["twin"]:
        voltages["twin", ""] = batch["twin"]["vm_pu"]
    voltages["reported", ""] = signals["reported_vm_pu"]
    for index, (method, scores) in enumerate(run.summary["methods"].items()):
        if not gives_voltages(scores):
            continue
        voltages["estimate", method] = vm_pu = estimates["vm_pu"][:, index]
        if scores["median_width_pu"] is not None:
            low, high = estimates["vm_low_pu"][:, index], estimates["vm_high_pu"][:, index]
            voltages["low", method] = np.where(low <= high, low, np.nan)
            voltages["high", method] = np.where(low <= high, high, np.nan)
        if run.has_truth:
            totals["error", method] = np.fmax.reduce(np.abs(vm_pu - signals["vm_pu"]), axis=1)
    for (quantity, method), values in voltages.items():
        if quantity in ("true", "twin", "estimate"):
            prefix = "twin " if quantity == "twin" else ""
            totals[f"{prefix}lowest", method] = np.fmin.reduce(values, axis=1)
            totals[f"{prefix}highest", method] = np.fmax.reduce(values, axis=1)
    return voltages, totals


def _states(
    run: StoredRun, batch: dict[str, Batch], ports: PortLabels, chosen: np.ndarray
) -> Iterator[tuple[tuple[Subject, str], np.ndarray]]:
    meters, unfounded = ports.meter_of[chosen], WRONGED if run.has_truth else FOUND
    for subject in SUBJECTS:
        flags = batch["signals"].get(subject.attacked)
        attacked = False if flags is None else ports.any_by_meter(flags)[:, meters]
        for method, index in accusers(run, subject).items():
            named = ports.any_by_meter(batch["estimates"][subject.suspect][:, index])[:, meters]
            yield (
                (subject, method),
                np.where(attacked, np.where(named, FOUND, MISSED), named * unfounded),
            )


def _stride(run: StoredRun, ports: int) -> int:
    methods = run.summary["methods"].values()
    lines = 1 + 2 * run.has_truth + sum(1 if m["median_width_pu"] is None else 3 for m in methods)
    points = min(MAX_POINTS, max(MAX_VALUES // (lines * max(ports, 1)), 2))
    steps = run.summary["steps"]
    return 1 if steps <= points else ceil(steps / (points // 2))


def read_series(run: StoredRun, ports: PortLabels, chosen: Iterable[int]) -> ChartSeries:
    """Read a run that has a step or more, with lines for the ``chosen`` ports.

    The memory needed does not grow with the number of steps.
    """
    steps, columns = run.summary["steps"], np.unique(np.fromiter(chosen, int))
    stride, done = _stride(run, len(columns)), 0
    times = _Extremes(steps, stride, ())
    voltages: dict[Key, _Extremes] = {}
    totals: dict[Key, _Extremes] = {}
    states: dict[tuple[Subject, str], np.ndarray] = {}

    def gather(into: dict[Key, _Extremes], key: Key, values: np.ndarray) -> None:
        if key not in into:
            into[key] = _Extremes(steps, stride, values.shape[1:])
        into[key].add(done, values)

    for batch in read_steps(run, _COLUMNS):
        time_s = batch["signals"]["time_s"][:, 0]
        times.add(done, time_s)
        of_ports, of_feeder = _quantities(run, batch)
        for key, values in of_ports.items():
            gather(voltages, key, values[:, columns])
        for key, values in of_feeder.items():
            gather(totals, key, values)
        groups, starts = np.unique(np.arange(done, done + len(time_s)) // stride, return_index=True)
        for judged, state in _states(run, batch, ports, columns):
            if judged not in states:
                states[judged] = np.zeros((len(times.low), len(columns)), np.int8)
            worst = np.maximum.reduceat(state, starts)
            states[judged][groups] = np.maximum(states[judged][groups], worst)
        done += len(time_s)

    return ChartSeries(
        ports=columns,
        time_s=times.low if stride == 1 else np.column_stack([times.low, times.high]).ravel(),
        stride=stride,
        voltages={key: voltages.pop(key).points(key[0]) for key in list(voltages)},
        totals={key: extremes.points(key[0]) for key, extremes in totals.items()},
        states=states,
    )
