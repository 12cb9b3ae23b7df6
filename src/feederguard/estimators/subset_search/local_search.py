"""Select the hypothesis set and covariance inflation with the highest penalised likelihood.

The method is local search with restarts. It moves within a short candidate list, which hypotheses
enter by the approximate score statistic ``(sᵀ Ω r)² / (sᵀ Ω s + λ)`` of a signature ``s``.
"""

from collections.abc import Callable

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.subset_search.gaussian.precision import Jacobian
from feederguard.estimators.subset_search.scoring import CandidateList, HypothesisSet, Innovation
from feederguard.estimators.subset_search.tuning import Tuning

_ROUNDING = 1e-4  # scores this close are equal, so the dense and the sparse form choose alike


class LocalSearch:
    """Searches one step's hypothesis sets with at most ``most`` lying meters.

    Attributes:
        disturbed: Whether the set has changed or misfits, so that the inflation needs a review.
    """

    def __init__(self, jacobian: Jacobian, most: int, tuning: Tuning) -> None:
        self._jacobian, self.most, self.tuning = jacobian, most, tuning
        self.disturbed = False
        self._approximated: tuple[HypothesisSet, FloatArray] | None = None

    def select(
        self, innovation: Innovation, previous: IntArray, thorough: bool = False
    ) -> HypothesisSet:
        """Climb from the ``previous`` set, and restart from others if the result is in doubt."""
        hypotheses, allowed, tuning = innovation.hypotheses, innovation.terms.allowed, self.tuning
        previous = previous[allowed[previous]]
        counted = innovation.terms.counted[previous]
        numbers = previous = previous[~counted | (counted.cumsum() <= self.most)]
        if hypotheses.meters <= tuning.always_listed_meters:
            numbers = np.union1d(previous, np.flatnonzero(allowed[: hypotheses.meters]))
        subset = self._climb(CandidateList(innovation, numbers), previous)
        count = tuning.new_candidates
        if len(new := self._entering(subset, tuning.candidate_share, count, count)):
            candidates = CandidateList(innovation, np.union1d(numbers, new))
            subset = self._climb(candidates, subset.numbers)
        joined = set(subset.numbers.tolist()).difference(previous.tolist())
        # One meter that noise has just carried over its penalty does not justify restarts.
        changed = len(joined) > 1 or any(self._is_significant(subset, number) for number in joined)
        received = int(np.count_nonzero(innovation.weights.covariance.received))
        excess = subset.misfit - received
        limit = tuning.restart_misfit_sigmas * (2 * received + 1) ** 0.5
        restart = changed or excess > limit
        self.disturbed |= restart or (subset.level > 0 and excess < -limit)
        forged = (
            innovation.terms.forgeable[subset.numbers].any() and tuning.without != "forged restart"
        )
        if restart or thorough or forged:
            for _ in range(tuning.restart_rounds):
                subset = self._restart(subset)
                if not len(self._entering(subset, 1, 1, 1)):
                    break
        return subset

    def select_level(
        self, subset: HypothesisSet, weigh: Callable[[int], Innovation], confidence: float
    ) -> HypothesisSet:
        """Raise or lower the inflation level for as long as the penalised likelihood rises.

        Inflation costs more with ``confidence`` in the model. It must also beat the best set at
        level 0, or else liars could hide in the inflation that they have caused.
        """

        def cost(subset: HypothesisSet) -> float:
            penalty = per_level * subset.level + confirmed * (subset.level > 0)
            # Until the model is confirmed, its errors are likelier than a lie that looks alike.
            meters = subset.candidates.meters
            excluded = subset.active[:meters]
            size = np.log1p(abs(subset.chi2[0, :meters][excluded]))
            extra = tuning.unconfirmed_lie_penalty + tuning.unconfirmed_lie_slope * size
            extra *= 1 - confidence
            penalty += extra.sum()
            return subset.cost() + penalty - tuning.level_change_penalty * (subset.level == first)

        first, best, tuning = subset.level, subset, self.tuning
        confirmed = tuning.confirmed_model_penalty * confidence
        # The more meters may lie, the more misfit they can spread while each stays unseen.
        further = max(self.most - tuning.few_liars, 0)
        per_level = tuning.level_penalty + tuning.level_penalty_per_liar * further
        for levels in (range(first + 1, tuning.max_level + 1), range(first - 1, 0, -1)):
            last = subset
            for level in levels:
                other = self.select(weigh(level), last.numbers)
                if cost(other) < cost(best):
                    best = other
                elif other.cost() > last.cost() - (level > first):
                    break
                last = other
            if best is not subset:
                best = self.select(best.candidates.innovation, best.numbers, thorough=True)
                break
        if first and tuning.without != "uninflated rival":
            return min(best, self.select(weigh(0), best.excluded, thorough=True), key=cost)
        return best

    def rough_chi2(self, subset: HypothesisSet) -> FloatArray:
        """Each hypothesis's score statistic given the set, from its best single unknown."""
        if self._approximated is not None and self._approximated[0] is subset:
            return self._approximated[1]
        innovation, left = subset.candidates.innovation, subset.left
        hypotheses = innovation.hypotheses
        gradient = np.concatenate([left, self._jacobian.transposed_times(left)], axis=1) ** 2
        gradient = gradient[0] + gradient[1]
        weight = innovation.weights.diagonal[hypotheses.signature] + innovation.terms.priors[0]
        chi2 = np.maximum.reduceat(gradient[hypotheses.signature] / weight, hypotheses.starts[:-1])
        self._approximated = subset, chi2
        return chi2

    def _climb(self, candidates: CandidateList, start: IntArray) -> HypothesisSet:
        return candidates.empty().climb(self.most, candidates.mask(start))

    def _entering(self, subset: HypothesisSet, share: float, lies: int, benign: int) -> IntArray:
        """The best unlisted hypotheses of each kind that explain a ``share`` of their penalty."""
        innovation = subset.candidates.innovation
        terms, hypotheses = innovation.terms, innovation.hypotheses
        margin = self.rough_chi2(subset) - share * terms.penalty[1]
        for_powers = np.maximum(terms.penalty[1] - terms.penalty[2], 0)
        margin[: hypotheses.meters] += for_powers[: hypotheses.meters]
        margin[hypotheses.meters :] -= self.tuning.benign_candidate_margin
        margin[subset.candidates.numbers] = 0
        found = np.flatnonzero((margin > 0) & terms.allowed)
        if not len(found):
            return found
        found = found[np.argsort(-margin[found].round(4), kind="stable")]
        kind = np.searchsorted([hypotheses.meters, hypotheses.first_source], found, "right")
        counts = (lies, benign, benign)
        return np.concatenate([found[kind == k][:count] for k, count in enumerate(counts)])

    def _is_significant(self, subset: HypothesisSet, number: int) -> bool:
        place = subset.candidates.numbers.searchsorted(number)
        benign = place >= subset.candidates.meters
        return bool(benign or subset.chi2[:, place].sum() > self.tuning.restart_chi2)

    def _restart(self, subset: HypothesisSet) -> HypothesisSet:
        """Climb from other sets too: lying neighbours mask each other from any single move."""
        innovation, tuning = subset.candidates.innovation, self.tuning
        hypotheses, terms = innovation.hypotheses, innovation.terms
        counts = self.most + tuning.new_candidates, tuning.restart_benign_candidates
        new = self._entering(subset, tuning.restart_candidate_share, *counts)
        # Whatever explains most, even an unusual load, marks where the liars may be.
        rough_chi2 = self.rough_chi2(subset).copy()
        rough_chi2[subset.candidates.numbers] = subset.chi2.sum(axis=0)
        rough_chi2 = rough_chi2[: 2 * hypotheses.meters].reshape(2, -1).max(axis=0)
        seeds = largest(rough_chi2, tuning.cluster_starts)
        orders = self.start_orders(subset, seeds)
        starts = [np.sort(row[terms.allowed[row]][: self.most]) for row in orders]
        near = hypotheses.nearest[subset.excluded, : tuning.near_candidates].ravel()
        loads = seeds + hypotheses.meters
        numbers = np.unique(np.concatenate([subset.numbers, new, near, loads, *starts]))
        candidates = CandidateList(innovation, numbers[terms.allowed[numbers]])

        penalty, meters = candidates.penalty.copy(), candidates.meters
        if tuning.without != "false powers":  # between sets, a very unlikely power counts in full
            penalty[2, :meters] -= terms.tail_nll[candidates.numbers[:meters]]
        best, visited = self._climb(candidates, subset.numbers), {subset.numbers.tobytes()}
        for start in starts:
            if start.tobytes() not in visited:
                visited.add(start.tobytes())
                other = self._climb_meters_first(candidates, candidates.mask(start))
                if other.score(penalty) > best.score(penalty) + _ROUNDING:
                    best = other
        return best

    def start_orders(self, subset: HypothesisSet, seeds: IntArray) -> list[IntArray]:
        """Meters in the order in which they might be the liars, on several grounds."""
        innovation, jacobian, without = (
            subset.candidates.innovation,
            self._jacobian,
            self.tuning.without,
        )
        hypotheses, deviation = innovation.hypotheses, innovation.terms.deviation
        orders = [*hypotheses.nearest[seeds]]
        if not len(subset.numbers) and not innovation.weights.level:
            return orders
        if subset.active[subset.candidates.meters :].any() and without != "masked start":
            lies = subset.active & (np.arange(len(subset.active)) < subset.candidates.meters)
            bare = subset.climb(self.most, lies, np.zeros_like(lies))
            masked = largest(self.rough_chi2(bare)[: hypotheses.meters], self.most)
            orders += [masked, *hypotheses.nearest[masked[:1]]]
        if (terms := innovation.terms).tail_nll.any() and without != "false powers":
            unlikely = largest(terms.power_nll + terms.tail_nll, self.most)
            orders.append(unlikely[: np.count_nonzero(terms.tail_nll)])
        causes, size = np.zeros(jacobian.causes), len(deviation) // 2
        causes[: 2 * size] = deviation
        received = innovation.weights.covariance.received[:size]
        if received.any() and without != "forecast start":
            gap = (innovation.residuals[0] + jacobian.times(causes))[:size]
            gap = abs(gap - np.median(gap[received])) * received
            orders.append(largest(hypotheses.by_meter(gap, np.maximum) * 1e4, 2 * self.most))
        return orders

    def _climb_meters_first(self, candidates: CandidateList, start: BoolArray) -> HypothesisSet:
        """Add benign causes last: they fit a part of any lie, which makes a local optimum."""
        first = (np.arange(len(start)) < candidates.meters) | (
            self.tuning.without == "meters first"
        )
        return candidates.empty().climb(self.most, start, first).climb(self.most)


def largest(values: FloatArray, count: int) -> IntArray:
    """Rounding keeps the order the same between the dense and the sparse weights."""
    return np.argsort(-values.round(4), kind="stable")[:count]
