"""The README's figures: whole runs, with bounds that do not look ahead."""

from __future__ import annotations

from typing import Any

import common

from feederguard import Scenario
from feederguard.study.run import score_run

LIARS = 3
DAY = {"start": "2016-06-21T00:00:00", "step_s": 900, "duration_s": 86_400}
# `worst-case` runs the estimator over a hundred times in a step, so it gets the evening only.
EVENING = {"start": "2016-06-21T17:00:00", "step_s": 900, "duration_s": 14_400}
ATTACKS = {
    "none": (DAY, []),
    "3 neighbours add 0.05 pu": (DAY, [{"kind": "bias", "place": "cluster", "value": 0.05}]),
    "`worst-case`": (EVENING, [{"kind": "worst-case"}]),
}


def measure(grid: dict[str, Any], bounds: Any, attack: str, quick: bool) -> dict[str, Any]:
    time, attacks = ATTACKS[attack]
    tables = {
        "seed": 2026,
        "grid": grid,
        "time": time | ({"duration_s": 1800} if quick else {}),
        "loads": {"bounds": bounds},
        "meters": {"channels": ["vm_pu", "p_mw", "q_mvar"]},
        "attacks": attacks,
        "estimation": {"methods": ["raw", "subset-search"], "max_attacked": LIARS},
    }
    summary = score_run(Scenario.parse(tables, origin="benchmark"))
    ours = summary["methods"]["subset-search"]
    keys = "rmse_pu max_error_pu recall honest_accused_share median_width_pu bound_misses"
    return {
        "attack": attack,
        "raw_rmse_pu": summary["methods"]["raw"]["rmse_pu"],
        **{key: ours[key] for key in (*keys.split(), "inconsistent_steps")},
        "broken_assumptions": " ".join(summary["broken_assumptions"]),
    }


def main(quick: bool) -> None:
    grids: dict[str, tuple[dict[str, Any], Any]] = {}
    if master := common.circuit("LVTestCase/Master.dss"):
        grids["European LV"] = {"source": str(master), "solver": "opendss"}, {"p_max_mw": 0.016}
    grids["rural3"] = {"source": "simbench:1-LV-rural3--2-sw"}, "history"
    rows = [
        {"grid": name, **measure(grid, bounds, attack, quick)}
        for name, (grid, bounds) in grids.items()
        for attack in ATTACKS
    ]
    common.publish("headline", rows)


def section() -> str:
    rows = common.results("headline")
    table = common.markdown(
        ["Grid", "Attack", "Readings", "Estimate", "Its largest error", "Median interval"],
        [
            [row.grid, row.attack, *(f"{1000 * pu:.{2 if pu < 0.01 else 0}f}" for pu in sizes)]
            for row in rows.itertuples()
            for sizes in [(row.raw_rmse_pu, row.rmse_pu, row.max_error_pu, row.median_width_pu)]
        ],
    )
    biased, worst = (rows[rows.attack == name] for name in list(ATTACKS)[1:])
    return f"""## What does it do on a real feeder?

{table}

Figures are in 0.001 pu; the first two are RMS errors. These are whole runs with V, P and Q metered,
M = {LIARS} and a right model, in steps of 15 minutes: one day, or its evening for `worst-case`. The
European LV feeder's truth is from OpenDSS, and its bounds are a rating of 16 kW; rural3's come from
earlier days. In the worst row, {biased.recall.min():.0%} of the biased readings were named, and
{rows.honest_accused_share.max():.2%} of the honest ones. The intervals had
{rows.bound_misses.sum()} misses. Unless they say otherwise, the sections below use
`bounds = "auto"`, which knows each customer's extremes.

**Where we lose.** Under `worst-case`, {worst.recall.max():.0%} of the lies were named: they
are small enough for loads to explain."""


if __name__ == "__main__":
    common.command_line(main)
