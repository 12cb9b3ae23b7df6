"""Finding the story, and the level of doubt, that best explain a step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.search.precision import Coupling
from feederguard.estimators.search.stories import Evidence, Shortlist, Story
from feederguard.estimators.search.weights import TOP_LEVEL

_FEW_METERS = 16  # up to here, every meter is always on the shortlist
_PROMISING, _WORTH_A_LOOK = 0.7, 0.3  # shares of its price that a hypothesis roughly explains
_NEWCOMERS = 4  # of each kind, on a quiet step's shortlist
_INNOCENT_NEWCOMERS = 10
_CLUSTER_STARTS = 3
_ROUNDS = 4
_LEVEL_PRICE, _LEVEL_HELD = 4.0, 4.0  # each level of doubt costs this, and so does a change


class Search:
    """Searches one step's stories with at most ``most`` lying meters.

    Attributes:
        surprised: Whether the story of the step before did not do.
    """

    def __init__(self, coupling: Coupling, most: int) -> None:
        self._coupling, self.most = coupling, most
        self.surprised = False
        self._promised: tuple[Story, FloatArray] | None = None

    def explain(self, evidence: Evidence, previous: IntArray, thorough: bool = False) -> Story:
        """Stay with the ``previous`` story if nothing speaks against it, and else search widely."""
        hypotheses, allowed = evidence.hypotheses, evidence.terms.allowed
        previous = previous[allowed[previous]]
        excess = int(previous.searchsorted(hypotheses.meters)) - self.most
        numbers = previous = previous[max(excess, 0) :]
        if hypotheses.meters <= _FEW_METERS:
            numbers = np.union1d(previous, np.flatnonzero(allowed[: hypotheses.meters]))
        story = self._climb(Shortlist(evidence, numbers), previous)
        if len(new := self._newcomers(story, _PROMISING, _NEWCOMERS, _NEWCOMERS)):
            story = self._climb(Shortlist(evidence, np.union1d(numbers, new)), story.numbers)
        changed = len(np.setdiff1d(story.numbers, previous, True)) if len(story.numbers) else 0
        self.surprised |= bool(changed)
        if changed or thorough:
            for _ in range(_ROUNDS):
                story = self._widen(story)
                if not len(self._newcomers(story, 1, 1, 1)):
                    break
        return story

    def settle_level(self, story: Story, weigh: Callable[[int], Evidence]) -> Story:
        """Move up or down the ladder of doubt for as long as the step becomes more likely."""
        first = story.level
        best = story.cost() + _LEVEL_PRICE * first - _LEVEL_HELD
        for levels in (range(first + 1, TOP_LEVEL + 1), range(first - 1, -1, -1)):
            last = story.cost()
            for level in levels:
                other = self.explain(weigh(level), story.numbers)
                if (cost := other.cost() + _LEVEL_PRICE * level) < best:
                    best, story = cost, other
                elif other.cost() > last - (level > first):
                    break
                last = other.cost()
            if story.level != first:
                return self.explain(story.shortlist.evidence, story.numbers, thorough=True)
        return story

    def promise(self, story: Story) -> FloatArray:
        """Roughly what each hypothesis would explain beyond the story, by its best unknown."""
        if self._promised is not None and self._promised[0] is story:
            return self._promised[1]
        evidence, left = story.shortlist.evidence, story.left()
        hypotheses = evidence.hypotheses
        pull = np.concatenate([left, self._coupling.transposed_times(left)], axis=1) ** 2
        pull = pull[0] + pull[1]
        weight = evidence.weights.diagonal[hypotheses.shape] + evidence.terms.precision
        promise = np.maximum.reduceat(pull[hypotheses.shape] / weight, hypotheses.starts[:-1])
        self._promised = story, promise
        return promise

    def _climb(self, shortlist: Shortlist, start: IntArray) -> Story:
        return shortlist.empty().climb(self.most, shortlist.mask(start))

    def _newcomers(self, story: Story, share: float, lies: int, innocent: int) -> IntArray:
        """The unlisted hypotheses that promise this ``share`` of their price: lies first, and the
        best of each kind first."""
        evidence = story.shortlist.evidence
        terms, hypotheses = evidence.terms, evidence.hypotheses
        margin = self.promise(story) + terms.oddness - share * terms.price
        margin[hypotheses.meters :] -= 1  # a hypothesis with a prior always costs a little more
        margin[story.shortlist.numbers] = 0
        found = np.flatnonzero((margin > 0) & terms.allowed)
        if not len(found):
            return found
        found = found[np.argsort(-margin[found].round(4), kind="stable")]
        kind = np.searchsorted([hypotheses.meters, hypotheses.first_source], found, "right")
        counts = (lies * (self.most > 0), innocent, innocent)
        return np.concatenate([found[kind == k][:count] for k, count in enumerate(counts)])

    def _widen(self, story: Story) -> Story:
        """Start again from nothing and from clusters: lying neighbours back each other up, so no
        single move reveals them."""
        evidence, most = story.shortlist.evidence, self.most
        hypotheses, allowed = evidence.hypotheses, evidence.terms.allowed
        meters = hypotheses.meters
        new = self._newcomers(story, _WORTH_A_LOOK, most + _NEWCOMERS, _INNOCENT_NEWCOMERS)
        # Whatever explains most, even an unusual load, marks where a cluster may be.
        promise = self.promise(story).copy()
        promise[story.shortlist.numbers] = np.minimum(story.support().sum(axis=0), 1e9)
        promise = np.maximum(promise[:meters], promise[meters : 2 * meters]).round(4)
        seeds = np.argsort(-promise, kind="stable")[:_CLUSTER_STARTS]
        clusters = [row[allowed[row]][:most] for row in hypotheses.nearest[seeds]]
        near = hypotheses.nearest[story.dropped, :3].ravel()
        numbers = np.unique(np.concatenate([story.numbers, new, near, seeds + meters, *clusters]))
        shortlist = Shortlist(evidence, numbers[allowed[numbers]])

        best, tried = self._climb(shortlist, story.numbers), {story.numbers.tobytes()}
        for start in [seeds[:0], *map(np.sort, clusters)]:
            if start.tobytes() not in tried:
                tried.add(start.tobytes())
                other = self._climb_meters_first(shortlist, shortlist.mask(start))
                if other.score() > best.score() + 1e-6:
                    best = other
        return best

    def _climb_meters_first(self, shortlist: Shortlist, start: BoolArray) -> Story:
        """Innocent causes fit a little of any lie, and so can hide the way to the whole of it."""
        is_meter = np.arange(len(start)) < shortlist.meters
        return shortlist.empty().climb(self.most, start, is_meter).climb(self.most)
