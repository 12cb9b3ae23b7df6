"""Intervals on any network: unbalanced, with a neutral, with loops or with several sources."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feederguard._base import progress
from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.grid.feeder import Feeder
from feederguard.intervals import liar_sets
from feederguard.intervals.assumptions import (
    ROUNDING,
    SIDES,
    VM_POSSIBLE_PU,
    Assumptions,
    Claims,
    Enclosure,
    is_empty,
    largest,
    meet,
)
from feederguard.intervals.general import kernels
from feederguard.intervals.general.design import Design
from feederguard.intervals.general.phasors import Phasors
from feederguard.intervals.general.schedule import Schedule, Stage

_MAX_ROUNDS = 40  # every round is sound; more of them only narrow the intervals
_CLOSE_ENOUGH = 0.05, 0.03  # shares of the width, for the imaginary and the real parts
_NO_SWING = np.zeros((0, 2))


class _Box:
    """The intervals of all of a design's quantities, with views of their blocks."""

    def __init__(self, design: Design) -> None:
        self.all = np.empty((design.sources.stop + len(design.shares), 2))
        self.all[:] = np.inf * SIDES
        self.current, self.voltage = self.all[: 4 * design.points].reshape(2, -1, 2, 2)
        self.source, self.far = self.all[design.sources], self.all[design.sources.stop :]


class _Evidence(NamedTuple):
    vm: FloatArray
    """Per point."""
    read: FloatArray
    bounds: FloatArray
    """Both per point that draws a current."""
    feeder_power: FloatArray
    """Per substation row, if it is of use."""
    swing: FloatArray = _NO_SWING
    """If the powers are means: the largest magnitudes of P and Q at any moment."""


