"""Each port's powers before any voltage is used: the inverse-variance mean of forecast and reading.

Under a bivariate Student's t with ``ν`` degrees of freedom, a reading of P and Q that is ``d``
standard deviations from its forecast has ``-2 log likelihood = (ν + 2) log(1 + d² / ν)`` + const.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.estimators.subset_search.gaussian.inflation import CovarianceInflation

_MOST_ODDNESS = 8.0  # a power inside its bounds never gets a meter left out by itself
TAILS = 4.0
"""The degrees of freedom of a load's Student's t."""
_BOUNDS_SOFTNESS = 0.07  # outside the bounds, this share of their span is a standard deviation
# Bounds may be wrong, so the oddness grows no further until the excess is more than a new load.
_WRONG_BOUNDS, _NEW_LOAD_MW = 18.0, 0.015
_SPAN_SIGMAS = 3.0  # an unusual load is anywhere within its bounds, which are this far apart


@dataclass(frozen=True, eq=False)
class PowerPrior:
    """Vectors over all P and then all Q, but ``power_nll``, whose rows are by port."""

    expected: FloatArray
    """The forecast, with what has been learnt."""
    read: BoolArray
    a_priori: FloatArray
    """``expected``, corrected by the readings."""
    freed_variance: FloatArray
    """Around ``expected``, if the meter lies."""
    unusual_mean: FloatArray
    """What is added to ``a_priori`` if the load is unusual, or flows past the meter."""
    unusual_variance: FloatArray
    variance_ratio: FloatArray
    """That variance over the usual one."""
    power_nll: FloatArray
    """Twice the negative log-likelihood of the port's readings, in three parts: Student's t up to
    a cap; its tail beyond the cap; and the part for leaving the bounds, which alone can name."""
    outside: BoolArray
    """Which readings leave their bounds."""


def weigh_powers(
    inflation: CovarianceInflation,
    expected: FloatArray,
    variance: FloatArray,
    values: FloatArray,
    read: BoolArray,
    limits: FloatArray,
) -> PowerPrior:
    """Combine the expected powers, of this ``variance``, with the ``values`` that are ``read``.

    ``limits`` holds the lowest and the highest honest reading of each power.
    """
    low, high = limits
    size, noise = len(read) // 2, inflation.reading_variance
    spread = variance + noise
    shift, unusual = inflation.unknown_mean, inflation.unknown_variance
    if not read.all():
        anywhere = ((high - low) / _SPAN_SIGMAS) ** 2
        known = ~read & (anywhere > unusual)
        shift = np.where(known, (low + high) / 2 - expected, shift)
        unusual = np.where(known, anywhere, unusual)
    benign = shift, unusual, unusual / spread
    if not read.any():
        return PowerPrior(expected, read, expected, spread, *benign, np.zeros((3, size)), read)

    deviation = (values - expected) * read
    squared = deviation**2
    # Where a reading is an outlier, the variance of the forecast is raised to match.
    a_priori = expected + deviation * (1 - noise / np.maximum(spread, squared - 8 * spread))
    excess = np.maximum(np.maximum(low - values, values - high), 0) * read
    outside = excess > 0
    freed = spread + squared * ~outside / TAILS
    sigmas = squared / spread
    power_nll = np.zeros((3, size))
    # Student's t in two dimensions, less what an ordinary reading has.
    whole = (TAILS + 2) * np.log1p((sigmas[:size] + sigmas[size:]) / TAILS) - TAILS / 2
    power_nll[0] = np.minimum(np.maximum(whole, 0), _MOST_ODDNESS)
    power_nll[1] = np.maximum(whole - _MOST_ODDNESS, 0)
    if outside.any():
        span = np.maximum(high - low, 3 * inflation.usual).reshape(2, size).max(axis=0)
        excess = np.hypot(excess[:size], excess[size:])
        power_nll[2] += np.minimum((excess / (_BOUNDS_SOFTNESS * span)) ** 2, _WRONG_BOUNDS)
        new_load = np.maximum(span, _NEW_LOAD_MW)
        power_nll[2] += (np.maximum(excess / new_load - 1, 0) / _BOUNDS_SOFTNESS) ** 2
    return PowerPrior(expected, read, a_priori, freed, *benign, power_nll, outside)
