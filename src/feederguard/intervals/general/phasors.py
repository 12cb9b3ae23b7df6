"""Interval arithmetic on ``|V|² = (Re V)² + (Im V)²``, with V rotated by its reference angle.

A ``voltage`` has the shape (n, 2, 2): the real and the imaginary part, low and high. If it is a
mean over a window, ``always`` bounds it at every moment; otherwise that is None.
"""

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.intervals.assumptions import SIDES, VM_POSSIBLE_PU, largest, meet


class Phasors:
    """Converts between a voltage's magnitude and its parts, within the assumed band of angles."""

    def __init__(self, angle_band_deg: float) -> None:
        angle, (low, high) = np.deg2rad(angle_band_deg), VM_POSSIBLE_PU
        self._cos, self.tangent = np.cos(angle), np.tan(angle)
        self.possible = np.array([[low * self._cos, high], high * np.sin(angle) * SIDES])

    def keep_to_band(self, voltage: FloatArray) -> None:
        """Narrow the imaginary parts in place."""
        voltage[:, 1] = meet(voltage[:, 1], self.tangent * voltage[:, 0, 1:] * SIDES)

    def real_part(
        self, vm: FloatArray, voltage: FloatArray, always: FloatArray | None
    ) -> FloatArray:
        """Where the real part lies if the magnitude lies in ``vm``. NaN stays NaN."""
        if always is None:
            real = np.sqrt(np.maximum(np.maximum(vm, 0) ** 2 - _squares(voltage)[:, ::-1], 0))
        else:
            real = vm - self._excess(always)[:, None] * [1, 0]
        real[:, 0] = np.maximum(real[:, 0], vm[:, 0] * self._cos)
        return real

    def magnitude(self, voltage: FloatArray, always: FloatArray | None) -> FloatArray:
        real = voltage[:, 0]
        if always is None:
            vm = np.sqrt(real**2 + _squares(voltage))
        else:
            vm = real + self._excess(always)[:, None] * [0, 1]
        vm[:, 1] = np.minimum(vm[:, 1], real[:, 1] / self._cos)
        return meet(vm, np.array(VM_POSSIBLE_PU))

    def _excess(self, voltage: FloatArray) -> FloatArray:
        """The most by which a magnitude exceeds its real part."""
        low = voltage[:, 0, 0]
        return np.hypot(low, largest(voltage[:, 1])) - low


def _squares(voltage: FloatArray) -> FloatArray:
    """The intervals of the squared imaginary parts."""
    low, high = voltage[:, 1].T
    return np.column_stack([np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)]) ** 2
