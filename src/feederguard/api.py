"""The functions behind the commands, for scripts and notebooks."""

from __future__ import annotations

import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from feederguard.errors import RunError
from feederguard.report import Results, write_report
from feederguard.study.campaign.plan import Plan
from feederguard.study.campaign.results import StoredCampaign
from feederguard.study.campaign.running import store_campaign
from feederguard.study.results import SUMMARY
from feederguard.study.running import Progress, store_estimates, store_run
from feederguard.study.scenario import Scenario, load_scenario
from feederguard.study.storage import place_for_failure

AnyPath = str | PathLike[str]
AnyScenario = Scenario | Mapping[str, Any] | AnyPath


def load_results(folder: AnyPath) -> Results:
    """Open the results folder of ``run`` or ``estimate``."""
    return Results(folder)


def run(
    scenario: AnyScenario,
    out: AnyPath | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Run one co-simulation. It works inside a notebook too.

    ``scenario`` is a ``Scenario``, the path of a scenario file, or its tables as a dictionary.
    With ``out``, the results and their report stay in that folder; without, they go to a
    temporary one that lasts as long as the returned object. ``progress`` is called with the steps
    done and the steps in all.
    """
    checked, origin = _as_scenario(scenario)
    store = partial(store_run, checked, overwrite=overwrite, progress=progress, origin=origin)
    return _into_folder(store, out)


def estimate(
    scenario: AnyScenario,
    telemetry: AnyPath | pd.DataFrame,
    out: AnyPath | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Run a scenario's estimators on recorded readings: a file, or a data frame with the same
    columns. The rest is as in ``run``."""
    if isinstance(telemetry, pd.DataFrame):
        with tempfile.TemporaryDirectory(prefix="feederguard-") as folder:
            path = Path(folder) / "data-frame.parquet"
            named_index = any(telemetry.index.names)
            telemetry.reset_index(drop=not named_index).rename(columns=str).to_parquet(path)
            return estimate(scenario, path, out, overwrite=overwrite, progress=progress)
    checked, origin = _as_scenario(scenario)
    store = partial(
        store_estimates,
        checked,
        Path(telemetry),
        overwrite=overwrite,
        progress=progress,
        origin=origin,
    )
    return _into_folder(store, out)


def run_campaign(
    campaign: AnyPath,
    out: AnyPath,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    retry_failed: bool = False,
    progress: Progress | None = None,
) -> StoredCampaign:
    """Make the runs of a campaign file that the folder ``out`` lacks, and write its report.

    They run on ``workers`` local processes, by default one for each core, or on ``scheduler``: the
    address of a Dask scheduler, or a ``distributed.Client``. ``progress`` is called with the runs
    done and the runs in all. Failed runs and criteria raise nothing: see ``passed`` of the result.
    """
    store_campaign(
        Plan(Path(campaign)),
        Path(out),
        workers=workers,
        scheduler=scheduler,
        retry_failed=retry_failed,
        progress=progress,
    )
    write_report(Path(out))
    return StoredCampaign(out)


def load_campaign_results(folder: AnyPath) -> StoredCampaign:
    """Open the folder of a campaign."""
    return StoredCampaign(folder)


def _as_scenario(scenario: AnyScenario) -> tuple[Scenario, str]:
    if isinstance(scenario, Scenario):
        return scenario, "scenario"
    if isinstance(scenario, Mapping):
        return Scenario.parse(scenario, origin="scenario"), "scenario"
    return load_scenario(scenario), str(scenario)


def _into_folder(store: Callable[[Path], None], out: AnyPath | None) -> Results:
    folder = Path(tempfile.mkdtemp(prefix="feederguard-") if out is None else out)
    try:
        store(folder)
    except BaseException as error:
        kept_steps = isinstance(error, RunError) and isinstance(error.__cause__, RunError)
        if kept_steps and (place_for_failure(folder) / SUMMARY).exists():
            write_report(place_for_failure(folder))
        elif out is None:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    results = Results(folder)
    if out is None:
        weakref.finalize(results, shutil.rmtree, folder, ignore_errors=True)
    else:
        write_report(folder)
    return results
