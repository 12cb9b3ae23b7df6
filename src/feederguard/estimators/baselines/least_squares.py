"""Weighted least squares as in ``subset-search``: keeping every meter, or told which lie."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from feederguard._base.arrays import BoolArray
from feederguard._base.channels import P
from feederguard.estimators.protocol import Estimate, Knowledge, Readings
from feederguard.estimators.subset_search.fitting import StepProblem
from feederguard.estimators.subset_search.local_search import LocalSearch
from feederguard.estimators.subset_search.scoring import CandidateList, HypothesisSet
from feederguard.estimators.subset_search.tracking import Tracker

_CHI_SQUARED_FALSE_ALARMS = 0.01
_CERTAIN = -1e4  # the penalty of a lie that is known


class WeightedLeastSquares(Tracker):
    """Fits the model as declared to every physically possible reading, and learns nothing.

    A step is ``unexplained`` if it fails the chi-squared test at the 1% level.
    """

    def step(self, readings: Readings) -> Estimate:
        screened = self._screen(readings)
        step, fit, ignored = self._fit(readings, screened, self._keep_all)
        if fit is None:
            return self._failed("wls")
        self._memory = self._advanced(step, fit)
        powers, inflation = step.powers, step.inflation
        deviation = (screened.values.T[P:].ravel() - powers.expected) * powers.read
        misfit = fit.subset.misfit + deviation**2 @ (
            1 / (inflation.variance + inflation.reading_variance)
        )
        readings_used = max(int(step.received.sum() + powers.read.sum()), 1)
        failed_test = misfit > chdtri(readings_used, _CHI_SQUARED_FALSE_ALARMS)
        unexplained = failed_test or ignored or screened.impossible.any()
        return Estimate(fit.vm_pu.copy(), unexplained=bool(unexplained))

    @staticmethod
    def _keep_all(step: StepProblem, _before: HypothesisSet | None) -> HypothesisSet:
        return CandidateList(step.innovation(0), np.zeros(0, np.int64)).empty()


class Oracle(Tracker):
    """``subset-search`` with the true liars given. It alone is told who they are.

    Attributes:
        lying: The ports that lie in the coming step.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        super().__init__(knowledge)
        self.lying: BoolArray = np.zeros(knowledge.feeder.size, bool)

    def step(self, readings: Readings) -> Estimate:
        feeder, meters = self._knowledge.feeder, self._fitter.hypotheses.meters
        liars = feeder.any_by_meter(self.lying)
        search = LocalSearch(self._fitter.jacobian, int(liars.sum()), self._tuning)
        subset = np.union1d(np.flatnonzero(liars), self._memory.subset)
        self._memory = replace(self._memory, subset=subset)

        def choose(step: StepProblem, before: HypothesisSet | None) -> HypothesisSet:
            terms = step.terms
            terms.counted[:meters] |= liars
            terms.allowed[:meters] &= liars | ~terms.counted[:meters]
            terms.penalty[1:, :meters] += (_CERTAIN - terms.penalty[1, :meters]) * liars
            return self._choose(search, step, before)

        step, fit, _ = self._fit(readings, self._screen(readings), choose)
        if fit is None:
            return self._failed("oracle")
        self._remember(step, fit, explained=True)
        return Estimate(fit.vm_pu.copy(), liars[feeder.meter_of])
