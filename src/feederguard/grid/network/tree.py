"""The radial islands of a network, found by depth-first search and referred to the source."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from feederguard._base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from feederguard.grid.network.blocks import Branches
from feederguard.grid.network.model import Network


@dataclass(frozen=True, eq=False)
class Forest:
    """Every radial island, in depth-first order: a subtree is a range of positions.

    Voltages are referred to the slack's side of each transformer, so that the ratios vanish:
    a node's voltage is ``scale`` times its referred voltage. Phase shifts turn all angles below
    them alike, and change no magnitude.
    """

    nodes: IntArray
    parent: IntArray
    """Position of the parent, or -1 at a slack."""
    stop: IntArray
    """One past the last position of the subtree."""
    source: IntArray
    """Which slack feeds the position."""
    impedance: ComplexArray
    """Of the branch to the parent; parallel branches are merged."""
    shunt: ComplexArray
    scale: FloatArray
    line_share: FloatArray
    """Sum of the magnitudes of the lines' admittances, over that of the merged branch's."""
    is_single: BoolArray
    loops: tuple[str, ...]
    """What makes each of the other islands meshed."""

    def position_of(self, nodes: IntArray) -> IntArray:
        """Where nodes stand in the forest; -1 for those of a meshed island."""
        position = dict(zip(self.nodes.tolist(), range(len(self.nodes)), strict=True))
        return np.array([position.get(node, -1) for node in nodes.tolist()], np.int64)


@dataclass
class _Edge:
    start: int
    ratio: complex
    branches: list[int] = field(default_factory=list)


def _edges(branches: Branches, size: int, apart: Collection[str]) -> list[list[tuple[int, _Edge]]]:
    """List each node's neighbours, merging parallel branches of one ratio."""
    merged: dict[tuple[int, int, complex, int], _Edge] = {}
    neighbours: list[list[tuple[int, _Edge]]] = [[] for _ in range(size)]
    ends = zip(branches.start.tolist(), branches.end.tolist(), branches.ratio.tolist(), strict=True)
    for branch, (start, end, ratio) in enumerate(ends):
        if ratio == 1:
            if start == end:  # shorted by closed switches: only its shunts remain
                continue
            start, end = sorted((start, end))
        key = start, end, ratio, branch if branches.names[branch] in apart else -1
        if key not in merged:
            edge = merged[key] = _Edge(start, ratio)
            neighbours[start].append((end, edge))
            neighbours[end].append((start, edge))
        merged[key].branches.append(branch)
    return neighbours


_Row = tuple[int, int, int, complex, float, float, bool]


def _walk(
    network: Network, branches: Branches, apart: Collection[str]
) -> tuple[list[_Row], list[str]]:
    """Walk out from each slack, and keep the islands that have no loop and no second slack."""
    neighbours = _edges(branches, network.size, apart)
    slacks = set(network.slack_nodes.tolist())
    seen: set[int] = set()
    rows: list[_Row] = []
    loops: list[str] = []
    for source, root in enumerate(network.slack_nodes.tolist()):
        if root in seen:
            continue
        first, loop = len(rows), ""
        seen.add(root)
        stack: list[tuple[int, int, _Edge | None, float]] = [(root, -1, None, 1.0)]
        while stack:
            node, parent, via, scale = stack.pop()
            impedance, line_share = 0j, 0.0
            if via:
                scale *= abs(via.ratio) if via.start == node else 1 / abs(via.ratio)
                admittance = 1 / branches.impedance[via.branches]
                # The impedance lies on the far side of the ideal transformer from its start.
                side = scale / abs(via.ratio) if via.start == node else scale
                impedance = 1 / admittance.sum() / side**2
                lines = branches.is_line[via.branches]
                line_share = abs(admittance[lines]).sum() / abs(admittance.sum())
                if node in slacks:
                    name = branches.names[via.branches[0]]
                    loop = loop or f"a loop between two slacks, through {name}"
            single = via is None or len(via.branches) == 1
            rows.append((node, parent, source, impedance, scale, line_share, single))
            for other, edge in neighbours[node]:
                if other not in seen:
                    seen.add(other)
                    stack.append((other, len(rows) - 1, edge, scale))
                elif edge is not via:
                    loop = loop or f"a loop, closed by {branches.names[edge.branches[0]]}"
        if loop:
            loops.append(loop)
            del rows[first:]
    return rows, loops


def find_forest(network: Network, apart: Collection[str] = ()) -> Forest:
    """The radial islands of a balanced network. One by phase has none.

    The branches named in ``apart`` are not merged with parallel ones, and so close a loop there.
    """
    branches = network.branches
    rows, loops = _walk(network, branches, apart) if branches else ([], [])
    shunt = branches.shunt if branches else np.zeros(0, complex)

    def column(index: int, dtype: type) -> np.ndarray:
        return np.array([row[index] for row in rows], dtype=dtype)

    nodes, parents, scales = column(0, np.int64), column(1, np.int64), column(4, float)
    stop = np.arange(1, len(rows) + 1)
    for position in reversed(np.flatnonzero(parents >= 0)):
        stop[parents[position]] = max(stop[parents[position]], stop[position])
    return Forest(
        nodes=nodes,
        parent=parents,
        stop=stop,
        source=column(2, np.int64),
        impedance=column(3, complex),
        shunt=shunt[nodes] * scales**2,
        scale=scales,
        line_share=column(5, float),
        is_single=column(6, bool),
        loops=tuple(loops),
    )
