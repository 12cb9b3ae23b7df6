"""The worst set of liars for a pool of certificates, by branch and bound with cut generation.

The quantities are the entries of ``x`` and then those of ``matrix @ x``. Each has an interval that
is ``known``, a narrower one that holds if its ``meter`` is honest, and that meter. By weak duality,
a certificate ``c`` bounds its target by a *base*, plus a *gain* for each meter that lies. All of a
pool's bounds hold at once, so whichever set ``A`` of M meters lies,

    target ≤ max over A of min over c of (base[c] + Σ gain[c, m] for m in A).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from feederguard._base.arrays import FloatArray, IntArray
from feederguard.intervals import boxes
from feederguard.intervals.compiling import entry, inner
from feederguard.intervals.simplex import best_weights

MOST_LIARS = 8
"""With more, the search costs too much for what it gains over disjoint certificates."""
_MOST_BRANCHES = 100  # for each end; what is left unexplored counts with its upper bound
_LISTED = 6  # gains of each certificate that are kept in order


class Pool(NamedTuple):
    """Certificates for some target rows. A *task* is the lower or the upper end of one target."""

    targets: IntArray
    rows: IntArray
    """(targets, rows): the rows that may have a weight, padded with -1."""
    weights: FloatArray
    """(tasks, certificates, rows)."""
    counts: IntArray
    """(tasks,): how many certificates there are."""
    slack: FloatArray
    """(tasks, certificates): the allowance for model error and rounding, added to each base."""

    @classmethod
    def empty(cls, targets: IntArray, rows: IntArray, slots: int) -> Pool:
        shape = 2 * len(targets), slots
        weights, counts = np.zeros((*shape, rows.shape[1])), np.zeros(shape[0], np.int64)
        return cls(targets, np.ascontiguousarray(rows), weights, counts, np.zeros(shape))

    def identities(self, rows: int) -> sparse.csr_array:
        """A row for each certificate: ±1 at its target, minus its weights. Unused rows are 0."""
        tasks, slots, _ = self.weights.shape
        task, place, entry = np.nonzero(self.weights)
        at = task * slots + place, self.rows[task // 2, entry]
        weighted = sparse.csr_array((self.weights[task, place, entry], at), (tasks * slots, rows))
        task, place = np.nonzero(np.arange(slots) < self.counts[:, None])
        at = task * slots + place, self.targets[task // 2]
        return sparse.csr_array((2.0 * (task % 2) - 1, at), weighted.shape) - weighted


@entry
def narrow(
    matrix: FloatArray,
    known: FloatArray,
    honest: FloatArray,
    meter: IntArray,
    meters: int,
    liars: int,
    targets: IntArray,
    rows: IntArray,
    weights: FloatArray,
    counts: IntArray,
    slack: FloatArray,
    close_enough: float,
    grow: bool,
) -> bool:
    """Narrow both boxes in place by a ``Pool``; False if no set of ``liars`` fits the readings.

    ``grow`` first generates cuts: it adds the optimal certificate for the worst set, repeatedly,
    until the pool is full or an end can move by at most the share ``close_enough`` of the width.
    """
    size, slots = matrix.shape[1], weights.shape[1]
    base, gain, value = np.empty(slots), np.empty((slots, meters)), np.empty((liars + 1, slots))
    listed, decided = np.empty((slots, _LISTED), np.int64), np.empty(meters, np.int64)
    worst, chosen = np.empty(liars, np.int64), np.empty(liars, np.int64)
    box, columns, factor = np.empty((len(known), 2)), np.empty((4, size)), np.empty(size)
    widens = boxes.gather(size, known, honest, columns)
    for task in range(len(counts)):
        target, own, end = targets[task // 2], rows[task // 2], task % 2
        at, sign = size + target, 2.0 * end - 1
        bound, floor = sign * known[at, end], sign * known[at, 1 - end]
        reached, stored = floor, counts[task]
        for k in range(liars):
            worst[k] = -1
        for c in range(slots if grow else stored):
            if c >= stored:
                _box_given(known, honest, meter, worst, box)
                best_weights(matrix, target, sign, own, box, weights[task, c])
                counts[task] = c + 1
            base[c] = slack[task, c] + _certify(
                matrix, target, sign, own, weights[task, c], known, honest, meter, factor, gain[c]
            )
            base[c] += boxes.ends(factor, columns)[1]
            if widens:
                boxes.add_gains(factor, 1.0, columns, meter, gain[c])
            boxes.list_largest(gain[c], listed[c])
            if c >= stored:
                reached = max(reached, base[c] + boxes.total(gain[c], worst))
            if c >= stored - 1:
                margin, state = close_enough * (bound - floor), (value, decided, chosen)
                bound = _worst_case(base[: c + 1], gain, listed, bound, margin / 4, worst, *state)
                if bound - reached <= margin:
                    break
        if bound < floor:
            return False
        known[at, end] = sign * bound
        honest[at, end] = sign * min(sign * honest[at, end], bound)
    return True


@inner
def _certify(
    matrix: FloatArray,
    target: int,
    sign: float,
    rows: IntArray,
    weights: FloatArray,
    known: FloatArray,
    honest: FloatArray,
    meter: IntArray,
    factor: FloatArray,
    gain: FloatArray,
) -> float:
    """Set a certificate's residual ``factor``, and its rows' ``gain``. Returns their base."""
    base = 0.0
    for m in range(len(gain)):
        gain[m] = 0.0
    for k in range(len(factor)):
        factor[k] = sign * matrix[target, k]
    for j in range(len(rows)):
        weight, at = weights[j], len(factor) + rows[j]
        if weight != 0:
            boxes.subtract(factor, weight, matrix, rows[j])
            end = 1 if weight > 0 else 0
            base += weight * honest[at, end]
            gain[meter[at]] += weight * (known[at, end] - honest[at, end])
    return base


@inner
def _box_given(
    known: FloatArray, honest: FloatArray, meter: IntArray, lying: IntArray, box: FloatArray
) -> None:
    """Fill ``box`` with what holds if only the meters in ``lying`` lie."""
    for k in range(len(known)):
        lies = honest[k, 0] > honest[k, 1]
        for member in range(len(lying)):
            lies |= meter[k] == lying[member]
        for end in range(2):
            box[k, end] = known[k, end] if lies else honest[k, end]


@inner
def _worst_case(
    base: FloatArray,
    gain: FloatArray,
    listed: IntArray,
    enough: float,
    margin: float,
    worst: IntArray,
    value: FloatArray,
    decided: IntArray,
    chosen: IntArray,
) -> float:
    """Bound the module's max-min over all sets of ``len(worst)`` liars, capped at ``enough``.

    Each branch decides whether one meter lies. ``worst`` is set to the worst set found. The last
    three arguments are work arrays: the certificates' values at each depth, the depth at which each
    meter was decided or -1, and the meters that lie.
    """
    count, liars = len(base), len(worst)
    for m in range(len(decided)):
        decided[m] = -1
    for c in range(count):
        value[0, c] = base[c]
    found, bound, depth, branches = -np.inf, -np.inf, np.int64(0), 0
    while depth >= 0:
        lowest = value[depth, boxes.lowest(value[depth], count)]
        if lowest > found:
            found = lowest
            for k in range(liars):
                worst[k] = chosen[k] if k < depth else -1
            if found >= enough:
                return enough
        upper, pick = lowest, -1
        if depth < liars:
            upper, pick = _bound_node(
                value[depth][:count], gain, listed, decided, liars - depth, found + margin
            )
        if pick >= 0 and upper > found + margin and branches < _MOST_BRANCHES:
            branches, chosen[depth], decided[pick] = branches + 1, pick, depth
            for c in range(count):
                value[depth + 1, c] = value[depth, c] + gain[c, pick]
            depth += 1
            continue
        bound = max(bound, upper)
        for m in range(len(decided) if depth < liars else 0):
            decided[m] = -1 if decided[m] == depth else decided[m]
        depth -= 1
    return min(bound, enough)


@inner
def _bound_node(
    value: FloatArray, gain: FloatArray, listed: IntArray, decided: IntArray, more: int, beat: float
) -> tuple[float, int]:
    """Bound a node of the search in which ``more`` meters may yet lie, and pick the next branch.

    To ``beat`` a bound they must raise every certificate below it. The pick is the undecided meter
    with the largest gain in the certificate that is hardest to raise; -1 if there is none.
    """
    upper, hardest, pick = np.inf, np.inf, -1
    for c in range(len(value)):
        total, left, first, m = value[c], more, -1, -1
        for k in range(_LISTED):
            m = listed[c, k]
            if m < 0 or left == 0 or total >= hardest:
                break
            if decided[m] < 0:
                total, left, first = total + gain[c, m], left - 1, m if first < 0 else first
        if m >= 0 and first < 0 and total < hardest:
            for other in range(len(decided)):
                if decided[other] < 0 and (first < 0 or gain[c, other] > gain[c, first]):
                    first = other
            m = first
        if m >= 0:  # no gain that is still unseen is above the last one seen
            total += left * gain[c, m]
        upper = min(upper, total)
        if value[c] <= beat and total < hardest:
            hardest, pick = total, first
    return upper, pick
