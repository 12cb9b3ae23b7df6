"""What an estimator expects customers to do, and how wrong that tends to be."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import reduce
from pathlib import Path

import numpy as np
from cachetools import LRUCache, cachedmethod

from feederguard._base.arrays import FloatArray
from feederguard.errors import ScenarioError
from feederguard.grid.feeder import Feeder
from feederguard.grid.loads.profiles import (
    DAY_S,
    ConstantProfiles,
    PowerBounds,
    Powers,
    Profiles,
    clock_seconds,
)
from feederguard.grid.loads.recorded import table_profiles
from feederguard.grid.settings import LoadSettings
from feederguard.tables import TableOptions


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """The covariance ``diag(variance) + factors factorsᵀ`` of all net P, then all net Q."""

    variance: FloatArray
    factors: FloatArray

    @property
    def total_variance(self) -> FloatArray:
        return self.variance + (self.factors**2).sum(axis=1)


class Forecast(ABC):
    @abstractmethod
    def at(self, time_s: float) -> Powers: ...

    @abstractmethod
    def errors(self, time_s: float) -> ForecastErrors:
        """The same object comes back for as long as it applies, so it can key a cache."""

    @abstractmethod
    def check_covers(self, first_s: float, last_s: float) -> None:
        """Raise an input error unless there is a forecast for this period."""


class _GivenForecast(Forecast):
    def __init__(self, profiles: Profiles, errors: ForecastErrors) -> None:
        self._profiles, self._errors = profiles, errors

    def at(self, time_s: float) -> Powers:
        return self._profiles.at(time_s)

    def errors(self, time_s: float) -> ForecastErrors:
        return self._errors

    def check_covers(self, first_s: float, last_s: float) -> None:
        self._profiles.check_covers(first_s, last_s)


def _spans(bounds: PowerBounds) -> FloatArray:
    return np.r_[bounds.p_max_mw - bounds.p_min_mw, bounds.q_max_mvar - bounds.q_min_mvar]


def _assumed_errors(nominal: Powers, bounds: PowerBounds, share: float) -> ForecastErrors:
    """Errors with no record to learn from: a part of each customer's range, and two common
    factors, because all loads rise together and so does all PV."""
    loads = np.r_[nominal.p_load_mw, nominal.q_load_mvar]
    generation = np.r_[bounds.p_available_max_mw, np.zeros_like(nominal.q_load_mvar)]
    factors = share * np.column_stack([0.6 * loads, 0.5 * generation])
    return ForecastErrors((share * _spans(bounds) / 6) ** 2, factors)


class _HistoryForecast(Forecast):
    """The mean of the days before today, by time of day.

    Its errors are the spread of those days, for night, midday and the hours between. They are
    renewed once a week, because an estimator factorises a matrix for each.
    """

    DAYS = 28
    _SLOT_S = 900.0
    _RENEWAL_DAYS = 7
    _FACTORS = 8
    _PART_OF_HOUR = np.array([0] * 6 + [1] * 3 + [2] * 7 + [1] * 6 + [0] * 2)
    # Four weeks can miss a rare load such as a car charger: none is taken as surer than this.
    _FLOOR_OF_SPAN = 0.02

    def __init__(self, profiles: Profiles, start: datetime, bounds: PowerBounds) -> None:
        self._profiles, self._bounds = profiles, bounds
        self._midnight_s = -(clock_seconds(start) % DAY_S)
        self._slots_s = np.arange(0, DAY_S, self._SLOT_S)
        self._means: LRUCache[int, FloatArray] = LRUCache(1)
        self._errors: LRUCache[tuple[int, int], ForecastErrors] = LRUCache(3)  # the parts of a day

    def days_before(self, day: int) -> int:
        known_s = self._midnight_s + day * DAY_S - self._profiles.first_s
        return int(min(self.DAYS, known_s / DAY_S))

    def check_covers(self, first_s: float, last_s: float) -> None:
        if self.days_before(int((first_s - self._midnight_s) // DAY_S)) < 1:
            cause = "the profiles have no whole day before the first step; start later"
            raise ScenarioError.at(f'{cause}, or use "nominal"', key="loads.forecast")
        last_midnight_s = last_s - (last_s - self._midnight_s) % DAY_S
        if last_midnight_s - self._SLOT_S >= self._profiles.last_s:
            cause = "the profiles end before the day that is to be forecast; give later ones"
            raise ScenarioError.at(f'{cause}, or use "nominal"', key="loads.forecast")

    def _past(self, day: int, slots_s: FloatArray) -> Iterator[FloatArray]:
        """The days before the midnight that begins ``day``, each of shape (slots, 3, ports)."""
        for earlier in range(day - self.days_before(day), day):
            yield self._profiles.sample(self._midnight_s + earlier * DAY_S + slots_s)

    def at(self, time_s: float) -> Powers:
        day, since_s = divmod(time_s - self._midnight_s, DAY_S)
        return Powers(*self._mean(int(day))[int(since_s // self._SLOT_S)].copy())

    @cachedmethod(lambda self: self._means)
    def _mean(self, day: int) -> FloatArray:
        return reduce(np.add, self._past(day, self._slots_s)) / self.days_before(day)

    def errors(self, time_s: float) -> ForecastErrors:
        day, since_s = divmod(time_s - self._midnight_s, DAY_S)
        part = int(self._PART_OF_HOUR[int(since_s // 3600)])
        return self._learn(int(day - day % self._RENEWAL_DAYS), part)

    @cachedmethod(lambda self: self._errors)
    def _learn(self, day: int, part: int) -> ForecastErrors:
        slots_s = self._slots_s[self._PART_OF_HOUR[(self._slots_s // 3600).astype(int)] == part]
        days = self._past(day, slots_s)
        net = np.array([np.hstack([past[:, 0] - past[:, 2], past[:, 1]]) for past in days])
        return self._fit(net - net.mean(axis=0))

    def _fit(self, spread: FloatArray) -> ForecastErrors:
        """Fit common factors to (days, slots, powers), and leave the rest to each customer."""
        days = len(spread)
        samples = spread.reshape(-1, spread.shape[2])
        samples = samples * np.sqrt((days + 1) / max(days - 1, 1) / len(samples))
        # A few rounds of subspace iteration find the leading directions well enough.
        basis = np.random.default_rng(0).standard_normal((samples.shape[1], self._FACTORS))
        for _ in range(4):
            basis = np.linalg.qr(samples @ basis)[0]
            factors = samples.T @ basis
            basis = np.linalg.qr(factors)[0]
        # Customers keep at least a fifth of their variance as their own.
        factors *= np.sqrt(0.8)
        variance = (samples**2).sum(axis=0) - (factors**2).sum(axis=1)
        floor = max(self._FLOOR_OF_SPAN, 0.25 / days) * _spans(self._bounds)
        return ForecastErrors(variance + floor**2, factors)


def make_forecast(
    feeder: Feeder,
    profiles: Profiles,
    bounds: PowerBounds,
    loads: LoadSettings,
    start: datetime,
    options: TableOptions,
) -> Forecast:
    """The forecast that ``loads.forecast`` asks for."""
    constant = ConstantProfiles(feeder, loads.generation_scale)
    nominal = constant.at(0)
    if loads.forecast == "exact":
        return _GivenForecast(profiles, _assumed_errors(nominal, bounds, 0.0))
    if loads.forecast == "history" or (loads.forecast == "auto" and profiles.recorded):
        history = _HistoryForecast(profiles, start, bounds)
        try:
            history.check_covers(0, 0)
        except ScenarioError:
            if loads.forecast == "history":
                raise
        else:
            return history
    if loads.forecast in ("auto", "nominal"):
        return _GivenForecast(constant, _assumed_errors(nominal, bounds, 1.0))
    table = table_profiles(Path(loads.forecast), feeder, loads, start, options)
    table.check_covers(0, 0)
    return _GivenForecast(table, _assumed_errors(nominal, bounds, 0.5))
