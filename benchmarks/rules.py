"""What each special rule of subset-search is worth: switch it off, and replay the same readings.

Two rules can stand in for each other, and a replayed attack does not adapt. So before you delete
any, also run ``headline`` and ``attacks``, whose ``worst-case`` looks for the gap.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
from common import command_line, simbench
from replay import CHANNELS, Day, with_open_point

from feederguard.estimators import Knowledge, Readings
from feederguard.estimators.subset_search.estimator import SubsetSearch
from feederguard.estimators.subset_search.tuning import Rule, Tuning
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
    "very weak line": ("line:12", 2, PASSIVE | {"grid.line.r_ohm": 0.25}),
}


def lie(kind: str, value: float | None = None, **keys: Any) -> list[dict[str, Any]]:
    return [{"kind": kind, "value": value, "place": "cluster", "start_s": ONSET_S} | keys]


def searched(goal: str) -> list[dict[str, Any]]:
    return lie("worst-case", place=None, goal=goal, trials=12, start_s=STEP_S * (STEPS - 4))


REALITIES = {
    "right model": {},
    "unusual load": {},
    "load beyond its bound": {},
    "load against an exact forecast": {"loads.forecast": "exact"},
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
    "too many huge powers": lie("bias", 0.8, channel="p_mw", count=7),
    "withheld powers": lie("bias", 0.015) + lie("dropout", channel=["p_mw", "q_mvar"]),
    "silent meters": lie("bias", 0.01) + lie("dropout", place="random", probability=0.5),
    "worst case": searched("error"),
    "worst case for blame": searched("blame"),
}
_ZEROS = """neighbour_discount small_feeder_meters withheld_power_nll wide_bounds_penalty
coincidence_penalty load_penalty_per_liar forged_break_lies confirmed_model_penalty
level_penalty_per_liar level_change_penalty level_review_confidence always_listed_meters
restart_rounds first_liar_penalty model_error_test_level max_late_share
late_apart_sigmas late_gap_share mean_weight power_rate inferred_power_rate offset_rate
learnt_variance_share"""
_LIMITS = "gross_mean_chi2 benign_test_chi2 unexplained_break_chi2 forecast_outlier_chi2"
# Each rule, and the changes to the tuning that switch it off.
RULES: dict[str, dict[str, Any]] = {
    **{name: {name: 0} for name in _ZEROS.split()},
    **{name: {name: 1e12} for name in _LIMITS.split()},
    **{name: {"without": name} for name in get_args(Rule)},
    "unconfirmed lies": {"unconfirmed_lie_penalty": 0, "unconfirmed_lie_slope": 0},
    "identification test": {"naming_margin": -np.inf},
    "benign_penalty_share": {"benign_penalty_share": 1},
    "model averaging": {"min_set_weight": 2},
    "ties": {"tie_weight": 0.5, "full_tie_weight": 0.6},
    "winsorising": {"winsor_sigmas": 1e6, "winsor_prior_chi2": 1e12},
}


@dataclass(frozen=True)
class Replayed:
    """Recorded readings, with the truth in arrays of the shape (steps, ports)."""

    knowledge: Knowledge
    readings: list[Readings]
    true_pu: np.ndarray
    lying: np.ndarray

    @classmethod
    def of(cls, day: Day) -> Replayed:
        true_pu = np.array([step.truth.values[0] for step in day.steps])
        return cls(day.models.knowledge(), list(day.readings()), true_pu, day.lying())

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
            "explained": sum(not estimate.unexplained for estimate in estimates),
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
        day = honest_day(grid, "right model", seed).told(REALITIES[reality])
        return with_load(day, 2.0 if reality == "load beyond its bound" else 0.975)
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
    return Replayed.of(honest_day(grid, reality, seed).told(keys))


def cases(grids: Iterable[str], seed: int) -> Iterator[tuple[str, str, str, str, int]]:
    for (index, grid), reality, channels in product(enumerate(grids), REALITIES, CHANNELS):
        if (grid, reality) == ("street", "moved open point"):  # a three-phase tie does not fit it
            continue
        for attack in list(ATTACKS)[: None if reality == "right model" else 3]:
            if channels != "V" or "powers" not in attack:
                yield grid, reality, attack, channels, seed + index


def main(quick: bool) -> None:
    """Print what changes without each rule: the mean ratio of errors, and the sums of counts."""
    tried = list(cases(list(GRIDS)[: 1 if quick else None], seed=700))
    ours = pd.DataFrame([recorded(*case).play({}) for case in tried])
    for name, changes in RULES.items():
        without = pd.DataFrame([recorded(*case).play(changes) for case in tried])
        ratio = without.pop("rms_mpu") / ours["rms_mpu"]
        counts = (without - ours).sum()[["accused", "missed", "explained", "failed"]]
        print(f"{name}: error times {np.exp(np.log(ratio).mean()):.3f}, {counts.to_dict()}")
        print(f"    at worst times {ratio.max():.2f}, in {tried[ratio.idxmax()]}", flush=True)


if __name__ == "__main__":
    command_line(main)
