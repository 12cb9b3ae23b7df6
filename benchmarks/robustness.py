"""The local search against exhaustive search, and the error under wrong line impedances."""

from __future__ import annotations

from itertools import combinations
from unittest import mock

import numpy as np
from accuracy import cells
from common import (
    CHANNEL_SETS,
    attack,
    command_line,
    day,
    days_of_year,
    number,
    print_table,
    record,
    score,
    simbench,
)

from feederguard.estimators.search import SubsetScores


def exhaustive(precision, evidence, penalty, most) -> tuple[int, ...]:
    """The best set by the definition of the score, in plain NumPy."""
    width, best = len(precision) // len(penalty), (0.0, ())
    for size in range(1, most + 1):
        sets = np.array(list(combinations(range(len(penalty)), size)))
        rows = (sets[:, :, None] * width + np.arange(width)).reshape(len(sets), -1)
        held = evidence.T[rows]
        solved = np.linalg.solve(precision[rows[:, :, None], rows[:, None, :]], held)
        scores = (held * solved).sum(axis=(1, 2)) - penalty[sets].sum(axis=1)
        best = max(best, (scores.max(), tuple(sets[scores.argmax()].tolist())))
    return best[1]


def agreement(runs: dict, grid: str, liars: int, label: str, days: int) -> list[object]:
    """The product searches exhaustively where that is cheap; here it is made not to."""
    same: list[bool] = []

    def checked(self, evidence, penalty, most, previous):
        choice = self.search_locally(evidence, penalty, most, previous)
        same.append(tuple(choice.members) == exhaustive(self._precision, evidence, penalty, most))
        return choice

    for index in range(0, 10, 10 // days):
        changes = {"seed": index, "estimation.max_attacked": liars}
        changes["estimation.methods"] = ["subset-search"]
        steps = record(runs[grid, label, "none"][index].replace(changes))
        for key, cell in runs.items():
            if key[:2] == (grid, label):
                scenario = cell[index].replace(changes)
                with mock.patch.object(SubsetScores, "best", checked):
                    score(scenario, attack(scenario, steps))
    return [grid, liars, label, f"{len(same):,}", f"{100 * np.mean(same):.2f}"]


def wrong_impedances(grid: str, liars: int, days: int):
    honest = [day(simbench(grid), start, i) for i, start in enumerate(days_of_year(days))]
    recorded = [record(scenario) for scenario in honest]
    for label, channels in CHANNEL_SETS.items():
        for error in (0, 0.05, 0.1, 0.2):
            row = [grid, label, f"{100 * error:.0f}"]
            for tolerance in (0, error):
                changes = {
                    "meters.channels": channels,
                    "attacks": [{"kind": "bias", "count": 1, "value": 0.05}],
                    "estimation.methods": ["subset-search"],
                    "estimation.max_attacked": liars,
                    "estimation.impedance_error": error,
                    "estimation.impedance_tolerance": tolerance,
                }
                scores = None
                for scenario, steps in zip(honest, recorded, strict=True):
                    scenario = scenario.replace(changes)
                    scores = score(scenario, attack(scenario, steps), scores)
                ours = scores.summary()["methods"]["subset-search"]
                row += [number(ours["rmse_pu"], factor=1000), number(ours["precision"], ".3f")]
                row += [ours["bound_misses"]]
            yield [*row, number(ours["median_width_pu"], ".4f")]


def main(quick: bool = False) -> None:
    runs = cells(seeds=1)
    studies = [("rural1", 2, 10), ("rural1", 4, 5), ("semiurb4", 3, 2)]
    print_table(
        "Searches in which the local search finds the best set, over all attacks of accuracy.py",
        ["Grid", "M", "Channels", "Searches", "Same set, %"],
        (
            agreement(runs, grid, liars, label, 1 if quick else days)
            for grid, liars, days in studies[: 1 if quick else None]
            for label in CHANNEL_SETS
        ),
    )
    grids = [("rural1", 2), ("rural3", 10)][: 1 if quick else None]
    print_table(
        "Wrong line impedances, with one liar at +0.05 pu; RMS error in 0.001 pu",
        [
            "Grid",
            "Channels",
            "Wrong by, %",
            "Error",
            "Precision",
            "Misses",
            "Error, tolerance stated",
            "Precision",
            "Misses",
            "Median width",
        ],
        (row for grid, liars in grids for row in wrong_impedances(grid, liars, 1 if quick else 10)),
    )


if __name__ == "__main__":
    command_line(main)
