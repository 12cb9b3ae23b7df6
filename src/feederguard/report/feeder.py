"""The feeder as a one-line diagram, with attacked and suspected meters marked."""

from __future__ import annotations

from typing import Any

import numpy as np

from feederguard.report import style
from feederguard.report.schematic import schematic
from feederguard.report.view import View
from feederguard.report.words import count

_MOST_LABELS = 45  # more bus numbers than this would cover the lines
_ROW_PX, _MAX_HEIGHT_PX = 38, 1000


def _wires(paths: list[list[Any]], name: str, dash: str, shape: str) -> dict[str, Any]:
    points = [point for path in paths for point in (*path, (None, None))]
    return {
        "type": "scatter",
        "mode": "lines",
        "x": [x for x, _ in points],
        "y": [y for _, y in points],
        "name": name,
        "line": {"color": style.FAINT, "width": 1.3, "dash": dash, "shape": shape},
        "hoverinfo": "skip",
        "showlegend": dash != "solid",
    }


def feeder_chart(view: View, shown: str | None) -> style.Chart:
    """``shown`` is the method whose suspects are marked. A customer's ``customdata`` is its bus."""
    layout, series = view.run.layout, view.series
    branches = [(branch["from"], branch["to"]) for branch in layout["branches"]]
    drawing = schematic(layout["nodes"], layout["slack_nodes"], branches)
    at, node_of = drawing.places.tolist(), {bus["bus"]: bus["node"] for bus in layout["buses"]}
    columns, rows = drawing.places.max(axis=0).tolist()
    size = 8 if len(series.buses) <= _MOST_LABELS else 6 if len(series.buses) < 400 else 3.5

    def dots(nodes: list[int], name: str, marker: dict[str, Any], **more: Any) -> dict[str, Any]:
        x, y = [at[node][0] for node in nodes], [at[node][1] for node in nodes]
        return {"type": "scatter", "mode": "markers", "x": x, "y": y, "name": name} | {
            "marker": marker,
            "cliponaxis": False,
            **more,
        }

    def meters(chosen: np.ndarray, name: str, marker: dict[str, Any]) -> dict[str, Any]:
        buses = series.buses[chosen].tolist()
        nodes = [node_of[bus] for bus in buses]
        return dots(nodes, name, marker, customdata=buses, hoverinfo="skip")

    def story(position: int) -> str:
        steps = {"attacked": series.attacked_steps} | {
            f"suspected by {method}": series.suspect_steps[method] for method in view.accusers
        }
        lines = [f"{k} in {count(v[position], 'step')}" for k, v in steps.items() if v[position]]
        return "<br>".join(map(style.text, [view.label(series.buses[position]), *lines]))

    elbows = [[at[a], (at[a][0], at[b][1]), at[b]] for a, b in drawing.tree]
    traces = [_wires(elbows, "branch", "solid", "linear")]
    if drawing.ties:
        # Bowed, or a tie would seem to touch the nodes between its ends.
        bows = [[at[a], (np.add(at[a], at[b]) / 2 + 0.4).tolist(), at[b]] for a, b in drawing.ties]
        traces.append(_wires(bows, "closes a loop", "dot", "spline"))
    square = {"symbol": "square", "size": size + 5, "color": style.INK}
    traces.append(dots(layout["slack_nodes"], "slack", square, hoverinfo="name"))
    inverter = np.isin(series.buses, layout["inverter_buses"])
    for chosen, name, marker in (
        (~inverter, "customer", {"size": size, "color": style.MUTED}),
        (inverter, "with inverter", {"size": size + 1, "color": style.GREEN, "symbol": "diamond"}),
    ):
        stories = [story(int(position)) for position in np.flatnonzero(chosen)]
        traces.append(meters(chosen, name, marker) | {"hoverinfo": "text", "hovertext": stories})
    marked = series.attacked_steps > 0
    cross = {"symbol": "x", "size": 12, "color": style.VERMILION}
    traces.append(meters(marked, "attacked", cross))
    ring = {"symbol": "circle-open", "size": 20, "color": style.BLUE, "line": {"width": 2}}
    for method in view.accusers:
        suspected = series.suspect_steps[method] > 0
        marked = marked | suspected
        trace = meters(suspected, f"suspected by {style.text(method)}", ring)
        traces.append(trace | {"visible": method == shown, "meta": {"method": method}})
    labelled = marked | (len(marked) <= _MOST_LABELS)
    if labelled.sum() <= _MOST_LABELS:
        traces.append(
            meters(labelled, "bus number", {"size": np.where(marked, 20, 8)[labelled].tolist()})
            | {
                "mode": "markers+text",
                "text": [str(bus) for bus in series.buses[labelled]],
                "textposition": "top center",
                "textfont": {"size": 11, "color": style.INK},
                "showlegend": False,
            }
        )
        traces[-1]["marker"]["opacity"] = 0
    return style.chart(
        traces,
        min(130 + (_ROW_PX if size == 8 else _ROW_PX // 2) * rows, _MAX_HEIGHT_PX),
        xaxis={"visible": False, "range": [-0.5 - 0.01 * columns, 1.01 * columns + 0.5]},
        yaxis={"visible": False, "range": [1.01 * rows + 0.6, -0.9 - 0.01 * rows]},
        margin={"l": 16, "r": 16, "t": 44, "b": 12},
        hovermode="closest",
    )
