"""Writing a campaign folder. Only the journal is irreplaceable; the rest is made from it."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any

import tomli_w

from feederguard._base.files import (
    LOCK,
    PARTIAL,
    acquire_lock,
    refuse_file,
    replacing,
    write_json,
    writing_results,
)
from feederguard._base.version import VERSION
from feederguard.errors import ResultsError
from feederguard.results.stored.campaign import (
    BASE,
    FOLDER_FORMAT,
    MANIFEST,
    TABLE,
    THRESHOLD,
    WARNINGS,
    read_manifest,
)
from feederguard.results.stored.journal import OK, Journal, open_journal
from feederguard.study.campaign.plan.criteria import judge
from feederguard.study.campaign.plan.runs import Plan, digest
from feederguard.study.campaign.signals import SignalStore
from feederguard.study.campaign.table import write_table


def new_manifest(plan: Plan, folder: Path) -> dict[str, Any]:
    """The manifest of a campaign that has not ended. Refuses a folder that is another's."""
    manifest: dict[str, Any] = {
        "format": FOLDER_FORMAT,
        "version": VERSION,
        "base": {name: digest(table) for name, table in plan.base.items()},
        "inputs": plan.inputs.by_relative_path(),
        "swept": [axis.name for axis in plan.axes],
        "total_runs": plan.total_runs,
        "finished_runs": 0,
        "failed_runs": 0,
        "criteria": [],
    }
    refuse_file(folder)
    if (folder / MANIFEST).exists():
        earlier = read_manifest(folder)
        if difference := _difference(earlier, manifest):
            raise ResultsError.at(f"{difference}; undo that, or choose another folder", folder)
        manifest["inputs"] = earlier["inputs"] | manifest["inputs"]
    elif {path.name for path in folder.glob("*")} - {LOCK, MANIFEST + PARTIAL}:
        raise ResultsError.at("is not empty and holds no campaign; choose another folder", folder)
    return manifest


def _difference(earlier: dict[str, Any], now: dict[str, Any]) -> str | None:
    if earlier["version"] != now["version"]:
        return (
            f"holds runs of feederguard {earlier['version']}, and you changed to {now['version']}"
        )
    changed = [p for p, name in now["inputs"].items() if earlier["inputs"].get(p, name) != name]
    if changed:
        also = " (or a file that it reads)" * any(p.lower().endswith(".dss") for p in changed)
        return f"{', '.join(changed)}{also} changed since this campaign began"
    tables = earlier["base"] | now["base"]
    if changed := [name for name in tables if earlier["base"].get(name) != now["base"].get(name)]:
        return f"holds a different campaign: the base scenario changed in {', '.join(changed)}"
    if set(earlier["swept"]) != set(now["swept"]):
        before, after = (json.dumps(manifest["swept"]) for manifest in (earlier, now))
        return f"holds a different campaign: what is swept changed from {before} to {after}"
    return None


def _write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    with replacing(folder / MANIFEST) as partial:
        write_json(partial, manifest)


@contextmanager
def campaign_folder(plan: Plan, folder: Path) -> Iterator[Journal]:
    """Yield the journal to add runs to. The table follows at the end, and after Ctrl-C."""
    new_manifest(plan, folder)  # so that a refused folder does not even get a lock file
    lock = acquire_lock(folder, "another campaign is running in this folder")
    try:
        manifest = new_manifest(plan, folder)
        with writing_results(folder):
            _write_manifest(folder, manifest)
            for stale in (TABLE, WARNINGS, THRESHOLD, "report.html"):
                (folder / stale).unlink(missing_ok=True)
            with replacing(folder / BASE) as partial:
                partial.write_text(tomli_w.dumps(plan.base), encoding="utf-8")
            plan.inputs.copy_to(folder)
        with open_journal(folder, write=True) as journal:
            try:
                yield journal
            except KeyboardInterrupt:
                _publish(plan, journal, folder, manifest)
                raise
            _publish(plan, journal, folder, manifest)
    finally:
        lock.release()


def _in_table(plan: Plan, journal: Journal) -> Callable[[str], bool]:
    """Tells of a run id whether the campaign asks for that run, and has made it."""
    scenario_ids, seeds = set(map(plan.scenario_id, plan.distinct())), set(plan.seeds)
    statuses = lru_cache(1)(journal.statuses)

    def in_table(run_id: str) -> bool:
        scenario_id, _, seed = run_id.partition("-")
        asked = scenario_id in scenario_ids and seed.isdecimal() and int(seed) in seeds
        return asked and statuses(scenario_id).get(int(seed)) == OK

    return in_table


def _publish(plan: Plan, journal: Journal, folder: Path, manifest: dict[str, Any]) -> None:
    with writing_results(folder):
        counts = write_table(plan, journal, folder)
        SignalStore(folder).publish(_in_table(plan, journal))
        criteria = plan.settings.criteria if counts["finished_runs"] == plan.total_runs else []
        results = [asdict(judge(criterion, plan.axes, folder / TABLE)) for criterion in criteria]
        _write_manifest(folder, manifest | counts | {"criteria": results})
