"""The secure estimator: fit under the likeliest hypothesis set, then test whom to name."""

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
from feederguard.estimators.subset_search.fitting import Fit, StepProblem
from feederguard.estimators.subset_search.gaussian.inflation import TOP_LEVEL
from feederguard.estimators.subset_search.hypothesis_sets import HypothesisSet, Innovation
from feederguard.estimators.subset_search.identification import CONVICTING, identify
from feederguard.estimators.subset_search.local_search import LocalSearch
from feederguard.estimators.subset_search.tracking import Tracker

_RETRIAL_STEPS = 96  # so often, even a blatant liar is tried again
_LATE_SHARE = 0.4  # a reading may be late if it is this much closer to an earlier estimate
_BROKEN_LEVEL = 4  # the doubt under which meters are tried where the model has broken
_LARGEST_TAP_PU = 0.2
_IMPOSSIBLE_SUSPICION = 1e4
_BLATANT_BREAK = 400.0
_SLACK_PU = 0.005


class SubsetSearch(Tracker):
    """Weighs lies of at most ``max_attacked`` meters against benign causes, and fits the rest.

    It uses each step's residual and its running mean. ``docs/method.md`` has the model.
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
        search = LocalSearch(self._fitter.jacobian, max(most, 0))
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
        self,
        step: StepProblem,
        fit: Fit,
        search: LocalSearch,
        impossible: BoolArray,
        unexplained: bool,
    ) -> Estimate:
        feeder, memory, subset = self._knowledge.feeder, self._memory, fit.subset
        chi2 = search.approximate_chi2(subset)[: len(impossible)].copy()
        listed = subset.candidates.numbers[: subset.candidates.meters]
        chi2[listed] = subset.chi2.sum(axis=0)[: len(listed)]
        unexplained = unexplained or self._leaves_unexplained(step, fit, search.most)

        named, tied, vm_pu = np.zeros(len(impossible), bool), False, fit.vm_pu
        found: list[str] = []
        if subset.active.any():
            # Any false power upsets the substation's balance, so a large statistic proves little.
            retest = memory.steps % _RETRIAL_STEPS == 0 or self._knowledge.meters.substation
            test_innovation = partial(self._test_innovation, step, subset)
            result = identify(subset, search, memory.named & (not retest), test_innovation)
            # A meter that is already named may match an earlier estimate by chance.
            late = self._late(step, fit, result.named[~memory.named[result.named]])
            named[result.named], named[late] = True, False
            found += findings.late(feeder, late)
            if result.subsets[0][1] is not subset:
                vm_pu = step.blend(result.subsets).vm_pu
            if tied := result.tied:
                found.append(findings.TIE)
        found += findings.findings(step, fit)
        self._remember(step, fit, not (unexplained or tied), named=named)
        suspicion = np.where(impossible, _IMPOSSIBLE_SUSPICION, np.sqrt(np.maximum(chi2, 0)))
        return Estimate(
            vm_pu.copy(),
            (named | impossible)[feeder.meter_of],
            unexplained=bool(unexplained),
            suspicion=suspicion[feeder.meter_of],
            findings=tuple(found),
        )

    def _leaves_unexplained(self, step: StepProblem, fit: Fit, most: int) -> bool:
        """Whether more than M meters have gross errors, or the rest misfit as a whole."""
        subset: HypothesisSet = fit.subset
        meters = subset.candidates.meters
        further = subset.chi2[0, :meters][~subset.active[:meters]]
        liars = np.count_nonzero(subset.active & subset.candidates.counted)
        if liars >= most and further.max(initial=0) >= CONVICTING:
            return True
        # With M liars found, a large break before few meters is as likely to be further liars.
        forged = subset.active & step.fitter.hypotheses.forgeable[subset.candidates.numbers]
        if liars >= most and subset.chi2[0, forged].max(initial=0) >= _BLATANT_BREAK:
            return True
        if abs(findings.source_offsets(step, fit)).max() > _LARGEST_TAP_PU:
            return True
        # The expected misfit is the number of readings.
        return subset.misfit > 3 * step.received.sum() + CONVICTING

    def _test_innovation(self, step: StepProblem, subset: HypothesisSet) -> Innovation:
        """The residual for the identification test, inflated further if the model is wrong."""
        errors = self._fitter.hypotheses.model_errors(subset.numbers, step.powers.read)
        level = max(subset.level + (subset.level > 0), _BROKEN_LEVEL * (len(errors) > 0))
        if level == subset.level:
            return subset.candidates.innovation
        return step.innovation(min(level, TOP_LEVEL))

    def _late(self, step: StepProblem, fit: Fit, meters: IntArray) -> IntArray:
        """Those of these meters whose voltages fit an earlier estimate better than this one."""
        if not len(meters):
            return meters
        now_pu, then_pu = step.gap_pu(fit.vm_pu[None])[meters, 0], step.gap_then_pu[meters]
        stale = ~step.terms.counted[meters] & (then_pu < now_pu)
        return meters[stale | (then_pu < _LATE_SHARE * now_pu)]

    def _slack_pu(self, step: StepProblem, fit: Fit) -> float:
        """How far the estimate may leave its interval, if it finds an undeclared model error."""
        knowledge = self._knowledge
        if not knowledge.meters.substation and (off := findings.source_offsets(step, fit)).any():
            return float(abs(off).max()) - knowledge.source_band_pu + _SLACK_PU
        declared = (
            knowledge.impedance_tolerance
            or knowledge.unmetered_share
            or knowledge.late_meters
            or knowledge.alternatives
        )
        errors = self._fitter.hypotheses.model_errors(fit.subset.numbers, step.powers.read)
        return _SLACK_PU if (fit.subset.level or len(errors)) and not declared else 0.0
