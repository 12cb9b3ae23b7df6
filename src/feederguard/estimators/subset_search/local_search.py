"""Select the hypothesis set and covariance inflation with the highest penalised likelihood.

The method is local search with restarts. It moves within a short candidate list, which hypotheses
enter by the approximate score statistic ``(sᵀ Ω r)² / (sᵀ Ω s + λ)`` of a signature ``s``.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.subset_search.gaussian.inflation import TOP_LEVEL
from feederguard.estimators.subset_search.gaussian.precision import Jacobian
from feederguard.estimators.subset_search.hypothesis_sets import (
    CandidateList,
    HypothesisSet,
    Innovation,
)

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


class LocalSearch:
    """Searches one step's hypothesis sets with at most ``most`` lying meters.

    Attributes:
        disturbed: Whether the set has changed or misfits, so that the inflation needs a review.
    """

    def __init__(self, jacobian: Jacobian, most: int) -> None:
        self._jacobian, self.most = jacobian, most
        self.disturbed = False
        self._approximated: tuple[HypothesisSet, FloatArray] | None = None

    def select(
        self, innovation: Innovation, previous: IntArray, thorough: bool = False
    ) -> HypothesisSet:
        """Climb from the ``previous`` set, and restart from others if the result is in doubt."""
        hypotheses, allowed = innovation.hypotheses, innovation.terms.allowed
        previous = previous[allowed[previous]]
        counted = innovation.terms.counted[previous]
        numbers = previous = previous[~counted | (counted.cumsum() <= self.most)]
        if hypotheses.meters <= _FEW_METERS:
            numbers = np.union1d(previous, np.flatnonzero(allowed[: hypotheses.meters]))
        subset = self._climb(CandidateList(innovation, numbers), previous)
        if len(new := self._entering(subset, _PROMISING, _NEWCOMERS, _NEWCOMERS)):
            subset = self._climb(
                CandidateList(innovation, np.union1d(numbers, new)), subset.numbers
            )
        joined = set(subset.numbers.tolist()).difference(previous.tolist())
        # One meter that noise has just carried over its penalty does not justify restarts.
        changed = len(joined) > 1 or any(self._is_significant(subset, number) for number in joined)
        received = int(np.count_nonzero(innovation.weights.covariance.received))
        misfit_sigmas = (subset.misfit - received) / (2 * received + 1) ** 0.5
        self.disturbed |= (
            changed
            or misfit_sigmas > _STRAINED
            or (subset.level > 0 and misfit_sigmas < -_STRAINED)
        )
        forged = hypotheses.forgeable[subset.numbers].any()
        if (
            changed
            or thorough
            or misfit_sigmas > _STRAINED
            or forged
            or self._has_unlikely_neighbours(subset)
        ):
            for _ in range(_ROUNDS):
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
            penalty = per_level * subset.level + _PROVEN_MODEL * confidence * (subset.level > 0)
            # Until the model is confirmed, its errors are likelier than a lie that looks alike.
            meters = subset.candidates.meters
            excluded = subset.active[:meters]
            extra = _UNPROVEN_LIE + _PER_LOG * np.log1p(abs(subset.chi2[0, :meters][excluded]))
            extra *= 1 - confidence
            # Many liars are one attack and not independent events, so each costs less.
            lies = subset.candidates.counted[:meters][excluded]
            extra[lies & (lies.sum() > _FEW_LIARS)] = -_FURTHER_REFUND
            penalty += extra.sum()
            return subset.cost() + penalty - _LEVEL_HELD * (subset.level == first)

        first, best = subset.level, subset
        # The more meters may lie, the more misfit they can spread while each stays unseen.
        per_level = _LEVEL_PRICE + _PER_HIDDEN_LIAR * max(self.most - _FEW_LIARS, 0)
        for levels in (range(first + 1, TOP_LEVEL + 1), range(first - 1, 0, -1)):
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
        if first:
            return min(best, self.select(weigh(0), best.excluded, thorough=True), key=cost)
        return best

    def approximate_chi2(self, subset: HypothesisSet) -> FloatArray:
        """Each hypothesis's score statistic given the set, from its best single unknown."""
        if self._approximated is not None and self._approximated[0] is subset:
            return self._approximated[1]
        innovation, left = subset.candidates.innovation, subset.left
        hypotheses = innovation.hypotheses
        gradient = np.concatenate([left, self._jacobian.transposed_times(left)], axis=1) ** 2
        gradient = gradient[0] + gradient[1]
        weight = innovation.weights.diagonal[hypotheses.signature] + innovation.terms.priors[0]
        approximate_chi2 = np.maximum.reduceat(
            gradient[hypotheses.signature] / weight, hypotheses.starts[:-1]
        )
        self._approximated = subset, approximate_chi2
        return approximate_chi2

    def _climb(self, candidates: CandidateList, start: IntArray) -> HypothesisSet:
        return candidates.empty().climb(self.most, candidates.mask(start))

    def _entering(self, subset: HypothesisSet, share: float, lies: int, benign: int) -> IntArray:
        """The best unlisted hypotheses of each kind that explain this ``share`` of their penalty."""
        innovation = subset.candidates.innovation
        terms, hypotheses = innovation.terms, innovation.hypotheses
        margin = self.approximate_chi2(subset) - share * terms.penalty[1]
        margin[: hypotheses.meters] += np.maximum(terms.penalty[1] - terms.penalty[2], 0)[
            : hypotheses.meters
        ]
        margin[hypotheses.meters :] -= 1  # a hypothesis with a prior always costs a little more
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
        return bool(place >= subset.candidates.meters or subset.chi2[:, place].sum() > _NEWS)

    def _has_unlikely_neighbours(self, subset: HypothesisSet) -> bool:
        """Whether excluded meters have neighbours with unlikely powers, who may be the liars."""
        if not len(excluded := subset.excluded):
            return False
        innovation = subset.candidates.innovation
        tail_nll = innovation.terms.tail_nll.copy()
        tail_nll[excluded] = 0
        return bool(tail_nll[innovation.hypotheses.nearest[excluded]].sum(axis=1).max() > _RARE)

    def _restart(self, subset: HypothesisSet) -> HypothesisSet:
        """Climb from other sets too: lying neighbours mask each other from any single move."""
        innovation = subset.candidates.innovation
        hypotheses, terms = innovation.hypotheses, innovation.terms
        new = self._entering(subset, _WORTH_A_LOOK, self.most + _NEWCOMERS, _INNOCENT_NEWCOMERS)
        # Whatever explains most, even an unusual load, marks where the liars may be.
        approximate_chi2 = self.approximate_chi2(subset).copy()
        approximate_chi2[subset.candidates.numbers] = subset.chi2.sum(axis=0)
        approximate_chi2 = approximate_chi2[: 2 * hypotheses.meters].reshape(2, -1).max(axis=0)
        seeds = largest(approximate_chi2, _CLUSTER_STARTS)
        starts = [
            np.sort(row[terms.allowed[row]][: self.most])
            for row in self.start_orders(subset, seeds)
        ]
        near = hypotheses.nearest[subset.excluded, :3].ravel()
        loads = seeds + hypotheses.meters
        numbers = np.unique(np.concatenate([subset.numbers, new, near, loads, *starts]))
        candidates = CandidateList(innovation, numbers[terms.allowed[numbers]])

        penalty = candidates.penalty.copy()
        penalty[2, : candidates.meters] -= terms.tail_nll[candidates.numbers[: candidates.meters]]
        best, visited = self._climb(candidates, subset.numbers), {subset.numbers.tobytes()}
        for start in starts:
            if start.tobytes() not in visited:
                visited.add(start.tobytes())
                other = self._climb_meters_first(candidates, candidates.mask(start))
                if other.score(penalty) > best.score(penalty) + _LEAST_RISE:
                    best = other
        return best

    def start_orders(self, subset: HypothesisSet, seeds: IntArray) -> list[IntArray]:
        """Meters in the order in which they might be the liars, on several grounds."""
        innovation, jacobian = subset.candidates.innovation, self._jacobian
        hypotheses, terms = innovation.hypotheses, innovation.terms
        start_orders = [seeds[:0], *hypotheses.nearest[seeds]]
        if not len(subset.numbers) and not innovation.weights.level:
            return start_orders
        if subset.active[subset.candidates.meters :].any():  # the meters that a benign cause masks
            lies = subset.active & (np.arange(len(subset.active)) < subset.candidates.meters)
            bare = subset.climb(self.most, lies, np.zeros_like(lies))
            masked = largest(self.approximate_chi2(bare)[: hypotheses.meters], self.most)
            start_orders += [masked, *hypotheses.nearest[masked[:1]]]
        # Neighbours of the excluded; the least likely powers; voltages far from the forecast.
        near = hypotheses.nearest[seeds[0]]
        start_orders.append(near[~np.isin(near, subset.excluded)])
        nll = terms.power_nll + terms.tail_nll
        start_orders.append(largest(nll, self.most)[: np.count_nonzero(terms.tail_nll)])
        causes, size = np.zeros(jacobian.causes), len(terms.deviation) // 2
        causes[: 2 * size] = terms.deviation
        received = innovation.weights.covariance.received[:size]
        if received.any():
            gap = (innovation.residuals[0] + jacobian.times(causes))[:size]
            gap = abs(gap - np.median(gap[received])) * received
            start_orders.append(largest(hypotheses.by_meter(gap, np.maximum) * 1e4, 2 * self.most))
        return start_orders

    def _climb_meters_first(self, candidates: CandidateList, start: BoolArray) -> HypothesisSet:
        """Add benign causes last: they fit a part of any lie, which makes a local optimum."""
        is_meter = np.arange(len(start)) < candidates.meters
        return candidates.empty().climb(self.most, start, is_meter).climb(self.most)


def largest(values: FloatArray, count: int) -> IntArray:
    """Rounding keeps the order the same between the dense and the sparse weights."""
    return np.argsort(-values.round(4), kind="stable")[:count]
