"""The cost of a secure step beside power-grid-model's unprotected one, and its growth to a town."""

from __future__ import annotations

import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np
from common import command_line, cpu_ms, markdown, publish, results
from reference_pgm import Reference
from reference_pgm_phases import PhaseReference
from replay import CHANNELS, EUROPEAN, Day, source_of

from feederguard.devices.meters import Meters
from feederguard.estimators import Knowledge, Readings
from feederguard.estimators.subset_search.estimator import SubsetSearch
from feederguard.estimators.variances import reading_variance
from feederguard.grid import power_flow
from feederguard.scenario.models import Models, Setup

TOWN = "simbench:1-MVLV-semiurb-all-2-sw"
SIZES = (1_000, 50_000)
LIE = [{"kind": "bias", "place": "cluster", "value": 0.05}]


def steps_ms(estimator: SubsetSearch, readings: Sequence[Readings]) -> list[float]:
    times = []
    for each in readings:
        started = time.process_time()
        estimator.step(each)
        times.append(1000 * (time.process_time() - started))
    return times


def with_silence(readings: Sequence[Readings]) -> Iterator[Readings]:
    """In each step, three other meters are silent."""
    rng = np.random.default_rng(0)
    for each in readings:
        values = np.array([each.vm_pu, each.p_mw, each.q_mvar])
        values[:, rng.choice(values.shape[1], 3)] = np.nan
        yield Readings(each.time_s, *values, each.commands)


def peer(knowledge: Knowledge, readings: Readings) -> Reference | PhaseReference:
    feeder = knowledge.feeder
    if not feeder.balanced:
        return PhaseReference(feeder, power_flow(feeder).solve(readings.p_mw, readings.q_mvar))
    reference = Reference(feeder, readings.p_mw, readings.q_mvar)
    reference.meter(readings, *np.sqrt(reading_variance(knowledge)))
    return reference


def village(grid: str, liars: int) -> Iterator[dict]:
    """Our steps and the peer's take turns, a quarter of a day at a time."""
    if (source := source_of(grid)) is None:
        return
    honest = Day.simulate(source, datetime(2016, 7, 30), 31, {"estimation.max_attacked": liars})
    day = honest.told({"attacks": LIE})
    knowledge, readings = day.models.knowledge(), list(day.readings())
    theirs = peer(knowledge, list(honest.readings())[48])
    variants = {
        "step": (knowledge, readings),
        "step with intervals": (replace(knowledge, intervals=True), readings),
        "step with other silent meters": (knowledge, list(with_silence(readings))),
    }
    estimators = {name: SubsetSearch(known) for name, (known, _) in variants.items()}
    times: dict[str, list[float]] = {name: [] for name in [*variants, "peer"]}
    for turn in range(8):
        for name, (_, steps) in variants.items():
            times[name] += steps_ms(estimators[name], steps[24 * (turn % 4) :][:24])
        times["peer"] += cpu_ms(theirs.estimate, repeats=8, rounds=1)
    for name in variants:
        later = times[name][96:]  # the first day compiles, and builds the weights
        figures = {"median_ms": np.median(later), "mean_ms": np.mean(later)}
        figures |= {"peer_ms": np.median(times["peer"]), "meters": knowledge.feeder.meter_count}
        yield {"grid": grid, "work": name, **figures}


def large(source: str) -> dict:
    """Set-up, step and memory, in a process of their own; ten scattered meters lie."""
    warnings.simplefilter("ignore")
    tables = {
        "time": {"start": "2016-06-21T10:00:00", "step_s": 900},
        "meters": {"channels": CHANNELS["V, P, Q"]},
        "estimation": {"max_attacked": 10},
    }
    for name in ("line:500", source):  # the small grid loads the compiled loops
        models = Models(Setup.parse(tables | {"grid": {"source": name}}, origin="benchmark"))
        flow, meters = power_flow(models.feeder), Meters(models.feeder, models.setup.meters)
        knowledge, readings = models.knowledge(), []
        liars = np.random.default_rng(0).choice(models.feeder.size, 10, replace=False)
        for time_s in 900.0 * np.arange(8):
            p_mw, q_mvar, generation_mw = models.profiles.at(time_s)
            p_mw = p_mw - generation_mw
            values = meters.read(np.array([flow.solve(p_mw, q_mvar).vm_pu, p_mw, q_mvar]))
            values[0, liars] += 0.05
            readings.append(Readings(time_s, *values, knowledge.inverters.default_commands()))
        started = time.process_time()
        estimator = SubsetSearch(knowledge)
        named = estimator.step(readings[0]).suspect[liars].mean()
        setup_s, times = time.process_time() - started, steps_ms(estimator, readings[1:])
    peak_kib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figures = {"median_ms": np.median(times), "mean_ms": np.mean(times), "setup_s": setup_s}
    figures |= {"peak_gib": peak_kib / 2**20}
    cell = {"grid": source, "work": "step with intervals", "meters": models.feeder.meter_count}
    return cell | figures | {"recall": named}


def main(quick: bool = False) -> None:
    rows = [*village("rural3", 10), *village(EUROPEAN, 3)]
    for source in ["line:1000"] if quick else [*(f"line:{size}" for size in SIZES), TOWN]:
        code = f"import json, speed; print(json.dumps(speed.large({source!r})))"
        done = subprocess.run(
            [sys.executable, "-c", code], cwd=sys.path[0], check=True, stdout=subprocess.PIPE
        )
        rows.append(json.loads(done.stdout.splitlines()[-1]))
    publish("speed", rows)


def section() -> str:
    table = results("speed").set_index(["grid", "work"])
    rows = [
        [
            f"{grid}: {work}",
            f"{row.meters:,.0f}",
            f"{row.median_ms:.1f}",
            f"{row.mean_ms:.1f}",
            "-" if np.isnan(row.peer_ms) else f"{row.median_ms / row.peer_ms:.1f}",
            f"{1000 * row.median_ms / row.meters:.0f}",
        ]
        for (grid, work), row in table.iterrows()
    ]
    header = ["Work", "Meters", "Median, ms", "Mean, ms", "Over power-grid-model", "µs a meter"]
    full = table.xs("step with intervals", level="work")
    small, big, town = (full.loc[name] for name in (*(f"line:{n}" for n in SIZES), TOWN))
    setup, step = (
        np.log(big[key] / small[key]) / np.log(SIZES[1] / SIZES[0])
        for key in ("setup_s", "median_ms")
    )
    return f"""## What does a secure step cost?

{markdown(header, rows)}

V, P and Q are read, and M meters lie by 0.05 pu: 3 on the European LV feeder, and else 10. The peer
is power-grid-model's weighted least squares, by phase on that feeder, which protects against
nothing. From {SIZES[0]:,} to {SIZES[1]:,} meters, set-up with the first step grows as
N^{setup:.2f} and a step as N^{step:.2f}, and the whole process from {small.peak_gib:.1f} to
{big.peak_gib:.1f} GiB. The town takes {town.setup_s:.0f} s to set up and {town.peak_gib:.1f} GiB.

**Where we lose.** On rural3, power-grid-model is several times faster: our step is mostly the
overhead of small NumPy calls. A step in which the hypothesis set changes searches anew, and tests
the excluded meters. That takes tens of ordinary steps, and lifts the mean above the median.
"""


if __name__ == "__main__":
    command_line(main)
