"""The command that says which meters are dangerous, and which to harden."""

from typing import Annotated

import typer

import feederguard
from feederguard.cli.options import Changes, Out, Overwrite, ScenarioFile, parse_changes
from feederguard.cli.terminal import progress_bar, reporting


def audit(
    scenario: ScenarioFile,
    out: Out,
    overwrite: Overwrite = False,
    picks: Annotated[
        int, typer.Option(metavar="N", min=0, help="How many meters to choose for hardening.")
    ] = 8,
    changes: Changes = None,
) -> None:
    """Find the meters that are dangerous, and those to harden."""
    with reporting():
        with progress_bar("Auditing"):
            parsed = parse_changes(None, changes)
            result = feederguard.audit(
                scenario, out, overwrite=overwrite, picks=picks, changes=parsed
            )
        from feederguard.report.audit.words import plain_summary

        print(plain_summary(result))
