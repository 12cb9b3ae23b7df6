"""The summary of a run, for the terminal. It says what the report leads with."""

import shutil
import textwrap
from collections.abc import Iterable

from rich import box
from rich.console import Console, JustifyMethod
from rich.table import Table as RichTable

from feederguard.report.page import Cell, Table
from feederguard.report.run import cautions, finding, outcome
from feederguard.report.run.page import run_facts, run_finding
from feederguard.report.run.view import View
from feederguard.results.stored.run import StoredRun

_SCREEN_COLUMNS = 80
_WITH_TRUTH = {
    "rmse_pu": ("RMS error\n(pu)", ".3g"),
    "max_error_pu": ("max error\n(pu)", ".3g"),
    "false_alarms": ("false\nalarms", ","),
    "missed_violations": ("missed\nviolations", ","),
    "precision": ("precision", ".2f"),
    "recall": ("recall", ".2f"),
    "auc": ("AUC", ".3f"),
    "ms_per_step": ("ms/\nstep", ".2f"),
}
_WITHOUT_TRUTH = {
    "alarms": ("alarms", ","),
    "accusations": ("accusations", ","),
    "unestimated": ("no estimate", ","),
    "ms_per_step": ("ms per step", ".2f"),
}


def say(lines: Iterable[str]) -> None:
    """Print sentences. In a terminal they break between words; in a pipe each is one line."""
    console = Console()
    for line in lines:
        if console.is_terminal:
            width = min(shutil.get_terminal_size().columns, 100) - 1
            line = textwrap.fill(line, width, break_on_hyphens=False, break_long_words=False)
        print(line.replace("\u00a0", " "))


def print_table(table: Table) -> None:
    """Print a table of a report, with all but its first column to the right."""
    shown = RichTable(box=box.SIMPLE_HEAD, padding=0, show_edge=False)
    widths = [
        max(map(len, [*heading.split("\n"), *(row[index].text for row in table.rows)]))
        for index, heading in enumerate(table.headings)
    ]
    spare = sum(widths) + 2 * len(widths) <= _SCREEN_COLUMNS
    for index, (heading, width) in enumerate(zip(table.headings, widths, strict=True)):
        justify: JustifyMethod = "right" if index else "left"
        shown.add_column(heading, justify=justify, no_wrap=True, min_width=width + spare)
    for row in table.rows:
        shown.add_row(*(cell.text.replace("\u00a0", " ") for cell in row))
    Console(markup=False, emoji=False, highlight=False, width=200).print(shown, crop=False)


def score_table(view: View) -> Table:
    columns = _WITH_TRUTH if view.run.has_truth else _WITHOUT_TRUTH
    columns = {key: c for key, c in columns.items() if key != "auc" or view.roc}
    rows = [
        [Cell(name)]
        + [Cell("-" if own[k] is None else format(own[k], f)) for k, (_, f) in columns.items()]
        for name, own in view.scores.items()
    ]
    return Table(["method", *(title for title, _ in columns.values())], rows)


def _voltages(view: View) -> list[str]:
    lowest, highest = (outcome.extreme(view, side) for side in ("lowest", "highest"))
    whose = "True voltages" if view.run.has_truth else f"Estimates of {view.method}"
    return [f"{whose}: {lowest[0]} to {highest[0]}."] if lowest and highest else []


def print_summary(results: StoredRun) -> None:
    """What happened to the grid, the scores, and then what limits them."""
    view = View(results)
    source, *counts = run_facts(view)
    lead = run_finding(view)
    say([f"{source}: {', '.join(counts)}", *results.summary.get("understood", ()), ""])
    say([lead.headline, *_voltages(view), *lead.sentences, ""])
    print_table(score_table(view))
    notes = [""]
    if results.has_truth:
        for part in finding.DETAILS:
            notes += part(view)
    notes += [*cautions.broken_assumptions(view), *cautions.method_cautions(view)]
    say(notes)
    print(f"Report: {results.folder / 'report.html'}")
