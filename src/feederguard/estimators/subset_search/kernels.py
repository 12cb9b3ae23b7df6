"""Compiled hill climbing over sets of hypotheses: stepwise regression by the sweep operator.

It works on the normal equations ``A`` of all candidates, bordered by two residual rows. Sweeping
unknown k, ``A[i, j] -= A[i, k] A[k, j] / A[k, k]``, takes it in, and sweeping again takes it out.
The border always holds the fitted sizes of what is in, and the gradient for what is not.

A hypothesis has a *depth*: 0 if it is out, 1 with its first unknowns in, and 2 with all. So a meter
may lie in its voltages alone, or in its powers too. Row i of ``cuts`` says where each depth ends.
"""

import math

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard._base.compiled import kernel

_LEAST_RISE = 1e-6  # a smaller rise in score is rounding, and could make the search cycle


@kernel(fastmath=True)
def _sweep(matrix: FloatArray, one: int, other: int, row: FloatArray) -> float:
    """Move the unknowns between two cuts in or out. Returns the change of the log determinant."""
    size, log_det = len(matrix), 0.0
    for k in range(min(one, other), max(one, other)):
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
    matrix: FloatArray,
    constants: FloatArray,
    work: FloatArray,
    out: int,
    out_stop: int,
    first: int,
    stop: int,
) -> tuple[float, float]:
    """What taking one range of unknowns out and another in would gain, by residual row."""
    head = out_stop - out
    count = head + stop - first
    now = in_mean = 0.0
    for i in range(count):
        source = out + i if i < head else first + i - head
        for j in range(i, count):
            work[i, j] = matrix[source, out + j if j < head else first + j - head]
        work[i, count], work[i, count + 1] = matrix[source, -2], matrix[source, -1]
        now += constants[0, source] if i < head else -constants[0, source]
        in_mean += constants[1, source] if i < head else -constants[1, source]
    product = 1.0
    for k in range(count):
        if (work[k, k] if k >= head else -work[k, k]) <= 0:  # a pivot that is only rounding
            return -1e30, 0.0
        inverse = 1 / work[k, k]
        now += work[k, count] ** 2 * inverse
        in_mean += work[k, count + 1] ** 2 * inverse
        product *= abs(inverse)
        if not 1e-200 < product < 1e200:
            now, product = now + math.log(product), 1.0
        for i in range(k + 1, count):
            factor = work[k, i] * inverse
            for j in range(i, count + 2):
                work[i, j] -= factor * work[k, j]
    return now + math.log(product), in_mean


@kernel
def _best_single(
    matrix: FloatArray,
    constants: FloatArray,
    work: FloatArray,
    cuts: IntArray,
    depth: IntArray,
    penalty: FloatArray,
    movable: BoolArray,
    chi2: FloatArray,
) -> tuple[int, int]:
    """The hypothesis and its new depth that raise the score most, or -1. Fills ``chi2``."""
    best, chosen, to = _LEAST_RISE, -1, 0
    for one in range(len(cuts)):
        own, leading = depth[one], -1e300
        for new in range(3 if cuts[one, 2] > cuts[one, 1] else 2):
            if new == own:
                continue
            here, there = cuts[one, own], cuts[one, new]
            now, in_mean = _gain(
                matrix, constants, work, min(here, there), here, here, max(here, there)
            )
            rise = now + in_mean + penalty[own, one] - penalty[new, one]
            if new == 0:
                chi2[0, one], chi2[1, one] = -now, -in_mean
            elif own == 0 and rise > leading:
                leading, chi2[0, one], chi2[1, one] = rise, now, in_mean
            if rise > best and (movable[one] or own * new > 0):
                best, chosen, to = rise, one, new
    return chosen, to


@kernel
def climb(
    matrix: FloatArray,
    constants: FloatArray,
    work: FloatArray,
    cuts: IntArray,
    depth: IntArray,
    penalty: FloatArray,
    start: IntArray,
    free: BoolArray,
    counted: BoolArray,
    most: int,
    chi2: FloatArray,
) -> float:
    """Go from ``depth`` to ``start``, then add, remove or swap while the score rises.

    Args:
        matrix: The bordered normal equations, swept for ``depth``. Updated in place.
        constants: What each unknown's prior costs once it is in, by residual row.
        work: Scratch space, wider than ``matrix`` and with a row for each unknown of a swap.
        cuts: For each hypothesis, the index at which its unknowns end at each depth.
        depth: Of each hypothesis. Updated in place.
        penalty: Of each depth, in rows, and each hypothesis.
        start: The depths at which the search begins.
        free: Which hypotheses may come in or go out. Any may change between depths 1 and 2.
        counted: Which hypotheses are lies.
        most: The most of those that may be in.
        chi2: Receives what each hypothesis explains beyond the others, by residual row.

    Returns:
        The change of the log determinant.
    """
    count, log_det, movable = len(cuts), 0.0, free.copy()
    for one in range(count):
        log_det += _sweep(matrix, cuts[one, depth[one]], cuts[one, start[one]], work[0])
        depth[one] = start[one]
    for moves in range(4 * count + 1):  # the limit ends a cycle that rounding starts
        room = most
        for one in range(count):
            room -= counted[one] and depth[one] > 0
        for one in range(count):
            movable[one] = free[one] and (depth[one] > 0 or room >= counted[one])
        join, to = _best_single(matrix, constants, work, cuts, depth, penalty, movable, chi2)
        leave = -1
        if join < 0:
            leave, join, to = _best_swap(
                matrix, constants, work, cuts, depth, penalty, free, counted, room
            )
        if join < 0 or moves == 4 * count:
            break
        if leave >= 0:
            log_det += _sweep(matrix, cuts[leave, depth[leave]], cuts[leave, 0], work[0])
            depth[leave] = 0
        log_det += _sweep(matrix, cuts[join, depth[join]], cuts[join, to], work[0])
        depth[join] = to
    return log_det


@kernel
def _best_swap(
    matrix: FloatArray,
    constants: FloatArray,
    work: FloatArray,
    cuts: IntArray,
    depth: IntArray,
    penalty: FloatArray,
    free: BoolArray,
    counted: BoolArray,
    room: int,
) -> tuple[int, int, int]:
    """The hypothesis to leave, the one to join and its depth that raise the score most, or -1."""
    best, leave, join, to = _LEAST_RISE, -1, -1, 0
    for one in range(len(cuts)):
        out, out_stop = cuts[one, 0], cuts[one, depth[one]]
        for other in range(len(cuts) if depth[one] > 0 and free[one] else 0):
            if free[other] and depth[other] == 0 and room + counted[one] >= counted[other]:
                for new in range(1, 3 if cuts[other, 2] > cuts[other, 1] else 2):
                    first, stop = cuts[other, 0], cuts[other, new]
                    now, in_mean = _gain(matrix, constants, work, out, out_stop, first, stop)
                    rise = now + in_mean + penalty[depth[one], one] - penalty[new, other]
                    if rise > best:
                        best, leave, join, to = rise, one, other, new
    return leave, join, to
