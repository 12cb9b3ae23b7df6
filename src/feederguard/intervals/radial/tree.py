"""A radial island or a part of one, as the arrays that the radial proof works on."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray, IntArray
from feederguard.grid.feeder import Feeder
from feederguard.intervals.assumptions import SIDES


class Heads(NamedTuple):
    """Where the substation meter's rows lie in a tree."""

    busbar_rows: IntArray
    busbars: IntArray
    """The position of each of those rows' busbar."""
    line_rows: IntArray
    """The rows that, summed by ``line_of``, are all that flows into one branch."""
    line_of: IntArray
    lines: IntArray
    """The position at the far end of each such branch."""
    charging: FloatArray
    """(lines, 2): the P and Q that its shunt at the busbar takes, per squared voltage."""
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
    shunt: FloatArray
    """(n, 2): the P and Q that the node's shunts take, per squared voltage."""
    ward: FloatArray
    """(n, 2): the fixed P and Q in each subtree."""
    ports: IntArray
    position: IntArray
    """Of each of ``ports``."""
    set_point_pu: float | None
    """Of the root, or None if that is no source."""
    heads: Heads | None


class Trees:
    """Cuts trees out of a feeder's forest."""

    def __init__(self, feeder: Feeder, tolerance: float, substation: bool) -> None:
        self._feeder, self._tolerance, self._substation = feeder, tolerance, substation
        self._position = np.full(feeder.network.size, -1)
        self._position[feeder.forest.nodes] = np.arange(len(feeder.forest.nodes))
        self.position = self._position[feeder.nodes]
        """Of each port in the forest, or -1."""

    def below(self, root: int) -> Tree:
        """The subtree at a position of the forest."""
        forest, network = self._feeder.forest, self._feeder.network
        part = slice(root, int(forest.stop[root]))
        parent, stop = forest.parent[part] - root, forest.stop[part] - root
        parent[0] = -1
        ward = np.r_[0, np.cumsum(network.ward_power[forest.nodes[part]])]
        ports = np.flatnonzero((self.position >= root) & (self.position < part.stop))
        is_source = forest.parent[root] < 0
        return Tree(
            nodes=forest.nodes[part],
            parent=parent,
            stop=stop,
            scale=forest.scale[part],
            impedance=self._impedance(part),
            shunt=_pairs(forest.shunt[part].conj()),
            ward=_pairs(ward[stop] - ward[:-1]),
            ports=ports,
            position=self.position[ports] - root,
            set_point_pu=float(network.slack_vm_pu[forest.source[root]]) if is_source else None,
            heads=self._heads(part) if self._substation else None,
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
        forest, tolerance = self._feeder.forest, self._tolerance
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
        voltage, current = substations.voltage.tocoo(), substations.current.tocoo()
        near = np.full(substations.size, -1)
        near[voltage.row] = self._position[voltage.col]
        inside = (near >= part.start) & (near < part.stop)
        # A row's current is y (V_near - V_far), and its line's charging at the busbar.
        far = self._position[current.col]
        leaves = inside[current.row] & (far >= 0) & (forest.parent[far] == near[current.row])
        rows, far = current.row[leaves], far[leaves]
        lines, line_of = np.unique(far, return_inverse=True)
        series, total = np.zeros((2, len(lines)), complex)
        np.add.at(series, line_of, -current.data[leaves])
        np.add.at(total, line_of, substations.current.sum(axis=1)[rows])
        referred = forest.scale[lines] ** 2
        whole = np.isclose(series * referred * forest.impedance[lines], 1, rtol=1e-9, atol=0)
        above = np.full(part.stop - part.start, -1)
        for index, line in enumerate(lines[whole].tolist()):
            above[line - part.start : forest.stop[line] - part.start] = index
        kept = whole[line_of]
        return Heads(
            busbar_rows=np.flatnonzero(inside),
            busbars=near[inside] - part.start,
            line_rows=rows[kept],
            line_of=(np.cumsum(whole) - 1)[line_of[kept]],
            lines=lines[whole] - part.start,
            charging=_pairs((total * referred)[whole].conj()),
            above=above,
        )


def _pairs(values: ComplexArray) -> FloatArray:
    return np.column_stack([values.real, values.imag])
