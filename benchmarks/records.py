"""How many wrong phases and taps calibrate finds, and what it gains a liar to feign one."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import common
import numpy as np
import pandas as pd
from replay import EUROPEAN, source_of

import feederguard
from feederguard.attacks import Signals
from feederguard.estimators.insider import Insider
from feederguard.grid import load_feeder
from feederguard.scenario.models import Models

LIARS, STREETS, EUROPEAN_SEEDS = 3, 12, 3
LIE = {"kind": "bias", "place": "random", "value": 0.02}
# getrusage would give the parent's peak, if that is higher.
MEASURED = """
import re, time
from feederguard.cli import app
app(standalone_mode=False)
print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def street(path: Path, seed: int) -> str:
    """30 to 60 houses in a random tree, on main cables of 0.2 to 0.6 ohms a kilometre."""
    rng = np.random.default_rng(seed)
    ohm, rows = (
        rng.uniform(0.2, 0.6),
        ["New Circuit.s basekv=0.4 r1=0.003 x1=0.012 r0=0.003 x0=0.012"],
    )
    rows.append(f"New Linecode.main r1={ohm} x1=0.08 r0={4 * ohm} x0=0.3 c1=0 c0=0 units=km")
    for k in range(rng.integers(30, 61)):
        start = "sourcebus" if not k else f"j{k - 1 if rng.random() < 0.75 else rng.integers(k)}"
        phase, metres = rng.integers(1, 4), rng.uniform(5, 25, 2)
        rows += [
            f"New Line.m{k} {start} j{k} linecode=main length={metres[0]} units=m",
            f"New Line.s{k} j{k}.{phase} h{k}.{phase} phases=1 length={metres[1] / 1000}",
            "~ r1=2.4 x1=0.2 r0=2.4 x0=0.2 c1=0 c0=0",
            f"New Load.h{k} bus1=h{k}.{phase} phases=1 kv=0.23 kw=2 pf={rng.uniform(0.92, 1)}",
        ]
    path.write_text("\n".join([*rows, "Set VoltageBases=[0.4]", "CalcVoltageBases"]))
    return str(path)


def scenario(source: str, seed: int, **changes: Any) -> feederguard.Scenario:
    tables = {
        "seed": seed,
        "twin": False,
        "grid": {"source": source, "solver": "opendss"},
        "time": {"start": "2016-11-15T00:00:00", "step_s": 900, "duration_s": 172_800},
        "loads": {"forecast": "nominal"},
        "meters": {"channels": ["vm_pu", "p_mw"]},
        "attacks": [LIE],
        "estimation": {"methods": ["raw"], "max_attacked": LIARS, "intervals": False},
    }
    if "LVTestCase" not in source:
        tables["loads"]["profiles"] = "synthetic"
    return feederguard.Scenario.parse(tables, origin="benchmark").replace(changes)


