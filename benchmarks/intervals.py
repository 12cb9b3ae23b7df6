"""How wide are the guaranteed intervals, against the exact ones, and what do they cost?"""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from itertools import cycle

import common
import numpy as np
from milp import exact_intervals
from reference_pgm_phases import PhaseReference

from feederguard.devices.meters import Meters
from feederguard.estimators import Estimate, Knowledge, Readings
from feederguard.estimators.guarantee import Guarantee
from feederguard.estimators.power_range import net_power_range
from feederguard.grid.loads.profiles import PowerBounds, source_voltage
from feederguard.grid.solvers.choice import model_flow
from feederguard.grid.solvers.flow import Flow
from feederguard.scenario.models import Models, Setup

BALANCED = {
    "rural1": common.simbench("rural1"),
    "line:12": "line:12",
    "CIGRE LV": "pandapower:create_cigre_network_lv",
}
EUROPEAN, LARGE = "LVTestCase/Master.dss", "8500-Node/Master-unbal.dss"
OWN_PEAK, RATING = "European LV, own peak", "European LV, 16 kW"
AIMED = "aimed at width"


def build(source: str, channels: str, liars: int, solver: str = "auto", **more: dict) -> Models:
    tables = {
        "grid": {"source": source, "solver": solver},
        "time": {"start": datetime(2016, 7, 12), "step_s": 900, "duration_s": 86_400},
        "meters": {"channels": common.CHANNEL_SETS[channels]},
        "estimation": {"max_attacked": liars},
    }
    return Models(Setup.parse(tables | more, origin="benchmark"))


def day(models: Models, steps: int) -> list[tuple[Readings, Flow]]:
    """Honest readings, spread over a day, of loads that draw constant power."""
    feeder, setup = models.feeder, models.setup
    flow = model_flow(feeder, setup.grid.solver, constant_power=True)
    meters, commands = Meters(feeder, setup.meters), models.known_inverters.default_commands()
    found = []
    for time_s in (np.arange(steps) + 0.5) * 86_400 / steps:
        p_load, q_mvar, p_gen = models.profiles.at(time_s)
        source = source_voltage(feeder, setup.grid.source_band_pu, time_s, 0)
        true = flow.solve(p_load - p_gen, q_mvar, source)
        values = meters.read(np.array([true.vm_pu, p_load - p_gen, q_mvar]))
        found.append((Readings(time_s, *values, commands), true))
    return found


def aimed(knowledge: Knowledge, steps: list[tuple[Readings, Flow]]) -> list[tuple[Readings, Flow]]:
    """The same steps with lies that aim at width. M neighbours claim more load, up to their bounds.
    In every other step they also send the voltages that this load would cause."""
    feeder, rng, found = knowledge.feeder, np.random.default_rng(0), []
    linear, most_mw = (
        feeder.sensitivities,
        net_power_range(knowledge, steps[0][0].commands)[1][:, 0],
    )
    for step, (readings, true) in enumerate(steps):
        near = linear.by_distance(int(rng.integers(feeder.meter_count)))
        lying = np.isin(feeder.meter_of, near[: knowledge.max_attacked])
        more_mw = lying * rng.uniform(0.3, 1) * (most_mw - true.power.real)
        lower_pu = lying * linear.times(more_mw, 0 * more_mw) * (step % 2 == 0)
        lie = replace(readings, vm_pu=readings.vm_pu + lower_pu, p_mw=readings.p_mw + more_mw)
        found.append((lie, true))
    return found


def widths(guarantee: Guarantee, steps: list[tuple[Readings, Flow]]) -> np.ndarray:
    found = []
    for readings, true in steps:
        estimate = guarantee.apply(readings, Estimate())
        low, high = estimate.vm_low_pu, estimate.vm_high_pu
        if not ((low <= true.vm_pu) & (true.vm_pu <= high)).all():
            raise RuntimeError(f"an interval misses at {readings.time_s} s")
        found.append(high - low)
    return np.array(found)


