"""The measurement Jacobian ``G`` and the precision ``Ω``, dense for villages and sparse for towns.

The residual has the covariance ``C = G W Gᵀ + R``. ``Ω`` is its inverse over the readings received,
by Cholesky or sparse LU factorisation, and zero elsewhere. Vectors lie along the last axis.

A *signature* is what one unknown does to the readings. With n readings, signature i < n is a lie in
reading i, and signature n + j is column j of ``G``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from cachetools import LRUCache
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.subset_search.gaussian.linearised import SparseLinearModel
from feederguard.estimators.subset_search.tuning import Tuning


@dataclass(frozen=True, eq=False)
class Covariance:
    """``W = diag(causes) + factorsᵀ factors`` and ``R = diag(noise)``, over those received."""

    causes: FloatArray
    factors: FloatArray
    noise: FloatArray
    received: BoolArray

    def times(self, gradient: FloatArray) -> FloatArray:
        """``W`` times a vector over the causes."""
        return self.causes * gradient + (self.factors @ gradient) @ self.factors


class Precision(ABC):
    """What the search needs of ``Ω``."""

    log_det: float
    """Of ``C``, up to a constant that is the same for the same readings."""

    @abstractmethod
    def times(self, residuals: FloatArray) -> FloatArray:
        """``Ω r`` for each row ``r``."""

    @abstractmethod
    def signatures(self, numbers: IntArray) -> tuple[FloatArray, FloatArray]:
        """These signatures, one a row, and ``Ω`` times each."""


class Jacobian:
    """``G`` through the factors of the sparse system, at a cost linear in the grid's size."""

    def __init__(self, linear: SparseLinearModel, tuning: Tuning) -> None:
        self.linear, self.tuning, self._factors = linear, tuning, splu(linear.system)
        self.readings, self.causes = linear.to_readings.shape[0], linear.by_cause.shape[1]
        self._transposed = linear.to_readings.T.tocsr(), linear.by_cause.T.tocsr()
        self._signatures = _Rows(tuning.cached_signatures)

    def times(self, causes: FloatArray) -> FloatArray:
        return (self.linear.to_readings @ self._unknowns(causes)).T

    def transposed_times(self, weights: FloatArray) -> FloatArray:
        from_readings, to_causes = self._transposed
        return (to_causes @ self._factors.solve(from_readings @ weights.T, "T")).T

    def drops(self, causes: FloatArray) -> FloatArray:
        """The voltage along each conductor."""
        return (self.linear.to_drops @ self._unknowns(causes)).T

    def signatures(self, numbers: IntArray) -> FloatArray:
        return self._signatures.stacked(numbers, self._make_signatures, self.readings)

    def precision(self, covariance: Covariance) -> Precision:
        return _SparsePrecision(self, covariance)

    def _unknowns(self, causes: FloatArray) -> FloatArray:
        return self._factors.solve(self.linear.by_cause @ causes.T)

    def _make_signatures(self, numbers: IntArray) -> FloatArray:
        signatures, lie = np.zeros((len(numbers), self.readings)), numbers < self.readings
        signatures[lie, numbers[lie]] = 1
        if not lie.all():
            causes = self.linear.by_cause[:, numbers[~lie] - self.readings].toarray()
            signatures[~lie] = (self.linear.to_readings @ self._factors.solve(causes)).T
        return signatures


class DenseJacobian(Jacobian):
    """``G`` as a matrix."""

    def __init__(self, linear: SparseLinearModel, tuning: Tuning) -> None:
        super().__init__(linear, tuning)
        lies = np.eye(self.readings)
        self._all_signatures = np.vstack([lies, super().transposed_times(lies).T])
        self.by_cause = self._all_signatures[self.readings :]

    def times(self, causes: FloatArray) -> FloatArray:
        return causes @ self.by_cause

    def transposed_times(self, weights: FloatArray) -> FloatArray:
        return weights @ self.by_cause.T

    def signatures(self, numbers: IntArray) -> FloatArray:
        return self._all_signatures[numbers]

    def precision(self, covariance: Covariance) -> Precision:
        return _DensePrecision(self, covariance)


def make_jacobian(linear: SparseLinearModel, tuning: Tuning) -> Jacobian:
    """The quicker form for this grid. Both give the same estimates."""
    dense = linear.to_readings.shape[0] <= tuning.max_dense_readings
    return DenseJacobian(linear, tuning) if dense else Jacobian(linear, tuning)


