"""How well a score tells liars from honest meters: the ROC curve, in bounded memory."""

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray

_EXACT_UP_TO = 50_000
"""So many different scores are counted one by one. Beyond, neighbours share a bin."""
_BINS_PER_CLASS = 10_000
_CURVE_POINTS = 200


class Ranking:
    """Counts the honest and the lying at each value of a score. NaN ranks lowest."""

    def __init__(self) -> None:
        self._lowest = self._highest = np.empty(0)  # the ends of each bin, ascending
        self._counts = np.empty((2, 0))  # honest, lying
        self._waiting: list[tuple[FloatArray, BoolArray]] = []
        self._waiting_size = 0

    def add(self, scores: FloatArray, lying: BoolArray) -> None:
        self._waiting.append((scores, lying))
        self._waiting_size += max(len(scores), 20)  # a small array costs more than its values
        if self._waiting_size > _EXACT_UP_TO:
            self._count_waiting()

    def _count_waiting(self) -> None:
        if not self._waiting:
            return
        scores, lying = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting, self._waiting_size = [], 0
        scores = np.where(np.isnan(scores), -np.inf, scores)
        above = np.searchsorted(self._highest, scores)
        inside = np.r_[self._lowest, np.nan][above] <= scores
        new = np.unique(scores[~inside])
        at = np.searchsorted(self._highest, new)
        self._lowest = np.insert(self._lowest, at, new)
        self._highest = np.insert(self._highest, at, new)
        self._counts = np.insert(self._counts, at, 0, axis=1)
        bins = np.searchsorted(self._highest, scores)
        for row, members in enumerate((~lying, lying)):
            self._counts[row] += np.bincount(bins[members], minlength=len(self._highest))
        if len(self._highest) > _EXACT_UP_TO:
            self._join_bins()

    def _join_bins(self) -> None:
        """Join neighbours that hold little of either class. A bin that holds much stays alone."""
        totals = np.maximum(self._counts.sum(axis=1, keepdims=True), 1)
        mass = (self._counts / totals).sum(axis=0) * _BINS_PER_CLASS
        after = mass.cumsum()
        closes = after.astype(int) > (after - mass).astype(int)
        firsts = np.flatnonzero(np.r_[True, closes[:-1]] | (mass >= 1))
        self._lowest = self._lowest[firsts]
        self._highest = np.maximum.reduceat(self._highest, firsts)
        self._counts = np.add.reduceat(self._counts, firsts, axis=1)

    def _rates(self) -> FloatArray | None:
        """The false and the true positive rate, as the threshold falls."""
        self._count_waiting()
        totals = self._counts.sum(axis=1, keepdims=True)
        if not totals.all():
            return None
        return np.pad(self._counts[:, ::-1].cumsum(axis=1) / totals, ((0, 0), (1, 0)))

    @property
    def auc(self) -> float | None:
        """The area under the curve; ``None`` until there were both liars and honest meters."""
        if (rates := self._rates()) is None:
            return None
        return min(float(np.diff(rates[0]) @ (rates[1, 1:] + rates[1, :-1]) / 2), 1.0)

    @property
    def curve(self) -> dict[str, list[float]] | None:
        """Points on the curve: evenly along it, and closer where false positives are rare."""
        if (rates := self._rates()) is None:
            return None
        even = np.searchsorted(rates.sum(axis=0), np.linspace(0, 2, _CURVE_POINTS // 4))
        rare = np.searchsorted(rates[0], np.r_[0, np.geomspace(1e-6, 1, 48)], "right")
        chosen = np.unique(np.r_[even, even - 1, rare, rare - 1].clip(0, rates.shape[1] - 1))
        false, true = rates[:, chosen].round(7).tolist()
        return {"false_positive_rate": false, "true_positive_rate": true}
