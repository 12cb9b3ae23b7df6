"""The small linear programme that picks a certificate's weights.

Any weights give a valid certificate, so nothing here can affect soundness. A design solves
thousands of these programmes, each in microseconds, where a general solver's set-up alone takes
far longer.
"""

from __future__ import annotations

import numpy as np

from feederguard.arrays import FloatArray, IntArray
from feederguard.compiled import kernel

_SLACK = 1e-6  # a variable may leave its range by this share of it
_SMALLEST_PIVOT = 1e-9


@kernel(fastmath=True, error_model="numpy")
def best_weights(
    matrix: FloatArray,
    target: int,
    sign: float,
    rows: IntArray,
    box: FloatArray,
    weights: FloatArray,
) -> None:
    """Set the ``weights`` on ``rows`` for the lowest upper bound on ``sign * matrix[target] @ x``.

    A row of -1 is no row. ``box`` bounds the entries of ``x``, and after them each entry of ``matrix @ x``. The weights
    are the multipliers of maximising over that set, found by the dual simplex method with bound
    flipping, on variables scaled to [-1, 1]. If the set is empty, they prove it.
    """
    count, size, used = 0, matrix.shape[1], np.empty(len(rows), np.int64)
    for j in range(len(rows)):
        weights[j], used[count] = 0.0, j
        count += rows[j] >= 0
    # The last row is the objective, and the last column holds each row's constant.
    table, corner = np.zeros((count + 1, size + 1)), np.ones(size + 1)
    radius, middle = np.empty(size + count), np.empty(size + count)
    free, basic = np.empty(size, np.int64), np.empty(count, np.int64)
    for k in range(size + count):
        at = k if k < size else size + rows[used[k - size]]
        radius[k] = max((box[at, 1] - box[at, 0]) / 2, 1e-12)
        middle[k] = (box[at, 1] + box[at, 0]) / 2
    for k in range(size):
        free[k], table[count, k] = k, sign * matrix[target, k] * radius[k]
        corner[k] = 1.0 if table[count, k] >= 0 else -1.0
    for j in range(count):
        row, scale, constant = matrix[rows[used[j]]], 1 / radius[size + j], -middle[size + j]
        for k in range(size):
            table[j, k] = row[k] * radius[k] * scale
            constant += row[k] * middle[k]
        basic[j], table[j, size] = size + j, constant * scale

    ratio, slots = np.empty(size), np.empty(size, np.int64)
    for _ in range(3 * count + 8):
        p, value = _most_violated(table, corner)
        if p < 0:
            break
        side = 1.0 if value > 0 else -1.0
        q, step = _ratio_test(table, p, side, abs(value) - 1, corner, ratio, slots)
        if q < 0:
            for k in range(size):
                table[count, k] -= side * step * table[p, k]
            if basic[p] >= size:
                weights[used[basic[p] - size]] = side * step / radius[basic[p]]
            break
        _pivot(table, p, q)
        corner[q], free[q], basic[p] = side, basic[p], free[q]
    for k in range(size):
        if free[k] >= size:
            weights[used[free[k] - size]] = table[count, k] / radius[free[k]]


@kernel(fastmath=True, error_model="numpy")
def _most_violated(table: FloatArray, corner: FloatArray) -> tuple[int, float]:
    """The basic variable that is farthest outside its range, and its value; -1 if none is."""
    worst, worst_value, most = -1, 0.0, 0.0
    for j in range(len(table) - 1):
        row, value, norm = table[j], 0.0, 1.0
        for k in range(len(corner)):
            value += row[k] * corner[k]
            norm += row[k] * row[k]
        excess = abs(value) - 1
        if excess > _SLACK and excess * excess > most * norm:
            worst, worst_value, most = j, value, excess * excess / norm
    return worst, worst_value


@kernel(fastmath=True, error_model="numpy")
def _ratio_test(
    table: FloatArray,
    p: int,
    side: float,
    excess: float,
    corner: FloatArray,
    ratio: FloatArray,
    slots: IntArray,
) -> tuple[int, float]:
    """Flip the cheapest variables until row ``p`` can reach its range: a weighted median.

    Returns the variable that enters; or -1, and a long step along the ray that proves emptiness.
    """
    row, cost, first, stop, step = table[p], table[len(table) - 1], 0, 0, 0.0
    for k in range(len(ratio)):
        ratio[k] = abs(cost[k]) / max(abs(row[k]), _SMALLEST_PIVOT)
    for k in range(len(ratio)):
        slots[stop] = k
        stop += side * row[k] * corner[k] > _SMALLEST_PIVOT
    while first < stop:
        middle = (first + stop) // 2
        q, slots[middle] = slots[middle], slots[stop - 1]
        cheap, gain, limit = first, 0.0, ratio[q]
        for at in range(first, stop - 1):
            k = slots[at]
            below = ratio[k] < limit
            slots[at], slots[cheap] = slots[cheap], k
            cheap += below
            gain += 2 * abs(row[k]) * below
        if gain >= excess:
            stop = cheap
            continue
        for at in range(first, cheap):
            corner[slots[at]] = -corner[slots[at]]
        excess -= gain + 2 * abs(row[q])
        if excess <= 0:
            return q, 0.0
        corner[q], first, stop, step = -corner[q], cheap, stop - 1, limit
    return -1, step + min(1 / excess, 100.0)


@kernel(fastmath=True, error_model="numpy")
def _pivot(table: FloatArray, p: int, q: int) -> None:
    row, inverse = table[p], 1 / table[p, q]
    for k in range(len(row)):
        row[k] *= -inverse
    row[q] = inverse
    for j in range(len(table)):
        factor = table[j, q]
        if j != p and factor != 0:
            other = table[j]
            other[q] = 0.0
            for k in range(len(row)):
                other[k] += factor * row[k]
