"""The estimation as an attacker with inside knowledge sees it."""

from __future__ import annotations

import copy

import numpy as np

from feederguard.arrays import FloatArray
from feederguard.devices.inverters import Commands
from feederguard.estimators.fitting import Fitter
from feederguard.estimators.linear import LinearModel, response_variance
from feederguard.estimators.protocol import Estimator, Knowledge, Readings
from feederguard.estimators.registry import METHODS


class Replica:
    """A second instance of a method. Probing needs ``copy.deepcopy`` to work on it."""

    def __init__(self, knowledge: Knowledge, method: str) -> None:
        self._estimator: Estimator = METHODS.get(method)(knowledge)
        self._idle = knowledge.inverters.default_commands()

    def advance(self, time_s: float, values: FloatArray, commands: Commands | None) -> FloatArray:
        vm_pu, p_mw, q_mvar = values
        readings = Readings(time_s, vm_pu, p_mw, q_mvar, commands or self._idle)
        return self._estimator.step(readings).vm_pu

    def probe(self, time_s: float, values: FloatArray, commands: Commands | None) -> FloatArray:
        twin = copy.copy(self)
        twin._estimator = copy.deepcopy(self._estimator)
        return twin.advance(time_s, values, commands)


class Insider:
    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge, self._fitter = knowledge, Fitter(knowledge)
        self._gain: tuple[LinearModel, FloatArray] | None = None

    def replica(self, method: str) -> Replica:
        return Replica(self._knowledge, method)

    def response(self, time_s: float) -> tuple[FloatArray, FloatArray]:
        model = self._fitter.linear_model(time_s)
        if self._gain is None or self._gain[0] is not model:
            corrections = map(model.correction, model.precision)
            gain = np.column_stack(
                [model.jacobian.times(state) + rest for state, rest in corrections]
            )
            self._gain = model, gain
        return model.precision, self._gain[1]

    def power_spread(self, time_s: float) -> FloatArray:
        variance = self._knowledge.forecast.errors(time_s).total_variance
        return np.sqrt(variance + response_variance(self._knowledge)).reshape(2, -1)
