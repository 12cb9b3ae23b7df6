"""The estimators that the secure ones are compared with."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from feederguard.arrays import BoolArray, FloatArray
from feederguard.estimators.fitting import Fitter
from feederguard.estimators.model import FeederModel
from feederguard.estimators.protocol import Estimate, Knowledge, Readings
from feederguard.estimators.screening import Screen

_CHI_SQUARED_FALSE_ALARMS = 0.01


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
        self._model = FeederModel(knowledge)
        self._q_gen_mvar = np.zeros(knowledge.feeder.size)
        self._vm_pu: FloatArray | None = None

    def step(self, readings: Readings) -> Estimate:
        expected = self._model.expect(readings.time_s, readings.commands)
        if self._model.lags:
            self._q_gen_mvar = self._model.lagged(expected, self._q_gen_mvar, self._vm_pu)
        else:
            self._q_gen_mvar = self._model.settled(expected, self._q_gen_mvar)
        self._vm_pu = self._model.voltages(
            expected.p_mw, expected.q_mvar - self._q_gen_mvar, expected.vm_source_pu
        )
        return Estimate(self._vm_pu.copy())


class WeightedLeastSquares:
    """The fit of ``subset-search`` with every physically possible reading kept.

    A step is ``unexplained`` if it fails the chi-squared test at the 1% level.
    """

    gives_intervals = False

    def __init__(self, knowledge: Knowledge) -> None:
        self._screen, self._fitter = Screen(knowledge), Fitter(knowledge)

    def step(self, readings: Readings) -> Estimate:
        screened = self._screen(readings)
        fit = self._fitter.fit(readings, screened, np.zeros(0, np.int64))
        freedom = max(int(screened.usable.sum()), 1)
        failed_test = fit.misfit > chdtri(freedom, _CHI_SQUARED_FALSE_ALARMS)
        return Estimate(fit.vm_pu, unexplained=bool(failed_test or screened.impossible.any()))


class Oracle:
    """The fit of ``subset-search`` without the true liars. It alone is told who they are."""

    gives_intervals = False

    def __init__(self, knowledge: Knowledge) -> None:
        self._screen, self._fitter = Screen(knowledge), Fitter(knowledge)
        self.lying: BoolArray = np.zeros(knowledge.feeder.size, bool)

    def step(self, readings: Readings) -> Estimate:
        fit = self._fitter.fit(readings, self._screen(readings), np.flatnonzero(self.lying))
        return Estimate(fit.vm_pu, self.lying.copy())
