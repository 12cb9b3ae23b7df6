"""Deciding which of the meters that were left out may be named.

Leaving out an honest meter costs little, and naming one costs trust. So a meter is named only if
no story in which it is honest comes close, even when every other hypothesis is cheap.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.subset_search.searching import Search, largest
from feederguard.estimators.subset_search.stories import Evidence, Shortlist, Story

CONVICTING = 36.0
"""This step alone convicts with so much evidence."""
_LASTING, _STILL_LYING = 28.0, 6.0  # or the running mean does, and this step bears it out
_BLATANT = 100.0  # a meter that was named, and still has this much, need not be tried again
_DOUBTFUL = 10.0  # with this much, a meter may be the victim of others, or the liar in its place
_STAGED = 16.0  # and with this much, an innocent cause may be the work of liars
_FIRST_LIAR = 14.0  # more than a further one, where the charge has none
_LEAD, _LEAD_NOW = 20.0, 8.0  # over the best story in which it is honest; and in this step alone
_FURTHER_LIAR = 3.0  # once somebody lies, any number up to M is about as likely
_INNOCENT_SHARE = 0.6  # of its price that an innocent cause costs in the meter's defence
_TIE_TEMPER = 6.0  # a story that trails by this much weighs 1/e: scores are far from exact
_LEAST_SHARE = 0.02
_DISTANT_TIE, _CLOSE_TIE = 0.15, 0.25  # of the weaker side: from and to which it falls back
_SEEDS = 3


@dataclass(frozen=True, eq=False)
class Ruling:
    """The meters that are named, and the stories that make the estimate, each with its share."""

    named: IntArray
    stories: list[tuple[float, Story]]
    tied: bool = False


def _charges(story: Story) -> tuple[BoolArray, FloatArray]:
    """Which listed meters the story has strong evidence against, and how much in this step."""
    shortlist = story.shortlist
    now, lasting = story.support[:, : shortlist.meters]
    now = now + shortlist.evidence.terms.excess[shortlist.numbers[: shortlist.meters]]
    strong = (now >= CONVICTING) | ((lasting >= _LASTING) & (now >= _STILL_LYING))
    active = story.active[: shortlist.meters]
    return strong & active, now * active


def rule(
    story: Story, search: Search, named_before: BoolArray, defence: Callable[[], Evidence]
) -> Ruling:
    """Try the story's liars on the evidence that ``defence`` gives.

    ``named_before`` marks the meters whose earlier trial still counts.
    """
    strong, now = _charges(story)
    listed = story.shortlist.numbers[: len(strong)]
    settled = strong & named_before[listed] & (now >= _BLATANT)
    tried = listed[(strong | (now >= _DOUBTFUL)) & ~settled]
    if story.active[len(strong) :].any():  # liars may have staged an innocent cause, too
        innocent = story.active & (story.support[0] >= _STAGED)
        tried = np.r_[tried, story.shortlist.numbers[len(strong) :][innocent[len(strong) :]]]
    if not len(tried):
        return Ruling(listed[settled], [(1.0, story)])

    trial = _Trial(defence(), story, tried, search)
    convicted = np.intersect1d(trial.convicted(), listed[strong], assume_unique=True)
    stories = trial.weighed() or [(1.0, story)]
    return Ruling(np.union1d(listed[settled], convicted), stories, trial.tied)


class _Trial:
    """The story that is the charge, and its rivals."""

    def __init__(self, evidence: Evidence, story: Story, tried: IntArray, search: Search) -> None:
        hypotheses, terms = evidence.hypotheses, evidence.terms
        # Further liars are cheap now, so even meters that may be late have to count.
        most = self._most = max(search.most, len(story.dropped))
        worst = largest(search.promise(story)[: hypotheses.meters], 1)
        places = tried[tried < hypotheses.first_source] % hypotheses.meters
        seeds = np.r_[places[:: 1 + len(places) // _SEEDS], worst]
        barred = (
            np.isin(np.arange(hypotheses.meters), story.dropped)
            | ~terms.allowed[: hypotheses.meters]
        )
        self._orders = [row[~barred[row]][: search.most] for row in search.orders(story, seeds)]
        near = hypotheses.nearest[places, :3].ravel()
        # Whoever would explain the same evidence, were those on trial not there.
        untried = story.active & ~story.shortlist.mask(tried)
        bare = story.climb(most, untried, np.zeros_like(untried))
        rivals = largest(search.promise(bare)[: hypotheses.meters], 2 * most + 2)
        parts = [
            story.numbers,
            rivals,
            hypotheses.nearest[seeds[0]],
            near,
            hypotheses.meters + near,
            *self._orders,
        ]
        numbers = np.unique(np.concatenate(parts))
        shortlist = self._shortlist = Shortlist(evidence, numbers[terms.allowed[numbers]])
        numbers, meters, self._tried = shortlist.numbers, shortlist.meters, shortlist.mask(tried)
        charged = shortlist.mask(story.numbers)
        self._charge = shortlist.empty().climb(most, charged, np.zeros_like(charged))
        shortlist.counted[:meters] = True
        # No break is made up for the defence: M liars and one honest meter would always be one.
        self._free = (numbers < shortlist.evidence.hypotheses.first_break) | charged

        self._rarity = terms.rarity[numbers[:meters]]
        self._fair = shortlist.price.copy()
        self._fair[1:, :meters] += _FURTHER_LIAR - shortlist.price[1, :meters]
        self._fair[2, :meters] -= self._rarity
        # A power inside its bounds is no charge, however odd, and innocent causes cost less.
        self._lenient = self._fair.copy()
        self._lenient[:, meters:] *= _INNOCENT_SHARE
        odd = terms.oddness[numbers[:meters]] - terms.excess[numbers[:meters]] + self._rarity
        self._lenient[2, :meters] += odd * self._tried[:meters]
        self._rivals = self._find_rivals()
        self.tied = False

    def convicted(self) -> IntArray:
        """The meters for which every story in which they are honest trails clearly."""
        honest, clear = ~np.array([rival.active for rival in self._rivals]), self._tried
        for lasting, least in ((True, _LEAD), (False, _LEAD_NOW)):
            scores = np.array([r.score(self._lenient, lasting=lasting) for r in self._rivals])
            best = np.where(honest, scores[:, None], -np.inf).max(axis=0)
            clear = clear & (scores.max() - best >= least)
        strong = _charges(self._charge)[0]
        places = np.flatnonzero(strong & clear[: len(strong)])
        return self._shortlist.numbers[places]

    def weighed(self) -> list[tuple[float, Story]]:
        """The likeliest stories with their shares, or none if the charge has next to all.

        A story with further innocent causes is left out: it had its fair chance in the search.
        """
        charge, meters = self._charge, self._shortlist.meters
        stories = {charge.active.tobytes(): charge}
        lies = self._free & ((np.arange(len(self._free)) < meters) | charge.active)
        for rival in [charge.climb(self._most, None, lies, self._fair), *self._rivals]:
            if not (rival.active & ~lies).any() and self._is_other(rival):
                stories.setdefault(rival.active.tobytes(), rival)
        if len(stories) == 1:
            return []
        # What is merely cheap now must not count against the charge: it may have that too.
        rivals = [self._upheld() if len(charge.dropped) else charge, *list(stories.values())[1:]]
        # The running mean would let the story of earlier steps win whatever this one shows.
        scores = np.array([story.score(self._fair, lasting=False) for story in rivals])
        scores[0] += _FIRST_LIAR * (not len(charge.dropped))
        shares = softmax(scores / _TIE_TEMPER)
        shares = np.where(shares >= _LEAST_SHARE, shares, 0)
        if not shares[1:].any():
            return []
        shares /= shares.sum()
        weighed = [pair for pair in zip(shares.tolist(), stories.values(), strict=True) if pair[0]]
        # Liars choose how far apart the stories lie, and so their mean. A close tie therefore
        # falls back on the story that believes neither side.
        accused = self._tried[:meters]
        turned = sum(share for share, story in weighed if not story.active[:meters][accused].any())
        closeness = min((min(turned, 1 - turned) - _DISTANT_TIE) / (_CLOSE_TIE - _DISTANT_TIE), 1)
        if closeness <= 0:
            return weighed
        self.tied, neither = True, self._neither([story for _, story in weighed])
        return [(closeness, neither), *(((1 - closeness) * share, s) for share, s in weighed)]

    def _neither(self, stories: list[Story]) -> Story:
        shortlist = self._shortlist
        blamed = np.any([story.active for story in stories], axis=0)
        blamed[shortlist.meters :] = np.all([s.active[shortlist.meters :] for s in stories], axis=0)
        return shortlist.at(blamed * (1 + (shortlist.cuts[:, 2] > shortlist.cuts[:, 1])))

    def _upheld(self) -> Story:
        """The charge, with the further meters that are not near enough to be another story."""
        shortlist, charge = self._shortlist, self._charge
        slight = charge.support[0] < _DOUBTFUL
        slight[shortlist.meters :] = False
        return charge.climb(self._most, None, slight & ~charge.active, self._fair)

    def _is_other(self, rival: Story) -> bool:
        """Whether it blames meters that the charge does not, and with some reason."""
        meters = self._shortlist.meters
        new = (rival.active & ~self._charge.active)[:meters]
        reason = rival.support[0, :meters] + self._rarity * (not rival.active[self._tried].all())
        if not len(self._charge.dropped) and new.sum() < 2:
            return False  # one liar alone has had its fair chance in the search
        unmasks = new.any() and (self._charge.active & ~rival.active)[meters:].any()
        return bool(unmasks or reason[new].sum() >= _DOUBTFUL * new.sum() ** 0.5 > 0)

    def _find_rivals(self) -> list[Story]:
        """The best story at lenient prices, and for each meter that is tried, some without it."""
        shortlist, most, free, price = self._shortlist, self._most, self._free, self._lenient
        best = self._charge.climb(most, None, free, price)
        rivals = [best]
        for place in np.flatnonzero(self._tried[: shortlist.meters]):
            others = np.arange(len(free)) != place
            rivals.append(best.climb(most, best.active & others, free & others, price))
        for start in self._turned_starts():
            lies = free & ~self._tried & (np.arange(len(free)) < shortlist.meters)
            turned = shortlist.empty().climb(most, start, lies, price)
            released = turned.climb(most, None, lies | self._tried, self._fair)
            rivals += [turned, released, turned.climb(most, None, free & ~self._tried, price)]
        return rivals

    def _turned_starts(self) -> list[BoolArray]:
        """Liars that outvote their neighbours are found only all at once."""
        kept = self._charge.active & ~self._tried
        kept[self._shortlist.meters :] = False
        certain = kept & (self._charge.support[0] >= _BLATANT)
        starts = {}
        for order in self._orders:
            # Meters that were left out on slight evidence give way.
            start = certain | self._shortlist.mask(order[: self._most - certain.sum()])
            start |= kept & ((kept & ~certain).cumsum() <= self._most - start.sum())
            starts[start.tobytes()] = start
        return list(starts.values())
