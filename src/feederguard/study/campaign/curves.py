"""One ROC curve for each method of a campaign, from those of its runs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_RATES = np.concatenate(
    [[0], np.geomspace(1e-4, 0.01, 20, endpoint=False), np.arange(1, 101) / 100]
)


class MeanCurves:
    """At each rate of false positives, the mean over the runs of the rate of true ones."""

    def __init__(self) -> None:
        self._sums: dict[str, np.ndarray] = {}
        self._runs: Counter[str] = Counter()

    def add(self, curves: Mapping[str, Mapping[str, Sequence[float]]]) -> None:
        """Take the entry ``roc`` of a run's summary."""
        for method, curve in curves.items():
            # Where a curve rises straight up, this takes its top.
            found = np.interp(_RATES, curve["false_positive_rate"], curve["true_positive_rate"])
            self._sums[method] = self._sums.get(method, 0) + found
            self._runs[method] += 1

    def summary(self) -> dict[str, dict[str, Any]]:
        return {
            method: {
                "runs": self._runs[method],
                "false_positive_rate": [0.0, *_RATES.round(6).tolist()],
                "true_positive_rate": [0.0, *(total / self._runs[method]).round(4).tolist()],
            }
            for method, total in self._sums.items()
        }
