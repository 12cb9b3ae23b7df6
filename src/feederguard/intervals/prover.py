"""One step's intervals for a whole grid. Each island has its own proof, and all share M."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard._base.channels import FLOW_CHANNELS, VM
from feederguard.grid.feeder import Feeder
from feederguard.intervals.angles import Reach
from feederguard.intervals.assumptions import Assumptions, Claims, Enclosure
from feederguard.intervals.causes import Proof, allow_for_wrong_bounds, diagnose, widen_bounds
from feederguard.intervals.islands import Island, find_islands
from feederguard.intervals.liar_sets import MOST_LIARS
from feederguard.intervals.suspects import Exposing, Suspects


class Intervals(NamedTuple):
    """One step's result, per port."""

    vm_pu: FloatArray
    """(ports, 2): the lower and upper end, or NaN."""
    inconsistent: BoolArray
    cause: np.ndarray
    """Why a port is inconsistent, as a word that ``advice`` explains; else None."""


class Prover:
    """Proves voltage intervals from one step's readings. It keeps nothing between steps.

    Args:
        feeders: The grid in each switching state that it may be in, all with the same ports.
            The substation meter's rows are those of the first.
        assumptions: What holds at every step.

    Attributes:
        covered: Which ports get an interval, of shape (ports,).
        obstacles: What keeps the others from getting one.
        reach: How far the power bounds can turn a voltage whose interval needs the band of angles.
    """

    def __init__(self, feeders: Sequence[Feeder], assumptions: Assumptions) -> None:
        self._meter_of = feeders[0].meter_of
        found = [find_islands(feeder, assumptions) for feeder in feeders]
        self._states = [islands for islands, _ in found]
        self._feeders = feeders
        self.obstacles = list(dict.fromkeys(text for _, texts in found for text in texts))
        counts = np.zeros(feeders[0].size, int)
        for islands in self._states:
            for island in islands:
                counts[island.ports] += 1
        self.covered = counts == len(feeders)
        reaches = (island.reach for islands in self._states for island in islands)
        self.reach = max(reaches, default=Reach(0.0, 0.0))
        self._suspects = [
            Suspects(feeder, assumptions)
            if islands and 0 < assumptions.liars <= MOST_LIARS
            else None
            for feeder, islands in zip(feeders, self._states, strict=True)
        ]

    def prove(self, claims: Claims) -> Intervals:
        """Enclose every covered port's voltage, or say why the assumptions cannot hold there."""
        if len(self._states) == 1:
            return self._prove(0, claims)
        # The truth is one of the switching states, and none that contradicts the readings.
        results = [
            self._prove(state, _in_rows_of(feeder, self._feeders[0], claims))
            for state, feeder in enumerate(self._feeders)
        ]
        fewest = min(results, key=lambda result: int(result.inconsistent.sum()))
        if fewest.inconsistent.any():
            fitting = [result for result in results if not result.inconsistent.all()] or [fewest]
        else:
            fitting = [result for result in results if not result.inconsistent.any()]
        ends = np.array([result.vm_pu for result in fitting])
        hull = np.c_[np.fmin.reduce(ends[..., 0]), np.fmax.reduce(ends[..., 1])]
        hull[fewest.inconsistent | ~self.covered] = np.nan
        return fewest._replace(vm_pu=hull)

    def _prove(self, state: int, claims: Claims) -> Intervals:
        size, islands = len(claims.vm), self._states[state]
        result = Intervals(np.full((size, 2), np.nan), np.zeros(size, bool), np.empty(size, object))
        refuted = np.zeros(size, bool)
        proofs, found = _enclose(islands, self._suspects[state], claims)
        for island, enclosure in zip(islands, found, strict=True):
            if enclosure and enclosure.refuted.any():
                enclosure = allow_for_wrong_bounds(island, claims.at(island.ports), enclosure)
            if enclosure:
                result.vm_pu[island.ports], refuted[island.ports] = enclosure.vm, enclosure.refuted
        too_many = len(islands) > 1 and self._count(refuted) > claims.liars
        for island, proof, enclosure in zip(islands, proofs, found, strict=True):
            if enclosure is None or (too_many and enclosure.refuted.any()):
                self._explain(island, proof, claims, enclosure, result, refuted)
        if (too_many or result.inconsistent.any()) and (
            self._count(refuted) > claims.liars or (result.cause == "liars").any()
        ):
            _withdraw(result, np.flatnonzero(self.covered), "liars")
        return result

    def _count(self, ports: BoolArray) -> int:
        return len(np.unique(self._meter_of[ports]))

    def _explain(
        self,
        island: Island,
        proof: Proof,
        claims: Claims,
        enclosure: Enclosure | None,
        result: Intervals,
        refuted: BoolArray,
    ) -> None:
        """Find the cause of an island's contradiction, and withdraw the intervals that it affects.

        An ``enclosure`` is given if the island is consistent by itself, but all islands together
        have refuted more than M meters. Then only a cause other than liars changes ``result``.
        """
        ports = island.ports
        allowed = claims if enclosure is None else replace(claims, liars=0)
        cause, at_fault, rest = diagnose(proof, allowed.at(ports))
        if cause == "liars" and enclosure:
            return
        refuted[ports] = False
        if at_fault is not None and rest is not None:
            if enclosure:  # the diagnosis allowed for no liar, but the intervals must
                rest = island.enclose(widen_bounds(claims.at(ports))) or enclosure
            result.vm_pu[ports], refuted[ports] = rest.vm, rest.refuted
            _withdraw(result, ports[at_fault], cause)
            return
        _withdraw(result, ports, cause)
        if cause in ("bounds", "model") and enclosure is None:
            self._keep_consistent_parts(island, claims, result, refuted)

    def _keep_consistent_parts(
        self, island: Island, claims: Claims, result: Intervals, refuted: BoolArray
    ) -> None:
        """If the fault shows in some outgoing feeders, prove the others each by itself."""
        found = [(part.ports, part.enclose(claims.at(part.ports))) for part in island.parts]
        clean = [(ports, own) for ports, own in found if own and not own.refuted.any()]
        if len(clean) < len(found):
            for ports, enclosure in clean:
                result.vm_pu[ports], refuted[ports] = enclosure.vm, enclosure.refuted
                result.inconsistent[ports], result.cause[ports] = False, None


