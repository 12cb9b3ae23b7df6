"""Profiles from records: SimBench's, or the user's table."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from feederguard._base.arrays import FloatArray
from feederguard.errors import GridError, ScenarioError, warn
from feederguard.grid.feeder import Feeder
from feederguard.grid.loads.profiles import (
    ConstantProfiles,
    PowerBounds,
    Profiles,
    SyntheticProfiles,
    extremes,
    in_chunks,
)
from feederguard.grid.loads.shapes import ShapeProfiles
from feederguard.grid.settings import GRACE_S, LoadSettings
from feederguard.tables import TableOptions, check_profile_size, read_profiles

_SIMBENCH_STEP_S = 900.0


@dataclass(frozen=True, eq=False)
class _Record:
    """Powers at given times, kept as few shapes times a sparse matrix of weights."""

    times_s: FloatArray
    shapes: FloatArray
    weights: sparse.csr_array
    """Shape (3 · ports, shapes)."""

    def expand(self, shapes: FloatArray) -> FloatArray:
        return (self.weights @ shapes.T).T.reshape(len(shapes), 3, -1)

    @cached_property
    def extremes(self) -> PowerBounds:
        return extremes(map(self.expand, in_chunks(self.shapes, self.weights.shape[0] // 3)))


class RecordedProfiles(Profiles):
    recorded = True

    def __init__(
        self,
        name: str,
        record: _Record,
        *,
        start: datetime,
        start_s: float,
        linear: bool,
        bounds: Callable[[], PowerBounds],
        holds_last_row: bool,
    ) -> None:
        self._name, self._record, self._start = name, record, start
        self._times_s = record.times_s - start_s
        self._linear, self._bounds, self._holds_last_row = linear, bounds, holds_last_row
        self.first_s = self._times_s[0]
        if len(self._times_s) > 1:
            self.last_s = 2 * self._times_s[-1] - self._times_s[-2]

    def sample(self, times_s: FloatArray) -> FloatArray:
        known_s, shapes = self._times_s, self._record.shapes
        row = np.maximum(np.searchsorted(known_s, times_s + GRACE_S, side="right") - 1, 0)
        values = shapes[row]
        if self._linear:
            following = np.minimum(row + 1, len(known_s) - 1)
            span_s = np.maximum(known_s[following] - known_s[row], GRACE_S)
            weight = np.clip((times_s - known_s[row]) / span_s, 0, 1)
            values = values + weight[:, None] * (shapes[following] - values)
        return self._record.expand(values)

    def bounds(self) -> PowerBounds:
        return self._bounds()

    def times_before(self, end_s: float) -> FloatArray:
        return self._times_s[self._times_s < end_s - GRACE_S]

    def check_covers(self, first_s: float, last_s: float) -> None:
        if self.first_s <= first_s and last_s < self.last_s:
            return
        first, last, begin, end = (
            (self._start + timedelta(seconds=float(seconds))).isoformat()
            for seconds in (self.first_s, self._times_s[-1], first_s, last_s)
        )
        cause = f"the rows go from {first} to {last}, and the run lasts from {begin} to {end}"
        if self._holds_last_row and self.first_s <= first_s < self.last_s:
            warn(f"{self._name}: {cause}; its last row is held")
        else:
            raise ScenarioError.at(f"{cause}; change time.start or time.duration_s", self._name)


def make_profiles(
    feeder: Feeder, loads: LoadSettings, start: datetime, seed: int, options: TableOptions
) -> Profiles:
    """The true profiles that ``loads.profiles`` asks for."""
    if loads.profiles == "constant":
        return ConstantProfiles(feeder, loads.generation_scale)
    if loads.profiles == "auto" and feeder.recorded_profiles:
        return _simbench_profiles(feeder, loads, start)
    if loads.profiles == "auto" and feeder.shapes:
        return ShapeProfiles(feeder, loads, start)
    if loads.profiles in ("auto", "synthetic"):
        return SyntheticProfiles(feeder, loads.generation_scale, start, seed)
    return table_profiles(Path(loads.profiles), feeder, loads, start, options)


def _simbench_profiles(feeder: Feeder, loads: LoadSettings, start: datetime) -> RecordedProfiles:
    record, labels = _simbench_record(feeder, loads.generation_scale)
    # Rows are evenly spaced, but their labels follow daylight saving time.
    row = max(int(np.searchsorted(labels, np.datetime64(start), side="right")) - 1, 0)
    start_s = record.times_s[row] + (np.datetime64(start) - labels[row]) / np.timedelta64(1, "s")
    return RecordedProfiles(
        f"the profiles of {feeder.name}",
        record,
        start=start,
        start_s=start_s,
        linear=loads.interpolation == "linear",
        bounds=lambda: record.extremes,
        holds_last_row=False,
    )


@lru_cache(maxsize=8)
def _simbench_record(feeder: Feeder, generation_scale: float) -> tuple[_Record, np.ndarray]:
    """Return the record, and each row's wall-clock time made non-decreasing."""
    tables = [table for table in (feeder.recorded_profiles or {}).values() if len(table)]
    columns = {name: table[name] for table in tables for name in table}
    try:
        labels = pd.to_datetime(columns.pop("time"), format="%d.%m.%Y %H:%M").to_numpy()
    except (KeyError, ValueError) as error:
        cause = (
            "net.profiles has no time column in SimBench's format; "
            'set loads.profiles to "synthetic", "constant" or a table'
        )
        raise GridError.at(cause, feeder.name) from error
    index = {name: position for position, name in enumerate(columns, start=1)}
    shapes = np.column_stack([np.ones(len(labels)), *columns.values()]).astype(float)
    weights = sparse.lil_array((3 * feeder.size, shapes.shape[1]))
    for row in feeder.elements.itertuples():
        p_shape = q_shape = 0
        if isinstance(row.profile, str):
            suffixes = ("_pload", "_qload") if row.role == "load" else ("", "")
            if any(row.profile + suffix not in index for suffix in suffixes):
                raise GridError.at(f"no profile named {row.profile}", feeder.name, row.name)
            p_shape, q_shape = (index[row.profile + suffix] for suffix in suffixes)
        if row.role == "generator":
            weights[2 * feeder.size + row.port, p_shape] -= generation_scale * row.p_mw
            weights[feeder.size + row.port, q_shape] += generation_scale * row.q_mvar
        else:
            weights[row.port, p_shape] += row.p_mw
            weights[feeder.size + row.port, q_shape] += row.q_mvar
    times_s = np.arange(len(labels), dtype=np.float64) * _SIMBENCH_STEP_S
    return _Record(times_s, shapes, weights.tocsr()), np.maximum.accumulate(labels)


