"""A whole study: check, compute, score and store."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from feederguard._base.files import write_json, writing_results
from feederguard._base.logs import noting_warnings
from feederguard._base.version import VERSION
from feederguard.errors import RunError
from feederguard.results.layout import describe_layout
from feederguard.results.records import Sink, StepRecord
from feederguard.results.scores.run import Scores
from feederguard.results.staging import place_for_failure, refuse_occupied, staged_folder
from feederguard.results.stored.run import RESULTS_FORMAT, SUMMARY
from feederguard.results.summary import warn_of_inconsistency
from feederguard.results.writer import TableWriter
from feederguard.scenario.check import check_scenario
from feederguard.scenario.description import describe_bounds
from feederguard.scenario.file import Scenario
from feederguard.scenario.models import Models
from feederguard.study.estimate import Telemetry
from feederguard.study.twin import score_harm, twin_of
from feederguard.study.world import simulate

__all__ = ["Progress", "score_run", "store_estimates", "store_run", "twin_of"]

Progress = Callable[[int, int], None]
"""Called with the steps done and the steps in all."""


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
    scores = Scores(scenario, models.knowledge(), has_truth=True)
    sinks: list[Sink] = [scores, sink] if sink else [scores]

    def to_all(record: StepRecord) -> None:
        for each in sinks:
            each(record)

    with ExitStack() as stack:
        if tables:
            sinks.append(stack.enter_context(_writer(tables, models, scenario.methods, True)))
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
    refuse_occupied(folder, overwrite)
    notes: list[str] = []
    with noting_warnings(notes):
        models = check_scenario(scenario, origin)
    store = Store(scenario, models, notes, models.understood)
    with store.writing(folder, overwrite) as staging:
        simulate(scenario, models, _reporting(store, progress, scenario.time.steps))
        store.comparison = score_harm(scenario, models, store.scores.summary(), folder=staging)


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
    scenario, models = telemetry.scenario, telemetry.models
    store = Store(scenario, models, notes, telemetry.understood, has_truth=False)
    with store.writing(folder, overwrite):
        telemetry.estimate(_reporting(store, progress, telemetry.steps))


def _reporting(store: Store, progress: Progress | None, steps: int) -> Sink:
    def sink(record: StepRecord) -> None:
        store(record)
        if progress:
            progress(store.scores.steps, steps)

    return sink


def _writer(folder: Path, models: Models, methods: Sequence[str], has_truth: bool) -> TableWriter:
    substation = models.setup.meters.substation
    return TableWriter(
        folder, models.feeder, methods, has_truth=has_truth, has_substation=substation
    )


class Store:
    """A sink that scores the steps and, inside ``writing``, makes a results folder of them.

    Attributes:
        scenario: What is stored as scenario.toml.
        comparison: The entries ``twin`` and ``harm`` of the summary, if there are any.
    """

    def __init__(
        self,
        scenario: Scenario,
        models: Models,
        warnings: list[str],
        understood: Sequence[str],
        *,
        has_truth: bool = True,
        methods: Sequence[str] | None = None,
    ) -> None:
        self.scenario, self._models, self._has_truth = scenario, models, has_truth
        self._warnings, self._understood = warnings, understood
        self._methods = scenario.methods if methods is None else methods
        self.scores = Scores(scenario, models.knowledge(), has_truth=has_truth, methods=methods)
        self.comparison: dict[str, Any] = {}

    def __call__(self, record: StepRecord) -> None:
        self.scores(record)
        self._tables(record)

    @contextmanager
    def writing(self, folder: Path, overwrite: bool) -> Iterator[Path]:
        """Yield the place of the files. A ``RunError`` in the block leaves them as incomplete."""
        failure: RunError | None = None
        with writing_results(folder), staged_folder(folder, overwrite) as staging:
            self._tables = _writer(staging, self._models, self._methods, self._has_truth)
            with self._tables, noting_warnings(self._warnings):
                try:
                    yield staging
                except RunError as error:
                    failure = error
                summary = self.scores.summary() | self.comparison
                warn_of_inconsistency(summary)
            self._describe(staging, summary, failure)
        if failure:
            raise type(failure)(
                *failure.problems,
                f"{place_for_failure(folder)}: holds the steps before that ({self.scores.steps}), "
                "marked as incomplete",
            ) from failure

    def _describe(self, folder: Path, scores: dict[str, Any], failure: RunError | None) -> None:
        models = self._models
        stored = self.scenario.replace({"estimation.max_attacked": models.max_attacked})
        (folder / "scenario.toml").write_text(stored.to_toml(), encoding="utf-8")
        write_json(folder / "layout.json", describe_layout(models), indent=None)
        head = {
            "format": RESULTS_FORMAT,
            "version": VERSION,
            "kind": "run" if self._has_truth else "estimate",
            "complete": failure is None,
            "error": failure and {"code": failure.code, "message": str(failure)},
            "warnings": self._warnings,
            "understood": list(self._understood),
            "bounds": describe_bounds(models, self._has_truth),
        }
        write_json(folder / SUMMARY, head | scores)
