"""Fitting the AC model to one step's readings, under the story that a search chooses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard._base.progress import stage
from feederguard.devices.meters import error_variance
from feederguard.errors import PowerFlowError
from feederguard.estimators.model import Expectation, expect
from feederguard.estimators.power_range import net_power_range
from feederguard.estimators.protocol import VM_POSSIBLE_PU, Knowledge, Readings
from feederguard.estimators.screening import Screened
from feederguard.estimators.subset_search.gaussian.exact import ExactReadings
from feederguard.estimators.subset_search.gaussian.linearised import linearise
from feederguard.estimators.subset_search.gaussian.powers import weigh_powers
from feederguard.estimators.subset_search.gaussian.precision import couple
from feederguard.estimators.subset_search.gaussian.weights import Ladder
from feederguard.estimators.subset_search.hypotheses import Hypotheses
from feederguard.estimators.subset_search.memory import MEAN_WEIGHT, Memory
from feederguard.estimators.subset_search.stories import Evidence, Shortlist, Story
from feederguard.estimators.variances import reading_variance, shunt_power
from feederguard.grid.loads.forecast import ForecastErrors

_MAX_ROUNDS, _CHOOSING_ROUNDS = 24, 4
# The last round moves by the linear model, whose error is the move times the voltages' spread.
_LINEAR_ERROR, _LEAST_SPREAD_PU = 0.15, 0.02  # of a reading's standard deviation; and in pu
_LATE_SIGMAS = 3.0  # a reading this close to an earlier estimate may merely be late
_APART_SIGMAS, _MOST_LATE = 2.0, 0.25  # if it is this far from the rest; for this share of meters
_MOSTLY_READ = 0.7
_HALVINGS = 12  # of a state that the grid cannot carry
_ROUGH_MVAR = 1e-6  # the inverters are only a prior here
_KEPT_LADDERS = 3  # a forecast has at most this many sets of errors in a day
_LEARNT_SHARE = 0.6  # of a read power's variance; the rest stays the forecast's
_LOSS_ERROR = 0.002  # of the substation's power: what the linear model misses of the losses


class Fitter:
    """The model that is fitted. It holds only caches, so copies of an estimator share it."""

    def __init__(self, knowledge: Knowledge) -> None:
        stage("Preparing the estimator")
        self.knowledge, feeder = knowledge, knowledge.feeder
        self.coupling = couple(linearise(feeder, knowledge.meters.substation))
        self.hypotheses = Hypotheses(knowledge, self.coupling)
        self.exact = ExactReadings(knowledge)
        self.lags = knowledge.inverters.dynamics(knowledge.step_s) == "lag"
        self.vm_variance, self.power_variance = reading_variance(knowledge)
        self.shunts = shunt_power(feeder)
        self.slack = np.array([np.minimum(self.shunts, 0), np.maximum(self.shunts, 0)])
        self.slack += np.c_[[-1, 1]] * knowledge.meters.power_error_mw
        """How far an honest reading of each power may lie below and above its bounds."""
        self._ladders: dict[ForecastErrors, Ladder] = {}

    def blank_memory(self) -> Memory:
        feeder, states = self.knowledge.feeder, len(self.exact.held)
        return Memory.blank(feeder.size, feeder.meter_count, self.coupling.readings, states)

    def ladder(self, time_s: float, expected: Expectation) -> Ladder:
        errors = self.knowledge.forecast.errors(time_s)
        if errors not in self._ladders:
            if len(self._ladders) >= _KEPT_LADDERS:
                del self._ladders[next(iter(self._ladders))]
            net = np.concatenate([expected.p_mw, expected.q_mvar])
            self._ladders[errors] = Ladder(self.knowledge, self.coupling, errors, net)
        return self._ladders[errors]

    def substation_rows(self, measured: FloatArray | None) -> tuple[FloatArray, FloatArray]:
        """The substation meter's readings, and their variance, which is infinite if silent."""
        substations, meters = self.knowledge.feeder.substations, self.knowledge.meters
        if measured is None:
            measured = np.full((3, substations.size), np.nan)
        heard = np.isfinite(measured)
        heard[0] &= substations.reads_voltage & (abs(measured[0] - 1) < VM_POSSIBLE_PU[1] - 1)
        values = np.where(heard, measured, 0.0)
        apparent = np.hypot(values[1], values[2])
        variance = np.empty(values.shape)
        variance[0] = self.vm_variance
        bound = meters.substation_power_error * apparent + meters.power_error_mw
        variance[1:] = np.maximum(error_variance(1.0) * bound**2, self.power_variance)
        variance[1:] += (_LOSS_ERROR * apparent) ** 2
        return values.ravel(), np.where(heard, variance, np.inf).ravel()


@dataclass(frozen=True, eq=False)
class Fit:
    """A step's result: the ports' voltages, and every cause less what was believed of it."""

    story: Story
    vm_pu: FloatArray
    change: FloatArray


