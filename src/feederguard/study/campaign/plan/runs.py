"""The runs of a campaign: counted and checked up front, and built one at a time when needed."""

import hashlib
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from feederguard._base.progress import Progress
from feederguard.errors import InputError, LimitError, Problem, ScenarioError
from feederguard.results.scores.run import HARM, Scores
from feederguard.results.stored.inputs import DIGEST_DIGITS, InputFiles, file_paths, stored_inputs
from feederguard.results.stored.journal import Run
from feederguard.scenario.check import check_scenario
from feederguard.scenario.file import SCENARIO_FORMAT, Scenario, set_keys
from feederguard.scenario.toml import read_toml
from feederguard.study.campaign.plan.aspects import aspects
from feederguard.study.campaign.plan.axes import apply, as_text, read_axes
from feederguard.study.campaign.plan.criteria import criteria_problems
from feederguard.study.campaign.plan.settings import CAMPAIGN_FORMAT, CampaignSettings
from feederguard.study.twin import twin_of

MAX_RUNS = 1_000_000
"""Some gigabytes of results, and ten days of one core at a second a run."""
_MAX_PROBLEMS = 20  # a screenful
_ORIGIN = "combination"  # stands in messages until the combination's labels replace it
_FIXED_COLUMNS = ("run_id", "seed", "method", "status", "error", "broken_assumptions")
_LATER_KEYS = (
    ("grid", "tap_step"),
    ("estimation", "doubtful_taps"),
    ("reality", "wrong_phase_share"),
    ("reality", "wrong_tap_share"),
    ("reality", "reversed_power_share"),
)
"""At their defaults these are no part of an id, so that campaigns from before them can go on."""


def digest(data: Any) -> str:
    text = json.dumps(data, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:DIGEST_DIGITS]


