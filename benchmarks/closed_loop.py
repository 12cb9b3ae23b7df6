"""A whole closed-loop step through mosaik, against the grid step of mosaik-pandapower-2 alone."""

from __future__ import annotations

import copy
import time
from typing import Any

import numpy as np
from common import CHANNEL_SETS, command_line, markdown, publish, results, simbench

from feederguard import Scenario
from feederguard.grid import load_feeder
from feederguard.study.check import check_scenario
from feederguard.study.records import StepRecord
from feederguard.study.world import simulate

GRID = simbench("rural3")
TARGET = 15
# The simulators do not step in lockstep, so a run's first and last steps are not typical.
MARGIN_STEPS = 40
CASES = [("V", 0, 1), ("V", 2, 1), ("V, P, Q", 0, 1), ("V, P, Q", 2, 1), ("V, P, Q", 2, 60)]


class TheirGrid:
    """Only the call of ``step``: no scheduler, no inputs, no profiles and no outputs."""

    def __init__(self) -> None:
        from mosaik_components.pandapower import Simulator

        self._simulator, self._time = Simulator(), 0
        self._simulator.init("grid", time_resolution=1.0, step_size=1)
        self._simulator.create(1, "Grid", net=copy.deepcopy(load_feeder(GRID).net))
        self._simulator.setup_done()
        self.step_ms(5)  # numba compiles

    def step_ms(self, steps: int) -> float:
        started = time.process_time()
        for _ in range(steps):
            self._time += 1
            self._simulator.step(self._time, {}, self._time + 1)
        return 1000 * (time.process_time() - started) / steps


def our_step_ms(metered: str, liars: int, step_s: int, method: str, steps: int) -> float:
    """The mean CPU time of a step of every simulator in the run."""
    attack = {"kind": "bias", "place": "cluster", "count": liars, "value": 0.08}
    duration_s = (steps + 2 * MARGIN_STEPS) * step_s
    tables = {
        "grid": {"source": GRID},
        "time": {"start": "2016-06-21T10:00:00", "step_s": step_s, "duration_s": duration_s},
        "meters": {"channels": CHANNEL_SETS[metered]},
        "attacks": [attack] if liars else [],
        "estimation": {"methods": [method], "max_attacked": 2, "intervals": True},
    }
    scenario, ends = Scenario.parse(tables, origin="benchmark"), []

    def note(_: StepRecord) -> None:
        ends.append(time.process_time())

    simulate(scenario, check_scenario(scenario), note)
    return 1000 * (ends[-MARGIN_STEPS] - ends[MARGIN_STEPS]) / steps


def measure(theirs: TheirGrid, case: tuple[str, int, int], quick: bool) -> dict[str, Any]:
    """The medians of rounds in which the two sides take turns."""
    steps, their_steps, rounds = (20, 3, 1) if quick else (250, 20, 5)
    ours, bare, other = np.array(
        [
            (
                our_step_ms(*case, "subset-search", steps),
                our_step_ms(*case, "raw", steps // 2),
                theirs.step_ms(their_steps),
            )
            for _ in range(rounds)
        ]
    ).T
    return {
        **dict(zip(("metered", "liars", "step_s"), case, strict=True)),
        "closed_loop_ms": np.median(ours),
        "without_estimation_ms": np.median(bare),
        "their_grid_ms": np.median(other),
        "times_faster": np.median(other / ours),
    }


def main(quick: bool = False) -> None:
    theirs = TheirGrid()
    publish("closed_loop", [measure(theirs, case, quick) for case in CASES])


def section() -> str:
    rows = results("closed_loop")
    cells = [
        [*case, *(f"{figure:.1f}" for figure in (whole, bare, ratio))]
        for *case, whole, bare, _, ratio in rows.itertuples(index=False)
    ]
    header = ["Metered", "Liars", "Step, s", "Closed loop, ms", "With `raw`, ms", "Times faster"]
    short = rows[rows.step_s == 1]
    missed = (short.times_faster < TARGET).sum()
    reached = f"missed in {missed} of {len(short)} cases" if missed else "met in every case"
    return f"""## How fast is a whole co-simulation step?

{markdown(header, cells)}

This is the CPU time of one step through mosaik on SimBench rural3: profiles, inverters, power flow,
meters, attack, `subset-search` with intervals for M = 2, and the recorder, without scores and
files. The last column holds it against the grid step of mosaik-pandapower-2 alone, which took
{rows.their_grid_ms.median():.0f} ms in turns with ours.

Where we lose: the aim of {TARGET} times at 1 s steps is {reached}. With `raw` nothing is estimated,
and about half of that time is mosaik's scheduler. At 60 s the inverters and the grid take several
rounds through mosaik to settle in each step."""


if __name__ == "__main__":
    command_line(main)
