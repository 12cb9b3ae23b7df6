"""Whether honest meters are accused, and liars still found, when the model is wrong."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from common import command_line, markdown, publish, results
from replay import CHANNELS, CIGRE, EUROPEAN, Day, source_of, with_open_point

from feederguard.grid.solvers.choice import model_flow

GRIDS = ("rural3", "semiurb4", CIGRE, EUROPEAN)
LIARS, SEED, START = 3, 21, datetime(2016, 11, 15)
LIE = [{"kind": "bias", "place": "cluster", "value": 0.05}]
# A mean is taken over the steps, so these are shorter than it.
MEANS = {"reality.averaging_s": 900, "loads.interpolation": "linear", "time.step_s": 300}
MEANS |= {"time.start": START.replace(hour=12), "time.duration_s": 28_800}
# What is true, and the keys that declare it.
CONDITIONS = {
    "right model": ({}, None),
    "a fifth of the customers unknown": (
        {"reality.unknown_share": 0.2},
        {"loads.unmetered_share": 0.5},
    ),
    "lines 20% longer": ({"reality.line_factor": 1.2}, {"estimation.impedance_tolerance": 0.2}),
    "tap moved by 0.025 pu": ({"reality.tap_pu": 0.025}, {"meters.substation": True}),
    "15-minute means": (MEANS, None),
    "a fifth of the readings late": ({"reality.late_share": 0.2}, None),
}


def with_unusual_load(day: Day) -> Day:
    """From noon on, the farthest customer draws 97.5% of the most that its bounds allow."""
    models, steps = day.models, list(day.steps)
    port = models.feeder.sensitivities.remoteness.argmax()
    flow = model_flow(models.feeder, constant_power=True)
    for index, step in enumerate(steps[len(steps) // 2 :], len(steps) // 2):
        values = step.truth.values.copy()
        values[1, port] = 0.975 * models.bounds.p_max_mw[port]
        values[0] += flow.solve(*values[1:]).vm_pu - flow.solve(*step.truth.values[1:]).vm_pu
        reported = step.reported + values - step.truth.values
        steps[index] = replace(step, reported=reported, truth=replace(step.truth, values=values))
    return replace(day, steps=steps, sent=None)


def days(source: str) -> Iterator[tuple[str, Day, dict | None]]:
    """Each condition's day, with the keys that declare the condition."""
    base = {"estimation.max_attacked": LIARS, "estimation.intervals": True}
    for name, (reality, declared) in CONDITIONS.items():
        day = Day.simulate(source, START, SEED, base | reality)
        if name == "15-minute means":
            means = base | reality | {"meters.averaging_s": 900}
            yield f"{name}, declared", Day.simulate(source, START, SEED, means), {}
        if name.endswith("late"):
            declared = {"estimation.late_meters": round(0.2 * day.models.meter_count)}
        yield name, day, declared
        if name == "right model":
            yield "a load near its bound", with_unusual_load(day), None
    feeder, tie, line = with_open_point(source)
    moved = base | {"reality.opened": [line], "reality.closed": [tie]}
    declared = {"estimation.doubtful_switches": [[line, tie]]}
    yield "open point moved", Day.simulate(source, START, SEED, moved, feeder), declared


def main(quick: bool = False) -> None:
    rows = []
    for grid in [CIGRE] if quick else GRIDS:
        for name, honest, declared in days(source) if (source := source_of(grid)) else ():
            for channels in CHANNELS:
                day = honest.told({"meters.channels": CHANNELS[channels]})
                cell = {"grid": grid, "condition": name.removesuffix(", declared")}
                cell["channels"] = channels
                runs = {"calm": day, "attacked": day.told({"attacks": LIE})}
                if declared == {}:
                    runs = {"declared": runs["attacked"]}
                elif declared:
                    runs["declared"] = runs["attacked"].told(declared)
                raw_mpu = day.play("raw").figures()["rms_mpu"]
                for run, played in runs.items():
                    figures = played.play("subset-search").figures()
                    rows.append(cell | {"run": run, "raw_mpu": raw_mpu} | figures)
    publish("robustness", rows)


def section() -> str:
    table = results("robustness")
    table["ratio"] = table["rms_mpu"] / table["raw_mpu"]
    calm, attacked, declared = (table[table["run"] == r] for r in ("calm", "attacked", "declared"))
    stiff, weak = attacked[attacked["grid"] != CIGRE], attacked[attacked["grid"] == CIGRE]
    rows = [
        [
            name,
            f"{calm.steps_accusing[calm.condition == name].max():.1%}",
            f"{calm.ratio[calm.condition == name].max():.2f}",
            f"{stiff.recall[stiff.condition == name].min():.2f}",
            f"{weak.recall[weak.condition == name].min():.2f}",
            f"{attacked.missed[attacked.condition == name].max():.1%}",
        ]
        for name in calm["condition"].unique()
    ]
    header = ["Condition, not declared", "Steps that accuse", "Error over raw", "Recall"]
    header += ["Recall on CIGRE LV", "Intervals that miss"]
    widths = table[(table["grid"] == "rural3") & (table["run"] != "calm")]
    right = widths[widths["condition"] == "right model"].set_index("channels")["width_mpu"]
    wider = widths[widths["run"] == "declared"].set_index(["condition", "channels"])["width_mpu"]
    wider = wider.div(right, level="channels")
    worse = calm[(calm["ratio"] > 1.1) | (calm["steps_accusing"] >= 0.01)]
    losses = "; ".join(
        f"{r.condition} on {r.grid} with {r.channels} ({r.ratio:.2f}, {r.steps_accusing:.1%})"
        for r in worse.itertuples()
    )
    return f"""## Are honest meters blamed when the model is wrong?

{markdown(header, rows)}

Each cell is the worst of rural3, semiurb4, CIGRE LV and the European LV feeder, with V alone and
with V, P and Q, over 96 steps with M = {LIARS} and default settings. The first two figures are
without an attack, and the others with {LIARS} neighbours that add 0.05 pu; on CIGRE LV a load can
explain that.
With each condition declared, {declared["missed"].max():.1%} of the intervals miss, and on
rural3 they are at most {wider.max():.1f} times as wide as with a right model
({", with ".join(wider.idxmax())}).

**Where we lose.** Error above 1.1 times raw, or 1% of steps accusing:
{losses or "nowhere here"}.
"""


if __name__ == "__main__":
    command_line(main)
