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

from feederguard import Scenario
from feederguard.attacks.chain import lying
from feederguard.attacks.kinds import attack_class
from feederguard.devices.settings import CHANNELS
from feederguard.estimators import Readings
from feederguard.simulators.setup import Parts
from feederguard.study.check import check_scenario
from feederguard.study.records import StepRecord
from feederguard.study.world import simulate

STEP_S, CALM_STEPS, STEPS = 900, 4, 16
METHODS = ["subset-search", "oracle", "raw", "model-only"]
WORST = {"kind": "worst-case", "place": None}


def grids() -> Iterator[tuple[str, Scenario]]:
    """Each grid from 10:00 on a September day, with all that can be metered."""
    european = common.circuit("LVTestCase/Master.dss")
    for name, source, liars in (
        ("semiurb4", common.simbench("semiurb4"), 4),
        ("rural3", common.simbench("rural3"), 4),
        ("CIGRE LV", "pandapower:create_cigre_network_lv", 2),
        ("European LV", european and str(european), 3),
    ):
        tables = {
            "seed": 11,
            "grid": {"source": source},
            "time": {
                "start": datetime(2016, 9, 21, 10),
                "step_s": STEP_S,
                "duration_s": STEP_S * (CALM_STEPS + STEPS),
            },
            "meters": {"channels": CHANNELS, "substation": True},
            "estimation": {"methods": ["raw"], "max_attacked": liars},
        }
        if source:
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


def play(parts: Parts, steps: list[StepRecord], methods: list[str] = METHODS) -> dict[str, float]:
    """Send honest readings through the attacks and the methods, and score the attacked steps."""
    meters, feeder, chain = parts.setup.meters, parts.feeder, parts.meter_attacks()
    live = np.isin(CHANNELS, meters.channels)[:, None]
    running = [parts.method(name) for name in methods]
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
        parts = Parts(metered)
        power_mw = float(np.median(parts.bounds.p_load_max_mw)) / 2
        attacks = {"none": None, "worst-case": WORST}
        if channels != "V" and not substation:
            attacks["worst-case for blame"] = WORST | {"goal": "blame"}
            attacks |= plain_attacks(series, power_mw)
        for name, attack in attacks.items():
            tables, steps = {"attacks": placed(attack)}, calm
            if attack and attack_class(attack["kind"]).acts_on == "inverters":
                if parts.feeder.any_by_meter(parts.inverters.present).sum() < parts.max_attacked:
                    continue
                steps = record(scenario.replace(tables))
            scores = play(parts.for_setup(metered.replace(tables)), steps)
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
            if quick:
                break
    common.publish("attacks", rows)


if __name__ == "__main__":
    common.command_line(main)
