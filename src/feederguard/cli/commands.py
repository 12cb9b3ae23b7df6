"""The commands for a single scenario."""

from __future__ import annotations

from itertools import count
from pathlib import Path
from typing import Annotated

import typer

import feederguard
from feederguard.cli.options import (Changes, Out, Overwrite, ScenarioFile, Seed, parse_changes, read_scenario)
from feederguard.cli.terminal import progress_bar, reporting

_DEMO = Path(__file__).parents[1] / "demo.toml"


def _show_version(asked: bool) -> None:
    if asked:
        print(f"feederguard {feederguard.__version__}")
        raise typer.Exit


def options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    pass


def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: a new feederguard-demo folder.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Watch the estimator see through a false alarm."""
    names = (Path("feederguard-demo" + (f"-{n}" if n > 1 else "")) for n in count(1))
    print("Two neighbouring meters start to report voltages above the limit. `raw` believes")
    print("them; `subset-search` is told only that up to two meters may lie.\n")
    run(_DEMO, out or next(name for name in names if overwrite or not name.exists()), overwrite)


def run(scenario: ScenarioFile, out: Out, overwrite: Overwrite = False) -> None:
    """Run one co-simulation."""
    with reporting():
        with progress_bar("Simulating") as progress:
            results = feederguard.run(scenario, out, overwrite=overwrite, progress=progress)
        from feederguard.cli.summary import print_summary

        print_summary(results)


def check(scenario: ScenarioFile) -> None:
    """List a scenario's problems without running it."""
    with reporting():
        from feederguard.study.check import check_file, describe

        print(f"{scenario}: no problems. {describe(check_file(scenario))}")


def estimate(
    scenario: ScenarioFile,
    telemetry: Annotated[
        Path, typer.Argument(metavar="TELEMETRY.csv", help="Readings as CSV, Excel or Parquet.")
    ],
    out: Out,
    overwrite: Overwrite = False,
) -> None:
    """Run the estimators alone, on recorded readings."""
    with reporting():
        with progress_bar("Estimating") as progress:
            results = feederguard.estimate(
                scenario, telemetry, out, overwrite=overwrite, progress=progress
            )
        from feederguard.cli.summary import print_summary

        print_summary(results)


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A results or campaign folder.")],
    csv: Annotated[bool, typer.Option("--csv", help="Also write the tables to DIR/csv.")] = False,
) -> None:
    """Write report.html again from stored results."""
    with reporting():
        from feederguard.report import export_csv, write_report

        print(f"Report: {write_report(folder)}")
        for path in export_csv(folder) if csv else ():
            print(f"Table: {path}")
