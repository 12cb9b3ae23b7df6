"""How surely attacked inverters are named, and what disconnecting them is worth."""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import common
import numpy as np

from feederguard import Scenario, load_scenario
from feederguard.devices import Controls
from feederguard.estimators import Readings
from feederguard.estimators.inverters.watch import BEYOND_REACH
from feederguard.estimators.method import Method
from feederguard.grid import load_feeder
from feederguard.results.records import StepRecord
from feederguard.scenario.check import check_scenario
from feederguard.scenario.models import Models
from feederguard.study.run import score_run
from feederguard.study.simulation import simulate

ATTACKS = (
    {"kind": "curve-invert"},
    {"kind": "curve-shift", "value": 0.04},
    {"kind": "false-voltage", "value": 0.04},
    {"kind": "curve-steepen", "value": 5},
    {"kind": "trip"},
)
LIES = (
    {"kind": "bias", "value": 0.05},
    {"kind": "bias", "value": -0.02},
    {"kind": "scale", "value": 1.03, "channel": common.CHANNEL_SETS["V, P, Q"]},
)
EPISODE_STEPS, ATTACKED_STEPS, WITHIN_STEPS, VISIBLE_MVAR = 22, 10, 5, 0.001
CASES = ("V, P, Q", "V, P, Q, liars", "V")
SCENARIOS = Path(__file__).parents[1] / "scenarios"


def european_with_pv(master: Path, folder: Path) -> str:
    """The feeder with 5 kVA of PV at every second house, under a sun with passing clouds."""
    feeder, hours = load_feeder(str(master)), np.arange(1, 1441) / 60
    clear = np.sin(np.pi * (hours - 5) / 15).clip(0) * (abs(hours - 12.5) < 7.5)
    rng, lines = np.random.default_rng(0), [f'Redirect "{master}"']
    clouds = np.interp(hours, np.arange(0, 24.1, 0.25), rng.uniform(0.5, 1.3, 97))
    for house, (bus, phase) in enumerate(zip(feeder.buses[::2], feeder.phases[::2], strict=True)):
        sun = rng.uniform(0.85, 1) * clear * np.roll(clouds, rng.integers(-3, 4)).clip(0, 1)
        lines += [
            f"New Loadshape.sun{house} npts=1440 minterval=1 mult={sun.round(4).tolist()}",
            f"New Generator.pv{house} phases=1 bus1={bus}.{'abc'.index(phase) + 1} kV=0.24 kW=5 "
            f"kVA=5 pf=1 vminpu=0.5 vmaxpu=1.5 yearly=sun{house}",
        ]
    (folder / "with_pv.dss").write_text("\n".join(lines))
    return str(folder / "with_pv.dss")


