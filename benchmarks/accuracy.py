"""Error and detection of every method, in the runs of scenarios/campaigns/full.toml.

Each day is simulated once and its attacks are applied to that recording, which gives the numbers
of the campaign in a tenth of the time. The slow baselines get a sample of the steps, and the
figure after the slash is the error of subset-search in that same sample.
"""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from common import attack, command_line, error_cell, number, print_table, readings, record, score

from feederguard import Scenario
from feederguard.estimators.subset_search import SubsetSearch
from feederguard.simulators.setup import Parts
from feederguard.study.campaign.plan import Plan

CAMPAIGN = Path(__file__).parents[1] / "scenarios" / "campaigns" / "full.toml"
# How many steps of each cell the slow baselines get.
SAMPLES = {"pandapower-wls": 20, "pandapower-lav": 20, "pandapower-lnr": 8, "pandapower-shgm": 1}


def cells(seeds: int | None = None) -> dict[tuple[str, str, str], list[Scenario]]:
    """The campaign's runs by grid, channels and attack, day by day and seed by seed."""
    plan, runs = Plan(CAMPAIGN), defaultdict(list)
    for position in range(plan.combinations):
        labels, scenario = plan.labels(position), plan.scenario(position)
        cell = runs[labels["grid"], labels["channels"], labels["attack"]]
        cell += [scenario.replace({"seed": seed}) for seed in plan.seeds[:seeds]]
    return runs


def last_error(scenario: Scenario, steps: list) -> np.ndarray:
    """The error of subset-search in the last of these steps."""
    estimator = SubsetSearch(Parts(scenario).knowledge())
    return [estimator.step(readings(step)) for step in steps][-1].vm_pu - steps[-1].truth.values[0]


def measure(runs: list[Scenario], days: list[list], samples: dict[str, int]) -> dict[str, Any]:
    attacked = [list(attack(*pair)) for pair in zip(runs, days, strict=True)]
    scores = None
    for scenario, steps in zip(runs, attacked, strict=True):
        scores = score(scenario, steps, scores)
    methods = scores.summary()["methods"]
    for method, count in samples.items():
        rng, scores, ours = np.random.default_rng(0), None, []
        for index in rng.permutation(len(runs))[:count]:
            steps = attacked[index][: rng.integers(96) + 1]
            scores = score(
                runs[index].replace({"estimation.methods": [method]}), steps[-1:], scores
            )
            ours.append(last_error(runs[index], steps))
        methods |= scores.summary()["methods"]
        methods[method]["ours_pu"] = np.sqrt(np.mean(np.square(ours)))
    return methods


def row(methods: dict[str, Any]) -> list[str]:
    ours = methods["subset-search"]
    return [
        f"**{ours['rmse_pu'] / methods['oracle']['rmse_pu']:.2f}**",
        number(ours["precision"] if ours["recall"] else None, ".3f"),
        number(ours["recall"], ".3f"),
        number(ours["honest_accused_share"], ".3f", 100),
        *(
            error_cell(scores)
            + (f" / {1000 * scores['ours_pu']:.2f}" if "ours_pu" in scores else "")
            for scores in methods.values()
        ),
    ]


def main(quick: bool = False) -> None:
    runs = {key: cell[:1] if quick else cell for key, cell in cells().items()}
    samples = {"pandapower-wls": 1} if quick else SAMPLES
    for grid in list(dict.fromkeys(key[0] for key in runs))[: 1 if quick else None]:
        honest = runs[grid, "V, P, Q", "none"]
        days = [record(scenario) for scenario in honest]
        names = [method.replace("pandapower", "pp") for method in [*honest[0].methods, *samples]]
        print_table(
            f"{grid}, M = {honest[0].estimation.max_attacked}: RMS error in 0.001 pu",
            ["Channels", "Attack", "Ratio to oracle", "Precision", "Recall", "Accused, %", *names],
            (
                [*key[1:], *row(measure(cell, days, samples))]
                for key, cell in runs.items()
                if key[0] == grid
            ),
        )


if __name__ == "__main__":
    command_line(main)