class Step:
    """One step's readings and priors, linearised at a point that moves towards the estimate.

    Attributes:
        values: The readings of voltages and of the substation, less the learnt offsets.
        heard: Which of them there are.
        gap_then_pu: How far each meter's readings are from the closest of the last estimates.
        believed: The state before any of them is looked at.
        residuals: ``values`` less what ``believed`` predicts, and the running mean of that.
        generation: The P and Q that the inverters are expected to give.
    """

    def __init__(
        self, fitter: Fitter, readings: Readings, screened: Screened, memory: Memory
    ) -> None:
        self.fitter, self.memory, knowledge = fitter, memory, fitter.knowledge
        self.expected = expect(knowledge, readings.time_s, readings.commands)
        self.ladder = fitter.ladder(readings.time_s, self.expected)
        values, usable = screened.values.T, screened.usable.T
        self.reporting: BoolArray = usable[0] | usable[1] | usable[2]
        self._powers, self._read = values[1:].ravel(), usable[1:].ravel()
        self.values = values[0] - memory.habits.offset_pu
        self._noise = np.where(usable[0], fitter.vm_variance, np.inf)
        if knowledge.meters.substation:
            rows, noise = fitter.substation_rows(readings.substation)
            self.values, self._noise = np.r_[self.values, rows], np.r_[self._noise, noise]
        self.heard = self._noise < np.inf
        self.gap_then_pu = np.full(fitter.hypotheses.meters, np.inf)
        if memory.recent_pu:
            self.gap_then_pu = self.gap_pu(np.array(memory.recent_pu)).min(axis=1)
        low, high = net_power_range(knowledge, readings.commands)
        self._limits = np.array([low.T.ravel(), high.T.ravel()]) + fitter.slack
        spread = 1 + _LEARNT_SHARE * (memory.habits.spread - 1)
        self._variance = self.ladder.variance * spread
        self._believe(self._first_generation())

    def gap_pu(self, vm_pu: FloatArray) -> FloatArray:
        """How far each meter's readings are from each row of voltages: shape (meters, rows)."""
        size = vm_pu.shape[1]
        gap_pu = abs(vm_pu - self.values[:size]) * self.heard[:size]
        return self.fitter.hypotheses.by_meter(gap_pu.T, np.maximum)

    def _first_generation(self) -> FloatArray:
        """The inverters' answer to the last estimate."""
        inverters, expected, memory = self.fitter.knowledge.inverters, self.expected, self.memory
        if not memory.recent_pu or not inverters.present.any():
            return np.array([expected.p_gen_mw, memory.q_gen_mvar])
        vm_pu, tuning = memory.recent_pu[0], (expected.p_gen_mw, expected.controls)
        q_mvar = memory.q_gen_mvar
        if self.fitter.lags:
            q_mvar = inverters.lag(q_mvar, vm_pu, *tuning, self.fitter.knowledge.step_s)
        return np.array([inverters.deliver(tuning[0], q_mvar, vm_pu, tuning[1]), q_mvar])

    def _believe(self, generation: FloatArray) -> None:
        expected, fitter, count = self.expected, self.fitter, len(self._read)
        self.generation = generation
        net = np.concatenate([expected.p_mw + expected.p_gen_mw, expected.q_mvar])
        net += self.memory.habits.level + fitter.exact.held[:count] - generation.ravel()
        self.powers = weigh_powers(
            self.ladder, net, self._variance, self._powers, self._read, self._limits
        )
        self.believed = np.concatenate([self.powers.believed, expected.vm_source_pu])
        self.terms = fitter.hypotheses.terms(self.powers, self.reporting, self.memory)

    def evidence(self, level: int) -> Evidence:
        weights = self.ladder.at(level, self._noise, self._read)
        return Evidence(self.residuals, weights, self.fitter.hypotheses, self.terms)

    def fit(self, choose: Callable[[Step, Story | None], Story]) -> Fit | None:
        """Gauss-Newton, in which ``choose`` revises the story of the round before.

        Returns None if no state that the grid can carry fits the readings.
        """
        count, story = len(self._read), None
        point = self.believed + self.memory.change
        if (outside := self.powers.outside).any():
            lied = self.fitter.hypotheses.ports_of(self.memory.story)
            near = np.where(
                np.tile(lied, 2), self.powers.expected, self._powers.clip(*self._limits)
            )
            point[:count][outside] = near[outside]
        for round_ in range(_MAX_ROUNDS):
            if (carried := self.linearise(point)) is None:
                return None
            point = carried
            # Where two stories are close, the choice could flip with the point for ever.
            story = (
                self._again(story) if story and round_ >= _CHOOSING_ROUNDS else choose(self, story)
            )
            fit = self.blend([(1.0, story)])
            state = self.believed + fit.change[: len(point)]
            move = abs(self._effect(state - point)[: count // 2]).max()
            shift = self._follow_inverters(fit)
            spread = self._exact[: count // 2].max() - self._exact[: count // 2].min()
            close = _LINEAR_ERROR * self.fitter.vm_variance**0.5
            if move * (spread + _LEAST_SPREAD_PU) < close and shift < close:
                possible = VM_POSSIBLE_PU[0] / 2 < fit.vm_pu.min() <= fit.vm_pu.max() < 2
                return fit if possible else None
            if shift >= close:
                self._believe(self.generation)
            # Half steps end an overshoot, as on a grid near its limit.
            point = state if round_ < _MAX_ROUNDS // 2 else (state + point) / 2
        return None

    def _again(self, story: Story) -> Story:
        """The same story at the present point."""
        return Shortlist(self.evidence(story.level), story.shortlist.numbers).at(story.depth)

    def _effect(self, state: FloatArray) -> FloatArray:
        causes = np.zeros(self.fitter.coupling.causes)
        causes[: len(state)] = state
        return self.fitter.coupling.times(causes)

    def linearise(self, point: FloatArray) -> FloatArray | None:
        """Move to ``point``, or as far towards it as the grid can carry."""
        count = len(self._read)
        for _ in range(_HALVINGS):
            try:
                self._exact = self.fitter.exact(point)
                break
            except PowerFlowError:
                point = np.r_[point[:count], point[count:] + self.expected.vm_source_pu] / 2
        else:
            return None
        self.predicted = self._exact + self._effect(self.believed - point)
        mean = MEAN_WEIGHT * self.memory.mean
        self.residuals = np.array([self.values - self.predicted, mean]) * self.heard
        self.terms.counted[: len(self.gap_then_pu)] = self.memory.named | ~self._stale()
        return point

    def _stale(self) -> BoolArray:
        """The meters that match an earlier step, and stand out from the others in this one.

        Every honest meter of a quiet feeder does the first, and liars must not outvote them all.
        """
        knowledge, sigma_pu = self.fitter.knowledge, self.fitter.vm_variance**0.5
        size = len(self.reporting)
        residual, heard = self.residuals[0, :size], self.heard[:size]
        ranked = np.sort(residual[heard])
        apart_pu = abs(residual - ranked[len(ranked) // 2 :][:1].sum()) * heard
        apart_pu = self.fitter.hypotheses.by_meter(apart_pu, np.maximum)
        stale = (self.gap_then_pu < _LATE_SIGMAS * sigma_pu) & (apart_pu > _APART_SIGMAS * sigma_pu)
        most = max(knowledge.late_meters, int(_MOST_LATE * len(stale)))
        if np.count_nonzero(stale) > most:
            stale[np.argsort(-(apart_pu * stale).round(9), kind="stable")[most:]] = False
        return stale

    def blend(self, stories: Sequence[tuple[float, Story]]) -> Fit:
        """The mean of these stories' estimates, by their shares. They have one shortlist."""
        story, coupling = stories[0][1], self.fitter.coupling
        shortlist = story.shortlist
        weights = shortlist.evidence.weights
        sizes = sum(share * each.sizes[0] for share, each in stories)
        left = shortlist.evidence.weighted[0] - sizes @ shortlist.weighted
        pull, factors = coupling.transposed_times(left), weights.covariance.factors
        change = weights.covariance.causes * pull + (factors @ pull) @ factors
        shapes = coupling.readings + coupling.causes
        change += np.bincount(shortlist.shape_numbers, sizes, shapes)[coupling.readings :]
        fitted = self.predicted + coupling.times(change) + weights.local * left
        return Fit(story, fitted[: len(self._read) // 2], change)

    def _follow_inverters(self, fit: Fit) -> float:
        """Let the inverters answer the estimate. Returns how far that could move a voltage."""
        inverters, expected = self.fitter.knowledge.inverters, self.expected
        if self.fitter.lags or not inverters.present.any():
            return 0.0
        tuning, before = (expected.p_gen_mw, expected.controls), self.generation
        read = np.count_nonzero(self._read[len(fit.vm_pu) :] & inverters.present)
        if read >= _MOSTLY_READ * np.count_nonzero(inverters.present):
            # With their powers read, the loop is closed, and this is only the next step's prior.
            self.generation = np.array([before[0], inverters.q_target(fit.vm_pu, *tuning)])
            return 0.0
        self.generation = np.array(
            inverters.rest(before[0], before[1], fit.vm_pu, *tuning, _ROUGH_MVAR)
        )
        # Voltage readings take up most of a change in the prior, and only the rest counts.
        effect = self._effect((self.generation - before).ravel() * ~self._read)
        weights = fit.story.shortlist.evidence.weights
        size = len(fit.vm_pu)
        if self.heard[:size].mean() >= _MOSTLY_READ:
            effect = weights.precision.times(effect) * weights.covariance.noise
        return float(abs(effect[:size]).max())
