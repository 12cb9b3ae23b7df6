"""What each shipped attack costs an operator who trusts raw readings, or subset-search."""

from __future__ import annotations

from pathlib import Path

from common import command_line, print_table

import feederguard
from feederguard.study.running import score_run

SCENARIOS = Path(__file__).parents[1] / "scenarios"
HARM = {
    "false_alarm": "curtailed_kwh",
    "masked_overvoltage": "violation_s",
    "false_undervoltage": "violation_s",
}


def row(name: str, seeds: int) -> list[str]:
    scenario = feederguard.load_scenario(SCENARIOS / f"{name}.toml")

    def harm(seed: int, **changes: object) -> float:
        return score_run(scenario.replace({"seed": seed, **changes}))["feeder"][HARM[name]]

    secure = {"operator.trusts": "subset-search"}
    runs = [(harm(s, attacks=[]), harm(s), harm(s, **secure)) for s in range(seeds)]
    calm, fooled, guarded = (sum(column) / seeds for column in zip(*runs, strict=True))
    removed = 100 * (fooled - guarded) / (fooled - calm)
    return [name, HARM[name], f"{calm:.1f}", f"{fooled:.1f}", f"{guarded:.1f}", f"{removed:.1f}"]


def main(quick: bool = False) -> None:
    seeds = 1 if quick else 10
    print_table(
        f"Harm, as the mean of {seeds} seeds",
        ["Scenario", "Harm", "No attack", "Trusting raw", "Trusting subset-search", "Removed, %"],
        (row(name, seeds) for name in HARM),
    )


if __name__ == "__main__":
    command_line(main)
