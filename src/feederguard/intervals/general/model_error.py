"""Bounds on what model errors and unmetered power can add to a certificate.

``compensation`` defines the errors. Unmetered power acts as currents of bounded total magnitude.
The taps' errors are variables instead, as far as the cost allows, since bounds that must hold at
any load are too wide for them.
"""

import numpy as np
from scipy import sparse

from feederguard._base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from feederguard.errors import DesignError
from feederguard.intervals.assumptions import SIDES, VM_POSSIBLE_PU, Assumptions, meet, times
from feederguard.intervals.general.patches import as_real
from feederguard.intervals.general.response import Coefficients, LinearResponse

_CHUNK = 256  # rows at a time, which bounds the working memory
_WEAK = 1e-5  # weaker couplings between errors are added up instead of stored
# For how many coils, from the largest, the errors of the voltage and of the current are variables.
# A voltage acts only beyond its transformer, but a current is a column of every patch.
_MOST_VOLTAGES, _MOST_CURRENTS = 2000, 32


class ModelErrorBounds:
    """Bounds that hold while the variables are at most ``current`` and ``source`` in magnitude, and
    grow at most in proportion beyond that. A source's level counts from its ``set_point``.

    Attributes:
        variables: The errors that are variables.
        sizes: The magnitudes that the bounds take those to have.
        limits: The most that they can be while the other variables keep to their magnitudes.
    """

    def __init__(
        self,
        response: LinearResponse,
        assumptions: Assumptions,
        current: FloatArray,
        source: FloatArray,
        set_point: FloatArray,
    ) -> None:
        self._unmetered = assumptions.unmetered_mva / VM_POSSIBLE_PU[0]
        errors = response.compensation
        tolerance, count = errors.tolerance, len(errors.tolerance)
        self._is_real = np.arange(count) >= errors.conductors
        self.exist = assumptions.unmetered_mva > 0 or count > 0
        driven, weak, strong = np.zeros(count), np.zeros(count), [sparse.csr_array((0, count))]
        for first in range(0, count, _CHUNK):
            part = slice(first, first + _CHUNK)
            linear = response.error_quantities(part)
            levels, real = linear.source[:, : len(set_point)], self._is_real[part, None]
            driven[part] = (
                abs(linear.current) @ current
                + abs(levels @ set_point - errors.offset[part])
                + np.where(real, abs(linear.source.real), abs(linear.source)) @ source
                + abs(linear.unmetered).max(axis=1, initial=0) * self._unmetered
            )
            coupling = tolerance * self._most_per_error(linear.error, real)
            weak[part] = (coupling * (coupling < _WEAK)).sum(axis=1)
            strong.append(sparse.csr_array(coupling * (coupling >= _WEAK)))
        couplings = sparse.vstack(strong, format="csr")
        most = _fixed_point(driven, couplings, weak)

        by_coil = np.arange(errors.conductors, count).reshape(4, -1)
        by_coil = by_coil[:, np.argsort(-driven[by_coil[-1]])]
        self.variables = np.r_[by_coil[:2, :_MOST_VOLTAGES].flat, by_coil[2:, :_MOST_CURRENTS].flat]
        self.limits = (tolerance * most)[self.variables]
        usual = driven + 1e-9
        self.sizes = (tolerance * usual)[self.variables]
        if len(self.variables):
            # The other errors are bounded anew, with these at their sizes instead of their limits.
            is_variable = np.isin(np.arange(count), self.variables)
            driven = driven + couplings @ (is_variable * usual) + weak * usual.max()
            others = couplings @ sparse.diags_array(1.0 * ~is_variable)
            most = _fixed_point(driven, others, weak) * ~is_variable
        self._error = tolerance * most

    def on_variables(self, linear: Coefficients) -> FloatArray:
        """The real parts' coefficients on the sources, the taps and the ``variables``."""
        return np.hstack([linear.source.real, linear.error[:, self.variables].real])

    def slack(self, weights: sparse.csr_array, linear: Coefficients) -> FloatArray:
        """The most that the other errors add to each row of ``weights`` times the real parts."""
        slack = np.zeros(weights.shape[0])
        used = np.flatnonzero(np.diff(weights.indptr))
        for part in np.array_split(used, len(used) // _CHUNK + 1):
            slack[part] = (
                self._most_per_error(weights[part] @ linear.error, True) @ self._error
                + abs(weights[part] @ linear.unmetered).max(axis=1, initial=0) * self._unmetered
            )
        return slack

    def _most_per_error(self, error: ComplexArray, real_rows: BoolArray | bool) -> FloatArray:
        """What an error of magnitude 1 can add to each row, or to a real row's real part."""
        count = len(self._is_real)
        most, opposed = np.hsplit(abs(error), [count])
        np.copyto(most, abs(error[:, :count].real), where=real_rows & self._is_real)
        # A magnitude is convex in the errors of r and x, and so largest with both at an end.
        lines = most[:, : opposed.shape[1]]
        np.maximum(lines, opposed, out=lines)
        return np.asarray(most, float)


class TapErrors:
    """Interval arithmetic on the errors that are variables: each is ``ε`` times its quantity.

    Attributes:
        shares: The quantities' coefficients on the two parts of each current that is drawn.
    """

    def __init__(
        self, response: LinearResponse, bounds: ModelErrorBounds, most: FloatArray
    ) -> None:
        """``most`` has the magnitudes of the sources', the taps' and these variables."""
        errors, own = response.compensation, bounds.variables
        shares, by_source, slack, tap = [], [], [], errors.tap_of[own - errors.conductors]
        for part in np.array_split(own, len(own) // _CHUNK + 1):
            linear = response.error_quantities(part)
            shares.append(as_real(linear.current).astype(np.float32))
            dense = bounds.on_variables(linear)
            weak = abs(dense) * most < _WEAK
            weak[:, : len(response.sources)] = False  # a level's magnitude is from its set-point
            by_source.append(sparse.csr_array(dense * ~weak))
            others = bounds.slack(sparse.eye_array(len(part), format="csr"), linear)
            slack.append(others + abs(dense * weak) @ most + _WEAK)
        self.shares, self._slack = np.vstack(shares), np.concatenate(slack)
        self._by_source = sparse.vstack(by_source, format="csr")
        self._by_size = abs(self._by_source)
        self._offset, self._limits = errors.offset[own].real, bounds.limits
        self._range, self._moves = errors.tap_range[tap], errors.tap_moves[tap]
        self.at: IntArray = response.source_variables + np.arange(len(own))
        """Where they stand, after the sources' and the taps' variables."""

    def start(self, source: FloatArray, growth: float) -> None:
        """Set their intervals in ``source``, from the ``growth`` of all other variables."""
        source[self.at] = growth * self._limits[:, None] * SIDES

    def narrow(
        self, source: FloatArray, drawn: FloatArray, growth: float, moment: FloatArray | None
    ) -> None:
        """Narrow them in place. ``drawn`` bounds ``shares`` times the currents.

        If the intervals are of means, ``moment`` is ``source`` at any moment. The mean of a product
        is then that of the quantity times ``ε`` only for a tap that stands still.
        """
        low, high = source.T
        middle = self._by_source @ (low + high) / 2 - self._offset
        radius = self._by_size @ (high - low) / 2 + growth * self._slack
        error = times(self._range, drawn + middle[:, None] + radius[:, None] * SIDES)
        if moment is not None:
            error[self._moves] = moment[self.at[self._moves]]
        source[self.at] = meet(source[self.at], error)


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
