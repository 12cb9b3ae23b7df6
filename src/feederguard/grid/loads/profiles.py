"""What customers consume and could generate over time: the interface, and made-up profiles."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from feederguard._base.arrays import FloatArray, random_stream
from feederguard.grid.feeder import Feeder

DAY_S = 86_400.0
_HISTORY_S = 28 * DAY_S
_CHUNK_PORT_STEPS = 500_000  # sampled at a time, so that a year never stands in memory
_UNMANAGED = ("load", "storage", "machine")


class Powers(NamedTuple):
    """Per port: the power that no inverter manages, and the generation on offer."""

    p_load_mw: FloatArray
    q_load_mvar: FloatArray
    p_available_mw: FloatArray


@dataclass(frozen=True)
class PowerBounds:
    """Limits on each port's net consumption, without inverter reactive power or curtailment."""

    p_min_mw: FloatArray
    p_max_mw: FloatArray
    q_min_mvar: FloatArray
    q_max_mvar: FloatArray
    p_load_max_mw: FloatArray
    """The most that is consumed with all generation curtailed."""
    p_available_max_mw: FloatArray

    def p_max_under(self, p_limit_mw: FloatArray) -> FloatArray:
        """The highest net consumption while generation is held to ``p_limit_mw``."""
        # load - min(available, limit) is the larger of load - available and load - limit.
        return np.maximum(self.p_max_mw, self.p_load_max_mw - p_limit_mw)

    def union(self, other: PowerBounds) -> PowerBounds:
        """The narrowest bounds that hold both."""
        wider = {key: np.minimum if "_min_" in key else np.maximum for key in vars(self)}
        return PowerBounds(**{k: f(getattr(self, k), getattr(other, k)) for k, f in wider.items()})


def extremes(samples: Iterable[FloatArray]) -> PowerBounds:
    """The narrowest bounds on some samples of profiles, each of shape (times, 3, ports)."""
    found = None
    for powers in samples:
        (p_load, q_mvar, available), net = powers.transpose(1, 0, 2), powers[:, 0] - powers[:, 2]
        part = PowerBounds(
            net.min(0), net.max(0), q_mvar.min(0), q_mvar.max(0), p_load.max(0), available.max(0)
        )
        found = found.union(part) if found else part
    assert found
    return found


