"""The two extremes: believing every reading, and reading none."""

from __future__ import annotations

import copy

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.errors import PowerFlowError, warn
from feederguard.estimators.model import Expectation, FeederModel
from feederguard.estimators.protocol import Estimate, Knowledge, Readings


class Raw:
    """Believes every voltage reading."""

    gives_intervals = False

    def __init__(self, knowledge: Knowledge) -> None:
        self._metered = knowledge.metered

    def step(self, readings: Readings) -> Estimate:
        return Estimate(np.where(self._metered, readings.vm_pu, np.nan))


class ModelOnly:
    """Reads no meter: the power flow of the forecast, with the inverters as commissioned."""

    gives_intervals = False

    def __init__(self, knowledge: Knowledge) -> None:
        self._inverters, self._model = knowledge.inverters, FeederModel(knowledge)
        self._q_gen_mvar = np.zeros(knowledge.feeder.size)
        self._vm_pu: FloatArray | None = None

    def copy(self) -> ModelOnly:
        return copy.copy(self)

    def step(self, readings: Readings) -> Estimate:
        try:
            self._vm_pu = self._voltages(self._model.expect(readings.time_s, readings.commands))
        except PowerFlowError:
            warn("model-only: the grid cannot carry the forecast powers, so some steps fail")
            return Estimate(np.full(len(self._q_gen_mvar), np.nan), failed=True)
        return Estimate(self._vm_pu.copy())

    def _voltages(self, expected: Expectation) -> FloatArray:
        if not self._model.lags:
            return self._model.at_rest(expected)[2]
        self._q_gen_mvar = self._model.lagged(expected, self._q_gen_mvar, self._vm_pu)
        p_gen_mw = expected.p_gen_mw
        if self._vm_pu is not None:
            p_gen_mw = self._inverters.deliver(
                p_gen_mw, self._q_gen_mvar, self._vm_pu, expected.controls
            )
        return self._model.with_generation(expected, p_gen_mw, self._q_gen_mvar)
