"""The contents of the report on one run."""

from __future__ import annotations

from typing import Any

from feederguard.report.feeder import feeder_chart
from feederguard.report.finding import run_finding
from feederguard.report.page import SCORES, Cell, Table, flat_settings
from feederguard.report.timelines import (
    MAX_SUSPECT_ROWS,
    errors_chart,
    marked_positions,
    operator_chart,
    suspects_chart,
)
from feederguard.report.view import View
from feederguard.report.voltage import packed_voltages, voltage_chart
from feederguard.report.words import count, duration


def _score_keys(view: View) -> list[str]:
    """The scores that some method has. The plain counts stand in where there is no truth."""
    left_out = ("alarms", "accusations", "unestimated") if view.run.has_truth else ()
    return [
        key
        for key in SCORES
        if key not in left_out and any(scores[key] is not None for scores in view.scores.values())
    ]


def summary_context(view: View) -> dict[str, Any]:
    """The finding and the scores, which a notebook shows too."""
    summary, keys = view.run.summary, _score_keys(view)

    def error(method: str) -> float:
        rmse_pu = view.scores[method]["rmse_pu"]
        return float("inf") if rmse_pu is None else rmse_pu

    rows = [
        [Cell(method), *(Cell(SCORES[key].show(view.scores[method][key])) for key in keys)]
        for method in sorted(view.scores, key=error)
    ]
    return {
        "kind": "Simulation" if view.run.has_truth else "Recorded telemetry",
        "facts": [
            view.run.settings["grid"]["source"],
            count(summary["customers"], "customer"),
            f"{count(summary['steps'], 'step')} of {duration(view.step_s)}",
        ],
        "finding": run_finding(view),
        "scores": Table(["Method", *(SCORES[key].title for key in keys)], rows),
        "meanings": [SCORES[key] for key in keys],
        "stepped": summary["steps"] > 0,
    }


def _bus_groups(view: View) -> dict[str, list[tuple[int, str]]]:
    """The picker's options: a position and a label, with the interesting buses first."""
    marked = set(marked_positions(view).tolist())
    groups: dict[str, list[tuple[int, str]]] = {"Attacked": [], "Suspected": [], "Customers": []}
    for position, bus in enumerate(view.series.buses.tolist()):
        group = "Suspected" if position in marked else "Customers"
        group = "Attacked" if view.series.attacked_steps[position] else group
        groups[group].append((position, view.label(bus)))
    return {name: options for name, options in groups.items() if options}


def run_context(view: View) -> dict[str, Any]:
    run = view.run
    context = summary_context(view) | {
        "version": run.summary["version"],
        "has_truth": run.has_truth,
        "settings": run.settings,
        "tables": flat_settings(run.settings),
        "broken": run.summary["broken_assumptions"],
        "methods": list(view.scores),
        "banded": view.scores.get("subset-search", {}).get("median_width_pu") is not None,
        "charts": {},
        "voltages": None,
    }
    if not context["stepped"]:
        return context
    series, marked = view.series, len(marked_positions(view))
    accuser = view.accusers[0] if view.accusers else None
    charts = {
        "voltage": voltage_chart(view, series, view.telling_position, [view.method]),
        "feeder": feeder_chart(view, accuser),
    }
    if accuser and marked:
        charts["suspects"] = suspects_chart(view, accuser)
    if run.has_truth:
        charts["errors"] = errors_chart(view)
    if run.has_truth and "operator" in run.settings:
        charts["operator"] = operator_chart(view)
    return context | {
        "charts": charts,
        "voltages": packed_voltages(view),
        "bus_groups": _bus_groups(view),
        "position": view.telling_position,
        "accusers": view.accusers,
        "unlisted": max(marked - MAX_SUSPECT_ROWS, 0),
        "stride": series.stride,
        "stride_time": duration(series.stride * view.step_s),
    }
