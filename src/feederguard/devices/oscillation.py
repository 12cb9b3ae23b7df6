"""Finding a sustained oscillation in voltages that arrive step by step."""

import numpy as np

from feederguard._base.arrays import FloatArray, IntArray

LONGEST_STEP_S = 15.0
"""Longer steps cannot tell the inverters' oscillations from the loads' changes."""
_LONGEST_SWING_S = 60.0
_SWINGS = 6  # three periods
_LEAST_OF_LARGEST = 0.5  # sampling makes equal swings look different, though not by more
_NOT_DYING = 0.95  # the last period's swings, over those of each period before


class Oscillation:
    """Follows each port's voltage from turning point to turning point.

    An oscillation is sustained after six swings in a row that are alike in size and duration, last
    at most a minute each, and do not die away. Its amplitude is half the largest of them. It goes
    on until its swings have halved.

    Args:
        step_s: The time between calls of ``add``. Beyond ``LONGEST_STEP_S`` nothing is found.
        noise_pu: A voltage has turned once it has come back by more than this.

    Attributes:
        amplitude_pu: The largest amplitude so far, at any port.
        present_pu: The largest amplitude of the oscillations that are going on now.

    Example:
        >>> oscillation = Oscillation(step_s=1.0)
        >>> for time_s in range(40):
        ...     oscillation.add(np.array([1 + 0.01 * np.sin(np.pi * time_s / 4)]))
        >>> round(oscillation.amplitude_pu, 6)
        0.01
    """

    def __init__(self, step_s: float, noise_pu: float = 1e-6) -> None:
        self._step_s, self._noise_pu = step_s, noise_pu
        self.amplitude_pu = self.present_pu = 0.0
        self._steps = 0

    def _start(self, vm_pu: FloatArray) -> None:
        size = len(vm_pu)
        self._direction = np.ones(size)
        self._peak_pu, self._turn_pu = vm_pu.copy(), vm_pu.copy()
        self._turn_step, self._sustained_pu = np.zeros(size), np.zeros(size)
        self._sizes_pu, self._lengths = np.zeros((_SWINGS, size)), np.zeros((_SWINGS, size))

    def add(self, vm_pu: FloatArray) -> None:
        """Take the next step's voltages, of shape (ports,). NaN is passed over."""
        if self._step_s > LONGEST_STEP_S:
            return
        if not self._steps:
            self._start(vm_pu)
        self._steps += 1
        onward_pu = (vm_pu - self._peak_pu) * self._direction
        turned = onward_pu < -self._noise_pu
        if turned.any():
            self._turn(np.flatnonzero(turned))
        further = turned | (onward_pu > 0) | np.isnan(self._peak_pu)
        self._peak_pu = np.where(further, vm_pu, self._peak_pu)
        if not self._sustained_pu.any():
            self.present_pu = 0.0
            return
        # One that misses its next turn has stopped.
        going_on = self._steps - self._turn_step <= self._lengths[-2:].sum(axis=0) + 1
        self.present_pu = float((self._sustained_pu * going_on).max(initial=0))
        self.amplitude_pu = max(self.amplitude_pu, self.present_pu)

    def _turn(self, ports: IntArray) -> None:
        swing_pu = np.nan_to_num(abs(self._peak_pu[ports] - self._turn_pu[ports]))
        sizes = np.vstack([self._sizes_pu[1:, ports], swing_pu])
        lengths = np.vstack([self._lengths[1:, ports], self._steps - self._turn_step[ports]])
        self._sizes_pu[:, ports], self._lengths[:, ports] = sizes, lengths
        self._turn_pu[ports], self._turn_step[ports] = self._peak_pu[ports], self._steps
        self._direction[ports] *= -1
        periods = lengths[1:] + lengths[:-1]
        sustained = (
            (sizes.min(axis=0) >= _LEAST_OF_LARGEST * sizes.max(axis=0))
            & (sizes[-2:].sum(axis=0) >= _NOT_DYING * (sizes[:4:2] + sizes[1:4:2]).max(axis=0))
            & (periods.max(axis=0) <= 1.25 * periods.min(axis=0) + 1)
            & (lengths.max(axis=0) * self._step_s <= _LONGEST_SWING_S)
        )
        before_pu = self._sustained_pu[ports]
        lasts = (swing_pu / 2 >= _LEAST_OF_LARGEST * before_pu) & (lengths[-1] <= periods[-2] + 1)
        self._sustained_pu[ports] = np.where(sustained, sizes.max(axis=0) / 2, lasts * before_pu)