def table_profiles(
    path: Path, feeder: Feeder, loads: LoadSettings, start: datetime, options: TableOptions
) -> RecordedProfiles:
    """Profiles from a table of net consumption.

    Where a customer has a generator, negative power is generation on offer. A gap keeps the value
    before it. Without ``q_mvar`` a load keeps its power factor. Other customers stay constant.
    """
    table = read_profiles(path, feeder.table_buses, options)
    constant = ConstantProfiles(feeder, loads.generation_scale)
    nominal = constant.at(0)
    stated_mw = abs(nominal.p_load_mw) + abs(nominal.p_available_mw)
    check_profile_size(table, path, stated_mw, feeder.sensitivities.remoteness)
    p_mw, q_mvar = (
        pd.DataFrame(table.values.get(name, np.nan * table.values["p_mw"])).ffill().bfill().values
        for name in ("p_mw", "q_mvar")
    )
    listed = ~np.isnan(p_mw[0])
    available = np.maximum(-p_mw, 0) * (feeder.total("rating_mva", "generator") > 0)
    p_load = p_mw + available
    load_p, load_q = feeder.total("p_mw", "load"), feeder.total("q_mvar", "load")
    tangent = np.divide(load_q, load_p, out=np.zeros(feeder.size), where=load_p != 0)
    q_load = np.where(np.isnan(q_mvar), np.maximum(p_load, 0) * tangent, q_mvar)
    powers = np.stack([p_load, q_load, loads.generation_scale * available], axis=1)
    shapes = np.where(listed, powers, np.array(nominal)).reshape(len(p_mw), -1)
    record = _Record(table.time_s, shapes, sparse.eye_array(shapes.shape[1], format="csr"))
    seen, default = vars(record.extremes), vars(constant.bounds())
    bounds = PowerBounds(**{key: np.where(listed, seen[key], default[key]) for key in seen})
    return RecordedProfiles(
        str(path),
        record,
        start=start,
        start_s=table.seconds_at(start),
        linear=loads.interpolation == "linear",
        bounds=lambda: bounds,
        holds_last_row=True,
    )
