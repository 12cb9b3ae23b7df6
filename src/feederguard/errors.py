"""Typed errors. Each has a stable ``code``, which campaigns store and scripts may test."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable

__all__ = [
    "DesignError",
    "FeederguardError",
    "FeederguardWarning",
    "GridError",
    "InputError",
    "LimitError",
    "MissingExtraError",
    "PowerFlowError",
    "ResultsError",
    "RunError",
    "ScenarioError",
    "TableError",
    "WiringError",
]


class FeederguardWarning(UserWarning):
    """The work goes on, but its result may not be what the user expects."""


def warn(message: str) -> None:
    warnings.warn(message, FeederguardWarning, stacklevel=2)


class FeederguardError(Exception):
    """Base of all errors. Takes one message per problem, and keeps them in ``problems``."""

    code = "error"

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(str(problem) for problem in self.args)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class InputError(FeederguardError, ValueError):
    """The user's input is wrong. The command line exits with 2."""

    code = "bad-input"


class ScenarioError(InputError):
    """A scenario or campaign file, or a simulator's parameters, are wrong."""

    code = "bad-scenario"


class TableError(InputError):
    """A table cannot be read, or could be read in more than one way."""

    code = "bad-table"


class GridError(InputError):
    """A grid cannot be loaded, or the chosen solver cannot represent it."""

    code = "bad-grid"


class ResultsError(InputError):
    """A results or campaign folder cannot be read, or must not be written to."""

    code = "bad-results"


class WiringError(InputError):
    """Simulators are connected wrongly."""

    code = "bad-wiring"


class DesignError(InputError):
    """No estimator or observer with the requested properties exists."""

    code = "no-design"


class LimitError(InputError):
    """The input is larger than a stated limit."""

    code = "too-large"


class MissingExtraError(InputError):
    """An optional dependency is not installed."""

    code = "missing-extra"

    @classmethod
    def of(cls, extra: str, purpose: str) -> MissingExtraError:
        return cls(
            f"{purpose} needs the '{extra}' extra. Install it with: "
            f'pip install "mosaik-feederguard[{extra}]" '
            f'(in a checkout: pip install ".[{extra}]")'
        )


class RunError(FeederguardError, RuntimeError):
    """A run started and could not finish. The command line exits with 1."""

    code = "run-failed"


class PowerFlowError(RunError):
    """A power flow did not converge."""

    code = "no-convergence"


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown word: the nearest known one, or all."""
    choices = list(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.6)
    if nearest:
        return f"did you mean '{nearest[0]}'?"
    if len(choices) <= 24:
        return "choose from " + ", ".join(choices)
    parts = word.lower().replace("_", " ").split()
    closest = [choice for choice in choices if all(part in choice.lower() for part in parts)]
    closest = closest or difflib.get_close_matches(word, choices, n=6, cutoff=0)
    return "the closest are " + ", ".join(closest[:6])
