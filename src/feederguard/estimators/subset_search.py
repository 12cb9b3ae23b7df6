"""The secure estimator for real feeders: believe the likeliest story, and accuse with care."""

from __future__ import annotations

import copy
from functools import partial
from typing import Self

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.guarantee import Guarantee
from feederguard.estimators.inverter_watch import InverterWatch
from feederguard.estimators.protocol import Estimate, Knowledge, Readings, require_honest_majority
from feederguard.estimators.search import findings
from feederguard.estimators.search.accusing import CONVICTING, rule
from feederguard.estimators.search.fitting import Fit, Step
from feederguard.estimators.search.searching import Search
from feederguard.estimators.search.stories import Story
from feederguard.estimators.search.tracking import Tracker

_RETRIAL_STEPS = 16  # so often, even a blatant liar is tried again
_LATE_SIGMAS = 3.0  # a reading this close to an earlier estimate may merely be late
_LARGEST_TAP_PU = 0.2
_IMPOSSIBLE_SUSPICION = 1e4
_CLIPPED_LEVELS = 2  # from this level of doubt on, the intervals' own model is in doubt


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
            estimate, model_holds = self._failed("subset-search"), False
        else:
            estimate = self._conclude(step, fit, search, impossible, most < 0 or ignored)
            model_holds = self._model_holds(step, fit)
        if self._guarantee:
            estimate = self._guarantee.apply(readings, estimate, clip=model_holds)
        return estimate if estimate.failed else self._watch.apply(readings, estimate)

    def _conclude(
        self, step: Step, fit: Fit, search: Search, impossible: BoolArray, unexplained: bool
    ) -> Estimate:
        feeder, memory, story = self._knowledge.feeder, self._memory, fit.story
        evidence = search.promise(story)[: len(impossible)].copy()
        listed = story.shortlist.numbers[: story.shortlist.meters]
        evidence[listed] = story.support().sum(axis=0)[: len(listed)]
        unexplained = unexplained or self._leaves_unexplained(step, fit, search.most)

        named, found, vm_pu = np.zeros(len(impossible), bool), [], fit.vm_pu
        if len(story.dropped):
            retrial = memory.steps % _RETRIAL_STEPS == 0
            ruling = rule(story, search.most, memory.named & (not retrial))
            # A meter that has been caught lying is not excused by a chance likeness.
            late = self._late(step, vm_pu, ruling.named[~memory.named[ruling.named]])
            named[ruling.named], named[late] = True, False
            found += findings.late(feeder, late)
            if len(ruling.stories) > 1:
                vm_pu = step.blend(ruling.stories).vm_pu
                found.append(findings.TIE)
        found += findings.findings(step, fit)
        self._remember(step, fit, not unexplained, named=named)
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
        further = story.support()[0, :meters][~story.active[:meters]]
        if len(story.dropped) >= most and further.max(initial=0) >= CONVICTING:
            return True
        if abs(findings.source_offsets(step, fit)).max() > _LARGEST_TAP_PU:
            return True
        # Three times the expected misfit is far beyond chance, and beyond a poor day's forecast.
        return story.misfit() > 3 * step.heard.sum() + CONVICTING

    def _late(self, step: Step, vm_pu: FloatArray, meters: IntArray) -> IntArray:
        """Those of these meters whose voltages were true a few steps ago, more than now."""
        if not len(meters) or not self._memory.recent_pu:
            return meters[:0]
        size = len(vm_pu)
        gap_pu = abs(np.array([vm_pu, *self._memory.recent_pu]) - step.values[:size])
        gap_pu = self._fitter.hypotheses.by_meter((gap_pu * step.heard[:size]).T, np.maximum)
        now_pu, then_pu = gap_pu[meters, 0], gap_pu[meters, 1:].min(axis=1)
        return meters[then_pu < np.minimum(_LATE_SIGMAS * self._fitter.vm_variance**0.5, now_pu)]

    def _model_holds(self, step: Step, fit: Fit) -> bool:
        """Whether nothing was found that the intervals assume away."""
        knowledge = self._knowledge
        if not knowledge.meters.substation and findings.source_offsets(step, fit).any():
            return False
        declared = (
            knowledge.impedance_tolerance
            or knowledge.unmetered_share
            or knowledge.late_meters
            or knowledge.alternatives
        )
        return bool(declared) or fit.story.level < _CLIPPED_LEVELS
