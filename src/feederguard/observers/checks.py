"""Checks of the arrays and numbers that users hand to the observers."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.errors import InputError

# Far beyond any signal in per unit, yet small enough that an observer fed with it neither
# overflows nor needs more than some fifty time constants to forget it.
MAX_READING = 1e12


def floats(name: str, value: ArrayLike) -> FloatArray:
    """Return a copy of ``value`` as floats."""
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


def finite(name: str, value: ArrayLike, *shape: int | None) -> FloatArray:
    """Return a finite copy of ``value``. ``None`` allows any length; a number fills a vector."""
    array = floats(name, value)
    if array.ndim == 0 and len(shape) == 1 and shape[0] is not None:
        array = np.full(shape[0], array)
    if array.ndim != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    ):
        expected = ", ".join("any" if length is None else str(length) for length in shape)
        raise InputError(f"{name} has shape {array.shape}; it must have shape ({expected})")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; every entry must be finite")
    return array


def positive(name: str, value: float, *, or_zero: bool = False) -> float:
    """Return ``value`` if it is a finite number above zero."""
    number = float(finite(name, value))
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'0 or more' if or_zero else 'above 0'}, not {value}")
    return number


def sensor_of_channel(sensor_sizes: Sequence[int]) -> IntArray:
    """Return, for each entry of the stacked readings, the sensor it comes from."""
    if not all(isinstance(size, Integral) and size > 0 for size in sensor_sizes):
        raise InputError(f"sensor_sizes must be whole numbers above 0, not {list(sensor_sizes)}")
    return np.repeat(np.arange(len(sensor_sizes)), np.array(sensor_sizes, dtype=np.intp))


def screen(
    readings: ArrayLike, sensor_of: IntArray, max_reading: float
) -> tuple[FloatArray, BoolArray]:
    """Return the readings and which are usable. A sensor's channels stand or fall together."""
    values = floats("readings", readings)
    if values.shape != sensor_of.shape:
        raise InputError(
            f"readings has shape {values.shape}; give one flat array of {len(sensor_of)} values, "
            "sensor after sensor, with NaN for a missing one"
        )
    return values, ~np.isin(sensor_of, sensor_of[~(np.abs(values) <= max_reading)])
