"""The worst set of liars for a pool of certificates, and the certificates that answer it.

The quantities are the entries of ``x`` and then those of ``matrix @ x``. Each has an interval that
is ``known``, a narrower one that holds if its ``meter`` is honest, and that meter. A certificate's
bound is then its *base*, plus a *gain* for each meter that lies. Whoever lies, the lowest bound of
a pool holds, so the highest such bound over all sets of liars holds for certain.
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
"""With more, the search costs too much for what it gains over the vote."""
_MOST_BRANCHES = 100  # for each end; what is left unexplored counts with its upper bound
_LISTED = 6  # gains of each certificate that are kept in order


class Pool(NamedTuple):
    """Certificates for the lower and then the upper end of some rows: a *task* for each end."""

    targets: IntArray
    rows: IntArray
    """(targets, rows): those that may have a weight, padded with -1."""
    weights: FloatArray
    """(tasks, certificates, rows)."""
    counts: IntArray
    """(tasks,): how many certificates there are."""
    slack: FloatArray
    """(tasks, certificates): what is added to each one's base."""

    @classmethod
    def empty(cls, targets: IntArray, rows: IntArray, room: int) -> Pool:
        shape = 2 * len(targets), room
        weights, counts = np.zeros((*shape, rows.shape[1])), np.zeros(shape[0], np.int64)
        return cls(targets, np.ascontiguousarray(rows), weights, counts, np.zeros(shape))

    def identities(self, rows: int) -> sparse.csr_array:
        """For each place for a certificate, its signed target's row less the weighted ones."""
        tasks, room, _ = self.weights.shape
        task, place, entry = np.nonzero(self.weights)
        at = task * room + place, self.rows[task // 2, entry]
        weighted = sparse.csr_array((self.weights[task, place, entry], at), (tasks * room, rows))
        task, place = np.nonzero(np.arange(room) < self.counts[:, None])
        at = task * room + place, self.targets[task // 2]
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

    ``grow`` first adds the best certificate for the worst set, again and again, until the pool is
    full or an end can move by no more than the share ``close_enough`` of the width.
    """
    size, room = matrix.shape[1], weights.shape[1]
    base, gain, value = np.empty(room), np.empty((room, meters)), np.empty((liars + 1, room))
    listed, decided = np.empty((room, _LISTED), np.int64), np.empty(meters, np.int64)
    worst, chosen = np.empty(liars, np.int64), np.empty(liars, np.int64)
    box, columns, factor = np.empty((len(known), 2)), np.empty((4, size)), np.empty(size)
    doubted = boxes.gather(size, known, honest, columns)
    for task in range(len(counts)):
        target, own, end = targets[task // 2], rows[task // 2], task % 2
        at, sign = size + target, 2.0 * end - 1
        bound, floor = sign * known[at, end], sign * known[at, 1 - end]
        reached, stored = floor, counts[task]
        for k in range(liars):
            worst[k] = -1
        for c in range(room if grow else stored):
            if c >= stored:
                _believe(known, honest, meter, worst, box)
                best_weights(matrix, target, sign, own, box, weights[task, c])
                counts[task] = c + 1
            base[c] = slack[task, c] + _certify(
                matrix, target, sign, own, weights[task, c], known, honest, meter, factor, gain[c]
            )
            base[c] += boxes.ends(factor, columns)[1]
            if doubted:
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
def _believe(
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
    """Bound the most, over all sets of ``len(worst)`` liars, of the lowest bound; or ``enough``.

    Branch and bound: a meter with a large gain lies, or it does not. ``worst`` is set to the worst
    set found. The last three are room for the certificates' values at each depth, the depth at
    which each meter was decided or -1, and the meters that lie.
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
            upper, pick = _judge(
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
def _judge(
    value: FloatArray, gain: FloatArray, listed: IntArray, decided: IntArray, more: int, beat: float
) -> tuple[float, int]:
    """The most that ``more`` open meters can make of the lowest bound, and the one to decide next.

    To ``beat`` a bound they must raise every certificate below it. The next is the open meter with
    the largest gain in the one that is hardest to raise; -1 if there is none.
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
