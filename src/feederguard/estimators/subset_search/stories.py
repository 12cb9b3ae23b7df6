"""Sets of hypotheses, and how well each explains a step.

A hypothesis frees a few unknowns, each with a shape and a Gaussian prior. A *story* is a set of
hypotheses. Its score is twice the log of its likelihood over that of the empty story, on this
step's residual and on the running mean of the residuals, less the hypotheses' prices.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.subset_search import kernels
from feederguard.estimators.subset_search.gaussian.weights import Weights
from feederguard.estimators.subset_search.hypotheses import Hypotheses, Terms

_NEVER = 1e12  # a price that nothing outweighs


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
    """The normal equations of some hypotheses, in the terms of ``kernels``.

    Attributes:
        numbers: Of the hypotheses, ascending, so that the meters come first.
        meters: How many of them are meters.
        unknowns: The numbers of their unknowns.
        shapes: What each unknown does to the readings; ``weighted`` is ``Ω`` times that.
        strain: What each unknown's prior costs at zero, in this step.
    """

    def __init__(self, evidence: Evidence, numbers: IntArray) -> None:
        self.evidence, self.numbers = evidence, numbers
        hypotheses, terms = evidence.hypotheses, evidence.terms
        self.unknowns, self.cuts, self.shape_numbers, self.meters = hypotheses.listing(numbers)
        self.shapes, self.weighted = evidence.weights.precision.shapes(self.shape_numbers)
        self.price, self.counted = terms.price.take(numbers, axis=1), terms.counted[numbers]

        size, priors = len(self.unknowns), terms.priors.take(self.unknowns, axis=1)
        precision, mean = priors[0], priors[1:]
        self.matrix = np.zeros((size + 2, size + 2))
        self.matrix[:size, :size] = self.shapes @ self.weighted.T
        diagonal = self.matrix.ravel()[:: size + 3][:size]
        diagonal += precision
        diagonal[diagonal <= 0] = 1  # a silent reading
        pull = precision * mean
        border = evidence.weighted @ self.shapes.T + pull
        self.matrix[size:, :size], self.matrix[:size, size:] = border, border.T
        self.constants = pull * mean
        self.strain = self.constants[0].copy()
        # A false voltage has no prior: its price is the same however well it could be predicted.
        self.constants[0] -= np.log(np.where(precision, precision, diagonal))
        self.work = np.empty((2 * hypotheses.widest, size + 2 + 2 * hypotheses.widest))

    def mask(self, numbers: IntArray) -> BoolArray:
        """Which of the listed hypotheses are among ``numbers``."""
        marked = np.zeros(self.evidence.hypotheses.count, bool)
        marked[numbers] = True
        return marked[self.numbers]

    def at(self, depth: IntArray) -> Story:
        """The story with exactly these depths."""
        price = np.where(np.arange(3)[:, None] == depth, 0.0, _NEVER)
        return self.empty().climb(len(depth), depth > 0, np.zeros(len(depth), bool), price)

    def empty(self) -> Story:
        count = len(self.numbers)
        return Story(self, self.matrix, np.zeros(count, np.int64), np.zeros((2, count)), 0.0)


@dataclass(frozen=True, eq=False)
class Story:
    """A set of the hypotheses on a shortlist."""

    shortlist: Shortlist
    matrix: FloatArray
    depth: IntArray
    support: FloatArray
    """By row of evidence, what each hypothesis explains beyond the others that are in."""
    log_det: float

    @cached_property
    def active(self) -> BoolArray:
        return self.depth > 0

    @cached_property
    def numbers(self) -> IntArray:
        return self.shortlist.numbers[self.active]

    @cached_property
    def dropped(self) -> IntArray:
        """The meters that lie, or are late, in this story."""
        meters = self.shortlist.meters
        return self.shortlist.numbers[:meters][self.active[:meters]]

    @cached_property
    def swept(self) -> BoolArray:
        """Which unknowns are in."""
        return self.matrix.diagonal()[:-2] < 0

    @cached_property
    def sizes(self) -> FloatArray:
        """The fitted size of each unknown, by row of evidence; zero for those that are out."""
        return self.matrix[-2:, :-2] * self.swept

    @cached_property
    def left(self) -> FloatArray:
        """``Ω r`` for what the story leaves unexplained, by row of evidence."""
        return self.shortlist.evidence.weighted - self.sizes @ self.shortlist.weighted

    @cached_property
    def misfit(self) -> float:
        """The weighted sum of squares that the story leaves of this step's residual."""
        shortlist = self.shortlist
        return float(
            shortlist.evidence.misfit + self.matrix[-2, -2] + shortlist.strain @ self.swept
        )

    @property
    def level(self) -> int:
        return self.shortlist.evidence.weights.level

    def climb(
        self,
        most: int,
        start: BoolArray | None = None,
        free: BoolArray | None = None,
        price: FloatArray | None = None,
    ) -> Story:
        """The story at which a local search from ``start`` ends, with at most ``most`` lies."""
        shortlist, matrix, depth = self.shortlist, self.matrix.copy(), self.depth.copy()
        support = np.empty((2, len(depth)))
        log_det = kernels.climb(
            matrix,
            shortlist.constants,
            shortlist.work,
            shortlist.cuts,
            depth,
            shortlist.price if price is None else price,
            self.depth if start is None else self._depth_for(start),
            np.ones(len(depth), bool) if free is None else free,
            shortlist.counted,
            most,
            support,
        )
        return Story(shortlist, matrix, depth, support, self.log_det + log_det)

    def _depth_for(self, start: BoolArray) -> IntArray:
        """Meters come in with their powers freed too, since false powers back each other up."""
        cuts = self.shortlist.cuts
        return np.where(self.depth, self.depth, 1 + (cuts[:, 2] > cuts[:, 1])) * start

    def score(self, price: FloatArray | None = None, *, lasting: bool = True) -> float:
        """The score at these prices; without ``lasting``, on this step's evidence alone."""
        shortlist = self.shortlist
        price = shortlist.price if price is None else price
        explained = -self.matrix.diagonal()[-2:] - shortlist.constants @ self.swept
        paid = price[self.depth, np.arange(len(self.depth))].sum()
        return float(explained[0] + lasting * explained[1] - self.log_det - paid)

    def cost(self) -> float:
        """Minus twice the log of this step's likelihood, comparable between levels of doubt."""
        evidence = self.shortlist.evidence
        return evidence.misfit + evidence.weights.precision.log_det - self.score(lasting=False)
