"""Sparse LU factorisation by SuperLU, with minimum-degree ordering.

It is made when first needed, and again in a copy. A solution is a forward and a back substitution.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from feederguard._base.compiled import kernel

# SuperLU's own solution is made for dense supernodes, which a grid does not have. From this size
# on, plain substitution is several times quicker and worth its compilation.
_COMPILED_FROM = 1000
_Plan = tuple[NDArray[Any], NDArray[Any], tuple[tuple[Any, ...], ...]]


class Factor:
    """Solves ``A x = b`` for a square matrix, and raises ``RuntimeError`` if that is singular."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self.matrix = sparse.csc_array(matrix)

    def __reduce__(self) -> tuple[Any, ...]:
        return Factor, (self.matrix,)

    @cached_property
    def lu(self) -> Any:
        # Grids are nearly trees: any other ordering, or eager pivoting, fills the factors.
        options = {"SymmetricMode": True}
        return splu(self.matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options)

    def solve(self, right: NDArray[Any], trans: bool = False) -> NDArray[Any]:
        """``A⁻¹ right``, or ``A⁻ᵀ right`` with no conjugation, for a vector or for columns."""
        right = np.asarray(right, self.matrix.dtype)
        if right.ndim > 1 or len(right) < _COMPILED_FROM:
            return self.lu.solve(right, "T" if trans else "N") if right.size else right
        enter, leave, sweeps = self._transposed if trans else self._straight
        work = right[enter]
        for sweep in sweeps:
            _substitute(work, *sweep)
        return work[leave]

    @cached_property
    def _straight(self) -> _Plan:
        lu = self.lu
        return np.argsort(lu.perm_r), lu.perm_c, (_sweep(lu.L, 1), _sweep(lu.U, -1))

    @cached_property
    def _transposed(self) -> _Plan:
        lu = self.lu
        return np.argsort(lu.perm_c), lu.perm_r, (_sweep(lu.U.T, 1), _sweep(lu.L.T, -1))


def _sweep(triangle: sparse.sparray, direction: int) -> tuple[Any, ...]:
    rest = (sparse.tril(triangle, -1) if direction > 0 else sparse.triu(triangle, 1)).tocsr()
    first, column = rest.indptr.astype(np.uint32), rest.indices.astype(np.uint32)
    return first, column, rest.data, 1 / triangle.diagonal(), direction


@kernel
def _substitute(
    work: NDArray[Any],
    first: NDArray[np.uint32],
    column: NDArray[np.uint32],
    value: NDArray[Any],
    inverse_diagonal: NDArray[Any],
    direction: int,
) -> None:
    """Solve a triangular system in place, from its first row or from its last."""
    row = 0 if direction > 0 else len(work) - 1
    for _ in range(len(work)):
        total = work[row]
        for k in range(first[row], first[row + 1]):
            total -= value[k] * work[column[k]]
        work[row] = total * inverse_diagonal[row]
        row += direction


def as_real(linear: sparse.sparray, conjugate: sparse.sparray) -> sparse.csc_array:
    """The map ``x → linear x + conjugate conj(x)``, on the real and then the imaginary parts."""
    total, difference = linear + conjugate, linear - conjugate
    rows = [[total.real, -difference.imag], [total.imag, difference.real]]
    matrix = sparse.block_array(rows, format="csc")
    matrix.eliminate_zeros()
    return matrix
