"""A dense bounded-variable dual simplex method, which picks a certificate's weights.

By weak duality any weights give a valid bound, so nothing here can affect soundness. A design
solves thousands of these linear programmes, each in microseconds, where a general solver's set-up
alone takes far longer.
"""

import numpy as np

from feederguard._base.arrays import FloatArray, IntArray
from feederguard.intervals.boxes import subtract
from feederguard.intervals.compiling import entry, inner, summing

_SLACK = 1e-6  # a variable may leave its range by this share of it
_SMALLEST_PIVOT, _LARGEST_WEIGHT = 1e-9, 1e7


@entry
def best_weights(
    matrix: FloatArray,
    target: int,
    sign: float,
    rows: IntArray,
    box: FloatArray,
    weights: FloatArray,
) -> None:
    """Set the ``weights`` on ``rows`` for the lowest upper bound on ``sign * matrix[target] @ x``.

    A row of -1 is no row. ``box`` bounds the entries of ``x``, and after them each entry of
    ``matrix @ x``. The weights are the Lagrange multipliers of maximising over that set, with the
    variables scaled to [-1, 1]. If the set is empty, they follow a dual ray that proves it.
    """
    size, count = matrix.shape[1], 0
    # Each column's variable and then each row's: an index of ``rows``, or -1 for an entry of x.
    variable, slots = np.empty(size + len(rows), np.int64), np.empty(size, np.int64)
    for j in range(len(rows)):
        weights[j], variable[size + count] = 0.0, j
        count += rows[j] >= 0
    # The last row is the objective, and the last column holds each row's constant.
    table, corner, ratio = np.empty((count + 1, size + 1)), np.empty(size + 1), np.empty(size)
    for j in range(count + 1):
        row = rows[variable[size + j]] if j < count else target
        scale = 1 / _radius(box, size + row) if j < count else sign
        _fill(table[j], matrix[row], scale, box, (box[size + row, 0] + box[size + row, 1]) / 2)
    for k in range(size):
        variable[k], corner[k] = -1, 1.0 if table[count, k] >= 0 else -1.0
    corner[size] = 1.0
    for _ in range(3 * count + 8):
        p, value = _most_violated(table, corner)
        if p < 0:
            break
        side = 1.0 if value > 0 else -1.0
        q, step = _ratio_test(table, p, side, abs(value) - 1, corner, ratio, slots)
        if q < 0:
            subtract(table[count], side * step, table, p)
            _set_weight(weights, variable[size + p], side * step, rows, box, size)
            break
        _pivot(table, p, q)
        corner[q], variable[q], variable[size + p] = side, variable[size + p], variable[q]
    for k in range(size):
        _set_weight(weights, variable[k], table[count, k], rows, box, size)


@inner
def _radius(box: FloatArray, k: int) -> float:
    return (box[k, 1] - box[k, 0]) / 2 + 1e-12


@summing
def _fill(
    scaled: FloatArray, row: FloatArray, scale: float, box: FloatArray, middle: float
) -> None:
    constant = -middle
    for k in range(len(row)):
        scaled[k] = row[k] * (box[k, 1] - box[k, 0]) / 2 * scale
        constant += row[k] * (box[k, 1] + box[k, 0]) / 2
    scaled[len(row)] = constant * scale


@inner
def _set_weight(
    weights: FloatArray, j: int, cost: float, rows: IntArray, box: FloatArray, size: int
) -> None:
    if j >= 0:
        weight = cost / _radius(box, size + rows[j])
        weights[j] = weight if abs(weight) < _LARGEST_WEIGHT else 0.0


@summing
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


@summing
def _ratio_test(
    table: FloatArray,
    p: int,
    side: float,
    excess: float,
    corner: FloatArray,
    ratio: FloatArray,
    slots: IntArray,
) -> tuple[int, float]:
    """The bound-flipping ratio test for row ``p``, as a weighted median of the dual ratios.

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


@summing
def _pivot(table: FloatArray, p: int, q: int) -> None:
    row, inverse = table[p], 1 / table[p, q]
    for k in range(len(row)):
        row[k] *= -inverse
    row[q] = inverse
    for j in range(len(table)):
        factor = table[j, q]
        if j != p and factor != 0:
            table[j, q] = 0.0
            subtract(table[j], -factor, table, p)
