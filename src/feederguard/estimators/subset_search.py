"""The secure estimator for real feeders: trust the meters that agree best."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.fitting import Fit, Fitter, Residual
from feederguard.estimators.intervals import Intervals, has_intervals
from feederguard.estimators.power_range import net_power_range
from feederguard.estimators.protocol import Estimate, Knowledge, Readings, require_honest_majority
from feederguard.estimators.screening import Screen, Screened
from feederguard.estimators.search import SubsetScores

# Evidence is in squared standard deviations. An honest meter's bounded error gives at most 6 in
# one step and 3 in the running mean; the rest of each threshold is room for forecast errors.
_DROP = 13.0  # step and mean together: leave the meter out, which costs little if it is honest
_ACCUSE_NOW = 36.0  # this step alone: name the meter
_ACCUSE_LASTING, _STILL_LYING = 28.0, 6.0  # the mean, and this step bears it out: name the meter
_CLEAR_LEAD = 4.0  # and no other meter would explain nearly as much in its place
_LEAD_OVER_SETS = 17.0  # nor any larger set: a clear lead, and the price of one more meter
# Liars keep company: with k neighbours dropped a step ago, dropping takes 3 ln(1 + k) less.
_COMPANY, _MOST_COMPANY = 3.0, 10

_MEMORY = 0.8  # per step: the mean averages out noise, and forgets an attack in a few steps
_MEAN_WEIGHT = 2.0  # half of an honest error is noise, so the mean has about half the variance
_REMEMBERED_SIGMAS = 6.0  # a lie enters the mean only up to this size, however large it is

# Loads have heavy tails, so a power inside its bounds is no evidence by itself. One outside is
# measured in this share of the bounds' span.
_BOUNDS_SOFTNESS = 0.05


class SubsetSearch:
    """Finds at most ``max_attacked`` meters to leave out, and fits the feeder to the rest.

    The evidence is this step's residual and its running mean. Dropping the channels ``A``
    explains ``g_Aᵀ Ω_AA⁻¹ g_A`` of each, with ``g = Ω r``, and each meter has a price.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        require_honest_majority(
            "subset-search", int(knowledge.metered.sum()), knowledge.max_attacked
        )
        self._knowledge = knowledge
        self._screen, self._fitter = Screen(knowledge), Fitter(knowledge)
        self._intervals = Intervals(knowledge) if knowledge.intervals else None
        self.gives_intervals = has_intervals(knowledge.feeder) & knowledge.intervals
        self._dropped: IntArray = np.zeros(0, np.int64)
        self._suspect = np.zeros(knowledge.feeder.size, bool)
        self._mean: FloatArray | float = 0.0

    def copy(self) -> SubsetSearch:
        twin = copy.copy(self)
        twin._fitter = copy.copy(self._fitter)
        return twin

    def step(self, readings: Readings) -> Estimate:
        screened = self._screen(readings)
        budget = self._knowledge.max_attacked - int(screened.impossible.sum())
        low, high = net_power_range(self._knowledge, readings.commands)
        outside = self._outside_bounds(screened, low, high)
        price = self._price()
        searches: list[_Search] = []

        def choose(residual: Residual, previous: IntArray) -> IntArray:
            evidence, excused = self._weigh(residual, outside)
            penalty = price + excused.sum(axis=0)
            scores = residual.observed.scores
            searches.append(_Search(scores, evidence, excused, penalty, max(budget, 0), previous))
            return searches[-1].choice.members

        if screened.usable.any():
            fit = self._fitter.fit(readings, screened, self._dropped, choose)
            suspect = screened.impossible | searches[-1].accuse(self._suspect)
            unexplained = budget < 0 or searches[-1].leaves_unexplained(fit.misfit)
            self._remember(fit, trusted=not unexplained)
        else:
            fit = self._fitter.fit(readings, screened, self._dropped)
            suspect, unexplained = screened.impossible, budget < 0
        self._dropped, self._suspect = fit.dropped, suspect.copy()
        estimate = Estimate(fit.vm_pu, suspect, unexplained=bool(unexplained))
        if self._intervals is None:
            return estimate
        vm_low_pu, vm_high_pu, inconsistent = self._intervals.enclose(
            screened, low, high, readings.commands.tap_pu
        )
        return replace(
            estimate,
            vm_pu=np.fmin(np.fmax(fit.vm_pu, vm_low_pu), vm_high_pu),
            vm_low_pu=vm_low_pu,
            vm_high_pu=vm_high_pu,
            inconsistent=inconsistent,
        )

    def _price(self) -> FloatArray:
        """The evidence that it takes to drop each meter: less where its neighbours just lied."""
        feeder = self._knowledge.feeder
        dropped = np.zeros(feeder.size)
        dropped[self._dropped] = 1
        count = min(self._knowledge.max_attacked, _MOST_COMPANY)
        neighbours = feeder.sensitivities.nearest[:, 1 : 1 + count]
        return _DROP - _COMPANY * np.log1p(dropped[neighbours].sum(axis=1))

    def _outside_bounds(self, screened: Screened, low: FloatArray, high: FloatArray) -> FloatArray:
        """The evidence that each meter's powers give by leaving their bounds."""
        error_mw, powers = self._knowledge.meters.power_error_mw, screened.values[:, 1:]
        excess = np.maximum(np.maximum(low - powers, powers - high) - error_mw, 0)
        scale = np.maximum(_BOUNDS_SOFTNESS * (high - low).max(axis=1) + error_mw, 1e-6)
        return ((excess * screened.usable[:, 1:]) ** 2).sum(axis=1) / scale**2

    def _weigh(self, residual: Residual, outside: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The two rows of evidence, and the part of each that unusual loads excuse."""
        observed, model = residual.observed, residual.model
        mean = _MEAN_WEIGHT**0.5 * self._mean * observed.usable.ravel()
        evidence = np.array([residual.weighted, observed.weigh(mean)])
        powers = np.array([residual.values, mean]).reshape(2, -1, model.width)[:, :, 1:]
        excused = (powers**2 * model.power_precision).sum(axis=2) + model.freedom
        excused[0] -= outside
        return evidence, excused

    def _remember(self, fit: Fit, trusted: bool) -> None:
        """Update the running mean. A step that is not explained only lets it fade."""
        self._mean = _MEMORY * self._mean
        if not trusted:
            return
        observed = fit.residual.observed
        sigmas = np.abs(fit.lies) * np.sqrt(observed.precision.diagonal())
        kept = _REMEMBERED_SIGMAS / np.maximum(sigmas, _REMEMBERED_SIGMAS)
        # Shrinking all of a meter's channels alike keeps the shape of its lie.
        kept = np.repeat(kept.reshape(observed.usable.shape).min(axis=1), fit.residual.model.width)
        latest = observed.fill(fit.residual.values - (1 - kept) * fit.lies)
        self._mean = self._mean + (1 - _MEMORY) * latest


class _Search:
    """One search, and what may be concluded from it."""

    def __init__(
        self,
        scores: SubsetScores,
        evidence: FloatArray,
        excused: FloatArray,
        penalty: FloatArray,
        budget: int,
        previous: IntArray,
    ) -> None:
        self._scores, self._evidence, self._excused = scores, evidence, excused
        self._penalty, self._budget = penalty, budget
        self.choice = scores.best(evidence, penalty, budget, previous)

    def accuse(self, named_before: BoolArray) -> BoolArray:
        """Name the dropped meters that this step's readings convict."""
        choice, excused = self.choice, self._excused
        now, lasting = choice.kept - excused[:, choice.members]
        rivals = (choice.swapped - excused.sum(axis=0))[:, choice.free]
        significant = (now >= _ACCUSE_NOW) | ((lasting >= _ACCUSE_LASTING) & (now >= _STILL_LYING))
        lead = now + lasting - rivals.max(axis=1, initial=-np.inf)
        suspect = np.zeros(len(choice.free), bool)
        suspect[choice.members] = significant & (lead >= _CLEAR_LEAD)
        if suspect.sum() < self._budget:
            # One honest meter between two liars looks like one liar between two honest meters.
            for meter in np.flatnonzero(suspect & ~named_before).tolist():
                suspect[meter] = choice.score - self._score_without(meter) >= _LEAD_OVER_SETS
        return suspect

    def _score_without(self, meter: int) -> float:
        penalty, members = self._penalty.copy(), self.choice.members
        penalty[meter] = 1e300
        others = members[members != meter]
        return self._scores.best(self._evidence, penalty, self._budget, others).score

    def leaves_unexplained(self, misfit: float) -> bool:
        """Whether one more meter would be convicted, or the kept ones misfit as a whole."""
        choice, excused = self.choice, self._excused[0]
        further = (choice.added[0] - excused)[choice.free]
        if len(choice.members) >= self._budget and further.max(initial=0) >= _ACCUSE_NOW:
            return True
        # Three times the expected misfit is far beyond chance, and beyond a poor day's forecast.
        return misfit - excused[choice.free].sum() > 3 * choice.free.sum() + _ACCUSE_NOW
