"""A whole campaign: find what is left to do, do it, and store each run as it ends."""

from functools import partial
from pathlib import Path
from typing import Any

from feederguard._base.progress import Progress
from feederguard.errors import warn
from feederguard.results.stored.campaign import WARNINGS
from feederguard.results.stored.journal import (
    JOURNAL,
    OK,
    Journal,
    Outcome,
    Run,
    name_run,
    open_journal,
)
from feederguard.study.campaign.cluster.client import ClusterOnDemand
from feederguard.study.campaign.cluster.dispatch import Dispatcher
from feederguard.study.campaign.folder import campaign_folder, new_manifest
from feederguard.study.campaign.plan.runs import Plan
from feederguard.study.campaign.signals import SignalStore
from feederguard.study.campaign.twins import sharing_twins

_MAX_SHOWN_WARNINGS = 20  # a screenful


def _seeds_left(
    plan: Plan, folder: Path, journal: Journal, retry_failed: bool, scenario_id: str
) -> list[int]:
    """A run whose signals are wanted and not there is made again."""
    statuses, signals = journal.statuses(scenario_id), SignalStore(folder)

    def is_left(seed: int) -> bool:
        if statuses.get(seed) == OK:
            return plan.settings.keep_signals and not signals.has(name_run(scenario_id, seed))
        return seed not in statuses or retry_failed

    return list(filter(is_left, plan.seeds))


def _count_left(plan: Plan, folder: Path, journal: Journal, retry_failed: bool) -> int:
    ids = map(plan.scenario_id, plan.distinct())
    return sum(len(_seeds_left(plan, folder, journal, retry_failed, one)) for one in ids)


def runs_left(plan: Plan, folder: Path, *, retry_failed: bool = False) -> int:
    """How many runs ``store_campaign`` would make. Writes nothing."""
    new_manifest(plan, folder)
    if not (folder / JOURNAL).exists():
        return plan.total_runs
    with open_journal(folder, write=False) as journal:
        return _count_left(plan, folder, journal, retry_failed)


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
    with ClusterOnDemand(workers, scheduler) as cluster:
        fill_folder(plan, folder, cluster, retry_failed=retry_failed, progress=progress)


def fill_folder(
    plan: Plan,
    folder: Path,
    cluster: ClusterOnDemand,
    *,
    retry_failed: bool = False,
    progress: Progress | None = None,
) -> None:
    """As ``store_campaign``, on a cluster that can go on to serve another plan."""
    with campaign_folder(plan, folder) as journal:
        left = _count_left(plan, folder, journal, retry_failed)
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
            dispatcher = Dispatcher(cluster.get(left), folder, finish)
            runs = plan.runs(partial(_seeds_left, plan, folder, journal, retry_failed))
            dispatcher.make(sharing_twins(runs, journal, dispatcher.in_flight))


def _pass_on(messages: list[str], shown: set[str], folder: Path) -> None:
    """Give the workers' warnings in this process, each once."""
    for message in messages:
        if message not in shown and len(shown) <= _MAX_SHOWN_WARNINGS:
            shown.add(message)
            if len(shown) > _MAX_SHOWN_WARNINGS:
                message = f"further warnings go only to {folder / WARNINGS}"
            warn(message)
