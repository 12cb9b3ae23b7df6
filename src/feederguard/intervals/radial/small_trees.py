"""A small tree as LinDistFlow with bounded remainders, for branch and bound over its liars."""

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.intervals import liar_sets
from feederguard.intervals.assumptions import ROUNDING, SIDES, largest, meet
from feederguard.intervals.radial.tree import Tree

MOST_PORTS = 20
"""The search's work grows with the third power of the ports. Up to here it takes a millisecond."""
_PROGRAMMES = 10  # at most, for each end
_CLOSE_ENOUGH = 0.1


class TreeSearch:
    """Each squared voltage is exactly linear in the ports' P and Q, the root's squared voltage,
    and one remainder for each branch: what losses, shunts, taps, unmetered power and an error in
    the impedance add to its drop. ``TreeProof`` has bounded those. Branches with the same ports
    beyond them share one variable."""

    def __init__(self, tree: Tree) -> None:
        size, branches = len(tree.ports), np.arange(len(tree.parent))
        beyond = (tree.position >= branches[:, None]) & (tree.position < tree.stop[:, None])
        beyond[0] = False
        groups, group_of = np.unique(beyond, axis=0, return_inverse=True)
        self._grouping = 1.0 * (np.arange(len(groups))[:, None] == group_of.ravel())
        centre = tree.impedance.mean(axis=2)
        other = tree.ward[:, :, None]
        self._radius = tree.impedance[..., 1] - centre
        self._fixed = 2 * (centre[:, :, None] * other).sum(axis=1)
        by_power = -2 * np.einsum("bi,bk,bj->ijk", beyond, centre, beyond).reshape(size, -1)
        voltages = np.c_[by_power, -1.0 * groups.T, np.ones(size)]
        # The substation meter bounds the sums of P and Q over each outgoing feeder.
        self._lines = tree.heads.lines if tree.heads else branches[:0]
        self._other = other[self._lines]
        sums = np.zeros((2 * len(self._lines), voltages.shape[1]))
        sums[:, : 2 * size] = np.kron(beyond[self._lines], np.eye(2))
        self._matrix = np.ascontiguousarray(np.r_[voltages, sums])

        ports, unmetered = np.arange(size), np.full(len(groups) + 1, size)
        self._meter = np.r_[ports.repeat(2), unmetered, ports, np.full(len(sums), size)]
        self._rows = np.tile(np.arange(len(self._matrix)), (size, 1))
        self._position = tree.position

    def narrow(
        self,
        level: FloatArray,
        reading: FloatArray,
        bounds: FloatArray,
        read: FloatArray,
        power: FloatArray,
        rest: FloatArray,
        liars: int,
    ) -> FloatArray | None:
        """Narrow the ports' squared voltages; None if no set of ``liars`` fits the readings.

        The arguments are intervals: each node's squared voltage; each port's reading of it, known
        powers and powers as read; each subtree's power, and the remainder of each drop.
        """
        wrong = 2 * (self._radius * largest(power)).sum(axis=1, keepdims=True) + ROUNDING / 100
        remainder = self._grouping @ (rest + self._fixed + wrong * SIDES)
        sums = (power[self._lines] - self._other).reshape(-1, 2)
        own, size = level[self._position], len(reading)
        known = np.concatenate([bounds.reshape(-1, 2), remainder, level[:1], own, sums])
        honest = known.copy()
        rows = slice(self._matrix.shape[1], self._matrix.shape[1] + size)
        honest[: 2 * size], honest[rows] = read.reshape(-1, 2), meet(own, reading)
        pool = liar_sets.Pool.empty(np.arange(size), self._rows, _PROGRAMMES)
        model = self._matrix, known, honest, self._meter, size + 1, int(liars)
        return known[rows] if liar_sets.narrow(*model, *pool, _CLOSE_ENOUGH, True) else None
