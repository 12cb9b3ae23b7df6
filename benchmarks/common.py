"""What the benchmarks share: recording a day once, replaying attacks on it, and tables."""

from __future__ import annotations

import argparse
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from feederguard import Scenario
from feederguard.attacks.chain import lying
from feederguard.estimators import Readings
from feederguard.results.records import StepRecord
from feederguard.results.scores.run import Scores
from feederguard.scenario.check import check_scenario
from feederguard.scenario.models import Models
from feederguard.steps import attributes as attr
from feederguard.steps.base import command_signals
from feederguard.steps.chain import Chain
from feederguard.study.simulation import simulate, single_threaded

RESULTS = Path(__file__).with_name("results")
CIRCUITS = "FEEDERGUARD_CIRCUITS"
CHANNEL_SETS = {"V": ["vm_pu"], "V, P, Q": ["vm_pu", "p_mw", "q_mvar"]}


def simbench(grid: str) -> str:
    return f"simbench:1-LV-{grid}--2-sw"


def day(source: str, start: datetime, seed: int, **changes: Any) -> Scenario:
    """A day of 96 steps with V, P and Q metered, and every other key at its default."""
    tables = {
        "seed": seed,
        "grid": {"source": source},
        "time": {"start": start, "step_s": 900, "duration_s": 86_400},
        "meters": {"channels": CHANNEL_SETS["V, P, Q"]},
    }
    return Scenario.parse(tables, origin="benchmark").replace(changes)


def record(scenario: Scenario) -> list[StepRecord]:
    """Run the feeder and its honest meters."""
    scenario = scenario.replace({"estimation.methods": ["raw"]})
    steps: list[StepRecord] = []
    simulate(scenario, check_scenario(scenario), steps.append)
    return steps


def attack(scenario: Scenario, steps: Iterable[StepRecord]) -> Iterator[StepRecord]:
    """Apply the scenario's attacks on meters. With no operator, they cannot change the truth."""
    chain = Models(scenario).meter_attacks()
    for step in steps:
        reported, attacked = chain.apply(step.time_s, step.reported)
        live = len(scenario.meters.channels)
        truth = replace(
            step.truth, attacked=attacked, lying=lying(step.reported[:live], reported[:live])
        )
        yield replace(step, reported=reported, truth=truth)


def readings(step: StepRecord) -> Readings:
    return Readings(step.time_s, *step.reported, step.truth.commands)


def score(scenario: Scenario, steps: Iterable[StepRecord], scores: Scores | None = None) -> Scores:
    """Run the scenario's methods on these steps, and add the outcome to ``scores``."""
    models = Models(scenario)
    scores = scores or Scores(scenario, models, has_truth=True)
    chain = Chain(models, only=["estimators"])
    for step in steps:
        given = dict(zip(attr.REPORTED, step.reported, strict=True))
        given |= command_signals(step.truth.commands) | {attr.LYING: step.truth.lying}
        scores(replace(step, methods=chain.step(step.time_s, given)[attr.ESTIMATES]))
    return scores


def publish(name: str, rows: Iterable[Mapping[str, Any]] | pd.DataFrame) -> None:
    """Print a benchmark's full results, and keep them as results/NAME.csv unless it is --quick."""
    table = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(list(rows))
    print(table.to_string(index=False, float_format="{:.4g}".format), flush=True)
    if "--quick" not in sys.argv:
        RESULTS.mkdir(exist_ok=True)
        table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.6g")


def results(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv")


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])


def circuit(master: str) -> Path | None:
    """A public circuit, such as LVTestCase/Master.dss, in the folder of --circuits if given."""
    folder = os.environ.get(CIRCUITS)
    if folder and (Path(folder) / master).is_file():
        return Path(folder).resolve() / master
    print(f"{master} is left out: give the folder that holds it with --circuits", flush=True)
    return None


def cpu_ms(*actions: Callable[[], object], repeats: int = 20, rounds: int = 5) -> list[float]:
    """The CPU time of one call of each action: the median of rounds in which they take turns."""
    times = np.empty((rounds, len(actions)))
    for action in actions:
        action()
    for turn in range(rounds):
        for column, action in enumerate(actions):
            started = time.process_time()
            for _ in range(repeats):
                action()
            times[turn, column] = 1000 * (time.process_time() - started) / repeats
    return np.median(times, axis=0).tolist()


def command_line(main: Callable[[bool], None]) -> None:
    parser = argparse.ArgumentParser(description=main.__globals__["__doc__"])
    parser.add_argument("--quick", action="store_true", help="a small sample, to see that it runs")
    parser.add_argument("--circuits", metavar="DIR", help="the folder of the IEEE test circuits")
    arguments = parser.parse_args()
    if arguments.circuits:
        os.environ[CIRCUITS] = arguments.circuits
    warnings.simplefilter("ignore")
    with single_threaded():
        main(arguments.quick)
