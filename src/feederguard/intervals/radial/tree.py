"""A radial island or a part of one, as the arrays that the radial proof works on."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray, IntArray
from feederguard.grid.feeder import Feeder
from feederguard.intervals.assumptions import SIDES, Assumptions, times, winding_factors


class Heads(NamedTuple):
    """Where the substation meter's rows lie in a tree."""

    busbar_rows: IntArray
    busbars: IntArray
    """The position of each of those rows' busbar."""
    transformers: IntArray
    """Those of the busbars that a transformer feeds."""
    line_rows: IntArray
    """The rows that, summed by ``line_of``, are all that flows into one branch."""
    line_of: IntArray
    lines: IntArray
    """The position at the far end of each such branch."""
    charging: FloatArray
    """(lines, 2, 2): the P and Q that its shunt at the busbar takes, per squared voltage."""
    above: IntArray
    """For each position, the nearest of ``lines`` at or above it, as an index; else -1."""


@dataclass(frozen=True, eq=False)
class Tree:
    """Positions are in depth-first order, with the root first. Voltages are referred to the
    slack's side of all transformers: a node's is ``scale`` times its referred one."""

    nodes: IntArray
    parent: IntArray
    stop: IntArray
    scale: FloatArray
    impedance: FloatArray
    """(n, 2, 2): the intervals of r and x of the branch to the parent."""
    tap: FloatArray
    """(n, 2, 2): the intervals of the factors that a doubtful tap in that branch puts on the
    parent's squared voltage, and on the impedance."""
    shunt: FloatArray
    """(n, 2, 2): the intervals of the P and Q that the node's shunts take, per squared voltage."""
    ward: FloatArray
    """(n, 2): the fixed P and Q in each subtree."""
    ports: IntArray
    position: IntArray
    """Of each of ``ports``."""
    source: int
    set_point_pu: float | None
    """Of the root, or None if that is no source."""
    heads: Heads | None


class _Branch(NamedTuple):
    name: str
    kind: str
    charging: FloatArray
    """(2, 2): the P and Q that its shunt at the near end takes, per squared voltage."""


