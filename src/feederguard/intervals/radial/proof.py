"""Intervals on a balanced tree, from the DistFlow equations in the squared voltages ``u``:

    u_near - u_far = 2 (r P + x Q) + (r² + x²) (P² + Q²) / u_far.

Interval arithmetic carries each reading to every node. At most M of those intervals are false, so
``u`` lies between the (M + 1)-th largest lower end and the (M + 1)-th smallest upper end. That
encloses their q-relaxed intersection for q = M, which Marzullo's algorithm would compute.
"""

from typing import NamedTuple

import numpy as np

from feederguard._base.arrays import FloatArray, IntArray
from feederguard._base.channels import VM
from feederguard.intervals.assumptions import (
    ROUNDING,
    SIDES,
    VM_POSSIBLE_PU,
    Assumptions,
    Claims,
    Enclosure,
    is_empty,
    meet,
    times,
)
from feederguard.intervals.liar_sets import MOST_LIARS
from feederguard.intervals.radial import kernels
from feederguard.intervals.radial.flows import Flows
from feederguard.intervals.radial.small_trees import MOST_PORTS, TreeSearch
from feederguard.intervals.radial.tree import Tree

_MAX_ROUNDS = 40  # every round is sound; more of them only narrow the intervals
_CONVERGED = 1e-4  # a round that gains less is the last, since the next gains far less again


class _Drops(NamedTuple):
    """The results of ``kernels.drops``, and the squared voltages from which they came."""

    drop: FloatArray
    rest: FloatArray
    beyond: FloatArray
    squared: FloatArray