def with_episodes(scenario: Scenario) -> tuple[Scenario, Scenario]:
    """Again and again, a random quarter of the inverters is attacked. In the second scenario, M
    meters elsewhere lie too, honest inverters' meters among them."""
    models, rng = Models(scenario), np.random.default_rng(scenario.seed)
    buses, step_s = models.feeder.buses, scenario.time.step_s
    inverters, attacks, lies = np.unique(buses[models.inverters.present]), [], []
    for episode in range(scenario.time.steps // EPISODE_STEPS):
        chosen = rng.choice(inverters, len(inverters) // 4, replace=False).tolist()
        liars = rng.choice(np.setdiff1d(buses, chosen), models.max_attacked, replace=False).tolist()
        first, stop_s = episode * EPISODE_STEPS, (episode + 1) * EPISODE_STEPS * step_s
        start_s = stop_s - ATTACKED_STEPS * step_s
        attack, lie = ATTACKS[episode % len(ATTACKS)], LIES[episode % len(LIES)]
        attacks.append(attack | {"meters": chosen, "start_s": start_s, "stop_s": stop_s})
        lies.append(lie | {"meters": liars, "start_s": first * step_s, "stop_s": stop_s})
    return scenario.replace({"attacks": attacks}), scenario.replace({"attacks": lies})


def deviation_mvar(models: Models, step: StepRecord) -> np.ndarray:
    """How far each inverter's true Q is from its curve at the true voltage."""
    inverters, (vm_pu, _, q_mvar) = models.inverters, step.truth.values
    _, q_load_mvar, available_mw = models.profiles.at(step.time_s)
    controls = Controls.obeying(step.truth.commands)
    honest = inverters.q_target(vm_pu, inverters.active_power(available_mw, controls), controls)
    if models.feeder.laws:
        q_load_mvar = q_load_mvar * models.feeder.laws.factors(vm_pu)[1]
    return abs(q_load_mvar - q_mvar - honest)


def watch(scenario: Scenario, steps: list[StepRecord]) -> tuple[np.ndarray, np.ndarray]:
    """The named inverters of each step, and whether the voltages alone gave an alarm."""
    models = Models(scenario)
    method, chain = Method("subset-search", models.knowledge()), models.meter_attacks()
    named, alarms = np.zeros((len(steps), models.feeder.size), bool), np.zeros(len(steps), bool)
    for row, step in enumerate(steps):
        values = chain.apply(step.time_s, step.reported)[0]
        values[len(scenario.meters.channels) :] = np.nan
        estimate = method.step(Readings(step.time_s, *values, step.truth.commands))
        if estimate.inverter_suspect is not None:
            named[row] = estimate.inverter_suspect
        alarms[row] = BEYOND_REACH in estimate.findings
    return named, alarms


def detection(scenario: Scenario, counts: dict[tuple[str, str], Counter]) -> None:
    attacked_run, lying_run = with_episodes(scenario)
    attacked_run = attacked_run.replace({"estimation.methods": ["raw"]})
    models, steps = check_scenario(attacked_run), []
    simulate(attacked_run, models, steps.append)
    attacked = np.array([step.truth.inverter_attacked for step in steps])
    visible = attacked & (np.array([deviation_mvar(models, step) for step in steps]) > VISIBLE_MVAR)
    honest = ~attacked & models.inverters.present
    replays = scenario, lying_run, scenario.replace({"meters.channels": ["vm_pu"]})
    for case, replay in zip(CASES, replays, strict=True):
        named, alarms = watch(replay, steps)
        for episode, attack in enumerate(attacked_run.attacks):
            rows = slice(episode * EPISODE_STEPS, (episode + 1) * EPISODE_STEPS)
            count = counts.setdefault((case, attack.kind), Counter())
            for port in np.flatnonzero(visible[rows].any(axis=0)):
                first = rows.start + visible[rows, port].argmax()
                if first + WITHIN_STEPS <= rows.stop:
                    count.update(
                        visible=1, named=int(named[first : first + WITHIN_STEPS, port].any())
                    )
            calm = ~attacked[rows].any(axis=1)
            count.update(
                honest_steps=honest[rows].sum(),
                accused_steps=(honest & named)[rows].sum(),
                attacks=int(visible[rows].any()),
                alarms=int(visible[rows].any() and alarms[rows][~calm].any()),
                false_alarm_steps=alarms[rows][calm].sum(),
            )


def harm(name: str, scenario: Scenario) -> Iterator[dict[str, Any]]:
    cases = {
        "no attack": {"attacks": [], "operator": None},
        "no operator": {"operator": None},
        "disconnect": {"operator": {"actions": ["disconnect"]}},
    }
    for case, changes in cases.items():
        run = scenario.replace(changes | {"twin": False, "estimation.methods": ["subset-search"]})
        feeder = score_run(run)["feeder"]
        keys = "violation_s", "curtailed_kwh", "oscillation_pu"
        yield {"grid": name, "case": case} | {key: feeder[key] for key in keys}


def main(quick: bool = False) -> None:
    rows: list[dict[str, Any]] = []
    fast = {"estimation.intervals": False}
    days = {"time.duration_s": 86_400 * (2 if quick else 7), "estimation.max_attacked": 10}
    grids = {
        "rural3": [
            common.day(common.simbench("rural3"), datetime(2016, month, 3), month, **days, **fast)
            for month in ((6,) if quick else (3, 6, 9))
        ]
    }
    harmed = {
        name: load_scenario(SCENARIOS / f"{name}.toml")
        for name in ("hidden_inverter_attack", "oscillation")
    }
    with tempfile.TemporaryDirectory() as folder:
        if master := common.circuit("LVTestCase/Master.dss"):
            source = european_with_pv(master, Path(folder))
            minutes = {"time.step_s": 600 if quick else 60, "estimation.max_attacked": 3}
            grids["European LV"] = [
                common.day(source, datetime(2016, 6, 21), seed, **minutes, **fast)
                for seed in range(1 if quick else 2)
            ]
            harmed["European LV"] = grids["European LV"][0].replace(
                {
                    "time.start": datetime(2016, 6, 21, 10),
                    "time.duration_s": 18_000,
                    "attacks": [{"kind": "curve-invert", "place": "far-end", "count": 14}],
                }
            )
        for grid, scenarios in grids.items():
            counts: dict[tuple[str, str], Counter] = {}
            for scenario in scenarios:
                detection(scenario, counts)
            for (case, kind), count in sorted(counts.items()):
                rows.append({"grid": grid, "case": case, "attack": kind, **count})
        harms = [row for name, scenario in harmed.items() for row in harm(name, scenario)]
    common.publish("inverters", rows)
    common.publish("inverters_harm", harms)


def section() -> str:
    table, harms = common.results("inverters").fillna(0), common.results("inverters_harm")
    sums = table.groupby(["grid", "case"], sort=False).sum(numeric_only=True)
    rows = [
        (
            *key,
            f"{row.visible:,.0f}",
            f"{100 * row.named / row.visible:.1f}",
            f"{100 * row.accused_steps / row.honest_steps:.3f}",
        )
        for key, row in sums.iterrows()
    ]
    metered = table[table.case != "V"]
    worst = metered.loc[(metered.named / metered.visible).idxmin()]
    alone = table[table.case == "V"].sum(numeric_only=True)
    outcome = harms.set_index(["grid", "case"])

    def change(grid: str, key: str, spec: str) -> str:
        before, after = (outcome.loc[(grid, case), key] for case in ("no operator", "disconnect"))
        return f"from {before:{spec}} to {after:{spec}}"

    def price(grid: str) -> str:
        return f"for {outcome.loc[(grid, 'disconnect'), 'curtailed_kwh']:,.0f} kWh of generation"

    header = "Grid", "Metered", "Off by over 1 kvar", "Named in 5 steps, %", "Honest accused, %"
    european, hidden = "", "hidden_inverter_attack"
    if "European LV" in outcome.index:
        european = (
            f" With the 14 farthest inverters of the European feeder inverted for five hours, it "
            f"goes {change('European LV', 'violation_s', ',.0f')} s, {price('European LV')}."
        )
    return f"""## Are attacked inverters named?

{common.markdown(header, rows)}

Again and again, a random quarter of the inverters is inverted, shifted, steepened, given a false
voltage or tripped for ten steps. rural3 has its own PV, over three weeks in steps of 15 minutes;
the European LV feeder has 5 kVA at every second house, over two days in steps of one minute. With
liars, M meters elsewhere (10 and 3) give false readings. The last column counts inverter-steps.

The worst case is `{worst.attack}` on {worst.grid}, with {worst.named:.0f} of {worst.visible:.0f}
named. Voltages alone name no inverter. They raised an alarm in {alone.alarms:.0f} of these
{alone.attacks:.0f} attacks, and in {alone.false_alarm_steps:.0f} steps without one.

Disconnecting those named takes the time outside the limits in `{hidden}.toml`
{change(hidden, "violation_s", ",.0f")} s, {price(hidden)}.{european}
In `oscillation.toml` the sustained amplitude goes
{change("oscillation", "oscillation_pu", ".3f")} pu, {price("oscillation")}.
"""


if __name__ == "__main__":
    common.command_line(main)
