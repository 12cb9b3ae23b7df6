"""Means over a sliding window of steps, as averaging meters take them."""

from __future__ import annotations

import copy
import math
from collections import deque

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.devices.commands import Commands


def steps_within(period_s: float, step_s: float) -> int:
    """How many steps it takes to cover a period; at least one."""
    return max(1, math.ceil(round(period_s / step_s, 6)))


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

    def copy(self) -> SlidingMean:
        """A mean in the same state, which goes on independently."""
        twin = copy.copy(self)
        twin._past = self._past.copy()
        return twin


class AveragedCommands:
    """The commands as they apply to averaged readings.

    Those are the mean tap and reference voltage over the window, and the tightest limits in it.
    """

    def __init__(self, period_s: float, step_s: float) -> None:
        self._tap, self._reference = SlidingMean(period_s, step_s), SlidingMean(period_s, step_s)
        self._past: deque[Commands] = deque(maxlen=self._tap.steps)

    def copy(self) -> AveragedCommands:
        """A window in the same state, which goes on independently."""
        twin = copy.copy(self)
        twin._tap, twin._reference = self._tap.copy(), self._reference.copy()
        twin._past = self._past.copy()
        return twin

    def add(self, commands: Commands) -> Commands:
        """Take in the commands of a step, and return those of the window that ends with it."""
        if self._tap.steps == 1:
            return commands
        self._past.append(commands)
        off = [past.disconnect for past in self._past if past.disconnect is not None]
        return Commands(
            tap_pu=float(self._tap.add(np.array(commands.tap_pu))),
            vm_ref_pu=self._reference.add(commands.vm_ref_pu),
            p_limit_mw=np.min([past.p_limit_mw for past in self._past], axis=0),
            disconnect=np.any(off, axis=0) if off else None,
        )
