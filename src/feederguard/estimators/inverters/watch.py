"""Naming the inverters that do not follow their curves, and noticing an oscillation."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.devices.commands import Controls
from feederguard.devices.inverters.protection import Protection
from feederguard.devices.oscillation import LONGEST_STEP_S, Oscillation
from feederguard.estimators.inverters.evidence import PowerEvidence, VoltageEvidence
from feederguard.estimators.protocol import Estimate, Knowledge, Readings
from feederguard.intervals.assumptions import VM_POSSIBLE_PU

OSCILLATING = "the voltages oscillate"
BEYOND_REACH = "the voltages are beyond what honest inverters allow"

# An estimate is better than one meter, whose error has a deviation of 0.41 of its bound.
_MARGIN_OF_ERROR_BOUND, _LEAST_MARGIN_PU = 0.7, 5e-4
_OFF_STEPS, _OF_LAST_STEPS = 2, 3  # one outlying step names nobody


class _Recent(NamedTuple):
    """The latest few ranges, each of shape (2, ports): the low ends, then the high ends."""

    steps: int
    ranges: tuple[FloatArray, ...] = ()

    def then(self, latest: FloatArray) -> _Recent:
        return _Recent(self.steps, (*self.ranges, latest)[-self.steps :])

    @property
    def hull(self) -> FloatArray:
        return self.ranges[0] if len(self.ranges) == 1 else _hull(np.concatenate(self.ranges))


def _hull(rows: FloatArray) -> FloatArray:
    return np.array([rows.min(axis=0), rows.max(axis=0)])


class InverterWatch:
    """Compares what each inverter's meter reads with what its curve gives at the secure voltage.

    Use it as the last stage of an estimator, and call ``apply`` once a step. It names an inverter
    that is off now, and was in one of the two steps before. That takes Q readings: from voltages
    alone it can only find that some inverters are off.

    Args:
        knowledge: What the estimator is told.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge, inverters = knowledge, knowledge.inverters
        self._ports, settings = inverters.sites.ports, inverters.settings
        self._reads_q = "q_mvar" in knowledge.meters.channels
        self._by_power, self._by_voltage = PowerEvidence(knowledge), VoltageEvidence(knowledge)
        self._error_pu = max(
            _MARGIN_OF_ERROR_BOUND * knowledge.meters.vm_error_pu, _LEAST_MARGIN_PU
        )
        self._lags = inverters.dynamics(knowledge.step_s) == "lag"
        delayed = self._lags * (1 + math.ceil(settings.delay_s / knowledge.step_s))
        averaged = math.ceil(knowledge.meters.averaging_s / knowledge.step_s)

        self._voltages = _Recent(1 + delayed)
        self._injections = self._generations = _Recent(1 + averaged)
        self._q_mvar = np.outer([-1, 1], inverters.q_limit_mvar[self._ports])
        self._off: tuple[BoolArray, ...] = ()
        self._named = np.zeros(len(self._ports), bool)
        self._protection = Protection(settings, len(self._ports)) if settings.trip else None
        self._oscillation = None
        if knowledge.step_s <= LONGEST_STEP_S:
            self._oscillation = Oscillation(knowledge.step_s, 2 * self._error_pu)

    def copy(self) -> InverterWatch:
        """A watch in the same state, which goes on independently."""
        twin = copy.copy(self)  # arrays and tuples are replaced at each step, never changed
        twin._protection = copy.copy(self._protection)
        twin._oscillation = copy.deepcopy(self._oscillation)
        return twin

    def apply(self, readings: Readings, estimate: Estimate) -> Estimate:
        """Judge one step.

        Args:
            readings: The step's reports.
            estimate: The secure estimate for them, with the meters that it suspects.

        Returns:
            ``estimate`` with ``inverter_suspect`` if there are inverters and Q readings, and with
            ``OSCILLATING`` or ``BEYOND_REACH`` among its findings where they apply.
        """
        vm_pu, findings = estimate.vm_pu, estimate.findings
        if vm_pu is None or not len(self._ports):
            return estimate
        if self._oscillation:
            self._oscillation.add(vm_pu)
            if self._oscillation.present_pu:
                findings += (OSCILLATING,)
        controls = Controls.obeying(readings.commands)
        p_gen_mw = self._by_power.generation_range(readings, controls)
        q_mvar = self._honest_range(self._voltage_range(readings, estimate), p_gen_mw, controls)
        # An averaging meter still shows the steps before.
        self._injections = self._injections.then(q_mvar)
        self._generations = self._generations.then(p_gen_mw)
        q_mvar, most_mw = self._injections.hull, self._generations.hull[1]
        if not self._reads_q:
            beyond = self._by_voltage.beyond_reach(readings, estimate, q_mvar, self._error_pu)
            if self._lasting(np.full(len(self._ports), beyond)).any():
                findings += (BEYOND_REACH,)
            return replace(estimate, findings=findings)
        off = self._by_power.off(readings, estimate.suspect, q_mvar, most_mw)
        named = self._lasting(self._knowledge.inverters.sites.combine(np.logical_or, off))
        # A disconnected inverter gives no new readings, so it stays named.
        self._named = named | (self._named & (controls.in_service[self._ports] <= 0))
        suspect = np.zeros(len(vm_pu), bool)
        suspect[self._ports] = self._named
        return replace(estimate, inverter_suspect=suspect, findings=findings)

    def _lasting(self, off: BoolArray) -> BoolArray:
        self._off = (*self._off, off)[-_OF_LAST_STEPS:]
        return off & (np.add.reduce(self._off) >= _OFF_STEPS)

    def _voltage_range(self, readings: Readings, estimate: Estimate) -> FloatArray:
        """Rows of the lowest and highest voltage that the inverters may be answering.

        It spans the estimate and the meter's own reading, unless that is a known lie. So a wrong
        network model gets nobody named.
        """
        assert estimate.vm_pu is not None
        vm_pu, read_pu = estimate.vm_pu[self._ports], readings.vm_pu[self._ports]
        if estimate.suspect is not None and not estimate.unexplained:
            read_pu = np.where(estimate.suspect[self._ports], vm_pu, read_pu)
        span = np.array([np.fmin(vm_pu, read_pu), np.fmax(vm_pu, read_pu)])
        span[0] = np.fmax(span[0] - self._error_pu, VM_POSSIBLE_PU[0])
        span[1] = np.fmin(span[1] + self._error_pu, VM_POSSIBLE_PU[1])
        self._voltages = self._voltages.then(span)
        return self._voltages.hull

    def _honest_range(
        self, vm_pu: FloatArray, p_gen_mw: FloatArray, controls: Controls
    ) -> FloatArray:
        """Rows of the least and most reactive power that honest inverters may be injecting."""
        inverters, step_s = self._knowledge.inverters, self._knowledge.step_s
        sensed_pu = inverters.sites.mean(vm_pu).ravel()
        sun_matters = not (inverters.curve.reactive_first and inverters.settings.q_at_night)
        targets = np.concatenate(
            [
                inverters.response(inverters.at_ports(p_mw), controls).steady(sensed_pu)[1]
                for p_mw in p_gen_mw[: 1 + sun_matters]
            ]
        ).reshape(-1, len(self._ports))
        if self._protection:
            # It trips no later than the real one, and returns no earlier.
            targets = np.vstack([targets, targets[0] * ~self._protection.tripped])
            lowest_pu = inverters.sites.combine(np.minimum, vm_pu[0])
            highest_pu = inverters.sites.combine(np.maximum, vm_pu[1])
            forced = controls.in_service[self._ports] <= 0
            self._protection.advance(lowest_pu, highest_pu, step_s, forced)
            targets = np.vstack([targets, targets[0] * ~self._protection.tripped])
        if self._lags:
            kept = math.exp(-step_s / inverters.curve.tau_s) if len(self._off) else 1.0
            span = _hull(targets)
            targets = np.vstack([span, kept * self._q_mvar + (1 - kept) * span])
        self._q_mvar = _hull(targets)
        return self._q_mvar
