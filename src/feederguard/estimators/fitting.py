"""Weighted least squares on the AC model, without a chosen set of meters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.linear import LinearModel, Observed
from feederguard.estimators.model import Expectation, FeederModel
from feederguard.estimators.protocol import Knowledge, Readings
from feederguard.estimators.screening import Screened
from feederguard.grid.forecast import ForecastErrors

_MAX_ROUNDS = 8
# The last round moves by the linear model, whose error is a small part of the move.
_CONVERGED_PU = 5e-4
_ROUGH_MVAR = 1e-6  # the inverters are only a prior here
_CACHED_MODELS = 3  # a forecast has at most this many sets of errors in a day


@dataclass(frozen=True)
class Residual:
    """The readings less the forecast's prediction, linearised at the latest estimate."""

    values: FloatArray
    """Zero where a reading is absent."""
    weighted: FloatArray
    """``Ω r``."""
    model: LinearModel
    observed: Observed


@dataclass(frozen=True)
class Fit:
    vm_pu: FloatArray
    residual: Residual
    dropped: IntArray
    lies: FloatArray
    """The estimated falsification of every channel; zero for the meters that were kept."""
    misfit: float
    """The weighted sum of squares that is left."""


class _Models(dict[ForecastErrors, LinearModel]):
    def __deepcopy__(self, memo: dict[int, object]) -> _Models:
        return self


class Fitter:
    """Gauss-Newton from the forecast, with the inverters following the estimated voltage."""

    def __init__(self, knowledge: Knowledge) -> None:
        knowledge.feeder.require_coupled_size()
        self._knowledge = knowledge
        # The state is the power that is really drawn, so loads need not answer the voltage again.
        self._feeder_model = FeederModel(knowledge, constant_power=True)
        self._models = _Models()
        self._q_gen_mvar = np.zeros(knowledge.feeder.size)
        self._vm_pu: FloatArray | None = None
        self._change: FloatArray | float = 0.0

    def linear_model(self, time_s: float) -> LinearModel:
        errors = self._knowledge.forecast.errors(time_s)
        if errors not in self._models:
            if len(self._models) >= _CACHED_MODELS:
                del self._models[next(iter(self._models))]
            self._models[errors] = LinearModel(self._knowledge, errors)
        return self._models[errors]

    def fit(
        self,
        readings: Readings,
        screened: Screened,
        dropped: IntArray,
        choose: Callable[[Residual, IntArray], IntArray] | None = None,
    ) -> Fit:
        """Fit without the meters ``dropped``, which ``choose`` may revise from the second round
        on, when the linearisation is near the truth."""
        inverters, size = self._knowledge.inverters, self._knowledge.feeder.size
        expected = self._feeder_model.expect(readings.time_s, readings.commands)
        model = self.linear_model(readings.time_s)
        usable = screened.usable[:, : model.width]
        observed = model.observing(usable)
        dropped = dropped[usable[dropped].any(axis=1)]
        follows = self._expect_inverters(expected, heard=bool(usable[:, 0].any()))

        def prior_state() -> FloatArray:
            q_mvar = expected.q_mvar - self._q_gen_mvar
            return np.concatenate([expected.p_mw, q_mvar, expected.vm_source_pu])

        point, settled = prior_state() + self._change, choose is None
        for round_ in range(_MAX_ROUNDS):
            prior, predicted = prior_state(), np.empty((size, 3))
            exact = self._feeder_model.voltages(
                point[:size], point[size : 2 * size], point[2 * size :]
            )
            predicted[:, 0] = exact + model.jacobian.times(prior - point)
            predicted[:, 1], predicted[:, 2] = prior[:size], prior[size : 2 * size]
            values = np.where(usable, (screened.values - predicted)[:, : model.width], 0).ravel()
            residual = Residual(values, observed.weigh(values), model, observed)
            if choose and round_ and not settled:
                before, dropped = dropped, choose(residual, dropped)
                settled = np.array_equal(before, dropped)
            weighted, lies = _without(residual, dropped, usable)
            change, unmodelled = model.correction(weighted)
            move = predicted[:, 0] + model.jacobian.times(change) - exact
            point, self._vm_pu = prior + change, exact + move + unmodelled
            if follows:
                self._q_gen_mvar = inverters.settle(
                    self._q_gen_mvar, self._vm_pu, expected.p_gen_mw, expected.controls, _ROUGH_MVAR
                )
            if converged := round_ > 0 and abs(move).max() < _CONVERGED_PU:
                break
        # Forecast errors persist, so the next step is best linearised where this one ended.
        self._change = change if converged else 0.0
        assert self._vm_pu is not None
        return Fit(self._vm_pu, residual, dropped, lies, float((values - lies) @ weighted))

    def _expect_inverters(self, expected: Expectation, heard: bool) -> bool:
        """Advance the inverters to this step; true if they are to follow its estimate."""
        knowledge = self._knowledge
        if self._feeder_model.lags:
            self._q_gen_mvar = self._feeder_model.lagged(expected, self._q_gen_mvar, self._vm_pu)
        elif not heard:  # no voltage reading holds the loop in place
            self._q_gen_mvar = self._feeder_model.settled(expected, self._q_gen_mvar)
        return heard and not self._feeder_model.lags and bool(knowledge.inverters.present.any())


def _without(
    residual: Residual, dropped: IntArray, usable: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """``Ω r`` as if these meters were absent, and their estimated lies."""
    lies = np.zeros_like(residual.values)
    if not len(dropped):
        return residual.weighted, lies
    width = usable.shape[1]
    channels = (dropped[:, None] * width + np.arange(width)).ravel()
    rows = residual.observed.precision[channels]
    lies[channels] = lapack.dgesv(rows[:, channels], residual.weighted[channels])[2]
    weighted = residual.weighted - lies[channels] @ rows
    weighted[channels] = 0
    return weighted, lies