class _DensePrecision(Precision):
    def __init__(self, jacobian: DenseJacobian, covariance: Covariance) -> None:
        self._jacobian = jacobian
        acting, silent = np.flatnonzero(covariance.causes), np.flatnonzero(~covariance.received)
        roots = jacobian.by_cause[acting]
        roots *= np.sqrt(covariance.causes[acting, None])
        roots = np.concatenate([roots, jacobian.times(covariance.factors)])
        roots[:, silent] = 0
        matrix = blas.dsyrk(1.0, roots.T, lower=True) if len(roots) else roots.T @ roots
        np.fill_diagonal(matrix, matrix.diagonal() + covariance.noise)
        lower, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the readings' covariance is singular")
        self.log_det = 2 * float(np.log(lower.diagonal()).sum())
        inverse = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        inverse[silent, silent] = 0
        self._matrix = inverse.T @ inverse

    def times(self, residuals: FloatArray) -> FloatArray:
        return residuals @ self._matrix

    def signatures(self, numbers: IntArray) -> tuple[FloatArray, FloatArray]:
        signatures = self._jacobian.signatures(numbers)
        return signatures, signatures @ self._matrix


class _SparsePrecision(Precision):
    """With ``G = H A⁻¹ B``, ``g = Ω r`` solves a system that is as sparse as the grid::

        R g + H x = r,     Hᵀ g - Aᵀ y = 0,     B W Bᵀ y - A x = 0

    The few common factors are added to that by Woodbury's identity.
    """

    def __init__(self, jacobian: Jacobian, covariance: Covariance) -> None:
        self._jacobian, linear = jacobian, jacobian.linear
        self._unit = covariance.received / np.sqrt(covariance.noise)
        least = covariance.noise.min()
        seen = sparse.diags_array(self._unit * least**0.5) @ linear.to_readings
        spread = linear.by_cause @ sparse.diags_array(covariance.causes / least) @ linear.by_cause.T
        blocks = [
            [sparse.eye_array(jacobian.readings), seen, None],
            [seen.T, None, -linear.system.T],
            [None, -linear.system, spread],
        ]
        self._matrix = sparse.block_array(blocks, format="csc")
        self._factors = splu(self._matrix, relax=1, panel_size=1)
        pivots = abs(self._factors.U.diagonal())
        self.log_det = float(np.log(pivots).sum() + np.log(covariance.noise).sum())
        common = jacobian.times(covariance.factors)
        weighted = self._solve(common)
        lower = np.linalg.cholesky(np.eye(len(common)) + common @ weighted.T)
        self._common = np.linalg.solve(lower, weighted)
        self.log_det += 2 * float(np.log(lower.diagonal()).sum())
        self._weighted = _Rows(jacobian.tuning.cached_signatures)

    def times(self, residuals: FloatArray) -> FloatArray:
        return self._solve(residuals) - (residuals @ self._common.T) @ self._common

    def signatures(self, numbers: IntArray) -> tuple[FloatArray, FloatArray]:
        def weigh(missing: IntArray) -> FloatArray:
            return self.times(self._jacobian.signatures(missing))

        return self._jacobian.signatures(numbers), self._weighted.stacked(
            numbers, weigh, len(self._unit)
        )

    def _solve(self, residuals: FloatArray) -> FloatArray:
        count = len(self._unit)
        right, weighted = np.zeros(self._matrix.shape[0]), np.empty(residuals.shape)
        for row in np.ndindex(residuals.shape[:-1]):
            right[:count] = residuals[row] * self._unit
            weighted[row] = self._factors.solve(right)[:count] * self._unit
        return weighted


class _Rows(LRUCache[int, FloatArray]):
    """Rows that cost a solve each. The missing ones are made together."""

    def stacked(
        self, numbers: IntArray, make: Callable[[IntArray], FloatArray], length: int
    ) -> FloatArray:
        rows = {number: self[number] for number in numbers.tolist() if number in self}
        if missing := sorted(set(numbers.tolist()) - rows.keys()):
            rows.update(zip(missing, map(np.copy, make(np.array(missing))), strict=True))
            self.update(rows)
        return np.array([rows[number] for number in numbers.tolist()]).reshape(-1, length)
