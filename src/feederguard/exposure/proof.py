"""Branch and cut over the choice of relaxed meters, for one port.

Each choice gives a linear programme. Its primal solution is a pair of states, and its dual solution
a certificate: a Benders cut, which bounds every other choice too. So only the few meters that add
much to a certificate are branched on.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.exposure.certificates import CertificatePool
from feederguard.exposure.model import Metering

Solver = Callable[[BoolArray], tuple[float, CertificatePool]]
"""From the relaxed meters to the value of an explicit pair, and a certificate."""


@dataclass(frozen=True)
class ProofEffort:
    """The most linear programmes and search nodes that one attempt at one port may use. Lower
    limits can loosen the bounds, but cannot make them wrong."""

    programmes: int = 60
    nodes: int = 1000

    @classmethod
    def for_ports(cls, ports: int) -> ProofEffort:
        """Less for each port on a large grid, where every programme costs more."""
        return cls().part(min(max(150 / ports, 0.2), 4))

    def part(self, share: float) -> ProofEffort:
        """This share of the effort."""
        return ProofEffort(int(share * self.programmes), int(share * self.nodes))


class _EffortError(Exception):
    """The attempt's effort is used up."""


class BranchAndCut:
    """Tries to prove that no choice of relaxed meters exceeds ``best`` by over a relative gap.
    ``known`` gathers the certificates, and ``best`` rises whenever a pair of states exceeds it."""

    def __init__(self, solve: Solver, known: CertificatePool, best: float) -> None:
        self._solve, self.known, self.best = solve, known, best
        self._gap = self._proved = 0.0
        self._programmes = self._nodes = 0

    def add_cut(self, relaxed: BoolArray) -> None:
        """Solve the linear programme with just these meters relaxed, and keep its certificate."""
        value, certificate = self._solve(relaxed)
        self.best, self.known = max(self.best, value), self.known.joined(certificate)

    def attempt(self, metering: Metering, relaxed: int, gap: float, effort: ProofEffort) -> float:
        """An upper bound over all choices of ``relaxed`` meters; infinite if effort runs out."""
        self._gap, self._proved = gap, 0.0
        self._programmes, self._nodes = effort.programmes, effort.nodes
        try:
            self._cover(~metering.present, metering.capturable, relaxed)
        except _EffortError:
            return np.inf
        return float(self._proved)

    def _cover(self, relaxed: BoolArray, open_: BoolArray, left: int) -> None:
        """Bound every choice that adds up to ``left`` of the meters ``open_`` to ``relaxed``."""
        self._nodes -= 1
        if self._nodes < 0:
            raise _EffortError
        values, added, target = self._holding(relaxed)
        added = added * open_
        # Branch m relaxes the meter that adds the m-th most and none of those before it, so the
        # most that it can add is the sum of the next `left`.
        largest = np.zeros((len(added), 1 + added.shape[1] + left))
        largest[:, 1 : 1 + added.shape[1]] = -np.sort(-added, axis=1)
        sums = largest.cumsum(axis=1)
        reached = values[:, None] + (sums[:, left:] - sums[:, : sums.shape[1] - left])
        branches = (reached > target).sum(axis=1)
        chosen = np.lexsort((reached[:, 0], branches))[0]
        self._proved = max(self._proved, reached[chosen, branches[chosen] :].max())
        open_ = open_.copy()
        for meter in np.argsort(-added[chosen], kind="stable")[: branches[chosen]]:
            open_[meter], more = False, relaxed.copy()
            more[meter] = True
            self._cover(more, open_, left - 1)

    def _holding(self, relaxed: BoolArray) -> tuple[FloatArray, FloatArray, float]:
        """The certificates that meet the target with these meters relaxed, and that target."""
        if self.known.bounds(relaxed).min(initial=np.inf) > self.best * (1 + self._gap):
            self._programmes -= 1
            if self._programmes < 0:
                raise _EffortError
            self.add_cut(relaxed)
        values = self.known.bounds(relaxed)
        # Rounding can keep even the programme's own certificate from its pair's value.
        target = max(self.best * (1 + self._gap), values.min() * (1 + 1e-9))
        return values[values <= target], self.known.added[values <= target], target
