"""The lower and upper bound on every port's exposure, and the search that closes their gap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard._base.progress import stage
from feederguard.exposure.certificates import CertificatePool, single_reading_bound
from feederguard.exposure.model import Domain, Metering, Model
from feederguard.exposure.pairs import Pairs
from feederguard.exposure.programme import Programme
from feederguard.exposure.proof import BranchAndCut, ProofEffort

GAP = 0.005
"""A port is settled once its upper bound is within this share of the lower one."""
_WIDER_GAPS = (0.1, 0.3, 1.0)  # far cheaper to prove, where the effort does not reach to GAP
_BRIEF = 0.25  # of the effort, for the many searches that follow the first


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each port's exposure under a metering lies from ``low`` to ``high``, in pu."""

    metering: Metering
    low: FloatArray
    high: FloatArray

    def within(self, gap: float, port: int) -> bool:
        """Whether this port's upper bound exceeds the lower one by at most the share ``gap``."""
        return bool(self.high[port] <= self.low[port] * (1 + gap) * (1 + 1e-9))


class ExposureSearch:
    """Bounds exposures under a metering, and under any that trusts more meters.

    ``base`` holds the bounds under ``metering`` with M = ``liars``, found with ``effort`` for each
    port. The ``pairs`` of states and the certificates are kept, so later searches cost less.
    """

    def __init__(self, model: Model, metering: Metering, liars: int, effort: ProofEffort) -> None:
        self._model, self._relaxed, self._effort = model, 2 * liars, effort
        self.pairs, self._programme = Pairs(model, self._relaxed), Programme(model)
        ports = range(model.ports)
        self._row_max = model.row_max.copy()  # bounds each row, for every pair
        self._near: list[IntArray] = []
        for port in ports:
            stage("Bounding exposure by single readings", port, model.ports)
            self._row_max[port], rows = single_reading_bound(model, metering, self._relaxed, port)
            self._near.append(rows)
        self._certificates: dict[int, CertificatePool] = {}
        self.base = Bounds(metering, np.zeros(model.ports), self._row_max[ports])
        for port in ports:
            stage("Bounding each customer's exposure", port, model.ports)
            self._improve(self.base, port, (GAP, *_WIDER_GAPS), effort)
            self._row_max[port] = self.base.high[port]
        self.base.low[:], self._attained_by = self.pairs.lower(metering)
        np.maximum(self.base.high, self.base.low, out=self.base.high)  # they can cross by rounding

    def trusting(self, before: Bounds, meter: int) -> Bounds:
        """The bounds with one more meter trusted, by a brief search of the ports that it helps."""
        metering = before.metering.trusting(meter)
        after = Bounds(metering, self.pairs.lower(metering)[0], before.high.copy())
        for port in range(self._model.ports):
            if after.low[port] * (1 + GAP) < before.low[port]:
                self._improve(after, port, [GAP], self._effort.part(_BRIEF))
        return after

    def tighten(self, after: Bounds, before: Bounds) -> None:
        """Work on a result of ``trusting``, where it is looser than the bounds ``before`` it."""
        np.maximum(after.low, self.pairs.lower(after.metering)[0], out=after.low)
        np.minimum(after.high, before.high, out=after.high)
        for port in np.flatnonzero(after.low * (1 + GAP) < before.low).tolist():
            self._improve(after, port, _WIDER_GAPS, self._effort)
        np.maximum(after.high, after.low, out=after.high)

    def worst_pair(self, port: int) -> tuple[FloatArray, IntArray]:
        """The ``u`` that attains a port's lower bound by raising it, and its 2 M relaxed meters.

        The meters whose constraints it violates come first, by the size of their voltage
        difference. Where those are fewer than 2 M, the nearest others follow.
        """
        model, metering = self._model, self.base.metering
        u, violated = self.pairs.pair(self._attained_by[port], metering)
        read = model.rows @ u
        largest = np.zeros(model.meters)
        np.maximum.at(largest, model.row_meter, np.abs(read))
        violated = violated[np.argsort(-largest[violated].round(9), kind="stable")]
        near = self._capturable_near(port, metering)
        ranked = np.r_[violated, near[~np.isin(near, violated)]]
        return u * np.sign(read[port]), ranked[: self._relaxed]

    def within_domain(self, port: int, domain: Domain, floor_pu: float) -> tuple[float, float]:
        """Bounds on how far ``u`` can raise a port while it is held to ``domain``.

        Values below ``floor_pu`` are of no interest, and are not told apart.
        """
        model, metering, found = self._model, self.base.metering, [0.0]

        def solve(relaxed: BoolArray) -> tuple[float, CertificatePool]:
            u, weights = self._programme.solve(port, ~relaxed, self._row_max, domain)
            found.append(float(model.rows[port] @ u / model.residuals(u)[~relaxed].max(initial=1)))
            return found[-1], CertificatePool.of(model, port, weights[None], self._row_max, domain)

        proof = BranchAndCut(solve, self._known(port), floor_pu / (1 + GAP) * (1 - 1e-9))
        proof.add_cut(self._with_absent(metering, self.worst_pair(port)[1]))
        if max(found) > floor_pu:
            return max(found), self.base.high[port]
        high = proof.attempt(metering, self._relaxed, GAP, self._effort.part(_BRIEF))
        return max(found), min(high, self.base.high[port])

    def _improve(
        self, bounds: Bounds, port: int, gaps: Sequence[float], effort: ProofEffort
    ) -> None:
        """Relax the nearest meters first, and then try to prove that no others give more."""
        if bounds.within(gaps[0], port):
            return
        metering = bounds.metering

        def solve(relaxed: BoolArray) -> tuple[float, CertificatePool]:
            u, weights = self._programme.solve(port, ~relaxed, self._row_max)
            self.pairs.offer(u, metering, bounds.low)
            certificate = CertificatePool.of(self._model, port, weights[None], self._row_max)
            return bounds.low[port], certificate

        proof = BranchAndCut(solve, self._known(port), bounds.low[port])
        proof.add_cut(self._with_absent(metering, self._capturable_near(port, metering)))
        for gap in gaps:
            if not bounds.within(gap, port):
                high = proof.attempt(metering, self._relaxed, gap, effort)
                bounds.high[port] = min(bounds.high[port], high)
        self._certificates[port] = proof.known

    def _known(self, port: int) -> CertificatePool:
        """A port's certificates, which begin as the nearest readings one by one."""
        if port in self._certificates:
            return self._certificates[port]
        single = self._near[port][: self._relaxed + 2, None] == np.arange(len(self._row_max))
        return CertificatePool.of(self._model, port, single.astype(float), self._row_max)

    def _capturable_near(self, port: int, metering: Metering) -> IntArray:
        near = self._model.row_meter[self._near[port]]
        return near[metering.capturable[near]]

    def _with_absent(self, metering: Metering, meters: IntArray) -> BoolArray:
        """The first 2 M of these meters, and those that are not installed."""
        relaxed = ~metering.present
        relaxed[meters[: self._relaxed]] = True
        return relaxed
