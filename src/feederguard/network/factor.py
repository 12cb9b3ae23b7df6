"""A sparse factorisation that is made when first needed, and can be copied."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu


class Factor:
    """Solves with a square matrix, and raises ``RuntimeError`` if that is singular."""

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
        return self.lu.solve(right, "T" if trans else "N") if right.size else right


def as_real(linear: sparse.sparray, conjugate: sparse.sparray) -> sparse.csc_array:
    """The map ``x → linear x + conjugate conj(x)``, on the real and then the imaginary parts."""
    total, difference = linear + conjugate, linear - conjugate
    rows = [[total.real, -difference.imag], [total.imag, difference.real]]
    matrix = sparse.block_array(rows, format="csc")
    matrix.eliminate_zeros()
    return matrix
