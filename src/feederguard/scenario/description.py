"""What a scenario's automatic choices came to, in sentences."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from feederguard.grid.feeder import Feeder
from feederguard.grid.loads.profiles import ConstantProfiles
from feederguard.grid.solvers.choice import power_flow
from feederguard.scenario.models import Models


def describe(models: Models) -> str:
    """What a scenario's automatic choices came to, and how its tables were understood."""
    setup, inverters, feeder = models.setup, models.inverters, models.feeder
    dynamics = f" ({inverters.dynamics(setup.time.step_s)})" if inverters.present.any() else ""
    ports = "" if feeder.phases is None else f", at {feeder.size:,} ports ({_by_phase(feeder)})"
    lines = [
        f"Customers: {feeder.meter_count:,}{ports}. "
        f"Inverters: {inverters.sites.device_count:,}{dynamics}. Steps: {setup.time.steps:,}. "
        f"Solver: {power_flow(models.reality.feeder, setup.grid.solver).name}. "
        f"M: {models.max_attacked}.",
        describe_bounds(models, has_truth=True)["knows"],
        *_corrections(models),
        *models.understood,
    ]
    return "\n".join(lines)


def _corrections(models: Models) -> Iterator[str]:
    if path := models.setup.grid.corrections:
        tables = models.corrections.model_dump(exclude={"format"})
        counts = ", ".join(f"{len(table):,} in [{name}]" for name, table in tables.items() if table)
        yield f"Corrections of {Path(path).name}: {counts or 'none'}."


def _by_phase(feeder: Feeder) -> str:
    phases, counts = np.unique(np.asarray(feeder.phases, str), return_counts=True)
    return ", ".join(f"{count:,} on {phase}" for phase, count in zip(phases, counts, strict=True))


def describe_bounds(models: Models, has_truth: bool) -> dict[str, Any]:
    """Where the power bounds come from, and whether they have seen the period to be estimated."""
    bounds, ahead = models.setup.loads.bounds, False
    if not isinstance(bounds, str):
        kind, knows = "rating", "The power bounds are one stated rating for all customers."
    elif bounds == "history":
        kind, knows = bounds, "The power bounds come from the days before the first step."
    elif bounds != "auto":
        kind, knows = "table", f"The power bounds are those of {Path(bounds).name}."
    elif not isinstance(models.profiles, ConstantProfiles):
        kind, ahead = bounds, True
        period = "the simulated period included" if has_truth else "whatever period they cover"
        knows = (
            f"The power bounds span each customer's whole profile, {period}; "
            'to use only what was known beforehand, set loads.bounds to "history" or a rating.'
        )
    else:
        kind = bounds
        knows = (
            "The power bounds follow from the grid's own values: zero to twice each load, and "
            "zero to each generator's rating."
        )
    return {"kind": kind, "looks_ahead": ahead, "knows": knows}
