"""The voltage at one port over time, and the data with which a report redraws it for another."""

import base64
from collections.abc import Collection
from typing import Any

import numpy as np

from feederguard.report import style
from feederguard.report.run.series import ChartSeries
from feederguard.report.run.view import View

ON_SCALE_PU = (0.5, 1.5)
"""No feeder runs outside this range, so a reading outside it does not stretch the axis."""
_PADDING = 0.06  # of the axis, at each end: room for the marks of off-scale values
_INTERVAL_REACH_PU = 0.05  # an interval stretches the axis this far past a limit, and is cut there
_LAST_IN_LEGEND = 2000  # plotly ranks the limits and the attack window at 1000
_TOP, _BELOW, _ABOVE, _MISSING = 65_532, 65_533, 65_534, 65_535
"""Codes in 16 bits: 0 to ``_TOP`` span a port's axis, in steps of 0.00002 pu or finer."""
_PLAIN_LINES: dict[str, tuple[str, dict[str, Any]]] = {
    "true": ("true", style.TRUE_LINE),
    "twin": ("true with no attack", {"color": style.GREEN, "width": 1.5, "dash": "dot"}),
    "reported": ("reported", {"color": style.VERMILION, "width": 1.2}),
}


def axis_range(view: View, lines: Collection[np.ndarray]) -> np.ndarray:
    """Rows of the lower and the upper end of an axis that shows the limits and the lines."""
    low, high = view.limits_pu
    for values in lines:
        shown = (values >= ON_SCALE_PU[0]) & (values <= ON_SCALE_PU[1])
        low = np.minimum(low, values.min(axis=0, where=shown, initial=np.inf))
        high = np.maximum(high, values.max(axis=0, where=shown, initial=-np.inf))
    return np.array([low - _PADDING * (high - low), high + _PADDING * (high - low)])


def _ranges(view: View, series: ChartSeries) -> np.ndarray:
    reach = view.limits_pu[0] - _INTERVAL_REACH_PU, view.limits_pu[1] + _INTERVAL_REACH_PU
    lines = [
        np.clip(values, *reach) if kind in ("low", "high") else values
        for (kind, _), values in series.voltages.items()
    ]
    return axis_range(view, lines)


def line_traces(
    x: list[Any], values: np.ndarray, ends: Any, name: str, line: dict[str, Any], **more: Any
) -> list[dict[str, Any]]:
    """A line, dots for the points that it cannot join, and triangles for those off the axis."""
    above, off = values > ends[1], (values > ends[1]) | (values < ends[0])
    shown = ~np.isnan(values) & ~off
    padded = np.pad(shown, 1)
    lone = shown & ~padded[:-2] & ~padded[2:]
    common = {"name": name, "legendgroup": name, **more}

    def marks(where: np.ndarray, y: np.ndarray, **marker: Any) -> dict[str, Any]:
        at = [x[i] for i in np.flatnonzero(where)], style.numbers(y[where])
        marker["color"] = line["color"]
        return style.scatter("markers", *at, marker=marker, showlegend=False, **common)

    y = style.numbers(np.where(shown, values, np.nan))
    symbols = np.where(above, "triangle-up", "triangle-down")[off].tolist()
    triangles = marks(off, np.where(above, ends[1], ends[0]), size=8, symbol=symbols)
    return [
        style.scatter("lines", x, y, line=line, **common),
        marks(lone, values, size=6) | {"hoverinfo": "skip"},
        triangles | {"cliponaxis": False, "hovertemplate": "off scale"},
    ]


def outline(x: list[Any], low: np.ndarray, high: np.ndarray) -> tuple[list[Any], list[Any]]:
    """The x and y of a closed shape for each stretch in which both edges are known."""
    edges = np.flatnonzero(np.diff(np.pad(~np.isnan(low + high), 1)))
    along, values = [], []
    for start, stop in edges.reshape(-1, 2):
        along += [*x[start:stop], *x[start:stop][::-1], None]
        values += [*style.numbers([*low[start:stop], *high[start:stop][::-1]]), None]
    return along, values


