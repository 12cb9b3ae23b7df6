"""Sets of hypotheses, scored by a penalised generalised likelihood ratio.

A set frees unknowns with signatures ``S`` and Gaussian priors of mean ``m`` and precision ``Λ``.
With ``N = Sᵀ Ω S + Λ`` and ``b = Sᵀ Ω r + Λ m``, their weighted least-squares fit is ``N⁻¹ b``, and

    score = Σ (bᵀ N⁻¹ b - mᵀ Λ m) - log det N + log det Λ - penalties

The sum is over two rows ``r``: this step's residual, and the running mean of the residuals.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.subset_search import kernels
from feederguard.estimators.subset_search.gaussian.inflation import Weights
from feederguard.estimators.subset_search.hypotheses import Hypotheses, PriorTerms

_NEVER = 1e12  # a penalty that nothing outweighs


class Innovation:
    """The readings less their prediction, and its running mean, at one level of inflation."""

    def __init__(
        self, residuals: FloatArray, weights: Weights, hypotheses: Hypotheses, terms: PriorTerms
    ) -> None:
        self.residuals, self.weights = residuals, weights
        self.hypotheses, self.terms = hypotheses, terms
        self.weighted = weights.precision.times(residuals)
        self.misfit = float(residuals[0] @ self.weighted[0])


class CandidateList:
    """The normal equations of some hypotheses, in the terms of ``kernels``.

    Attributes:
        numbers: Of the hypotheses, ascending, so that the meters come first.
        meters: How many of them are meters.
        unknowns: The numbers of their unknowns.
        signatures: What each unknown does to the readings; ``weighted`` is ``Ω`` times that.
        prior_cost: What each unknown's prior costs at zero, in this step.
    """

    def __init__(self, innovation: Innovation, numbers: IntArray) -> None:
        self.innovation, self.numbers = innovation, numbers
        hypotheses, terms = innovation.hypotheses, innovation.terms
        self.unknowns, self.cuts, self.signature_numbers, self.meters = hypotheses.listing(numbers)
        self.signatures, self.weighted = innovation.weights.precision.signatures(
            self.signature_numbers
        )
        self.penalty, self.counted = terms.penalty.take(numbers, axis=1), terms.counted[numbers]

        size, priors = len(self.unknowns), terms.priors.take(self.unknowns, axis=1)
        precision, mean = priors[0], priors[1:]
        self.matrix = np.zeros((size + 2, size + 2))
        self.matrix[:size, :size] = self.signatures @ self.weighted.T
        diagonal = self.matrix.ravel()[:: size + 3][:size]
        diagonal += precision
        diagonal[diagonal <= 0] = 1  # a silent reading
        gradient = precision * mean
        border = innovation.weighted @ self.signatures.T + gradient
        self.matrix[size:, :size], self.matrix[:size, size:] = border, border.T
        self.constants = gradient * mean
        self.prior_cost = self.constants[0].copy()
        # A false voltage has no prior. Its own weight stands in, which cancels its log det N.
        self.constants[0] -= np.log(np.where(precision, precision, diagonal))
        self.work = np.empty((2 * hypotheses.widest, size + 2 + 2 * hypotheses.widest))

    def mask(self, numbers: IntArray) -> BoolArray:
        """Which of the listed hypotheses are among ``numbers``."""
        marked = np.zeros(self.innovation.hypotheses.count, bool)
        marked[numbers] = True
        return marked[self.numbers]

    def at(self, depth: IntArray) -> HypothesisSet:
        """The set with exactly these depths."""
        penalty = np.where(np.arange(3)[:, None] == depth, 0.0, _NEVER)
        return self.empty().climb(len(depth), depth > 0, np.zeros(len(depth), bool), penalty)

    def empty(self) -> HypothesisSet:
        count = len(self.numbers)
        return HypothesisSet(
            self, self.matrix, np.zeros(count, np.int64), np.zeros((2, count)), 0.0
        )


@dataclass(frozen=True, eq=False)
class HypothesisSet:
    """A subset of the hypotheses on a candidate list, with its swept normal equations."""

    candidates: CandidateList
    matrix: FloatArray
    depth: IntArray
    chi2: FloatArray
    """By residual row, each hypothesis's likelihood-ratio statistic, given the rest of the set."""
    log_det: float

    @cached_property
    def active(self) -> BoolArray:
        return self.depth > 0

    @cached_property
    def numbers(self) -> IntArray:
        return self.candidates.numbers[self.active]

    @cached_property
    def excluded(self) -> IntArray:
        """The meters that lie, or are late, in this set."""
        meters = self.candidates.meters
        return self.candidates.numbers[:meters][self.active[:meters]]

    @cached_property
    def swept(self) -> BoolArray:
        """Which unknowns are in."""
        return self.matrix.diagonal()[:-2] < 0

    @cached_property
    def sizes(self) -> FloatArray:
        """The fitted size of each unknown, by residual row; zero for those that are out."""
        return self.matrix[-2:, :-2] * self.swept

    @cached_property
    def left(self) -> FloatArray:
        """``Ω r`` for what the set leaves unexplained, by residual row."""
        return self.candidates.innovation.weighted - self.sizes @ self.candidates.weighted

    @cached_property
    def misfit(self) -> float:
        """The weighted sum of squares that the set leaves of this step's residual."""
        candidates = self.candidates
        return float(
            candidates.innovation.misfit + self.matrix[-2, -2] + candidates.prior_cost @ self.swept
        )

    @property
    def level(self) -> int:
        return self.candidates.innovation.weights.level

    def climb(
        self,
        most: int,
        start: BoolArray | None = None,
        free: BoolArray | None = None,
        penalty: FloatArray | None = None,
    ) -> HypothesisSet:
        """The set at which a local search from ``start`` ends, with at most ``most`` lies."""
        candidates, matrix, depth = self.candidates, self.matrix.copy(), self.depth.copy()
        chi2 = np.empty((2, len(depth)))
        log_det = kernels.climb(
            matrix,
            candidates.constants,
            candidates.work,
            candidates.cuts,
            depth,
            candidates.penalty if penalty is None else penalty,
            self.depth if start is None else self._depth_for(start),
            np.ones(len(depth), bool) if free is None else free,
            candidates.counted,
            most,
            chi2,
        )
        return HypothesisSet(candidates, matrix, depth, chi2, self.log_det + log_det)

    def _depth_for(self, start: BoolArray) -> IntArray:
        """Meters come in with their powers freed too, since false powers back each other up."""
        cuts = self.candidates.cuts
        return np.where(self.depth, self.depth, 1 + (cuts[:, 2] > cuts[:, 1])) * start

    def score(self, penalty: FloatArray | None = None, *, in_mean: bool = True) -> float:
        """The score with these penalties; without ``in_mean``, on this step's residual alone."""
        candidates = self.candidates
        penalty = candidates.penalty if penalty is None else penalty
        explained = -self.matrix.diagonal()[-2:] - candidates.constants @ self.swept
        paid = penalty[self.depth, np.arange(len(self.depth))].sum()
        return float(explained[0] + in_mean * explained[1] - self.log_det - paid)

    def cost(self) -> float:
        """Minus twice the log of this step's likelihood, comparable between inflation levels."""
        innovation = self.candidates.innovation
        return innovation.misfit + innovation.weights.precision.log_det - self.score(in_mean=False)
