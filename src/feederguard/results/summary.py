"""The parts of summary.json that are words: warnings, and what the bounds know."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from feederguard.errors import warn


def warn_of_inconsistency(summary: Mapping[str, Any]) -> None:
    """Say for each cause of ``inconsistent`` which key to change."""
    for method, causes in summary["causes"].items():
        for cause in causes:
            reason = cause["advice"] or f"The cause is: {cause['cause']}."
            steps = f"{cause['steps']:,} of {summary['steps']:,} steps"
            warn(f"{method}: the verdict is inconsistent in {steps}. {reason}")
