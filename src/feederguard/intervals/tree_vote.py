"""Intervals on a balanced tree: each meter speaks for every bus, and the meters vote."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederguard.arrays import FloatArray, IntArray
from feederguard.intervals import liar_sets
from feederguard.intervals import tree_kernels as kernels
from feederguard.intervals.assumptions import (
    ROUNDING,
    SIDES,
    TAP_SWING_PU,
    VM_POSSIBLE_PU,
    Assumptions,
    Claims,
    Enclosure,
    is_empty,
    meet,
    times,
)
from feederguard.intervals.tree import Tree
from feederguard.intervals.tree_search import MOST_PORTS, TreeSearch

_MAX_ROUNDS = 40  # every round is sound; more of them only narrow the intervals
_CONVERGED = 1e-4  # a round that gains less is the last, since the next gains far less again


class _Moment(NamedTuple):
    """What holds at every moment of an averaging window, whatever the readings."""

    drop: FloatArray
    rest: FloatArray
    beyond: FloatArray
    squared: FloatArray


class TreeVote:
    """The proof for one tree. It works on each node's *level*: the squared referred voltage, or
    with averaged readings the mean referred voltage."""

    def __init__(self, tree: Tree, assumptions: Assumptions) -> None:
        self.ports = tree.ports
        self._tree, self._assumptions = tree, assumptions
        self._trusted = assumptions.trusted[tree.ports]
        self._scale = tree.scale[tree.position, None]
        self._exponent = 1 if assumptions.averaged else 2
        self._possible = np.array(VM_POSSIBLE_PU) / tree.scale[:, None]
        self._other_power = tree.other_power(assumptions.unmetered_mva)
        small = len(tree.ports) <= MOST_PORTS
        self._search = TreeSearch(tree, assumptions) if small and not assumptions.averaged else None

    def enclose(self, claims: Claims) -> Enclosure | None:
        """The intervals of the tree's ports, or None if the assumptions cannot all hold."""
        tree, trusted = self._tree, self._trusted
        read, exposed = claims.read_power()
        claim = (np.maximum(claims.vm, 0) / self._scale) ** self._exponent
        level, heard = self._first_levels(claims, claim), ~np.isnan(claim[:, 0])
        moment = self._moment(claims) if self._assumptions.averaged else None
        liars = claims.liars + 1
        for _ in range(_MAX_ROUNDS):
            # A meter that is proven false uses up one of the M, and has no further say.
            left = claims.liars - np.count_nonzero(exposed)
            if left != liars:
                if left < 0 or (exposed & trusted).any() or is_empty(level).any():
                    return None
                liars, voting = left, heard & ~exposed & ~trusted
                read[exposed] = claims.bounds[exposed]
                power = summed = self._flows(read, claims.bounds, liars)
            drop, rest, beyond = self._drops(power, level, moment)
            gain = kernels.vote(
                tree.parent, tree.stop, tree.position, claim, voting, drop, liars, level
            )
            if gain < 0:
                return None
            if tree.heads and claims.substation is not None:
                squared = moment.squared if moment else level
                before, power = (
                    power,
                    self._metered(summed, read, beyond, squared, claims.substation),
                )
                if is_empty(power).any():
                    return None
                gain += abs(power - before).max()
            own = level[tree.position]
            caught = voting & ((claim[:, 1] < own[:, 0]) | (claim[:, 0] > own[:, 1]))
            if caught.any():
                exposed = exposed | caught
            elif gain < _CONVERGED:
                break
        if self._search and liars <= liar_sets.MOST_LIARS:
            claim[exposed] = np.nan
            own = self._search.narrow(level, claim, claims.bounds, read, power, rest, liars)
        return (
            None if own is None else Enclosure(own ** (1 / self._exponent) * self._scale, exposed)
        )

    def _source_range(self, claims: Claims, swing_pu: float) -> FloatArray:
        reach = self._assumptions.source_band_pu + swing_pu + ROUNDING
        return np.maximum((self._tree.set_point_pu or 0) + claims.tap_pu + reach * SIDES, ROUNDING)

    def _first_levels(self, claims: Claims, claim: FloatArray) -> FloatArray:
        """What the assumptions and the trusted meters say of each node by themselves."""
        tree, voltage = self._tree, self._possible.copy()
        if tree.set_point_pu is not None and not claims.free_source:
            voltage[0] = self._source_range(claims, 0.0)
        if tree.heads and claims.substation is not None:
            busbars = tree.heads.busbars
            read = claims.substation[tree.heads.busbar_rows, 0] / tree.scale[busbars, None]
            _meet_at(voltage, busbars, np.maximum(read, 0))
        level = voltage**self._exponent
        if self._trusted.any():
            _meet_at(level, tree.position[self._trusted], claim[self._trusted])
        return level

    def _flows(self, read: FloatArray, bounds: FloatArray, liars: int) -> FloatArray:
        """Bound the P and Q consumed in each subtree: as read, but for the worst ``liars``."""
        doubt = (bounds - read).reshape(-1, 4)
        doubt[self._trusted] = 0
        return self._sums(read, doubt, liars) + self._other_power

    def _sums(self, power: FloatArray, doubt: FloatArray, liars: int) -> FloatArray:
        order = abs(doubt).argsort(axis=0)
        tree, value = self._tree, power.reshape(-1, 4)
        sums = kernels.subtree_sums(tree.parent, tree.position, value, doubt, order, liars)
        return sums.reshape(-1, 2, 2)

    def _drops(
        self, power: FloatArray, level: FloatArray, moment: _Moment | None
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The fall in level over each branch, and the other two results of ``kernels.drops``."""
        tree = self._tree
        if moment is None:
            lossless = self._assumptions.lossless
            return kernels.drops(tree.parent, tree.impedance, tree.shunt, power, level, lossless)
        # The fall in voltage is w D, with D that of its square and w = 1 / (V_near + V_far).
        # For each end c of the range of w, its mean is c mean(D) + mean((w - c) D).
        mean = meet(2 * times(tree.impedance, power).sum(axis=1) + moment.rest, moment.drop)
        voltage = np.sqrt(moment.squared)
        weight = 1 / (voltage + voltage[tree.parent])[:, ::-1]
        least, most = (
            weight[:, [end]] * mean + times(weight - weight[:, [end]], moment.drop)
            for end in range(2)
        )
        return meet(least, most), moment.rest, moment.beyond

    def _moment(self, claims: Claims) -> _Moment:
        tree, squared = self._tree, self._possible**2
        if tree.set_point_pu is not None:
            squared[0] = self._source_range(claims, TAP_SWING_PU) ** 2
        power = self._flows(claims.bounds, claims.bounds, 0)
        nobody = tree.position, claims.vm, np.zeros(len(self.ports), bool)
        for _ in range(_MAX_ROUNDS):
            drop, rest, beyond = self._drops(power, squared, None)
            before = squared.copy()
            gain = kernels.vote(tree.parent, tree.stop, *nobody, drop, 0, squared)
            if gain < _CONVERGED:
                break
        return _Moment(drop, rest, beyond, before)

    def _metered(
        self,
        power: FloatArray,
        read: FloatArray,
        beyond: FloatArray,
        squared: FloatArray,
        substation: FloatArray,
    ) -> FloatArray:
        """Narrow each subtree's ``power`` by what the substation meter reads for its feeder."""
        tree, heads = self._tree, self._tree.heads
        assert heads is not None
        lines, below = heads.lines, np.flatnonzero(heads.above >= 0)
        total = np.zeros((len(lines), 2, 2))
        np.add.at(total, heads.line_of, substation[heads.line_rows, 1:])
        busbar = np.ones((1, 2)) if self._assumptions.lossless else squared[tree.parent[lines]]
        charging = np.sort(heads.charging[:, :, None] * busbar[:, None], axis=2)
        total -= (beyond[lines] + charging)[..., ::-1]
        # A subtree takes the total, less what the rest takes. That is at least the feeder's lower
        # end, less the subtree's readings: every doubt about the rest is one about the feeder.
        as_read = self._sums(read, np.zeros((len(read), 4)), 0) + tree.ward[:, :, None]
        room = total - power[lines, :, ::-1]
        narrowed = power.copy()
        narrowed[below] = meet(power[below], as_read[below, :, ::-1] + room[heads.above[below]])
        narrowed[lines] = meet(narrowed[lines], total)
        return narrowed


def _meet_at(intervals: FloatArray, at: IntArray, others: FloatArray) -> None:
    """Intersect in place. ``at`` may repeat, and NaN says nothing."""
    np.fmax.at(intervals[:, 0], at, others[:, 0])
    np.fmin.at(intervals[:, 1], at, others[:, 1])
