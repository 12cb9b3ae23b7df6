"""Honest meters with bounded errors, and the windows of time over which they read."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from feederguard._base.arrays import FloatArray, random_stream
from feederguard.devices.settings import CHANNELS, MeterSettings
from feederguard.grid.feeder import Feeder


def error_variance(bound: float) -> float:
    """The variance of an offset plus a noise, each uniform within half of ``bound``."""
    return bound**2 / 6


def steps_within(period_s: float, step_s: float) -> int:
    """How many steps it takes to cover a period; at least one."""
    return max(1, math.ceil(round(period_s / step_s, 6)))


class Meters:
    """One meter per customer, which reads at each of its ports.

    An error is a fixed offset plus a fresh noise, each uniform within half of its bound.

    Args:
        feeder: The grid whose ports are metered.
        settings: The channels, error bounds and customers without a meter.
        seed: The same seed gives the same errors.

    Raises:
        ScenarioError: If ``settings.missing`` names a bus that is no customer.
    """

    def __init__(self, feeder: Feeder, settings: MeterSettings, seed: int = 0) -> None:
        self._half = np.array([[settings.error_bound(channel) / 2] for channel in CHANNELS])
        self._noise = random_stream(seed, "meter noise")
        draw = random_stream(seed, "meter offsets").uniform(-1, 1, (3, feeder.size))
        self._offset = self._half * draw
        self._offset[[channel not in settings.channels for channel in CHANNELS]] = np.nan
        self._offset[:, feeder.positions(settings.missing, "meters.missing")] = np.nan

    def read(self, true: FloatArray) -> FloatArray:
        """Take one round of readings.

        Args:
            true: Rows of voltage in pu, and of consumed MW and Mvar: shape (3, ports).

        Returns:
            The readings, in the same shape; NaN where a channel or customer is not metered.
        """
        return true + self._offset + self._half * self._noise.uniform(-1, 1, true.shape)


class SubstationMeter:
    """The trusted meter at the substations, whose error in power grows with the power."""

    def __init__(self, rows: int, settings: MeterSettings, seed: int = 0) -> None:
        self._fixed = np.array([[settings.error_bound(channel)] for channel in CHANNELS])
        self._share = settings.substation_power_error * np.array([[0.0], [1.0], [1.0]])
        self._offset = random_stream(seed, "substation offsets").uniform(-1, 1, (3, rows))
        self._noise = random_stream(seed, "substation noise")

    def read(self, true: FloatArray) -> FloatArray:
        """Read rows of voltage, P and Q: shape (3, rows)."""
        draw = (self._offset + self._noise.uniform(-1, 1, true.shape)) / 2
        return true + draw * (self._fixed + self._share * abs(true))


class SlidingMean:
    """The mean of a signal over the last ``period_s``, or over all steps until there are enough.

    A value holds for its whole step, so the oldest step may count only in part.
    """

    def __init__(self, period_s: float, step_s: float) -> None:
        self.steps = steps_within(period_s, step_s)
        self._oldest_weight = min(period_s / step_s - (self.steps - 1), 1.0)
        self._past: deque[FloatArray] = deque()
        self._sum: FloatArray = np.zeros(())

    def add(self, values: FloatArray) -> FloatArray:
        """Take in a step, and return the mean that ends with it."""
        if self.steps == 1:
            return values
        past = self._past
        past.append(values)
        self._sum = self._sum + values
        if len(past) > self.steps:
            dropped = past.popleft()
            self._sum = self._sum - dropped
            if not np.isfinite(dropped[~np.isnan(values)]).all():  # a gap would stay for good
                self._sum = np.sum(past, axis=0)
        if len(past) < self.steps:
            return self._sum / len(past)
        outside = 1 - self._oldest_weight
        return (self._sum - outside * past[0]) / (self.steps - outside)