class Certificates:
    """The proof for one island. Its ``design`` is shared, and changes only while ``learning``."""

    def __init__(self, design: Design, assumptions: Assumptions, learning: bool = False) -> None:
        self.ports = design.ports
        self._design, self._assumptions, self._learning = design, assumptions, learning
        self._trusted = np.ones(design.points, bool)
        self._trusted[: len(self.ports)] = assumptions.trusted[self.ports]
        self._expected = np.flatnonzero(assumptions.metered[self.ports])
        self._is_doubtful = bool(
            assumptions.impedance_tolerance
            or assumptions.unmetered_mva
            or assumptions.substation_error is not None
        )
        self._phasors = Phasors(assumptions.angle_band_deg)
        self._column_meter = design.meter[: design.drawing].repeat(2)

    def enclose(self, claims: Claims) -> Enclosure | None:
        """The intervals of the island's ports, or None if the assumptions cannot all hold."""
        design, size, wards = self._design, len(self.ports), self._design.response.ward_power
        read, outside = claims.read_power()
        bounds = np.where(self._trusted[:size, None, None], read, claims.bounds)
        vm, feeder_power = np.full((design.points, 2), np.nan), np.zeros((0, 2, 2))
        vm[:size] = claims.vm
        if claims.substation is not None:
            rows = claims.substation[design.response.substation_rows]
            vm[design.drawing :], feeder_power = rows[:, 0], np.ascontiguousarray(rows[:, 1:])
        exposed, moment = np.zeros(design.points, bool), None
        if self._assumptions.averaged:
            always, feeder_power = np.concatenate([claims.bounds, wards]), feeder_power[:0]
            moment = self._start(claims.tap_pu, False, claims.swing_pu)
            nothing = _Evidence(np.full_like(vm, np.nan), always, always, feeder_power)
            if self._narrow(moment, nothing, exposed, 0, None) is None:
                return None
        read, bounds = np.concatenate([read, wards]), np.concatenate([bounds, wards])
        evidence, exposed[:size] = _Evidence(vm, read, bounds, feeder_power), outside
        if moment:
            evidence = evidence._replace(swing=largest(always))
        known = self._start(claims.tap_pu, claims.free_source, 0.0)
        found = self._narrow(known, evidence, exposed, claims.liars, moment)
        return found and Enclosure(found.vm[:size], found.exposed[:size])

    def _start(self, tap_pu: float, free_source: bool, swing_pu: float) -> _Box:
        """What the assumptions say before any reading."""
        design, box = self._design, _Box(self._design)
        box.voltage[:] = self._phasors.possible
        band, levels = self._assumptions.source_band_pu + ROUNDING, len(design.set_point_pu)
        box.source[levels:] = band * SIDES
        reach = swing_pu + np.where(design.response.is_phased, ROUNDING, band)
        box.source[:levels] = (design.set_point_pu + tap_pu)[:, None] + reach[:, None] * SIDES
        if free_source:
            box.source[:levels] = VM_POSSIBLE_PU
        return box

    def _narrow(
        self, known: _Box, evidence: _Evidence, exposed: BoolArray, budget: int, moment: _Box | None
    ) -> Enclosure | None:
        """Go round until ``known`` settles: first by the vote, and then by the pools."""
        design, phasors, honest = self._design, self._phasors, _Box(self._design)
        always = moment.voltage if moment else None
        schedule, liars = Schedule(budget), budget
        # Certificates of one meter each matter only if the usual ones fall short.
        unheard = np.isnan(evidence.vm[self._expected, 0]).any()
        singles = bool(unheard or self._is_doubtful)
        for done in range(_MAX_ROUNDS):
            own = meet(known.voltage[:, 0], phasors.real_part(evidence.vm, known.voltage, always))
            false = exposed | is_empty(own)
            if false.any() and (done == 0 or (false != exposed).any()):
                # A meter that is proven false uses up one of the M, and has no further say.
                meters = np.unique(design.meter[false])
                exposed, liars = np.isin(design.meter, meters), budget - len(meters)
                if liars < 0 or (exposed & self._trusted).any():
                    return None
                schedule, singles = Schedule(liars), True
            sure = (~exposed if liars == 0 else self._trusted)[:, None]
            np.copyto(known.voltage[:, 0], own, where=sure)
            if schedule.stage is None:
                break
            honest.voltage[:, 0] = np.where(exposed[:, None], np.nan, own)
            # Power readings gain nothing while the voltages could be anywhere.
            self._bound_currents(known, honest, evidence, exposed | (done == 0), moment)
            if not self._certify(known, honest, liars, schedule.stage, singles):
                return None
            schedule.advance(known.voltage)
        vm = meet(phasors.magnitude(known.voltage, always), np.where(sure, evidence.vm, np.nan))
        return None if is_empty(vm).any() else Enclosure(vm, exposed)

    def _bound_currents(
        self, known: _Box, honest: _Box, evidence: _Evidence, unread: BoolArray, moment: _Box | None
    ) -> None:
        drawing, voltage = self._design.drawing, (moment or known).voltage
        swing, tangent = evidence.swing, self._phasors.tangent
        read = np.where(unread[:drawing, None, None], evidence.bounds, evidence.read)
        known.current[:drawing] = kernels.bound_currents(voltage, evidence.bounds, swing, tangent)
        honest.current[:drawing] = kernels.bound_currents(voltage, read, swing, tangent)
        if moment:
            known.current[:drawing] = meet(known.current[:drawing], moment.current[:drawing])
        if len(evidence.feeder_power):
            sent = kernels.bound_currents(
                voltage[drawing:], evidence.feeder_power, _NO_SWING, tangent
            )
            sent[np.isnan(evidence.feeder_power).any(axis=(1, 2))] = np.nan
            known.current[drawing:] = meet(known.current[drawing:], sent)

    def _certify(self, known: _Box, honest: _Box, liars: int, stage: Stage, singles: bool) -> bool:
        """Narrow ``known`` by one stage's certificates; False if that leaves nothing."""
        design = self._design
        if len(design.shares):
            currents = known.all[: 2 * design.drawing]
            read = meet(currents, honest.all[: len(currents)])
            known.far[:] = kernels.bound_sums(
                design.shares, self._column_meter, currents, read, liars
            )
        growth = design.growth(known.current, known.source)
        for patch in design.patches:
            own, rows = known.all[patch.ids], patch.matrix.shape[1]
            boxes = own, meet(own, honest.all[patch.ids])
            model = patch.matrix, *boxes, patch.meter, patch.meter.max() + 1, liars
            if stage is Stage.VOTE:
                groups, usual, weights, slack = patch.ballots
                groups = groups if singles else groups[:usual]
                kernels.vote(
                    *model, groups, weights.indptr, weights.indices, weights.data, growth * slack
                )
            else:
                *pool, slack = patch.pools[stage.value]
                effort = _CLOSE_ENOUGH[stage.value], self._learning
                if not liar_sets.narrow(*model, *pool, growth * slack, *effort):
                    return False
            known.all[patch.ids[rows:]] = own[rows:]
        self._phasors.keep_to_band(known.voltage)
        return not is_empty(known.all).any()


def design_certificates(feeder: Feeder, nodes: BoolArray, assumptions: Assumptions) -> Design:
    """Design an island's certificates. Its pools learn from made-up readings of a few states."""
    design = Design(feeder, nodes, assumptions)
    learner = Certificates(design, assumptions, learning=True)
    bounds, size = assumptions.power[design.ports], len(design.ports)
    # Wrong lines act much like uncertain flows, which favour near meters.
    unsure = assumptions.impedance_tolerance * largest(bounds)[..., None] * SIDES
    rng = np.random.default_rng(0)
    progress.stage("choosing the intervals' certificates")
    for share, error in design.effort.lessons if assumptions.liars <= liar_sets.MOST_LIARS else ():
        power = np.clip(share * bounds.sum(axis=2), bounds[..., 0], bounds[..., 1])
        vm_pu, sent = design.response.magnitudes(power)
        vm_pu += error * assumptions.vm_error_pu * rng.uniform(-1, 1, len(vm_pu))
        readings, substation = np.full((3, feeder.size), np.nan), None
        readings[:, design.ports] = np.c_[vm_pu[:size], power].T
        if design.points > design.drawing:
            substation = np.full((3, feeder.substations.size), np.nan)
            substation[:, design.response.substation_rows] = np.c_[vm_pu[design.drawing :], sent].T
        claims = assumptions.claims(readings, assumptions.power, 0.0, substation).at(design.ports)
        learner.enclose(replace(claims, power=claims.power + unsure, bounds=claims.bounds + unsure))
    progress.stage("bounding the model's doubts")
    design.add_slacks()
    return design