def designed(knowledge: Knowledge) -> tuple[Guarantee, float]:
    started = time.process_time()
    return Guarantee(knowledge), time.process_time() - started


def against_exact(samples: int) -> Iterator[dict]:
    for grid, source in BALANCED.items():
        for channels in common.CHANNEL_SETS:
            models = build(source, channels, 2, "lindistflow")
            knowledge, steps = models.knowledge(), day(models, samples)
            row = {"grid": grid, "liars": 2, "channels": channels}
            yield row | over_exact(knowledge, steps)
            yield row | {"attack": AIMED} | over_exact(knowledge, aimed(knowledge, steps))


def over_exact(knowledge: Knowledge, steps: list[tuple[Readings, Flow]]) -> dict:
    ours = widths(Guarantee(knowledge), steps)
    exact = np.array([np.diff(exact_intervals(knowledge, r), axis=0)[0] for r, _ in steps])
    return {
        "width_pu": np.median(ours),
        "widest_pu": ours.max(),
        "median_over_exact": np.median(ours / exact),
        "most_over_exact": (ours / exact).max(),
    }


def from_history(count: int) -> Iterator[dict]:
    """Bounds from earlier days only, which a customer may exceed."""
    for channels in common.CHANNEL_SETS:
        models = build(common.simbench("rural3"), channels, 3, loads={"bounds": "history"})
        steps = day(models, count)
        true_pu = np.array([true.vm_pu for _, true in steps])
        for liars in (3, 10):
            guarantee = Guarantee(replace(models.knowledge(), max_attacked=liars))
            found = [guarantee.apply(readings, Estimate()) for readings, _ in steps]
            low, high = np.array([[e.vm_low_pu, e.vm_high_pu] for e in found]).swapaxes(0, 1)
            yield {
                "grid": "rural3, history",
                "liars": liars,
                "channels": channels,
                "width_pu": np.nanmedian(high - low),
                "widest_pu": np.nanmax(high - low),
                "misses": ((true_pu < low) | (true_pu > high)).sum(),
                "inconsistent_steps": sum(e.inconsistent for e in found),
            }


