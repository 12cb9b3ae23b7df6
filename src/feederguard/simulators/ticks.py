"""Between mosaik's ticks and seconds."""

from __future__ import annotations

from numbers import Real
from typing import Any

from feederguard.errors import ScenarioError


def whole_ticks(sid: str, step_size: Any) -> int:
    """Check a ``step_size``, and give it as the Python ``int`` that mosaik insists on."""
    is_number = isinstance(step_size, Real) and not isinstance(step_size, bool)
    if not (is_number and step_size >= 1 and float(step_size).is_integer()):
        raise ScenarioError(
            f"{sid}: step_size must be a whole number of ticks, from 1, and is {step_size!r}; "
            "for steps below a second, lower the world's time_resolution"
        )
    return int(step_size)


def seconds(ticks: int, time_resolution: float) -> float:
    """Rounded, so that three ticks of 0.1 s are 0.3 s."""
    return round(ticks * float(time_resolution), 9)
