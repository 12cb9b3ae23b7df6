"""Intervals on any network: unbalanced, with a neutral, with loops or with several sources.

With ``x`` the currents and source voltages, ``Re V = A x`` exactly. Any weights ``λ`` give a
*certificate* ``Re V_i = λᵀ Re V + (A_i - λᵀ A) x``: readings bound its first term, and interval
arithmetic on ``I = conj(S / V)`` its second. The two are iterated towards a fixed point.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feederguard._base import progress
from feederguard._base.arrays import BoolArray, FloatArray
from feederguard._base.channels import FLOW_CHANNELS, VM, P
from feederguard.grid.feeder import Feeder
from feederguard.intervals import liar_sets
from feederguard.intervals.angles import Reach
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
from feederguard.intervals.general.design import Box, Design
from feederguard.intervals.general.phasors import Phasors
from feederguard.intervals.general.schedule import CertificateKind, Schedule

_MAX_ROUNDS = 40  # every round is sound; more of them only narrow the intervals
_CLOSE_ENOUGH = 0.05, 0.03  # shares of the width, for the imaginary and the real parts
_MARGIN = 0.02  # of its width, by which a box that does not yet map into itself is widened


class _Measured(NamedTuple):
    vm: FloatArray  # per point, as read
    read: FloatArray  # P and Q as read, per point that draws a current
    bounds: FloatArray  # the same, whatever untrusted meters read
    feeder_power: FloatArray  # per substation row; none if the readings are absent or averaged
    trusted: BoolArray  # per point
    phasors: Phasors
    swing: FloatArray = kernels.NO_SWING
    """If the powers are means: the largest magnitudes of P and Q at any moment."""


class Certificates:
    """The proof for one island. Its ``design`` is shared, and changes only if ``growing``."""

    def __init__(self, design: Design, assumptions: Assumptions, growing: bool = False) -> None:
        self.ports, self.reach_deg = design.ports, design.reach.proved_deg
        self._design, self._assumptions, self._growing = design, assumptions, growing
        self._expected = np.flatnonzero(assumptions.metered[self.ports])
        self._is_uncertain = bool(
            assumptions.impedance_tolerance
            or assumptions.unmetered_mva
            or assumptions.doubtful_taps
            or assumptions.substation_error is not None
        )

    def enclose(self, claims: Claims) -> Enclosure | None:
        """The intervals of the island's ports, or None if the assumptions cannot all hold."""
        design, size, wards = self._design, len(self.ports), self._design.response.ward_power
        read, outside = claims.read_power()
        bounds = np.where(claims.trusted[:, None, None], read, claims.bounds)
        trusted, phasors = np.ones(design.points, bool), Phasors(claims.angle_band_deg)
        trusted[:size] = claims.trusted
        vm, feeder_power = np.full((design.points, 2), np.nan), np.zeros((0, 2, 2))
        vm[:size] = claims.vm
        if claims.substation is not None:
            rows = claims.substation[design.response.substation_rows]
            vm[design.drawing :], feeder_power = rows[:, VM], np.ascontiguousarray(rows[:, P:])
        refuted, moment = np.zeros(design.points, bool), None
        if self._assumptions.averaged:
            always, feeder_power = np.concatenate([claims.bounds, wards]), feeder_power[:0]
            moment = self._start(replace(claims, free_source=False), phasors, claims.swing_pu)
            unread = _Measured(vm * np.nan, always, always, feeder_power, trusted, phasors)
            if self._narrow(moment, unread, refuted, 0, None) is None:
                return None
        read, bounds = np.concatenate([read, wards]), np.concatenate([bounds, wards])
        given = _Measured(vm, read, bounds, feeder_power, trusted, phasors)
        refuted[:size] = outside | claims.refuted
        if moment:
            given = given._replace(swing=largest(always))
        known = self._start(claims, phasors, 0.0)
        found = self._narrow(known, given, refuted, claims.liars, moment)
        return found and Enclosure(found.vm[:size], found.refuted[:size], found.turn_deg)

    def reach(self, claims: Claims) -> Reach:
        """Bound the angles by the power bounds and the sources' bands alone.

        A box of voltages is widened until the currents that it allows give voltages strictly
        inside it. A state that moves continuously within the bounds can then never leave it.
        """
        design, angles = self._design, list[float]()
        box = self._start(replace(claims, free_source=False), Phasors(0.0), claims.swing_pu)
        power = np.concatenate([claims.bounds, design.response.ward_power])
        trial = design.response.reference_pu[:, None, None] * np.array([[1.0, 1.0], [0.0, 0.0]])
        for _ in range(_MAX_ROUNDS):
            currents = kernels.bound_currents(trial, power, kernels.NO_SWING, np.inf)
            box.current[: design.drawing] = currents
            design.bound_voltages(box)
            image = box.voltage[np.isfinite(box.voltage[:, 0, 0])]
            real = image[:, 0, 0] if angles else image[:, 0].mean(axis=1)  # to first order
            angles.append(float(np.rad2deg(np.arctan2(largest(image[:, 1]), real).max())))
            own, trial_own = box.voltage[: design.drawing], trial[: design.drawing]
            if (own * SIDES < trial_own * SIDES).all():
                return Reach(angles[-1], angles[0])
            trial = own + _MARGIN * np.diff(own) * SIDES
            if trial[:, 0, 0].min() < VM_POSSIBLE_PU[0]:
                break
        return Reach(np.inf, angles[0])

    def _start(self, claims: Claims, phasors: Phasors, swing_pu: float) -> Box:
        """The intervals that follow from the assumptions alone."""
        design, response, box = self._design, self._design.response, self._design.box()
        box.voltage[:] = phasors.possible
        band = self._assumptions.source_band_pu + swing_pu + ROUNDING
        box.source[:], box.source[response.taps] = band * SIDES, response.compensation.tap_range
        # The band of a source with several phases is that of each phase's departure.
        radius, levels = np.where(response.is_phased, ROUNDING, band), len(design.set_point_pu)
        box.source[:levels] = (design.set_point_pu + claims.tap_pu)[:, None] + np.outer(
            radius, SIDES
        )
        box.source[:levels][[*map(claims.is_free, response.sources.tolist())]] = VM_POSSIBLE_PU
        return box

    def _narrow(
        self, known: Box, given: _Measured, refuted: BoolArray, budget: int, moment: Box | None
    ) -> Enclosure | None:
        """Narrow ``known`` until it settles: by the disjoint certificates, and then the pools."""
        design, phasors, honest = self._design, given.phasors, self._design.box()
        always = moment.voltage if moment else None
        schedule, liars = Schedule(budget), budget
        # Certificates of one meter each matter only if the usual ones fall short.
        missing = np.isnan(given.vm[self._expected, 0]).any()
        singles = bool(missing or self._is_uncertain)
        for done in range(_MAX_ROUNDS):
            own = meet(known.voltage[:, 0], phasors.real_part(given.vm, known.voltage, always))
            false = refuted | is_empty(own)
            if false.any() and (done == 0 or (false != refuted).any()):
                # A refuted meter counts as one of the M, and its readings are discarded.
                meters = np.unique(design.meter[false])
                refuted, liars = np.isin(design.meter, meters), budget - len(meters)
                if liars < 0 or (refuted & given.trusted).any():
                    return None
                schedule, singles = Schedule(liars), True
            sure = (~refuted if liars == 0 else given.trusted)[:, None]
            np.copyto(known.voltage[:, 0], own, where=sure)
            if schedule.kind is None:
                break
            honest.voltage[:, 0] = np.where(refuted[:, None], np.nan, own)
            # Power readings gain nothing while the voltages could be anywhere.
            self._bound_currents(known, honest, given, refuted | (done == 0), moment)
            growth = design.bound_variables(known, honest.all, liars, moment)
            if not self._certify(known, honest, liars, schedule.kind, singles, growth):
                return None
            phasors.keep_to_band(known.voltage)
            if is_empty(known.all).any():
                return None
            schedule.advance(known.voltage)
        vm = meet(phasors.magnitude(known.voltage, always), np.where(sure, given.vm, np.nan))
        real, imaginary = known.voltage.sum(axis=2).T
        turn_deg = float(np.rad2deg(np.arctan2(abs(imaginary), real).max()))
        return None if is_empty(vm).any() else Enclosure(vm, refuted, turn_deg)

    def _bound_currents(
        self, known: Box, honest: Box, given: _Measured, unread: BoolArray, moment: Box | None
    ) -> None:
        drawing, voltage = self._design.drawing, (moment or known).voltage
        swing, tangent = given.swing, given.phasors.tangent
        read = np.where(unread[:drawing, None, None], given.bounds, given.read)
        known.current[:drawing] = kernels.bound_currents(voltage, given.bounds, swing, tangent)
        honest.current[:drawing] = kernels.bound_currents(voltage, read, swing, tangent)
        if moment:
            known.current[:drawing] = meet(known.current[:drawing], moment.current[:drawing])
        if len(given.feeder_power):
            power = given.feeder_power
            sent = kernels.bound_currents(voltage[drawing:], power, kernels.NO_SWING, tangent)
            sent[np.isnan(power).any(axis=(1, 2))] = np.nan
            known.current[drawing:] = meet(known.current[drawing:], sent)

    def _certify(
        self,
        known: Box,
        honest: Box,
        liars: int,
        kind: CertificateKind,
        singles: bool,
        growth: float,
    ) -> bool:
        """Narrow ``known`` by one kind of certificates; False if no set of liars fits."""
        for patch in self._design.patches:
            own, rows = known.all[patch.ids], patch.matrix.shape[1]
            boxes = own, meet(own, honest.all[patch.ids])
            model = patch.matrix, *boxes, patch.meter, patch.meter.max() + 1, liars
            if kind is CertificateKind.DISJOINT:
                groups, usual, weights, slack = patch.disjoint
                groups = groups if singles else groups[:usual]
                entries = weights.indptr, weights.indices, weights.data
                kernels.apply_disjoint(*model, groups, *entries, growth * slack)
            else:
                *pool, slack = patch.pools[kind.value]
                effort = _CLOSE_ENOUGH[kind.value], self._growing
                if not liar_sets.narrow(*model, *pool, growth * slack, *effort):
                    return False
            known.all[patch.ids[rows:]] = own[rows:]
        return True


