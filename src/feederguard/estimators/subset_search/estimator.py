"""The secure estimator: fit under the likeliest hypothesis set, then test whom to name."""

import copy
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from cachetools import LRUCache

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.guarantee import Guarantee
from feederguard.estimators.inverters.watch import InverterWatch
from feederguard.estimators.protocol import Estimate, Knowledge, Readings, require_honest_majority
from feederguard.estimators.records.review import Belief, RecordReview, fixed_taps_of
from feederguard.estimators.screening import Screened
from feederguard.estimators.subset_search import findings
from feederguard.estimators.subset_search.fitting import Fit, Fitter, StepProblem
from feederguard.estimators.subset_search.identification import identify
from feederguard.estimators.subset_search.local_search import LocalSearch, largest
from feederguard.estimators.subset_search.scoring import HypothesisSet, Innovation
from feederguard.estimators.subset_search.tracking import Tracker
from feederguard.estimators.subset_search.tuning import DEFAULT_TUNING, Tuning
from feederguard.grid.feeder import Feeder
from feederguard.intervals.islands import banded_sources

_IMPOSSIBLE_SUSPICION = 1e4  # stands for infinity, which scores cannot rank


class SubsetSearch(Tracker):
    """Weighs lies of at most ``max_attacked`` meters against benign causes, and fits the rest.

    It uses each step's residual and its running mean. ``docs/method.md`` has the model.
    """

    def __init__(self, knowledge: Knowledge, tuning: Tuning = DEFAULT_TUNING) -> None:
        metered = knowledge.feeder.any_by_meter(knowledge.metered)
        require_honest_majority("subset-search", int(metered.sum()), knowledge.max_attacked)
        super().__init__(knowledge, tuning)
        self._guarantee = Guarantee(knowledge) if knowledge.intervals else None
        self._watch = InverterWatch(knowledge)
        self._banded = (
            list(banded_sources(knowledge.feeder)) if knowledge.meters.substation else slice(None)
        )
        self._head_taps, taps = fixed_taps_of(knowledge)
        self._review = RecordReview.begin(knowledge, taps)
        self._fitters: LRUCache[Feeder, Fitter] = LRUCache(2)  # copies need the same one
        if self._guarantee:
            self.gives_intervals = self._guarantee.covered

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._watch = self._watch.copy()
        return twin

    def step(self, readings: Readings) -> Estimate:
        screened = self._screen(readings)
        if self._review.taps and not self._review.steps and self._many_misfit(readings, screened):
            self._review = self._review.beginning_with(readings)
        self._adopt(belief := self._review.belief)
        screened = belief.without_doubted(screened)
        impossible = self._fitter.hypotheses.by_meter(screened.impossible, np.logical_or)
        most = self._knowledge.max_attacked - int(impossible.sum())
        search = LocalSearch(self._fitter.jacobian, max(most, 0), self._tuning)
        step, fit, ignored = self._fit(readings, screened, partial(self._choose, search))
        if fit is None:
            estimate = replace(self._failed("subset-search"), suspect=screened.impossible)
            return self._with_intervals(readings, estimate, 0.0)
        doubted = belief.doubted_chi2(readings, fit.vm_pu, self._fitter.vm_variance)
        estimate = self._conclude(step, fit, search, impossible, doubted, most < 0 or ignored)
        estimate = self._with_intervals(readings, estimate, self._slack_pu(step, fit))
        subset, hypotheses = fit.subset, self._fitter.hypotheses
        troubled = subset.level or len(hypotheses.model_errors(subset.numbers, step.powers.read))
        self._review = self._review.after(readings, bool(troubled or len(subset.excluded)))
        return self._watch.apply(readings, estimate)

    def _with_intervals(self, readings: Readings, estimate: Estimate, slack_pu: float) -> Estimate:
        """Clip the estimate to within ``slack_pu`` of them, where the records are believed."""
        if not self._guarantee:
            return estimate
        estimate = self._guarantee.apply(readings, estimate, clip=False)
        ends = estimate.vm_pu, estimate.vm_low_pu, estimate.vm_high_pu
        vm_pu, low, high = np.array(ends, float)
        reach_pu = np.where(self._review.belief.changed, np.inf, slack_pu)
        vm_pu = np.where(vm_pu < low - reach_pu, low - reach_pu, vm_pu)
        return replace(estimate, vm_pu=np.where(vm_pu > high + reach_pu, high + reach_pu, vm_pu))

    def _many_misfit(self, readings: Readings, screened: Screened) -> bool:
        """Whether far more than M voltages stand out, which would make the search very slow."""
        step = StepProblem(self._fitter, readings, screened, self._memory)
        if step.linearise(step.a_priori) is None or not step.received.any():
            return False
        residual = step.residuals[0, step.received]
        chi2, tuning = (
            (residual - np.median(residual)) ** 2 / self._fitter.vm_variance,
            self._tuning,
        )
        most = tuning.misfits_per_liar * (self._knowledge.max_attacked + 1)
        return bool(np.count_nonzero(chi2 > tuning.skip_retest_chi2) > most)

    def _adopt(self, belief: Belief) -> None:
        """Take other records for true. What was learnt under the earlier ones no longer holds."""
        if belief.feeder is self._fitter.knowledge.feeder:
            return
        if belief.feeder not in self._fitters:
            knowledge = replace(self._knowledge, feeder=belief.feeder)
            self._fitters[belief.feeder] = Fitter(knowledge, self._tuning)
        self._fitter = self._fitters[belief.feeder]
        self._memory = replace(self._fitter.blank_memory(), q_gen_mvar=self._memory.q_gen_mvar)

    def _conclude(
        self,
        step: StepProblem,
        fit: Fit,
        search: LocalSearch,
        impossible: BoolArray,
        doubted: FloatArray,
        unfit: bool,
    ) -> Estimate:
        feeder, memory, subset = self._knowledge.feeder, self._memory, fit.subset
        chi2, tuning = search.rough_chi2(subset)[: len(impossible)].copy(), self._tuning
        listed = subset.candidates.numbers[: subset.candidates.meters]
        chi2[listed] = subset.chi2.sum(axis=0)[: len(listed)]
        chi2, certain = np.maximum(chi2, doubted), impossible | (doubted >= tuning.gross_chi2)
        unexplained = unfit or self._leaves_unexplained(step, fit, search.most)

        named, tied, vm_pu = np.zeros(len(impossible), bool), False, fit.vm_pu
        found: list[str] = []
        accounted = certain.copy()
        if subset.active.any():
            # Any false power upsets the substation's balance, so a large statistic proves little.
            retest = memory.steps % tuning.retest_steps == 0 or self._knowledge.meters.substation
            test_innovation = partial(self._test_innovation, step, subset)
            settled = memory.named & (not retest)
            result = identify(subset, search, settled, test_innovation)
            # A meter that is already named may match an earlier estimate by chance.
            late = self._late(step, fit, result.named[~memory.named[result.named]])
            named[result.named], named[late] = True, False
            found += findings.late(feeder, late[: tuning.max_findings])
            accounted[late] = True
            if result.subsets[0][1] is not subset:
                vm_pu = step.blend(result.subsets).vm_pu
            if tied := result.tied:
                found += findings.tie(feeder, result.disputed, bool((named | certain).any()))
                accounted[result.disputed] = True
        doubt = np.where(named | accounted, 0, chi2)
        if count := min(int((doubt >= tuning.explained_chi2).sum()), tuning.max_findings):
            found += findings.unnamed(step, subset, largest(doubt, count))
        found += [*findings.findings(step, fit, self._head_taps), *self._review.findings]
        self._remember(step, fit, not (unexplained or tied), named=named)
        suspicion = np.where(impossible, _IMPOSSIBLE_SUSPICION, np.sqrt(np.maximum(chi2, 0)))
        return Estimate(
            vm_pu.copy(),
            (named | certain)[feeder.meter_of],
            unexplained=bool(unexplained),
            suspicion=suspicion[feeder.meter_of],
            findings=tuple(found),
        )

    def _leaves_unexplained(self, step: StepProblem, fit: Fit, most: int) -> bool:
        """Whether more than M meters have gross errors, or the rest misfit as a whole."""
        subset, tuning, meters = fit.subset, self._tuning, fit.subset.candidates.meters
        if np.count_nonzero(subset.active & subset.candidates.counted) >= most:
            if subset.chi2[0, :meters][~subset.active[:meters]].max(initial=0) >= tuning.gross_chi2:
                return True
            # With M liars found, a large break before few meters is as likely to be further liars.
            forged = subset.active & step.terms.forgeable[subset.candidates.numbers]
            if subset.chi2[0, forged].max(initial=0) >= tuning.unexplained_break_chi2:
                return True
        if abs(findings.source_offsets(step, fit)).max() > tuning.max_tap_pu:
            return True
        expected = step.received.sum()
        return subset.misfit > tuning.unexplained_misfit_ratio * expected + tuning.gross_chi2

    def _test_innovation(self, step: StepProblem, subset: HypothesisSet) -> Innovation:
        """The residual for the identification test, inflated further if the model is wrong."""
        errors = self._fitter.hypotheses.model_errors(subset.numbers, step.powers.read)
        level = self._tuning.model_error_test_level * (len(errors) > 0)
        return step.innovation(level) if level > subset.level else subset.candidates.innovation

    def _late(self, step: StepProblem, fit: Fit, meters: IntArray) -> IntArray:
        """Those of these meters whose voltages fit an earlier estimate better than this one."""
        if not len(meters):
            return meters
        now_pu, then_pu = step.gap_pu(fit.vm_pu[None])[meters, 0], step.gap_then_pu[meters]
        stale = ~step.terms.counted[meters] & (then_pu < now_pu)
        return meters[stale | (then_pu < self._tuning.late_gap_share * now_pu)]

    def _slack_pu(self, step: StepProblem, fit: Fit) -> float:
        """How far the estimate may leave its interval, if it finds an undeclared model error."""
        knowledge, slack_pu = self._knowledge, self._tuning.interval_slack_pu
        if (off := findings.source_offsets(step, fit)[self._banded]).any():
            return float(abs(off).max()) - knowledge.source_band_pu + slack_pu
        declared = knowledge.impedance_tolerance or knowledge.unmetered_share
        declared = declared or knowledge.late_meters or len(knowledge.alternatives)
        errors = self._fitter.hypotheses.model_errors(fit.subset.numbers, step.powers.read)
        wrong = (fit.subset.level or len(errors)) and not declared
        return slack_pu if wrong or self._review.belief.changed.any() else 0.0
