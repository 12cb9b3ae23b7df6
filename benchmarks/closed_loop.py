"""A whole closed-loop step through mosaik, against the grid step of mosaik-pandapower-2 alone."""

from __future__ import annotations

import contextlib
import copy
import time
from collections.abc import Callable
from typing import Any

import mosaik
import numpy as np
from common import CHANNEL_SETS, command_line, markdown, publish, results, simbench

from feederguard import Scenario
from feederguard.grid import load_feeder
from feederguard.scenario.check import check_scenario
from feederguard.simulators import run_world, sim_config
from feederguard.study.simulation import simulate

GRID = simbench("rural3")
TARGET = 15
WARM_UP_STEPS = 10
CASES = [("V", 0, 1), ("V", 2, 1), ("V, P, Q", 0, 1), ("V, P, Q", 2, 1), ("V, P, Q", 2, 60)]


class TheirGrid:
    """Only the call of ``step``: no scheduler, no inputs, no profiles and no outputs."""

    def __init__(self) -> None:
        from mosaik_components.pandapower import Simulator

        self._simulator, self._time = Simulator(), 0
        self._simulator.init("grid", time_resolution=1.0, step_size=1)
        self._simulator.create(1, "Grid", net=copy.deepcopy(load_feeder(GRID).net))
        self._simulator.setup_done()
        self.step_ms(WARM_UP_STEPS)  # numba compiles

    def step_ms(self, steps: int) -> float:
        started = time.process_time()
        for _ in range(steps):
            self._time += 1
            self._simulator.step(self._time, {}, self._time + 1)
        return 1000 * (time.process_time() - started) / steps


def tables(metered: str, liars: int, step_s: int, steps: int) -> dict[str, Any]:
    attack = {"kind": "bias", "place": "cluster", "count": liars, "value": 0.08}
    duration_s = (WARM_UP_STEPS + steps) * step_s
    return {
        "grid": {"source": GRID},
        "time": {"start": "2016-06-21T10:00:00", "step_s": step_s, "duration_s": duration_s},
        "meters": {"channels": CHANNEL_SETS[metered]},
        "attacks": [attack] if liars else [],
        "estimation": {"methods": ["subset-search"], "max_attacked": 2, "intervals": True},
    }


def as_run(scenario: dict[str, Any], note: Callable[..., None]) -> None:
    """The chain of steps that ``feederguard.run`` makes."""
    checked = Scenario.parse(scenario, origin="benchmark")
    simulate(checked, check_scenario(checked), note)


def by_hand(scenario: dict[str, Any], note: Callable[..., None]) -> None:
    """Seven simulators, each on its own in mosaik."""
    time_table, shared = scenario["time"], {key: scenario[key] for key in ("grid", "meters")}
    shared["start"], step_s = time_table["start"], time_table["step_s"]
    loop = step_s > 1
    with mosaik.World(sim_config(), skip_greetings=True, configure_logging=False, cache=False) as w:

        def start(name: str, **params: Any) -> Any:
            return w.start(name, step_size=step_s, **params)

        profiles = start("ProfileSim").Profiles(**shared)
        with w.group() if loop else contextlib.nullcontext():
            inverters = start("InverterSim", same_time_loop=loop).Inverters(**shared)
            grid = start("FeederSim", same_time_loop=loop).Grid(own_elements=False, **shared)
        meters = start("MeterSim").Meters(**shared)
        attacker = start("AttackerSim").Attacker(attacks=scenario["attacks"], **shared)
        estimator = start("EstimatorSim").Estimator(**shared)
        w.connect(profiles, inverters, "P_available[MW]")
        w.connect(profiles, grid, "P_load[MW]", "Q_load[MVar]", "Vm_source[pu]")
        w.connect(inverters, grid, "P_gen[MW]", "Q_gen[MVar]")
        shifted = {"time_shifted": True, "initial_data": {"Vm[pu]": 1.0}}
        w.connect(grid, inverters, "Vm[pu]", **({"weak": True} if loop else shifted))
        w.connect(grid, meters, "Vm[pu]", "P[MW]", "Q[MVar]")
        w.connect(meters, attacker, "Vm_meas[pu]", "P_meas[MW]", "Q_meas[MVar]")
        w.connect(attacker, estimator, "Vm_rep[pu]", "P_rep[MW]", "Q_rep[MVar]")
        w.connect(estimator, start("RecorderSim").Recorder(listener=note), "Vm_est[pu]", "suspect")
        run_world(w, time_table["duration_s"], print_progress=False)


def step_ms(world: Callable[..., None], scenario: dict[str, Any]) -> float:
    """The mean CPU time of a whole step."""
    ends: list[float] = []
    world(scenario, lambda *_: ends.append(time.process_time()))
    return 1000 * float(np.diff(ends[WARM_UP_STEPS - 1 :]).mean())


def measure(theirs: TheirGrid, case: tuple[str, int, int], quick: bool) -> dict[str, Any]:
    """The medians of rounds in which the three take turns."""
    steps, their_steps, rounds = (20, 3, 1) if quick else (250, 20, 5)
    run, other, wired = np.array(
        [
            (
                step_ms(as_run, tables(*case, steps)),
                theirs.step_ms(their_steps),
                step_ms(by_hand, tables(*case, steps // 2)),
            )
            for _ in range(rounds)
        ]
    ).T
    return {
        **dict(zip(("metered", "liars", "step_s"), case, strict=True)),
        "run_ms": np.median(run),
        "times_faster": np.median(other / run),
        "times_faster_by_hand": np.median(other / wired),
        "by_hand_ms": np.median(wired),
        "their_grid_ms": np.median(other),
    }


def main(quick: bool = False) -> None:
    theirs = TheirGrid()
    publish("closed_loop", [measure(theirs, case, quick) for case in CASES])


def section() -> str:
    rows = results("closed_loop")
    cells = [
        [*case, *(f"{figure:.1f}" for figure in (run_ms, ratio, ratio_by_hand))]
        for *case, run_ms, ratio, ratio_by_hand, _, _ in rows.itertuples(index=False)
    ]
    header = ["Metered", "Liars", "Step, s", "`run`, ms", "Times faster", "The same, wired by hand"]
    short = rows[rows.step_s == 1]
    missed = (short.times_faster < TARGET).sum()
    reached = f"misses it in {missed} of {len(short)} cases" if missed else "meets it"
    return f"""## How fast is a whole co-simulation step?

{markdown(header, cells)}

This is the CPU time of one step on SimBench rural3: profiles, inverters, power flow,
meters, attack, and `subset-search` with intervals for M = 2, without scores and files. It is held
against the grid step of mosaik-pandapower-2 alone, which took {rows.their_grid_ms.median():.0f} ms
in turns with ours. `run` calls these steps directly; by hand they are seven mosaik simulators.

Where we lose: the aim is {TARGET} times at steps of 1 s, and `run` {reached}.
Most of its step is the estimator with its intervals. Seven simulators also pay for mosaik's
scheduler, most of all at 60 s, where inverters and grid take several rounds to settle."""


if __name__ == "__main__":
    command_line(main)