class Trees:
    """Cuts trees out of a feeder's forest."""

    def __init__(self, feeder: Feeder, assumptions: Assumptions) -> None:
        self._feeder, self._assumptions, forest = feeder, assumptions, feeder.forest
        self._position = np.full(feeder.network.size, -1)
        self._position[forest.nodes] = np.arange(len(forest.nodes))
        self.position = self._position[feeder.nodes]
        """Of each port in the forest, or -1."""
        self._tap = np.ones((len(forest.nodes), 2, 2))
        self._shunt = _intervals(forest.shunt.conj())
        self._branches: dict[int, list[_Branch]] = {}
        """By the position of their far end, if a tap or the substation meter needs them."""
        if assumptions.doubtful_taps or assumptions.substation_error is not None:
            self._read_branches()

    def _read_branches(self) -> None:
        """List the branches, and apply each doubtful tap to its ratio, impedance and shunt."""
        branches, forest = self._feeder.network.branches, self._feeder.forest
        if branches is None:
            return
        taps = {tap.name: tap for tap in self._assumptions.doubtful_taps}
        positions = self._position[np.c_[branches.start, branches.end]]
        shunts, referred = _intervals(branches.end_shunts.conj()), np.ones((len(forest.nodes), 2))
        for branch in np.flatnonzero(positions[:, 0] != positions[:, 1]).tolist():
            name, ends = branches.names[branch], positions[branch]
            far, shunt = int(ends.max()), shunts[branch] * forest.scale[ends, None, None] ** 2
            if tap := taps.get(name):
                factor, recorded = winding_factors(tap) ** 2, shunt[tap.winding].copy()
                shunt[tap.winding] = times(recorded, factor)
                self._shunt[ends[tap.winding]] += shunt[tap.winding] - recorded
                if ends[tap.winding] == far:
                    self._tap[far] = 1 / factor[::-1]
                else:
                    self._tap[far, 0] = factor
                referred[far : forest.stop[far]] *= self._tap[far, 0]
            own = _Branch(name, branches.kinds[branch], shunt[ends.argmin()])
            self._branches.setdefault(far, []).append(own)
        if self._assumptions.lossless:  # LinDistFlow takes each shunt at its unloaded voltage
            self._shunt = times(self._shunt, referred[:, None])

    def below(self, root: int) -> Tree:
        """The subtree at a position of the forest."""
        forest, network = self._feeder.forest, self._feeder.network
        part = slice(root, int(forest.stop[root]))
        parent, stop = forest.parent[part] - root, forest.stop[part] - root
        parent[0] = -1
        ward = np.r_[0, np.cumsum(network.ward_power[forest.nodes[part]])]
        ports = np.flatnonzero((self.position >= root) & (self.position < part.stop))
        is_source, source = forest.parent[root] < 0, int(forest.source[root])
        return Tree(
            nodes=forest.nodes[part],
            parent=parent,
            stop=stop,
            scale=forest.scale[part],
            impedance=self._impedance(part),
            tap=self._tap[part],
            shunt=self._shunt[part],
            ward=_pairs(ward[stop] - ward[:-1]),
            ports=ports,
            position=self.position[ports] - root,
            source=source,
            set_point_pu=float(network.slack_vm_pu[source]) if is_source else None,
            heads=None if self._assumptions.substation_error is None else self._heads(part),
        )

    def feeders(self, root: int) -> list[int]:
        """The tops of the outgoing feeders below a position that feed no further transformer."""
        forest, kv = self._feeder.forest, self._feeder.network.node_kv
        below = np.arange(root + 1, forest.stop[root])
        steps = kv[forest.nodes[below]] != kv[forest.nodes[forest.parent[below]]]
        busbars = np.r_[root, below[steps]]
        tops = below[np.isin(forest.parent[below], busbars)]
        inner = np.searchsorted(busbars, forest.stop[tops]) - np.searchsorted(busbars, tops)
        return tops[inner == 0].tolist()

    def _impedance(self, part: slice) -> FloatArray:
        forest, tolerance = self._feeder.forest, self._assumptions.impedance_tolerance
        impedance, line_share = forest.impedance[part], forest.line_share[part]
        centre = _pairs(impedance)
        # In parallel, each line's admittance moves by at most tolerance / (1 - tolerance) of its
        # magnitude. If their sum moves by the share s, the impedance moves by s / (1 - s).
        share = np.minimum(line_share * tolerance / (1 - tolerance), 1 - 1e-12)
        merged = abs(impedance) * share / (1 - share)
        single = abs(centre) * (tolerance * line_share)[:, None]
        radius = np.where(forest.is_single[part, None], single, merged[:, None])
        return centre[:, :, None] + radius[:, :, None] * SIDES

    def _heads(self, part: slice) -> Heads:
        forest, substations = self._feeder.forest, self._feeder.substations
        near = self._position[substations.nodes]
        inside = np.flatnonzero((near >= part.start) & (near < part.stop))
        row_of = {(substations.names[row], int(near[row])): row for row in inside.tolist()}
        # Parallel branches are one in the forest, and their flow is read only if each has a row.
        rows = {
            far: found
            for far in (part.start + np.flatnonzero(np.isin(forest.parent[part], near[inside])))
            for found in [[row_of.get((b.name, forest.parent[far])) for b in self._branches[far]]]
            if None not in found
        }
        lines, above = np.array(list(rows), np.int64), np.full(part.stop - part.start, -1)
        for index, line in enumerate(lines.tolist()):
            above[line - part.start : forest.stop[line] - part.start] = index
        charging = [sum(branch.charging for branch in self._branches[far]) for far in rows]
        feeding = [self._branches.get(busbar, ()) for busbar in near[inside].tolist()]
        stepped = [any(branch.kind == "transformer" for branch in own) for own in feeding]
        return Heads(
            busbar_rows=inside,
            busbars=near[inside] - part.start,
            transformers=near[inside][np.array(stepped, bool)] - part.start,
            line_rows=np.array([row for own in rows.values() for row in own], np.int64),
            line_of=np.repeat(np.arange(len(lines)), [len(own) for own in rows.values()]),
            lines=lines - part.start,
            charging=np.reshape(np.array(charging, float), (-1, 2, 2)),
            above=above,
        )


def _pairs(values: ComplexArray) -> FloatArray:
    return np.stack([values.real, values.imag], axis=-1)


def _intervals(values: ComplexArray) -> FloatArray:
    return _pairs(values)[..., None].repeat(2, axis=-1)
