"""Following a feeder from step to step: the common part of the estimators that fit the model."""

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
from feederguard.estimators.subset_search.fitting import Fit, Fitter, Step
from feederguard.estimators.subset_search.memory import Memory
from feederguard.estimators.subset_search.searching import Search
from feederguard.estimators.subset_search.stories import Story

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
        self, readings: Readings, screened: Screened, choose: Callable[[Step, Story | None], Story]
    ) -> tuple[Step, Fit | None, bool]:
        """The step, its fit, and whether powers beyond their bounds had to be ignored for it."""
        step = Step(self._fitter, readings, screened, self._memory)
        fit = step.fit(choose)
        if fit is not None or not step.powers.outside.any():
            return step, fit, False
        usable = screened.usable.copy()
        usable[:, 1:] &= ~step.powers.outside.reshape(2, -1).T
        screened = Screened(screened.values * usable, usable, screened.impossible)
        step = Step(self._fitter, readings, screened, self._memory)
        return step, step.fit(choose), True

    def _failed(self, name: str) -> Estimate:
        warn(f"{name}: no state that the grid can carry fits the readings, so some steps fail")
        self._memory = replace(self._memory, change=0 * self._memory.change)
        return Estimate(np.full(self._knowledge.feeder.size, np.nan), failed=True)

    def _choose(self, search: Search, step: Step, before: Story | None) -> Story:
        """The best story at the best level of doubt, starting from the one ``before``."""
        memory = self._memory
        level, numbers = memory.level, memory.story
        if before is not None:
            level, numbers = before.level, before.numbers
        review = before is None and memory.steps % (_REVIEW_STEPS // (4 if level else 1)) == 0
        search.surprised = False
        story = search.explain(step.evidence(level), numbers, thorough=review)
        unproven = memory.fitted < 0.5 and not memory.named[story.dropped].all()
        if search.surprised or review or unproven or level != memory.level:
            return search.settle_level(story, step.evidence, memory.fitted)
        return story

    def _moved_on(self, step: Step, fit: Fit) -> Memory:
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

    def _remember(self, step: Step, fit: Fit, explained: bool, **changes: object) -> None:
        """Learn from a step. One that is not ``explained`` only lets the running mean fade."""
        memory, story = self._memory, fit.story
        level, mean = story.level, _MEMORY * memory.mean
        changes |= {"story": story.numbers, "level": level, "mean": mean}
        changes["mean_surprise"] = surprise = _MEMORY * memory.mean_surprise
        if not explained:  # nor may a later reading be excused as having been true in it
            changes["recent_pu"] = memory.recent_pu
        else:
            feeder, count = self._knowledge.feeder, len(step.powers.read)
            hypotheses, size = self._fitter.hypotheses, count // 2
            changes["mean"] = mean + (1 - _MEMORY) * self._to_remember(step, fit)
            kept = np.ones(hypotheses.meters, bool)
            kept[story.dropped] = False
            freed = np.zeros(hypotheses.meters, bool)
            freed[story.shortlist.numbers[story.depth == 2]] = True
            powers, habits = step.powers, memory.habits
            kept = kept[feeder.meter_of]
            believed = (step.terms.surprise.reshape(2, -1) * ~freed[feeder.meter_of]).ravel()
            changes["mean_surprise"] = surprise + (1 - _MEMORY) * believed
            changes["habits"] = habits.learn(
                powers.believed - powers.expected + fit.change[:count] * ~powers.read,
                step.ladder.variance + step.ladder.reading_variance,
                powers.read,
                (step.values[:size] + habits.offset_pu - fit.vm_pu) * step.heard[:size],
                kept & step.reporting,
                self._knowledge.meters.vm_error_pu / 2,
            )
            fits = not level and not len(hypotheses.model_errors(story.numbers, powers.read))
            if not fits or memory.named[story.dropped].all():
                changes["fitted"] = memory.fitted + _FITTED_RATE * (fits - memory.fitted)
        self._memory = replace(self._moved_on(step, fit), **changes)  # type: ignore[arg-type]

    def _to_remember(self, step: Step, fit: Fit) -> FloatArray:
        """The residual with each lie cut down to size, and silent meters as the fit has them."""
        story = fit.story
        shortlist, residual = story.shortlist, step.residuals[0].copy()
        # With the learnt offsets left in, a slow ramp cannot hide behind them.
        residual[: len(fit.vm_pu)] += self._memory.habits.offset_pu
        if story.active.any():
            sigmas = np.sqrt(np.maximum(story.support[0], _REMEMBERED_SIGMAS**2))
            sizes = story.sizes[0]
            kept = sizes * (_REMEMBERED_SIGMAS / sigmas).repeat(shortlist.cuts @ [-1, 0, 1])
            # The mean is later judged by the same priors, and must not strain them.
            prior = step.terms.priors[0, shortlist.unknowns]
            seen = (shortlist.matrix.diagonal()[:-2] - prior) * (prior > 0) / _REMEMBERED_SIGMAS**2
            strain = kept**2 * np.maximum(prior / _REMEMBERED_STRAIN, seen)
            kept /= np.sqrt(np.maximum(strain, 1))
            residual = residual - (sizes - kept) @ shortlist.shapes
        if step.heard.all():
            return residual
        evidence = shortlist.evidence
        coupling, covariance = self._fitter.coupling, evidence.weights.covariance
        pull = coupling.transposed_times(evidence.weights.precision.times(residual))
        causes = covariance.causes * pull + (covariance.factors @ pull) @ covariance.factors
        return np.where(step.heard, residual, coupling.times(causes))
