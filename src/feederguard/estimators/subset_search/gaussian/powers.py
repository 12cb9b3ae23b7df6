"""What is believed of each port's powers before any voltage is looked at."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.estimators.subset_search.gaussian.weights import Ladder

_MOST_ODDNESS = 8.0  # a power inside its bounds never gets a meter left out by itself
TAILS = 4.0
"""The degrees of freedom of a load's Student's t."""
_BOUNDS_SOFTNESS = 0.07  # outside the bounds, this share of their span is a standard deviation
# Bounds may be wrong, so the oddness grows no further until the excess is more than a new load.
_WRONG_BOUNDS, _NEW_LOAD_MW = 18.0, 0.015
_SPAN_SIGMAS = 3.0  # an unusual load is anywhere within its bounds, which are this far apart


@dataclass(frozen=True, eq=False)
class PowerPrior:
    """Vectors over all P and then all Q, but ``oddness``, whose rows are by port."""

    expected: FloatArray
    """The forecast, with what has been learnt."""
    read: BoolArray
    believed: FloatArray
    """``expected``, corrected by the readings."""
    freed_variance: FloatArray
    """Around ``expected``, if the meter lies."""
    unusual_mean: FloatArray
    """What is added to ``believed`` if the load is unusual, or flows past the meter."""
    unusual_variance: FloatArray
    reach: FloatArray
    """That variance over the usual one."""
    oddness: FloatArray
    """Minus twice the log of how unlikely the port's readings are, in three rows: what counts
    in any search; what counts as well between rival stories; and what counts even as a charge."""
    outside: BoolArray
    """Which readings leave their bounds."""


def weigh_powers(
    ladder: Ladder,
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
    size, noise = len(read) // 2, ladder.reading_variance
    spread = variance + noise
    shift, unusual = ladder.unknown_mean, ladder.unknown_variance
    if not read.all():
        anywhere = ((high - low) / _SPAN_SIGMAS) ** 2
        known = ~read & (anywhere > unusual)
        shift = np.where(known, (low + high) / 2 - expected, shift)
        unusual = np.where(known, anywhere, unusual)
    innocent = shift, unusual, unusual / spread
    if not read.any():
        return PowerPrior(expected, read, expected, spread, *innocent, np.zeros((3, size)), read)

    surprise = (values - expected) * read
    squared = surprise**2
    # A reading beyond three standard deviations shows that the forecast is the one to doubt.
    believed = expected + surprise * (1 - noise / np.maximum(spread, squared - 8 * spread))
    excess = np.maximum(np.maximum(low - values, values - high), 0) * read
    outside = excess > 0
    freed = spread + squared * ~outside / TAILS
    sigmas = squared / spread
    oddness = np.zeros((3, size))
    # Student's t in two dimensions, less what an ordinary reading has.
    whole = (TAILS + 2) * np.log1p((sigmas[:size] + sigmas[size:]) / TAILS) - TAILS / 2
    oddness[0] = np.minimum(np.maximum(whole, 0), _MOST_ODDNESS)
    oddness[1] = np.maximum(whole - _MOST_ODDNESS, 0)
    if outside.any():
        span = np.maximum(high - low, 3 * ladder.usual).reshape(2, size).max(axis=0)
        excess = np.hypot(excess[:size], excess[size:])
        oddness[2] += np.minimum((excess / (_BOUNDS_SOFTNESS * span)) ** 2, _WRONG_BOUNDS)
        new_load = np.maximum(span, _NEW_LOAD_MW)
        oddness[2] += (np.maximum(excess / new_load - 1, 0) / _BOUNDS_SOFTNESS) ** 2
    return PowerPrior(expected, read, believed, freed, *innocent, oddness, outside)
