"""Where substation meters sit, and what they read: ``|V|`` and ``S = V conj(I)``."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from feederguard._base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from feederguard.grid.network.blocks import scatter
from feederguard.grid.network.model import Network
from feederguard.grid.network.ports import Ports, voltage_between

LEVEL_RATIO = 1.2
"""A transformer between closer voltages is a regulator."""
_NEUTRAL = 4


@dataclass(frozen=True, eq=False)
class Substations:
    """A row for each phase of each feeder that leaves a busbar, or of each named branch.

    A busbar is the low side of a three-phase transformer, or a source's bus that supplies
    customers with no such transformer between. A named branch's is its end towards the source.
    """

    names: tuple[str, ...]
    """Of the element with which the feeder begins."""
    buses: NDArray[Any]
    phases: NDArray[Any] | None
    nodes: IntArray
    voltage: sparse.csr_array
    """From the nodes' potentials to each row's voltage, against its busbar's neutral."""
    current: sparse.csr_array
    """From the nodes' potentials to the current that leaves the busbar."""

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def reads_voltage(self) -> BoolArray:
        """A busbar's voltage is read once for each phase, in its first row."""
        return np.diff(self.nodes, prepend=-1) != 0

    def measure(self, potentials: ComplexArray) -> FloatArray:
        """Shape (3, rows): the voltage, NaN where it is not read, and the P and Q sent out."""
        voltage = self.voltage @ potentials
        power = voltage * (self.current @ potentials).conj()
        vm_pu = np.where(self.reads_voltage, abs(voltage), np.nan)
        return np.array([vm_pu, power.real, power.imag])


def _busbars(network: Network, ports: Ports) -> tuple[BoolArray, set[tuple[int, str]]]:
    """Which sites are busbars, and the (site, name) of each element that feeds one."""
    sites, edges = network.sites, network.edges
    count, kinds = sites.max() + 1, np.array(edges.kinds, object)
    kv, whole = np.zeros(count), np.zeros(count, bool)
    kv[sites] = network.node_kv
    whole[sites[network.node_phase == 0]] = True
    whole |= np.bincount(sites, np.isin(network.node_phase, (1, 2, 3))) == 3
    down = kv[edges.start] > kv[edges.end]
    low, high = np.where(down, edges.end, edges.start), np.where(down, edges.start, edges.end)
    steps = (kinds == "transformer") & (kv[high] > LEVEL_RATIO * kv[low]) & whole[low]

    joined = (np.ones((~steps).sum()), (edges.start[~steps], edges.end[~steps]))
    zone = connected_components(sparse.csr_array(joined, shape=(count, count)), directed=False)[1]
    source = np.zeros(count, bool)
    source[sites[network.slack_nodes]] = True
    source[edges.start[kinds == "source"]] = source[edges.end[kinds == "source"]] = True
    busbar = source & np.isin(zone, zone[sites[ports.plus]])
    busbar[low[steps]] = True
    feeding = {(int(low[i]), edges.names[i]) for i in np.flatnonzero(steps)}
    return busbar, feeding


def _conductors(network: Network, at: BoolArray) -> Iterator[tuple[int, str, str, Any, Any]]:
    """Each conductor on a node in ``at``: node, name, kind, and its row of the primitive matrix."""
    for blocks in network.blocks:
        for i, k in np.argwhere(np.r_[at, False][blocks.nodes]).tolist():
            node, name = int(blocks.nodes[i, k]), blocks.names[i]
            yield node, name, blocks.kind, blocks.nodes[[i]], blocks.admittance[[i], k][:, None]


def _upstream_ends(network: Network, branches: Collection[str]) -> set[tuple[int, str]]:
    """The (site, name) of each of these branches, at the end that is nearest to a source."""
    edges, count = network.edges, network.sites.max() + 1
    graph = sparse.csr_array((np.ones(len(edges.start)), (edges.start, edges.end)), (count, count))
    sources = np.unique(network.sites[network.slack_nodes])
    hops = dijkstra(graph, directed=False, indices=sources, unweighted=True, min_only=True)
    names, ends = np.array(edges.names), np.array([edges.start, edges.end])
    return {
        (min(ends[:, names == name].ravel().tolist(), key=hops.item), name) for name in branches
    }


def find_substations(network: Network, ports: Ports, branches: Collection[str] = ()) -> Substations:
    """The meters on these branches, or else on each feeder that leaves a busbar."""
    sites, phase, named = network.sites, network.node_phase, _upstream_ends(network, branches)
    busbar, feeding = _busbars(network, ports)
    if named:
        busbar = np.isin(range(len(busbar)), [site for site, _ in named])
    found = list(_conductors(network, busbar[sites] & (phase < _NEUTRAL) & (network.node_bus >= 0)))
    in_series = set(network.edges.names)
    leaving = sorted(
        {
            (node, name)
            for node, name, kind, *_ in found
            if kind not in ("shunt", "source") and name in in_series
            for end in [(int(sites[node]), name)]
            if (end in named if named else end not in feeding)
        }
    )
    row_of = {key: np.array([[row]]) for row, key in enumerate(leaving)}
    parts = [(row_of[n, name], at, y) for n, name, _, at, y in found if (n, name) in row_of]
    nodes = np.array([node for node, _ in leaving], np.int64)
    neutral = np.full(len(busbar), -1)
    neutral[sites[phase == _NEUTRAL]] = np.flatnonzero(phase == _NEUTRAL)
    return Substations(
        names=tuple(name for _, name in leaving),
        buses=np.array([network.bus_names[b] for b in network.node_bus[nodes]], ports.bus.dtype),
        phases=None if ports.phase is None else np.array([*"-abc"], object)[phase[nodes]],
        nodes=nodes,
        voltage=voltage_between(nodes, neutral[sites[nodes]], network.size),
        current=scatter(parts, (len(nodes), network.size)).tocsr(),
    )
