"""The commands for a single scenario."""

from pathlib import Path
from typing import Annotated

import typer

import feederguard
from feederguard._base.text import counted
from feederguard.cli.options import Changes, Out, Overwrite, ScenarioFile, Seed, parse_changes
from feederguard.cli.terminal import progress_bar, reporting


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


def run(
    scenario: ScenarioFile,
    out: Out,
    overwrite: Overwrite = False,
    seed: Seed = None,
    changes: Changes = None,
) -> None:
    """Run one co-simulation."""
    with reporting():
        parsed = parse_changes(seed, changes)
        with progress_bar("Simulating") as progress:
            results = feederguard.run(
                scenario, out, overwrite=overwrite, progress=progress, changes=parsed
            )
        from feederguard.cli.summary import print_summary

        print_summary(results)


def check(scenario: ScenarioFile, seed: Seed = None, changes: Changes = None) -> None:
    """List a scenario's problems without running it."""
    with reporting() as warnings:
        from feederguard.scenario.check import check_file
        from feederguard.scenario.description import describe

        with progress_bar("Checking"):
            described = describe(check_file(scenario, parse_changes(seed, changes)))
        warned = f", but {counted(len(warnings), 'warning')}" * bool(warnings)
        print(f"{scenario}: no {'errors' if warned else 'problems'}{warned}. {described}")


def estimate(
    scenario: ScenarioFile,
    telemetry: Annotated[
        Path, typer.Argument(metavar="TELEMETRY.csv", help="Readings as CSV, Excel or Parquet.")
    ],
    out: Out,
    overwrite: Overwrite = False,
    changes: Changes = None,
) -> None:
    """Run the estimators alone, on recorded readings."""
    with reporting():
        with progress_bar("Estimating") as progress:
            results = feederguard.estimate(
                scenario,
                telemetry,
                out,
                overwrite=overwrite,
                progress=progress,
                changes=parse_changes(None, changes),
            )
        from feederguard.cli.summary import print_summary

        print_summary(results)


def calibrate(
    scenario: ScenarioFile,
    readings: Annotated[
        Path, typer.Argument(metavar="READINGS", help="V and P as CSV, Excel or Parquet.")
    ],
    out: Out,
    overwrite: Overwrite = False,
    changes: Changes = None,
) -> None:
    """Find wrong phases, taps and meters in the records."""
    with reporting():
        parsed = parse_changes(None, changes)
        with progress_bar("Calibrating") as progress:
            result = feederguard.calibrate(
                scenario, readings, out, overwrite=overwrite, progress=progress, changes=parsed
            )
        from feederguard.report.calibration.words import plain_summary

        print(plain_summary(result))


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