def rms(values: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def phases(source: str, seed: int, metered: float, folder: Path) -> dict[str, Any]:
    buses = np.random.default_rng(seed).permutation(load_feeder(source).meter_buses)
    told = scenario(
        source, seed, **{"meters.missing": buses[round(metered * len(buses)) :].tolist()}
    )
    run = feederguard.run(told.replace({"reality.wrong_phase_share": 0.15}))
    found = feederguard.calibrate(told, run.folder, folder, overwrite=True)
    true = {b: p for b, p in run.layout["true_phases"].items() if b not in told.meters.missing}
    moved = {entry["bus"]: entry["proposed"] for entry in found.phases}
    row = {
        "wrong": len(true),
        "found": sum(moved.get(bus) == phase for bus, phase in true.items()),
        "right": len(buses) - len(told.meters.missing) - len(true),
        "broken": len(moved.keys() - true.keys()),
        "other_proposals": len(found.taps) + len(found.powers) + len(found.lines),
    }
    signals, keys = run.signals, {"estimation.methods": ["subset-search"]}
    honest = (signals.reported_vm_pu - signals.vm_pu)[~signals.attacked]
    corrections = {"grid.corrections": folder / "corrections.toml"}
    for name, changes in (
        {"recorded": keys, "corrected": keys | corrections}.items() if metered == 1 else ()
    ):
        estimates = feederguard.estimate(told, run.folder, changes=changes).estimates
        row[f"{name}_error"] = rms(estimates.vm_pu - signals.vm_pu) / rms(honest)
        row[f"{name}_accusing"] = (estimates.suspect & ~signals.attacked).mean()
    return row


def feigned(source: str, seed: int) -> dict[str, Any]:
    """The worse of the two phases that the M most remote houses can feign, from the first step."""
    told = scenario(source, seed, attacks=[], **{"time.duration_s": 86_400})
    models, steps, rows = Models(told), common.record(told), []
    insider, ports = Insider(models.knowledge()), np.arange(models.feeder.size)
    for excuse in insider.excuses(ports, LIARS)[:2]:
        replica, errors = insider.replica("subset-search"), []
        for step in steps:
            signals = Signals(step.time_s, 0, step.reported.copy())
            signals.values[0, excuse.ports] += excuse.added_pu(signals)
            errors.append(replica.step(signals)[0] - step.truth.values[0])
        rows.append({"feigned_rms_pu": rms(errors), "feigned_max_pu": np.abs(errors).max()})
    return max(rows, key=lambda row: row["feigned_rms_pu"])


def cost(*arguments: Any) -> tuple[float, float]:
    """The CPU seconds of a command in a process of its own, and its peak memory in kB."""
    command = [sys.executable, "-c", MEASURED, *map(str, arguments)]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    seconds, peak = printed.split()[-2:]
    return float(seconds), float(peak)


def taps(source: str, folder: Path) -> dict[str, Any]:
    told = scenario(source, 1)
    run = feederguard.run(told.replace({"reality.wrong_tap_share": 0.1}))
    keys = {"estimation.methods": ["subset-search"]}
    (path := folder / "taps.toml").write_text(told.replace(keys).to_toml())
    estimate_s, estimate_kb = cost("estimate", path, run.folder, "--out", folder / "estimated")
    calibrate_s, calibrate_kb = cost("calibrate", path, run.folder, "--out", folder / "taps")
    found, true = feederguard.load_calibration(folder / "taps"), run.layout["true_taps"]
    moved = {entry["transformer"]: entry["proposed"] for entry in found.taps}
    return {
        "wrong": len(true),
        "found": sum(moved.get(name) == ratio for name, ratio in true.items()),
        "broken": len(moved.keys() - true.keys()),
        "time_ratio": calibrate_s / estimate_s,
        "memory_ratio": calibrate_kb / estimate_kb,
    }


def grids(folder: Path, quick: bool) -> Iterator[tuple[str, str, int]]:
    if source := source_of(EUROPEAN):
        yield from ((EUROPEAN, source, seed) for seed in range(1 if quick else EUROPEAN_SEEDS))
    for seed in range(100, 101 if quick else 100 + STREETS):
        yield "generated streets", street(folder / f"street{seed}.dss", seed), seed


def main(quick: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        for grid, source, seed in grids(folder, quick):
            about = {"grid": grid, "seed": seed}
            rows.append(
                about
                | {"metered": 1}
                | phases(source, seed, 1, folder / "out")
                | feigned(source, seed)
            )
            rows.append(about | {"metered": 0.3} | phases(source, seed, 0.3, folder / "out"))
        common.publish("records", rows)
        if not quick and (master := common.circuit("8500-Node/Master-unbal.dss")):
            common.publish("records_taps", [taps(str(master), folder)])


def section() -> str:
    table, (big,) = common.results("records"), common.results("records_taps").itertuples()
    sums = table.groupby(["grid", "metered"], sort=False).sum()
    rows = [
        [
            grid,
            f"{metered:.0%}",
            f"{row.found:.0f} of {row.wrong:.0f}",
            f"{row.broken:.0f} of {row.right:.0f}",
            f"{row.other_proposals:.0f}",
        ]
        for (grid, metered), row in sums.iterrows()
    ]
    header = [
        "Grid",
        "Customers metered",
        "Wrong phases corrected",
        "Right ones moved",
        "Taps, powers or lines proposed",
    ]
    worst: pd.Series = table.drop(columns="grid").max()
    return f"""## Are wrong records found?

{common.markdown(header, rows)}

Each recording is two days of quarter hours from OpenDSS, with V and P, 15% of the phases wrong, and
{LIARS} meters that add 0.02 pu throughout. There are {EUROPEAN_SEEDS} on the European LV feeder,
and one on each of {STREETS} streets of 30 to 60 houses. With every customer metered, the corrected
estimate has at most {worst.corrected_error:.2f} times an honest meter's error, and accuses in at
most {worst.corrected_accusing:.2%} of the readings. Without the corrections, `subset-search` finds
the phases as it goes: {worst.recorded_error:.2f} times, and {worst.recorded_accusing:.2%}.

With a tenth of the 8500-node circuit's transformers 2.5% off and the same liars,
{big.found} of {big.wrong} taps are found, and {big.broken} others are proposed. That takes
{big.time_ratio:.2f} times the time of `estimate` on the same recording without intervals, and
{big.memory_ratio:.2f} times its memory.

**Where we lose.** The {LIARS} most remote houses can feign another phase from the first step on.
On the worst of these grids, the estimate then errs by up to {worst.feigned_max_pu:.3f} pu at one
house, and by {worst.feigned_rms_pu:.4f} pu RMS over a day. A finding names those houses, but they
are no suspects.
"""


if __name__ == "__main__":
    common.command_line(main)
