"""The commands for campaigns."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import feederguard
from feederguard._base.text import counted
from feederguard.cli import options
from feederguard.cli.terminal import progress_bar, reporting
from feederguard.errors import InputError, warn

if TYPE_CHECKING:
    from feederguard.results.stored.campaign import StoredCampaign
    from feederguard.study.campaign.plan.runs import Plan

_SHOWN_FAILURES = 5


def campaign(
    file: Annotated[Path, typer.Argument(metavar="CAMPAIGN.toml", help="The campaign file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the results.")
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the sweep and count its runs.")
    ] = False,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Make the failed runs in DIR again.")
    ] = False,
    tls_ca_file: options.TlsCaFile = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
) -> None:
    """Run a scenario over many values and seeds. The same command resumes."""
    with reporting():
        if out is None and not dry_run:
            raise InputError("give --out DIR for the results, or --dry-run")
        from feederguard.report import write_report
        from feederguard.study.campaign.cluster.client import ClusterOnDemand
        from feederguard.study.campaign.execution import fill_folder, runs_left
        from feederguard.study.campaign.plan.runs import Plan

        chosen = options.choose_scheduler(scheduler, tls_ca_file, tls_cert, tls_key)
        cluster = ClusterOnDemand(workers, chosen)
        with progress_bar("Checking") as progress:
            plan = Plan(file, progress)
        left = plan.total_runs if out is None else runs_left(plan, out, retry_failed=retry_failed)
        print(f"{file}: {_describe(plan)}, {left:,} to do.", flush=True)
        if out is None or dry_run:
            return
        try:
            with cluster, progress_bar("Running") as progress:
                fill_folder(plan, out, cluster, retry_failed=retry_failed, progress=progress)
        except KeyboardInterrupt:
            print("The finished runs are kept, and the same command goes on.", file=sys.stderr)
            raise
        results = feederguard.load_campaign_results(out)
        _print_outcome(results)
        print(f"Report: {write_report(out)}")
    if not results.passed:
        raise typer.Exit(1)


def _describe(plan: Plan) -> str:
    product = f"{counted(plan.combinations, 'combination')} x {counted(len(plan.seeds), 'seed')}"
    if repeats := plan.combinations * len(plan.seeds) - plan.total_runs:
        product += f", less {counted(repeats, 'repeat')}"
    return f"{counted(plan.total_runs, 'run')} ({product})"


def _print_outcome(results: StoredCampaign) -> None:
    from feederguard.report.campaign.finding import Runs, harm_finding
    from feederguard.results.stored.campaign import SIGNALS, TABLE, WARNINGS

    ok = results.finished_runs - results.failed_runs
    print(f"{counted(ok, 'run')} ok, {results.failed_runs:,} failed.")
    if results.failed_runs:
        failed = results.runs.dropna(subset="error").drop_duplicates("error")
        for row in failed.head(_SHOWN_FAILURES).to_dict("records"):
            print(f"  {row['status']}: {row['error']}\n    {results.replay_command(row['run_id'])}")
    if (runs := Runs(results)).can_harm:
        harm = harm_finding(runs)
        print(harm.headline, *harm.sentences, sep="\n")
    for criterion in results.criteria:
        detail = f"{criterion.failed_rows:,} of {criterion.rows:,} rows fail"
        print(
            f"{'Passed' if criterion.passed else 'FAILED'}: {criterion.text} "
            f"({detail if criterion.rows else 'no row has this score'})"
        )
    if (results.folder / WARNINGS).stat().st_size:
        print(f"Warnings: {results.folder / WARNINGS}")
    if (results.folder / SIGNALS).is_dir():
        print(f"Signals: {results.folder / SIGNALS}")
    print(f"Table: {results.folder / TABLE}")


def replay(
    folder: Annotated[Path, typer.Argument(metavar="CAMPAIGN_DIR", help="A campaign's folder.")],
    run_id: Annotated[str, typer.Argument(metavar="RUN_ID", help="From its table or report.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: CAMPAIGN_DIR/replays/RUN_ID.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Repeat one run of a campaign, with its own report."""
    with reporting():
        from feederguard.cli.summary import print_summary

        stored = feederguard.load_campaign_results(folder)
        scenario = stored.scenario(run_id)
        if stored.version != feederguard.__version__:
            warn(f"{folder}: was made by feederguard {stored.version}; the numbers may differ")
        out = out or folder / "replays" / run_id
        with progress_bar("Simulating") as progress:
            results = feederguard.run(scenario, out, overwrite=overwrite, progress=progress)
        print_summary(results)
