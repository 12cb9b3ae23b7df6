"""Finding the set of at most M meters whose removal best explains the readings."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators import search_kernels as kernels

_EXHAUSTIVE_SETS = 600  # up to here, trying every set costs no more than a local search
_CLUSTER_STARTS = 3
_LEAST_RISE = 1e-6  # a smaller rise in score is rounding, and could make the search cycle
_NOBODY = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Choice:
    """A set of meters, and how its score would change with one move. Gains have no penalty."""

    members: IntArray
    score: float
    kept: FloatArray
    """Per row of evidence, what each member explains beyond the other members."""
    added: FloatArray
    """Per row of evidence, what each meter in ``free`` would explain beyond the members."""
    swapped: FloatArray
    """What each meter in ``free`` would explain in the place of each member."""
    free: BoolArray


class SubsetScores:
    """Scores sets of the ``present`` meters under one precision matrix."""

    def __init__(
        self, precision: FloatArray, present: BoolArray, nearest: IntArray, most: int
    ) -> None:
        self._precision, self._present, self._nearest = precision, present, nearest
        count = len(present)
        self._width = len(precision) // count
        self._most = min(most, int(present.sum()))
        blocks = precision.reshape(count, self._width, count, self._width)
        self._own_blocks = np.ascontiguousarray(np.einsum("iaib->abi", blocks))

    def _factorised(self, sets: IntArray) -> tuple[FloatArray, IntArray]:
        return kernels.factorise_sets(self._precision, sets, self._width), sets

    @cached_property
    def _clusters(self) -> tuple[FloatArray, IntArray]:
        """Each meter with its electrically nearest: lying neighbours back each other up, so no
        single move reveals them."""
        rows = self._nearest[self._present]
        rows = rows[self._present[rows]].reshape(len(rows), len(rows))
        return self._factorised(np.ascontiguousarray(rows[:, : self._most]))

    @cached_property
    def _all_sets(self) -> tuple[FloatArray, IntArray] | None:
        meters = np.flatnonzero(self._present)
        if sum(math.comb(len(meters), k) for k in range(self._most + 1)) > _EXHAUSTIVE_SETS:
            return None
        # Every smaller set is the start of some row.
        rows = [
            [*chosen, *islice((m for m in meters if m not in chosen), self._most - size)]
            for size in range(self._most + 1)
            for chosen in combinations(meters, size)
        ]
        return self._factorised(np.array(rows, np.int64).reshape(len(rows), self._most))

    def best(
        self, evidence: FloatArray, penalty: FloatArray, most: int, previous: IntArray
    ) -> Choice:
        """Search exhaustively where that is cheap, and else locally."""
        if self._all_sets is None:
            return self.search_locally(evidence, penalty, most, previous)
        scores, lengths = kernels.best_prefixes(*self._all_sets, evidence, penalty, most)
        row = scores.argmax()
        return self._climb(evidence, penalty, most, self._all_sets[1][row, : lengths[row]])

    def search_locally(
        self, evidence: FloatArray, penalty: FloatArray, most: int, previous: IntArray
    ) -> Choice:
        """Climb from the previous set. If that moves, or a cluster beats it, try other starts."""
        previous = previous[self._present[previous]][:most]
        best = self._climb(evidence, penalty, most, previous)
        scores, lengths = kernels.best_prefixes(*self._clusters, evidence, penalty, most)
        tried = {frozenset(previous.tolist()), frozenset(best.members.tolist())}
        if len(tried) == 1 and scores.max() <= best.score + _LEAST_RISE:
            return best
        leading = np.argsort(-scores, kind="stable")[:_CLUSTER_STARTS]
        for start in [*(self._clusters[1][row, : lengths[row]] for row in leading), _NOBODY]:
            if frozenset(start.tolist()) not in tried:
                tried.add(frozenset(start.tolist()))
                choice = self._climb(evidence, penalty, most, start)
                if choice.score > best.score + _LEAST_RISE:
                    best = choice
        return best

    def _climb(
        self, evidence: FloatArray, penalty: FloatArray, most: int, members: IntArray
    ) -> Choice:
        """Add, remove or swap one meter at a time, for as long as the score rises."""
        members, swaps = np.sort(members), True
        moves_left = 10 * (most + 1)  # ends a cycle that rounding starts under huge lies
        while True:
            explained, added, kept, swapped = kernels.neighbourhood(
                self._precision, self._own_blocks, evidence, members, swaps
            )
            free = self._present.copy()
            free[members] = False
            rise, leave, join = kernels.best_move(
                added, kept, swapped, penalty, members, free, most
            )
            if rise > _LEAST_RISE and moves_left:
                staying = [m for j, m in enumerate(members.tolist()) if j != leave]
                members = np.array(sorted(staying + [join] * (join >= 0)), np.int64)
                moves_left -= 1
                # Swaps cost the most, so they wait while the set is still growing.
                swaps = leave >= 0 or len(members) == most
            elif swaps:
                score = explained - penalty[members].sum()
                return Choice(members, score, kept, added, swapped, free)
            else:
                swaps = True