class TreeProof:
    """The proof for one tree. It works on each node's *level*: the squared referred voltage, or
    with averaged readings the mean referred voltage."""

    reach_deg = 0.0

    def __init__(self, tree: Tree, assumptions: Assumptions) -> None:
        self.ports = tree.ports
        self._tree, self._assumptions = tree, assumptions
        self._scale = tree.scale[tree.position, None]
        self._exponent = 1 if assumptions.averaged else 2
        self._possible = np.array(VM_POSSIBLE_PU) / tree.scale[:, None]
        searches = len(tree.ports) <= MOST_PORTS and not assumptions.averaged
        self._search = TreeSearch(tree) if searches else None

    def enclose(self, claims: Claims) -> Enclosure | None:
        """The intervals of the tree's ports, or None if the assumptions cannot all hold."""
        tree, trusted = self._tree, claims.trusted
        read, outside = claims.read_power()
        refuted = outside | claims.refuted
        reading = (np.maximum(claims.vm, 0) / self._scale) ** self._exponent
        level, present = self._first_levels(claims, reading), ~np.isnan(reading[:, 0])
        moment = self._moment(claims) if self._assumptions.averaged else None
        liars = claims.liars + 1
        for _ in range(_MAX_ROUNDS):
            # A refuted meter counts as one of the M, and its readings are discarded.
            left = claims.liars - int(np.count_nonzero(refuted))
            if left != liars:
                if left < 0 or (refuted & trusted).any() or is_empty(level).any():
                    return None
                liars, usable = left, present & ~refuted & ~trusted
                read[refuted] = claims.bounds[refuted]
                flows = Flows(tree, self._assumptions, claims, read, liars)
            drops = self._drops(flows.power, level, moment)
            readings = tree.parent, tree.stop, tree.position, reading, usable
            gain = kernels.relaxed_intersection(*readings, drops.drop, liars, level)
            metered = flows.narrow(drops.beyond, drops.squared)
            if gain < 0 or metered < 0:
                return None
            own = level[tree.position]
            outside = usable & ((reading[:, 1] < own[:, 0]) | (reading[:, 0] > own[:, 1]))
            if outside.any():
                refuted = refuted | outside
            elif gain + metered < _CONVERGED:
                break
        if self._search and liars <= MOST_LIARS:
            reading[refuted] = np.nan
            known = np.where(trusted[:, None, None], read, claims.bounds)
            given = reading, known, read, flows.power, drops.rest
            if (narrowed := self._search.narrow(level, *given, liars)) is None:
                return None
            own = narrowed
        return Enclosure(own ** (1 / self._exponent) * self._scale, refuted)

    def _source_range(self, claims: Claims, set_point_pu: float, swing_pu: float) -> FloatArray:
        radius = self._assumptions.source_band_pu + swing_pu + ROUNDING
        return np.maximum(set_point_pu + claims.tap_pu + radius * SIDES, ROUNDING)

    def _first_levels(self, claims: Claims, reading: FloatArray) -> FloatArray:
        """Each node's level as bounded by the assumptions and its own trusted meter alone."""
        tree, voltage = self._tree, self._possible.copy()
        if tree.set_point_pu is not None and not claims.is_free(tree.source):
            voltage[0] = self._source_range(claims, tree.set_point_pu, 0.0)
        if tree.heads and claims.substation is not None:
            busbars = tree.heads.busbars
            read = claims.substation[tree.heads.busbar_rows, VM] / tree.scale[busbars, None]
            _meet_at(voltage, busbars, np.maximum(read, 0))
        level = voltage**self._exponent
        if claims.trusted.any():
            _meet_at(level, tree.position[claims.trusted], reading[claims.trusted])
        return level

    def _drops(self, power: FloatArray, level: FloatArray, moment: _Drops | None) -> _Drops:
        """The fall in level over each branch. ``moment`` holds throughout an averaging window."""
        drops = self._mean_drops(power, moment) if moment else self._square_drops(power, level)
        if self._tree.heads:
            # A metered busbar needs nothing from its transformer, whose tap may then be anywhere.
            fed = self._tree.heads.transformers
            drops.drop[fed] = drops.rest[fed] = 4 * self._possible.max() ** 2 * SIDES
        return drops

    def _square_drops(self, power: FloatArray, squared: FloatArray) -> _Drops:
        branches = self._tree.parent, self._tree.impedance, self._tree.tap, self._tree.shunt
        unmetered, lossless = float(self._assumptions.unmetered_mva), self._assumptions.lossless
        found = kernels.drops(*branches, power, squared, unmetered, lossless)
        return _Drops(found[0], found[1], found[2], squared)

    def _mean_drops(self, power: FloatArray, moment: _Drops) -> _Drops:
        """The fall in voltage is ``w D``, with ``D`` that of its square and ``1 / w`` the sum of
        both voltages. For each end ``c`` of w, its mean is ``c mean(D) + mean((w - c) D)``."""
        tree, voltage = self._tree, np.sqrt(moment.squared)
        mean = meet(2 * times(tree.impedance, power).sum(axis=1) + moment.rest, moment.drop)
        weight = 1 / (voltage + voltage[tree.parent])[:, ::-1]
        least, most = (
            weight[:, [end]] * mean + times(weight - weight[:, [end]], moment.drop)
            for end in range(2)
        )
        return moment._replace(drop=meet(least, most), rest=moment.rest.copy())

    def _moment(self, claims: Claims) -> _Drops:
        """What holds at every moment of an averaging window, whatever the readings."""
        tree, squared = self._tree, self._possible**2
        if tree.set_point_pu is not None:
            squared[0] = self._source_range(claims, tree.set_point_pu, claims.swing_pu) ** 2
        power = Flows(tree, self._assumptions, claims, claims.bounds, 0).power
        unread = tree.parent, tree.stop, tree.position, claims.vm, np.zeros(len(self.ports), bool)
        for _ in range(_MAX_ROUNDS):
            drops = self._square_drops(power, squared.copy())
            if kernels.relaxed_intersection(*unread, drops.drop, 0, squared) < _CONVERGED:
                break
        return drops


def _meet_at(intervals: FloatArray, at: IntArray, others: FloatArray) -> None:
    """Intersect in place. ``at`` may repeat, and NaN is no constraint."""
    np.fmax.at(intervals[:, 0], at, others[:, 0])
    np.fmin.at(intervals[:, 1], at, others[:, 1])
