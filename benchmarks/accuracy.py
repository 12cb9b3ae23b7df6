"""Error and detection with a right model, beside an oracle and pandapower's robust estimators."""

from __future__ import annotations

from datetime import datetime
from itertools import product

import numpy as np
import pandas as pd
from common import command_line, markdown, publish, results
from replay import CHANNELS, EUROPEAN, Day, source_of

GRIDS = {"rural1": 2, "semiurb4": 4, "rural3": 10, EUROPEAN: 3}
START, SEED = datetime(2016, 5, 11), 31  # no threshold was chosen on this day or seed
FROM_TWO = {"start_s": 7200}
ATTACKS = {
    "none": [],
    "scattered +0.05": [{"kind": "bias", "place": "random", "value": 0.05, **FROM_TWO}],
    "neighbours +0.05": [{"kind": "bias", "place": "cluster", "value": 0.05, **FROM_TWO}],
    "neighbours ramp to 0.03": [
        {"kind": "ramp", "place": "cluster", "value": 0.03, "period_s": 79_200, **FROM_TWO}
    ],
    "neighbours +0.005": [{"kind": "bias", "place": "cluster", "value": 0.005, **FROM_TWO}],
}
METHODS = ("subset-search", "oracle", "wls", "raw")
PEERS = ("pandapower-shgm", "pandapower-lav")
COMMON_STEPS = range(16, 96, 4)


def against_peers(day: Day, steps: range) -> list[dict]:
    """pandapower's estimators keep no state and are slow, so they get only these steps."""
    readings, rows = list(day.readings()), []
    ours = day.play("subset-search").error_pu[steps]
    for name in PEERS:
        method = day.models.method(name)
        errors = np.array(
            [method.step(readings[k]).vm_pu - day.steps[k].truth.values[0] for k in steps]
        )
        solved = np.isfinite(errors).all(axis=1)
        for label, error in ((name, errors), (f"subset-search beside {name}", ours)):
            rms_mpu = 1000 * np.sqrt(np.mean(error[solved] ** 2))
            rows.append({"method": label, "rms_mpu": rms_mpu, "steps": solved.sum()})
    return rows


def honest_day(grid: str) -> Day | None:
    changes = {"estimation.max_attacked": GRIDS[grid]}
    if grid == EUROPEAN:
        changes["grid.solver"] = "opendss"
    return Day.simulate(source, START, SEED, changes) if (source := source_of(grid)) else None


def main(quick: bool = False) -> None:
    rows = []
    for grid in list(GRIDS)[: 1 if quick else None]:
        honest = honest_day(grid)
        for channels, attack in product(CHANNELS, ATTACKS) if honest else ():
            day = honest.told({"meters.channels": CHANNELS[channels], "attacks": ATTACKS[attack]})
            cell = {"grid": grid, "channels": channels, "attack": attack}
            rows += [cell | {"method": m} | day.play(m).figures() for m in METHODS]
    publish("accuracy", rows)
    day = honest_day("rural1").told({"attacks": ATTACKS["neighbours +0.05"]})
    publish("accuracy_peers", against_peers(day, COMMON_STEPS[: 2 if quick else None]))


def section() -> str:
    table = results("accuracy")
    table["squared"] = table["rms_mpu"] ** 2
    means = table.groupby(["method", "grid", "channels", "attack"], sort=False).mean()
    rms: pd.Series = means["squared"] ** 0.5
    ours, ratio = means.loc["subset-search"], rms["subset-search"] / rms["oracle"]
    rows = [
        [
            f"{grid}, M = {GRIDS[grid]}: {channels}",
            f"{rms['raw', grid, channels, 'none']:.2f}",
            f"{rms['subset-search', grid, channels, 'none']:.2f}",
            f"{rms['subset-search', grid, channels, 'neighbours +0.05']:.2f}",
            f"{rms['wls', grid, channels, 'neighbours +0.05']:.2f}",
            f"{ratio[grid, channels].max():.2f}",
        ]
        for grid, channels in dict.fromkeys(ours.index.droplevel("attack"))
    ]
    header = ["Grid and channels", "Honest meters", "Ours, no attack", "Ours, attacked"]
    header += ["`wls`, attacked", "Worst ratio to the oracle"]
    recall = ours["recall"].groupby("attack").min()
    peers = results("accuracy_peers").set_index("method")
    shgm, lav = (
        f"{peers.rms_mpu[name]:.2f} against our {peers.rms_mpu[f'subset-search beside {name}']:.2f}"
        f" on {peers.steps[name]:.0f} steps"
        for name in PEERS
    )
    return f"""## How close is the estimate when meters lie?

{markdown([*header], rows)}

RMS error in 0.001 pu, over a day of 15-minute steps with a right model; the European LV feeder's
truth is from OpenDSS. "Attacked" is M neighbours that add 0.05 pu, of which at least
{recall["neighbours +0.05"]:.1%} were named. The last column is the worst of that, scattered liars,
a slow ramp and a lie of 0.005 pu. At most {ours["honest_accused"].max():.2%} of honest meter-steps
were accused. On rural1 with V, P and Q under attack, pandapower's SHGM has {shgm}, and its LAV
{lav}.

**Where we lose.** Small lies are left out but seldom named: of those of 0.005 pu, as few as
{recall["neighbours +0.005"]:.0%}. The worst ratio is on {", ".join(ratio.idxmax())}.
"""


if __name__ == "__main__":
    command_line(main)
