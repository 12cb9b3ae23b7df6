"""Weighted least squares on the AC model ``h``, by Gauss-Newton with a constant Jacobian ``G``.

At a point ``x``, the readings ``z`` have the residual ``r = z - h(x) - G (x₀ - x)``, where ``x₀``
is the prior state. The next point is ``x₀ + W Gᵀ Ω (r - S a)``, plus the benign causes among the
unknowns ``a`` that the selected hypothesis set fits with the signatures ``S``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from cachetools import FIFOCache

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard._base.channels import FLOW_CHANNELS, VM, P, Q
from feederguard._base.progress import stage
from feederguard.devices.meters import error_variance
from feederguard.errors import PowerFlowError
from feederguard.estimators.model import Expectation, expect
from feederguard.estimators.power_range import net_power_range
from feederguard.estimators.protocol import Knowledge, Readings
from feederguard.estimators.screening import Screened
from feederguard.estimators.subset_search.gaussian.exact import ExactReadings
from feederguard.estimators.subset_search.gaussian.inflation import CovarianceInflation
from feederguard.estimators.subset_search.gaussian.linearised import linearise
from feederguard.estimators.subset_search.gaussian.powers import weigh_powers
from feederguard.estimators.subset_search.gaussian.precision import make_jacobian
from feederguard.estimators.subset_search.hypotheses import Hypotheses
from feederguard.estimators.subset_search.memory import Memory
from feederguard.estimators.subset_search.scoring import CandidateList, HypothesisSet, Innovation
from feederguard.estimators.subset_search.tuning import Tuning
from feederguard.estimators.variances import reading_variance, shunt_power
from feederguard.intervals.assumptions import VM_POSSIBLE_PU

Selector = Callable[["StepProblem", HypothesisSet | None], HypothesisSet]


class Fitter:
    """The model that is fitted. It holds only caches, so copies of an estimator share it."""

    def __init__(self, knowledge: Knowledge, tuning: Tuning) -> None:
        stage("Preparing the estimator")
        self.knowledge, self.tuning, feeder = knowledge, tuning, knowledge.feeder
        linear = linearise(
            feeder, bool(knowledge.meters.substation), tuning, knowledge.doubtful_taps
        )
        self.jacobian = make_jacobian(linear, tuning)
        self.hypotheses = Hypotheses(knowledge, self.jacobian, tuning)
        self.exact = ExactReadings(knowledge)
        self.lags = knowledge.inverters.dynamics(knowledge.step_s) == "lag"
        self.vm_variance, self.power_variance = reading_variance(knowledge)
        self.shunts = shunt_power(feeder)
        self.slack = np.array([np.minimum(self.shunts, 0), np.maximum(self.shunts, 0)])
        self.slack += np.c_[[-1, 1]] * knowledge.meters.power_error_mw
        """How far an honest reading of each power may lie below and above its bounds."""
        self._inflations: FIFOCache = FIFOCache(tuning.cached_forecasts)

    def blank_memory(self) -> Memory:
        feeder, states = self.knowledge.feeder, len(self.exact.held)
        return Memory.blank(feeder.size, feeder.meter_count, self.jacobian.readings, states)

    def inflation(self, time_s: float, expected: Expectation) -> CovarianceInflation:
        errors = self.knowledge.forecast.errors(time_s)
        if errors not in self._inflations:
            net = np.concatenate([expected.p_mw, expected.q_mvar])
            self._inflations[errors] = CovarianceInflation(
                self.knowledge, self.jacobian, errors, net
            )
        return self._inflations[errors]

    def substation_rows(self, measured: FloatArray | None) -> tuple[FloatArray, FloatArray]:
        """The substation meter's readings, and their variance, which is infinite if silent."""
        substations, meters = self.knowledge.feeder.substations, self.knowledge.meters
        if measured is None:
            measured = np.full((len(FLOW_CHANNELS), substations.size), np.nan)
        received = np.isfinite(measured)
        received[VM] &= substations.reads_voltage & (abs(measured[VM] - 1) < VM_POSSIBLE_PU[1] - 1)
        values = np.where(received, measured, 0.0)
        apparent = np.hypot(values[P], values[Q])
        variance = np.empty(values.shape)
        variance[VM] = self.vm_variance
        bound = meters.substation_power_error * apparent + meters.power_error_mw
        variance[P:] = np.maximum(error_variance(1.0) * bound**2, self.power_variance)
        variance[P:] += (self.tuning.loss_std_share * apparent) ** 2
        return values.ravel(), np.where(received, variance, np.inf).ravel()


@dataclass(frozen=True, eq=False)
class Fit:
    """A step's result: the ports' voltages, and every cause less its prior value."""

    subset: HypothesisSet
    vm_pu: FloatArray
    change: FloatArray


