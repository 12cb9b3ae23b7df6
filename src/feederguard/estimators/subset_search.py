"""The secure estimator for real feeders: trust the meters that agree best."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.fitting import Fit, Fitter, Residual
from feederguard.estimators.intervals import Intervals
from feederguard.estimators.limits import net_power_range
from feederguard.estimators.protocol import Estimate, Knowledge, Readings
from feederguard.estimators.screening import Screen, Screened
from feederguard.estimators.search import Choice

# Evidence is in squared standard deviations. An honest meter's bounded error gives at most 6 in
# one step and 1.5 in the running mean; the rest of each threshold is room for forecast errors.
DROP_EVIDENCE = 10.0
"""Step and mean together: leave the meter out. That costs little if it is honest."""
_ACCUSE_NOW = 36.0  # this step alone: name the meter
_ACCUSE_LASTING, _STILL_LYING = 16.0, 6.0  # the mean, and this step bears it out: name the meter
_CLEAR_LEAD = 4.0  # and no other meter would explain nearly as much in its place

_MEMORY = 0.8  # per step: the mean averages out noise, and forgets an attack in a few steps
_REMEMBERED_SIGMAS = 6.0  # a lie enters the mean only up to this size, however large it is

# Loads have heavy tails. A power inside its bounds is never more evidence than this by itself,
# and one outside is measured in this share of the bounds' span.
_SURPRISE_INSIDE_BOUNDS = 1.0
_BOUNDS_SOFTNESS = 0.25


class SubsetSearch:
    """Finds at most ``max_attacked`` meters to leave out, and fits the feeder to the rest.

    The evidence is this step's residual and its running mean. Dropping the channels ``A``
    explains ``g_Aᵀ Ω_AA⁻¹ g_A`` of each, with ``g = Ω r``, and costs ``DROP_EVIDENCE`` a meter.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        knowledge.require_honest_majority("subset-search")
        self._knowledge = knowledge
        self._screen, self._fitter = Screen(knowledge), Fitter(knowledge)
        self._intervals = Intervals(knowledge) if knowledge.intervals else None
        self._dropped: IntArray = np.zeros(0, np.int64)
        self._mean: FloatArray | None = None

    def step(self, readings: Readings) -> Estimate:
        screened = self._screen(readings)
        budget = self._knowledge.max_attacked - int(screened.impossible.sum())
        low, high = net_power_range(self._knowledge, readings.commands)
        outside = self._outside_bounds(screened, low, high)
        found: list[tuple[Choice, FloatArray]] = []

        def choose(residual: Residual, previous: IntArray) -> IntArray:
            evidence, excused = self._weigh(residual, outside)
            penalty = DROP_EVIDENCE + excused.sum(axis=0)
            choice = residual.observed.scores.best(evidence, penalty, max(budget, 0), previous)
            found.append((choice, excused))
            return choice.members

        if screened.usable.any():
            fit = self._fitter.fit(readings, screened, self._dropped, choose)
            suspect = screened.impossible | _accuse(*found[-1])
            unexplained = budget < 0 or _is_unexplained(fit, *found[-1], budget)
            self._remember(fit)
        else:
            fit = self._fitter.fit(readings, screened, self._dropped)
            suspect, unexplained = screened.impossible, budget < 0
        self._dropped = fit.dropped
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

    def _outside_bounds(self, screened: Screened, low: FloatArray, high: FloatArray) -> FloatArray:
        """The evidence that each meter's powers give by leaving their bounds."""
        error_mw, powers = self._knowledge.meters.power_error_mw, screened.values[:, 1:]
        excess = np.maximum(np.maximum(low - powers, powers - high) - error_mw, 0)
        scale = np.maximum(_BOUNDS_SOFTNESS * (high - low).max(axis=1) + error_mw, 1e-6)
        return ((excess * screened.usable[:, 1:]) ** 2).sum(axis=1) / scale**2

    def _weigh(self, residual: Residual, outside: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The two rows of evidence, and the part of each that unusual loads excuse."""
        observed, model = residual.observed, residual.model
        mean = np.zeros_like(residual.values) if self._mean is None else self._mean
        mean = mean * observed.usable.ravel()
        evidence = np.array([residual.weighted, observed.precision @ mean])
        powers = np.array([residual.values, mean]).reshape(2, -1, model.width)[:, :, 1:]
        surprise = (powers**2 * model.power_precision).sum(axis=2)
        excused = np.maximum(surprise - _SURPRISE_INSIDE_BOUNDS, 0)
        excused[0] -= outside
        return evidence, excused

    def _remember(self, fit: Fit) -> None:
        observed = fit.residual.observed
        sigmas = np.abs(fit.lies) * np.sqrt(observed.precision.diagonal())
        kept = _REMEMBERED_SIGMAS / np.maximum(sigmas, _REMEMBERED_SIGMAS)
        # Shrinking all of a meter's channels alike keeps the shape of its lie.
        kept = np.repeat(kept.reshape(observed.usable.shape).min(axis=1), fit.residual.model.width)
        latest = observed.fill(fit.residual.values - (1 - kept) * fit.lies)
        self._mean = (1 - _MEMORY) * latest + (0 if self._mean is None else _MEMORY * self._mean)


def _accuse(choice: Choice, excused: FloatArray) -> BoolArray:
    """Name the dropped meters that this step's readings convict."""
    suspect = np.zeros(len(choice.free), bool)
    if len(choice.members):
        now, lasting = choice.kept - excused[:, choice.members]
        rivals = (choice.swapped - excused.sum(axis=0))[:, choice.free]
        significant = (now >= _ACCUSE_NOW) | ((lasting >= _ACCUSE_LASTING) & (now >= _STILL_LYING))
        lead = now + lasting - rivals.max(axis=1, initial=-np.inf)
        suspect[choice.members] = significant & (lead >= _CLEAR_LEAD)
    return suspect


def _is_unexplained(fit: Fit, choice: Choice, excused: FloatArray, budget: int) -> bool:
    """Whether one more meter would be convicted, or the kept ones misfit as a whole."""
    further = (choice.added[0] - excused[0])[choice.free]
    if len(choice.members) >= budget and further.max(initial=0) >= _ACCUSE_NOW:
        return True
    # Three times the expected misfit is far beyond chance, and beyond a poor day's forecast.
    return fit.misfit - excused[0, choice.free].sum() > 3 * choice.free.sum() + _ACCUSE_NOW