def design_certificates(feeder: Feeder, nodes: BoolArray, assumptions: Assumptions) -> Design:
    """Design an island's certificates. The pools are generated on a few synthetic states."""
    design = Design(feeder, nodes, assumptions)
    proof = Certificates(design, assumptions, growing=True)
    bounds, size = assumptions.power[design.ports], len(design.ports)
    # Impedance errors act much like uncertain flows, which favour near meters.
    margin = assumptions.impedance_tolerance * largest(bounds)[..., None] * SIDES
    rng = np.random.default_rng(0)
    progress.stage("choosing the intervals' certificates")
    for share, error in design.effort.states if assumptions.liars <= liar_sets.MOST_LIARS else ():
        power = np.clip(share * bounds.sum(axis=2), bounds[..., 0], bounds[..., 1])
        vm_pu, sent = design.response.magnitudes(power)
        vm_pu += error * assumptions.vm_error_pu * rng.uniform(-1, 1, len(vm_pu))
        readings, substation = np.full((len(FLOW_CHANNELS), feeder.size), np.nan), None
        readings[:, design.ports] = np.c_[vm_pu[:size], power].T
        if design.points > design.drawing:
            substation = np.full((len(FLOW_CHANNELS), feeder.substations.size), np.nan)
            substation[:, design.response.substation_rows] = np.c_[vm_pu[design.drawing :], sent].T
        claims = assumptions.claims(readings, assumptions.power, 0.0, substation).at(design.ports)
        proof.enclose(replace(claims, power=claims.power + margin, bounds=claims.bounds + margin))
    progress.stage("bounding the effect of model errors on the intervals")
    design.add_slacks()
    unread = np.full((len(FLOW_CHANNELS), feeder.size), np.nan)
    design.reach = proof.reach(assumptions.claims(unread, assumptions.power).at(design.ports))
    return design
