"""Interval sums of the power that each subtree consumes, with up to M false readings."""

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard._base.channels import P
from feederguard.intervals.assumptions import SIDES, Assumptions, Claims, is_empty, meet, times
from feederguard.intervals.radial.kernels import subtree_sums
from feederguard.intervals.radial.tree import Tree


class Flows:
    """``power``, of shape (nodes, 2, 2), bounds the MW and Mvar of each subtree's ports and wards.

    Each end is the sum as ``read``, with the ``liars`` ports that move it most put at their bounds.
    """

    def __init__(
        self, tree: Tree, assumptions: Assumptions, claims: Claims, read: FloatArray, liars: int
    ) -> None:
        self._tree, self._unmetered = tree, assumptions.unmetered_mva
        deviation = (claims.bounds - read).reshape(-1, 4)
        deviation[claims.trusted] = 0
        order = abs(deviation).argsort(axis=0)

        def sums(power: FloatArray, liars: int) -> FloatArray:
            value = power.reshape(-1, 4)
            total = subtree_sums(tree.parent, tree.position, value, deviation, order, liars)
            return np.reshape(total, (-1, 2, 2)) + tree.ward[:, :, None]

        self.power = sums(read, liars)
        self._sent: FloatArray | None = None
        if (heads := tree.heads) and claims.substation is not None:
            self._sent = np.zeros((len(heads.lines), 2, 2))
            np.add.at(self._sent, heads.line_of, claims.substation[heads.line_rows, P:])
            # A subtree takes its feeder's total less what the rest takes. That is bounded by the
            # rest's bounds. It is also at least the feeder's lower end less the subtree's
            # readings, as a lie in the rest is a lie in the feeder too. Likewise the upper end.
            self._below = below = np.flatnonzero(heads.above >= 0)
            top, bounds = heads.lines[heads.above[below]], sums(claims.bounds, 0)
            rest = meet(bounds[top] - bounds[below], self.power[top] - sums(read, 0)[below])
            self._rest = rest[..., ::-1]

    def narrow(self, beyond: FloatArray, squared: FloatArray) -> float:
        """Use the substation meter, given the losses and shunts ``beyond`` each branch's near end.

        Returns the largest gain in MW, or -1 if an interval came out empty.
        """
        if self._sent is None or not (heads := self._tree.heads):
            return 0.0
        busbar = squared[self._tree.parent[heads.lines]]
        charging = times(heads.charging, busbar[:, None])
        others = beyond[heads.lines] + charging + self._unmetered * SIDES
        total, before = self._sent - others[..., ::-1], self.power[self._below]
        self.power[self._below] = after = meet(before, total[heads.above[self._below]] - self._rest)
        return -1.0 if is_empty(after).any() else float(abs(after - before).max(initial=0))
