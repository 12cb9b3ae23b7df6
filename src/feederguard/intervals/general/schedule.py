"""Which certificates to apply next. Any order is sound; this one spends time where it gains."""

from __future__ import annotations

from enum import Enum

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.intervals.liar_sets import MOST_LIARS

# A stage is over when a round leaves more than a share of the widths. Narrow intervals converge
# so fast that the first share serves; wide ones creep, and get the second.
_NARROW_PU, _SETTLED_NARROW, _SETTLED_WIDE = 0.05, 0.65, 0.93
_MATTERS = 0.05  # of the real parts' width


class Stage(Enum):
    """The pool for the imaginary parts, that for the real parts, or the vote on both."""

    IMAGINARY, REAL, VOTE = range(3)


class Schedule:
    """First the cheap vote until it settles, then the pools. ``stage`` is None at the end."""

    def __init__(self, liars: int) -> None:
        self.stage: Stage | None = Stage.VOTE
        self._has_pools, self._total, self._imaginary = liars <= MOST_LIARS, np.inf, np.inf

    def advance(self, voltage: FloatArray) -> None:
        """Go on, given the intervals (n, 2, 2) of the voltages' parts after the present stage."""
        real, imaginary = (voltage[..., 1] - voltage[..., 0]).mean(axis=0)
        before, self._imaginary = self._imaginary, imaginary
        if self.stage is Stage.IMAGINARY:
            # The imaginary part costs a magnitude about its squared radius.
            matters = imaginary**2 / 4 > _MATTERS * real
            if not (matters and imaginary < _SETTLED_WIDE * before):
                self.stage = Stage.REAL
            return
        narrow, before, self._total = real < _NARROW_PU, self._total, real + imaginary
        gains = self._total < before * (_SETTLED_NARROW if narrow else _SETTLED_WIDE)
        if self.stage is Stage.REAL:
            self.stage = Stage.IMAGINARY if gains and not narrow else None
        elif not gains:
            self.stage = Stage.IMAGINARY if self._has_pools else None
