"""How long an audit takes, and how close its two bounds come."""

from __future__ import annotations

import tempfile
import time
from datetime import datetime

import common
from replay import CHANNELS, CIGRE, EUROPEAN, source_of

import feederguard
from feederguard.grid import load_feeder

CASES = [
    ("rural3", 2, "V"),
    ("rural3", 4, "V, P, Q"),
    ("rural3", 10, "V"),
    (EUROPEAN, 2, "V"),
    (EUROPEAN, 3, "V, P, Q"),
    ("semiurb4", 4, "V, P, Q"),
    (CIGRE, 2, "V, P, Q"),
]


def measure(grid: str, source: str, liars: int, channels: str) -> dict[str, object]:
    tables = {
        "grid": {"source": source},
        "time": {"start": datetime(2016, 9, 21), "step_s": 900, "duration_s": 86_400},
        "meters": {"channels": CHANNELS[channels]},
        "estimation": {"max_attacked": liars},
    }
    started = time.process_time()
    load_feeder(source)
    loaded = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        audit = feederguard.audit(tables, folder)
    exposure, steps = audit.exposure, audit.summary["hardening"]
    gaps = exposure.exposure_high_pu / exposure.exposure_low_pu - 1
    return {
        "grid": grid,
        "liars": liars,
        "channels": channels,
        "ports": len(exposure),
        "load_cpu_s": loaded - started,
        "audit_cpu_s": time.process_time() - loaded,
        "median_gap": gaps.median(),
        "largest_gap": gaps.max(),
        "undecided": int(exposure[["can_hide", "can_fake"]].isna().any(axis=1).sum()),
        "largest_exposure_pu": exposure.exposure_low_pu.max(),
        "after_two_steps_pu": steps[:2][-1]["max_low_pu"],
        "after_eight_steps_pu": steps[-1]["max_low_pu"],
        "first_step": steps[0]["action"],
    }


def main(quick: bool = False) -> None:
    cases = [(grid, source_of(grid), *rest) for grid, *rest in CASES[-1 if quick else 0 :]]
    common.publish("audit", [measure(*case) for case in cases if case[1]])


def section() -> str:
    table = common.results("audit")
    header = ["Grid, M, channels", "Seconds", "Largest gap, %", "Largest exposure"]
    rows = [
        [
            f"{row.grid}, {row.liars}, {row.channels.replace(', ', '')}",
            f"{row.audit_cpu_s:.1f}",
            f"{100 * row.largest_gap:.1f}",
            *(
                f"{1000 * pu:.1f}"
                for pu in (
                    row.largest_exposure_pu,
                    row.after_two_steps_pu,
                    row.after_eight_steps_pu,
                )
            ),
        ]
        for row in table.itertuples()
    ]
    loosest = table.loc[table.largest_gap.idxmax()]
    return f"""## How exposed is a feeder, and how fast is the audit?

{common.markdown([*header, "After 2 steps", "After 8 steps"], rows)}

Exposures are lower bounds in 0.001 pu, as the feeder is and after steps of
[hardening](audit.md); an honest meter's error alone gives 3.0. The gap is how far the upper bound
lies above the lower one at the loosest port. Seconds are CPU time for the whole audit with its
report, after the grid is loaded, which takes up to {table.load_cpu_s.max():.0f} s more.

**Where we lose.** With many liars the search is cut short: on {loosest.grid} with
M = {loosest.liars}, the bounds are up to {loosest.largest_gap:.0%} apart.
"""


if __name__ == "__main__":
    common.command_line(main)