def with_volts(chart: style.Chart, view: View, base_v: float | None) -> style.Chart:
    """Add an axis on the right that gives the left one's per-unit values in volts."""
    if base_v is None:
        return chart
    layout = chart["layout"]
    layout["yaxis2"] = style.axis(
        "Voltage (V)" if view.ports.by_phase else "Voltage, line to line (V)",
        range=[end * base_v for end in layout["yaxis"]["range"]],
        overlaying="y",
        side="right",
        showgrid=False,
        tickmode="auto",
        tickformat=",~r",
        ticks="outside",
        tickcolor=style.FAINT,
    )
    # Plotly draws an axis only if a trace uses it.
    blank = {"type": "scatter", "x": [None], "y": [None], "yaxis": "y2", "name": "volts"}
    chart["data"].append(
        blank | {"showlegend": False, "hoverinfo": "skip", "meta": {"role": "axis"}}
    )
    return chart


def _title(view: View, port: int) -> str:
    return f"Voltage at {style.text(view.ports.place(port))} (pu)"


def voltage_chart(
    view: View, series: ChartSeries, port: int, shown: Collection[str]
) -> style.Chart:
    """Methods that are not in ``shown`` wait in the legend. Each trace's ``meta`` tells the
    report's script its role and its place in ``series.voltages``."""
    position = series.columns(port)
    x, ends = view.times(series.time_s), _ranges(view, series)[:, position]
    keys = list(series.voltages)
    intervals, lines = [], []
    for index, ((kind, method), table) in enumerate(series.voltages.items()):
        values = table[:, position]
        visible = True if not method or method in shown else "legendonly"
        if kind == "low":
            high = series.voltages["high", method][:, position]
            color = view.styles[method]["color"]
            title = "guaranteed interval" if method == "subset-search" else f"interval of {method}"
            edges = outline(x, np.clip(values, *ends), np.clip(high, *ends))
            band = style.scatter(
                "lines",
                *edges,
                name=style.text(title),
                fill="toself",
                fillcolor=style.tint(color, 0.14),
                line={"width": 0.6 if x[1:] else 16, "color": style.tint(color, 0.35)},
                hoverinfo="skip",
                visible=visible,
                legendrank=500 if visible is True else _LAST_IN_LEGEND + index,
                meta={"role": "interval", "low": index, "high": keys.index(("high", method))},
            )
            intervals.append(band)
        elif kind != "high":
            if method:
                name, line = f"{style.text(method)} estimate", style.line(view.styles[method])
            else:
                name, line = _PLAIN_LINES[kind]
            rank = index + (0 if visible is True else _LAST_IN_LEGEND)
            traces = line_traces(x, values, ends, name, line, visible=visible, legendrank=rank)
            for role, trace in zip(("line", "lone", "off"), traces, strict=True):
                lines.append({**trace, "meta": {"role": role, "line": index}})
    chart = style.chart(
        intervals + lines,
        440,
        xaxis=view.time_axis(),
        yaxis=style.axis(_title(view, port), range=ends.tolist(), hoverformat=".4f"),
        shapes=view.attack_shapes() + view.limit_shapes(),
        hovermode="x unified",
    )
    return with_volts(chart, view, view.ports.base_v[port])


def packed_voltages(view: View) -> dict[str, Any]:
    """Every line of every chosen port, as 16-bit codes in the order line, port, time."""
    series = view.series
    low, high = ranges = _ranges(view, series)
    lines = []
    for values in series.voltages.values():
        codes = np.rint((np.clip(values, low, high) - low) / (high - low) * _TOP)
        codes[values < low], codes[values > high] = _BELOW, _ABOVE
        codes[np.isnan(values)] = _MISSING
        lines.append(base64.b64encode(codes.T.astype("<u2").tobytes()).decode())
    return {
        "buses": [view.ports.buses[port] for port in series.ports],
        "titles": [_title(view, port) for port in series.ports],
        "bases": [view.ports.base_v[port] for port in series.ports],
        "x": view.times(series.time_s),
        "ranges": ranges.T.tolist(),
        "codes": {"top": _TOP, "below": _BELOW, "above": _ABOVE},
        "lines": lines,
    }
