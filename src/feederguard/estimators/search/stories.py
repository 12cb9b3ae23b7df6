"""Sets of hypotheses, and how well each explains a step.

A hypothesis frees a few unknowns, each with a shape and a Gaussian prior. A *story* is a set of
hypotheses. Its score is twice the log of its likelihood over that of the empty story, on this
step's residual and on the running mean of the residuals, less the hypotheses' prices.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.search import kernels
from feederguard.estimators.search.hypotheses import Hypotheses, Terms
from feederguard.estimators.search.weights import Weights


class Evidence:
    """One step's residual and its running mean, weighed at one level of doubt."""

    def __init__(
        self, residuals: FloatArray, weights: Weights, hypotheses: Hypotheses, terms: Terms
    ) -> None:
        self.residuals, self.weights = residuals, weights
        self.hypotheses, self.terms = hypotheses, terms
        self.weighted = weights.precision.times(residuals)
        self.misfit = float(residuals[0] @ self.weighted[0])


class Shortlist:
    """The normal equations of some hypotheses, whose ``numbers`` are ascending."""

    def __init__(self, evidence: Evidence, numbers: IntArray) -> None:
        self.evidence, self.numbers = evidence, numbers
        hypotheses, terms = evidence.hypotheses, evidence.terms
        self.unknowns, self.spans = hypotheses.unknowns_of(numbers)
        self.shape_numbers = hypotheses.shape[self.unknowns]
        self.shapes, self.weighted = evidence.weights.precision.shapes(self.shape_numbers)
        self.meters = int(numbers.searchsorted(hypotheses.meters))

        size = len(self.unknowns)
        self.lies = self.spans[self.meters - 1, 1] if self.meters else 0
        """The meters come first, and have this many unknowns."""
        self.matrix = np.zeros((size + 2, size + 2))
        self.matrix[:size, :size] = self.shapes @ self.weighted.T
        diagonal = self.matrix.ravel()[:: size + 3][:size]
        precision, mean = terms.precision[self.unknowns], terms.mean[self.unknowns]
        # A false voltage has no prior: its price is the same however well it could be predicted.
        scale = np.where(precision > 0, precision, np.where(diagonal > 0, diagonal, 1))
        diagonal[:] = np.where(diagonal > 0, diagonal + precision, scale)
        pull = precision * mean
        border = evidence.weighted @ self.shapes.T
        border[0] += pull
        self.matrix[size:, :size], self.matrix[:size, size:] = border, border.T
        self._constants = np.zeros(size + 1)
        self.pulled = pull * mean
        np.cumsum(self.pulled - np.log(scale), out=self._constants[1:])
        self.constant = self.constant_of(self.spans)
        """What each hypothesis's prior adds to its price."""
        self.price = terms.price[numbers] - terms.oddness[numbers] + self.constant
        self.work = np.empty((2 * hypotheses.widest, size + 2 + 2 * hypotheses.widest))

    def constant_of(self, spans: IntArray) -> FloatArray:
        return self._constants[spans[:, 1]] - self._constants[spans[:, 0]]

    def mask(self, numbers: IntArray) -> BoolArray:
        """Which of the listed hypotheses are among ``numbers``."""
        marked = np.zeros(self.evidence.hypotheses.count, bool)
        marked[numbers] = True
        return marked[self.numbers]

    def empty(self) -> Story:
        count = len(self.numbers)
        return Story(self, self.matrix, np.zeros(count, bool), np.zeros((2, count)), 0.0)


@dataclass(frozen=True, eq=False)
class Story:
    """A set of the hypotheses on a shortlist."""

    shortlist: Shortlist
    matrix: FloatArray
    active: BoolArray
    gains: FloatArray
    """What moving each hypothesis in or out would gain, by row of evidence, before its price."""
    log_det: float

    @property
    def numbers(self) -> IntArray:
        return self.shortlist.numbers[self.active]

    @property
    def level(self) -> int:
        return self.shortlist.evidence.weights.level

    @property
    def dropped(self) -> IntArray:
        """The meters that lie in this story."""
        meters = self.shortlist.meters
        return self.shortlist.numbers[:meters][self.active[:meters]]

    def climb(
        self,
        most: int,
        start: BoolArray | None = None,
        free: BoolArray | None = None,
        price: FloatArray | None = None,
        spans: IntArray | None = None,
    ) -> Story:
        """The story at which a local search from ``start`` ends, with at most ``most`` meters."""
        shortlist, matrix, active = self.shortlist, self.matrix.copy(), self.active.copy()
        gains = np.empty((2, len(active)))
        log_det = kernels.climb(
            matrix,
            shortlist.spans if spans is None else spans,
            active,
            self.active if start is None else start,
            np.ones(len(active), bool) if free is None else free,
            shortlist.price if price is None else price,
            shortlist.meters,
            most,
            gains,
            shortlist.work,
        )
        return Story(shortlist, matrix, active, gains, self.log_det + log_det)

    def score(self, price: FloatArray | None = None) -> float:
        price = self.shortlist.price if price is None else price
        explained = -self.matrix[-2, -2] - self.matrix[-1, -1]
        return float(explained - self.log_det - price @ self.active)

    def cost(self) -> float:
        """Minus twice the log of this step's likelihood, comparable between levels of doubt."""
        evidence = self.shortlist.evidence
        this_step = self.score() + self.matrix[-1, -1]
        return float(evidence.misfit + evidence.weights.precision.log_det - this_step)

    def misfit(self) -> float:
        """The weighted sum of squares that the story leaves of this step's residual."""
        evidence, shortlist = self.shortlist.evidence, self.shortlist
        return float(evidence.misfit + self.matrix[-2, -2] + shortlist.pulled @ self.swept())

    def swept(self) -> BoolArray:
        """Which unknowns are in."""
        return self.matrix.diagonal()[:-2] < 0

    def support(self) -> FloatArray:
        """By row of evidence, what each hypothesis explains beyond the others that are in."""
        support = np.where(self.active, -self.gains, self.gains)
        support[0] -= self.shortlist.constant
        return support

    def sizes(self) -> FloatArray:
        """The fitted size of each unknown, by row of evidence; zero for those that are out."""
        return self.matrix[-2:, :-2] * self.swept()

    def left(self) -> FloatArray:
        """``Ω r`` for what the story leaves unexplained, by row of evidence."""
        return self.shortlist.evidence.weighted - self.sizes() @ self.shortlist.weighted

    def sound_sizes(self) -> FloatArray:
        """This step's sizes once the liars' powers are believed, where nothing contradicts them."""
        shortlist, hypotheses = self.shortlist, self.shortlist.evidence.hypotheses
        free = self.active.copy()
        free[shortlist.meters :] = False
        if not hypotheses.reads_power or not free.any():
            return self.sizes()[0]
        spans = shortlist.spans.copy()
        spans[:, 0] += hypotheses.voltages[shortlist.numbers]
        terms = shortlist.evidence.terms
        price = terms.power_price - terms.oddness[shortlist.numbers] + shortlist.constant_of(spans)
        return self.climb(len(free), None, free, price, spans).sizes()[0]
