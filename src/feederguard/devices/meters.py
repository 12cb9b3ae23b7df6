"""Honest meters with bounded errors."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from feederguard._base.arrays import FloatArray, random_stream
from feederguard._base.channels import CHANNELS, FLOW_CHANNELS, VM, P, Q
from feederguard.devices.settings import MeterSettings
from feederguard.grid.feeder import Feeder


def error_variance(bound: float) -> float:
    """The variance of an offset plus a noise, each uniform within half of ``bound``."""
    return bound**2 / 6


@dataclass(frozen=True, eq=False)
class MeterCorrection:
    """By port, what is subtracted from a voltage reading, and what multiplies the powers."""

    offset_pu: FloatArray
    multiplier: FloatArray

    def apply(self, readings: FloatArray) -> FloatArray:
        """Correct readings of the shape (..., channels, ports)."""
        corrected = np.array(readings, float)
        with np.errstate(over="ignore"):  # a liar may send any number
            corrected[..., VM, :] -= self.offset_pu
            corrected[..., [P, Q], :] *= self.multiplier
        return corrected

    def inverse(self) -> Self:
        return type(self)(-self.offset_pu, 1 / self.multiplier)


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
        # A further channel draws from a stream of its own, and so leaves the others' noise alone.
        shared = random_stream(seed, "meter noise")
        self._noise = [
            shared if channel in FLOW_CHANNELS else random_stream(seed, f"{channel} noise")
            for channel in CHANNELS
        ]
        draw = random_stream(seed, "meter offsets").uniform(-1, 1, (len(CHANNELS), feeder.size))
        self._offset = self._half * draw
        self._offset[[channel not in settings.channels for channel in CHANNELS]] = np.nan
        self._offset[:, feeder.positions(settings.missing, "meters.missing")] = np.nan

    def read(self, true: FloatArray) -> FloatArray:
        """Take one round of readings.

        Args:
            true: The true values, of shape (channels, ports).

        Returns:
            The readings, in the same shape; NaN where a channel or customer is not metered.
        """
        noise = np.array([stream.uniform(-1, 1, true.shape[1]) for stream in self._noise])
        return true + self._offset + self._half * noise


class SubstationMeter:
    """The trusted meter at the substations, whose error in power grows with the power."""

    def __init__(self, rows: int, settings: MeterSettings, seed: int = 0) -> None:
        self._fixed = np.array([[settings.error_bound(channel)] for channel in FLOW_CHANNELS])
        self._share = np.full_like(self._fixed, settings.substation_power_error)
        self._share[VM] = 0
        shape = len(FLOW_CHANNELS), rows
        self._offset = random_stream(seed, "substation offsets").uniform(-1, 1, shape)
        self._noise = random_stream(seed, "substation noise")

    def read(self, true: FloatArray) -> FloatArray:
        """Read rows of voltage, P and Q: shape (3, rows)."""
        draw = (self._offset + self._noise.uniform(-1, 1, true.shape)) / 2
        return true + draw * (self._fixed + self._share * abs(true))
