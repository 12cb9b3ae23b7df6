"""The operator's rule: tap changer, inverter reference, curtailment and disconnection."""

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.devices.commands import Commands
from feederguard.devices.inverters.commissioned import Inverters
from feederguard.devices.settings import LimitSettings, OperatorSettings
from feederguard.errors import name_some, warn
from feederguard.grid.settings import GRACE_S


def generation_limit_mw(inverters: Inverters, share: float) -> FloatArray:
    """Each port's limit when generation is held to a share of its rating; at 1 there is none."""
    rating_mva = inverters.generator_mva
    return np.where((share < 1) & (rating_mva > 0), share * rating_mva, np.inf)


class Operator:
    """Steers by the highest and the lowest voltage that it believes in, over all ports.

    An action starts when a voltage comes within the margin of its limit, and is taken back step
    by step once there is room to spare. With nothing to go by, everything is held, and a warning
    says so.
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
        self._named_steps = np.zeros(len(inverters.sites.ports), int)
        self._off_until_s = np.full(len(inverters.sites.ports), -np.inf)
        self._started = self._warned = False

    def step(
        self,
        time_s: float,
        vm_pu: FloatArray,
        vm_low_pu: FloatArray,
        vm_high_pu: FloatArray,
        inverter_suspect: BoolArray | None = None,
    ) -> Commands:
        """Decide the commands for the next step, from a method's output for each port."""
        settings, limits = self._settings, self._limits
        if settings.acts_on == "estimate":
            vm_low_pu = vm_high_pu = vm_pu
        blind = np.isnan(vm_low_pu)
        if blind.any() and not self._warned:
            self._say_what_is_lacking(time_s, blind, np.isfinite(vm_pu))
        self._started = True
        if not blind.all():
            # How far past each limit a voltage may be; negative is room.
            over = np.nanmax(vm_high_pu) - limits.vm_max_pu + settings.margin_pu
            under = limits.vm_min_pu + settings.margin_pu - np.nanmin(vm_low_pu)
            room_above, room_below = -over - settings.dead_band_pu, -under - settings.dead_band_pu
            if settings.acts_on == "verdict":
                over = np.nanmax(vm_low_pu) - limits.vm_max_pu
                under = limits.vm_min_pu - np.nanmin(vm_high_pu)
            self._act(time_s, float(over), float(under), float(room_above), float(room_below))
        return Commands(
            self.tap_position * settings.tap_step_pu,
            np.full(len(vm_pu), self._inverters.settings.vm_ref_pu + self._reference_pu),
            generation_limit_mw(self._inverters, self.generation_share),
            self._disconnect(time_s, inverter_suspect),
        )

    def _say_what_is_lacking(self, time_s: float, blind: BoolArray, estimated: BoolArray) -> None:
        """Warn once. The first step may carry nothing but a link's initial data."""
        acts_on, lacking = self._settings.acts_on, blind & estimated
        if blind.all() and (self._started or lacking.any()):
            where, outcome = "", "it holds its commands while none come"
        elif lacking.any():
            where = " for " + name_some("bus", np.unique(self._inverters.feeder.buses[lacking]))
            outcome = "it does not see their voltages"
        else:
            return
        what, fix = "interval", '; see the verdicts and their cause, or use acts_on = "estimate"'
        if acts_on == "estimate":
            what, fix = "estimate", "; trust a method that estimates voltages"
        self._warned = True
        warn(
            f'operator: acts_on is "{acts_on}", but no {what} came{where} at {time_s:g} s, so '
            f"{outcome}{fix}"
        )

    def _disconnect(self, time_s: float, inverter_suspect: BoolArray | None) -> BoolArray:
        """The ports of the inverters that have been named for long enough."""
        settings, sites = self._settings, self._inverters.sites
        disconnect = np.zeros(len(self._inverters.present), bool)
        if "disconnect" in settings.actions and inverter_suspect is not None:
            named = sites.combine(np.logical_or, inverter_suspect[sites.ports])
            connected = time_s >= self._off_until_s - GRACE_S
            self._named_steps = (self._named_steps + 1) * (named & connected)
            due = self._named_steps >= settings.disconnect_after
            self._off_until_s[due] = time_s + (settings.reconnect_s or np.inf)
            disconnect[sites.ports] = due | ~connected
        return disconnect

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
