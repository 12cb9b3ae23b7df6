"""Elements as primitive admittance matrices, which add up to the nodal admittance matrix."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from feederguard._base.arrays import ComplexArray, IntArray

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
