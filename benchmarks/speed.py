"""Time and memory of the power flow and of subset-search, beside pandapower and
power-grid-model."""

from __future__ import annotations

import copy
import multiprocessing
import resource
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime

import numpy as np
import pandapower as pp
from common import (
    attack,
    command_line,
    day,
    median_ms,
    print_table,
    readings,
    record,
    score,
    simbench,
    single_threaded,
)
from feederguard.estimators.linear import reading_variance
from feederguard.estimators.pandapower_baselines import PandapowerEstimator
from pandapower.estimation import estimate
from reference_pgm import Reference

from feederguard import Scenario
from feederguard.estimators.subset_search import SubsetSearch
from feederguard.grid import load_feeder, power_flow
from feederguard.grid.profiles import ConstantProfiles
from feederguard.simulators.setup import Parts

START = datetime(2016, 6, 21)


def under_attack(source: str, liars: int, steps: int = 96) -> tuple[Scenario, list]:
    """V, P and Q metered; M neighbours lie by 0.05 pu after the first quarter of the steps."""
    honest = day(source, START, 0, **{"time.duration_s": 900 * steps})
    lie = {
        "kind": "bias",
        "place": "cluster",
        "count": liars,
        "value": 0.05,
        "start_s": 225 * steps,
    }
    scenario = honest.replace({"attacks": [lie], "estimation.max_attacked": liars})
    return scenario, list(attack(scenario, record(honest)))


def our_step_ms(scenario: Scenario, steps: list, intervals: bool) -> tuple[float, float]:
    """The first step, which factorises; and the mean of the others, later factorisations in."""
    estimator = SubsetSearch(
        Parts(scenario.replace({"estimation.intervals": intervals})).knowledge()
    )
    times = []
    for step in steps:
        started = time.perf_counter()
        estimator.step(readings(step))
        times.append(1000 * (time.perf_counter() - started))
    return times[0], float(np.mean(times[1:]))


def pandapower_ms(scenario: Scenario, step, repeats: int) -> float:
    """pandapower's ``estimate`` alone, on a net that already holds the measurements."""
    baseline = PandapowerEstimator(Parts(scenario).knowledge(), "wls")
    assert not baseline.step(readings(step)).failed
    return median_ms(lambda: estimate(baseline._net), repeats)


def flow_rows(repeats: int):
    feeder = load_feeder(simbench("rural3"))
    net, (p_load, q_mvar, p_gen) = copy.deepcopy(feeder.net), ConstantProfiles(feeder).at(0)
    flow, reference = power_flow(feeder), Reference(feeder, p_load - p_gen, q_mvar)
    base_ms = median_ms(lambda: pp.runpp(net), repeats)
    truth = net.res_bus.vm_pu[feeder.buses].to_numpy()
    yield ["pandapower.runpp", f"{base_ms:.3f}", 1, "-"]
    for name, solve in (
        ("power-grid-model", reference.power_flow),
        ("exact DistFlow", lambda: flow.solve(p_load - p_gen, q_mvar).vm_pu),
    ):
        ms = median_ms(solve, 20 * repeats)
        yield [name, f"{ms:.3f}", f"{base_ms / ms:.0f}", f"{abs(solve() - truth).max():.0e}"]


def estimator_rows(repeats: int):
    scenario, steps = under_attack(simbench("rural3"), 10)
    knowledge = Parts(scenario).knowledge()
    base_ms = pandapower_ms(scenario, steps[48], repeats)
    yield ["pandapower WLS", f"{base_ms:.2f}", 1]
    reference = Reference(knowledge.feeder, *steps[48].reported[1:])
    reference.meter(readings(steps[48]), *np.sqrt(reading_variance(knowledge)))
    ms = median_ms(reference.estimate, 10 * repeats)
    yield ["power-grid-model WLS, unprotected", f"{ms:.2f}", f"{base_ms / ms:.0f}"]
    for name, intervals in (("subset-search", False), ("subset-search with intervals", True)):
        ms = np.median([our_step_ms(scenario, steps, intervals)[1] for _ in range(5)])
        yield [name, f"{ms:.2f}", f"{base_ms / ms:.0f}"]


def town() -> list[str]:
    """In a process of its own, so that the peak memory is that of this run alone."""
    warnings.simplefilter("ignore")
    with single_threaded():
        scenario, steps = under_attack("pandapower:lv_schutterwald", 20, 48)
        ours = score(scenario, steps).summary()["methods"]["subset-search"]
        first_ms, ms = our_step_ms(scenario, steps, True)
        peak_gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        base_ms = pandapower_ms(scenario, steps[-1], 3)
    timing = [f"{first_ms / 1000:.1f}", f"{ms:.0f}", f"{base_ms:.0f}", f"{base_ms / ms:.0f}"]
    quality = [f"{1000 * ours['rmse_pu']:.2f}", f"{ours['precision']:.3f}", f"{ours['recall']:.3f}"]
    return [*timing, f"{peak_gib:.2f}", *quality]


def growth_rows(sizes: list[int]):
    measured = []
    for size in sizes:
        scenario, steps = under_attack(f"line:{size}", 10, 48)
        first_ms, ms = our_step_ms(scenario, steps, True)
        tracemalloc.start()
        our_step_ms(scenario, steps[:3], True)
        measured.append((first_ms, ms, tracemalloc.get_traced_memory()[1] / 2**20))
        tracemalloc.stop()
        yield [size, *(f"{value:.1f}" for value in measured[-1])]
    slopes = np.polyfit(np.log(sizes[-3:]), np.log(measured[-3:]), 1)[0]
    yield ["Exponent, last three", *(f"{slope:.2f}" for slope in slopes)]


def main(quick: bool = False) -> None:
    repeats = 3 if quick else 30
    print_table(
        "One power flow on rural3",
        ["Solver", "ms", "Times faster", "Largest difference, pu"],
        flow_rows(repeats),
    )
    print_table(
        "One estimation step on rural3 with V, P and Q, M = 10",
        ["Estimator", "ms", "Times faster"],
        estimator_rows(repeats),
    )
    print_table(
        "subset-search with intervals on line:N with V, P and Q, M = 10",
        ["Meters", "First step, ms", "Later steps, ms", "Peak memory, MiB"],
        growth_rows([40, 75, 150] if quick else [75, 150, 300, 600, 1200]),
    )
    if not quick:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print_table(
                "lv_schutterwald with V, P and Q, M = 20, intervals on",
                [
                    "First step, s",
                    "Later steps, ms",
                    "pandapower WLS, ms",
                    "Times faster",
                    "Peak memory of the process, GiB",
                    "RMS error, 0.001 pu",
                    "Precision",
                    "Recall",
                ],
                [pool.submit(town).result()],
            )


if __name__ == "__main__":
    command_line(main)
