"""The load shapes of an OpenDSS circuit as its profiles."""

from __future__ import annotations

from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
from scipy import sparse

from feederguard.arrays import FloatArray
from feederguard.errors import warn
from feederguard.grid.feeder import Feeder
from feederguard.grid.profiles import DAY_S, ConstantProfiles, PowerBounds, Profiles
from feederguard.grid.settings import LoadSettings
from feederguard.readers.opendss.curves import Curve

_LONGEST_PATTERN_DAYS = 28
_CHUNK_VALUES = 2_000_000  # expanded at a time, so that a year never stands in memory


def shape_profiles(feeder: Feeder, loads: LoadSettings, start: datetime) -> Profiles:
    """The profiles that a circuit's shapes give. An element without one stays constant."""
    return _ShapeProfiles(feeder, loads, start)


def _repeats_after_s(curve: Curve) -> float:
    """The curve's period, or the length of a pattern of whole days that it only repeats."""
    period_s = float(curve.times_s[-1])
    for shift_s in DAY_S * np.arange(1, _LONGEST_PATTERN_DAYS + 1):
        if shift_s >= period_s:
            break
        times_s = curve.times_s[curve.times_s + shift_s <= period_s]
        if np.array_equal(curve.at(times_s), curve.at(times_s + shift_s)):
            return float(shift_s)
    return period_s


class _ShapeProfiles(Profiles):
    """Each power is a constant plus a weighted sum of curves.

    History reaches back only to where the shapes last began anew. An earlier pass is the same
    numbers again, and a forecast from it would hand the estimator the truth.
    """

    def __init__(self, feeder: Feeder, loads: LoadSettings, start: datetime) -> None:
        self._name, self._start, self._linear = feeder.name, start, loads.interpolation == "linear"
        self._learns = loads.forecast in ("auto", "history") or loads.bounds == "history"
        self._curves, self._weights, self._constant = _weigh(feeder, loads.generation_scale)
        self._unshaped = ConstantProfiles(feeder, loads.generation_scale).bounds()
        self._size = feeder.size
        midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
        origins = midnight, midnight.replace(month=1, day=1)
        self._offsets_s = [(start - origins[c.yearly]).total_seconds() for c in self._curves]
        passes = [
            (-(offset_s % period_s), period_s)
            for curve, offset_s in zip(self._curves, self._offsets_s, strict=True)
            if np.ptp(curve.values) > 0
            for period_s in [_repeats_after_s(curve)]
        ]
        self.first_s = max((first_s for first_s, _ in passes), default=0.0)
        self._period_s = min((period_s for _, period_s in passes), default=0.0)
        self.recorded = self._period_s > DAY_S and self.first_s <= -DAY_S

    def sample(self, times_s: FloatArray) -> FloatArray:
        values = np.empty((len(self._curves), len(times_s)))
        for row, (curve, offset_s) in enumerate(zip(self._curves, self._offsets_s, strict=True)):
            values[row] = curve.at(times_s + offset_s, self._linear)
        return ((self._weights @ values).T + self._constant).reshape(len(times_s), 3, -1)

    def check_covers(self, last_s: float, first_s: float = 0.0) -> None:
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
        low, high = np.zeros((2, 4, self._size))
        constant = self._constant.reshape(3, -1)
        low[:] = high[:] = np.r_[constant, constant[:1] - constant[2:]]
        # Curves on the same clock peak together or not at all. Others may meet in any way.
        groups: dict[tuple[bytes, bool], list[int]] = {}
        for row, curve in enumerate(self._curves):
            groups.setdefault((curve.times_s.tobytes(), curve.yearly), []).append(row)
        for rows in groups.values():
            lowest, highest = self._extremes(rows)
            low, high = low + lowest, high + highest
        shaped = abs(self._weights).sum(axis=1).reshape(3, -1).any(axis=0)
        seen = PowerBounds(low[3], high[3], low[1], high[1], high[0], high[2])
        return PowerBounds(
            **{k: np.where(shaped, v, getattr(self._unshaped, k)) for k, v in vars(seen).items()}
        )

    def _extremes(self, rows: list[int]) -> tuple[FloatArray, FloatArray]:
        """Of the three fields of ``Powers`` and of net P, for curves that share their times."""
        weights, lows, highs = self._weights[:, rows], [], []
        step = max(1, _CHUNK_VALUES // self._size)
        for first in range(0, len(self._curves[rows[0]].values), step):
            values = np.array([self._curves[row].values[first : first + step] for row in rows])
            powers = (weights @ values).reshape(3, self._size, -1)
            powers = np.r_[powers, powers[:1] - powers[2:]]
            lows.append(powers.min(axis=2))
            highs.append(powers.max(axis=2))
        return np.min(lows, axis=0), np.max(highs, axis=0)


def _weigh(feeder: Feeder, scale: float) -> tuple[list[Curve], sparse.csr_array, FloatArray]:
    """The curves, their weights in the flattened fields of ``Powers``, and the constant rest."""
    column: dict[Curve, int] = {}
    size, entries = feeder.size, []
    constant = np.zeros(3 * size)
    for row in feeder.elements.itertuples():
        schedule, port = feeder.shapes.get(row.profile), row.customer
        generates = row.role == "generator"
        places = (2 * size + port if generates else port, size + port)
        factors = (-scale, scale) if generates else (1.0, 1.0)
        parts = (schedule[:2], schedule[2:]) if schedule else ((None, 0.0),) * 2
        for place, factor, nominal, (curve, weight) in zip(
            places, factors, (row.p_mw, row.q_mvar), parts, strict=True
        ):
            if curve is None:
                constant[place] += factor * nominal
            else:
                entries.append((factor * weight, place, column.setdefault(curve, len(column))))
    weights, places_, columns = np.array(entries).reshape(-1, 3).T
    matrix = sparse.coo_array(
        (weights, (places_.astype(int), columns.astype(int))), (3 * size, len(column))
    )
    return list(column), matrix.tocsr(), constant