class StepProblem:
    """One step's readings and priors, linearised at a point that moves towards the estimate.

    Attributes:
        values: The readings of voltages and of the substation, less the learnt offsets.
        received: Which of them there are.
        gap_then_pu: How far each meter's readings are from the closest of the last estimates.
        a_priori: The state before any of them is used.
        residuals: ``values`` less what ``a_priori`` predicts, and the running mean of that.
        generation: The P and Q that the inverters are expected to give.
    """

    def __init__(
        self, fitter: Fitter, readings: Readings, screened: Screened, memory: Memory
    ) -> None:
        self.fitter, self.memory, knowledge = fitter, memory, fitter.knowledge
        self.tuning = tuning = fitter.tuning
        self.expected = expect(knowledge, readings.time_s, readings.commands)
        self.inflation = fitter.inflation(readings.time_s, self.expected)
        values, usable = screened.values.T, screened.usable.T
        self.reporting: BoolArray = usable[VM] | usable[P] | usable[Q]
        self._powers, self._read = values[P:].ravel(), usable[P:].ravel()
        self.values = values[VM] - memory.statistics.offset_pu
        self._noise = np.where(usable[VM], fitter.vm_variance, np.inf)
        if knowledge.meters.substation:
            rows, noise = fitter.substation_rows(readings.substation)
            self.values, self._noise = np.r_[self.values, rows], np.r_[self._noise, noise]
        self.received = self._noise < np.inf
        self.gap_then_pu = np.full(fitter.hypotheses.meters, np.inf)
        if memory.recent_pu:
            self.gap_then_pu = self.gap_pu(np.array(memory.recent_pu)).min(axis=1)
        low, high = net_power_range(knowledge, readings.commands)
        self._limits = np.array([low.T.ravel(), high.T.ravel()]) + fitter.slack
        spread = 1 + tuning.learnt_variance_share * (memory.statistics.variance_ratio - 1)
        self._variance = self.inflation.variance * spread
        self._set_priors(self._first_generation())

    def gap_pu(self, vm_pu: FloatArray) -> FloatArray:
        """How far each meter's readings are from each row of voltages: shape (meters, rows)."""
        size = vm_pu.shape[1]
        gap_pu = abs(vm_pu - self.values[:size]) * self.received[:size]
        return self.fitter.hypotheses.by_meter(gap_pu.T, np.maximum)

    def _first_generation(self) -> FloatArray:
        """The inverters' answer to the last estimate."""
        inverters, expected, memory = self.fitter.knowledge.inverters, self.expected, self.memory
        if not memory.recent_pu or not inverters.present.any():
            return np.array([expected.p_gen_mw, memory.q_gen_mvar])
        vm_pu, drive = memory.recent_pu[0], (expected.p_gen_mw, expected.controls)
        q_mvar = memory.q_gen_mvar
        if self.fitter.lags:
            q_mvar = inverters.lag(q_mvar, vm_pu, *drive, self.fitter.knowledge.step_s)
        return np.array([inverters.deliver(drive[0], q_mvar, vm_pu, drive[1]), q_mvar])

    def _set_priors(self, generation: FloatArray) -> None:
        expected, fitter, count = self.expected, self.fitter, len(self._read)
        self.generation = generation
        net = np.concatenate([expected.p_mw + expected.p_gen_mw, expected.q_mvar])
        net += self.memory.statistics.bias + fitter.exact.held[:count] - generation.ravel()
        self.powers = weigh_powers(
            self.inflation, net, self._variance, self._powers, self._read, self._limits
        )
        self.a_priori = np.concatenate([self.powers.a_priori, expected.vm_source_pu])
        heard = self.received[: len(self.reporting)]
        self.terms = fitter.hypotheses.terms(self.powers, self.reporting, heard, self.memory)

    def innovation(self, level: int) -> Innovation:
        weights = self.inflation.at(level, self._noise, self._read)
        return Innovation(self.residuals, weights, self.fitter.hypotheses, self.terms)

    def fit(self, choose: Selector) -> Fit | None:
        """Gauss-Newton, in which ``choose`` revises the last round's hypothesis set.

        Returns None if no state that the grid can carry fits the readings.
        """
        count, subset, tuning = len(self._read), None, self.tuning
        point = self.a_priori + self.memory.change
        if (outside := self.powers.outside).any() and tuning.without != "false powers":
            # A power beyond its bounds is probably false, and a poor point to linearise at.
            lied = np.tile(np.isin(self.fitter.knowledge.feeder.meter_of, self.memory.subset), 2)
            likely = np.where(lied, self.powers.expected, self._powers.clip(*self._limits))
            point[:count][outside] = likely[outside]
        for round_ in range(tuning.max_iterations):
            if (carried := self.linearise(point)) is None:
                return None
            point = carried
            # Where two sets are close, the choice could flip with the point for ever.
            if subset and round_ >= tuning.selecting_iterations:
                candidates = CandidateList(self.innovation(subset.level), subset.candidates.numbers)
                subset = candidates.at(subset.depth)
            else:
                subset = choose(self, subset)
            fit = self.blend([(1.0, subset)])
            state = self.a_priori + fit.change[: len(point)]
            move = abs(self._effect(state - point)[: count // 2]).max()
            shift = self._follow_inverters(fit)
            spread = self._exact[: count // 2].max() - self._exact[: count // 2].min()
            close = tuning.tolerance_sigmas * self.fitter.vm_variance**0.5
            if move * (spread + tuning.min_spread_pu) < close and shift < close:
                low_pu, high_pu = tuning.possible_estimate_pu
                return fit if low_pu < fit.vm_pu.min() <= fit.vm_pu.max() < high_pu else None
            if shift >= close:
                self._set_priors(self.generation)
            # Half steps end an overshoot, as on a grid near its limit.
            damped = 2 * round_ >= tuning.max_iterations and tuning.without != "damping"
            point = (state + point) / 2 if damped else state
        return None

    def _effect(self, state: FloatArray) -> FloatArray:
        causes = np.zeros(self.fitter.jacobian.causes)
        causes[: len(state)] = state
        return self.fitter.jacobian.times(causes)

    def linearise(self, point: FloatArray) -> FloatArray | None:
        """Move to ``point``, or as far towards it as the grid can carry."""
        count = len(self._read)
        for _ in range(self.tuning.max_halvings):
            try:
                self._exact = self.fitter.exact(point)
                break
            except PowerFlowError:
                point = np.r_[point[:count], point[count:] + self.expected.vm_source_pu] / 2
        else:
            return None
        self.predicted = self._exact + self._effect(self.a_priori - point)
        mean = self.tuning.mean_weight * self.memory.mean
        self.residuals = np.array([self.values - self.predicted, mean]) * self.received
        self.terms.counted[: len(self.gap_then_pu)] = self.memory.named | ~self._stale()
        return point

    def _stale(self) -> BoolArray:
        """The meters that match an earlier step, and stand out from the others in this one.

        Every honest meter of a quiet feeder does the first, and liars must not outvote them all.
        """
        knowledge, sigma_pu = self.fitter.knowledge, self.fitter.vm_variance**0.5
        size, tuning = len(self.reporting), self.tuning
        residual, received = self.residuals[0, :size], self.received[:size]
        ranked = np.sort(residual[received])
        apart_pu = abs(residual - ranked[len(ranked) // 2 :][:1].sum()) * received
        apart_pu = self.fitter.hypotheses.by_meter(apart_pu, np.maximum)
        stale = self.gap_then_pu < tuning.late_match_sigmas * sigma_pu
        stale &= apart_pu > tuning.late_apart_sigmas * sigma_pu
        most = max(knowledge.late_meters, int(tuning.max_late_share * len(stale)))
        if np.count_nonzero(stale) > most:
            stale[np.argsort(-(apart_pu * stale).round(9), kind="stable")[most:]] = False
        return stale

    def blend(self, subsets: Sequence[tuple[float, HypothesisSet]]) -> Fit:
        """The weighted mean of the estimates of these sets, which share one candidate list."""
        subset, jacobian = subsets[0][1], self.fitter.jacobian
        candidates = subset.candidates
        weights = candidates.innovation.weights
        sizes = sum(share * each.sizes[0] for share, each in subsets)
        left = candidates.innovation.weighted[0] - sizes @ candidates.weighted
        change = weights.covariance.times(jacobian.transposed_times(left))
        signatures = jacobian.readings + jacobian.causes
        change += np.bincount(candidates.signature_numbers, sizes, signatures)[jacobian.readings :]
        fitted = self.predicted + jacobian.times(change) + weights.local * left
        return Fit(subset, fitted[: len(self._read) // 2], change)

    def _follow_inverters(self, fit: Fit) -> float:
        """Let the inverters answer the estimate. Returns how far that could move a voltage."""
        inverters, expected, tuning = self.fitter.knowledge.inverters, self.expected, self.tuning
        if self.fitter.lags or not inverters.present.any():
            return 0.0
        drive, before = (expected.p_gen_mw, expected.controls), self.generation
        read = np.count_nonzero(self._read[len(fit.vm_pu) :] & inverters.present)
        if read >= tuning.mostly_read_share * np.count_nonzero(inverters.present):
            # With their powers read, the loop is closed, and this is only the next step's prior.
            self.generation = np.array([before[0], inverters.q_target(fit.vm_pu, *drive)])
            return 0.0
        self.generation = np.array(
            inverters.rest(before[0], before[1], fit.vm_pu, *drive, tuning.inverter_tolerance_mvar)
        )
        # Voltage readings take up most of a change in the prior, and only the rest counts.
        effect = self._effect((self.generation - before).ravel() * ~self._read)
        weights = fit.subset.candidates.innovation.weights
        size = len(fit.vm_pu)
        if self.received[:size].mean() >= tuning.mostly_read_share:
            effect = weights.precision.times(effect) * weights.covariance.noise
        return float(abs(effect[:size]).max())
