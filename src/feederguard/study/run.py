"""One run of a scenario: check, simulate, score and store."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from feederguard._base.logs import Notes, noting_warnings
from feederguard._base.progress import Progress
from feederguard.results.records import Sink, StepRecord
from feederguard.results.scores.run import Scores
from feederguard.results.store import Store
from feederguard.results.stored.run import RUN_FOLDER
from feederguard.results.writer import TableWriter
from feederguard.scenario.check import check_scenario
from feederguard.scenario.file import Scenario
from feederguard.study.simulation import simulate
from feederguard.study.twin import score_harm


def score_run(
    scenario: Scenario,
    twin: Mapping[str, Any] | None = None,
    sink: Sink | None = None,
    *,
    tables: Path | None = None,
) -> dict[str, Any]:
    """Run a scenario and return its scores.

    Args:
        scenario: What to run.
        twin: What this function returned for ``twin_of(scenario)``. Without, that is run here.
        sink: Gets every step too.
        tables: An existing folder for the Parquet tables. Without, nothing is stored.
    """
    models = check_scenario(scenario)
    scores = Scores(scenario, models, has_truth=True)
    sinks: list[Sink] = [scores, sink] if sink else [scores]

    def to_all(record: StepRecord) -> None:
        for each in sinks:
            each(record)

    with ExitStack() as stack:
        if tables:
            sinks.append(stack.enter_context(TableWriter(tables, models, scenario.methods)))
        simulate(scenario, models, to_all)
    summary = scores.summary()
    return summary | score_harm(scenario, models, summary, twin)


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
    RUN_FOLDER.refuse_occupied(folder, overwrite)
    notes: Notes = {}
    with noting_warnings(notes):
        models = check_scenario(scenario, origin)
    store = Store(scenario, models, notes, progress=progress)
    with store.writing(folder, overwrite) as staging:
        simulate(scenario, models, store)
        store.comparison = score_harm(scenario, models, store.scores.summary(), folder=staging)
