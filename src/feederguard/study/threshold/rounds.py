"""A search for a threshold, as a campaign over one key that gains a value in each round."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import pandas as pd

from feederguard._base.logs import unwarned
from feederguard._base.progress import Progress, stage
from feederguard.errors import InputError, RunError, ScenarioError, warn
from feederguard.results.stored.campaign import StoredCampaign
from feederguard.results.stored.journal import OK
from feederguard.results.stored.threshold import Probe, Threshold
from feederguard.scenario.file import Scenario, read_scenario_tables, set_keys
from feederguard.study.campaign.cluster.client import ClusterOnDemand
from feederguard.study.campaign.execution import fill_folder
from feederguard.study.campaign.plan.runs import Plan
from feederguard.study.threshold.condition import Condition, Vocabulary, parse_condition
from feederguard.study.threshold.search import SCAN_STEPS, Outcomes, Scan, search
from feederguard.study.twin import twin_of

_MOST_STEPS = 10_000


@dataclass(frozen=True)
class Question:
    """The arguments of ``feederguard.find_threshold`` that decide its answer."""

    key: str
    until: str
    start: float | None = None
    stop: float | None = None
    steps: int | None = None
    tolerance: float | None = None
    seeds: int | Sequence[int] | None = None
    judge: str = "any"
    changes: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        ends = [end for end in (self.start, self.stop) if end is not None]
        tests = {
            "the scan's ends must be finite": all(map(math.isfinite, ends)),
            "the scan's ends must differ": self.stop != (self.start or 0),
            "give the scan's end too (--to, or stop= in Python)": (
                self.stop is not None or (self.start, self.steps) == (None, None)
            ),
            f"steps must be from 1 to {_MOST_STEPS:,}": (
                self.steps is None or 1 <= self.steps <= _MOST_STEPS
            ),
            "tolerance must be above 0": self.tolerance is None or self.tolerance > 0,
            "judge must be any or all": self.judge in ("any", "all"),
            "the key cannot be seed": self.key != "seed",
        }
        if problems := [problem for problem, holds in tests.items() if not holds]:
            raise InputError(*problems)


def _value_of(scenario: Scenario, key: str) -> Any:
    """The value of a dotted key, that of the first attack for ``attacks.*``, or ``None``."""

    def inside(table: Any, part: str) -> Any:
        if isinstance(table, list) and part.isdecimal() and int(part) < len(table):
            return table[int(part)]
        return table.get(part) if isinstance(table, dict) else None

    return reduce(inside, key.replace("*", "0").split("."), scenario.to_dict())


class _ThresholdSearch:
    def __init__(self, path: Path, question: Question) -> None:
        self._path, self._question = path, question
        self._tables = set_keys(read_scenario_tables(path), question.changes, str(path))
        self._base = Scenario.parse(self._tables, origin=str(path), folder=path.parent)
        self.scan = self._scan()
        self._first_plan = plan = self._plan(self.scan.values)
        methods = sorted(self._base.methods, key=lambda method: method != "subset-search")
        vocabulary = Vocabulary(plan.run_scores, plan.method_scores, methods)
        self._condition = parse_condition(question.until, vocabulary)
        self._warn_if_harmless()
        self._probes: list[Probe] = []

    def _warn_if_harmless(self) -> None:
        asks_harm = any(c.score.startswith("harm.") for c in self._condition.comparisons)
        if asks_harm and self._base.twin and twin_of(self._with(self.scan.values[-1])) is None:
            warn(
                f"{self._path}: harm is always 0 here: a lie changes the grid only through an "
                "[operator], and no inverter is attacked"
            )

    def _with(self, value: float) -> Scenario:
        changes = {self._question.key.replace("*", "0"): value}
        tables = set_keys(self._tables, changes, str(self._path))
        return Scenario.parse(tables, origin=str(self._path), folder=self._path.parent)

    def _takes(self, *values: float) -> bool:
        with unwarned():  # these may never be run
            try:
                self._plan(list(values))
            except InputError:
                return False
        return True

    def _scan(self) -> Scan:
        question, key = self._question, self._question.key
        own = _value_of(self._base, key)
        if own is None:
            sample = question.stop or question.start or 1
            own = _value_of(self._with(int(sample) if sample == int(sample) else sample), key)
            own = own if isinstance(own, bool | str) or own is None else type(own)(0)
        if type(own) not in (int, float):
            raise ScenarioError.at("is no number, so it has no size", self._path, key=key)
        whole = isinstance(own, int)
        if question.stop is not None:
            steps = question.steps or SCAN_STEPS
            return Scan.even(question.start or 0, question.stop, steps, whole)
        own = own or int(whole)  # a count can always be scanned from 1
        if not own or not math.isfinite(own):
            cause = "has no size to scan around; give the scan's end (--to, or stop= in Python)"
            raise ScenarioError.at(cause, self._path, key=key)
        if not self._takes(own):
            self._plan([own])  # says what is wrong
        scan = Scan.around(own, whole)
        near, far = self._valid(scan.values), self._valid(scan.further)
        return replace(scan, values=near, further=far)

    def _valid(self, values: list[float]) -> list[float]:
        """A scan that the user did not state ends where the key's range does."""
        return values if self._takes(*values) else list(filter(self._takes, values))

    def _plan(self, values: list[float]) -> Plan:
        seeds = self._question.seeds
        tables = {
            "scenario": self._path.name,
            "seeds": [self._base.seed] if seeds is None else seeds,
            "sweep": {self._question.key: values},
        }
        return Plan(self._path, tables=tables, base_changes=self._question.changes)

    def probe(
        self, folder: Path, cluster: ClusterOnDemand, progress: Progress | None, values: list[float]
    ) -> Outcomes:
        plan = self._first_plan if values == self.scan.values else self._plan(values)
        stage("Scanning" if plan is self._first_plan else "Narrowing down")
        fill_folder(plan, folder, cluster, progress=progress)
        runs = StoredCampaign(folder).runs
        by_value = runs.groupby(self._question.key)
        self._probes = [
            _judge(value, by_value.get_group(value), self._condition, self._question.judge)
            for value in values
        ]
        self._refuse_empty(runs)
        return {probe.value: probe.holds for probe in self._probes}

    def _refuse_empty(self, runs: pd.DataFrame) -> None:
        """A score that no run has would make the condition false everywhere, without a word."""
        if (runs["status"] != OK).all():
            raise RunError(f"every run failed; the first with: {runs['error'].iloc[0]}")
        for comparison in self._condition.comparisons:
            if comparison.values(runs).isna().all():
                why = "it does not apply to this scenario"
                if comparison.score.startswith("harm."):
                    why = "harm needs twin = true, and a run without attacks that does not fail"
                raise ScenarioError.at(f"no run has {comparison.name}: {why}", self._path)

    def answer(self, folder: Path) -> Threshold:
        question, seeds = self._question, list(self._first_plan.seeds)
        until = str(self._condition)
        return Threshold(question.key, until, seeds, question.judge, self._probes, folder)


def _judge(value: float, runs: pd.DataFrame, condition: Condition, judge: str) -> Probe:
    held = condition.holds(runs)
    holding, failed = int(held.sum()), runs.loc[runs["status"] != OK, "run_id"].nunique()
    needed = 1 if judge == "any" else len(held)
    holds = True if holding >= needed else None if holding + failed >= needed else False
    means = {
        comparison.name: comparison.values(runs).mean() for comparison in condition.comparisons
    }
    scores = {name: None if math.isnan(mean) else float(mean) for name, mean in means.items()}
    return Probe(value, holds, holding, failed, scores, str(held.idxmax()))


def store_threshold(
    path: Path,
    question: Question,
    folder: Path,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Threshold:
    """Answer a question about the scenario file ``path``, keeping the runs in ``folder``.

    Runs that the folder holds are not made again, whichever condition they were made for.
    """
    with ClusterOnDemand(workers, scheduler) as cluster:
        state = _ThresholdSearch(path, question)
        search(state.scan, partial(state.probe, folder, cluster, progress), question.tolerance)
    answer = state.answer(folder)
    answer.store(folder)
    return answer
