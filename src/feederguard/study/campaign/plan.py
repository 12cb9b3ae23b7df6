"""The runs of a campaign: counted and checked up front, and built one at a time when needed."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from feederguard.errors import InputError, LimitError, ScenarioError
from feederguard.study.campaign.aspects import aspects
from feederguard.study.campaign.axes import apply, as_text, read_axes
from feederguard.study.campaign.criteria import criteria_problems
from feederguard.study.campaign.inputs import DIGEST_DIGITS, Inputs, file_paths, stored_inputs
from feederguard.study.campaign.journal import Run
from feederguard.study.campaign.settings import CAMPAIGN_FORMAT, CampaignSettings
from feederguard.study.check import check_scenario
from feederguard.study.running import Progress
from feederguard.study.scenario import SCENARIO_FORMAT, Scenario, read_toml, set_keys
from feederguard.study.scores import Scores

MAX_RUNS = 1_000_000
"""Some gigabytes of results, and ten days of one core at a second a run."""
_MAX_PROBLEMS = 20  # a screenful
_ORIGIN = "combination"  # stands in messages until the combination's labels replace it
_FIXED_COLUMNS = ("run_id", "seed", "method", "status", "error", "broken_assumptions")


def digest(data: Any) -> str:
    text = json.dumps(data, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:DIGEST_DIGITS]


class Plan:
    """A valid campaign file. It keeps a few bytes for each combination, and nothing for a run.

    A combination is known by its position in the product of the axes. Its id is a digest of its
    scenario and input files, so combinations that come to the same scenario share their runs.
    """

    def __init__(self, path: Path, progress: Progress | None = None) -> None:
        self._path = path
        data = read_toml(path, CAMPAIGN_FORMAT)
        if "scenario" not in data and "grid" in data:
            raise ScenarioError(f"{path}: is a scenario, not a campaign; use: feederguard run")
        self.settings = CampaignSettings.parse(data, origin=str(path), folder=path.parent)
        self.axes = read_axes(self.settings, str(path))
        self.seeds = self.settings.seed_values
        self.combinations = math.prod(len(axis.labels) for axis in self.axes)
        if (runs := self.combinations * len(self.seeds)) > MAX_RUNS:
            raise LimitError(
                f"{path}: asks for {runs:,} runs; the limit is {MAX_RUNS:,}; "
                "use fewer seeds or values, or split the campaign"
            )
        self.inputs = Inputs(path.parent)
        self._base_tables, self.base = self._read_base(Path(self.settings.scenario))
        self.scores: list[str] = []
        """The names of the scores of a method, then of the feeder."""
        self._methods: set[str] = set()
        self._problems: dict[str, InputError] = {}
        self._ids = np.zeros(self.combinations, np.uint64)
        self._grids = np.zeros(self.combinations, np.int32)
        self._validate(progress)
        firsts = np.sort(np.unique(self._ids, return_index=True)[1])
        self._distinct = self._by_grid(firsts)
        self.total_runs = len(firsts) * len(self.seeds)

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
                scenario = self.scenario(position)
                data = self._portable(scenario, _ORIGIN)
                toml, inputs = tomli_w.dumps(data), tuple(stored_inputs(data))
                targets = [attack.target for attack in scenario.attacks if attack.target]
                methods = (*scenario.methods, *targets)
                kinds = tuple(attack.kind for attack in scenario.attacks)
                yield from (Run(scenario_id, s, toml, inputs, methods, kinds) for s in seeds)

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
        self.inputs.make_portable(data, origin)
        return data

    def _read_base(self, path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
        """The base as written, since another kind of attack has other defaults, and in full."""
        tables = read_toml(path, SCENARIO_FORMAT)
        scenario = Scenario.parse(tables, origin=str(path), folder=path.parent)
        anchored = {**file_paths(scenario.to_dict()), "seed": self.seeds[0]}
        return set_keys(tables, anchored, str(path)), self._portable(scenario, str(path))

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
        parts = check_scenario(scenario, _ORIGIN)
        if not self.scores:
            blank = Scores(scenario, parts.knowledge(), has_truth=True).summary()
            self.scores = [*blank["methods"][scenario.methods[0]], *blank["feeder"]]

    def _attempt(self, position: int, action: Callable[[], None]) -> None:
        """Keep each problem once, with the first combination that has it."""
        try:
            action()
        except InputError as error:
            labels = ", ".join(f"{k} = {as_text(v)}" for k, v in self.labels(position).items())
            place = f"{self._path}: with {labels}" if labels else self.settings.scenario
            for problem in error.problems:
                cause = problem.removeprefix(f"{_ORIGIN}: ")
                self._problems.setdefault(cause, type(error)(f"{place}: {cause}"))
            if len(self._problems) >= _MAX_PROBLEMS:
                self._raise_problems(f"{self._path}: the check stopped here; there may be more")

    def _raise_problems(self, *last: str) -> None:
        if errors := list(self._problems.values()):
            raise type(errors[0])(*map(str, errors), *last) from None

    def _check_columns(self) -> None:
        problems = [
            f"cases.{axis.name}: runs.parquet has a column of that name; rename the axis"
            for axis in self.axes
            if axis.name in (*_FIXED_COLUMNS, *self.scores)
        ]
        problems += criteria_problems(self.settings.criteria, self.axes, self.scores, self._methods)
        if problems:
            raise ScenarioError(*(f"{self._path}: {problem}" for problem in problems))
