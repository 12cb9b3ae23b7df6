"""The secure estimator for real feeders: believe the likeliest story, and accuse with care."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from feederguard._base.arrays import BoolArray, IntArray
from feederguard.estimators.guarantee import Guarantee
from feederguard.estimators.inverters.watch import InverterWatch
from feederguard.estimators.protocol import Estimate, Knowledge, Readings, require_honest_majority
from feederguard.estimators.subset_search import findings
from feederguard.estimators.subset_search.accusing import CONVICTING, rule
from feederguard.estimators.subset_search.fitting import Fit, Step
from feederguard.estimators.subset_search.gaussian.weights import TOP_LEVEL
from feederguard.estimators.subset_search.searching import Search
from feederguard.estimators.subset_search.stories import Evidence, Story
from feederguard.estimators.subset_search.tracking import Tracker

_RETRIAL_STEPS = 96  # so often, even a blatant liar is tried again
_LATE_SHARE = 0.4  # a reading may be late if it is this much closer to an earlier estimate
_BROKEN_LEVEL = 4  # the doubt under which meters are tried where the model has broken
_LARGEST_TAP_PU = 0.2
_IMPOSSIBLE_SUSPICION = 1e4
_BLATANT_BREAK = 400.0
_SLACK_PU = 0.005


class SubsetSearch(Tracker):
    """Weighs lies of at most ``max_attacked`` meters against innocent causes, and fits the rest.

    The evidence is each step's residual and its running mean. ``docs/method.md`` has the model.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        metered = knowledge.feeder.any_by_meter(knowledge.metered)
        require_honest_majority("subset-search", int(metered.sum()), knowledge.max_attacked)
        super().__init__(knowledge)
        self._guarantee = Guarantee(knowledge) if knowledge.intervals else None
        self._watch = InverterWatch(knowledge)
        if self._guarantee:
            self.gives_intervals = self._guarantee.covered

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._watch = self._watch.copy()
        return twin

    def step(self, readings: Readings) -> Estimate:
        screened = self._screen(readings)
        impossible = self._fitter.hypotheses.by_meter(screened.impossible, np.logical_or)
        most = self._knowledge.max_attacked - int(impossible.sum())
        search = Search(self._fitter.coupling, max(most, 0))
        step, fit, ignored = self._fit(readings, screened, partial(self._choose, search))
        if fit is None:
            estimate = replace(self._failed("subset-search"), suspect=screened.impossible)
            return self._guarantee.apply(readings, estimate) if self._guarantee else estimate
        estimate = self._conclude(step, fit, search, impossible, most < 0 or ignored)
        if self._guarantee:
            slack_pu = self._slack_pu(step, fit)
            estimate = self._guarantee.apply(readings, estimate, clip=not slack_pu)
            if slack_pu:
                assert estimate.vm_pu is not None
                low, high = np.array([estimate.vm_low_pu, estimate.vm_high_pu], float)
                vm_pu = np.fmin(np.fmax(estimate.vm_pu, low - slack_pu), high + slack_pu)
                estimate = replace(estimate, vm_pu=vm_pu)
        return self._watch.apply(readings, estimate)

    def _conclude(
        self, step: Step, fit: Fit, search: Search, impossible: BoolArray, unexplained: bool
    ) -> Estimate:
        feeder, memory, story = self._knowledge.feeder, self._memory, fit.story
        evidence = search.promise(story)[: len(impossible)].copy()
        listed = story.shortlist.numbers[: story.shortlist.meters]
        evidence[listed] = story.support.sum(axis=0)[: len(listed)]
        unexplained = unexplained or self._leaves_unexplained(step, fit, search.most)

        named, tied, vm_pu = np.zeros(len(impossible), bool), False, fit.vm_pu
        found: list[str] = []
        if story.active.any():
            # A substation's power balance is blatant whoever upsets it, so it settles nothing.
            retrial = memory.steps % _RETRIAL_STEPS == 0 or self._knowledge.meters.substation
            defence = partial(self._defence, step, story)
            ruling = rule(story, search, memory.named & (not retrial), defence)
            # A meter that has been caught lying is not excused by a chance likeness.
            late = self._late(step, fit, ruling.named[~memory.named[ruling.named]])
            named[ruling.named], named[late] = True, False
            found += findings.late(feeder, late)
            if ruling.stories[0][1] is not story:
                vm_pu = step.blend(ruling.stories).vm_pu
            if tied := ruling.tied:
                found.append(findings.TIE)
        found += findings.findings(step, fit)
        self._remember(step, fit, not (unexplained or tied), named=named)
        suspicion = np.where(impossible, _IMPOSSIBLE_SUSPICION, np.sqrt(np.maximum(evidence, 0)))
        return Estimate(
            vm_pu.copy(),
            (named | impossible)[feeder.meter_of],
            unexplained=bool(unexplained),
            suspicion=suspicion[feeder.meter_of],
            findings=tuple(found),
        )

    def _leaves_unexplained(self, step: Step, fit: Fit, most: int) -> bool:
        """Whether one more meter would be convicted, or the kept ones misfit as a whole."""
        story: Story = fit.story
        meters = story.shortlist.meters
        further = story.support[0, :meters][~story.active[:meters]]
        liars = np.count_nonzero(story.active & story.shortlist.counted)
        if liars >= most and further.max(initial=0) >= CONVICTING:
            return True
        # A blatant break before few meters, with M liars besides, is as likely further liars.
        staged = story.active & step.fitter.hypotheses.stageable[story.shortlist.numbers]
        if liars >= most and story.support[0, staged].max(initial=0) >= _BLATANT_BREAK:
            return True
        if abs(findings.source_offsets(step, fit)).max() > _LARGEST_TAP_PU:
            return True
        # Three times the expected misfit is far beyond chance, and beyond a poor day's forecast.
        return story.misfit > 3 * step.heard.sum() + CONVICTING

    def _defence(self, step: Step, story: Story) -> Evidence:
        """A model that has been found wrong may be more so than the estimate needs to assume."""
        errors = self._fitter.hypotheses.model_errors(story.numbers, step.powers.read)
        level = max(story.level + (story.level > 0), _BROKEN_LEVEL * (len(errors) > 0))
        if level == story.level:
            return story.shortlist.evidence
        return step.evidence(min(level, TOP_LEVEL))

    def _late(self, step: Step, fit: Fit, meters: IntArray) -> IntArray:
        """Those of these meters whose voltages were true a few steps ago, more than now."""
        if not len(meters):
            return meters
        now_pu, then_pu = step.gap_pu(fit.vm_pu[None])[meters, 0], step.gap_then_pu[meters]
        stale = ~step.terms.counted[meters] & (then_pu < now_pu)
        return meters[stale | (then_pu < _LATE_SHARE * now_pu)]

    def _slack_pu(self, step: Step, fit: Fit) -> float:
        """How far the estimate may leave its interval, having found what that assumes away."""
        knowledge = self._knowledge
        if not knowledge.meters.substation and (off := findings.source_offsets(step, fit)).any():
            return float(abs(off).max()) - knowledge.source_band_pu + _SLACK_PU
        declared = (
            knowledge.impedance_tolerance
            or knowledge.unmetered_share
            or knowledge.late_meters
            or knowledge.alternatives
        )
        errors = self._fitter.hypotheses.model_errors(fit.story.numbers, step.powers.read)
        return _SLACK_PU if (fit.story.level or len(errors)) and not declared else 0.0
