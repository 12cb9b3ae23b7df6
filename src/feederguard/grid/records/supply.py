"""Which customers each transformer supplies."""

from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from feederguard._base.arrays import IntArray
from feederguard.grid.network import Network
from feederguard.grid.records.taps import Tap


class Supplied(NamedTuple):
    """The nodes that hang on one transformer alone, as their places in a list."""

    tap: Tap
    places: IntArray
    exponent: int
    """Their voltages go with the tap's ratio to this power: -1 if it is on the supplying side."""


def supplied_by(network: Network, taps: list[Tap], nodes: IntArray) -> list[Supplied]:
    """The transformers that are the only way to some of these nodes, the largest first."""
    if not taps:
        return []
    sites, edges = network.sites, network.edges
    joins, count = np.array([kind != "transformer" for kind in edges.kinds], bool), sites.max() + 1
    joined = sparse.csr_array(
        (np.ones(joins.sum()), (edges.start[joins], edges.end[joins])), (count, count)
    )
    zone = connected_components(joined, directed=False)[1]
    graph = nx.MultiGraph((-1, k) for k in np.unique(zone[sites[network.slack_nodes]]).tolist())
    for k in np.flatnonzero(~joins):
        graph.add_edge(zone.item(edges.start[k]), zone.item(edges.end[k]), key=edges.names[k])
    tree, by_name = nx.bfs_tree(graph, -1), {tap.name: tap for tap in taps}
    tapped_zone = {
        name: zone[sites[row[blocks.ends == by_name[name].winding].max()]]
        for blocks in network.blocks
        if blocks.kind == "transformer"
        for name, row in zip(blocks.names, blocks.nodes, strict=True)
        if name in by_name
    }
    zone_of_node, found = zone[sites[nodes]], dict[str, Supplied]()
    for ends in nx.bridges(graph):
        (name,), (near, far) = graph[ends[0]][ends[1]], ends if tree.has_edge(*ends) else ends[::-1]
        if name in by_name:
            places = np.flatnonzero(np.isin(zone_of_node, [far, *nx.descendants(tree, far)]))
            if name in found:  # a third winding
                places = np.union1d(places, found[name].places)
            found[name] = Supplied(by_name[name], places, -1 if tapped_zone[name] == near else 1)
    return sorted((s for s in found.values() if len(s.places)), key=lambda s: -len(s.places))
