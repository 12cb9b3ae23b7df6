"""The compiled local search over sets of hypotheses.

It works on the normal equations of all listed hypotheses, bordered by two rows of evidence. A
hypothesis is taken in by *sweeping* its unknowns, and sweeping them again takes it out. In every
state, the border holds the fitted sizes of what is in, and the evidence for what is not.
"""

from __future__ import annotations

import math

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.compiled import kernel

_LEAST_RISE = 1e-6  # a smaller rise in score is rounding, and could make the search cycle


@kernel(fastmath=True)
def _sweep(matrix: FloatArray, first: int, stop: int, row: FloatArray) -> float:
    """Take these unknowns in or out. Returns the change of the log determinant."""
    size, log_det = len(matrix), 0.0
    for k in range(first, stop):
        pivot = matrix[k, k]
        for j in range(size):
            row[j] = matrix[k, j]
        for i in range(size):
            factor = row[i] / pivot
            for j in range(size):
                matrix[i, j] -= factor * row[j]
        for j in range(size):
            matrix[k, j] = matrix[j, k] = row[j] / abs(pivot)
        matrix[k, k] = -1 / pivot
        log_det += math.log(abs(pivot))
    return log_det


@kernel(fastmath=True)
def _gain(
    matrix: FloatArray, spans: IntArray, one: int, other: int, work: FloatArray
) -> tuple[float, float]:
    """What sweeping ``one`` and then ``other`` (if another) would gain, by each row of evidence.
    The first row's gain includes the change of the log determinant."""
    head = spans[one, 1] - spans[one, 0]
    count = head + (spans[other, 1] - spans[other, 0]) * (other != one)
    for i in range(count):
        source = spans[one, 0] + i if i < head else spans[other, 0] + i - head
        for j in range(i, count):
            work[i, j] = matrix[
                source, spans[one, 0] + j if j < head else spans[other, 0] + j - head
            ]
        work[i, count], work[i, count + 1] = matrix[source, -2], matrix[source, -1]
    now = lasting = 0.0
    for k in range(count):
        source = spans[one, 0] + k if k < head else spans[other, 0] + k - head
        if work[k, k] * matrix[source, source] <= 0:  # a pivot that is only rounding
            return -1e30, 0.0
        inverse = 1 / work[k, k]
        now += work[k, count] ** 2 * inverse + math.log(abs(inverse))
        lasting += work[k, count + 1] ** 2 * inverse
        for i in range(k + 1, count):
            factor = work[k, i] * inverse
            for j in range(i, count + 2):
                work[i, j] -= factor * work[k, j]
    return now, lasting


@kernel
def climb(
    matrix: FloatArray,
    spans: IntArray,
    active: BoolArray,
    start: BoolArray,
    free: BoolArray,
    price: FloatArray,
    meters: int,
    most: int,
    gains: FloatArray,
    work: FloatArray,
) -> float:
    """Go from ``active`` to ``start``, then add, remove or swap while the score rises.

    Args:
        matrix: The bordered normal equations, swept for ``active``. Updated in place.
        spans: The first and the stop index of each hypothesis's unknowns.
        active: Which hypotheses are in. Updated in place.
        start: Where the search begins.
        free: Which hypotheses it may move.
        price: Of each hypothesis.
        meters: The first so many hypotheses are meters.
        most: The most meters that may be in.
        gains: Receives what moving each hypothesis would gain at the end, by row of evidence.
        work: Scratch space, as wide as ``matrix`` and with a row for each unknown of a swap.

    Returns:
        The change of the log determinant.
    """
    count, log_det, used = len(spans), 0.0, 0
    for one in range(count):
        if active[one] != start[one]:
            log_det += _sweep(matrix, spans[one, 0], spans[one, 1], work[0])
            active[one] = start[one]
        used += active[one] and one < meters
    for moves in range(4 * count + 1):  # the limit ends a cycle that rounding starts
        best, leave, join = _LEAST_RISE, -1, -1
        for one in range(count):
            gains[0, one], gains[1, one] = _gain(matrix, spans, one, one, work)
            rise = gains[0, one] + gains[1, one] + (price[one] if active[one] else -price[one])
            if free[one] and rise > best and (active[one] or one >= meters or used < most):
                best, join = rise, one
        if join < 0:
            leave, join = _best_swap(matrix, spans, active, free, price, meters, most - used, work)
        if join < 0 or moves == 4 * count:
            break
        for one in (leave, join):
            if one >= 0:
                log_det += _sweep(matrix, spans[one, 0], spans[one, 1], work[0])
                active[one] = not active[one]
                used += (one < meters) * (2 * active[one] - 1)
    return log_det


@kernel
def _best_swap(
    matrix: FloatArray,
    spans: IntArray,
    active: BoolArray,
    free: BoolArray,
    price: FloatArray,
    meters: int,
    room: int,
    work: FloatArray,
) -> tuple[int, int]:
    best, leave, join = _LEAST_RISE, -1, -1
    for one in range(len(spans)):
        if active[one] and free[one]:
            for other in range(0 if room > 0 or one < meters else meters, len(spans)):
                if free[other] and not active[other]:
                    now, lasting = _gain(matrix, spans, one, other, work)
                    rise = now + lasting + price[one] - price[other]
                    if rise > best:
                        best, leave, join = rise, one, other
    return leave, join
