"""The likelihood-ratio identification test, which decides whom to name, and model averaging.

Excluding an honest meter costs little accuracy, but naming one misleads the operator. So meter i is
named only if ``max score(H) - max score(H without i)`` exceeds a margin, over hypothesis sets H
with lowered penalties. Sets that score alike are averaged with the weights ``softmax(score / T)``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.subset_search.local_search import LocalSearch, largest
from feederguard.estimators.subset_search.scoring import CandidateList, HypothesisSet, Innovation
from feederguard.estimators.subset_search.tuning import Tuning


@dataclass(frozen=True, eq=False)
class Identification:
    """The meters that are named, and the hypothesis sets of the estimate with their weights."""

    named: IntArray
    subsets: list[tuple[float, HypothesisSet]]
    tied: bool = False

    @property
    def disputed(self) -> IntArray:
        """The meters that are not named, and lie in some of the sets but not in all."""
        excluded = [set(subset.excluded.tolist()) for _, subset in self.subsets]
        return np.setdiff1d(
            [*set.union(*excluded) - set.intersection(*excluded)], self.named
        ).astype(np.int64)


def _gross_errors(subset: HypothesisSet, tuning: Tuning) -> tuple[BoolArray, FloatArray]:
    """Which listed meters are excluded with a gross error, and their statistic in this step."""
    candidates = subset.candidates
    now, in_mean = subset.chi2[:, : candidates.meters]
    now = now + candidates.innovation.terms.bounds_nll[candidates.numbers[: candidates.meters]]
    lasting = (in_mean >= tuning.gross_mean_chi2) & (now >= tuning.confirming_chi2)
    active = subset.active[: candidates.meters]
    return ((now >= tuning.gross_chi2) | lasting) & active, now * active


def identify(
    subset: HypothesisSet,
    search: LocalSearch,
    named_before: BoolArray,
    test_innovation: Callable[[], Innovation],
) -> Identification:
    """Test the set's excluded meters on the residual that ``test_innovation`` gives.

    ``named_before`` marks the meters whose earlier test still counts.
    """
    tuning = search.tuning
    strong, now = _gross_errors(subset, tuning)
    listed = subset.candidates.numbers[: len(strong)]
    settled = strong & named_before[listed] & (now >= tuning.skip_retest_chi2)
    tested = listed[(strong | (now >= tuning.test_chi2)) & ~settled]
    if subset.active[len(strong) :].any():  # liars may have imitated a benign cause, too
        benign = subset.active & (subset.chi2[0] >= tuning.benign_test_chi2)
        tested = np.r_[tested, subset.candidates.numbers[len(strong) :][benign[len(strong) :]]]
    if not len(tested):
        return Identification(listed[settled], [(1.0, subset)])

    test = _LikelihoodRatioTest(test_innovation(), subset, tested, search)
    identified = np.intersect1d(test.identified(), listed[strong], assume_unique=True)
    subsets = test.averaged() or [(1.0, subset)]
    return Identification(np.union1d(listed[settled], identified), subsets, test.tied)


class _LikelihoodRatioTest:
    """The selected hypothesis set, and the rival sets in which tested meters are honest."""

    def __init__(
        self, innovation: Innovation, subset: HypothesisSet, tested: IntArray, search: LocalSearch
    ) -> None:
        hypotheses, terms = innovation.hypotheses, innovation.terms
        tuning = self._tuning = search.tuning
        # Further liars are cheap now, so even meters that may be late have to count.
        most = self._most = max(search.most, len(subset.excluded))
        worst = largest(search.rough_chi2(subset)[: hypotheses.meters], 1)
        places = tested[tested < hypotheses.first_source] % hypotheses.meters
        seeds = np.r_[places[:: 1 + len(places) // tuning.cluster_starts], worst]
        barred = ~terms.allowed[: hypotheses.meters]
        barred[subset.excluded] = True
        self._orders = [
            row[~barred[row]][: search.most] for row in search.start_orders(subset, seeds)
        ]
        near = hypotheses.nearest[places, : tuning.near_candidates].ravel()
        # The meters that would explain the same residual if the tested ones were honest.
        untested = subset.active & ~subset.candidates.mask(tested)
        bare = subset.climb(most, untested, np.zeros_like(untested))
        rivals = largest(search.rough_chi2(bare)[: hypotheses.meters], 2 * most + 2)
        parts = subset.numbers, rivals, hypotheses.nearest[seeds[0]], near, hypotheses.meters + near
        numbers = np.unique(np.concatenate([*parts, *self._orders]))
        candidates = self._candidates = CandidateList(innovation, numbers[terms.allowed[numbers]])
        numbers, meters = candidates.numbers, candidates.meters
        self._tested, chosen = candidates.mask(tested), candidates.mask(subset.numbers)
        self._selected = candidates.empty().climb(most, chosen, np.zeros_like(chosen))
        candidates.counted[:meters] = True
        self._tail_nll = terms.tail_nll[numbers[:meters]]
        self._penalty = candidates.penalty.copy()
        self._penalty[1:, :meters] += tuning.further_liar_penalty - candidates.penalty[1, :meters]
        self._penalty[2, :meters] -= self._tail_nll
        self._lenient = self._penalty.copy()
        self._lenient[:, meters:] *= tuning.benign_penalty_share
        self._rivals = self._find_rivals()
        self.tied = False

    def identified(self) -> IntArray:
        """The meters for which every set in which they are honest scores clearly lower."""
        honest = ~np.array([other.active for other in self._rivals])
        scores = np.array([other.score(self._lenient) for other in self._rivals])
        lead = scores.max() - np.where(honest, scores[:, None], -np.inf).max(axis=0)
        clear = self._tested & (lead >= self._tuning.naming_margin)
        strong = _gross_errors(self._selected, self._tuning)[0]
        return self._candidates.numbers[np.flatnonzero(strong & clear[: len(strong)])]

    def averaged(self) -> list[tuple[float, HypothesisSet]]:
        """The likeliest sets with their weights, or none if the selected one has nearly all.

        A set with further benign causes is left out: the search has rejected it at full penalties.
        """
        tuning = self._tuning
        selected, meters = self._selected, self._candidates.meters
        subsets = {selected.active.tobytes(): selected}
        lies = (np.arange(len(selected.active)) < meters) | selected.active
        for other in [selected.climb(self._most, None, lies, self._penalty), *self._rivals]:
            if not (other.active & ~lies).any() and (
                tuning.without == "distinct rivals" or self._is_distinct(other)
            ):
                subsets.setdefault(other.active.tobytes(), other)
        if len(subsets) == 1:
            return []
        # The running mean would favour the earlier steps' set, whatever this step shows.
        scores = np.array(
            [subset.score(self._penalty, in_mean=False) for subset in subsets.values()]
        )
        scores[0] += tuning.first_liar_penalty * (not len(selected.excluded))
        shares = softmax(scores / tuning.averaging_temperature)
        shares = np.where(shares >= tuning.min_set_weight, shares, 0)
        if not shares[1:].any():
            return []
        shares /= shares.sum()
        mixture = [pair for pair in zip(shares.tolist(), subsets.values(), strict=True) if pair[0]]
        # Liars control the distance between the estimates, and so their mean. A close tie
        # therefore falls back on excluding the meters of both sides.
        suspects = self._tested[:meters]
        cleared = sum(share for share, s in mixture if not s.active[:meters][suspects].any())
        beyond = min(cleared, 1 - cleared) - tuning.tie_weight
        closeness = min(beyond / (tuning.full_tie_weight - tuning.tie_weight), 1)
        if closeness <= 0:
            return mixture
        self.tied, union = True, self._union([subset for _, subset in mixture])
        return [(closeness, union), *(((1 - closeness) * share, s) for share, s in mixture)]

    def _union(self, subsets: list[HypothesisSet]) -> HypothesisSet:
        candidates, active = self._candidates, np.array([subset.active for subset in subsets])
        is_meter = np.arange(active.shape[1]) < candidates.meters
        union = np.where(is_meter, active.any(axis=0), active.all(axis=0))
        return candidates.at(union * (1 + (candidates.cuts[:, 2] > candidates.cuts[:, 1])))

    def _is_distinct(self, other: HypothesisSet) -> bool:
        """Whether it excludes other meters than the selected set, with a significant statistic."""
        meters = self._candidates.meters
        new = (other.active & ~self._selected.active)[:meters]
        reason = other.chi2[0, :meters] + self._tail_nll * (not other.active[self._tested].all())
        if not len(self._selected.excluded) and new.sum() < 2:
            return False  # the search has already rejected every single liar
        unmasks = new.any() and (self._selected.active & ~other.active)[meters:].any()
        return bool(unmasks or reason[new].sum() >= self._tuning.test_chi2 * new.sum() ** 0.5 > 0)

    def _find_rivals(self) -> list[HypothesisSet]:
        """The best set at lenient penalties, and for each tested meter, some without it."""
        candidates, most, penalty = self._candidates, self._most, self._lenient
        best = self._selected.climb(most, None, None, penalty)
        rivals, places = [best], np.arange(len(best.active))
        for place in np.flatnonzero(self._tested[: candidates.meters]):
            others = places != place
            rivals.append(best.climb(most, best.active & others, others, penalty))
        for start in self._reversed_starts() * (self._tuning.without != "reversed rivals"):
            lies = ~self._tested & (places < candidates.meters)
            other = candidates.empty().climb(most, start, lies, penalty)
            released = other.climb(most, None, lies | self._tested, self._penalty)
            rivals += [other, released, other.climb(most, None, ~self._tested, penalty)]
        return rivals

    def _reversed_starts(self) -> list[BoolArray]:
        """Starts in which others lie: liars that outvote a meter are found only all at once."""
        kept = self._selected.active & ~self._tested
        kept[self._candidates.meters :] = False
        starts = {}
        for order in self._orders:
            start = self._candidates.mask(order)
            start |= kept & (kept.cumsum() <= self._most - start.sum())
            starts[start.tobytes()] = start
        return list(starts.values())
