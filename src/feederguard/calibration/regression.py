"""Least squares along time, for series whose errors last from one step to the next."""

import numpy as np

from feederguard._base.arrays import FloatArray

_MAX_CORRELATION = 0.9


def unexplained(series: FloatArray, *covariates: FloatArray) -> FloatArray:
    """What a constant and the covariates leave of each column."""
    design = np.column_stack([np.ones(len(series)), *covariates])
    return series - design @ np.linalg.lstsq(design, series)[0]


def independent_share(errors: FloatArray) -> float:
    """The effective sample size over the true one: ``(1 - ρ) / (1 + ρ)`` at the lag-1 correlation.

    A correlation counts only as far as it exceeds its own standard error.
    """
    correlation = errors[1:] @ errors[:-1] / (errors @ errors + 1e-300) - len(errors) ** -0.5
    correlation = np.clip(correlation, 0, _MAX_CORRELATION)
    return float((1 - correlation) / (1 + correlation))


def slope(series: FloatArray, cause: FloatArray, *covariates: FloatArray) -> tuple[float, float]:
    """The slope of a series on a cause, and its standard error."""
    left, own = unexplained(np.c_[series, cause], *covariates).T
    freedom, squares = len(series) - 2 - len(covariates), own @ own
    if freedom < 1 or squares <= 1e-12 * (cause @ cause):
        return 0.0, np.inf
    errors = left - (found := own @ left / squares) * own
    return found, float(np.sqrt(errors @ errors / (freedom * independent_share(errors) * squares)))
