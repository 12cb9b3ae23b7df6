"""The parts of summary.json that are words: warnings, and what the bounds know."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from feederguard.errors import warn
from feederguard.grid.profiles import ConstantProfiles
from feederguard.simulators.setup import Parts


def describe_bounds(parts: Parts, has_truth: bool) -> dict[str, Any]:
    """Where the power bounds come from, and whether they have seen the period to be estimated."""
    bounds, ahead = parts.setup.loads.bounds, False
    if not isinstance(bounds, str):
        kind, knows = "rating", "The power bounds are one stated rating for all customers."
    elif bounds == "history":
        kind, knows = bounds, "The power bounds come from the days before the first step."
    elif bounds != "auto":
        kind, knows = "table", f"The power bounds are those of {Path(bounds).name}."
    elif not isinstance(parts.profiles, ConstantProfiles):
        kind, ahead = bounds, True
        period = "the simulated period included" if has_truth else "whatever period they cover"
        knows = (
            f"The power bounds span each customer's whole profile, {period}; "
            'loads.bounds = "history" or a rating does not look ahead.'
        )
    else:
        kind = bounds
        knows = (
            "The power bounds follow from the grid's own values: zero to twice each load, and "
            "zero to each generator's rating."
        )
    return {"kind": kind, "looks_ahead": ahead, "knows": knows}


def warn_of_inconsistency(summary: Mapping[str, Any]) -> None:
    """Say for each cause of ``inconsistent`` which key to change."""
    for method, causes in summary["causes"].items():
        for cause in causes:
            reason = cause["advice"] or f"The cause is: {cause['cause']}."
            steps = f"{cause['steps']:,} of {summary['steps']:,} steps"
            warn(f"{method}: the verdict is inconsistent in {steps}. {reason}")
