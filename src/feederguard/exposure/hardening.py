"""Which meters to trust, in order of benefit: lazy greedy selection with an exchange step."""

import numpy as np

from feederguard._base.arrays import FloatArray, IntArray
from feederguard._base.progress import stage
from feederguard.exposure.search import Bounds, ExposureSearch

# Another first pair replaces the greedy one only if it gains this much more, since the first pick
# is then no longer the best single one.
_CLEARLY_BETTER = 1.03
_MOST_TRIED = 12  # candidates searched in full for one pick; the pairs found rank the others


def risk(low: FloatArray) -> FloatArray:
    """What hardening lowers: halfway between the mean and the largest exposure, over the last axis.

    The largest alone would not move until the last of several equally weak places is hardened.
    """
    return (low.mean(axis=-1) + low.max(axis=-1)) / 2


class Planner:
    """Picks meters one after another, each the best given those before it.

    The pairs found so far bound every candidate's benefit from above. The candidate with the
    best bound is searched, which finds new pairs, until that candidate has been searched before.
    """

    def __init__(self, search: ExposureSearch) -> None:
        self._search = search
        self._known: dict[frozenset[int], Bounds] = {frozenset(): search.base}

    def plan(self, candidates: IntArray, picks: int, label: str) -> list[tuple[int, Bounds]]:
        """Up to ``picks`` of the candidates, each with the bounds that hold after it.

        The list ends early where no further meter helps.
        """
        order: list[int] = []
        while len(order) < picks:
            stage(label, len(order), picks)
            if (best := self._best(order, candidates)) is None:
                break
            order.append(best)
            if len(order) == 2:
                order = self._exchanged(order, candidates)
        steps, before = [], self._search.base
        for count, meter in enumerate(order, 1):
            after = self._after(order[:count])
            self._search.tighten(after, before)
            steps.append((meter, before := after))
        return steps

    def _after(self, meters: list[int]) -> Bounds:
        if (key := frozenset(meters)) not in self._known:
            self._known[key] = self._search.trusting(self._after(meters[:-1]), meters[-1])
        return self._known[key]

    def _risk(self, meters: list[int]) -> float:
        return float(risk(self._search.pairs.lower(self._after(meters).metering)[0]))

    def _best(self, chosen: list[int], candidates: IntArray) -> int | None:
        metering, others = self._after(chosen).metering, np.setdiff1d(candidates, chosen)
        tried: list[int] = []
        while len(others) and len(tried) < _MOST_TRIED:
            least_risk = risk(self._search.pairs.lower_with_each(metering, others))
            if (leader := int(others[least_risk.argmin()])) in tried:
                break
            self._after([*chosen, leader])
            tried.append(leader)
        best = min(tried, key=lambda meter: self._risk([*chosen, meter]), default=None)
        if best is None or self._risk([*chosen, best]) > self._risk(chosen) * (1 - 1e-6):
            return None
        return best

    def _exchanged(self, pair: list[int], candidates: IntArray) -> list[int]:
        """Choose each of the first two anew, given the other: the best single meter often sits
        between the two places where a pair belongs."""
        best = pair
        for _ in range(4):
            other = self._best(best[1:], candidates)
            if other is None or self._risk([best[1], other]) >= self._risk(best):
                break
            best = [best[1], other]
        start = self._risk([])
        if start - self._risk(best) < _CLEARLY_BETTER * (start - self._risk(pair)):
            return pair
        return sorted(best, key=lambda meter: self._risk([meter]))
