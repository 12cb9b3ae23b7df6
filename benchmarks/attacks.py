"""Every method's error under every attack, and whether the intervals held."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import (
    CHANNEL_SETS,
    attack,
    command_line,
    day,
    days_of_year,
    error_cell,
    number,
    print_table,
    record,
    score,
    simbench,
)

from feederguard.attacks.kinds import attack_class
from feederguard.simulators.setup import Parts

METHODS = ["subset-search", "oracle", "wls", "observer-bank", "raw", "model-only"]
# The slow baselines get these steps of each day, or a single step of the first day.
SAMPLES = {
    "pandapower-wls": range(2, 96, 12),
    "pandapower-lav": range(2, 96, 12),
    "pandapower-lnr": range(14, 96, 24),
    "pandapower-shgm": [50],
}
START_S = 21_600


def cases(series: Path, power_mw: float | None) -> dict[str, dict[str, Any]]:
    on_voltage = {
        "bias +0.05": {"kind": "bias", "value": 0.05},
        "bias +0.05, in half of the steps": {"kind": "bias", "value": 0.05, "probability": 0.5},
        "bias +0.003": {"kind": "bias", "value": 0.003},
        "ramp 0.002 an hour": {"kind": "ramp", "value": 0.002},
        "sine 0.02": {"kind": "sine", "value": 0.02, "period_s": 10_000},
        "scale 1.03": {"kind": "scale", "value": 1.03},
        "noise 0.01": {"kind": "noise", "value": 0.01},
        "freeze": {"kind": "freeze"},
        "replay 6 h": {"kind": "replay", "period_s": START_S},
        "delay 1 h": {"kind": "delay", "delay_s": 3600},
        "dropout": {"kind": "dropout"},
        "swap": {"kind": "swap", "place": "random"},
        "series": {"kind": "series", "table": series},
        "mask": {"kind": "mask", "value": 0.08},
        "false-alarm": {"kind": "false-alarm"},
        "consistent 0.01": {"kind": "consistent", "value": 0.01},
        "worst-case": {"kind": "worst-case", "place": None},
        "worst-case on wls": {"kind": "worst-case", "place": None, "target": "wls", "trials": 20},
    }
    on_power = {"bias on P": {"kind": "bias", "channel": "p_mw", "value": power_mw}}
    on_inverters = {
        "false-voltage +0.08": {"kind": "false-voltage", "value": 0.08},
        "curve-shift +0.08": {"kind": "curve-shift", "value": 0.08},
        "curve-steepen 3": {"kind": "curve-steepen", "value": 3},
        "curve-invert": {"kind": "curve-invert"},
        "false-setpoint": {"kind": "false-setpoint", "channel": "p_limit_mw", "value": 0},
    }
    return on_voltage | (on_power if power_mw else {}) | on_inverters


def rows(grid: str, liars: int, channels: list[str], days: int, methods: list[str], samples: dict):
    settings = {"meters.channels": channels, "estimation.max_attacked": liars}
    starts = days_of_year(2 * days + 1)[1::2]
    honest = [day(simbench(grid), start, i, **settings) for i, start in enumerate(starts)]
    recorded = [record(scenario) for scenario in honest]
    power_mw = float(np.median(Parts(honest[0]).bounds.p_load_max_mw)) / 2
    with tempfile.TemporaryDirectory() as folder:
        series = Path(folder) / "series.csv"
        values = {"time_s": [0, 30_000, 50_000, 70_000], "value": [1.08, 0.95, 1.03, 1.2]}
        pd.DataFrame(values).to_csv(series, index=False)
        for name, case in cases(series, power_mw if "p_mw" in channels else None).items():
            table = {"place": "cluster", "count": liars, "start_s": START_S} | case
            totals: dict[str, Any] = {}
            for scenario, steps in zip(honest, recorded, strict=True):
                scenario = scenario.replace({"attacks": [table], "estimation.methods": methods})
                on_meters = attack_class(case["kind"]).acts_on == "meters"
                steps = list(attack(scenario, steps)) if on_meters else record(scenario)
                totals[""] = score(scenario, steps, totals.get(""))
                for method, picked in samples.items():
                    if method not in totals or len(picked) > 1:
                        only = scenario.replace({"estimation.methods": [method]})
                        totals[method] = score(only, [steps[k] for k in picked], totals.get(method))
            cell = {m: s for t in totals.values() for m, s in t.summary()["methods"].items()}
            ours = cell["subset-search"]
            yield [
                name,
                *(error_cell(cell[method]) for method in [*methods, *samples]),
                number(ours["max_error_pu"], ".1f", 1000),
                number(ours["honest_accused_share"], ".2f", 100),
                ours["bound_misses_within_assumptions"],
                sum(totals[""].summary()["broken_assumptions"].values()),
            ]


def main(quick: bool = False) -> None:
    studies = [("rural1", 2, "V"), ("rural1", 2, "V, P, Q"), ("rural3", 10, "V, P, Q")]
    for grid, liars, label in studies[: 1 if quick else None]:
        small = grid == "rural1"
        methods = [m for m in METHODS if small or m != "observer-bank"]
        samples = {} if quick else {m: k for m, k in SAMPLES.items() if small or "shgm" not in m}
        names = [method.replace("pandapower", "pp") for method in [*methods, *samples]]
        print_table(
            f"{grid}, M = {liars}, channels {label}: RMS error in 0.001 pu",
            [
                "Attack",
                *names,
                "Largest error of subset-search",
                "Accused, %",
                "Misses",
                "Steps outside the assumptions",
            ],
            rows(
                grid, liars, CHANNEL_SETS[label], 2 if small and not quick else 1, methods, samples
            ),
        )


if __name__ == "__main__":
    command_line(main)
