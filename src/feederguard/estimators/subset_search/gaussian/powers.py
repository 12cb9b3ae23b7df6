"""Each port's powers before any voltage is used: the inverse-variance mean of forecast and reading.

Under a bivariate Student's t with ``ν`` degrees of freedom, a reading of P and Q that is ``d``
standard deviations from its forecast has ``-2 log likelihood = (ν + 2) log(1 + d² / ν)`` + const.
"""

from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.estimators.subset_search.gaussian.inflation import CovarianceInflation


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
    (low, high), tuning = limits, inflation.tuning
    size, noise = len(read) // 2, inflation.reading_variance
    spread = variance + noise
    shift, unusual = inflation.unknown_mean, inflation.unknown_variance
    if not read.all():
        anywhere = ((high - low) / tuning.span_sigmas) ** 2
        known = ~read & (anywhere > unusual)
        shift = np.where(known, (low + high) / 2 - expected, shift)
        unusual = np.where(known, anywhere, unusual)
    benign = shift, unusual, unusual / spread
    if not read.any():
        return PowerPrior(expected, read, expected, spread, *benign, np.zeros((3, size)), read)

    deviation = (values - expected) * read
    squared = deviation**2
    # Where a reading is an outlier, the variance of the forecast is raised to match.
    raised = np.maximum(spread, squared - (tuning.forecast_outlier_chi2 - 1) * spread)
    a_priori = expected + deviation * (1 - noise / raised)
    excess = np.maximum(np.maximum(low - values, values - high), 0) * read
    outside = excess > 0
    freed = spread + squared * ~outside / tuning.student_dof
    sigmas = squared / spread
    power_nll = np.zeros((3, size))
    # Student's t in two dimensions, less what an ordinary reading has.
    dof = tuning.student_dof
    whole = (dof + 2) * np.log1p((sigmas[:size] + sigmas[size:]) / dof) - dof / 2
    power_nll[0] = np.minimum(np.maximum(whole, 0), tuning.max_power_nll)
    power_nll[1] = np.maximum(whole - tuning.max_power_nll, 0)
    if outside.any():
        span = (
            np.maximum(high - low, tuning.min_span_loads * inflation.usual)
            .reshape(2, size)
            .max(axis=0)
        )
        excess = np.hypot(excess[:size], excess[size:])
        power_nll[2] += np.minimum(
            (excess / (tuning.bounds_std_share * span)) ** 2, tuning.max_bounds_nll
        )
        new_load = np.maximum(span, tuning.new_load_mw)
        power_nll[2] += (np.maximum(excess / new_load - 1, 0) / tuning.bounds_std_share) ** 2
    return PowerPrior(expected, read, a_priori, freed, *benign, power_nll, outside)
