"""The summary of a run, for the terminal."""

from __future__ import annotations

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from feederguard.report.finding import verdict_shares
from feederguard.report.words import count
from feederguard.study.results import StoredRun

_WITH_TRUTH = {
    "rmse_pu": ("RMS error\n(pu)", ".3g"),
    "max_error_pu": ("max error\n(pu)", ".3g"),
    "false_alarms": ("false\nalarms", ","),
    "missed_violations": ("missed\nviolations", ","),
    "precision": ("precision", ".2f"),
    "recall": ("recall", ".2f"),
    "ms_per_step": ("ms/\nstep", ".2f"),
}
_WITHOUT_TRUTH = {
    "alarms": ("alarms", ","),
    "accusations": ("accusations", ","),
    "unestimated": ("no estimate", ","),
    "ms_per_step": ("ms per step", ".2f"),
}
_STEP_NOTES = {
    "failed_steps": "gave no result",
    "unexplained_steps": "could not explain the readings",
    "inconsistent_steps": "proved an assumption broken",
}


def _method_notes(name: str, summary: dict[str, Any]) -> list[str]:
    scores = summary["methods"][name]
    notes = [
        f"{name} {text} in {count(scores[key], 'step')}."
        for key, text in _STEP_NOTES.items()
        if scores[key]
    ]
    if scores["median_width_pu"] is not None:
        misses = scores["bound_misses"]
        outcome = "" if misses is None else f", {misses:,} misses"
        notes[:0] = [
            f"Intervals of {name}: median width {scores['median_width_pu']:.2g} pu{outcome}.",
            f"Verdicts: {verdict_shares(scores, summary)}.",
        ]
    return notes


def print_summary(results: StoredRun) -> None:
    summary, console = results.summary, Console(markup=False, emoji=False, highlight=False, width=200)
    columns = _WITH_TRUTH if results.has_truth else _WITHOUT_TRUTH
    table = Table(box=box.SIMPLE_HEAD, padding=0, show_edge=False)
    table.add_column("method", no_wrap=True)
    for title, _ in columns.values():
        width = max(map(len, title.splitlines())) + 1
        table.add_column(title, justify="right", no_wrap=True, min_width=width)
    for name, scores in summary["methods"].items():
        cells = (
            "-" if scores[k] is None else format(scores[k], f) for k, (_, f) in columns.items()
        )
        table.add_row(name, *cells)

    def say(line: str) -> None:
        console.print(line, soft_wrap=True)

    source = results.settings["grid"]["source"]
    say(f"{source}: {count(summary['customers'], 'customer')}, {count(summary['steps'], 'step')}\n")
    console.print(table, crop=False)
    say("")
    if results.has_truth:
        feeder = summary["feeder"]
        say(
            f"True voltages: {feeder['vm_min_pu']:.3f} to {feeder['vm_max_pu']:.3f} pu, "
            f"{feeder['violation_s']:,.10g} s outside the limits."
        )
        if "operator" in results.settings or feeder["curtailed_kwh"]:
            say(f"Curtailed: {feeder['curtailed_kwh']:,.1f} kWh. Tap moves: {feeder['tap_moves']}.")
    for name in summary["methods"]:
        for note in _method_notes(name, summary):
            say(note)
    for name, steps in (summary["broken_assumptions"] or {}).items():
        say(
            f"The scenario broke an assumption in {count(steps, 'step')}: {name.replace('_', ' ')}."
        )
    say(f"Report: {results.folder / 'report.html'}")
