"""What a method said in words, counted over a run."""

from collections import Counter
from typing import Any

from feederguard.estimators.guarantee import advice
from feederguard.estimators.protocol import Estimate
from feederguard.grid.feeder import Feeder

_LISTED = 20
_KEPT = 2_000  # sentences; a plug-in may word every step anew


class FindingCounts:
    """Counts the steps with each finding, and with each cause of ``inconsistent``."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._sentences: Counter[str] = Counter()
        self._causes: Counter[str] = Counter()
        self._ports: dict[str, Counter[int]] = {}

    def add(self, estimate: Estimate, inconsistent: bool) -> None:
        if estimate.findings:
            self._sentences.update(dict.fromkeys(estimate.findings, 1))
            if len(self._sentences) > _KEPT:
                self._sentences = Counter(dict(self._sentences.most_common(_KEPT // 2)))
        causes = estimate.cause if inconsistent and estimate.cause is not None else ()
        for cause in filter(None, dict.fromkeys(causes)):
            if cause in self._causes or len(self._causes) < _LISTED:
                self._causes[cause] += 1
                ports = (port for port, own in enumerate(causes) if own == cause)
                self._ports.setdefault(cause, Counter()).update(ports)

    @property
    def sentences(self) -> dict[str, int]:
        """The most frequent findings, with their steps."""
        return dict(self._sentences.most_common(_LISTED))

    @property
    def causes(self) -> list[dict[str, Any]]:
        """Each cause with its steps, the buses that it struck most often, and what to change."""
        return [
            {
                "cause": cause,
                "steps": steps,
                "buses": self._struck(cause),
                "advice": _advice(cause, self._feeder),
            }
            for cause, steps in self._causes.most_common()
        ]

    def _struck(self, cause: str) -> list[Any]:
        ports = [port for port, _ in self._ports[cause].most_common()]
        return list(dict.fromkeys(self._feeder.buses[ports].tolist()))[:_LISTED]


def _advice(cause: str, feeder: Feeder) -> str | None:
    try:
        return advice(cause, feeder)
    except KeyError:  # a plug-in's own cause
        return None
