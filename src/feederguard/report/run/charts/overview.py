"""The picture that a report leads with: the range of the feeder's voltages over time."""

from typing import Any

import numpy as np

from feederguard.report import style
from feederguard.report.run.charts.voltage import axis_range, line_traces, outline, with_volts
from feederguard.report.run.compared import own_label
from feederguard.report.run.ports import PortLabels
from feederguard.report.run.series import ChartSeries, read_series
from feederguard.report.run.view import View

_OTHER_COLORS = (style.BLUE, style.GREEN, style.PURPLE, style.ORANGE)

_Pair = tuple[ChartSeries, str, str, dict[str, Any]]
"""A series, the prefix and the method of its lowest and highest voltage, and their line."""


def _pairs(view: View) -> dict[str, _Pair]:
    series = view.series
    if not view.run.has_truth:
        line = {"color": style.BLUE, "width": 1.8}
        return {f"{view.method} estimate": (series, "", view.method, line)}
    pairs: dict[str, _Pair] = {}
    if view.has_twin:
        pairs["no attack"] = series, "twin ", "", style.TWIN_LINE
    for index, other in enumerate(view.compared):
        line = {"color": _OTHER_COLORS[index % len(_OTHER_COLORS)], "width": 1.6}
        pairs[other.label] = read_series(other.run, PortLabels(other.run), ()), "", "", line
    name = own_label(view.run) if view.compared else "under attack" if view.has_twin else "true"
    return pairs | {name: (series, "", "", {"color": style.INK, "width": 1.8})}


def overview_chart(view: View) -> style.Chart:
    """The highest and the lowest voltage of any port, and the lie at the most telling one."""
    series = view.series
    lines = [
        (name, side, own.time_s, own.totals[prefix + side, method], line)
        for name, (own, prefix, method, line) in _pairs(view).items()
        for side in ("highest", "lowest")
    ]
    if view.lie_is_shown:
        reported = series.voltages["reported", ""][:, series.columns(view.telling_port)]
        name = f"reported by {view.ports.place(view.telling_port)}"
        during = np.zeros(len(reported), bool)
        for start_s, stop_s in view.windows_s:
            during |= (start_s <= series.time_s) & (series.time_s < stop_s)
        lie = np.where(during, reported, np.nan)
        lines.append(
            (name, "highest", series.time_s, lie, {"color": style.VERMILION, "width": 1.3})
        )
    ends = axis_range(view, [values for *_, values, _ in lines])
    traces = []
    for (name, _, time_s, high, line), (*_, low, _) in zip(lines[::2], lines[1::2], strict=False):
        x, y = outline(view.times(time_s), np.clip(low, *ends), np.clip(high, *ends))
        color = style.tint(line["color"], 0.25 if line is style.TWIN_LINE else 0.07)
        band = style.scatter("none", x, y, fill="toself", fillcolor=color, hoverinfo="skip")
        label = style.text(name)
        traces.append(band | {"name": label, "legendgroup": label, "showlegend": False})
    for name, side, time_s, values, line in lines:
        parts = line_traces(view.times(time_s), values, ends, style.text(name), line)
        parts[0]["showlegend"] = side == "highest"
        traces += parts
    chart = style.chart(
        traces,
        380,
        xaxis=view.time_axis(),
        yaxis=style.axis("Range of all voltages (pu)", range=ends.tolist(), hoverformat=".4f"),
        shapes=view.attack_shapes() + view.limit_shapes(),
        hovermode="x unified",
    )
    return with_volts(chart, view, view.ports.common_base_v)
