"""Electrical distances as shortest paths through the conductors, by Dijkstra's algorithm."""

import heapq

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from feederguard._base.arrays import FloatArray, IntArray
from feederguard.grid.network.model import Network
from feederguard.grid.network.ports import Ports

# Behind service transformers the nearest meters can be anywhere. The search stops widening here,
# and takes the best of those that it has passed.
_NODES_PER_NEIGHBOUR = 25


class Distances:
    """The length of a path is the sum of the magnitudes of its series impedances, in pu."""

    def __init__(self, network: Network, ports: Ports) -> None:
        self._network, self._ports = network, ports
        lines, others = network.lines, network.admittance(without=("line", "shunt")).tocoo()
        start, end = np.r_[lines.start, others.row], np.r_[lines.end, others.col]
        admittance = abs(np.r_[lines.admittance.diagonal(), others.data])
        kept = (start != end) & (np.minimum(start, end) >= 0) & (admittance > 0)
        shape = network.size, network.size
        graph = sparse.csr_array((admittance[kept], (start[kept], end[kept])), shape=shape)
        self._graph = graph.maximum(graph.T).tocsr()
        self._graph.data = 1 / self._graph.data

    def _from(self, nodes: IntArray) -> FloatArray:
        return dijkstra(self._graph, indices=nodes, min_only=True)[self._ports.plus]

    def from_source(self) -> FloatArray:
        """Each port's distance from the nearest source."""
        return self._from(self._network.slack_nodes)

    def from_meter(self, meter: int) -> FloatArray:
        """Each port's distance from this meter."""
        return self._from(self._ports.plus[self._ports.meter == meter])

    def neighbours(self, count: int) -> IntArray:
        """Each meter and its nearest, ``count`` in all. A small island is filled up with others."""
        ports = self._ports
        meters_at: dict[int, list[int]] = {}
        nodes_of: list[list[int]] = [[] for _ in range(ports.meter[-1] + 1)]
        for node, meter in zip(ports.plus.tolist(), ports.meter.tolist(), strict=True):
            meters_at.setdefault(node, []).append(meter)
            nodes_of[meter].append(node)
        # Lengths count beyond the way to the nearest meter. That keeps the order of the meters,
        # and keeps the search from running down a main line before it enters any service line.
        graph = self._graph
        ahead, _, nearest = dijkstra(graph, True, ports.plus, True, min_only=True)
        ahead[np.isinf(ahead)], nearest = 0, nearest.tolist()
        detour = graph.data + ahead[graph.indices] - ahead.repeat(np.diff(graph.indptr))
        first, target, length = (part.tolist() for part in (graph.indptr, graph.indices, detour))
        rows = []
        for meter, nodes in enumerate(nodes_of):
            found, seen, queue = {meter: None}, set[int](), [(0.0, node) for node in sorted(nodes)]
            while queue and len(found) < count:
                distance, node = heapq.heappop(queue)
                found.update(dict.fromkeys(meters_at.get(nearest[node], ())))
                if node not in seen and len(seen) < _NODES_PER_NEIGHBOUR * count:
                    seen.add(node)
                    for k in range(first[node], first[node + 1]):
                        if target[k] not in seen:
                            heapq.heappush(queue, (distance + length[k], target[k]))
            found.update(dict.fromkeys(range(count)))
            rows.append(list(found)[:count])
        return np.array(rows, np.int64)
