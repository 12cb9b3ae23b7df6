"""Wrong phases and taps as benign causes. One step cannot tell them from a lie, but several can.

So when meters keep misfitting, the last steps get the tests of ``calibrate``. What passes becomes
the estimator's model, and a finding. The intervals stay with the records.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard._base.channels import VM
from feederguard.calibration.fitting import RecordFit
from feederguard.calibration.residuals import moves_by_itself
from feederguard.calibration.taps import TapFit
from feederguard.errors import PowerFlowError, name_some
from feederguard.estimators.protocol import Knowledge, Readings
from feederguard.estimators.records.history import measurements
from feederguard.estimators.screening import Screened
from feederguard.grid.feeder import Feeder
from feederguard.grid.records.phases import PHASES
from feederguard.grid.records.supply import supplied_by
from feederguard.grid.records.taps import Tap

_FIRST_REVIEWS, _REVIEW_STEPS = (4, 8, 12, 16, 24, 32), 48
_WINDOW, _WINDOW_WITHOUT_PHASES = 96, 12
_RANK, _RANK_WITHOUT_PHASES = 240, 100
_MOST_FINDINGS = 20
ADVICE = "run feederguard calibrate"


@dataclass(frozen=True, eq=False)
class Belief:
    """The records as the estimator takes them.

    Attributes:
        feeder: With the phases and taps that the readings have shown.
        changed: The ports whose phase or tap that changes.
        or_lie: The ports that fit another tap, but are so few that they could all lie.
        findings: A sentence for each customer and transformer.
    """

    feeder: Feeder
    changed: BoolArray
    or_lie: BoolArray
    findings: tuple[str, ...] = ()

    def without_doubted(self, screened: Screened) -> Screened:
        """The voltages of ``or_lie`` are left out, so that they do not use up M."""
        if not self.or_lie.any():
            return screened
        usable = screened.usable.copy()
        usable[self.or_lie, VM] = False
        return replace(screened, values=screened.values * usable, usable=usable)

    def doubted_chi2(self, readings: Readings, vm_pu: FloatArray, variance: float) -> FloatArray:
        """By meter, the statistic of the voltages that were left out, against an estimate."""
        gaps = np.nan_to_num(readings.vm_pu - vm_pu).clip(-1, 1) * self.or_lie
        return np.bincount(self.feeder.meter_of, gaps**2) / variance


def fixed_taps_of(knowledge: Knowledge) -> tuple[list[Tap], list[Tap]]:
    """The taps that shift every voltage that is read, like a source, and those that shift some."""
    feeder = knowledge.feeder
    taps = [tap for tap in feeder.taps.values() if not moves_by_itself(tap)]
    nodes = feeder.nodes[knowledge.metered]
    if knowledge.meters.substation:
        nodes = np.r_[nodes, feeder.substations.nodes]
    supplied = supplied_by(feeder.network, taps, nodes)
    supplied = [each for each in supplied if each.tap not in knowledge.doubtful_taps]
    whole = [each.tap for each in supplied if len(each.places) == len(nodes)]
    return whole, [each.tap for each in supplied if len(each.places) < len(nodes)]


@dataclass(frozen=True, eq=False)
class RecordReview:
    """The last steps' readings, and what follows from them. Copies of an estimator share one.

    Attributes:
        taps: The names of the transformers that are tested.
        earlier: The belief before this step's review.
        troubled: Whether a step since the last review had to exclude a meter or doubt the model.
    """

    knowledge: Knowledge
    taps: frozenset[str]
    earlier: Belief
    history: tuple[Readings, ...] = ()
    steps: int = 0
    troubled: bool = False

    @classmethod
    def begin(cls, knowledge: Knowledge, taps: list[Tap]) -> RecordReview:
        none = np.zeros(knowledge.feeder.size, bool)
        return cls(knowledge, frozenset(t.name for t in taps), Belief(knowledge.feeder, none, none))

    def beginning_with(self, readings: Readings) -> RecordReview:
        """A review of the first step's own readings, before they are estimated."""
        return replace(self, history=(readings,), troubled=True)

    def after(self, readings: Readings, troubled: bool) -> RecordReview:
        """The review of the next step."""
        has_phases = bool(self.knowledge.feeder.services)
        if not (has_phases or self.taps):
            return self
        vm_pu, p_mw, q_mvar = np.array([readings.vm_pu, readings.p_mw, readings.q_mvar], float)
        history = (
            *self.history[: self.steps],
            replace(readings, vm_pu=vm_pu, p_mw=p_mw, q_mvar=q_mvar),
        )
        history = history[-(_WINDOW if has_phases else _WINDOW_WITHOUT_PHASES) :]
        troubled |= self.troubled and not self._is_due
        return RecordReview(
            self.knowledge, self.taps, self.belief, history, self.steps + 1, troubled
        )

    @property
    def _is_due(self) -> bool:
        return self.steps in _FIRST_REVIEWS or self.steps % _REVIEW_STEPS == 0

    @cached_property
    def belief(self) -> Belief:
        """For the coming step. It is the same object for as long as nothing changes."""
        if not (self._is_due and (self.troubled or self.earlier.findings)):
            return self.earlier
        feeder = self.knowledge.feeder
        try:
            rank = _RANK if feeder.services else _RANK_WITHOUT_PHASES
            fit = RecordFit(feeder, measurements(self.knowledge, self.history), rank, guess=True)
            fit.mend(["phases"] * bool(feeder.services))
            shifted = [tap for tap in fit.test_taps(self.taps) if tap.moves]
        except PowerFlowError:
            return self.earlier
        changed, or_lie = np.zeros((2, feeder.size), bool)
        changed[list(fit.moved)] = True
        for tap in shifted:
            (or_lie if tap.forgeable else changed)[fit.residuals.ports_of(tap.supplied.places)] = (
                True
            )
        findings = tuple(_findings(fit, shifted))
        if findings == self.earlier.findings:
            return self.earlier
        ratios = {tap.supplied.tap.name: tap.nearest for tap in shifted if not tap.forgeable}
        return Belief(fit.feeder.with_taps(ratios), changed, or_lie, findings)

    @property
    def findings(self) -> tuple[str, ...]:
        found = self.belief.findings
        more = [f"further phases or taps do not fit the records; {ADVICE}"]
        return (*found[:_MOST_FINDINGS], *more[: len(found) - _MOST_FINDINGS > 0])


def _findings(fit: RecordFit, shifted: list[TapFit]) -> Iterator[str]:
    feeder = fit.recorded
    for port, phase in fit.moved.items():
        likely, recorded = PHASES[phase], PHASES[feeder.services[port].phase]
        yield f"bus {feeder.buses[port]} is likely on phase {likely}, not {recorded}; {ADVICE}"
    for each in shifted:
        tap, ports = each.supplied.tap, fit.residuals.ports_of(each.supplied.places)
        moved = f"the tap of {tap.name} is at {each.nearest:g}, not {tap.ratio:g}"
        if each.forgeable:
            buses = name_some("bus", dict.fromkeys(feeder.buses[ports].tolist()))
            moved = f"either the readings of {buses} are false, or {moved}"
        yield f"{moved}; {ADVICE}"
