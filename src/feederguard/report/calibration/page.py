"""The page of a calibration: the proposals on the feeder, and their test on held-out time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from feederguard._base.text import counted
from feederguard.report import style, words
from feederguard.report.calibration.words import change, finding, subject, suggestions
from feederguard.report.diagram import MOST_LABELS, Diagram
from feederguard.report.page import Cell, Table, flat_settings
from feederguard.results.stored.calibration import Calibration

_Entries = Sequence[Mapping[str, Any]]
_MOST_ROWS = 300
_WHEN = (
    ("before", "recorded", style.VERMILION, "square-open"),
    ("after", "corrected", style.BLUE, "circle"),
)


def _feeder_chart(calibration: Calibration) -> style.Chart:
    diagram, taps = Diagram(calibration.layout), calibration.taps
    customers = [bus["bus"] for bus in calibration.layout["buses"] if bus["customer"]]
    traces = [
        *diagram.traces(),
        diagram.dots(customers, "customer", {"size": diagram.dot_px, "color": style.FAINT}),
    ]
    labels: dict[Any, str] = {}
    for kind, entries, name, symbol, color in (
        ("taps", [e for e in taps if not e["or_lie"]], "behind a wrong tap", "square", style.GREEN),
        (
            "taps",
            [e for e in taps if e["or_lie"]],
            "wrong tap, or a lie",
            "square-open",
            style.ORANGE,
        ),
        ("phases", calibration.phases, "wrong phase", "circle-open", style.BLUE),
        ("powers", calibration.powers, "wrong power", "diamond-open", style.PURPLE),
        ("", calibration.suspects, "suspect", "x-thin-open", style.VERMILION),
        ("", calibration.undecided, "undecided", "triangle-up-open", style.MUTED),
    ):
        pairs = [
            (bus, e) for e in entries for bus in e.get("buses", [e.get("bus")]) if bus is not None
        ]
        texts = [f"{subject(e)}: {change(kind, e) if kind else e['why']}" for _, e in pairs]
        size = diagram.dot_px + (9 if symbol.endswith("open") else 1)
        marker = {
            "symbol": symbol,
            "size": size,
            "color": color,
            "line": {"width": 2, "color": color},
        }
        hover = {"hoverinfo": "text", "hovertext": [*map(style.text, texts)]}
        traces.append(diagram.dots([bus for bus, _ in pairs], name, marker, **hover))
        for bus, entry in (
            pair for pair in pairs if "bus" in pair[1] or len(pair[1]["buses"]) == 1
        ):
            moved = f"→{entry['proposed']}" if kind == "phases" else ""
            labels.setdefault(bus, f"{bus}{moved}")
    if len(labels) <= MOST_LABELS:
        traces.append(diagram.labels(list(labels), list(labels.values()), diagram.dot_px + 9))
    return diagram.chart([trace for trace in traces if trace["x"]])


def _per_meter_chart(rows: _Entries, column: str, title: str, **axis: Any) -> style.Chart:
    """A mark for each meter before and after. A value that no axis can show is left out."""
    places, names = list(range(len(rows))), [style.text(row["bus"]) for row in rows]
    names = [name + " (suspect)" * row["suspect"] for name, row in zip(names, rows, strict=True)]
    traces = []
    for when, name, color, symbol in _WHEN:
        sizes = style.numbers([row[f"{column}_{when}_pu"] or np.nan for row in rows], 3)
        marker = {"color": color, "symbol": symbol, "size": 7 if len(rows) <= MOST_LABELS else 4}
        hover = {"hovertext": names, "hoverinfo": "text+y+name"}
        traces.append(style.scatter("markers", places, sizes, name=name, marker=marker, **hover))
    ticks = {"tickvals": places, "ticktext": names} if len(rows) <= MOST_LABELS else {}
    xaxis = style.axis("Meter", showticklabels=bool(ticks), showgrid=False, **ticks)
    yaxis = style.axis(title, type="log", tickformat=".2~r", **axis)
    return style.chart(traces, 380, xaxis=xaxis, yaxis=yaxis)


def _table(headings: list[str], rows: list[list[str]]) -> Table | None:
    if more := rows[_MOST_ROWS:]:
        rows[_MOST_ROWS:] = [
            [f"{len(more):,} more", *[""] * (len(headings) - 2), "in calibration.json"]
        ]
    return Table(headings, [[Cell(text) for text in row] for row in rows]) if rows else None


def _proposals(calibration: Calibration, *kinds: str) -> Table | None:
    rows = [
        [subject(e), change(k, e), e["evidence"]] for k in kinds for e in calibration.summary[k]
    ]
    return _table(["Where", "Proposed", "Evidence"], rows)


def calibration_context(calibration: Calibration) -> dict[str, Any]:
    """What the template ``calibration.html`` shows."""
    summary, charts = calibration.summary, {"feeder": _feeder_chart(calibration)}
    settings, recording = summary["scenario"], summary["recording"]
    if rows := sorted(summary["validation"], key=lambda row: -row["error_before_pu"]):
        charts["errors"] = _per_meter_chart(rows, "error", "Leave-one-out error (pu)", dtick="D2")
    if tried := [row for row in rows if row["lie_tried"]]:
        sizes = summary["lies_pu"]
        axis = {"tickvals": sizes, "range": np.log10([0.8 * sizes[0], 1.25 * sizes[-1]]).tolist()}
        charts["lies"] = _per_meter_chart(tried, "named_lie", "Smallest lie named (pu)", **axis)
    undecided = [[subject(e), e["kind"], e["why"]] for e in calibration.undecided]
    return {
        "kind": "calibration",
        "facts": [
            words.setting(settings["grid"]["source"]),
            counted(recording["meters"], "meter"),
            counted(recording["steps"], "step"),
            f"M = {summary['max_attacked']}",
        ],
        "finding": finding(calibration),
        "charts": charts,
        "voltages": None,
        "version": summary["version"],
        "recording": recording,
        "proposals": _proposals(calibration, "phases", "taps", "powers", "lines"),
        "offsets": _proposals(calibration, "offsets"),
        "suspects": _table(
            ["Meter", "Why"], [[subject(e), e["why"]] for e in calibration.suspects]
        ),
        "undecided": _table(["Where", "Kind", "Why"], undecided),
        "suggestions": suggestions(calibration),
        "tables": flat_settings({name: settings[name] for name in ("grid", "loads", "meters")}),
    }
