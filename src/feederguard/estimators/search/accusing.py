"""Deciding which of the meters that were left out may be named.

Leaving out an honest meter costs little, and naming one costs trust. So a meter is named only if
no story in which it is honest comes close, even when every other hypothesis is cheap.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.search.powers import MOST_USUAL_ODDNESS
from feederguard.estimators.search.stories import Evidence, Shortlist, Story

CONVICTING = 36.0
"""This step alone convicts with so much evidence."""
_LASTING, _STILL_LYING = 28.0, 6.0  # or the running mean does, and this step bears it out
_BLATANT = 100.0  # a meter that was named, and still has this much, need not be tried again
_LEAD = 20.0  # over the best story in which the meter is honest
_FURTHER_LIAR = 3.0  # once somebody lies, any number up to M is about as likely
_INNOCENT_SHARE = 0.6  # of its price that an innocent cause costs in the meter's defence
_TIE_TEMPER = 8.0  # a story that trails by this much weighs 1/e: scores are far from exact


@dataclass(frozen=True, eq=False)
class Ruling:
    """The meters that are named, and the stories to be weighed into the estimate."""

    named: IntArray
    stories: list[tuple[float, Story]]


def convincing(story: Story) -> tuple[BoolArray, FloatArray]:
    """Which listed meters the story has strong evidence against, and how much in this step."""
    shortlist = story.shortlist
    now, lasting = story.support()[:, : shortlist.meters]
    oddness = shortlist.evidence.terms.oddness[shortlist.numbers[: shortlist.meters]]
    now = now + np.maximum(oddness - MOST_USUAL_ODDNESS, 0)
    strong = (now >= CONVICTING) | ((lasting >= _LASTING) & (now >= _STILL_LYING))
    return strong & story.active[: shortlist.meters], now


def rule(story: Story, most: int, named_before: BoolArray) -> Ruling:
    """Try the story's liars. ``named_before`` marks the meters whose earlier trial still counts."""
    strong, now = convincing(story)
    listed = story.shortlist.numbers[: len(strong)]
    settled = strong & named_before[listed] & (now >= _BLATANT)
    tried = listed[strong & ~settled]
    if not len(tried):
        return Ruling(listed[settled], [(1.0, story)])

    shortlist = _for_the_defence(story.shortlist.evidence, story, tried, most)
    fair, lenient = _prices(shortlist, story)
    # No break is made up for the defence: M liars and one honest meter would always be one.
    free = (shortlist.numbers < shortlist.evidence.hypotheses.first_break) | shortlist.mask(
        story.numbers
    )
    charge = shortlist.empty().climb(most, shortlist.mask(story.numbers), np.zeros_like(free))
    rivals = _rivals(charge, shortlist.mask(tried), free, lenient, most)
    scores = np.array([rival.score(lenient) for rival in rivals])
    honest = ~np.array([rival.active for rival in rivals])[:, shortlist.mask(tried)]
    lead = scores.max() - np.where(honest, scores[:, None], -np.inf).max(axis=0)
    named = np.union1d(listed[settled], tried[lead >= _LEAD])

    defences = {np.where(column, scores, -np.inf).argmax() for column in honest.T[lead < _LEAD]}
    stories = [charge, *(rivals[k] for k in sorted(defences))]
    # Only a story with other liars is weighed. An innocent one has had its fair chance.
    stories = [s for s in stories if s is charge or _blames_others(s, charge)]
    scores = np.array([s.score(fair) for s in stories])
    shares = np.exp((scores - scores.max()) / _TIE_TEMPER)
    return Ruling(named, list(zip((shares / shares.sum()).tolist(), stories, strict=True)))


def _for_the_defence(evidence: Evidence, story: Story, tried: IntArray, most: int) -> Shortlist:
    """The story with all that could stand in for the meters that are tried."""
    hypotheses, terms = evidence.hypotheses, evidence.terms
    meters = hypotheses.meters
    # The nearest of each, then the next nearest of each, and so on.
    near = hypotheses.nearest[tried].T.ravel()
    near = near[np.sort(np.unique(near, return_index=True)[1])][: 2 * len(tried) + 2 * most + 2]
    odd = np.argsort(-terms.oddness[:meters], kind="stable")[:most]
    odd = odd[terms.oddness[odd] > MOST_USUAL_ODDNESS / 2]
    loads = meters + near[: len(tried) + 4]
    numbers = np.unique(np.concatenate([story.shortlist.numbers, near, odd, loads]))
    return Shortlist(evidence, numbers[terms.allowed[numbers]])


def _prices(shortlist: Shortlist, story: Story) -> tuple[FloatArray, FloatArray]:
    """The prices with further liars cheap; and with innocent causes cheap as well."""
    terms, numbers, meters = shortlist.evidence.terms, shortlist.numbers, shortlist.meters
    fair = shortlist.price.copy()
    fair[:meters] += _FURTHER_LIAR - terms.price[numbers[:meters]]
    lenient = fair.copy()
    lenient[meters:] -= (1 - _INNOCENT_SHARE) * terms.price[numbers[meters:]]
    # A power inside its bounds is no charge, however odd.
    lenient += np.minimum(terms.oddness[numbers], MOST_USUAL_ODDNESS) * shortlist.mask(
        story.dropped
    )
    return fair, lenient


def _rivals(
    charge: Story, tried: BoolArray, free: BoolArray, price: FloatArray, most: int
) -> list[Story]:
    """The best story at these prices, and for each meter that is tried, some without it."""
    shortlist = charge.shortlist
    best = charge.climb(most, None, free, price)
    rivals = [best]
    for place in np.flatnonzero(tried):
        others = np.arange(len(free)) != place
        rivals.append(best.climb(most, best.active & others, free & others, price))
    # Liars that outvote their neighbours are found only all at once.
    kept = charge.active & ~tried
    room = most - int(kept[: shortlist.meters].sum())
    nearest, seen = shortlist.evidence.hypotheses.nearest, set()
    for meter in shortlist.numbers[tried][:: 1 + tried.sum() // 4]:
        row = nearest[meter]
        row = row[np.isin(row, shortlist.numbers[~charge.active])][:room]
        if frozenset(row.tolist()) not in seen:
            seen.add(frozenset(row.tolist()))
            start = kept | shortlist.mask(row)
            turned = shortlist.empty().climb(most, start, free & ~tried, price)
            rivals += [turned, turned.climb(most, None, free, price)]
    return rivals


def _blames_others(rival: Story, charge: Story) -> bool:
    return bool((convincing(rival)[0] & ~charge.active[: charge.shortlist.meters]).any())
