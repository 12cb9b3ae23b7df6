"""What each shipped attack costs an operator who trusts raw readings, or subset-search."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from common import command_line, markdown, publish, results

import feederguard
from feederguard.study.run import score_run

SCENARIOS = Path(__file__).parents[1] / "scenarios"
HARM = {
    "false_alarm": "curtailed_kwh",
    "masked_overvoltage": "violation_s",
    "false_undervoltage": "violation_s",
}
WORDS = {"curtailed_kwh": "kWh curtailed", "violation_s": "s outside the limits"}


def row(name: str, seed: int, trusts: str) -> dict[str, Any]:
    changes = {"seed": seed, "operator.trusts": trusts, "estimation.methods": [trusts]}
    summary = score_run(feederguard.load_scenario(SCENARIOS / f"{name}.toml").replace(changes))
    score = HARM[name]
    return {
        "scenario": name,
        "seed": seed,
        "trusts": trusts,
        "score": score,
        "without_attack": summary["twin"][score],
        "harm": summary["harm"][score],
    }


def main(quick: bool = False) -> None:
    seeds, methods = range(1 if quick else 5), ("raw", "subset-search")
    publish("harm", [row(name, seed, m) for name in HARM for seed in seeds for m in methods])


def section() -> str:
    runs, rows = results("harm"), []
    for name, own in runs.groupby("scenario", sort=False):
        fooled, guarded = (own.harm[own.trusts == m] for m in ("raw", "subset-search"))
        figures = fooled.mean(), guarded.mean(), guarded.max()
        rows.append([f"`{name}`", WORDS[HARM[name]], *(f"{value:,.1f}" for value in figures)])
    header = ["Scenario", "Harm", "Trusting `raw`", "Trusting `subset-search`", "Its worst seed"]
    return f"""## What does a lie cost, and how much of that does the secure estimate remove?

{markdown(header, rows)}

Each shipped scenario runs on `line:12` with {runs.seed.nunique()} seeds, for an operator who trusts
one method or the other. The figures are means of `harm`: the run minus the same run without its
attack.

Where we lose: these lies are large, because they must fool an operator who reads the meters. One
that stays within what the loads could explain is not removed; `worst-case` measures that."""


if __name__ == "__main__":
    command_line(main)
