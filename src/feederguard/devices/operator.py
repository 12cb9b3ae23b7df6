"""The operator's rule: tap changer, inverter reference and curtailment."""

from __future__ import annotations

import numpy as np

from feederguard.arrays import FloatArray
from feederguard.devices.inverters import Commands, Inverters
from feederguard.devices.settings import LimitSettings, OperatorSettings
from feederguard.grid.settings import GRACE_S


class Operator:
    """Steers by the highest and the lowest customer voltage that it believes in.

    An action starts when a voltage comes within the margin of its limit, and is taken back step
    by step once there is room to spare. With nothing to go by, everything is held.
    """

    def __init__(
        self, settings: OperatorSettings, limits: LimitSettings, inverters: Inverters
    ) -> None:
        self._settings, self._limits, self._inverters = settings, limits, inverters
        self.tap_position = 0
        self.generation_share = 1.0
        """Generation is held to this share of each rating; at 1 there is no limit."""
        self._reference_pu = 0.0
        self._called_for = (0, 0.0)  # the tap's direction, and since when

    def step(
        self, time_s: float, vm_pu: FloatArray, vm_low_pu: FloatArray, vm_high_pu: FloatArray
    ) -> Commands:
        """Decide the commands for the next step."""
        settings, limits = self._settings, self._limits
        if settings.acts_on == "estimate":
            vm_low_pu = vm_high_pu = vm_pu
        if not np.isnan(vm_low_pu).all():
            # How far past each limit a voltage may be; negative is room.
            over = np.nanmax(vm_high_pu) - limits.vm_max_pu + settings.margin_pu
            under = limits.vm_min_pu + settings.margin_pu - np.nanmin(vm_low_pu)
            room_above, room_below = -over - settings.dead_band_pu, -under - settings.dead_band_pu
            if settings.acts_on == "verdict":
                over = np.nanmax(vm_low_pu) - limits.vm_max_pu
                under = limits.vm_min_pu - np.nanmin(vm_high_pu)
            self._act(time_s, float(over), float(under), float(room_above), float(room_below))
        share, rating_mva = self.generation_share, self._inverters.generator_mva
        return Commands(
            self.tap_position * settings.tap_step_pu,
            np.full(len(vm_pu), self._inverters.settings.vm_ref_pu + self._reference_pu),
            np.where((share < 1) & (rating_mva > 0), share * rating_mva, np.inf),
        )

    def _act(
        self, time_s: float, over: float, under: float, room_above: float, room_below: float
    ) -> None:
        settings = self._settings

        def direction(position: float, step_pu: float) -> int:
            """Up or down if that lessens the worst violation, else back towards neutral."""
            if over > 0 and over > under + step_pu:
                return -1
            if under > 0 and under > over + step_pu:
                return 1
            if position < 0 and room_above > step_pu:
                return 1
            return -1 if position > 0 and room_below > step_pu else 0

        if "tap" in settings.actions:
            self._move_tap(time_s, direction(self.tap_position, settings.tap_step_pu))
        if "reference" in settings.actions:
            step_pu, reach_pu = settings.reference_step_pu, settings.reference_range_pu
            moved = self._reference_pu + step_pu * direction(self._reference_pu, step_pu)
            self._reference_pu = round(min(max(moved, -reach_pu), reach_pu), 12)
        if "curtail" in settings.actions:
            change = settings.curtail_step * ((room_above > 0) - (over > 0))
            self.generation_share = round(min(max(self.generation_share + change, 0), 1), 12)

    def _move_tap(self, time_s: float, direction: int) -> None:
        if direction != self._called_for[0]:
            self._called_for = direction, time_s
        due = time_s - self._called_for[1] >= self._settings.tap_delay_s - GRACE_S
        if due and abs(self.tap_position + direction) <= self._settings.tap_steps:
            self.tap_position += direction
            self._called_for = 0, time_s
