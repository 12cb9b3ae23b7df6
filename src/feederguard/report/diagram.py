"""A one-line diagram of a stored feeder, on which other charts put their marks."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from feederguard.report import style
from feederguard.report.schematic import Schematic, schematic

MOST_LABELS = 60
"""More names of buses than this would cover the lines."""
_MOST_NODES = 100  # beyond that, a stretch of line with nothing on it is drawn as one branch
_ROW_PX, _MAX_HEIGHT_PX = 38, 1000


def _shortened(full: Schematic, slacks: list[int], wanted: set[int]) -> tuple[Schematic, list[int]]:
    """A drawing without the nodes that only pass a line on, and each node's number in it."""
    kept = np.ones(len(full.places), bool)
    kept[[node for _, node in full.tree]] = False
    kept[[*wanted, *(node for tie in full.ties for node in tie)]] = True
    used = np.zeros(len(kept), int)  # how many of a node's branches lead to something kept
    for above, node in reversed(full.tree):
        kept[node] |= used[node] > 1
        used[above] += kept[node] or used[node] > 0
    number = (np.cumsum(kept) - 1).tolist()
    branches = []
    for above, node in full.tree:  # parents come before their children
        if kept[node]:
            branches.append((number[above], number[node]))
        else:
            number[node] = number[above]
    branches += [(number[a], number[b]) for a, b in full.ties]
    return schematic(int(kept.sum()), [number[node] for node in slacks], branches), number


def _tours(drawing: Schematic) -> list[list[Any]]:
    """For each tree, the corners of a walk out and back along every branch.

    A browser draws one long line far sooner than a town's thousands of short ones.
    """
    at = drawing.places.tolist()
    children: dict[int, list[int]] = {}
    for above, node in drawing.tree:
        children.setdefault(above, []).append(node)
    tours = []
    for root in sorted(children.keys() - {node for _, node in drawing.tree}):
        walk: list[Any] = []
        waiting: list[Any] = [root]  # nodes to visit, and places to pass
        while waiting:
            if isinstance(step := waiting.pop(), int):
                for child in children.get(step, ()):
                    corner = [at[step][0], at[child][1]]
                    waiting += [at[step], corner, child, corner]
                step = at[step]
            if walk[-1:] != [step]:
                walk.append(step)
        points = np.array(walk)
        heading = np.sign(np.diff(points, axis=0))
        turns = np.concatenate([[True], (heading[1:] != heading[:-1]).any(axis=1), [True]])
        tours.append(points[turns].tolist())
    return tours


def _wires(paths: list[list[Any]], name: str, dash: str, shape: str) -> dict[str, Any]:
    points = [point for path in paths for point in (*path, (None, None))]
    x, y = [x for x, _ in points], [y for _, y in points]
    line = {"color": style.FAINT, "width": 1.3, "dash": dash, "shape": shape, "simplify": False}
    listed = dash != "solid"
    return style.scatter("lines", x, y, name=name, line=line, hoverinfo="skip", showlegend=listed)


class Diagram:
    """The places of the buses in a run's ``layout.json``, and traces at those places.

    Attributes:
        dot_px: A size for a customer's dot that suits their number.
    """

    def __init__(self, layout: Mapping[str, Any]) -> None:
        slacks, buses = layout["slack_nodes"], layout["buses"]
        branches = [(branch["from"], branch["to"]) for branch in layout["branches"]]
        drawing, number = schematic(layout["nodes"], slacks, branches), list(range(layout["nodes"]))
        substations = set(layout.get("substation_buses", ()))
        if layout["nodes"] > _MOST_NODES:
            wanted = {bus["node"] for bus in buses if bus["customer"] or bus["bus"] in substations}
            drawing, number = _shortened(drawing, slacks, wanted)
        self._drawing, self._at = drawing, drawing.places.tolist()
        self._slacks = [number[node] for node in slacks]
        self._node_of = {bus["bus"]: number[bus["node"]] for bus in buses}
        customers = sum(bus["customer"] for bus in buses)
        self.dot_px = 8 if customers <= MOST_LABELS else 6 if customers < 400 else 3

    def traces(self) -> list[dict[str, Any]]:
        """The branches and the sources."""
        at = self._at
        traces = [_wires(_tours(self._drawing), "branch", "solid", "linear")]
        if ties := self._drawing.ties:
            # Bowed, or a tie would seem to touch the nodes between its ends.
            bows = [[at[a], (np.add(at[a], at[b]) / 2 + 0.4).tolist(), at[b]] for a, b in ties]
            traces.append(_wires(bows, "closes a loop", "dot", "spline"))
        square = {"symbol": "square", "size": self.dot_px + 5, "color": style.INK}
        return [*traces, self._marks(self._slacks, "source", square) | {"hoverinfo": "name"}]

    def _marks(self, nodes: list[int], name: str, marker: Mapping[str, Any]) -> dict[str, Any]:
        x, y = ([self._at[node][axis] for node in nodes] for axis in (0, 1))
        return style.scatter("markers", x, y, name=name, marker=marker, cliponaxis=False)

    def dots(
        self, buses: Iterable[Any], name: str, marker: Mapping[str, Any], **more: Any
    ) -> dict[str, Any]:
        """A mark at each bus, whose ``customdata`` is that bus. ``more`` are keys of the trace."""
        listed = buses.tolist() if isinstance(buses, np.ndarray) else list(buses)
        marks = self._marks([self._node_of[bus] for bus in listed], name, marker)
        return marks | {"customdata": listed, "hoverinfo": "skip", **more}

    def labels(
        self, buses: Iterable[Any], texts: Sequence[str], clear_px: Any = 8
    ) -> dict[str, Any]:
        """A text above each bus, clear of a mark of the size ``clear_px``."""
        return self.dots(
            buses,
            "bus",
            {"size": clear_px, "opacity": 0},
            mode="markers+text",
            text=[style.text(text) for text in texts],
            textposition="top center",
            textfont={"size": 11, "color": style.INK},
            showlegend=False,
        )

    def chart(self, traces: list[dict[str, Any]], **layout: Any) -> style.Chart:
        """A chart of these traces, which should begin with those of ``traces()``."""
        columns, rows = self._drawing.places.max(axis=0).tolist()
        row_px = _ROW_PX if self.dot_px == 8 else _ROW_PX // 2
        frame = {
            "xaxis": {"visible": False, "range": [-0.5 - 0.01 * columns, 1.01 * columns + 0.5]},
            "yaxis": {"visible": False, "range": [1.01 * rows + 0.6, -0.9 - 0.01 * rows]},
            "margin": {"l": 16, "r": 16, "t": 44, "b": 12},
            "hovermode": "closest",
        }
        return style.chart(traces, min(150 + row_px * rows, _MAX_HEIGHT_PX), **frame | layout)
