"""The guaranteed intervals: misses, width, the gap to the exact interval, and what no estimator
can know."""

from __future__ import annotations

from itertools import cycle

import numpy as np
from common import (
    CHANNEL_SETS,
    LV_GRIDS,
    attack,
    command_line,
    day,
    days_of_year,
    print_table,
    readings,
    record,
    score,
    simbench,
)
from milp import exact_intervals

from feederguard.estimators.subset_search import SubsetSearch
from feederguard.simulators.setup import Parts

ATTACKS = [
    None,
    {"kind": "bias", "value": 0.05},
    {"kind": "bias", "value": -0.005},
    {"kind": "bias", "value": 0.006, "place": "far-end"},
    {"kind": "ramp", "value": 0.001},
    {"kind": "noise", "value": 0.006, "place": "random"},
    {"kind": "consistent", "value": 0.006},
    {"kind": "consistent", "value": -0.01, "place": "far-end"},
    {"kind": "freeze"},
    {"kind": "bias", "value": 1e300, "probability": 0.5},
]


def soundness(grid: str, days: int) -> list[int]:
    """Each day gets every attack, on both channel sets, with M of 1, 3 or a tenth of the meters."""
    totals = np.zeros(4, int)
    for seed, start in enumerate(days_of_year(days)):
        honest = day(simbench(grid), start, seed, **{"estimation.methods": ["subset-search"]})
        steps, size = record(honest), Parts(honest).feeder.size
        counts = cycle([1, 3, max(size // 10, 2)])
        for channels in CHANNEL_SETS.values():
            for table, liars in zip(ATTACKS, counts, strict=False):
                attacks = [{"place": "cluster", "count": liars} | table] if table else []
                changes = {"meters.channels": channels, "estimation.max_attacked": liars}
                scenario = honest.replace(changes | {"attacks": attacks})
                summary = score(scenario, attack(scenario, steps)).summary()
                ours = summary["methods"]["subset-search"]
                broken = sum(summary["broken_assumptions"].values())
                totals += [
                    size * len(steps),
                    ours["bound_misses"],
                    ours["inconsistent_steps"],
                    broken,
                ]
    return totals.tolist()


def widths(grid: str, days: int):
    scenarios = [day(simbench(grid), start, i) for i, start in enumerate(days_of_year(days))]
    recorded = [record(scenario) for scenario in scenarios]
    for label, channels in CHANNEL_SETS.items():
        row = [label]
        for liars in (0, 3, 10):
            changes = {"meters.channels": channels, "estimation.max_attacked": liars}
            scores = None
            for scenario, steps in zip(scenarios, recorded, strict=True):
                scores = score(scenario.replace(changes), steps, scores)
            row.append(f"{scores.summary()['methods']['subset-search']['median_width_pu']:.4f}")
        yield row


def against_exact(source: str, liars: int, label: str, attacks: list[dict], samples: int):
    """Our estimates, the exact intervals and the truth, at some steps of a day on LinDistFlow."""
    changes = {"grid.solver": "lindistflow", "meters.channels": CHANNEL_SETS[label]}
    honest = day(source, days_of_year(3)[1], 0, **changes, **{"estimation.max_attacked": liars})
    scenario = honest.replace({"attacks": attacks})
    knowledge = Parts(scenario).knowledge()
    estimator, picked = SubsetSearch(knowledge), np.linspace(8, 90, samples).astype(int)
    for index, step in enumerate(attack(scenario, record(honest))):
        estimate = estimator.step(readings(step))
        if index in picked:
            yield estimate, exact_intervals(knowledge, readings(step)), step.truth.values[0]


def tightness(source: str, liars: int, label: str, samples: int) -> list[str]:
    ratios = np.array(
        [
            (ours.vm_high_pu - ours.vm_low_pu) / (exact[1] - exact[0])
            for ours, exact, _ in against_exact(source, liars, label, [], samples)
        ]
    )
    return [source, liars, label, *(f"{r:.2f}" for r in np.quantile(ratios, [0, 0.5, 1]))]


def limit(source: str, liars: int, label: str, samples: int) -> list[str]:
    """Two worlds at the ends of an exact interval give the same readings, so every estimator is
    wrong by half its width in one of them."""
    errors, radii, refutable = [], [], []
    attacks = [{"kind": "worst-case"}]
    for ours, exact, truth in against_exact(source, liars, label, attacks, samples):
        worst = abs(ours.vm_pu - truth).argmax()
        errors.append(abs(ours.vm_pu - truth)[worst])
        radii.append((exact[1] - exact[0]).max() / 2)
        refutable.append(abs(ours.vm_pu - np.clip(ours.vm_pu, *exact))[worst])
    figures = (np.mean(errors), max(errors), np.mean(radii), np.mean(refutable))
    return [source, liars, label, *(f"{1000 * figure:.1f}" for figure in figures)]


def main(quick: bool = False) -> None:
    grids, days, samples = (LV_GRIDS[:1], 1, 1) if quick else (LV_GRIDS, 13, 8)
    totals = {grid: soundness(grid, days) for grid in grids}
    totals["all"] = np.sum(list(totals.values()), axis=0).tolist()
    print_table(
        "Misses on the exact AC model",
        ["Grid", "Customer-steps", "Misses", "Inconsistent steps", "Steps outside the assumptions"],
        ([grid, *(f"{n:,}" for n in numbers)] for grid, numbers in totals.items()),
    )
    print_table(
        "Median width in pu on rural3, with no attack",
        ["Channels", "M = 0", "M = 3", "M = 10"],
        widths("rural3", 1 if quick else 10),
    )
    small = [(simbench("rural1"), 2), ("line:12", 2), ("pandapower:create_cigre_network_lv", 2)]
    studies = [(*grid, label) for grid in small for label in CHANNEL_SETS][: 1 if quick else None]
    print_table(
        "Our width over the exact width, on LinDistFlow with no attack",
        ["Grid", "M", "Channels", "Least", "Median", "Most"],
        [tightness(*study, samples) for study in studies],  # a list: the solver prints too
    )
    print_table(
        "Under worst-case, in 0.001 pu: our largest error in a step, and the error that no "
        "estimator can rule out",
        [
            "Grid",
            "M",
            "Channels",
            "Ours, mean",
            "Ours, most",
            "Unavoidable, mean",
            "Ours outside the exact interval, mean",
        ],
        [limit(*study, samples) for study in studies[:4]],
    )


if __name__ == "__main__":
    command_line(main)