def _enclose(
    islands: list[Island], suspects: Suspects | None, claims: Claims
) -> tuple[list[Proof], list[Enclosure | None]]:
    """Each island's result, and the proof that gave it: one that exposes liars if any stand out."""
    proofs: list[Proof] = list(islands)
    found = [island.enclose(claims.at(island.ports)) for island in islands]
    if suspects is None:
        return proofs, found
    size = len(claims.vm)
    whole = Enclosure(np.full((size, 2), np.nan), np.ones(size, bool))
    for island, enclosure in zip(islands, found, strict=True):
        if enclosure:
            whole.vm[island.ports], whole.refuted[island.ports] = enclosure.vm, enclosure.refuted
    stands_out = np.zeros(size, bool)
    stands_out[np.concatenate(suspects.rank(np.arange(size), claims, whole))] = True
    for k, island in enumerate(islands):
        if stands_out[island.ports].any():
            proofs[k] = exposing = Exposing(island, suspects)
            found[k] = exposing.narrow(claims.at(island.ports), found[k])
    return proofs, found


def _in_rows_of(feeder: Feeder, first: Feeder, claims: Claims) -> Claims:
    """Take the substation's claims from the rows of ``first`` to those of another state."""
    if claims.substation is None or feeder is first:
        return claims
    read = dict(zip(_row_keys(first), claims.substation, strict=True))
    busbars = {key[1:]: row[VM] for key, row in read.items() if not np.isnan(row[VM, 0])}
    moved = np.full((feeder.substations.size, len(FLOW_CHANNELS), 2), np.nan)
    for row, key in zip(moved, _row_keys(feeder), strict=True):
        row[:] = read.get(key, np.nan)
        row[VM] = busbars.get(key[1:], np.nan)
    return replace(claims, substation=moved)


def _row_keys(feeder: Feeder) -> list[tuple[object, ...]]:
    rows = feeder.substations
    phases = [None] * rows.size if rows.phases is None else rows.phases.tolist()
    return list(zip(rows.names, rows.buses.tolist(), phases, strict=True))


def _withdraw(result: Intervals, ports: IntArray, cause: str) -> None:
    result.vm_pu[ports], result.inconsistent[ports], result.cause[ports] = np.nan, True, cause
