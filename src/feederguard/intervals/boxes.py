"""Compiled bounds on a linear function over a box, part of which liars may widen.

Every quantity has an interval that is ``known``, and one inside it that holds if its meter is
``honest``.
"""

from __future__ import annotations

import numpy as np

from feederguard.arrays import FloatArray, IntArray
from feederguard.compiled import kernel

REORDER = {"reassoc", "contract", "nsz"}
"""Lets a kernel reorder its sums, while infinities keep their meaning."""


@kernel
def gather(size: int, known: FloatArray, honest: FloatArray, box: FloatArray) -> bool:
    """Fill the rows of ``box`` with the first ``size`` quantities' honest middle and radius, and
    with how far the known interval goes below and above. Returns whether any does."""
    doubted = False
    for k in range(size):
        box[0, k], box[1, k] = (honest[k, 1] + honest[k, 0]) / 2, (honest[k, 1] - honest[k, 0]) / 2
        box[2, k], box[3, k] = known[k, 0] - honest[k, 0], known[k, 1] - honest[k, 1]
        doubted |= box[2, k] != 0 or box[3, k] != 0
    return doubted


@kernel(fastmath=REORDER)
def subtract(factor: FloatArray, weight: float, matrix: FloatArray, row: int) -> None:
    for k in range(len(factor)):
        factor[k] -= weight * matrix[row, k]


@kernel(fastmath=REORDER)
def ends(factor: FloatArray, box: FloatArray) -> tuple[float, float]:
    """The least and the most of ``factor @ x`` in the honest box."""
    centre = reach = 0.0
    for k in range(len(factor)):
        centre += factor[k] * box[0, k]
        reach += abs(factor[k]) * box[1, k]
    return centre - reach, centre + reach


@kernel(fastmath=REORDER)
def add_gains(
    factor: FloatArray, sign: float, box: FloatArray, meter: IntArray, gain: FloatArray
) -> None:
    """Add what each meter adds to the most of ``sign * factor @ x`` if its powers are false."""
    for k in range(len(factor)):
        signed = sign * factor[k]
        gain[np.uint64(meter[k])] += max(signed * box[2, k], signed * box[3, k])


@kernel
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
