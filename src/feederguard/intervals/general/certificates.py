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
from feederguard.intervals.general.schedule import CertificateKind, Schedule

_MAX_ROUNDS = 40  # every round is sound; more of them only narrow the intervals
_CLOSE_ENOUGH = 0.05, 0.03  # shares of the width, for the imaginary and the real parts


class _Box:
    """The intervals of all of a design's quantities, with views of their blocks."""

    def __init__(self, design: Design) -> None:
        self.all = np.empty((design.sources.stop + len(design.shares), 2))
        self.all[:] = np.inf * SIDES
        self.current, self.voltage = self.all[: 4 * design.points].reshape(2, -1, 2, 2)
        self.source, self.far = self.all[design.sources], self.all[design.sources.stop :]


class _Measured(NamedTuple):
    vm: FloatArray  # per point, as read
    read: FloatArray  # P and Q as read, per point that draws a current
    bounds: FloatArray  # the same, whatever untrusted meters read
    feeder_power: FloatArray  # per substation row; none if the readings are absent or averaged
    swing: FloatArray = kernels.NO_SWING
    """If the powers are means: the largest magnitudes of P and Q at any moment."""


class Certificates:
    """The proof for one island. Its ``design`` is shared, and changes only if ``growing``."""

    def __init__(self, design: Design, assumptions: Assumptions, growing: bool = False) -> None:
        self.ports = design.ports
        self._design, self._assumptions, self._growing = design, assumptions, growing
        self._trusted = np.ones(design.points, bool)
        self._trusted[: len(self.ports)] = assumptions.trusted[self.ports]
        self._expected = np.flatnonzero(assumptions.metered[self.ports])
        self._is_uncertain = bool(
            assumptions.impedance_tolerance
            or assumptions.unmetered_mva
            or assumptions.substation_error is not None
        )
        self._phasors = Phasors(assumptions.angle_band_deg)
        self._owner = design.meter[: design.drawing].repeat(2)

    def enclose(self, claims: Claims) -> Enclosure | None:
        """The intervals of the island's ports, or None if the assumptions cannot all hold."""
        design, size, wards = self._design, len(self.ports), self._design.response.ward_power
        read, outside = claims.read_power()
        bounds = np.where(self._trusted[:size, None, None], read, claims.bounds)
        vm, feeder_power = np.full((design.points, 2), np.nan), np.zeros((0, 2, 2))
        vm[:size] = claims.vm
        if claims.substation is not None:
            rows = claims.substation[design.response.substation_rows]
            vm[design.drawing :], feeder_power = rows[:, VM], np.ascontiguousarray(rows[:, P:])
        refuted, moment = np.zeros(design.points, bool), None
        if self._assumptions.averaged:
            always, feeder_power = np.concatenate([claims.bounds, wards]), feeder_power[:0]
            moment = self._start(claims.tap_pu, False, claims.swing_pu)
            unread = _Measured(np.full_like(vm, np.nan), always, always, feeder_power)
            if self._narrow(moment, unread, refuted, 0, None) is None:
                return None
        read, bounds = np.concatenate([read, wards]), np.concatenate([bounds, wards])
        given, refuted[:size] = _Measured(vm, read, bounds, feeder_power), outside
        if moment:
            given = given._replace(swing=largest(always))
        known = self._start(claims.tap_pu, claims.free_source, 0.0)
        found = self._narrow(known, given, refuted, claims.liars, moment)
        return found and Enclosure(found.vm[:size], found.refuted[:size])

    def _start(self, tap_pu: float, free_source: bool, swing_pu: float) -> _Box:
        """The intervals that follow from the assumptions alone."""
        design, box = self._design, _Box(self._design)
        box.voltage[:] = self._phasors.possible
        band, levels = self._assumptions.source_band_pu + ROUNDING, len(design.set_point_pu)
        box.source[levels:] = band * SIDES
        radius = swing_pu + np.where(design.response.is_phased, ROUNDING, band)
        box.source[:levels] = (design.set_point_pu + tap_pu)[:, None] + radius[:, None] * SIDES
        if free_source:
            box.source[:levels] = VM_POSSIBLE_PU
        return box

    def _narrow(
        self, known: _Box, given: _Measured, refuted: BoolArray, budget: int, moment: _Box | None
    ) -> Enclosure | None:
        """Narrow ``known`` until it settles: by the disjoint certificates, and then the pools."""
        design, phasors, honest = self._design, self._phasors, _Box(self._design)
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
                if liars < 0 or (refuted & self._trusted).any():
                    return None
                schedule, singles = Schedule(liars), True
            sure = (~refuted if liars == 0 else self._trusted)[:, None]
            np.copyto(known.voltage[:, 0], own, where=sure)
            if schedule.kind is None:
                break
            honest.voltage[:, 0] = np.where(refuted[:, None], np.nan, own)
            # Power readings gain nothing while the voltages could be anywhere.
            self._bound_currents(known, honest, given, refuted | (done == 0), moment)
            if not self._certify(known, honest, liars, schedule.kind, singles):
                return None
            schedule.advance(known.voltage)
        vm = meet(phasors.magnitude(known.voltage, always), np.where(sure, given.vm, np.nan))
        return None if is_empty(vm).any() else Enclosure(vm, refuted)

    def _bound_currents(
        self, known: _Box, honest: _Box, given: _Measured, unread: BoolArray, moment: _Box | None
    ) -> None:
        drawing, voltage = self._design.drawing, (moment or known).voltage
        swing, tangent = given.swing, self._phasors.tangent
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
        self, known: _Box, honest: _Box, liars: int, kind: CertificateKind, singles: bool
    ) -> bool:
        """Narrow ``known`` by one kind of certificates; False if an interval comes out empty."""
        design = self._design
        if len(design.shares):
            currents = known.all[: 2 * design.drawing]
            read = meet(currents, honest.all[: len(currents)])
            known.far[:] = kernels.bound_sums(design.shares, self._owner, currents, read, liars)
        growth = design.growth(known.current, known.source)
        for patch in design.patches:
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
        self._phasors.keep_to_band(known.voltage)
        return not is_empty(known.all).any()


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
    return design
