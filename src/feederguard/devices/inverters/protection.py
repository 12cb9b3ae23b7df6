"""Definite-time over- and undervoltage protection, and the ramped return to service."""

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.devices.settings import InverterSettings
from feederguard.grid.settings import GRACE_S


class Protection:
    """The timers of IEEE 1547's voltage trips and of entering service, for ``size`` ports.

    Attributes:
        tripped: Which are out of service.
    """

    def __init__(self, settings: InverterSettings, size: int) -> None:
        self._settings = settings
        limits = np.reshape(settings.trip_limits, (-1, 2))
        self._limit_pu, self._clearing_s = limits[:, :1], limits[:, 1:]
        self._upper = self._limit_pu >= settings.return_vm_pu[1]
        self._beyond_s = np.zeros((len(limits), size))
        self._normal_s = np.zeros(size)
        self._in_service_s = np.full(size, np.inf)
        self.tripped: BoolArray = np.zeros(size, bool)

    def advance(
        self, lowest_pu: FloatArray, highest_pu: FloatArray, step_s: float, forced: BoolArray
    ) -> None:
        """Let a step pass at each device's lowest and highest voltage. ``forced`` ones trip."""
        settings = self._settings
        beyond = np.where(self._upper, highest_pu > self._limit_pu, lowest_pu < self._limit_pu)
        self._beyond_s = (self._beyond_s + step_s) * beyond
        due = (beyond & (self._beyond_s >= self._clearing_s - GRACE_S)).any(axis=0) | forced
        normal = (lowest_pu >= settings.return_vm_pu[0]) & (highest_pu <= settings.return_vm_pu[1])
        self._normal_s = (self._normal_s + step_s) * (normal & ~forced)
        overdue_s = self._normal_s - settings.return_delay_s
        self._in_service_s = np.where(
            self.tripped, np.maximum(overdue_s, 0), self._in_service_s + step_s
        )
        self.tripped = due | (self.tripped & ~(normal & (overdue_s >= -GRACE_S)))

    @property
    def power_share(self) -> FloatArray:
        """The share of its rating that each may give: 0 while tripped, and then a ramp."""
        ramp_s = self._settings.return_ramp_s
        return ~self.tripped * (np.minimum(self._in_service_s / ramp_s, 1) if ramp_s else 1.0)
