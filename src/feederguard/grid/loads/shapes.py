"""The load shapes of an OpenDSS circuit as its profiles."""

from collections import defaultdict
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
from scipy import sparse

from feederguard._base.arrays import FloatArray
from feederguard.errors import warn
from feederguard.grid.feeder import Feeder
from feederguard.grid.loads.profiles import DAY_S, ConstantProfiles, PowerBounds, Profiles
from feederguard.grid.readers.opendss.load_shapes import LoadShape
from feederguard.grid.settings import LoadSettings

_LONGEST_PATTERN_DAYS = 28
_CHUNK_VALUES = 2_000_000  # expanded at a time, so that a year never stands in memory


def _repeats_after_s(curves: LoadShape) -> float:
    """The period, or the shortest pattern of whole days that one of the curves only repeats.

    It is 0 if all are constant.
    """
    period_s, varies = float(curves.times_s[-1]), np.ptp(curves.values, axis=0) > 0
    for shift_s in DAY_S * np.arange(1, _LONGEST_PATTERN_DAYS + 1):
        times_s = curves.times_s[curves.times_s + shift_s <= period_s]
        if shift_s > period_s / 2:
            break
        if (varies & (curves.at(times_s) == curves.at(times_s + shift_s)).all(axis=0)).any():
            return float(shift_s)
    return period_s * bool(varies.any())


class ShapeProfiles(Profiles):
    """Each power is a constant, for the elements without a shape, plus a weighted sum of curves.

    History reaches back only to where the shapes last began anew. An earlier pass is the same
    numbers again, and a forecast from it would hand the estimator the truth.
    """

    def __init__(self, feeder: Feeder, loads: LoadSettings, start: datetime) -> None:
        self._name, self._start, self._linear = feeder.name, start, loads.interpolation == "linear"
        self._learns = loads.forecast in ("auto", "history") or loads.bounds == "history"
        self._groups, self._constant = _weigh(feeder, loads.generation_scale)
        self._unshaped = ConstantProfiles(feeder, loads.generation_scale).bounds()
        midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
        origins = midnight, midnight.replace(month=1, day=1)
        self._offsets_s = [(start - origins[c.yearly]).total_seconds() for c, _ in self._groups]
        passes = [
            (-(offset_s % period_s), period_s)
            for (curves, _), offset_s in zip(self._groups, self._offsets_s, strict=True)
            if (period_s := _repeats_after_s(curves))
        ]
        self.first_s = max((first_s for first_s, _ in passes), default=0.0)
        self._period_s = min((period_s for _, period_s in passes), default=0.0)
        self.recorded = self._period_s > DAY_S and self.first_s <= -DAY_S

    def sample(self, times_s: FloatArray) -> FloatArray:
        powers = np.tile(self._constant.ravel(), (len(times_s), 1))
        for (curves, weights), offset_s in zip(self._groups, self._offsets_s, strict=True):
            powers += (weights @ curves.at(times_s + offset_s, self._linear).T).T
        return powers.reshape(len(times_s), 3, -1)

    def check_covers(self, first_s: float, last_s: float) -> None:
        if self.recorded and self._learns and last_s > self.first_s + self._period_s:
            again = self._start + timedelta(seconds=self.first_s + self._period_s)
            warn(
                f"{self._name}: its load shapes begin anew at {again.isoformat()}; from then on, "
                'history can hold the very powers that it forecasts; use loads.forecast = "nominal"'
            )

    def bounds(self) -> PowerBounds:
        return self._bounds

    @cached_property
    def _bounds(self) -> PowerBounds:
        """The extremes over all times; the usual bounds at a port where nothing has a shape."""
        low = high = _with_net(self._constant)
        shaped = np.zeros(low.shape[1], bool)
        for curves, weights in self._groups:  # curves on different clocks may meet in any way
            lowest, highest = _extremes(curves, weights)
            low, high = low + lowest, high + highest
            shaped |= abs(weights).sum(axis=1).reshape(3, -1).any(axis=0)
        seen = PowerBounds(low[3], high[3], low[1], high[1], high[0], high[2])
        return PowerBounds(
            **{k: np.where(shaped, v, getattr(self._unshaped, k)) for k, v in vars(seen).items()}
        )


def _with_net(powers: FloatArray) -> FloatArray:
    """The three fields of ``Powers`` along the first axis, and then the net active power."""
    return np.r_[powers, powers[:1] - powers[2:]]


def _extremes(curves: LoadShape, weights: sparse.csr_array) -> tuple[FloatArray, FloatArray]:
    lows, highs, step = [], [], max(1, _CHUNK_VALUES // weights.shape[0])
    for first in range(0, len(curves.values), step):
        values = curves.values[first : first + step]
        powers = _with_net((weights @ values.T).reshape(3, -1, len(values)))
        lows.append(powers.min(axis=2))
        highs.append(powers.max(axis=2))
    return np.min(lows, axis=0), np.max(highs, axis=0)


def _weigh(
    feeder: Feeder, scale: float
) -> tuple[list[tuple[LoadShape, sparse.csr_array]], FloatArray]:
    """The fields of ``Powers`` as curves times weights, and a constant rest of shape (3, ports).

    Curves on one clock come as one, with weights of shape (3 · ports, curves).
    """
    size, constant = feeder.size, np.zeros(3 * feeder.size)
    terms: dict[LoadShape, list[tuple[int, float]]] = defaultdict(list)
    for row in feeder.elements.itertuples():
        schedule, generates = feeder.shapes.get(row.profile), row.role == "generator"
        places = (2 * size * generates + row.port, size + row.port)
        factors = (-scale, scale) if generates else (1.0, 1.0)
        parts = (schedule[:2], schedule[2:]) if schedule else ((None, 0.0),) * 2
        for place, factor, nominal, (curve, weight) in zip(
            places, factors, (row.p_mw, row.q_mvar), parts, strict=True
        ):
            if curve is None:
                constant[place] += factor * nominal
            else:
                terms[curve].append((place, factor * weight))
    clocks: dict[tuple[bytes, bool, bool], list[LoadShape]] = defaultdict(list)
    for curve in terms:
        clocks[curve.times_s.tobytes(), curve.even, curve.yearly].append(curve)
    groups = []
    for curves in clocks.values():
        entries = [(place, i, w) for i, curve in enumerate(curves) for place, w in terms[curve]]
        rows, columns, weights = zip(*entries, strict=True)
        matrix = sparse.csr_array((weights, (rows, columns)), (3 * size, len(curves)))
        groups.append((curves[0].having(np.column_stack([c.values for c in curves])), matrix))
    return groups, constant.reshape(3, size)
