"""The contents of the report on one run."""

from typing import Any

import numpy as np

from feederguard._base.text import counted
from feederguard.report.page import SCORES, Cell, Finding, Table, flat_settings
from feederguard.report.roc import roc_chart
from feederguard.report.run.cautions import assumptions, run_cautions, trust
from feederguard.report.run.charts.feeder import MOST_DOTS, feeder_chart
from feederguard.report.run.charts.overview import overview_chart
from feederguard.report.run.charts.timelines import errors_chart, operator_chart, suspects_chart
from feederguard.report.run.charts.voltage import packed_voltages, voltage_chart
from feederguard.report.run.finding import methods_finding, telemetry_finding
from feederguard.report.run.outcome import grid_finding, outcome_table
from feederguard.report.run.tally import INVERTERS, METERS, SUBJECTS
from feederguard.report.run.view import MAX_SUSPECT_ROWS, View
from feederguard.report.style import Chart
from feederguard.report.words import duration, setting

_COUNTS = ("alarms", "accusations", "inverter_accusations", "unestimated")


def _score_keys(view: View) -> list[str]:
    """The scores that some method has. The plain counts stand in where there is no truth."""
    left_out = _COUNTS if view.run.has_truth else ()
    return [
        key
        for key in SCORES
        if key not in left_out and any(s.get(key) is not None for s in view.scores.values())
    ]


def run_finding(view: View) -> Finding:
    """The lead: what happened to the grid, as far as the run knows it."""
    if not view.run.summary["steps"]:
        finding = Finding("The run failed before its first step.")
    else:
        finding = grid_finding(view) if view.run.has_truth else telemetry_finding(view)
        if not view.run.complete:
            finding.headline = f"Incomplete run. {finding.headline}"
    finding.cautions = run_cautions(view)
    return finding


def run_facts(view: View) -> list[str]:
    summary = view.run.summary
    customers = counted(summary["customers"], "customer")
    if view.ports.by_phase:
        customers += f" by phase ({counted(len(view.ports.buses), 'port')})"
    steps = f"{counted(summary['steps'], 'step')} of {duration(view.step_s)}"
    return [setting(view.run.settings["grid"].get("source", "own net")), customers, steps]


def summary_context(view: View) -> dict[str, Any]:
    """The findings and the scores, which a notebook shows too."""
    keys, stepped = _score_keys(view), view.run.summary["steps"] > 0

    def error(method: str) -> float:
        rmse_pu = view.scores[method]["rmse_pu"]
        return float("inf") if rmse_pu is None else rmse_pu

    rows = [
        [Cell(method), *(Cell(SCORES[key].show(view.scores[method].get(key))) for key in keys)]
        for method in sorted(view.scores, key=error)
    ]
    return {
        "kind": "Simulation" if view.run.has_truth else "Recorded telemetry",
        "facts": run_facts(view),
        "finding": run_finding(view),
        "methods_finding": methods_finding(view) if stepped and view.run.has_truth else None,
        "scores": Table(["Method", *(SCORES[key].title for key in keys)], rows),
        "meanings": [SCORES[key] for key in keys],
        "stepped": stepped,
    }


def _port_groups(view: View) -> dict[str, list[tuple[int, str]]]:
    """The picker's options: a column of the series and a label, the interesting ports first."""
    ports, marks = view.ports, view.tally.marks.values()
    attacked = np.any([own.attacked for own in marks], axis=0)
    marked = {meter for own in marks for meter in own.ranked().tolist()}
    groups: dict[str, list[tuple[int, str]]] = {"Attacked": [], "Suspected": [], "Customers": []}
    for column, port in enumerate(view.series.ports.tolist()):
        meter = int(ports.meter_of[port])
        group = "Suspected" if meter in marked else "Customers"
        group = "Attacked" if attacked[meter] else group
        groups[group].append((column, ports.named(ports.place(port), ports.buses[port])))
    return {name: options for name, options in groups.items() if options}


def _charts(view: View) -> dict[str, Chart]:
    """In the order of the page, in which the browser draws them."""
    run, charts = view.run, {}
    if run.has_truth or view.estimators:
        charts["overview"] = overview_chart(view)
    charts["voltage"] = voltage_chart(view, view.series, view.telling_port, [view.method])
    shown = next(iter(view.all_accusers), None)
    charts["feeder"] = feeder_chart(view, shown)
    for subject, name in ((METERS, "suspects"), (INVERTERS, "inverters")):
        marks = view.tally.marks[subject]
        if marks.suspected and len(marks.ranked()):
            own = shown if shown in marks.suspected else next(iter(marks.suspected))
            charts[name] = suspects_chart(view, subject, str(own))
    if run.has_truth and view.estimators:
        charts["errors"] = errors_chart(view)
    if view.roc:
        charts["roc"] = roc_chart(view.roc, view.scores, view.styles)
    if run.has_truth and "operator" in run.settings:
        charts["operator"] = operator_chart(view)
    return charts


def run_context(view: View) -> dict[str, Any]:
    run = view.run
    context = summary_context(view) | {
        "version": run.summary["version"],
        "has_truth": run.has_truth,
        "settings": run.settings,
        "tables": flat_settings(run.settings),
        "assumptions": assumptions(view),
        "trust": trust(view),
        "understood": [view.without_paths(line) for line in run.summary.get("understood") or ()],
        "methods": list(view.scores),
        "has_intervals": view.has_intervals,
        "charts": {},
        "voltages": None,
    }
    if not context["stepped"]:
        return context
    series, ports = view.series, view.ports
    return context | {
        "charts": _charts(view),
        "outcomes": outcome_table(view) if view.compared else None,
        "voltages": packed_voltages(view),
        "port_groups": _port_groups(view),
        "column": int(series.columns(view.telling_port)),
        "lines": (len(series.ports), len(ports.buses)),
        "all_dots": len(ports.first) <= MOST_DOTS,
        "by_phase": ports.by_phase,
        "accusers": view.accusers,
        "all_accusers": view.all_accusers,
        "inverter_accusers": list(view.tally.marks[INVERTERS].suspected),
        "unlisted": [
            max(len(view.tally.marks[s].ranked()) - MAX_SUSPECT_ROWS, 0) for s in SUBJECTS
        ],
        "stride": series.stride,
        "stride_time": duration(series.stride * view.step_s),
    }
