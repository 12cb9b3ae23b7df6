"""Tracking state estimation: each step starts from the last, and updates the running means."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.errors import warn
from feederguard.estimators.protocol import Estimate, Knowledge, Readings
from feederguard.estimators.screening import Screen, Screened
from feederguard.estimators.subset_search.fitting import Fit, Fitter, StepProblem
from feederguard.estimators.subset_search.hypothesis_sets import HypothesisSet
from feederguard.estimators.subset_search.local_search import LocalSearch
from feederguard.estimators.subset_search.memory import Memory

_MEMORY = 0.8  # per step: the mean averages out noise, and forgets an attack in a few steps
_REMEMBERED_SIGMAS = 6.0  # a lie enters the mean only up to this size, however large it is
_REMEMBERED_STRAIN = 2.0
_FITTED_RATE = 0.15
_REVIEW_STEPS = 32  # so often, a story that nothing speaks against is searched anew
_LATE_S, _LATE_STEPS = 900.0, (4, 16)  # an honest reading may be this old, within these steps


class Tracker:
    """Holds one ``Memory``, which each step replaces. All else is shared between copies."""

    gives_intervals: BoolArray | bool = False

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge = knowledge
        self._screen, self._fitter = Screen(knowledge), Fitter(knowledge)
        self._memory = self._fitter.blank_memory()
        self._recent = int(np.clip(_LATE_S / knowledge.step_s + 1, *_LATE_STEPS))

    def copy(self) -> Self:
        """An independent estimator in the same state."""
        return copy.copy(self)

    def _fit(
        self,
        readings: Readings,
        screened: Screened,
        choose: Callable[[StepProblem, HypothesisSet | None], HypothesisSet],
    ) -> tuple[StepProblem, Fit | None, bool]:
        """The step, its fit, and whether powers beyond their bounds had to be ignored for it."""
        step = StepProblem(self._fitter, readings, screened, self._memory)
        fit = step.fit(choose)
        if fit is not None or not step.powers.outside.any():
            return step, fit, False
        usable = screened.usable.copy()
        usable[:, 1:] &= ~step.powers.outside.reshape(2, -1).T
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
        memory = self._memory
        level, numbers = memory.level, memory.subset
        if before is not None:
            level, numbers = before.level, before.numbers
        review = before is None and memory.steps % (_REVIEW_STEPS // (4 if level else 1)) == 0
        search.disturbed = False
        subset = search.select(step.innovation(level), numbers, thorough=review)
        unconfirmed = memory.model_confidence < 0.5 and not memory.named[subset.excluded].all()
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
        memory, subset = self._memory, fit.subset
        level, mean = subset.level, _MEMORY * memory.mean
        changes |= {"subset": subset.numbers, "level": level, "mean": mean}
        changes["mean_deviation"] = deviation = _MEMORY * memory.mean_deviation
        if not explained:  # nor may a later reading count as late for matching this estimate
            changes["recent_pu"] = memory.recent_pu
        else:
            feeder, count = self._knowledge.feeder, len(step.powers.read)
            hypotheses, size = self._fitter.hypotheses, count // 2
            changes["mean"] = mean + (1 - _MEMORY) * self._to_remember(step, fit)
            kept = np.ones(hypotheses.meters, bool)
            kept[subset.excluded] = False
            freed = np.zeros(hypotheses.meters, bool)
            freed[subset.candidates.numbers[subset.depth == 2]] = True
            powers, statistics = step.powers, memory.statistics
            kept = kept[feeder.meter_of]
            a_priori = (step.terms.deviation.reshape(2, -1) * ~freed[feeder.meter_of]).ravel()
            changes["mean_deviation"] = deviation + (1 - _MEMORY) * a_priori
            changes["statistics"] = statistics.learn(
                powers.a_priori - powers.expected + fit.change[:count] * ~powers.read,
                step.inflation.variance + step.inflation.reading_variance,
                powers.read,
                (step.values[:size] + statistics.offset_pu - fit.vm_pu) * step.received[:size],
                kept & step.reporting,
                self._knowledge.meters.vm_error_pu / 2,
            )
            fits = not level and not len(hypotheses.model_errors(subset.numbers, powers.read))
            if not fits or memory.named[subset.excluded].all():
                changes["model_confidence"] = memory.model_confidence + _FITTED_RATE * (
                    fits - memory.model_confidence
                )
        self._memory = replace(self._advanced(step, fit), **changes)  # type: ignore[arg-type]

    def _to_remember(self, step: StepProblem, fit: Fit) -> FloatArray:
        """The residual for the running mean: lies are winsorised, and missing readings imputed."""
        subset = fit.subset
        candidates, residual = subset.candidates, step.residuals[0].copy()
        # With the learnt offsets left in, a slow ramp cannot hide behind them.
        residual[: len(fit.vm_pu)] += self._memory.statistics.offset_pu
        if subset.active.any():
            sigmas = np.sqrt(np.maximum(subset.chi2[0], _REMEMBERED_SIGMAS**2))
            sizes = subset.sizes[0]
            kept = sizes * (_REMEMBERED_SIGMAS / sigmas).repeat(candidates.cuts @ [-1, 0, 1])
            # The mean is later scored with the same priors, so it must stay plausible under them.
            prior = step.terms.priors[0, candidates.unknowns]
            seen = (candidates.matrix.diagonal()[:-2] - prior) * (prior > 0) / _REMEMBERED_SIGMAS**2
            excess = kept**2 * np.maximum(prior / _REMEMBERED_STRAIN, seen)
            kept /= np.sqrt(np.maximum(excess, 1))
            residual = residual - (sizes - kept) @ candidates.signatures
        if step.received.all():
            return residual
        innovation = candidates.innovation
        jacobian, covariance = self._fitter.jacobian, innovation.weights.covariance
        gradient = jacobian.transposed_times(innovation.weights.precision.times(residual))
        causes = covariance.causes * gradient + (covariance.factors @ gradient) @ covariance.factors
        return np.where(step.received, residual, jacobian.times(causes))
