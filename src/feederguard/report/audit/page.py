"""The page of an audit: exposure on the feeder, the worst attack, and the order of hardening."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from feederguard._base.text import counted
from feederguard.report import style, words
from feederguard.report.audit.words import action, between, finding, port_name, worst_row
from feederguard.report.diagram import MOST_LABELS, Diagram
from feederguard.report.page import Cell, Table, flat_settings
from feederguard.results.stored.audit import Audit

_SCALE = [[0, "#f1e9c6"], [0.5, style.ORANGE], [1, "#7a1f00"]]
_LISTED_PORTS = 12


def _verdict(value: Any) -> str:
    return "undecided" if pd.isna(value) else "yes" if value else "no"


def _tooltip(rows: pd.DataFrame, prefix: str) -> str:
    lines = []
    for row in rows.to_dict("records"):
        low, high = row[f"{prefix}_low_pu"], row[f"{prefix}_high_pu"]
        volts = between(low * row["base_v"], high * row["base_v"])
        lines.append(f"{port_name(row)}: {between(low, high)} pu, {volts} V")
    return "<br>".join(map(style.text, lines))


def _exposure_dots(audit: Audit, diagram: Diagram, prefix: str) -> dict[str, Any]:
    """Every customer, coloured by its most exposed port. Both drawings have the same scale."""
    customers = audit.exposure.groupby("bus", sort=False)
    largest = customers[f"{prefix}_low_pu"].max()
    marker = {
        "size": diagram.dot_px + 4,
        "color": style.numbers(largest, 4),
        "colorscale": _SCALE,
        "cmin": float(audit.exposure["hardened_low_pu"].min()),
        "cmax": float(audit.exposure["exposure_low_pu"].max()),
        "line": {"color": style.MUTED, "width": 0.6},
        "colorbar": {
            "title": {"text": "Exposure (pu)", "side": "right"},
            "thickness": 10,
            "outlinewidth": 0,
            "exponentformat": "none",
        },
    }
    tooltips = [_tooltip(rows, prefix) for _, rows in customers]
    more = {"hoverinfo": "text", "hovertext": tooltips, "showlegend": False}
    return diagram.dots(largest.index.tolist(), "customer", marker, **more)


def _ring(symbol: str, size: int, color: str) -> dict[str, Any]:
    return {"symbol": f"{symbol}-open", "size": size, "color": color, "line": {"width": 2}}


def _given(audit: Audit, diagram: Diagram) -> list[dict[str, Any]]:
    """The marks for the meters that are trusted already, or absent."""
    exposure, size = audit.exposure, diagram.dot_px + 13
    trusted = exposure["bus"][exposure["meter"] == "trusted"].unique().tolist()
    trusted += audit.layout.get("substation_buses", [])
    absent = exposure["bus"][exposure["meter"] == "none"].unique().tolist()
    dash = {"symbol": "line-ew-open", "size": diagram.dot_px, "color": style.INK}
    return [
        diagram.dots(trusted, "trusted", _ring("square", size, style.MUTED)),
        diagram.dots(absent, "no meter", dash),
    ]


def _feeder_chart(audit: Audit, diagram: Diagram) -> style.Chart:
    summary, exposure, size = audit.summary, audit.exposure, diagram.dot_px + 14
    lying, framed = summary["worst_meters"], summary["framed_meters"]
    traces = [*diagram.traces(), _exposure_dots(audit, diagram, "exposure")]
    traces += _given(audit, diagram)
    traces.append(diagram.dots(lying, "worst meters", _ring("circle", size, style.VERMILION)))
    traces.append(diagram.dots(framed, "blamed in their place", _ring("circle", size, style.BLUE)))
    for column, name, symbol, color in (
        ("can_hide", "a violation can be hidden", "triangle-down", style.PURPLE),
        ("can_fake", "a violation can be faked", "triangle-up", style.INK),
    ):
        buses = exposure["bus"][exposure[column].fillna(False)].unique().tolist()
        ring = _ring(symbol, size + 2, color) | {"line": {"width": 1.2}}
        traces.append(diagram.dots(buses, name, ring))
    named = exposure["bus"].unique().tolist()
    if len(named) > MOST_LABELS:
        named = list(dict.fromkeys([*lying, *framed, worst_row(audit)["bus"]]))[:MOST_LABELS]
    traces.append(diagram.labels(named, [str(bus) for bus in named], size - 2))
    return diagram.chart([trace for trace in traces if trace["x"]])


def _hardened_chart(audit: Audit, diagram: Diagram) -> style.Chart:
    traces = [*diagram.traces(), _exposure_dots(audit, diagram, "hardened")]
    traces += _given(audit, diagram)
    size, steps = diagram.dot_px + 14, list(enumerate(audit.summary["hardening"], 1))
    for kind, name, symbol in (
        ("trust", "trust this meter", "square"),
        ("add", "add a trusted meter", "diamond"),
        ("substation", "add a substation meter", "hexagon"),
    ):
        buses = [bus for _, step in steps if step["action"] == kind for bus in step["buses"]]
        traces.append(diagram.dots(buses, name, _ring(symbol, size, style.GREEN)))
    numbered = [(bus, f"step {number}") for number, step in steps for bus in step["buses"]]
    traces.append(diagram.labels([bus for bus, _ in numbered], [t for _, t in numbered], size))
    return diagram.chart([trace for trace in traces if trace["x"]])


def _benefit_chart(summary: Mapping[str, Any]) -> style.Chart:
    plans = {"": (summary["hardening"], "solid")}
    if summary["hardening"] != summary["hardening_without_substation"]:
        plans[", without a substation meter"] = summary["hardening_without_substation"], "dot"
    traces = []
    for suffix, (steps, dash) in plans.items():
        rows = [summary["exposure"], *steps]
        for key, name, color, symbol in (
            ("max", "largest", style.VERMILION, "square"),
            ("mean", "mean", style.BLUE, "circle"),
        ):
            gaps = [row[f"{key}_high_pu"] - row[f"{key}_low_pu"] for row in rows]
            bars = {"array": style.numbers(gaps, 3), "arrayminus": [0] * len(rows)}
            y = style.numbers([row[f"{key}_low_pu"] for row in rows], 4)
            trace = style.scatter("lines+markers", list(range(len(rows))), y, name=name + suffix)
            trace["error_y"] = {"symmetric": False, "thickness": 1, "width": 0, **bars}
            marker = {"symbol": symbol + ("-open" if suffix else ""), "size": 7}
            traces.append(trace | {"line": {"color": color, "dash": dash}, "marker": marker})
    return style.chart(
        traces,
        320,
        xaxis=style.axis("Steps of hardening", dtick=1),
        yaxis=style.axis("Exposure (pu)", rangemode="tozero", exponentformat="none"),
    )


def _steps_table(summary: Mapping[str, Any], steps: Sequence[Mapping[str, Any]]) -> Table:
    def row(name: str, figures: Mapping[str, Any]) -> list[Cell]:
        pairs = ((figures[f"{key}_low_pu"], figures[f"{key}_high_pu"]) for key in ("max", "mean"))
        return [Cell(name), *(Cell(between(low, high, 3)) for low, high in pairs)]

    rows = [row(f"{number}. {action(step)}", step) for number, step in enumerate(steps, 1)]
    headings = ["Step", "Largest exposure after it (pu)", "Mean exposure after it (pu)"]
    return Table(headings, [row("as it is", summary["exposure"]), *rows])


def _ports_table(exposure: pd.DataFrame) -> Table:
    rows = []
    for row in exposure.nlargest(_LISTED_PORTS, "exposure_low_pu").to_dict("records"):
        low, high, base_v = row["exposure_low_pu"], row["exposure_high_pu"], row["base_v"]
        cells = [Cell(port_name(row)), Cell(f"{low:.4f}"), Cell(f"{high:.4f}")]
        cells.append(Cell(between(low * base_v, high * base_v)))
        for verdict, depth in (("can_hide", "hidden_pu"), ("can_fake", "faked_pu")):
            beyond = f", by {words.figure(row[depth] * base_v)} V" if row[depth] else ""
            cells.append(Cell(_verdict(row[verdict]) + beyond))
        rows.append([*cells, Cell(words.listing(row["meters"]) or words.NOTHING)])
    bounds = ["At least (pu)", "At most (pu)", "In volts"]
    return Table(["Customer", *bounds, "Can be hidden", "Can be faked", "By the meters at"], rows)


def audit_context(audit: Audit) -> dict[str, Any]:
    """What the template ``audit.html`` shows."""
    summary, diagram = audit.summary, Diagram(audit.layout)
    settings, without = summary["scenario"], summary["hardening_without_substation"]
    charts = {"exposure": _feeder_chart(audit, diagram)}
    if summary["hardening"]:
        charts |= {"benefit": _benefit_chart(summary), "hardened": _hardened_chart(audit, diagram)}
    used = ("grid", "time", "loads", "inverters", "meters", "limits")
    return {
        "kind": "audit",
        "facts": [
            words.setting(settings["grid"]["source"]),
            counted(audit.exposure["bus"].nunique(), "customer"),
            f"M = {summary['max_attacked']}",
        ],
        "finding": finding(audit),
        "charts": charts,
        "voltages": None,
        "version": summary["version"],
        "liars": summary["max_attacked"],
        "ports": _ports_table(audit.exposure),
        "steps": _steps_table(summary, summary["hardening"]),
        "other_steps": _steps_table(summary, without) if without != summary["hardening"] else None,
        "settings": settings,
        "tables": flat_settings({name: settings[name] for name in used}),
    }
