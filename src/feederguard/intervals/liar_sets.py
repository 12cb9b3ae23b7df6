"""Nearly exact intervals for a small linear model, by going through every set of liars.

The quantities are the entries of ``x`` and then those of ``matrix @ x``. Each has an interval that
is ``known``, a narrower one that holds if its owner is honest, and that owner, or -1.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations
from math import comb

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.compiled import kernel
from feederguard.intervals.simplex import best_weights

# The work grows with the fourth power of the ports. These limits keep it to a few milliseconds.
_MOST_PORTS, _MOST_SETS = 20, 1200
_MOST_PROGRAMMES = 12  # for each end
_CLOSE_ENOUGH = 0.12  # stop when an end can move by no more than this share of the width


def is_affordable(ports: int, meters: int, liars: int) -> bool:
    return ports <= _MOST_PORTS and comb(meters, min(liars, meters // 2)) <= _MOST_SETS


@lru_cache(maxsize=64)
def _subsets(count: int, size: int) -> IntArray:
    subsets = list(combinations(range(count), size))
    return np.array(subsets, np.int64).reshape(len(subsets), size)


def narrow(
    matrix: FloatArray,
    known: FloatArray,
    honest: FloatArray,
    owner: IntArray,
    suspects: IntArray,
    liars: int,
    targets: int,
) -> bool:
    """Narrow ``known`` in place for the first ``targets`` rows, if ``liars`` of the ``suspects``
    may lie. Returns False if no such set explains the readings."""
    sets = suspects[_subsets(len(suspects), min(liars, len(suspects)))]
    meters = int(max(owner.max(), suspects.max(initial=0))) + 1
    return bool(_narrow(matrix, known, honest, owner, sets, meters, targets))


@kernel
def _narrow(
    matrix: FloatArray,
    known: FloatArray,
    honest: FloatArray,
    owner: IntArray,
    sets: IntArray,
    meters: int,
    targets: int,
) -> bool:
    """Keep a bound for each set of liars, and lower the highest with a certificate made for it."""
    possible, bound = np.ones(len(sets), np.bool_), np.empty(len(sets))
    rows, box = np.arange(len(matrix)), np.empty((len(known), 2))
    for task in range(2 * targets):
        target, end = task // 2, task % 2
        at, sign = matrix.shape[1] + target, 2.0 * end - 1
        for s in range(len(sets)):
            bound[s] = sign * known[at, end]
        floor, worst = sign * known[at, 1 - end], np.int64(-1)
        reached = floor
        for _ in range(_MOST_PROGRAMMES):
            _believe(known, honest, owner, sets, worst, box)
            weights = best_weights(matrix, target, sign, rows, box)
            base, gain = _certify(matrix, target, sign, weights, known, honest, owner, meters)
            solved, worst = worst, _lower(sets, base, gain, floor, bound, possible)
            if worst < 0:
                return False
            if solved >= 0:
                reached = max(reached, bound[solved])
            if bound[worst] - reached <= _CLOSE_ENOUGH * (bound[worst] - floor):
                break
        known[at, end] = sign * bound[worst]
        honest[at, end] = sign * min(sign * honest[at, end], bound[worst])
    return True


@kernel
def _believe(
    known: FloatArray, honest: FloatArray, owner: IntArray, sets: IntArray, s: int, box: FloatArray
) -> None:
    """Fill ``box`` with what holds if only the meters of set ``s`` lie; for -1, if none does."""
    for k in range(len(known)):
        lies = honest[k, 0] > honest[k, 1]
        for member in range(sets.shape[1] if s >= 0 else 0):
            lies |= owner[k] == sets[s, member]
        for end in range(2):
            box[k, end] = known[k, end] if lies else honest[k, end]


@kernel
def _certify(
    matrix: FloatArray,
    target: int,
    sign: float,
    weights: FloatArray,
    known: FloatArray,
    honest: FloatArray,
    owner: IntArray,
    meters: int,
) -> tuple[float, FloatArray]:
    """The certificate's bound if every meter is honest, and what each adds to it by lying."""
    size, base, gain = matrix.shape[1], 0.0, np.zeros(meters)
    factor = np.zeros(len(known))
    for k in range(size):
        factor[k] = sign * matrix[target, k]
    for j in range(len(weights)):
        factor[size + j] = weights[j]
        for k in range(size if weights[j] != 0 else 0):
            factor[k] -= weights[j] * matrix[j, k]
    for k in range(len(known)):
        end = 1 if factor[k] > 0 else 0
        base += factor[k] * honest[k, end]
        if owner[k] >= 0:
            gain[owner[k]] += factor[k] * (known[k, end] - honest[k, end])
    return base, gain


@kernel
def _lower(
    sets: IntArray,
    base: float,
    gain: FloatArray,
    floor: float,
    bound: FloatArray,
    possible: BoolArray,
) -> int:
    """Apply a certificate to each set, and return the worst. One that falls below the other end,
    ``floor``, cannot be the set of liars."""
    worst = -1
    for s in range(len(sets)):
        if possible[s]:
            value = base
            for member in range(sets.shape[1]):
                value += gain[sets[s, member]]
            if value < bound[s]:
                bound[s] = value
            if value < floor:
                possible[s] = False
            elif worst < 0 or bound[s] > bound[worst]:
                worst = s
    return worst
