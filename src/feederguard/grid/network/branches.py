"""A balanced network as its single-line diagram: π-equivalents with complex tap ratios."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feederguard._base.arrays import BoolArray, ComplexArray, IntArray
from feederguard.grid.network.blocks import Blocks, Kind, series


@dataclass(frozen=True, eq=False)
class Branches:
    """Each is an ideal transformer of complex ``ratio`` at its start, then a series impedance."""

    names: tuple[str, ...]
    kinds: tuple[Kind, ...]
    start: IntArray
    end: IntArray
    impedance: ComplexArray
    ratio: ComplexArray
    end_shunts: ComplexArray
    """Shape (branches, 2): what each branch puts to earth at its start and at its end."""
    node_shunts: ComplexArray
    """Per node, the admittance of the shunt elements."""

    @cached_property
    def is_line(self) -> BoolArray:
        return np.array([kind == "line" for kind in self.kinds], bool)

    @cached_property
    def shunt(self) -> ComplexArray:
        """Per node, every admittance to earth."""
        total = self.node_shunts.copy()
        np.add.at(total, np.column_stack([self.start, self.end]), self.end_shunts)
        return total

    def blocks(self) -> tuple[Blocks, ...]:
        nodes, ends = np.column_stack([self.start, self.end]), np.arange(2)
        turns = np.column_stack([1 / self.ratio, np.ones(len(nodes))])
        primitive = series(1 / self.impedance[:, None, None])
        primitive = turns.conj()[:, :, None] * primitive * turns[:, None, :]
        names, kinds = np.array(self.names, object), np.array(self.kinds, object)
        blocks = [
            Blocks(kind, names[own].tolist(), nodes[own], primitive[own], ends)
            for kind in dict.fromkeys(self.kinds)
            for own in [kinds == kind]
        ]
        at = np.flatnonzero(self.node_shunts)
        elements = [f"shunt at node {node}" for node in at.tolist()]
        return (
            *blocks,
            Blocks("shunt", self.names, nodes, self.end_shunts[:, :, None] * np.eye(2), ends),
            Blocks("shunt", elements, at[:, None], self.node_shunts[at, None, None], ends[:1]),
        )
