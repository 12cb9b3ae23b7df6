"""Charts of a whole feeder over time: suspects, errors and the operator's orders."""

from math import ceil
from typing import Any

import numpy as np

from feederguard.report import style
from feederguard.report.run.charts.voltage import axis_range, line_traces
from feederguard.report.run.series import CLEAR, FOUND, MISSED, WRONGED
from feederguard.report.run.tally import Subject
from feederguard.report.run.view import MAX_SUSPECT_ROWS, View

_SUSPECT_COLUMNS = 720  # no narrower than a pixel, or a single step would vanish
_ERROR_SCALE_PU = (1e-6, 1.0)
STATE_COLORS = {CLEAR: "#f4f6f7", FOUND: style.BLUE, MISSED: style.ORANGE, WRONGED: style.INK}


def state_names(view: View) -> dict[int, str]:
    if not view.run.has_truth:
        return {FOUND: "suspected"}
    return {
        FOUND: "attacked and suspected",
        MISSED: "attacked, not suspected",
        WRONGED: "suspected while honest",
    }


def suspects_chart(view: View, subject: Subject, shown: str) -> style.Chart:
    """A row per marked meter or inverter. Each trace's ``meta`` names its method."""
    series, marks = view.series, view.tally.marks[subject]
    meters = np.sort(marks.ranked()[:MAX_SUSPECT_ROWS])
    rows = series.columns(view.ports.first[meters])
    starts_s = series.time_s if series.stride == 1 else series.time_s[::2]
    columns = np.arange(0, len(starts_s), ceil(len(starts_s) / _SUSPECT_COLUMNS))
    edges = view.times([*starts_s[columns], series.time_s[-1] + view.step_s])
    scale = [
        [(state + end) / len(STATE_COLORS), color]
        for state, color in STATE_COLORS.items()
        for end in (0, 1)
    ]
    traces: list[dict[str, Any]] = [
        {
            "type": "heatmap",
            "x": edges,
            "y": [f"bus {style.text(bus)}" for bus in view.ports.meter_buses[meters]],
            "z": np.maximum.reduceat(series.states[subject, method][:, rows], columns).T.tolist(),
            "zmin": -0.5,
            "zmax": len(STATE_COLORS) - 0.5,
            "colorscale": scale,
            "showscale": False,
            "ygap": 3,
            "hovertemplate": "%{y} at %{x}<extra></extra>",
            "visible": method == shown,
            "meta": {"method": method},
        }
        for method in marks.suspected
    ]
    for state, name in state_names(view).items():
        marker = {"symbol": "square", "size": 12, "color": STATE_COLORS[state]}
        traces.append(style.scatter("markers", [None], [None], name=name, marker=marker))
    chart = style.chart(
        traces,
        110 + max(len(rows) * (26 if len(rows) < 16 else 16), 40),
        xaxis=view.time_axis() | {"range": [edges[0], edges[-1]]},
        yaxis=style.axis(
            subject.noun.title(),
            type="category",
            range=[len(rows) - 0.5, -0.5],
            showgrid=False,
            dtick=1,
        ),
    )
    chart["layout"]["legend"] |= {"itemclick": False, "itemdoubleclick": False}
    return chart


def errors_chart(view: View) -> style.Chart:
    """Each method's largest error in each step, on a logarithmic axis."""
    x = view.times(view.series.time_s)
    errors = {method: view.series.totals["error", method] for method in view.estimators}
    seen = np.clip(np.concatenate(list(errors.values())), *_ERROR_SCALE_PU)
    low = np.fmin.reduce(seen, initial=_ERROR_SCALE_PU[1])
    ends = low / 1.5, np.fmax.reduce(seen, initial=10 * low) * 1.5
    traces = []
    for method, values in errors.items():
        traces += line_traces(x, values, ends, style.text(method), style.line(view.styles[method]))
    return style.chart(
        traces,
        340,
        xaxis=view.time_axis(),
        yaxis=style.axis(
            "Largest error in the step (pu)",
            type="log",
            range=np.log10(ends).tolist(),
            dtick=1 if ends[1] > 300 * ends[0] else "D2",
            tickformat="~g",
            hoverformat=".2g",
        ),
        shapes=view.attack_shapes(),
        hovermode="x unified",
    )


def operator_chart(view: View) -> style.Chart:
    """The voltages that the operator believed in, above a panel for each thing it may change."""
    totals, operator = view.series.totals, view.run.settings["operator"]
    x, trusted = view.times(view.series.time_s), operator["trusts"]
    extremes = {
        (side, source): totals[side, source]
        for source in ("", trusted)
        for side in ("highest", "lowest")
        if (side, source) in totals
    }
    ends = axis_range(view, extremes.values())
    traces = []
    for (side, source), values in extremes.items():
        name = f"{style.text(source)} estimate" if source else "true"
        line = {"color": view.styles[source]["color"], "width": 1.5} if source else style.TRUE_LINE
        parts = line_traces(x, values, ends, name, line)
        parts[0]["showlegend"] = side == "highest"
        traces += parts
    taps, curtailed_kw = totals["tap_position", ""], 1000 * totals["curtailed_mw", ""]
    tap_axis = {"dtick": max(ceil(np.ptp(taps) / 4), 1)}
    power_axis = {"range": [end * (curtailed_kw.max() or 1) for end in (-0.05, 1.05)]}
    limit = 100 * totals["generation_share", ""]
    offered: list[tuple[str, str, np.ndarray, dict[str, Any]]] = [
        ("tap", "Tap position<br>(steps)", taps, tap_axis),
        ("reference", "Inverter<br>reference (pu)", totals["vm_ref_pu", ""], {}),
        ("curtail", "Generation limit<br>(% of rating)", limit, {"range": [-5, 105]}),
        ("curtail", "Curtailed<br>(kW)", curtailed_kw, power_axis),
    ]
    if (off := totals.get(("disconnected", ""))) is not None:
        count_axis = {"dtick": max(ceil(off.max() / 4), 1), "rangemode": "tozero"}
        offered.append(("disconnect", "Inverters<br>disconnected", off, count_axis))
    panels = [panel[1:] for panel in offered if panel[0] in operator["actions"]]
    share = 1 / (len(panels) + 2)
    axes = {
        "yaxis": style.axis(
            "Highest and lowest<br>voltage (pu)",
            range=ends.tolist(),
            domain=[len(panels) * share, 1],
            hoverformat=".4f",
        )
    }
    for index, (title, values, scale) in enumerate(panels):
        bottom = (len(panels) - 1 - index) * share
        domain = [bottom, bottom + 0.8 * share]
        axes[f"yaxis{index + 2}"] = style.axis(title, domain=domain, **scale)
        mode, name = "lines" if len(x) > 1 else "markers", title.replace("<br>", " ")
        trace = style.scatter(mode, x, style.numbers(values), name=name, showlegend=False)
        steps = {"color": style.MUTED, "width": 1.5, "shape": "hv"}
        traces.append(trace | {"yaxis": f"y{index + 2}", "line": steps})
    return style.chart(
        traces,
        90 + 130 * (len(panels) + 2),
        xaxis=view.time_axis(anchor=f"y{len(panels) + 1}" if panels else "y"),
        shapes=view.attack_shapes() + view.limit_shapes(),
        hovermode="x unified",
        **axes,
    )
