"""Tracking state estimation: each step starts from the last, and updates the running means."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard._base.channels import P
from feederguard.errors import warn
from feederguard.estimators.protocol import Estimate, Knowledge, Readings
from feederguard.estimators.screening import Screen, Screened
from feederguard.estimators.subset_search.fitting import Fit, Fitter, Selector, StepProblem
from feederguard.estimators.subset_search.local_search import LocalSearch
from feederguard.estimators.subset_search.memory import Memory
from feederguard.estimators.subset_search.scoring import HypothesisSet
from feederguard.estimators.subset_search.tuning import DEFAULT_TUNING, Tuning


class Tracker:
    """Holds one ``Memory``, which each step replaces. All else is shared between copies."""

    gives_intervals: BoolArray | bool = False

    def __init__(self, knowledge: Knowledge, tuning: Tuning = DEFAULT_TUNING) -> None:
        self._knowledge, self._tuning = knowledge, tuning
        self._screen, self._fitter = Screen(knowledge), Fitter(knowledge, tuning)
        self._memory = self._fitter.blank_memory()
        late_steps = tuning.max_late_s / knowledge.step_s
        self._recent = int(np.clip(late_steps + 1, *tuning.kept_estimates))

    def copy(self) -> Self:
        """An independent estimator in the same state."""
        return copy.copy(self)

    def _fit(
        self, readings: Readings, screened: Screened, choose: Selector
    ) -> tuple[StepProblem, Fit | None, bool]:
        """The step, its fit, and whether powers beyond their bounds had to be ignored for it."""
        step = StepProblem(self._fitter, readings, screened, self._memory)
        fit = step.fit(choose)
        if fit is not None or self._tuning.without == "refit" or not step.powers.outside.any():
            return step, fit, False
        usable = screened.usable.copy()
        usable[:, P:] &= ~step.powers.outside.reshape(2, -1).T
        screened = Screened(screened.values * usable, usable, screened.impossible)
        step = StepProblem(self._fitter, readings, screened, self._memory)
        return step, step.fit(choose), True

    def _failed(self, name: str) -> Estimate:
        warn(f"{name}: no state that the grid can carry fits the readings, so some steps fail")
        self._memory = replace(self._memory, change=0 * self._memory.change)
        return Estimate(np.full(self._knowledge.feeder.size, np.nan), failed=True)

    def _choose(
        self, search: LocalSearch, step: StepProblem, before: HypothesisSet | None
    ) -> HypothesisSet:
        """The best hypothesis set and inflation level, starting from the set ``before``."""
        memory, tuning = self._memory, self._tuning
        level, numbers = memory.level, memory.subset
        if before is not None:
            level, numbers = before.level, before.numbers
        period = tuning.inflated_review_steps if level else tuning.review_steps
        review = before is None and memory.steps % period == 0
        search.disturbed = False
        subset = search.select(step.innovation(level), numbers, thorough=review)
        unconfirmed = memory.model_confidence < tuning.level_review_confidence
        unconfirmed = unconfirmed and not memory.named[subset.excluded].all()
        if search.disturbed or review or unconfirmed or level != memory.level:
            return search.select_level(subset, step.innovation, memory.model_confidence)
        return subset

    def _advanced(self, step: StepProblem, fit: Fit) -> Memory:
        """The memory with only what any estimator needs to start the next step."""
        memory, count = self._memory, len(step.powers.read)
        # Forecast errors persist, so the next step is best linearised where this one ended.
        change = fit.change[: len(memory.change)].copy()
        change[:count] *= ~step.powers.outside
        return replace(
            memory,
            steps=memory.steps + 1,
            change=change,
            q_gen_mvar=step.generation[1],
            recent_pu=(fit.vm_pu, *memory.recent_pu[: self._recent - 1]),
        )

    def _remember(self, step: StepProblem, fit: Fit, explained: bool, **changes: object) -> None:
        """Learn from a step. One that is not ``explained`` only lets the running mean fade."""
        memory, subset, tuning = self._memory, fit.subset, self._tuning
        level, mean = subset.level, tuning.mean_decay * memory.mean
        changes |= {"subset": subset.numbers, "level": level, "mean": mean}
        changes["mean_deviation"] = deviation = tuning.mean_decay * memory.mean_deviation
        if not explained and tuning.without != "explained steps":
            # Nor may a later reading count as late for matching this estimate.
            changes["recent_pu"] = memory.recent_pu
        else:
            feeder, count = self._knowledge.feeder, len(step.powers.read)
            hypotheses, size = self._fitter.hypotheses, count // 2
            changes["mean"] = mean + (1 - tuning.mean_decay) * self._to_remember(step, fit)
            kept = np.ones(hypotheses.meters, bool)
            kept[subset.excluded] = False
            freed = np.zeros(hypotheses.meters, bool)
            freed[subset.candidates.numbers[subset.depth == 2]] = True
            powers, statistics = step.powers, memory.statistics
            kept = kept[feeder.meter_of]
            a_priori = (step.terms.deviation.reshape(2, -1) * ~freed[feeder.meter_of]).ravel()
            changes["mean_deviation"] = deviation + (1 - tuning.mean_decay) * a_priori
            changes["statistics"] = statistics.learn(
                powers.a_priori - powers.expected + fit.change[:count] * ~powers.read,
                step.inflation.variance + step.inflation.reading_variance,
                powers.read,
                (step.values[:size] + statistics.offset_pu - fit.vm_pu) * step.received[:size],
                kept & step.reporting,
                self._knowledge.meters.vm_error_pu * tuning.max_offset_share,
                tuning,
            )
            fits = not level and not len(hypotheses.model_errors(subset.numbers, powers.read))
            if not fits or memory.named[subset.excluded].all():
                before = memory.model_confidence
                changes["model_confidence"] = before + tuning.confidence_rate * (fits - before)
        self._memory = replace(self._advanced(step, fit), **changes)  # type: ignore[arg-type]

    def _to_remember(self, step: StepProblem, fit: Fit) -> FloatArray:
        """The residual for the running mean: lies are winsorised, and missing readings imputed."""
        subset, tuning = fit.subset, self._tuning
        candidates, residual = subset.candidates, step.residuals[0].copy()
        # With the learnt offsets left in, a slow ramp cannot hide behind them.
        if tuning.without != "offsets in the mean":
            residual[: len(fit.vm_pu)] += self._memory.statistics.offset_pu
        if subset.active.any():
            sigmas = np.sqrt(np.maximum(subset.chi2[0], tuning.winsor_sigmas**2))
            sizes = subset.sizes[0]
            kept = sizes * (tuning.winsor_sigmas / sigmas).repeat(candidates.cuts @ [-1, 0, 1])
            # The mean is later scored with the same priors, so it must stay plausible under them.
            prior = step.terms.priors[0, candidates.unknowns]
            seen = (candidates.matrix.diagonal()[:-2] - prior) * (prior > 0)
            excess = kept**2 * np.maximum(
                prior / tuning.winsor_prior_chi2, seen / tuning.winsor_sigmas**2
            )
            kept /= np.sqrt(np.maximum(excess, 1))
            residual = residual - (sizes - kept) @ candidates.signatures
        if step.received.all() or tuning.without == "imputing":
            return residual
        weights, jacobian = candidates.innovation.weights, self._fitter.jacobian
        gradient = jacobian.transposed_times(weights.precision.times(residual))
        return np.where(step.received, residual, jacobian.times(weights.covariance.times(gradient)))
