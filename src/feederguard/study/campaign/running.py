"""A whole campaign: find what is left to do, do it, and store each run as it ends."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from feederguard.errors import InputError, warn
from feederguard.study.campaign.cluster import local_cluster, own_cluster
from feederguard.study.campaign.dispatch import Dispatcher
from feederguard.study.campaign.folder import campaign_folder, new_manifest
from feederguard.study.campaign.journal import JOURNAL, Journal, Outcome, Run, open_journal
from feederguard.study.campaign.plan import Plan
from feederguard.study.campaign.results import WARNINGS
from feederguard.study.running import Progress

_MAX_SHOWN_WARNINGS = 20  # a screenful


def _seeds_left(plan: Plan, journal: Journal, retry_failed: bool, scenario_id: str) -> list[int]:
    finished = journal.finished_seeds(scenario_id, only_ok=retry_failed)
    return [seed for seed in plan.seeds if seed not in finished]


def _count_left(plan: Plan, journal: Journal, retry_failed: bool) -> int:
    ids = map(plan.scenario_id, plan.distinct())
    return sum(len(_seeds_left(plan, journal, retry_failed, one)) for one in ids)


def runs_left(plan: Plan, folder: Path, *, retry_failed: bool = False) -> int:
    """How many runs ``store_campaign`` would make. Writes nothing."""
    new_manifest(plan, folder)
    if not (folder / JOURNAL).exists():
        return plan.total_runs
    with open_journal(folder, write=False) as journal:
        return _count_left(plan, journal, retry_failed)


def check_cluster_choice(workers: int | None, scheduler: Any) -> None:
    if workers is not None and scheduler is not None:
        raise InputError(
            "workers sets the size of the local cluster; leave it out with a scheduler"
        )
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more (got {workers})")


def store_campaign(
    plan: Plan,
    folder: Path,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    retry_failed: bool = False,
    progress: Progress | None = None,
) -> None:
    """Make the runs that ``folder`` lacks, and write its table."""
    from dask.system import CPU_COUNT

    check_cluster_choice(workers, scheduler)
    with campaign_folder(plan, folder) as journal:
        left = _count_left(plan, journal, retry_failed)
        done = plan.total_runs - left
        shown: set[str] = set()

        def finish(run: Run, outcome: Outcome) -> None:
            nonlocal done
            journal.add(run, outcome)
            done += 1
            _pass_on(outcome.warnings, shown, folder)
            if progress:
                progress(done, plan.total_runs)

        if progress:
            progress(done, plan.total_runs)
        if left:
            size = min(workers or CPU_COUNT, left)
            with local_cluster(size) if scheduler is None else own_cluster(scheduler) as cluster:
                runs = plan.runs(partial(_seeds_left, plan, journal, retry_failed))
                Dispatcher(cluster, folder, finish).make(runs)


def _pass_on(messages: list[str], shown: set[str], folder: Path) -> None:
    """Give the workers' warnings in this process, each once."""
    for message in messages:
        if message not in shown and len(shown) <= _MAX_SHOWN_WARNINGS:
            shown.add(message)
            if len(shown) > _MAX_SHOWN_WARNINGS:
                message = f"further warnings go only to {folder / WARNINGS}"
            warn(message)
