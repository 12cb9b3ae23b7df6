"""Closing the gap between an exposure's two bounds, by branch and cut.

The liars choose the void meters, and a linear programme says what that choice is worth. Its primal
answer is a pair of states, and its dual answer a certificate. A certificate also covers every
other choice that spoils little of it, so only the few meters on which it leans are branched on.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.exposure.certificates import Certificates, if_unspoilt, vote
from feederguard.exposure.model import Metering, Model
from feederguard.exposure.pairs import Pairs
from feederguard.exposure.programme import Programme
from feederguard.progress import stage

GAP = 0.005
"""A port is settled once its upper bound is within this share of the lower one."""


@dataclass(frozen=True)
class Effort:
    """What one attempt at one port may spend. The bounds hold however little that is."""

    programmes: int = 60
    nodes: int = 1000


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each port's exposure under a metering lies from ``low`` to ``high``, in pu."""

    metering: Metering
    low: FloatArray
    high: FloatArray

    def settled(self, port: int) -> bool:
        """Whether the bounds of this port have met."""
        return bool(self.high[port] <= self.low[port] * (1 + GAP) * (1 + 1e-9))


class _SpentError(Exception):
    """The attempt's effort is used up."""


class Search:
    """Bounds exposures under a metering, and under any that trusts more meters.

    Pairs and certificates are kept, so each further question costs less than the first.

    Args:
        model: The linear model.
        metering: The meters as they are.
        liars: M.
        effort: The limit on the work for one port.
    """

    def __init__(self, model: Model, metering: Metering, liars: int, effort: Effort) -> None:
        self.model, self.void, self._effort = model, 2 * liars, effort
        self.pairs, self.programme = Pairs(model, self.void), Programme(model)
        ports = range(model.ports)
        votes = [vote(model, metering, self.void, port) for port in ports]
        self._near = [rows for _, rows in votes]
        self.reach = model.row_reach.copy()
        """A bound on each row that holds for every pair."""
        self.reach[ports] = [bound for bound, _ in votes]
        self._certificates: dict[int, Certificates] = {}
        self.base = Bounds(metering, np.zeros(model.ports), self.reach[ports])
        """The bounds with the meters as they are."""
        for port in ports:
            stage("Bounding each customer's exposure", port, model.ports)
            self._improve(self.base, port)
            self._loosen(self.base, port)
            self.reach[port] = self.base.high[port]

    def trusting(self, before: Bounds, meter: int) -> Bounds:
        """The bounds with one more meter trusted. Only the ports that it helps are searched."""
        metering = before.metering.trusting(meter)
        after = Bounds(metering, self.pairs.lower(metering)[0], before.high.copy())
        for port in range(self.model.ports):
            if after.low[port] * (1 + GAP) < before.low[port]:
                self._improve(after, port)
        return after

    def tightened(self, bounds: Bounds, ports: Iterable[int]) -> Bounds:
        """The same bounds, with cheaper proofs tried at those of ``ports`` that are unsettled."""
        np.maximum(bounds.low, self.pairs.lower(bounds.metering)[0], out=bounds.low)
        for port in ports:
            self._loosen(bounds, port)
        return bounds

    def _improve(self, bounds: Bounds, port: int) -> None:
        """Try the likeliest void meters, and then to prove that no others do better."""
        if bounds.settled(port):
            return
        void = ~bounds.metering.present
        void[self._capturable_near(bounds.metering, port)[: self.void]] = True
        self.learn(bounds, port, void)
        _Proof(self, bounds, port, self._effort).attempt()

    def _loosen(self, bounds: Bounds, port: int) -> None:
        """Where the search was cut short, bound the port by disjoint sets of meters.

        The meters are dealt into 2 M + 1 sets, from nearest to farthest. One set is unspoilt.
        """
        if bounds.settled(port):
            return
        model, metering, worst = self.model, bounds.metering, 0.0
        best = min(bounds.high[port], vote(model, metering, self.void, port)[0])
        near = self._capturable_near(metering, port)
        for first in range(self.void, -1, -1):
            heard = metering.trusted.copy()
            heard[near[first :: self.void + 1]] = True
            weights = self.programme.solve(port, heard, self.reach, powers=metering.present)[1]
            weights *= heard[model.row_meter]
            errors, rest = np.abs(weights) @ model.row_error, model.rows[port] - weights @ model.rows
            worst = max(worst, if_unspoilt(model, metering, self.void, errors, rest[None])[0])
            if worst >= best:
                break
        bounds.high[port] = min(best, worst)

    def _capturable_near(self, metering: Metering, port: int) -> IntArray:
        meters = self.model.row_meter[self._near[port]]
        return meters[metering.capturable[meters]]

    def certificates(self, port: int) -> Certificates:
        """All that are known for a port, beginning with the nearest readings one by one."""
        if port not in self._certificates:
            single = np.eye(len(self.reach))[self._near[port][: self.void + 2]]
            self._certificates[port] = Certificates.of(self.model, port, single, self.reach)
        return self._certificates[port]

    def learn(self, bounds: Bounds, port: int, void: BoolArray) -> None:
        """Solve for exactly these meters void, and keep the pair and the certificate."""
        u, weights = self.programme.solve(port, ~void, self.reach)
        self.pairs.offer(u, bounds.metering, bounds.low)
        new = Certificates.of(self.model, port, weights[None], self.reach)
        self._certificates[port] = self.certificates(port).joined(new)


class _Proof:
    """One attempt to show that no choice of void meters beats a port's lower bound by ``GAP``."""

    def __init__(self, search: Search, bounds: Bounds, port: int, effort: Effort) -> None:
        self._search, self._bounds, self._port = search, bounds, port
        self._programmes, self._nodes = effort.programmes, effort.nodes
        self._proved = 0.0

    def attempt(self) -> None:
        bounds, port = self._bounds, self._port
        try:
            self._cover(~bounds.metering.present, bounds.metering.capturable, self._search.void)
        except _SpentError:
            return
        bounds.high[port] = min(bounds.high[port], self._proved)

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
        reached = values[:, None] + sums[:, left:] - sums[:, : sums.shape[1] - left]
        branches = (reached > target).sum(axis=1)
        chosen = np.lexsort((reached[:, 0], branches))[0]
        self._proved = max(self._proved, reached[chosen, branches[chosen]])
        open_ = open_.copy()
        for meter in np.argsort(-added[chosen], kind="stable")[: branches[chosen]]:
            open_[meter], more = False, void.copy()
            more[meter] = True
            self._cover(more, open_, left - 1)

    def _holding(self, void: BoolArray) -> tuple[FloatArray, FloatArray, float]:
        """The certificates that meet the target with just these meters void, and that target."""
        search, low, port = self._search, self._bounds.low, self._port
        if search.certificates(port).bounds(void).min(initial=np.inf) > low[port] * (1 + GAP):
            self._programmes -= 1
            if self._programmes < 0:
                raise _SpentError
            search.learn(self._bounds, port, void)
        known = search.certificates(port)
        values = known.bounds(void)
        # Rounding can keep even the programme's own certificate from the lower bound.
        target = max(low[port] * (1 + GAP), values.min() * (1 + 1e-9))
        return values[values <= target], known.added[values <= target], target
