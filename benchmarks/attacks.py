"""Every kind of attack against subset-search, with the worst case beside it."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import common
import numpy as np
import pandas as pd
from replay import CIGRE, EUROPEAN, source_of

from feederguard import Scenario
from feederguard._base.channels import CHANNELS
from feederguard.attacks.chain import lying
from feederguard.attacks.kinds import attack_class
from feederguard.estimators import Readings
from feederguard.results.records import StepRecord
from feederguard.scenario.check import check_scenario
from feederguard.scenario.models import Models
from feederguard.study.simulation import simulate

STEP_S, CALM_STEPS, STEPS, SEARCHED_STEPS = 900, 4, 16, 12
LIARS = {"semiurb4": 4, "rural3": 4, CIGRE: 2, EUROPEAN: 3}
METHODS = ["subset-search", "oracle", "raw", "model-only"]
WORST = {"kind": "worst-case", "place": None}


def grids() -> Iterator[tuple[str, Scenario]]:
    """Each grid from 10:00 on a September day, with all that can be metered."""
    for name, liars in LIARS.items():
        if source := source_of(name):
            duration_s = STEP_S * (CALM_STEPS + STEPS)
            time = {"start": datetime(2016, 9, 21, 10), "step_s": STEP_S, "duration_s": duration_s}
            tables = {
                "seed": 11,
                "grid": {"source": source},
                "time": time,
                "meters": {"channels": list(CHANNELS), "substation": True},
                "estimation": {"methods": ["raw"], "max_attacked": liars},
            }
            yield name, Scenario.parse(tables, origin=name)


def plain_attacks(series: Path, power_mw: float) -> dict[str, dict[str, Any]]:
    return {
        "bias 0.05": {"kind": "bias", "value": 0.05},
        "bias 0.05 in half of the steps": {"kind": "bias", "value": 0.05, "probability": 0.5},
        "bias 0.005": {"kind": "bias", "value": 0.005},
        "bias on P": {"kind": "bias", "channel": "p_mw", "value": power_mw},
        "ramp 0.004 an hour": {"kind": "ramp", "value": 0.004},
        "sine 0.02": {"kind": "sine", "value": 0.02, "period_s": 10_000},
        "scale 1.03": {"kind": "scale", "value": 1.03},
        "noise 0.01": {"kind": "noise", "value": 0.01},
        "freeze": {"kind": "freeze"},
        "replay 1 h": {"kind": "replay", "period_s": 3600},
        "delay 1 h": {"kind": "delay", "delay_s": 3600},
        "dropout": {"kind": "dropout"},
        "swap": {"kind": "swap", "place": "random"},
        "series": {"kind": "series", "table": series},
        "mask": {"kind": "mask", "value": 0.08},
        "false-alarm": {"kind": "false-alarm"},
        "consistent 0.01": {"kind": "consistent", "value": 0.01},
        "false-voltage 0.08": {"kind": "false-voltage", "value": 0.08},
        "curve-shift 0.08": {"kind": "curve-shift", "value": 0.08},
        "curve-steepen 3": {"kind": "curve-steepen", "value": 3},
        "curve-invert": {"kind": "curve-invert"},
        "false-setpoint": {"kind": "false-setpoint", "channel": "p_limit_mw", "value": 0},
        "trip": {"kind": "trip"},
    }


def record(scenario: Scenario) -> list[StepRecord]:
    steps: list[StepRecord] = []
    simulate(scenario, check_scenario(scenario), steps.append)
    return steps


def placed(attack: dict[str, Any] | None) -> list[dict[str, Any]]:
    return [{"place": "cluster", "start_s": STEP_S * CALM_STEPS} | attack] if attack else []


def play(models: Models, steps: list[StepRecord], methods: list[str] = METHODS) -> dict[str, float]:
    """Send honest readings through the attacks and the methods, and score the attacked steps."""
    meters, feeder, chain = models.setup.meters, models.feeder, models.meter_attacks()
    live = np.isin(list(CHANNELS), meters.channels)[:, None]
    running = [models.method(name) for name in methods]
    errors, counts = [], np.zeros(3)
    for step in steps:
        measured, truth = np.where(live, step.reported, np.nan), step.truth
        substation = step.substation if meters.substation else None
        sent, attacked = chain.apply(step.time_s, measured, truth.commands, substation)
        readings = Readings(step.time_s, *sent, truth.commands, substation)
        estimates = [method.step(readings, lying(measured, sent)) for method in running]
        if step.time_s >= STEP_S * CALM_STEPS:
            ours, vm_pu, honest = estimates[0], truth.values[0], ~feeder.any_by_meter(attacked)
            errors.append([estimate.vm_pu - vm_pu for estimate in estimates])
            missed = (vm_pu < ours.vm_low_pu - 1e-9) | (vm_pu > ours.vm_high_pu + 1e-9)
            counts += honest.sum(), (feeder.any_by_meter(ours.suspect) & honest).sum(), missed.sum()
    rms = np.sqrt(np.nanmean(np.square(errors), axis=(0, 2)))
    return {
        **{f"rmse_pu {name}": value for name, value in zip(methods, rms, strict=True)},
        "max_error_pu": np.nanmax(np.abs(errors)[:, 0]),
        "unestimated": int(np.isnan(errors)[:, 0].sum()),
        "honest_meter_steps": int(counts[0]),
        "honest_accused": int(counts[1]),
        "interval_misses": int(counts[2]),
    }


def study(scenario: Scenario, series: Path, quick: bool) -> Iterator[dict[str, Any]]:
    calm = record(scenario)[: CALM_STEPS + 2 if quick else None]
    for channels, substation in (("V, P, Q", False), ("V, P, Q", True), ("V", False), ("V", True)):
        keys = {"meters.channels": common.CHANNEL_SETS[channels], "meters.substation": substation}
        metered = scenario.replace(keys)
        models = Models(metered)
        power_mw = float(np.median(models.bounds.p_load_max_mw)) / 2
        attacks = {"none": None, "worst-case": WORST}
        if channels != "V" and not substation:
            attacks["worst-case for blame"] = WORST | {"goal": "blame"}
            attacks |= plain_attacks(series, power_mw)
        for name, attack in attacks.items():
            tables, steps = {"attacks": placed(attack)}, calm
            if attack and attack_class(attack["kind"]).acts_on == "inverters":
                if models.feeder.any_by_meter(models.inverters.present).sum() < models.max_attacked:
                    continue
                steps = record(scenario.replace(tables))
            elif name.startswith("worst-case"):
                steps = calm[: CALM_STEPS + SEARCHED_STEPS // (2 if "goal" in attack else 1)]
            scores = play(models.for_setup(metered.replace(tables)), steps)
            yield {"channels": channels, "substation": substation, "attack": name, **scores}


def main(quick: bool = False) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        series = Path(folder) / "series.csv"
        values = {"time_s": [0, 7000, 11_000, 15_000], "value": [1.08, 0.95, 1.03, 1.2]}
        pd.DataFrame(values).to_csv(series, index=False)
        for name, scenario in grids():
            about = {"grid": name, "liars": scenario.estimation.max_attacked}
            rows += [about | row for row in study(scenario, series, quick)]
            print(f"{name} is done", flush=True)
            if quick:
                break
    common.publish("attacks", rows)


def _misses(worst: pd.DataFrame) -> Iterator[str]:
    """Where the worst case does better than it should."""

    def named(rows: pd.DataFrame) -> str:
        return "; ".join(
            f"{row.grid} with {row.channels}{' and a substation meter' * row.substation}"
            for row in rows.itertuples()
        )

    ours = worst["rmse_pu subset-search"]
    for other in ("raw", "model-only"):
        if len(lost := worst[ours >= worst[f"rmse_pu {other}"]]):
            yield f"`{other}` errs less under the same lies on {named(lost)}."
    both = worst.pivot_table("rmse_pu subset-search", ["grid", "channels"], "substation").dropna()
    left = (both[True] / both[False]).loc[lambda share: share > 0.5]
    if len(left):
        cases = (f"{share:.0%} on {grid} with {read}" for (grid, read), share in left.items())
        yield f"The substation meter leaves more than half of the error: {'; '.join(cases)}."


def section() -> str:
    table = common.results("attacks")
    searched = table[table.attack.str.startswith("worst-case")]
    worst = searched[searched.attack == "worst-case"]
    plain = table.drop(searched.index).query("attack != 'none'")
    error = "rmse_pu subset-search"
    full = worst[worst.channels == "V, P, Q"].set_index("grid")
    alone, voltage = full[~full.substation], worst[worst.channels == "V"].set_index("grid")
    calm = table.query("attack == 'none' and channels == 'V, P, Q' and not substation")
    lines = {
        "No attack": calm.set_index("grid")[error],
        f"The worst of {plain.attack.nunique()} plain attacks": plain.groupby("grid")[error].max(),
        "`worst-case`": alone[error],
        "`raw` under those lies": alone["rmse_pu raw"],
        "`model-only`": alone["rmse_pu model-only"],
        "`worst-case`, substation meter": full[full.substation][error],
        "`worst-case`, V only": voltage[~voltage.substation][error],
        "`worst-case`, V only, substation meter": voltage[voltage.substation][error],
    }
    liars = table.groupby("grid", sort=False).liars.first()
    header = ["RMS error, 0.001 pu", *(f"{grid}, M = {m}" for grid, m in liars.items())]
    rows = [
        [name, *(f"{1000 * errors[grid]:.2f}" for grid in liars.index)]
        for name, errors in lines.items()
        if len(errors)
    ]
    accused = [
        f"{rows.honest_accused.sum():,} of {rows.honest_meter_steps.sum():,}"
        for rows in (searched, plain)
    ]
    ratio = (plain[error] / plain["rmse_pu oracle"]).max()
    return f"""## How far can an attack move the estimate?

{common.markdown(header, rows)}

The errors are those of `subset-search` with V, P and Q, unless the row says otherwise, from 11:00
on one September day in steps of 15 minutes: {STEPS} steps for the plain attacks, which sit on M
meters or inverters, and {SEARCHED_STEPS} for `worst-case`, which chooses its meters. Of the honest
meter-steps, {accused[0]} were accused under `worst-case`, which includes shorter runs that aim at
blame, and {accused[1]} under the plain attacks.
The intervals missed {searched.interval_misses.sum():,} times under `worst-case`.

**Where we lose.** `worst-case` is a search, so stronger attacks may exist; its largest error at one
port was {searched.max_error_pu.max():.3f} pu. The worst plain attack leaves {ratio:.1f} times the
oracle's error. {" ".join(_misses(worst))}
"""


if __name__ == "__main__":
    common.command_line(main)
