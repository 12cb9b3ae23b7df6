"""The likelihood-ratio identification test, which decides whom to name, and model averaging.

Excluding an honest meter costs little accuracy, but naming one misleads the operator. So meter i is
named only if ``max score(H) - max score(H without i)`` exceeds a margin, over hypothesis sets H
with lowered penalties. Sets that score alike are averaged with the weights ``softmax(score / T)``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.subset_search.hypothesis_sets import (
    CandidateList,
    HypothesisSet,
    Innovation,
)
from feederguard.estimators.subset_search.local_search import LocalSearch, largest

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
class Identification:
    """The meters that are named, and the hypothesis sets of the estimate with their weights."""

    named: IntArray
    subsets: list[tuple[float, HypothesisSet]]
    tied: bool = False


def _gross_errors(subset: HypothesisSet) -> tuple[BoolArray, FloatArray]:
    """Which listed meters are excluded with a gross error, and their statistic in this step."""
    candidates = subset.candidates
    now, in_mean = subset.chi2[:, : candidates.meters]
    now = now + candidates.innovation.terms.bounds_nll[candidates.numbers[: candidates.meters]]
    strong = (now >= CONVICTING) | ((in_mean >= _LASTING) & (now >= _STILL_LYING))
    active = subset.active[: candidates.meters]
    return strong & active, now * active


def identify(
    subset: HypothesisSet,
    search: LocalSearch,
    named_before: BoolArray,
    test_innovation: Callable[[], Innovation],
) -> Identification:
    """Test the set's excluded meters on the residual that ``test_innovation`` gives.

    ``named_before`` marks the meters whose earlier test still counts.
    """
    strong, now = _gross_errors(subset)
    listed = subset.candidates.numbers[: len(strong)]
    settled = strong & named_before[listed] & (now >= _BLATANT)
    tested = listed[(strong | (now >= _DOUBTFUL)) & ~settled]
    if subset.active[len(strong) :].any():  # liars may have imitated a benign cause, too
        benign = subset.active & (subset.chi2[0] >= _STAGED)
        tested = np.r_[tested, subset.candidates.numbers[len(strong) :][benign[len(strong) :]]]
    if not len(tested):
        return Identification(listed[settled], [(1.0, subset)])

    test = _LikelihoodRatioTest(test_innovation(), subset, tested, search)
    identified = np.intersect1d(test.identified(), listed[strong], assume_unique=True)
    subsets = test.averaged() or [(1.0, subset)]
    return Identification(np.union1d(listed[settled], identified), subsets, test.tied)


class _LikelihoodRatioTest:
    """The selected hypothesis set, and the alternatives in which tested meters are honest."""

    def __init__(
        self, innovation: Innovation, subset: HypothesisSet, tested: IntArray, search: LocalSearch
    ) -> None:
        hypotheses, terms = innovation.hypotheses, innovation.terms
        # Further liars are cheap now, so even meters that may be late have to count.
        most = self._most = max(search.most, len(subset.excluded))
        worst = largest(search.approximate_chi2(subset)[: hypotheses.meters], 1)
        places = tested[tested < hypotheses.first_source] % hypotheses.meters
        seeds = np.r_[places[:: 1 + len(places) // _SEEDS], worst]
        barred = (
            np.isin(np.arange(hypotheses.meters), subset.excluded)
            | ~terms.allowed[: hypotheses.meters]
        )
        self._start_orders = [
            row[~barred[row]][: search.most] for row in search.start_orders(subset, seeds)
        ]
        near = hypotheses.nearest[places, :3].ravel()
        # The meters that would explain the same residual if the tested ones were honest.
        untested = subset.active & ~subset.candidates.mask(tested)
        bare = subset.climb(most, untested, np.zeros_like(untested))
        alternatives = largest(search.approximate_chi2(bare)[: hypotheses.meters], 2 * most + 2)
        parts = [
            subset.numbers,
            alternatives,
            hypotheses.nearest[seeds[0]],
            near,
            hypotheses.meters + near,
            *self._start_orders,
        ]
        numbers = np.unique(np.concatenate(parts))
        candidates = self._candidates = CandidateList(innovation, numbers[terms.allowed[numbers]])
        numbers, meters, self._tested = (
            candidates.numbers,
            candidates.meters,
            candidates.mask(tested),
        )
        chosen = candidates.mask(subset.numbers)
        self._selected = candidates.empty().climb(most, chosen, np.zeros_like(chosen))
        candidates.counted[:meters] = True
        # Alternatives get no new break: M liars and one honest meter could always pass for one.
        self._free = (numbers < candidates.innovation.hypotheses.first_break) | chosen

        self._tail_nll = terms.tail_nll[numbers[:meters]]
        self._neutral = candidates.penalty.copy()
        self._neutral[1:, :meters] += _FURTHER_LIAR - candidates.penalty[1, :meters]
        self._neutral[2, :meters] -= self._tail_nll
        # An unlikely power within its bounds names nobody, and benign causes cost less.
        self._lenient = self._neutral.copy()
        self._lenient[:, meters:] *= _INNOCENT_SHARE
        within = (
            terms.power_nll[numbers[:meters]] - terms.bounds_nll[numbers[:meters]] + self._tail_nll
        )
        self._lenient[2, :meters] += within * self._tested[:meters]
        self._alternatives = self._find_alternatives()
        self.tied = False

    def identified(self) -> IntArray:
        """The meters for which every set in which they are honest scores clearly lower."""
        honest, clear = ~np.array([other.active for other in self._alternatives]), self._tested
        for in_mean, least in ((True, _LEAD), (False, _LEAD_NOW)):
            scores = np.array([r.score(self._lenient, in_mean=in_mean) for r in self._alternatives])
            best = np.where(honest, scores[:, None], -np.inf).max(axis=0)
            clear = clear & (scores.max() - best >= least)
        strong = _gross_errors(self._selected)[0]
        places = np.flatnonzero(strong & clear[: len(strong)])
        return self._candidates.numbers[places]

    def averaged(self) -> list[tuple[float, HypothesisSet]]:
        """The likeliest sets with their weights, or none if the selected one has nearly all.

        A set with further benign causes is left out: the search has rejected it at full penalties.
        """
        selected, meters = self._selected, self._candidates.meters
        subsets = {selected.active.tobytes(): selected}
        lies = self._free & ((np.arange(len(self._free)) < meters) | selected.active)
        for other in [selected.climb(self._most, None, lies, self._neutral), *self._alternatives]:
            if not (other.active & ~lies).any() and self._is_distinct(other):
                subsets.setdefault(other.active.tobytes(), other)
        if len(subsets) == 1:
            return []
        # The selected set may add cheap liars too, or the comparison would be biased against it.
        alternatives = [
            self._completed() if len(selected.excluded) else selected,
            *list(subsets.values())[1:],
        ]
        # The running mean would favour the earlier steps' set, whatever this step shows.
        scores = np.array([subset.score(self._neutral, in_mean=False) for subset in alternatives])
        scores[0] += _FIRST_LIAR * (not len(selected.excluded))
        shares = softmax(scores / _TIE_TEMPER)
        shares = np.where(shares >= _LEAST_SHARE, shares, 0)
        if not shares[1:].any():
            return []
        shares /= shares.sum()
        mixture = [pair for pair in zip(shares.tolist(), subsets.values(), strict=True) if pair[0]]
        # Liars control the distance between the estimates, and so their mean. A close tie
        # therefore falls back on excluding the meters of both sides.
        suspects = self._tested[:meters]
        reversed_ = sum(
            share for share, subset in mixture if not subset.active[:meters][suspects].any()
        )
        closeness = min(
            (min(reversed_, 1 - reversed_) - _DISTANT_TIE) / (_CLOSE_TIE - _DISTANT_TIE), 1
        )
        if closeness <= 0:
            return mixture
        self.tied, union = True, self._union([subset for _, subset in mixture])
        return [(closeness, union), *(((1 - closeness) * share, s) for share, s in mixture)]

    def _union(self, subsets: list[HypothesisSet]) -> HypothesisSet:
        candidates = self._candidates
        union = np.any([subset.active for subset in subsets], axis=0)
        union[candidates.meters :] = np.all(
            [s.active[candidates.meters :] for s in subsets], axis=0
        )
        return candidates.at(union * (1 + (candidates.cuts[:, 2] > candidates.cuts[:, 1])))

    def _completed(self) -> HypothesisSet:
        """The selected set, plus further liars too slight to make it a distinct alternative."""
        candidates, selected = self._candidates, self._selected
        slight = selected.chi2[0] < _DOUBTFUL
        slight[candidates.meters :] = False
        return selected.climb(self._most, None, slight & ~selected.active, self._neutral)

    def _is_distinct(self, other: HypothesisSet) -> bool:
        """Whether it excludes other meters than the selected set, with a significant statistic."""
        meters = self._candidates.meters
        new = (other.active & ~self._selected.active)[:meters]
        reason = other.chi2[0, :meters] + self._tail_nll * (not other.active[self._tested].all())
        if not len(self._selected.excluded) and new.sum() < 2:
            return False  # the search has already rejected every single liar
        unmasks = new.any() and (self._selected.active & ~other.active)[meters:].any()
        return bool(unmasks or reason[new].sum() >= _DOUBTFUL * new.sum() ** 0.5 > 0)

    def _find_alternatives(self) -> list[HypothesisSet]:
        """The best set at lenient penalties, and for each tested meter, some without it."""
        candidates, most, free, penalty = self._candidates, self._most, self._free, self._lenient
        best = self._selected.climb(most, None, free, penalty)
        alternatives = [best]
        for place in np.flatnonzero(self._tested[: candidates.meters]):
            others = np.arange(len(free)) != place
            alternatives.append(best.climb(most, best.active & others, free & others, penalty))
        for start in self._reversed_starts():
            lies = free & ~self._tested & (np.arange(len(free)) < candidates.meters)
            reversed_ = candidates.empty().climb(most, start, lies, penalty)
            released = reversed_.climb(most, None, lies | self._tested, self._neutral)
            alternatives += [
                reversed_,
                released,
                reversed_.climb(most, None, free & ~self._tested, penalty),
            ]
        return alternatives

    def _reversed_starts(self) -> list[BoolArray]:
        """Starts in which others lie: liars that outvote a meter are found only all at once."""
        kept = self._selected.active & ~self._tested
        kept[self._candidates.meters :] = False
        certain = kept & (self._selected.chi2[0] >= _BLATANT)
        starts = {}
        for order in self._start_orders:
            # Meters that were excluded with a small statistic give way.
            start = certain | self._candidates.mask(order[: self._most - certain.sum()])
            start |= kept & ((kept & ~certain).cumsum() <= self._most - start.sum())
            starts[start.tobytes()] = start
        return list(starts.values())