def run_scores(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The scores of a summary that belong to no method, by their columns in runs.parquet."""
    harm = summary.get("harm") or dict.fromkeys(HARM)
    return summary["feeder"] | {f"harm.{name}": value for name, value in harm.items()}


class Plan:
    """A valid campaign file. It keeps a few bytes for each combination, and nothing for a run.

    A combination is known by its position in the product of the axes. Its id is a digest of its
    scenario and input files, so combinations that come to the same scenario share their runs.
    """

    def __init__(
        self,
        path: Path,
        progress: Progress | None = None,
        *,
        tables: Mapping[str, Any] | None = None,
        base_changes: Mapping[str, Any] | None = None,
    ) -> None:
        """Read the campaign file ``path``, or take ``tables`` as if they stood in it.

        ``base_changes`` are dotted keys to set in the base scenario.
        """
        self._path = path
        data = read_toml(path, CAMPAIGN_FORMAT) if tables is None else tables
        if "scenario" not in data and "grid" in data:
            raise ScenarioError.at("is a scenario, not a campaign; use: feederguard run", path)
        self.settings = CampaignSettings.parse(data, origin=str(path), folder=path.parent)
        self.axes = read_axes(self.settings, str(path))
        self.seeds = self.settings.seed_values
        self.combinations = math.prod(len(axis.labels) for axis in self.axes)
        if (runs := self.combinations * len(self.seeds)) > MAX_RUNS:
            raise LimitError.at(
                f"asks for {runs:,} runs; the limit is {MAX_RUNS:,}; "
                "use fewer seeds or values, or split the campaign",
                path,
            )
        self.inputs = InputFiles(path.parent)
        self._base_tables, self.base = self._read_base(base_changes or {})
        self.method_scores: list[str] = []
        self.run_scores: list[str] = []
        self._methods: set[str] = set()
        self._problems: dict[str, InputError] = {}
        self._ids = np.zeros(self.combinations, np.uint64)
        self._grids = np.zeros(self.combinations, np.int32)
        self._validate(progress)
        firsts = np.sort(np.unique(self._ids, return_index=True)[1])
        self._distinct = self._by_grid(firsts)
        self.total_runs = len(firsts) * len(self.seeds)

    @property
    def scores(self) -> list[str]:
        """The score columns of runs.parquet: those of a method, then those of the whole run."""
        return self.method_scores + self.run_scores

    def scenario_id(self, position: int) -> str:
        return f"{int(self._ids[position]):0{DIGEST_DIGITS}x}"

    def distinct(self) -> Iterator[int]:
        """One position for each scenario, grid by grid, so that a worker loads each grid once."""
        return map(int, self._distinct)

    def labels(self, position: int) -> dict[str, Any]:
        points = zip(self.axes, self._points(position), strict=True)
        return {axis.name: axis.labels[point] for axis, point in points}

    def scenario(self, position: int) -> Scenario:
        points = zip(self.axes, self._points(position), strict=True)
        data = apply(self._base_tables, (axis.changes[point] for axis, point in points), _ORIGIN)
        return Scenario.parse(data, origin=_ORIGIN, folder=self._path.parent)

    def runs(self, wanted: Callable[[str], Sequence[int]]) -> Iterator[Run]:
        """The runs with the seeds that ``wanted`` gives for each scenario id."""
        for position in self.distinct():
            scenario_id = self.scenario_id(position)
            if seeds := wanted(scenario_id):
                run = self._first_run(position)
                yield from (replace(run, seed=seed) for seed in seeds)

    def _first_run(self, position: int) -> Run:
        scenario = self.scenario(position)
        data, twin = self._portable(scenario, _ORIGIN), twin_of(scenario)
        targets = [attack.target for attack in scenario.attacks if attack.target]
        return Run(
            scenario_id=self.scenario_id(position),
            seed=self.seeds[0],
            toml=tomli_w.dumps(data),
            inputs=tuple(stored_inputs(data)),
            methods=(*scenario.methods, *targets),
            attack_kinds=tuple(attack.kind for attack in scenario.attacks),
            keep_signals=self.settings.keep_signals,
            twin_id=digest(self._portable(twin, _ORIGIN)) if twin else None,
        )

    def _points(self, position: int) -> list[int]:
        points = []
        for axis in reversed(self.axes):
            position, point = divmod(position, len(axis.labels))
            points.append(point)
        return points[::-1]

    def _by_grid(self, positions: np.ndarray) -> np.ndarray:
        return positions[np.argsort(self._grids[positions], kind="stable")]

    def _portable(self, scenario: Scenario, origin: str) -> dict[str, Any]:
        data = scenario.to_dict()
        del data["seed"]
        if "max_attacked" not in scenario.estimation.model_fields_set:
            data["estimation"].pop("max_attacked", None)  # left to fit the grid
        for name, key in _LATER_KEYS:
            table = getattr(scenario, name)
            if getattr(table, key) == type(table).model_fields[key].default:
                del data[name][key]
        self.inputs.make_portable(data, origin)
        return data

    def _read_base(self, changes: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The base as written, since another kind of attack has other defaults, and in full."""
        path = Path(self.settings.scenario)
        tables = set_keys(read_toml(path, SCENARIO_FORMAT), changes, str(path))
        scenario = Scenario.parse(tables, origin=str(path), folder=path.parent)
        anchored = {**file_paths(scenario.to_dict()), "seed": self.seeds[0]}
        full = self._portable(scenario, str(path))
        full["estimation"]["max_attacked"] = scenario.estimation.max_attacked
        return set_keys(tables, anchored, str(path)), full

    def _validate(self, progress: Progress | None) -> None:
        """Parse every combination, and build the models of those that bring a new aspect."""
        seen: set[int] = set()
        grids: dict[str, int] = {}
        samples: list[int] = []

        def parse(position: int) -> None:
            scenario = self.scenario(position)
            data = self._portable(scenario, _ORIGIN)
            self._methods.update(scenario.methods)
            self._ids[position] = int(digest(data), 16)
            grid = repr((data["grid"]["source"], data["grid"].get("line")))
            self._grids[position] = grids.setdefault(grid, len(grids))
            if not seen.issuperset(own := aspects(data)):
                seen.update(own)
                samples.append(position)

        for position in range(self.combinations):
            self._attempt(position, partial(parse, position))
            if progress:
                progress(position + 1, self.combinations + len(samples))
        for done, position in enumerate(self._by_grid(np.array(samples, int)).tolist(), start=1):
            self._attempt(position, partial(self._build, position))
            if progress:
                progress(self.combinations + done, self.combinations + len(samples))
        self._raise_problems()
        self._check_columns()

    def _build(self, position: int) -> None:
        scenario = self.scenario(position)
        models = check_scenario(scenario, _ORIGIN)
        if not self.scores:
            blank = Scores(scenario, models, has_truth=True).summary()
            self.method_scores = list(blank["methods"][scenario.methods[0]])
            self.run_scores = list(run_scores(blank))

    def _attempt(self, position: int, action: Callable[[], None]) -> None:
        """Keep each problem once, with the first combination that has it."""
        try:
            action()
        except InputError as error:
            labels = ", ".join(f"{k} = {as_text(v)}" for k, v in self.labels(position).items())
            file, place = (
                (self._path, f"with {labels}") if labels else (self.settings.scenario, None)
            )
            for problem in error.problems:
                text = problem.removeprefix(f"{_ORIGIN}: ")
                inner = Problem(problem.cause, None, problem.place, problem.key)
                inner = inner if inner == text else Problem(text)
                self._problems.setdefault(text, type(error)(inner.within(file, place)))
            if len(self._problems) >= _MAX_PROBLEMS:
                self._raise_problems(f"{self._path}: the check stopped here; there may be more")

    def _raise_problems(self, *last: str) -> None:
        if errors := list(self._problems.values()):
            raise type(errors[0])(*(error.problems[0] for error in errors), *last) from None

    def _check_columns(self) -> None:
        problems = [
            f"cases.{axis.name}: runs.parquet has a column of that name; rename the axis"
            for axis in self.axes
            if axis.name in (*_FIXED_COLUMNS, *self.scores)
        ]
        problems += criteria_problems(self.settings.criteria, self.axes, self.scores, self._methods)
        if problems:
            raise ScenarioError(*(f"{self._path}: {problem}" for problem in problems))
