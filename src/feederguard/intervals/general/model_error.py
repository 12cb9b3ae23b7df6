"""Bounds on what model errors and unmetered power can add to a certificate.

``compensation`` defines the errors. Unmetered power acts as currents of bounded total magnitude.
"""

import numpy as np
from scipy import sparse

from feederguard._base.arrays import ComplexArray, FloatArray
from feederguard.errors import DesignError
from feederguard.intervals.assumptions import VM_POSSIBLE_PU, Assumptions
from feederguard.intervals.general.response import LinearResponse

_CHUNK = 256  # rows at a time, which bounds the working memory
_WEAK = 1e-5  # weaker couplings between errors are added up instead of stored


class ModelErrorBounds:
    """Bounds that hold while the variables are at most ``current`` and ``source`` in magnitude, and
    grow at most in proportion beyond that. A source's level counts from its ``set_point``."""

    def __init__(
        self,
        response: LinearResponse,
        assumptions: Assumptions,
        current: FloatArray,
        source: FloatArray,
        set_point: FloatArray,
    ) -> None:
        self._unmetered = assumptions.unmetered_mva / VM_POSSIBLE_PU[0]
        tolerance, offset = response.compensation.tolerance, response.compensation.offset
        self._count = count = len(tolerance)
        self.exist = assumptions.unmetered_mva > 0 or count > 0
        driven, weak, strong = np.zeros(count), np.zeros(count), [sparse.csr_array((0, count))]
        for first in range(0, count, _CHUNK):
            part = slice(first, first + _CHUNK)
            linear = response.error_quantities(part)
            levels = linear.source[:, : len(set_point)]
            driven[part] = (
                abs(linear.current) @ current
                + abs(levels @ set_point - offset[part])
                + abs(linear.source) @ source
                + abs(linear.unmetered).max(axis=1, initial=0) * self._unmetered
            )
            coupling = tolerance * self._at_worst_corner(linear.error)
            weak[part] = (coupling * (coupling < _WEAK)).sum(axis=1)
            strong.append(sparse.csr_array(coupling * (coupling >= _WEAK)))
        couplings = sparse.vstack(strong, format="csr")
        self._error = tolerance * _fixed_point(driven, couplings, weak)

    def slack(
        self, weights: sparse.csr_array, error: ComplexArray, unmetered: ComplexArray
    ) -> FloatArray:
        """The most that model errors add to each row of ``weights`` times some real quantities.

        Those are the real parts of the rows of ``error`` and ``unmetered`` times the errors.
        """
        slack = np.zeros(weights.shape[0])
        used = np.flatnonzero(np.diff(weights.indptr))
        for part in np.array_split(used, len(used) // _CHUNK + 1):
            slack[part] = (
                self._at_worst_corner(weights[part] @ error) @ self._error
                + abs(weights[part] @ unmetered).max(axis=1, initial=0) * self._unmetered
            )
        return slack

    def _at_worst_corner(self, error: ComplexArray) -> FloatArray:
        """A magnitude is convex in the errors of r and x, and so largest with both at an end."""
        most, opposed = np.hsplit(abs(error), [self._count])
        lines = most[:, : opposed.shape[1]]
        np.maximum(lines, opposed, out=lines)
        return np.asarray(most, float)


def _fixed_point(driven: FloatArray, strong: sparse.csr_array, weak: FloatArray) -> FloatArray:
    """Bound the errors' quantities ``I``, which the errors drive as well.

    They satisfy ``|I| <= driven + K |I|``. Any positive ``w > driven + K w`` shows that ``K`` is
    a contraction, and so that ``|I| <= w``.
    """
    bound = driven + 1e-9
    for _ in range(200):
        needed = driven + strong @ bound + weak * bound.max(initial=0)
        if (needed < bound).all():
            return bound
        bound = 1.002 * needed + 1e-9
    raise DesignError(
        "loops in which estimation.impedance_tolerance or estimation.doubtful_taps leaves the "
        "currents unbounded"
    )
