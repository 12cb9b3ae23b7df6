"""A results folder in the making: the steps are scored and written as they come."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from feederguard._base.files import write_json
from feederguard._base.logs import Notes, noting_warnings
from feederguard._base.progress import Progress
from feederguard._base.version import VERSION
from feederguard.errors import RunError, warn
from feederguard.results.layout import describe_layout
from feederguard.results.records import StepRecord
from feederguard.results.scores.run import Scores
from feederguard.results.stored.run import RUN_FOLDER, SUMMARY
from feederguard.results.writer import TableWriter
from feederguard.scenario.description import describe_bounds
from feederguard.scenario.file import Scenario
from feederguard.scenario.models import Models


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
        warnings: Notes,
        *,
        has_truth: bool = True,
        methods: Sequence[str] | None = None,
        progress: Progress | None = None,
        steps: int | None = None,
    ) -> None:
        self.scenario, self._models, self._has_truth = scenario, models, has_truth
        self._warnings, self._progress = warnings, progress
        self._methods = scenario.methods if methods is None else methods
        self.scores = Scores(scenario, models, has_truth=has_truth, methods=methods)
        self._steps = steps or scenario.time.steps
        self.comparison: dict[str, Any] = {}

    def __call__(self, record: StepRecord) -> None:
        self.scores(record)
        self._tables(record)
        if self._progress:
            self._progress(self.scores.steps, self._steps)

    @contextmanager
    def writing(self, folder: Path, overwrite: bool) -> Iterator[Path]:
        """Yield the place of the files. A ``RunError`` in the block leaves them as incomplete."""
        failure: RunError | None = None
        with RUN_FOLDER.writing(folder, overwrite) as staging:
            self._tables = TableWriter(staging, self._models, self._methods, self._has_truth)
            with self._tables, noting_warnings(self._warnings):
                try:
                    yield staging
                except RunError as error:
                    failure = error
                summary = self.scores.summary() | self.comparison
                _warn_of_inconsistency(summary)
            self._describe(staging, summary, failure)
        if failure:
            place, steps = RUN_FOLDER.place_for_failure(folder), self.scores.steps
            kept = f"{place}: holds the steps before that ({steps}), marked as incomplete"
            raise type(failure)(*failure.problems, kept) from failure

    def _describe(self, folder: Path, scores: dict[str, Any], failure: RunError | None) -> None:
        models = self._models
        stored = self.scenario.replace({"estimation.max_attacked": models.max_attacked})
        (folder / "scenario.toml").write_text(stored.to_toml(), encoding="utf-8")
        write_json(folder / "layout.json", describe_layout(models), indent=None)
        head = {
            "format": RUN_FOLDER.format,
            "version": VERSION,
            "kind": "run" if self._has_truth else "estimate",
            "complete": failure is None,
            "error": failure and {"code": failure.code, "message": str(failure)},
            "warnings": list(self._warnings),
            "warning_codes": list(self._warnings.values()),
            "understood": models.understood,
            "bounds": describe_bounds(models, self._has_truth),
        }
        write_json(folder / SUMMARY, head | scores)


def _warn_of_inconsistency(summary: Mapping[str, Any]) -> None:
    """Say for each cause of ``inconsistent`` which key to change."""
    for method, causes in summary["causes"].items():
        for cause in causes:
            reason = cause["advice"] or f"The cause is: {cause['cause']}."
            steps = f"{cause['steps']:,} of {summary['steps']:,} steps"
            warn(f"{method}: the verdict is inconsistent in {steps}. {reason}", "inconsistent")