def european(source: str, count: int) -> Iterator[dict]:
    """Each house draws from nothing to its peak, or to 16 kW, at its own power factor."""
    for grid, channels in ((OWN_PEAK, "V"), (OWN_PEAK, "V, P, Q"), (RATING, "V, P, Q")):
        models = build(source, channels, 3)
        p_mw, q_mvar, _ = models.profiles.sample(np.arange(1440) * 60.0).max(axis=0)
        if grid == RATING:
            p_mw, q_mvar = np.full_like(p_mw, 0.016), 0.016 * q_mvar / p_mw
        bounds = PowerBounds(0 * p_mw, p_mw, 0 * p_mw, q_mvar, p_mw, 0 * p_mw)
        knowledge, steps = replace(models.knowledge(), bounds=bounds), day(models, count)
        widths(Guarantee(replace(knowledge, max_attacked=1)), steps[:1])  # loads the kernels
        guarantee, design_s = designed(knowledge)
        theirs = cycle([PhaseReference(models.feeder, true) for _, true in steps[:: count // 4]])
        ours = cycle(readings for readings, _ in steps)
        step_ms, reference_ms, loose_ms = common.cpu_ms(
            lambda g=guarantee, r=ours: g.apply(next(r), Estimate()),
            lambda models=theirs: next(models).estimate(),
            lambda models=theirs: next(models).estimate(1e-5),
        )
        honest, lies = widths(guarantee, steps), aimed(knowledge, steps)
        row = {"grid": grid, "liars": 3, "channels": channels}
        yield row | {
            "ports": models.feeder.size,
            "width_pu": np.median(honest),
            "widest_pu": honest.max(),
            "design_s": design_s,
            "step_ms": step_ms,
            "power_grid_model_ms": reference_ms,
            "power_grid_model_loose_ms": loose_ms,
        }
        started = time.process_time()
        found = widths(guarantee, lies)
        yield row | {
            "attack": AIMED,
            "width_pu": np.median(found),
            "widest_pu": found.max(),
            "step_ms": 1000 * (time.process_time() - started) / count,
        }


def large(source: str) -> dict:
    models = build(source, "V, P, Q", 3)
    steps, (guarantee, design_s) = day(models, 6), designed(models.knowledge())
    started = time.process_time()
    found = widths(guarantee, steps)
    return {
        "grid": "8500-node",
        "liars": 3,
        "channels": "V, P, Q",
        "ports": models.feeder.size,
        "width_pu": np.median(found),
        "widest_pu": found.max(),
        "design_s": design_s,
        "step_ms": 1000 * (time.process_time() - started) / len(steps),
    }


def main(quick: bool = False) -> None:
    rows = [*against_exact(1 if quick else 6), *from_history(4 if quick else 96)]
    if path := common.circuit(EUROPEAN):
        rows += european(str(path), 4 if quick else 96)
    if not quick and (path := common.circuit(LARGE)):
        rows.append(large(str(path)))
    common.publish("intervals", rows)


def section() -> str:
    results = common.results("intervals").fillna({"attack": "none"})
    ratios = results[["median_over_exact", "most_over_exact"]].map("{:.2f}".format)
    table = common.markdown(
        [
            "Grid",
            "M",
            "Channels",
            "Lies",
            "Median width, pu",
            "Widest",
            "Over exact: median",
            "Most",
        ],
        (
            [*row[1:4], row.attack, f"{row.width_pu:.4f}", f"{row.widest_pu:.3f}", *ratio]
            for row, ratio in zip(
                results.itertuples(), ratios.replace("nan", "-").to_numpy(), strict=True
            )
        ),
    )
    text = f"""\
## How wide are the intervals?

{table}

These are steps of a day. Lies that aim at width come from M neighbours who claim more load, up to
their bounds; in every other step they also send the voltages that it would cause. Such a lie widens
the intervals until it is large enough to be exposed.

The exact interval takes a mixed-integer programme for each end, on LinDistFlow. The European LV
feeder has constant-power loads, with bounds from 0 to each house's own peak, or to 16 kW. rural3's
bounds come from earlier days only; the others' come from the simulated profile.

Only trees of up to 20 customers come this close to the exact interval. Larger ones keep plain
interval arithmetic, which is faster and, with power readings, can be several times as wide."""
    lied_ms = results.loc[results["attack"] == AIMED, "step_ms"].max()
    by_grid = results[(results["liars"] == 3) & (results["attack"] == "none")].set_index(
        ["grid", "channels"]
    )
    if ("8500-node", "V, P, Q") not in by_grid.index:
        return text
    small, big = by_grid.loc[OWN_PEAK, "V, P, Q"], by_grid.loc["8500-node", "V, P, Q"]
    share = (results["step_ms"] / results["power_grid_model_ms"]).dropna()
    loose = (results["step_ms"] / results["power_grid_model_loose_ms"]).dropna()
    slowest = results.loc[results["grid"].isin([OWN_PEAK, RATING]), "design_s"].max()
    growth = np.log(big.design_s / small.design_s) / np.log(big.ports / small.ports)
    return f"""{text}

On the European LV feeder, a step's intervals cost {share.min():.2f} to {share.max():.2f} times
power-grid-model's asymmetric estimate, stopped at 1e-6 pu. If it stops at 1e-5 pu, which
is ample, they cost {loose.min():.2f} to {loose.max():.2f} times as much. Trying to expose liars
raises a step to {lied_ms:.0f} ms on average. Their design takes at most {slowest:.1f} s there, once
in a process. On the 8500-node circuit it takes {big.design_s:.0f} s, a growth of N^{growth:.2f},
and a step takes {big.step_ms / 1000:.2f} s."""


if __name__ == "__main__":
    common.command_line(main)
