"""The command that finds the smallest attack that hurts."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import feederguard
from feederguard.cli import options
from feederguard.cli.terminal import progress_bar, reporting
from feederguard.errors import InputError

if TYPE_CHECKING:
    from feederguard.results.stored.threshold import Threshold


def threshold(
    scenario: options.ScenarioFile,
    key: Annotated[
        str, typer.Option("--key", metavar="KEY", help="The number to vary: attacks.0.value.")
    ],
    until: Annotated[
        str, typer.Option(metavar="CONDITION", help='What to reach: "harm.violation_s > 0".')
    ],
    start: Annotated[
        float | None, typer.Option("--from", metavar="X", help="Where to start. Default: 0.")
    ] = None,
    stop: Annotated[
        float | None,
        typer.Option(
            "--to", metavar="X", help="Where to end. Default: scan around the file's value."
        ),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(metavar="N", help="Even steps between those ends. Default: 10.")
    ] = None,
    tolerance: Annotated[
        float | None, typer.Option(metavar="X", help="How close to get. Default: 1% of the size.")
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(metavar="N", help="Try each value with the seeds 0 to N - 1.")
    ] = None,
    judge: Annotated[
        str, typer.Option(metavar="any|all", help="With how many seeds it must hold.")
    ] = "any",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the runs and a report, and resume.")
    ] = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    tls_ca_file: options.TlsCaFile = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
) -> None:
    """Find the smallest attack that hurts.

    That is the smallest size of KEY at which a condition on the scores holds.
    """
    with reporting():
        if seed is not None and seeds is not None:
            raise InputError("give --seed or --seeds, not both")
        parsed = options.parse_changes(seed, changes)
        cluster = options.choose_scheduler(scheduler, tls_ca_file, tls_cert, tls_key)
        with progress_bar("Running") as progress:
            answer = feederguard.find_threshold(
                scenario,
                key,
                until,
                out,
                start=start,
                stop=stop,
                steps=steps,
                tolerance=tolerance,
                seeds=seeds,
                judge=judge,
                changes=parsed,
                workers=workers,
                scheduler=cluster,
                progress=progress,
            )
    _print_probes(answer)
    print("", *answer.sentences(), sep="\n")
    if answer.value is None:
        print("Widen the scan with --from and --to, or refine it with --steps.", file=sys.stderr)
    if out is not None:
        print(f"Report: {out / 'report.html'}")
    if answer.value is None or not answer.certain:
        raise typer.Exit(1)


def _print_probes(answer: Threshold) -> None:
    from feederguard.cli.summary import print_table
    from feederguard.report.campaign.threshold import probe_table

    print_table(probe_table(answer))
