"""Elements as primitive admittance matrices, which add up to the nodal admittance matrix."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from feederguard._base.arrays import BoolArray, ComplexArray, IntArray

Kind = Literal["line", "switch", "transformer", "shunt", "source", "other"]


@dataclass(frozen=True, eq=False)
class Blocks:
    """``n`` elements of one kind, with ``k`` conductors each: their currents are ``y v[nodes]``.

    A ``line`` is the series part alone, ``[[y, -y], [-y, y]]``. Its charging is a ``shunt`` of the
    same name. A ``source`` lies between the ideal nodes of a source and its bus.
    """

    kind: Kind
    names: Sequence[str]
    nodes: IntArray
    """Shape (n, k); -1 is earth."""
    admittance: ComplexArray
    """Shape (n, k, k)."""
    ends: IntArray
    """Shape (k,): the terminal, from 0, to which each conductor belongs."""


def series(admittance: ComplexArray) -> ComplexArray:
    """The primitive matrices of series elements, from their admittances of shape (n, k, k)."""
    return np.block([[admittance, -admittance], [-admittance, admittance]])


def scatter(
    parts: Iterable[tuple[IntArray, IntArray, ComplexArray]], shape: tuple[int, int]
) -> sparse.csc_array:
    """Add up matrices (n, k, l) at their rows (n, k) and columns (n, l), leaving out any -1."""
    entries = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, complex))]
    for rows, columns, values in parts:
        row, column = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
        kept = (row >= 0) & (column >= 0) & (values != 0)
        entries.append((row[kept], column[kept], values[kept]))
    row, column, value = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csc_array((value, (row, column)), shape=shape)


@dataclass(frozen=True, eq=False)
class Branches:
    """A balanced network's single-line diagram, as π-equivalents.

    Each is an ideal transformer of complex ``ratio`` at its start, then a series impedance.
    """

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
