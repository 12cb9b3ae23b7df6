"""Closing the gap between an exposure's two bounds, by branch and cut.

The liars choose the void meters, and a linear programme says what that choice is worth. Its primal
answer is a pair of states, and its dual answer a certificate. A certificate also covers every
other choice that spoils little of it, so only the few meters on which it leans are branched on.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.exposure.certificates import Certificates, vote
from feederguard.exposure.model import Metering, Model
from feederguard.exposure.pairs import Pairs
from feederguard.exposure.programme import Programme
from feederguard.progress import stage

GAP = 0.005
"""A port is settled once its upper bound is within this share of the lower one."""
_WIDER_GAPS = (0.1, 0.3, 1.0)  # far cheaper to prove, where the effort does not reach to GAP


@dataclass(frozen=True)
class Effort:
    """What one attempt at one port may spend. The bounds hold however little that is."""

    programmes: int = 60
    nodes: int = 1000

    @classmethod
    def for_ports(cls, ports: int) -> Effort:
        """Less for each port on a large grid, where every programme costs more."""
        return cls().part(min(max(150 / ports, 0.2), 4))

    def part(self, share: float) -> Effort:
        """This share of the effort."""
        return Effort(int(share * self.programmes), int(share * self.nodes))


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each port's exposure under a metering lies from ``low`` to ``high``, in pu."""

    metering: Metering
    low: FloatArray
    high: FloatArray

    def within(self, gap: float, port: int) -> bool:
        """Whether this port's upper bound exceeds the lower one by at most the share ``gap``."""
        return bool(self.high[port] <= self.low[port] * (1 + gap) * (1 + 1e-9))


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
        self.pairs, self._programme = Pairs(model, self.void), Programme(model)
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
            self._improve(self.base, port, effort)
            self._prove_loosely(self.base, port)
            self.reach[port] = self.base.high[port]
        self.base.low[:], self._shown_by = self.pairs.lower(metering)

    def trusting(self, before: Bounds, meter: int) -> Bounds:
        """The bounds with one more meter trusted, by a brief search of the ports that it helps."""
        metering = before.metering.trusting(meter)
        after = Bounds(metering, self.pairs.lower(metering)[0], before.high.copy())
        for port in range(self.model.ports):
            if after.low[port] * (1 + GAP) < before.low[port]:
                self._improve(after, port, self._effort.part(0.25))
        return after

    def tighten(self, after: Bounds, before: Bounds) -> None:
        """Work on a result of ``trusting``, where it is looser than the bounds ``before`` it."""
        np.maximum(after.low, self.pairs.lower(after.metering)[0], out=after.low)
        np.minimum(after.high, before.high, out=after.high)
        for port in np.flatnonzero(after.low * (1 + GAP) < before.low).tolist():
            self._prove_loosely(after, port)

    def worst_pair(self, port: int) -> tuple[FloatArray, IntArray]:
        """The ``u`` that shows a port's lower bound, raising its voltage, and its 2 M void meters.

        The meters that see a difference come first, by that of their voltages. Where fewer than
        2 M do, the nearest others follow.
        """
        model, metering = self.model, self.base.metering
        u, seeing = self.pairs.pair(self._shown_by[port], metering)
        read = model.rows @ u
        largest = np.zeros(model.meters)
        np.maximum.at(largest, model.row_meter, np.abs(read))
        seeing = seeing[np.argsort(-largest[seeing].round(9), kind="stable")]
        near = self._capturable_near(port, metering)
        return u * np.sign(read[port]), np.r_[seeing, near[~np.isin(near, seeing)]][: self.void]

    def shift_within(self, port: int, room: tuple[FloatArray, FloatArray]) -> float:
        """What the void meters of a port's worst pair achieve with ``u`` held to ``room``."""
        metering = self.base.metering
        heard = metering.present.copy()
        heard[self.worst_pair(port)[1]] = False
        u = self._programme.solve(port, heard, self.reach, room)[0]
        return float(self.model.rows[port] @ u / self.model.strain(u)[heard].max(initial=1))

    def _capturable_near(self, port: int, metering: Metering) -> IntArray:
        near = self.model.row_meter[self._near[port]]
        return near[metering.capturable[near]]

    def _improve(self, bounds: Bounds, port: int, effort: Effort) -> None:
        """Try the nearest meters as the void ones, and then to prove that no others do better."""
        if bounds.within(GAP, port):
            return
        void = ~bounds.metering.present
        void[self._capturable_near(port, bounds.metering)[: self.void]] = True
        self.learn(bounds, port, void)
        _Proof(self, bounds, port, effort, GAP).attempt()

    def _prove_loosely(self, bounds: Bounds, port: int) -> None:
        for gap in _WIDER_GAPS:
            if not bounds.within(gap, port):
                _Proof(self, bounds, port, self._effort, gap).attempt()

    def certificates(self, port: int) -> Certificates:
        """All that are known for a port, beginning with the nearest readings one by one."""
        if port not in self._certificates:
            single = 1.0 * (self._near[port][: self.void + 2, None] == range(len(self.reach)))
            self._certificates[port] = Certificates.of(self.model, port, single, self.reach)
        return self._certificates[port]

    def learn(self, bounds: Bounds, port: int, void: BoolArray) -> None:
        """Solve for exactly these meters void, and keep the pair and the certificate."""
        u, weights = self._programme.solve(port, ~void, self.reach)
        self.pairs.offer(u, bounds.metering, bounds.low)
        new = Certificates.of(self.model, port, weights[None], self.reach)
        self._certificates[port] = self.certificates(port).joined(new)


class _Proof:
    """One attempt to show that no choice of void meters beats a port's lower bound by ``gap``."""

    def __init__(
        self, search: Search, bounds: Bounds, port: int, effort: Effort, gap: float
    ) -> None:
        self._search, self._bounds, self._port, self._gap = search, bounds, port, gap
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
        if search.certificates(port).bounds(void).min(initial=np.inf) > low[port] * (1 + self._gap):
            self._programmes -= 1
            if self._programmes < 0:
                raise _SpentError
            search.learn(self._bounds, port, void)
        known = search.certificates(port)
        values = known.bounds(void)
        # Rounding can keep even the programme's own certificate from the lower bound.
        target = max(low[port] * (1 + self._gap), values.min() * (1 + 1e-9))
        return values[values <= target], known.added[values <= target], target
