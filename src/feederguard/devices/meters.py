"""Honest meters with bounded errors."""

from __future__ import annotations

import numpy as np

from feederguard.arrays import FloatArray, random_stream
from feederguard.devices.settings import CHANNELS, MeterSettings
from feederguard.grid.feeder import Feeder


def error_variance(bound: float) -> float:
    """The variance of an offset plus a noise, each uniform within half of ``bound``."""
    return bound**2 / 6


class Meters:
    """One meter per customer. A channel that is not metered reads NaN."""

    def __init__(self, feeder: Feeder, settings: MeterSettings, seed: int = 0) -> None:
        self._half = np.array([[settings.error_bound(channel) / 2] for channel in CHANNELS])
        self._noise = random_stream(seed, "meter noise")
        draw = random_stream(seed, "meter offsets").uniform(-1, 1, (3, feeder.size))
        self._offset = self._half * draw
        self._offset[[channel not in settings.channels for channel in CHANNELS]] = np.nan
        self._offset[:, feeder.positions(settings.missing, "meters.missing")] = np.nan

    def read(self, true: FloatArray) -> FloatArray:
        """Read rows of voltage, P and Q: shape (3, customers)."""
        return true + self._offset + self._half * self._noise.uniform(-1, 1, true.shape)
