"""Which assumptions of the guarantee a simulation breaks, step by step."""

from __future__ import annotations

from collections import deque

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.devices.meters import steps_within
from feederguard.estimators.guarantee import (
    ROUNDING,
    angle_check,
    has_intervals,
    unmetered_budget_mva,
)
from feederguard.estimators.power_range import net_power_range
from feederguard.estimators.protocol import VM_POSSIBLE_PU, Knowledge
from feederguard.intervals.assumptions import TAP_SWING_PU
from feederguard.results.records import Truth
from feederguard.scenario.models import Setup
from feederguard.scenario.reality import Reality


class AssumptionMonitor:
    """Holds the truth against what the estimators were told. docs/field.md names each."""

    def __init__(self, setup: Setup, knowledge: Knowledge) -> None:
        self._setup, self._knowledge, feeder = setup, knowledge, knowledge.feeder
        reality = Reality(setup.reality, feeder, setup.meters, setup.seed)
        self._unknown = np.flatnonzero(reality.unknown)
        self._bounded = has_intervals(feeder) & ~reality.unknown
        late_meters = int(feeder.any_by_meter(reality.late).sum())
        self._always = _broken_by_settings(setup, late_meters)
        self._allowed_mva = unmetered_budget_mva(knowledge)
        self._outside_angles = angle_check(knowledge)
        self._window = steps_within(setup.meters.averaging_s, setup.time.step_s)
        self._taps_pu: deque[float] = deque(maxlen=self._window)
        self._broken_until: dict[str, int] = {}
        self._steps = 0

    def broken(self, time_s: float, truth: Truth) -> list[str]:
        """Those that this step breaks. A mean is spoilt by any moment in its window."""
        vm_pu, powers = truth.momentary[0], truth.momentary[1:].T
        low, high = net_power_range(self._knowledge, truth.commands)
        excess = np.maximum(low - powers, powers - high)[self._bounded]
        at_this_moment = {
            "power_outside_bounds": (excess > ROUNDING).any(),
            "unmetered_power_outside_share": self._too_much_unmetered(powers),
            "source_outside_band": self._source_outside_band(time_s, truth),
            "angle_outside_band": self._angle_outside_band(truth),
            "voltage_outside_range": not (
                VM_POSSIBLE_PU[0] <= vm_pu.min() and vm_pu.max() <= VM_POSSIBLE_PU[1]
            ),
        }
        for name, broken in at_this_moment.items():
            if broken:
                self._broken_until[name] = self._steps + self._window
        names = [name for name, step in self._broken_until.items() if self._steps < step]
        self._steps += 1
        if self._knowledge.feeder.any_by_meter(truth.lying).sum() > self._knowledge.max_attacked:
            names.append("too_many_liars")
        return names + self._always

    def _too_much_unmetered(self, powers: FloatArray) -> bool:
        if not len(self._unknown):
            return False
        return bool(np.hypot(*powers[self._unknown].T).sum() > self._allowed_mva + ROUNDING)

    def _angle_outside_band(self, truth: Truth) -> bool:
        if self._outside_angles is None or truth.angles_deg is None:
            return False
        return bool(self._outside_angles(np.exp(1j * np.deg2rad(truth.angles_deg))).any())

    def _source_outside_band(self, time_s: float, truth: Truth) -> bool:
        setup, set_point_pu = self._setup, self._knowledge.feeder.network.slack_vm_pu
        source_pu = set_point_pu if truth.source_pu is None else truth.source_pu
        off_pu = abs(source_pu + setup.reality.tap_at(time_s) - set_point_pu).max()
        beyond_pu = off_pu - setup.grid.source_band_pu - ROUNDING
        if beyond_pu > 0 and not setup.meters.substation:
            return True
        # A measured voltage needs no band, but a measured mean says little of each moment.
        self._taps_pu.append(truth.commands.tap_pu)
        swing_pu = max(self._taps_pu) - min(self._taps_pu)
        return bool(setup.meters.averaging_s and beyond_pu + swing_pu > TAP_SWING_PU)


def _broken_by_settings(setup: Setup, late_meters: int) -> list[str]:
    reality, estimation, stated = setup.reality, setup.estimation, setup.meters
    true = reality.true_meters(stated)
    ratios = [
        reality.line_factor
        * (1 + sign * reality.line_error)
        * (1 + sign * estimation.impedance_error)
        for sign in (-1, 1)
    ]
    toggled = {str(name).lower() for name in (*reality.opened, *reality.closed)}
    declared = [{str(name).lower() for name in names} for names in estimation.doubtful_switches]
    vm_excess = true.vm_error_pu + abs(reality.vm_offset_pu) - stated.vm_error_pu
    power_excess = (true.power_error_mw - stated.power_error_mw) * (len(stated.channels) > 1)
    step_s = setup.time.step_s
    tests = {
        "impedance_outside_tolerance": max(abs(ratio - 1) for ratio in ratios)
        > estimation.impedance_tolerance + ROUNDING,
        "switching_state_not_declared": bool(toggled) and toggled not in declared,
        "meter_error_outside_bound": max(vm_excess, power_excess) > ROUNDING,
        "averaging_not_declared": max(true.averaging_s, step_s) != max(stated.averaging_s, step_s),
        "too_many_late_meters": late_meters > estimation.late_meters,
    }
    return [name for name, broken in tests.items() if broken]
