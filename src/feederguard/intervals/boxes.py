"""Compiled support functions of a box: the extremes of ``factor @ x`` over intervals of ``x``.

Every quantity has an interval that is ``known``, and one inside it that holds if its meter is
``honest``. A meter's *gain* is how much the maximum rises if only its known intervals hold.
"""

import numpy as np

from feederguard._base.arrays import FloatArray, IntArray
from feederguard.intervals.compiling import inner, summing


@inner
def gather(size: int, known: FloatArray, honest: FloatArray, box: FloatArray) -> bool:
    """Fill the rows of ``box`` with the first ``size`` quantities' honest middle and radius, and
    with how far the known interval goes below and above. Returns whether any does."""
    widens = False
    for k in range(size):
        box[0, k], box[1, k] = (honest[k, 1] + honest[k, 0]) / 2, (honest[k, 1] - honest[k, 0]) / 2
        box[2, k], box[3, k] = known[k, 0] - honest[k, 0], known[k, 1] - honest[k, 1]
        widens |= box[2, k] != 0 or box[3, k] != 0
    return widens


@summing
def subtract(factor: FloatArray, weight: float, matrix: FloatArray, row: int) -> None:
    for k in range(len(factor)):
        factor[k] -= weight * matrix[row, k]


@summing
def ends(factor: FloatArray, box: FloatArray) -> tuple[float, float]:
    """The least and the most of ``factor @ x`` in the honest box."""
    centre = radius = 0.0
    for k in range(len(factor)):
        centre += factor[k] * box[0, k]
        radius += abs(factor[k]) * box[1, k]
    return centre - radius, centre + radius


@summing
def add_gains(
    factor: FloatArray, sign: float, box: FloatArray, meter: IntArray, gain: FloatArray
) -> None:
    """Add what each meter adds to the most of ``sign * factor @ x`` if its powers are false."""
    for k in range(len(factor)):
        signed = sign * factor[k]
        gain[np.uint64(meter[k])] += max(signed * box[2, k], signed * box[3, k])


@inner
def list_largest(gain: FloatArray, listed: IntArray) -> None:
    """List the meters of the largest positive gains, in falling order, padded with -1."""
    last, count, least = len(listed) - 1, 0, 0.0
    for k in range(len(listed)):
        listed[k] = -1
    for m in range(len(gain) if last >= 0 else 0):
        if gain[m] > least:
            slot, count = min(count, last), count + 1
            while slot > 0 and gain[listed[slot - 1]] < gain[m]:
                listed[slot] = listed[slot - 1]
                slot -= 1
            listed[slot] = m
            least = gain[listed[last]] if count > last else 0.0


@inner
def total(gain: FloatArray, meters: IntArray) -> float:
    """The sum of some meters' gains; -1 is no meter."""
    added = 0.0
    for k in range(len(meters)):
        added += gain[meters[k]] if meters[k] >= 0 else 0.0
    return added


@inner
def lowest(values: FloatArray, count: int) -> int:
    """Where the lowest of the first ``count`` values stands."""
    best = 0
    for c in range(count):
        best = c if values[c] < values[best] else best
    return best
