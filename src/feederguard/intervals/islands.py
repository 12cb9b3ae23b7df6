"""The parts of a grid that share no equation, and the proofs that apply to each."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from feederguard.arrays import BoolArray, IntArray
from feederguard.grid.feeder import Feeder
from feederguard.intervals.assumptions import Assumptions, Claims, Enclosure
from feederguard.intervals.causes import Proof
from feederguard.intervals.tree import Trees
from feederguard.intervals.tree_vote import TreeVote


def has_intervals(feeder: Feeder) -> BoolArray:
    """Which ports get a guaranteed interval."""
    return np.isin(feeder.nodes, feeder.forest.nodes) & (not feeder.network.controls)


class TreeIsland:
    """A balanced, radial island."""

    def __init__(self, trees: Trees, root: int, assumptions: Assumptions) -> None:
        self._trees, self._root, self._assumptions = trees, root, assumptions
        vote = TreeVote(trees.below(root), assumptions)
        self.ports, self.enclose = vote.ports, vote.enclose

    @cached_property
    def parts(self) -> Sequence[Proof]:
        """Outgoing feeders, whose proofs need nothing from outside them."""
        trees = (self._trees.below(top) for top in self._trees.feeders(self._root))
        return [TreeVote(tree, self._assumptions) for tree in trees if len(tree.ports)]


Island = TreeIsland


def find_islands(feeder: Feeder, assumptions: Assumptions) -> list[TreeIsland]:
    if feeder.network.controls:
        return []
    trees = Trees(feeder, assumptions.impedance_tolerance, assumptions.substation_error is not None)
    forest = feeder.forest
    served = np.unique(np.cumsum(forest.parent < 0)[trees.position[trees.position >= 0]] - 1)
    return [
        TreeIsland(trees, int(r), assumptions) for r in np.flatnonzero(forest.parent < 0)[served]
    ]
