"""The functions behind the commands, for scripts and notebooks."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from feederguard._base.progress import Progress
from feederguard.errors import RunError
from feederguard.report import Results, write_report
from feederguard.results.stored.audit import Audit
from feederguard.results.stored.calibration import CALIBRATION_FOLDER, Calibration
from feederguard.results.stored.campaign import StoredCampaign
from feederguard.results.stored.run import RUN_FOLDER, SUMMARY
from feederguard.results.stored.threshold import Threshold
from feederguard.scenario.file import Scenario, read_scenario_tables, set_keys
from feederguard.study.audit import PICKS
from feederguard.study.audit import audit as store_audit
from feederguard.study.calibration.calibrate import calibrate as calibrate_on
from feederguard.study.campaign.execution import store_campaign
from feederguard.study.campaign.plan.runs import Plan
from feederguard.study.estimate import store_estimates
from feederguard.study.listener import Roles
from feederguard.study.record import store_world
from feederguard.study.run import store_run
from feederguard.study.threshold.rounds import Question, store_threshold

AnyPath = str | PathLike[str]
AnyScenario = Scenario | Mapping[str, Any] | AnyPath


def run(
    scenario: AnyScenario,
    out: AnyPath | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    changes: Mapping[str, Any] | None = None,
) -> Results:
    """Run one co-simulation. It works inside a notebook too.

    Args:
        scenario: A ``Scenario``, the path of a scenario file, or its tables as a dictionary.
        out: The folder for the results and their report. Without it they go to a temporary one,
            which lasts as long as the returned object.
        overwrite: Whether earlier results in ``out`` may be replaced.
        progress: Called with the steps done and the steps in all.
        changes: Dotted keys to set first, as in ``{"attacks.0.value": 0.1}``; ``None`` unsets one.

    Raises:
        InputError: With every problem of the scenario, its grid and its tables.
        RunError: If the run fails on the way. The steps before that are stored as incomplete.

    Example:
        >>> lie = {"kind": "bias", "meters": [4], "value": 0.05}
        >>> scenario = {"grid": {"source": "line:8"}, "attacks": [lie]}
        >>> results = run(scenario, changes={"time.duration_s": 300})
        >>> sorted(set(results.estimates.query("suspect").bus))
        [4]
    """
    checked, origin = _as_scenario(scenario, changes)
    store = partial(store_run, checked, overwrite=overwrite, progress=progress, origin=origin)
    return _into_folder(store, out)


def estimate(
    scenario: AnyScenario,
    telemetry: AnyPath | pd.DataFrame,
    out: AnyPath | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    changes: Mapping[str, Any] | None = None,
) -> Results:
    """Run a scenario's estimators on recorded readings. Its attacks and operator play no part.

    Args:
        scenario: A ``Scenario``, the path of a scenario file, or its tables as a dictionary.
        telemetry: A CSV, Excel or Parquet file, a data frame with the same columns, or a results
            folder. Powers are positive when consumed.
        out: The folder for the results and their report; by default a temporary one.
        overwrite: Whether earlier results in ``out`` may be replaced.
        progress: Called with the steps done and the steps in all.
        changes: Dotted keys to set first.

    Raises:
        InputError: If the scenario or the table is wrong, or can be read in two ways.

    Example:
        >>> table = pd.DataFrame({"time_s": 0, "bus": range(1, 7), "vm_pu": [0.99] * 5 + [1.09]})
        >>> estimate({"grid": {"source": "line:6"}}, table).estimates.query("suspect").bus.tolist()
        [6]
    """
    checked, origin = _as_scenario(scenario, changes)
    with _as_table(telemetry) as path:
        store = partial(
            store_estimates, checked, path, overwrite=overwrite, progress=progress, origin=origin
        )
        return _into_folder(store, out)


def calibrate(
    scenario: AnyScenario,
    readings: AnyPath | pd.DataFrame,
    out: AnyPath | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    changes: Mapping[str, Any] | None = None,
) -> Calibration:
    """Find wrong phases, taps, meter offsets, powers and line types from recorded readings.

    Up to ``estimation.max_attacked`` meters may lie throughout. The fit is repeated on the first
    three quarters of the recording, and tested on the rest. Nothing is applied.

    Args:
        scenario: A ``Scenario``, the path of a scenario file, or its tables as a dictionary.
        readings: As for ``estimate``: V and P, and Q if there is any.
        out: A folder for ``corrections.toml``, ``calibration.json`` and ``report.html``. Without
            it, nothing is written.
        overwrite: Whether an earlier calibration in ``out`` may be replaced.
        progress: Called with the parts of the work done, and the parts in all.
        changes: Dotted keys to set first.

    Returns:
        The proposals with their evidence, and what the readings cannot settle.

    Raises:
        InputError: If the scenario or the table is wrong, or ``out`` is taken.

    Example:
        >>> scenario = {"grid": {"source": "line:8"}, "loads": {"profiles": "synthetic"}}
        >>> scenario |= {"time": {"step_s": 900, "duration_s": 86_400}}
        >>> faulty = {"reality.reversed_power_share": 0.1, "meters.channels": ["vm_pu", "p_mw"]}
        >>> recorded = run(scenario, changes=faulty)
        >>> [entry["proposed"] for entry in calibrate(scenario, recorded.folder).powers]
        [-1.0]
    """
    checked, origin = _as_scenario(scenario, changes)
    if out is not None:
        CALIBRATION_FOLDER.refuse_occupied(Path(out), overwrite)
    with _as_table(readings) as path:
        result = calibrate_on(checked, path, progress=progress, origin=origin)
    if out is not None:
        result = result.save(out, overwrite)
        write_report(out)
    return result


@contextmanager
def record(
    world: Any,
    scenario: AnyScenario,
    out: AnyPath,
    *,
    grid: Any,
    estimators: Mapping[str, Any],
    meters: Any = None,
    attacker: Any = None,
    inverters: Any = None,
    operator: Any = None,
    profiles: Any = None,
    net: Any = None,
    twin: AnyPath | None = None,
    overwrite: bool = False,
) -> Iterator[None]:
    """Give a World that you wired yourself the results folder, scores and report of ``run``.

    Run the World inside the ``with`` block. Each role is a parent entity, and one that is left out
    is not recorded.

    Args:
        world: The mosaik World, before it runs.
        scenario: The tables that the World was built from, as in ``run``. They give the scores
            their grid, times and limits.
        out: The folder for the results.
        grid: A ``Grid`` of ours, or one of mosaik-pandapower-2.
        estimators: Entities by the name to score them under. Anyone's simulator will do that has
            ``Vm_est[pu]``, ``suspect`` or ``suspicion``.
        meters: The ``Meters``.
        attacker: The ``Attacker``.
        inverters: The ``Inverters``.
        operator: The ``Operator``.
        profiles: The ``Profiles``.
        net: A pandapower net that stands for ``grid.source``.
        twin: The results of the same World without attacks, to score the ``harm``.
        overwrite: Whether earlier results in ``out`` may be replaced.

    Raises:
        InputError: If the scenario is wrong, or the entities do not fit it.
        RunError: If the World stops early.
    """
    if net is not None and isinstance(scenario, Mapping):
        scenario = {**scenario, "grid": {"source": "pandapower:net", **scenario.get("grid", {})}}
    checked, origin = _as_scenario(scenario)
    roles = Roles(grid, estimators, meters, attacker, inverters, operator, profiles)
    folder, unattacked = Path(out), None if twin is None else Path(twin)
    with (
        _reporting_failure(folder),
        store_world(
            world,
            checked,
            folder,
            roles,
            net=net,
            twin=unattacked,
            overwrite=overwrite,
            origin=origin,
        ),
    ):
        yield
    write_report(folder)


def audit(
    scenario: AnyScenario,
    out: AnyPath | None = None,
    *,
    overwrite: bool = False,
    picks: int = PICKS,
    changes: Mapping[str, Any] | None = None,
) -> Audit:
    """Find what M lying meters could do to a feeder, and which meters to harden.

    A customer's exposure is half the largest difference of its voltage between two states that
    ``estimation.max_attacked`` liars can make look alike. Nothing is simulated, and the scenario's
    own attacks play no part.

    Args:
        scenario: A ``Scenario``, the path of a scenario file, or its tables as a dictionary.
        out: A folder for ``audit.json``, ``exposure.parquet``, ``worst.toml`` and ``report.html``.
            Without it, nothing is written.
        overwrite: Whether an earlier audit in ``out`` may be replaced.
        picks: The length of the hardening order.
        changes: Dotted keys to set first.

    Returns:
        Bounds on each port's exposure in pu, the worst meters, and the hardening order.

    Raises:
        InputError: If the scenario is wrong, its grid has over 1,000 ports, or ``out`` is taken.

    Example:
        >>> found = audit({"grid": {"source": "line:8"}, "estimation": {"max_attacked": 2}})
        >>> found.worst_meters, len(found.exposure)
        ([7, 8], 8)
    """
    checked, origin = _as_scenario(scenario, changes)
    folder = None if out is None else Path(out)
    result = store_audit(checked, folder, overwrite=overwrite, picks=picks, origin=origin)
    if folder is not None:
        write_report(folder)
    return result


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

    Failed runs and criteria raise nothing: see ``passed`` of the result.

    Args:
        campaign: The campaign file.
        out: Its folder. One that holds a part of the same campaign is completed.
        workers: How many local processes; by default one for each core.
        scheduler: In place of those, a Dask scheduler's address or a ``distributed.Client``.
        retry_failed: Whether runs that failed before are made again.
        progress: Called with the runs done and the runs in all.

    Raises:
        InputError: If the campaign is wrong, or ``out`` holds another one.
        RunError: If the workers are lost, or the results cannot be written.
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


def find_threshold(
    scenario: AnyPath,
    key: str,
    until: str,
    out: AnyPath | None = None,
    *,
    start: float | None = None,
    stop: float | None = None,
    steps: int | None = None,
    tolerance: float | None = None,
    seeds: int | Sequence[int] | None = None,
    judge: str = "any",
    changes: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Threshold:
    """Find the smallest size of a key at which a condition on the scores holds.

    It scans, and then bisects the gap before the first value at which the condition holds.

    Args:
        scenario: The path of a scenario file.
        key: The dotted key of a number, such as ``"attacks.0.value"``.
        until: Comparisons of scores with numbers, joined by ``and`` or ``or``, such as
            ``"harm.violation_s > 0"``. The text is parsed, and never run.
        out: A campaign folder in which to keep the runs, threshold.json and a report. Runs that
            it holds are not made again.
        start: Where the scan starts. Default: 0. Sizes count from there, so they may be negative.
        stop: Where it ends. Default: it spreads around the scenario's own value.
        steps: Even steps from ``start`` to ``stop``. Default: 10.
        tolerance: The widest gap at which to stop, in the key's unit. Default: 1% of the size.
        seeds: How many seeds, counted from 0, or a list of them. Default: the scenario's own.
        judge: Whether the condition must hold with ``"any"`` of the seeds, or with ``"all"``.
        changes: Dotted keys to set in the scenario first.
        workers: As in ``run_campaign``.
        scheduler: As in ``run_campaign``.
        progress: Called with the runs done, and the runs known of so far.

    Returns:
        The answer. Its ``value`` is ``None`` if the condition held nowhere.

    Raises:
        InputError: The scenario, the key or the condition is wrong.
        RunError: Every run failed, or the cluster or the disk did.
    """
    question = Question(key, until, start, stop, steps, tolerance, seeds, judge, changes or {})
    store = partial(
        store_threshold,
        Path(scenario),
        question,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )
    if out is None:
        with tempfile.TemporaryDirectory(prefix="feederguard-") as folder:
            return replace(store(Path(folder)), folder=None)
    answer = store(Path(out))
    write_report(out)
    return answer


def _as_scenario(
    scenario: AnyScenario, changes: Mapping[str, Any] | None = None
) -> tuple[Scenario, str]:
    """The checked scenario, and what messages call it."""
    if isinstance(scenario, Scenario):
        return scenario.replace(changes) if changes else scenario, "scenario"
    if isinstance(scenario, Mapping):
        tables, origin, folder = scenario, "scenario", Path()
    else:
        path = Path(scenario)
        tables, origin, folder = read_scenario_tables(path), str(path), path.parent
    changed = set_keys(tables, changes, origin) if changes else tables
    return Scenario.parse(changed, origin=origin, folder=folder), origin


@contextmanager
def _as_table(readings: AnyPath | pd.DataFrame) -> Iterator[Path]:
    """A path that lasts as long as the block."""
    if not isinstance(readings, pd.DataFrame):
        yield Path(readings)
        return
    with tempfile.TemporaryDirectory(prefix="feederguard-") as scratch:
        path, named_index = Path(scratch) / "data-frame.parquet", any(readings.index.names)
        readings.reset_index(drop=not named_index).rename(columns=str).to_parquet(path)
        yield path


def _kept_steps(error: BaseException, folder: Path) -> bool:
    """Whether a failed run stored the steps before its failure."""
    failed_on_the_way = isinstance(error, RunError) and isinstance(error.__cause__, RunError)
    return failed_on_the_way and (RUN_FOLDER.place_for_failure(folder) / SUMMARY).exists()


@contextmanager
def _reporting_failure(folder: Path) -> Iterator[None]:
    try:
        yield
    except RunError as error:
        if _kept_steps(error, folder):
            write_report(RUN_FOLDER.place_for_failure(folder))
        raise


def _into_folder(store: Callable[[Path], None], out: AnyPath | None) -> Results:
    folder = Path(tempfile.mkdtemp(prefix="feederguard-") if out is None else out)
    try:
        with _reporting_failure(folder):
            store(folder)
    except BaseException as error:
        if out is None and not _kept_steps(error, folder):
            shutil.rmtree(folder, ignore_errors=True)
        raise
    results = Results(folder)
    if out is None:
        weakref.finalize(results, shutil.rmtree, folder, ignore_errors=True)
    else:
        write_report(folder)
    return results
