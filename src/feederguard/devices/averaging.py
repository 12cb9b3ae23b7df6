"""The operator's commands, as they apply to readings that are means over several steps."""

from __future__ import annotations

from collections import deque

import numpy as np

from feederguard.devices.commands import Commands
from feederguard.devices.meters import SlidingMean


class AveragedCommands:
    """The mean tap and reference voltage over a window, and the tightest limits in it."""

    def __init__(self, period_s: float, step_s: float) -> None:
        self._tap, self._reference = SlidingMean(period_s, step_s), SlidingMean(period_s, step_s)
        self._past: deque[Commands] = deque(maxlen=self._tap.steps)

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
