"""A whole closed-loop step through mosaik, against the grid step of mosaik-pandapower-2 alone."""

from __future__ import annotations

import time

import numpy as np
from common import CHANNEL_SETS, command_line, print_table, simbench
from feederguard.grid.sources import load_net
from mosaik_components.pandapower import Simulator

from feederguard import Scenario
from feederguard.study.check import check_scenario
from feederguard.study.records import StepRecord
from feederguard.study.world import simulate

GRID = simbench("rural3")
WARM_UP_STEPS = 5  # both sides compile with numba at first
ATTACK = {"kind": "bias", "place": "cluster", "count": 2, "value": 0.08}


def their_step_ms(steps: int) -> float:
    """Only the call of ``step``: no scheduler, no inputs, no profiles and no outputs."""
    simulator = Simulator()
    simulator.init("grid", time_resolution=1.0, step_size=1)
    simulator.create(1, "Grid", net=load_net(GRID))
    simulator.setup_done()
    ends = []
    for step in range(WARM_UP_STEPS + steps):
        simulator.step(step, {}, step + 1)
        ends.append(time.perf_counter())
    return 1000 * float(np.diff(ends[WARM_UP_STEPS - 1 :]).mean())


def our_step_ms(channels: list[str], attacked: bool, steps: int) -> tuple[float, float]:
    """The mean time of a step with all seven simulators, and the estimator's part of it."""
    tables = {
        "grid": {"source": GRID},
        "time": {"start": "2016-06-21T12:00:00", "step_s": 1, "duration_s": WARM_UP_STEPS + steps},
        "inverters": {"dynamics": "lag"},
        "meters": {"channels": channels},
        "attacks": [ATTACK] if attacked else [],
        "estimation": {"methods": ["subset-search"], "max_attacked": 2, "intervals": True},
    }
    scenario = Scenario.parse(tables, origin="benchmark")
    ends, estimator_ms = [], []

    def note(step: StepRecord) -> None:
        ends.append(time.perf_counter())
        estimator_ms.append(step.methods["subset-search"].step_ms)

    simulate(scenario, check_scenario(scenario), note)
    whole_ms = 1000 * float(np.diff(ends[WARM_UP_STEPS - 1 :]).mean())
    return whole_ms, float(np.mean(estimator_ms[WARM_UP_STEPS:]))


def main(quick: bool = False) -> None:
    rows = []
    for name, channels in CHANNEL_SETS.items():
        for attacked in (False, True):
            # Measured beside each case, so that a change in the machine's load hits both.
            theirs = their_step_ms(10 if quick else 100)
            whole, estimator = our_step_ms(channels, attacked, 50 if quick else 1000)
            times = (f"{ms:.2f}" for ms in (whole, estimator, theirs))
            rows.append([name, 2 * attacked, *times, f"{theirs / whole:.1f}"])
    print_table(
        f"Mean time of a step on {GRID}; the target is a ratio of 5",
        ["metered", "liars", "closed loop, ms", "of it estimator, ms", "their grid, ms", "ratio"],
        rows,
    )


if __name__ == "__main__":
    command_line(main)
