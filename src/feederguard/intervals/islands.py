"""The parts of a grid that share no equation, and the proof that applies to each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from feederguard._base.arrays import BoolArray, IntArray
from feederguard.errors import DesignError
from feederguard.grid.feeder import Feeder
from feederguard.grid.network.tree import find_forest
from feederguard.grid.records.taps import Tap
from feederguard.intervals.angles import Reach
from feederguard.intervals.assumptions import Assumptions
from feederguard.intervals.causes import Proof
from feederguard.intervals.general.certificates import Certificates, design_certificates
from feederguard.intervals.general.design import Design
from feederguard.intervals.radial.proof import TreeProof
from feederguard.intervals.radial.tree import Trees

MAX_CERTIFIED_PORTS = 10_000
"""The most ports in an island that is no balanced tree. The coefficients of the patches' far
variables grow with the square of this number."""


class Island:
    """A proof, and proofs of parts of the island that need nothing from outside them."""

    def __init__(
        self, proof: Proof, parts: Callable[[], Sequence[Proof]] = tuple, reach: Reach | None = None
    ) -> None:
        self.ports, self.enclose, self._parts = proof.ports, proof.enclose, parts
        self.reach_deg, self.reach = proof.reach_deg, reach or Reach(0.0, 0.0)

    @cached_property
    def parts(self) -> Sequence[Proof]:
        return self._parts()


def has_intervals(feeder: Feeder) -> BoolArray:
    """Which ports of a feeder the guarantee covers.

    It covers none if an element needs pandapower, such as a generator that holds its voltage, and
    no island of over 10,000 ports that is not a balanced tree.

    Args:
        feeder: The grid.

    Returns:
        A mask of shape (ports,).
    """
    island = _island_of(feeder)[feeder.ports.plus]
    small = np.bincount(island)[island] <= MAX_CERTIFIED_PORTS
    return (small | np.isin(feeder.ports.plus, feeder.forest.nodes)) & (not feeder.network.controls)


def needs_angles(feeder: Feeder, doubtful_taps: Sequence[Tap]) -> BoolArray:
    """Which ports' intervals rest on the band of angles."""
    feeder = _with_loops_of(doubtful_taps, feeder)
    return has_intervals(feeder) & ~np.isin(feeder.ports.plus, feeder.forest.nodes)


def _with_loops_of(taps: Sequence[Tap], feeder: Feeder) -> Feeder:
    """Parallel transformers whose taps may differ carry a circulating current, and are a loop."""
    if not taps or feeder.forest.is_single.all():
        return feeder
    return replace(feeder, forest=find_forest(feeder.network, {tap.name for tap in taps}))


def banded_sources(feeder: Feeder) -> tuple[int, ...]:
    """The sources that are nearest to none of the branches that ``meters.substation`` names."""
    if not feeder.edits.metered:
        return ()
    network = feeder.network
    roots, joined = network.slack_nodes, abs(network.admittance())
    nearest = dijkstra(joined, False, roots, True, unweighted=True, min_only=True)[2]
    read = network.slack_source[np.isin(roots, nearest[feeder.substations.nodes])]
    return tuple(np.setdiff1d(network.slack_source, read).tolist())


def find_islands(feeder: Feeder, assumptions: Assumptions) -> tuple[list[Island], list[str]]:
    """The islands that have a proof, and what keeps the others from having one."""
    if feeder.network.controls:
        return [], list(feeder.network.controls)
    feeder = _with_loops_of(assumptions.doubtful_taps, feeder)
    trees = Trees(feeder, assumptions)
    roots = np.flatnonzero(feeder.forest.parent < 0)
    served = np.searchsorted(roots, trees.position[trees.position >= 0], side="right") - 1
    islands = [
        Island(TreeProof(trees.below(top), assumptions), partial(_feeders, trees, top, assumptions))
        for top in roots[np.unique(served)].tolist()
    ]
    if (trees.position >= 0).all():
        return islands, []
    designs, obstacles = _designs(_DesignKey(feeder, assumptions))
    islands += [Island(Certificates(own, assumptions), reach=own.reach) for own in designs]
    return islands, obstacles


def _feeders(trees: Trees, root: int, assumptions: Assumptions) -> list[Proof]:
    found = (trees.below(top) for top in trees.feeders(root))
    return [TreeProof(tree, assumptions) for tree in found if len(tree.ports)]


@dataclass(unsafe_hash=True)
class _DesignKey:
    """A cache key: equal to another if the network and the values of all assumptions are equal."""

    feeder: Feeder = field(compare=False)
    assumptions: Assumptions = field(compare=False)
    values: tuple[object, ...] = field(init=False)

    def __post_init__(self) -> None:
        values = (getattr(self.assumptions, entry.name) for entry in fields(Assumptions))
        hashable = (v.tobytes() if isinstance(v, np.ndarray) else v for v in values)
        self.values = self.feeder.nodal, *hashable


@lru_cache(maxsize=6)
def _designs(key: _DesignKey) -> tuple[list[Design], list[str]]:
    """Design once in a process, for all the runs and estimators that ask the same."""
    feeder = key.feeder
    island_of, designs, obstacles = _island_of(feeder), [], []
    off_trees = feeder.ports.plus[~np.isin(feeder.ports.plus, feeder.forest.nodes)]
    for island, ports in zip(*np.unique(island_of[off_trees], return_counts=True), strict=True):
        if ports > MAX_CERTIFIED_PORTS:
            obstacles.append(f"an island of over {MAX_CERTIFIED_PORTS:,} ports that is no tree")
            continue
        try:
            designs.append(design_certificates(feeder, island_of == island, key.assumptions))
        except DesignError as error:
            obstacles.append(str(error))
    return designs, obstacles


def _island_of(feeder: Feeder) -> IntArray:
    """Each node's island: the connected components under elements, ports and sources."""
    network, at_ports = feeder.network, abs(feeder.ports.incidence(feeder.network.size))
    entries = np.ones(len(network.slack_nodes)), (network.slack_nodes, network.slack_source)
    at_sources = sparse.csr_array(entries, shape=(network.size, len(network.slack_vm_pu)))
    joined = abs(network.admittance()) + at_ports @ at_ports.T + at_sources @ at_sources.T
    return np.asarray(connected_components(joined, directed=False)[1], np.int64)
