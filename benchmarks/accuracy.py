"""Error and detection with a right model, beside an oracle and pandapower's robust estimators."""

from __future__ import annotations

from datetime import datetime

import numpy as np
import pandas as pd
from common import command_line, markdown, publish, results
from replay import CHANNELS, EUROPEAN, Day, source_of

GRIDS = {"rural1": 2, "semiurb4": 4, "rural3": 10, EUROPEAN: 3}
DAYS = (datetime(2016, 3, 8), datetime(2016, 7, 30))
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
COMMON_STEPS = range(12, 96, 4)


def against_peers(day: Day, steps: range) -> list[dict]:
    """pandapower's estimators keep no state and are slow, so they get only these steps."""
    readings, rows = list(day.readings()), []
    ours = day.play("subset-search").error_pu[steps]
    for name in PEERS:
        method = day.parts.method(name)
        errors = np.array(
            [method.step(readings[k]).vm_pu - day.steps[k].truth.values[0] for k in steps]
        )
        solved = np.isfinite(errors).all(axis=1)
        for label, error in ((name, errors), (f"subset-search beside {name}", ours)):
            rms_mpu = 1000 * np.sqrt(np.mean(error[solved] ** 2))
            rows.append({"method": label, "rms_mpu": rms_mpu, "steps": solved.sum()})
    return rows


def main(quick: bool = False) -> None:
    rows = []
    for grid, liars in list(GRIDS.items())[: 1 if quick else None]:
        if (source := source_of(grid)) is None:
            continue
        changes = {"estimation.max_attacked": liars}
        if grid == EUROPEAN:
            changes["grid.solver"] = "opendss"
        for seed, start in enumerate(DAYS[: 1 if quick else None], 11):
            honest = Day.simulate(source, start, seed, changes)
            for channels in CHANNELS:
                for attack, attacks in ATTACKS.items():
                    day = honest.told({"meters.channels": CHANNELS[channels], "attacks": attacks})
                    cell = {"grid": grid, "channels": channels, "attack": attack, "seed": seed}
                    rows += [cell | {"method": m} | day.play(m).figures() for m in METHODS]
                    compared = (grid, channels, attack) == ("rural1", "V, P, Q", "neighbours +0.05")
                    if compared and start == DAYS[0]:
                        steps = COMMON_STEPS[: 2 if quick else None]
                        rows += [cell | row for row in against_peers(day, steps)]
    publish("accuracy", rows)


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
    peers = table.dropna(subset="steps").set_index("method")
    shgm, lav = (
        f"{peers.rms_mpu[name]:.2f} against our {peers.rms_mpu[f'subset-search beside {name}']:.2f}"
        f" on {peers.steps[name]:.0f} steps"
        for name in PEERS
    )
    return f"""## How close is the estimate when meters lie?

{markdown([*header], rows)}

RMS error in 0.001 pu, over two days of 15-minute steps with a right model; the European LV feeder's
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
