"""What each special rule of subset-search is worth: switch it off, and replay the same readings."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from common import simbench
from replay import CHANNELS, Day, with_open_point

from feederguard.estimators import Knowledge, Readings
from feederguard.estimators.subset_search.estimator import SubsetSearch
from feederguard.estimators.subset_search.tuning import Tuning
from feederguard.grid.solvers.choice import model_flow

STREET = str(Path(__file__).parents[1] / "scenarios" / "street" / "street.dss")
STEPS, STEP_S, ONSET_S = 14, 900, 5400
PASSIVE = {"inverters.at": "none"}
# Each grid's source, its M, and further keys.
GRIDS: dict[str, tuple[str, int, dict[str, Any]]] = {
    "weak line": ("line:12", 2, PASSIVE | {"grid.line.r_ohm": 0.06}),
    "stiff line": ("line:20", 3, PASSIVE),
    "long line": ("line:24", 6, PASSIVE | {"grid.line.r_ohm": 0.015}),
    "street": (STREET, 2, {}),
    "case33bw": ("pandapower:case33bw", 3, PASSIVE),
    "semiurb5": (simbench("semiurb5"), 4, {}),
}


def lie(kind: str, value: float | None = None, **keys: Any) -> list[dict[str, Any]]:
    return [{"kind": kind, "value": value, "place": "cluster", "start_s": ONSET_S} | keys]


def searched(goal: str) -> list[dict[str, Any]]:
    return lie("worst-case", place=None, goal=goal, trials=12, start_s=STEP_S * (STEPS - 4))


REALITIES = {
    "right model": {},
    "unusual load": {},
    "load beyond its bound": {},
    "longer lines": {"reality.line_factor": 1.2, "reality.line_error": 0.1},
    "unknown customers": {"reality.unknown_share": 0.2},
    "moved tap": {"reality.tap_pu": 0.025, "reality.tap_start_s": ONSET_S / 2},
    "moved open point": {},
    "late meters": {"reality.late_share": 0.2},
}
ATTACKS = {
    "none": [],
    "large": lie("bias", 0.05),
    "medium": lie("bias", -0.015),
    # These are played with a right model only.
    "from the start": lie("bias", 0.02, start_s=0),
    "small": lie("bias", 0.006),
    "scattered": lie("bias", 0.01, place="random"),
    "one liar": lie("bias", 0.02, count=1, stop_s=ONSET_S + 5 * STEP_S),
    "intermittent": lie("bias", 0.03, probability=0.5),
    "ramp": lie("ramp", 0.004, start_s=0),
    "freeze": lie("freeze"),
    "too many liars": lie("bias", 0.04, count=7),
    "false alarm": lie("false-alarm"),
    "slightly consistent": lie("consistent", -0.008),
    "consistent": lie("consistent", 0.02),
    "false powers": lie("bias", 0.01, channel="p_mw"),
    "huge powers": lie("bias", 0.8, channel="p_mw"),
    "withheld powers": lie("bias", 0.015) + lie("dropout", channel=["p_mw", "q_mvar"]),
    "silent meters": lie("bias", 0.01) + lie("dropout", place="random", probability=0.5),
    "worst case": searched("error"),
    "worst case for blame": searched("blame"),
}
RULES: dict[str, dict[str, Any]] = {}


@dataclass(frozen=True)
class Replayed:
    """Recorded readings, with the truth in arrays of the shape (steps, ports)."""

    knowledge: Knowledge
    readings: list[Readings]
    true_pu: np.ndarray
    lying: np.ndarray

    def play(self, changes: Mapping[str, Any]) -> dict[str, float]:
        """The figures of subset-search with these changes to its tuning."""
        estimator, started = SubsetSearch(self.knowledge, Tuning(**changes)), time.process_time()
        estimates = [estimator.step(readings) for readings in self.readings]
        cpu_s = time.process_time() - started
        error_pu = np.array([estimate.vm_pu for estimate in estimates]) - self.true_pu
        named = np.array([estimate.suspect for estimate in estimates])
        return {
            "rms_mpu": 1000 * float(np.sqrt(np.nanmean(error_pu**2))),
            "accused": int((named & ~self.lying).sum()),
            "missed": int((self.lying & ~named).sum()),
            "unexplained": sum(estimate.unexplained for estimate in estimates),
            "failed": sum(estimate.failed for estimate in estimates),
            "cpu_s": cpu_s,
        }


def with_load(day: Day, share: float) -> Day:
    """In the second half, the farthest customer draws this share of its upper bound."""
    models, steps = day.models, list(day.steps)
    port = models.feeder.sensitivities.remoteness.argmax()
    flow = model_flow(models.feeder, constant_power=True)
    for index, step in enumerate(steps[len(steps) // 2 :], len(steps) // 2):
        values = step.truth.values.copy()
        values[1, port] = share * models.bounds.p_max_mw[port]
        values[0] += flow.solve(*values[1:]).vm_pu - flow.solve(*step.truth.values[1:]).vm_pu
        reported = step.reported + values - step.truth.values
        steps[index] = replace(step, reported=reported, truth=replace(step.truth, values=values))
    return replace(day, steps=steps, sent=None)


@cache
def honest_day(grid: str, reality: str, seed: int) -> Day:
    """The seed also picks the day of the year, and the hour."""
    if "load" in reality:
        share = 0.975 if reality == "unusual load" else 2.0
        return with_load(honest_day(grid, "right model", seed), share)
    (source, liars, keys), feeder = GRIDS[grid], None
    keys = keys | REALITIES[reality] | {"estimation.max_attacked": liars}
    keys["time.duration_s"] = STEPS * STEP_S
    if reality == "moved open point":
        feeder, tie, line = with_open_point(source)
        keys |= {"reality.opened": [line], "reality.closed": [tie]}
    start = datetime(2016, 1, 20, 7) + timedelta(days=47 * seed % 330, hours=3 * (seed % 4))
    return Day.simulate(source, start, seed, keys, feeder)


@cache
def recorded(grid: str, reality: str, attack: str, channels: str, seed: int) -> Replayed:
    keys = {"meters.channels": CHANNELS[channels], "attacks": ATTACKS[attack]}
    day = honest_day(grid, reality, seed).told(keys)
    true_pu = np.array([step.truth.values[0] for step in day.steps])
    return Replayed(day.models.knowledge(), list(day.readings()), true_pu, day.lying())


def cases(grids: Iterable[str], seed: int) -> Iterator[tuple[str, str, str, str, int]]:
    for (index, grid), reality, channels in product(enumerate(grids), REALITIES, CHANNELS):
        if (grid, reality) == ("street", "moved open point"):  # a three-phase tie does not fit it
            continue
        for attack in list(ATTACKS)[: None if reality == "right model" else 3]:
            if channels != "V" or "powers" not in attack:
                yield grid, reality, attack, channels, seed + index