def in_chunks(rows: FloatArray, ports: int) -> Iterator[FloatArray]:
    """Split times, or other rows, into parts whose powers fit in memory."""
    length = max(_CHUNK_PORT_STEPS // ports, 1)
    return (rows[first : first + length] for first in range(0, len(rows), length))


class Profiles(ABC):
    """Powers as a function of the seconds since the scenario's start."""

    first_s = -np.inf
    last_s = np.inf
    recorded = False
    """Whether earlier days are evidence about later ones, and not merely made up."""

    @abstractmethod
    def sample(self, times_s: FloatArray) -> FloatArray:
        """The three fields of ``Powers`` at these times: shape (times, 3, ports)."""

    @abstractmethod
    def bounds(self) -> PowerBounds:
        """Limits that the profile keeps at all times."""

    def at(self, time_s: float) -> Powers:
        return Powers(*self.sample(np.array([time_s]))[0])

    def times_before(self, end_s: float) -> FloatArray:
        """Times that show all that is known to have happened before ``end_s``."""
        return np.arange(max(self.first_s, end_s - _HISTORY_S), end_s, 900.0)

    def extremes_before(self, end_s: float) -> PowerBounds:
        times_s = self.times_before(end_s)
        ports = self.sample(times_s[:1]).shape[2]
        return extremes(map(self.sample, in_chunks(times_s, ports)))

    def check_covers(self, first_s: float, last_s: float) -> None:  # noqa: B027
        """Raise an input error unless there are values for this period, as made-up ones have."""


class ConstantProfiles(Profiles):
    """The powers that stand in the net."""

    def __init__(self, feeder: Feeder, generation_scale: float = 1.0) -> None:
        self._feeder, self._generation_scale = feeder, generation_scale
        q_generators = generation_scale * feeder.total("q_mvar", "generator")
        self._nominal = np.array(
            [
                feeder.total("p_mw", *_UNMANAGED),
                feeder.total("q_mvar", *_UNMANAGED) + q_generators,
                -generation_scale * feeder.total("p_mw", "generator"),
            ]
        )

    def sample(self, times_s: FloatArray) -> FloatArray:
        return np.repeat(self._nominal[None], len(times_s), axis=0)

    def bounds(self) -> PowerBounds:
        """Zero to twice each load, zero to each generator's rating, and storage either way."""
        rows, size = self._feeder.elements, self._feeder.size
        role, port = rows["role"].to_numpy(), rows["port"].to_numpy()
        generator = role == "generator"
        scale = np.where(generator, self._generation_scale, 1.0)
        p_mw, q_mvar, rating = rows[["p_mw", "q_mvar", "rating_mva"]].to_numpy().T * scale
        low = np.where(role == "load", np.minimum(2 * p_mw, 0), -rating)
        high = np.where(role == "storage", rating, np.maximum(2 * p_mw, 0))

        def total(values: FloatArray) -> FloatArray:
            return np.bincount(port, values, size).astype(float)

        return PowerBounds(
            p_min_mw=total(low),
            p_max_mw=total(high),
            q_min_mvar=total(np.minimum(2 * q_mvar, 0)),
            q_max_mvar=total(np.maximum(2 * q_mvar, 0)),
            p_load_max_mw=total(high),
            p_available_max_mw=total(rating * generator),
        )


@lru_cache(maxsize=64)
def _knot(seed: int, purpose: str, index: int, width: int) -> FloatArray:
    return random_stream(seed, purpose, index).uniform(-1, 1, width)


def smooth_noise(
    seed: int, purpose: str, clock_s: FloatArray, period_s: float, width: int
) -> FloatArray:
    """Noise within ±1 that takes a new value each period: shape (times, width).

    It depends on the calendar time alone, so not on a run's start or step.
    """
    noise = np.empty((len(clock_s), width))
    for row, position in enumerate((clock_s / period_s).tolist()):
        index, part = divmod(position, 1)
        weight = part * part * (3 - 2 * part)
        before, after = (_knot(seed, purpose, int(index) + i, width) for i in (0, 1))
        noise[row] = before + weight * (after - before)
    return noise


def clock_seconds(moment: datetime) -> float:
    """Seconds on the wall clock since a fixed midnight, the start of 2016."""
    return (moment - datetime(2016, 1, 1)).total_seconds()


class SyntheticProfiles(ConstantProfiles):
    """Household-like loads and cloudy PV at 50° north, scaled to the net's own powers."""

    _HOURS = (0, 3, 5, 7.5, 10, 12.5, 15, 19, 21.5, 24)
    _LOAD_SHAPE = (0.42, 0.32, 0.34, 0.62, 0.58, 0.66, 0.56, 0.85, 0.68, 0.42)
    _LATITUDE_RAD = np.deg2rad(50)

    def __init__(self, feeder: Feeder, generation_scale: float, start: datetime, seed: int) -> None:
        super().__init__(feeder, generation_scale)
        self._start_s, self._seed = clock_seconds(start), seed
        self._loads = np.array([feeder.total("p_mw", "load"), feeder.total("q_mvar", "load")])

    def sample(self, times_s: FloatArray) -> FloatArray:
        clock_s, size = self._start_s + times_s, self._feeder.size
        hour = clock_s % DAY_S / 3600

        def noise(purpose: str, period_s: float, width: int) -> FloatArray:
            return smooth_noise(self._seed, purpose, clock_s, period_s, width)

        habit = 1 + 0.25 * noise("load", 1800, size) + 0.08 * noise("all loads", 14_400, 1)
        load = np.interp(hour, self._HOURS, self._LOAD_SHAPE)[:, None] * habit
        declination = np.deg2rad(-23.44) * np.cos(2 * np.pi * (clock_s / DAY_S + 10) / 365.25)
        sun = np.sin(self._LATITUDE_RAD) * np.sin(declination)
        sun -= np.cos(self._LATITUDE_RAD) * np.cos(declination) * np.cos(np.pi * hour / 12)
        clear = 0.85 + 0.2 * noise("weather", 10_800, 1) + 0.08 * noise("clouds", 900, size)
        powers = super().sample(times_s)
        powers[:, :2] += (load[:, None, :] - 1) * self._loads
        powers[:, 2] *= np.clip(1.1 * np.maximum(sun, 0)[:, None] * np.minimum(clear, 1), 0, 1)
        return powers


def source_voltage(feeder: Feeder, band_pu: float, clock_s: float, seed: int) -> FloatArray:
    """Each slack's true voltage: its set-point, and a slow drift within ``band_pu``."""
    set_point = feeder.network.slack_vm_pu
    drift = smooth_noise(seed, "source", np.array([clock_s]), 2700, len(set_point))[0]
    return set_point + band_pu * drift
