"""A whole study: check, compute, score and store."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from feederguard import __version__
from feederguard.errors import RunError
from feederguard.logs import noting_warnings
from feederguard.simulators.setup import Parts
from feederguard.study.check import check_scenario
from feederguard.study.files import write_json, writing_results
from feederguard.study.layout import describe_layout
from feederguard.study.records import Sink, StepRecord
from feederguard.study.results import RESULTS_FORMAT, SUMMARY
from feederguard.study.scenario import Scenario
from feederguard.study.scores import Scores
from feederguard.study.storage import TableWriter, place_for_failure, refuse_occupied, staged_folder
from feederguard.study.telemetry import Telemetry
from feederguard.study.world import simulate

Progress = Callable[[int, int], None]
"""Called with the steps done and the steps in all."""


def score_run(scenario: Scenario) -> dict[str, Any]:
    """Run a scenario and return its scores, storing nothing."""
    parts = check_scenario(scenario)
    scores = Scores(scenario, parts.knowledge(), has_truth=True)
    simulate(scenario, parts, scores)
    return scores.summary()


def store_run(
    scenario: Scenario,
    folder: Path,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    origin: str = "scenario",
) -> None:
    """Run a scenario into a results folder.

    If the run fails on the way, the steps before that are stored and marked as incomplete, and
    the ``RunError`` is raised afterwards.
    """
    refuse_occupied(folder, overwrite)
    notes: list[str] = []
    with noting_warnings(notes):
        parts = check_scenario(scenario, origin)
    produce = partial(simulate, scenario, parts)
    _store("run", scenario, parts, produce, scenario.time.steps, folder, overwrite, progress, notes)


def store_estimates(
    scenario: Scenario,
    table: Path,
    folder: Path,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    origin: str = "scenario",
) -> None:
    """Run the estimators on recorded telemetry, into a results folder."""
    refuse_occupied(folder, overwrite)
    notes: list[str] = []
    with noting_warnings(notes):
        telemetry = Telemetry(scenario, table, origin)
    scenario, parts, steps = telemetry.scenario, telemetry.parts, telemetry.steps
    _store(
        "estimate", scenario, parts, telemetry.estimate, steps, folder, overwrite, progress, notes
    )


def _store(
    kind: str,
    scenario: Scenario,
    parts: Parts,
    produce: Callable[[Sink], None],
    steps: int,
    folder: Path,
    overwrite: bool,
    progress: Progress | None,
    notes: list[str],
) -> None:
    feeder, has_truth = parts.feeder, kind == "run"
    scores = Scores(scenario, parts.knowledge(), has_truth=has_truth)
    failure: RunError | None = None
    with writing_results(folder), staged_folder(folder, overwrite) as staging:
        with TableWriter(staging, feeder.buses, scenario.methods, has_truth) as tables:

            def sink(record: StepRecord) -> None:
                scores(record)
                tables(record)
                if progress:
                    progress(scores.steps, steps)

            try:
                with noting_warnings(notes):
                    produce(sink)
            except RunError as error:
                failure = error
        (staging / "scenario.toml").write_text(scenario.to_toml(), encoding="utf-8")
        inverter_buses = feeder.buses[parts.inverters.present].tolist()
        write_json(staging / "layout.json", describe_layout(feeder, inverter_buses))
        head = {
            "format": RESULTS_FORMAT,
            "version": __version__,
            "kind": kind,
            "complete": failure is None,
            "error": failure and {"code": failure.code, "message": str(failure)},
            "warnings": notes,
        }
        write_json(staging / SUMMARY, head | scores.summary())
    if failure:
        raise type(failure)(
            *failure.problems,
            f"{place_for_failure(folder)}: holds the steps before that ({scores.steps}), "
            "marked as incomplete",
        ) from failure
