"""Places for a feeder's nodes in a one-line diagram, from its branches alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_PITCH = 2  # columns from node to node; a side branch starts in the column between
_GAP = 3  # columns and rows between two trees
_ASPECT = 1.8  # the width of the drawing to its height, where there are several trees


@dataclass(frozen=True)
class Schematic:
    places: np.ndarray
    """A column and a row for each node."""
    tree: list[tuple[int, int]]
    """Parent and child."""
    ties: list[tuple[int, int]]
    """The branches that close a loop, or join two trees."""


def _grow(roots: list[int], neighbours: list[list[int]], parent: dict[int, int]) -> None:
    """Breadth first, so that each node hangs from its nearest root."""
    parent |= {root: root for root in roots}
    queue = list(roots)
    for node in queue:
        for other in neighbours[node]:
            if other not in parent:
                parent[other] = node
                queue.append(other)


def _draw_tree(root: int, children: list[list[int]]) -> dict[int, tuple[int, int]]:
    """The longest path runs straight. Side branches hang below it, the farthest first, each in the
    first row that is free beneath all that is drawn, so no lines cross."""
    places: dict[int, tuple[int, int]] = {}
    floor: dict[int, int] = {}
    waiting = [(root, 0)]
    while waiting:
        node, column = waiting.pop()
        path = [node]
        while children[path[-1]]:
            path.append(children[path[-1]][0])
        span = range(column - 1, column + _PITCH * (len(path) - 1) + 1)
        row = 1 + max(floor.get(c, -1) for c in span)
        floor |= dict.fromkeys(span, row)
        for index, member in enumerate(path):
            places[member] = column + _PITCH * index, row
            waiting += [(child, places[member][0] + 1) for child in children[member][1:]]
    return places


def schematic(nodes: int, slacks: Sequence[int], branches: Sequence[tuple[int, int]]) -> Schematic:
    neighbours: list[list[int]] = [[] for _ in range(nodes)]
    for start, end in branches:
        neighbours[start].append(end)
        neighbours[end].append(start)
    parent: dict[int, int] = {}
    _grow(list(dict.fromkeys(slacks)), neighbours, parent)
    for node in range(nodes):
        if node not in parent:
            _grow([node], neighbours, parent)
    tree = [(above, node) for node, above in parent.items() if above != node]
    children: list[list[int]] = [[] for _ in range(nodes)]
    reach = [0] * nodes
    for above, node in reversed(tree):
        reach[above] = max(reach[above], reach[node] + 1)
        children[above].append(node)
    for group in children:
        group.sort(key=lambda node: (-reach[node], node))

    drawings = [_draw_tree(node, children) for node, above in parent.items() if above == node]
    sizes = [np.max(list(drawing.values()), axis=0) + _GAP for drawing in drawings]
    width = _PITCH * np.sqrt(_ASPECT / _PITCH * sum(size.prod() for size in sizes))
    places = np.zeros((nodes, 2), int)
    left = top = bottom = 0
    for drawing, (columns, rows) in zip(drawings, sizes, strict=True):
        if left and left + columns > width:
            left, top = 0, bottom
        places[list(drawing)] = np.add(list(drawing.values()), (left, top))
        left, bottom = left + columns, max(bottom, top + rows)
    ties = [(a, b) for a, b in branches if parent[a] != b and parent[b] != a]
    return Schematic(places, tree, ties)
