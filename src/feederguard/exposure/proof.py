"""Branch and cut over the void meters, for one port.

The liars choose the void meters, and a linear programme says what that choice is worth. Its primal
answer is a pair of states, and its dual answer a certificate. A certificate also covers every
other choice that spoils little of it, so only the few meters on which it leans are branched on.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.exposure.certificates import CertificatePool
from feederguard.exposure.model import Metering

Solver = Callable[[BoolArray], tuple[float, CertificatePool]]
"""From the void meters to the value of an explicit pair, and a certificate."""


@dataclass(frozen=True)
class ProofEffort:
    """What one attempt at one port may spend. The bounds hold however little that is."""

    programmes: int = 60
    nodes: int = 1000

    @classmethod
    def for_ports(cls, ports: int) -> ProofEffort:
        """Less for each port on a large grid, where every programme costs more."""
        return cls().part(min(max(150 / ports, 0.2), 4))

    def part(self, share: float) -> ProofEffort:
        """This share of the effort."""
        return ProofEffort(int(share * self.programmes), int(share * self.nodes))


class _SpentError(Exception):
    """The attempt's effort is used up."""


class BranchAndCut:
    """Tries to show that no choice of void meters beats ``best`` by more than a share.

    Attributes:
        known: The certificates, which grow.
        best: The value to beat, which rises whenever a pair beats it.
    """

    def __init__(self, solve: Solver, known: CertificatePool, best: float) -> None:
        self._solve, self.known, self.best = solve, known, best
        self._gap = self._proved = 0.0
        self._programmes = self._nodes = 0

    def learn(self, void: BoolArray) -> None:
        """Solve for exactly these meters void."""
        value, certificate = self._solve(void)
        self.best, self.known = max(self.best, value), self.known.joined(certificate)

    def attempt(self, metering: Metering, void: int, gap: float, effort: ProofEffort) -> float:
        """An upper bound over all choices of ``void`` meters; infinite if the effort runs out."""
        self._gap, self._proved = gap, 0.0
        self._programmes, self._nodes = effort.programmes, effort.nodes
        try:
            self._cover(~metering.present, metering.capturable, void)
        except _SpentError:
            return np.inf
        return float(self._proved)

    def _cover(self, void: BoolArray, open_: BoolArray, left: int) -> None:
        """Bound every choice that adds up to ``left`` of the meters ``open_`` to ``void``."""
        self._nodes -= 1
        if self._nodes < 0:
            raise _SpentError
        values, added, target = self._holding(void)
        added = added * open_
        # Branch m takes a certificate's m-th dearest meter and none of those before it, so the
        # most that it can add is the sum of the next `left`.
        dearest = np.zeros((len(added), 1 + added.shape[1] + left))
        dearest[:, 1 : 1 + added.shape[1]] = -np.sort(-added, axis=1)
        sums = dearest.cumsum(axis=1)
        reached = values[:, None] + (sums[:, left:] - sums[:, : sums.shape[1] - left])
        branches = (reached > target).sum(axis=1)
        chosen = np.lexsort((reached[:, 0], branches))[0]
        self._proved = max(self._proved, reached[chosen, branches[chosen] :].max())
        open_ = open_.copy()
        for meter in np.argsort(-added[chosen], kind="stable")[: branches[chosen]]:
            open_[meter], more = False, void.copy()
            more[meter] = True
            self._cover(more, open_, left - 1)

    def _holding(self, void: BoolArray) -> tuple[FloatArray, FloatArray, float]:
        """The certificates that meet the target with just these meters void, and that target."""
        if self.known.bounds(void).min(initial=np.inf) > self.best * (1 + self._gap):
            self._programmes -= 1
            if self._programmes < 0:
                raise _SpentError
            self.learn(void)
        values = self.known.bounds(void)
        # Rounding can keep even the programme's own certificate from its pair's value.
        target = max(self.best * (1 + self._gap), values.min() * (1 + 1e-9))
        return values[values <= target], self.known.added[values <= target], target
