"""Finding the story, and the level of doubt, that best explain a step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.subset_search.gaussian.precision import Jacobian
from feederguard.estimators.subset_search.gaussian.weights import TOP_LEVEL
from feederguard.estimators.subset_search.stories import Evidence, Shortlist, Story

_FEW_METERS = 16  # up to here, every meter is always on the shortlist
_PROMISING, _WORTH_A_LOOK = 0.85, 0.3  # shares of its price that a hypothesis roughly explains
_NEWCOMERS = 4  # of each kind, on a quiet step's shortlist
_INNOCENT_NEWCOMERS = 10
_CLUSTER_STARTS = 3
_ROUNDS = 4
_LEAST_RISE = 1e-4
_STRAINED = 3.0  # standard deviations of the misfit as a whole
_NEWS = 15.0
_UNPROVEN_LIE, _PER_LOG = 9.0, 2.5  # more for each lie, and for the log of its evidence
_FEW_LIARS, _FURTHER_REFUND = 4, 10.0
_PER_HIDDEN_LIAR = 3.0
_RARE = 30.0
_PROVEN_MODEL = 10.0
_LEVEL_PRICE, _LEVEL_HELD = 4.0, 4.0  # each level of doubt costs this, and so does a change


class Search:
    """Searches one step's stories with at most ``most`` lying meters.

    Attributes:
        surprised: Whether the story of the step before did not do.
    """

    def __init__(self, coupling: Jacobian, most: int) -> None:
        self._coupling, self.most = coupling, most
        self.surprised = False
        self._promised: tuple[Story, FloatArray] | None = None

    def explain(self, evidence: Evidence, previous: IntArray, thorough: bool = False) -> Story:
        """Stay with the ``previous`` story if nothing speaks against it, and else search widely."""
        hypotheses, allowed = evidence.hypotheses, evidence.terms.allowed
        previous = previous[allowed[previous]]
        counted = evidence.terms.counted[previous]
        numbers = previous = previous[~counted | (counted.cumsum() <= self.most)]
        if hypotheses.meters <= _FEW_METERS:
            numbers = np.union1d(previous, np.flatnonzero(allowed[: hypotheses.meters]))
        story = self._climb(Shortlist(evidence, numbers), previous)
        if len(new := self._newcomers(story, _PROMISING, _NEWCOMERS, _NEWCOMERS)):
            story = self._climb(Shortlist(evidence, np.union1d(numbers, new)), story.numbers)
        joined = set(story.numbers.tolist()).difference(previous.tolist())
        # A lone meter that noise has just carried over its price is no news.
        changed = len(joined) > 1 or any(self._is_news(story, number) for number in joined)
        heard = int(np.count_nonzero(evidence.weights.covariance.heard))
        strain = (story.misfit - heard) / (2 * heard + 1) ** 0.5
        self.surprised |= changed or strain > _STRAINED or (story.level > 0 and strain < -_STRAINED)
        staged = hypotheses.stageable[story.numbers].any()
        if changed or thorough or strain > _STRAINED or staged or self._odd_company(story):
            for _ in range(_ROUNDS):
                story = self._widen(story)
                if not len(self._newcomers(story, 1, 1, 1)):
                    break
        return story

    def settle_level(self, story: Story, weigh: Callable[[int], Evidence], fitted: float) -> Story:
        """Move up or down the ladder of doubt for as long as the step becomes more likely.

        Any doubt costs more where the model has ``fitted`` so far, and it must beat the best
        story without any: or else liars could hide behind the doubt that they have raised.
        """

        def cost(story: Story) -> float:
            price = step_price * story.level + _PROVEN_MODEL * fitted * (story.level > 0)
            # Until it has, a wrong model is the likelier cause of anything that it can explain.
            meters = story.shortlist.meters
            dropped = story.active[:meters]
            extra = _UNPROVEN_LIE + _PER_LOG * np.log1p(abs(story.support[0, :meters][dropped]))
            extra *= 1 - fitted
            # Many liars are one attack, and no coincidence: so then each is cheap.
            lies = story.shortlist.counted[:meters][dropped]
            extra[lies & (lies.sum() > _FEW_LIARS)] = -_FURTHER_REFUND
            price += extra.sum()
            return story.cost() + price - _LEVEL_HELD * (story.level == first)

        first, best = story.level, story
        # The more meters may lie, the more misfit they can spread while each stays unseen.
        step_price = _LEVEL_PRICE + _PER_HIDDEN_LIAR * max(self.most - _FEW_LIARS, 0)
        for levels in (range(first + 1, TOP_LEVEL + 1), range(first - 1, 0, -1)):
            last = story
            for level in levels:
                other = self.explain(weigh(level), last.numbers)
                if cost(other) < cost(best):
                    best = other
                elif other.cost() > last.cost() - (level > first):
                    break
                last = other
            if best is not story:
                best = self.explain(best.shortlist.evidence, best.numbers, thorough=True)
                break
        if first:
            return min(best, self.explain(weigh(0), best.dropped, thorough=True), key=cost)
        return best

    def promise(self, story: Story) -> FloatArray:
        """Roughly what each hypothesis would explain beyond the story, by its best unknown."""
        if self._promised is not None and self._promised[0] is story:
            return self._promised[1]
        evidence, left = story.shortlist.evidence, story.left
        hypotheses = evidence.hypotheses
        pull = np.concatenate([left, self._coupling.transposed_times(left)], axis=1) ** 2
        pull = pull[0] + pull[1]
        weight = evidence.weights.diagonal[hypotheses.shape] + evidence.terms.priors[0]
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
        margin = self.promise(story) - share * terms.price[1]
        margin[: hypotheses.meters] += np.maximum(terms.price[1] - terms.price[2], 0)[
            : hypotheses.meters
        ]
        margin[hypotheses.meters :] -= 1  # a hypothesis with a prior always costs a little more
        margin[story.shortlist.numbers] = 0
        found = np.flatnonzero((margin > 0) & terms.allowed)
        if not len(found):
            return found
        found = found[np.argsort(-margin[found].round(4), kind="stable")]
        kind = np.searchsorted([hypotheses.meters, hypotheses.first_source], found, "right")
        counts = (lies, innocent, innocent)
        return np.concatenate([found[kind == k][:count] for k, count in enumerate(counts)])

    def _is_news(self, story: Story, number: int) -> bool:
        place = story.shortlist.numbers.searchsorted(number)
        return bool(place >= story.shortlist.meters or story.support[:, place].sum() > _NEWS)

    def _odd_company(self, story: Story) -> bool:
        """Whether meters that are left out have neighbours with rare powers, as framers do."""
        if not len(dropped := story.dropped):
            return False
        evidence = story.shortlist.evidence
        rarity = evidence.terms.rarity.copy()
        rarity[dropped] = 0
        return bool(rarity[evidence.hypotheses.nearest[dropped]].sum(axis=1).max() > _RARE)

    def _widen(self, story: Story) -> Story:
        """Start again from other sets: lying neighbours back each other up, so no single move
        reveals them."""
        evidence = story.shortlist.evidence
        hypotheses, terms = evidence.hypotheses, evidence.terms
        new = self._newcomers(story, _WORTH_A_LOOK, self.most + _NEWCOMERS, _INNOCENT_NEWCOMERS)
        # Whatever explains most, even an unusual load, marks where the liars may be.
        promise = self.promise(story).copy()
        promise[story.shortlist.numbers] = story.support.sum(axis=0)
        promise = promise[: 2 * hypotheses.meters].reshape(2, -1).max(axis=0)
        seeds = largest(promise, _CLUSTER_STARTS)
        starts = [
            np.sort(row[terms.allowed[row]][: self.most]) for row in self.orders(story, seeds)
        ]
        near = hypotheses.nearest[story.dropped, :3].ravel()
        loads = seeds + hypotheses.meters
        numbers = np.unique(np.concatenate([story.numbers, new, near, loads, *starts]))
        shortlist = Shortlist(evidence, numbers[terms.allowed[numbers]])

        price = shortlist.price.copy()
        price[2, : shortlist.meters] -= terms.rarity[shortlist.numbers[: shortlist.meters]]
        best, tried = self._climb(shortlist, story.numbers), {story.numbers.tobytes()}
        for start in starts:
            if start.tobytes() not in tried:
                tried.add(start.tobytes())
                other = self._climb_meters_first(shortlist, shortlist.mask(start))
                if other.score(price) > best.score(price) + _LEAST_RISE:
                    best = other
        return best

    def orders(self, story: Story, seeds: IntArray) -> list[IntArray]:
        """Meters in the order in which they might be the liars, on several grounds."""
        evidence, coupling = story.shortlist.evidence, self._coupling
        hypotheses, terms = evidence.hypotheses, evidence.terms
        orders = [seeds[:0], *hypotheses.nearest[seeds]]
        if not len(story.numbers) and not evidence.weights.level:
            return orders
        if story.active[story.shortlist.meters :].any():  # those whom an innocent cause hides
            lies = story.active & (np.arange(len(story.active)) < story.shortlist.meters)
            bare = story.climb(self.most, lies, np.zeros_like(lies))
            hidden = largest(self.promise(bare)[: hypotheses.meters], self.most)
            orders += [hidden, *hypotheses.nearest[hidden[:1]]]
        # The neighbours of those left out; the oddest powers; the voltages least as forecast.
        near = hypotheses.nearest[seeds[0]]
        orders.append(near[~np.isin(near, story.dropped)])
        odd = terms.oddness + terms.rarity
        orders.append(largest(odd, self.most)[: np.count_nonzero(terms.rarity)])
        causes, size = np.zeros(coupling.causes), len(terms.surprise) // 2
        causes[: 2 * size] = terms.surprise
        heard = evidence.weights.covariance.heard[:size]
        if heard.any():
            gap = (evidence.residuals[0] + coupling.times(causes))[:size]
            gap = abs(gap - np.median(gap[heard])) * heard
            orders.append(largest(hypotheses.by_meter(gap, np.maximum) * 1e4, 2 * self.most))
        return orders

    def _climb_meters_first(self, shortlist: Shortlist, start: BoolArray) -> Story:
        """Innocent causes fit a little of any lie, and so can hide the way to the whole of it."""
        is_meter = np.arange(len(start)) < shortlist.meters
        return shortlist.empty().climb(self.most, start, is_meter).climb(self.most)


def largest(values: FloatArray, count: int) -> IntArray:
    """Rounding keeps the order the same between the dense and the sparse weights."""
    return np.argsort(-values.round(4), kind="stable")[:count]
