"""Typed errors. Each has a stable ``code``, which campaigns store and scripts may test."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any, Self

__all__ = [
    "DesignError",
    "FeederguardError",
    "FeederguardWarning",
    "GridError",
    "InputError",
    "LimitError",
    "MissingExtraError",
    "PowerFlowError",
    "Problem",
    "ResultsError",
    "RunError",
    "ScenarioError",
    "TableError",
    "WiringError",
]


_File = str | PathLike[str] | None


class FeederguardWarning(UserWarning):
    """The work goes on, but its result may not be what the user expects.

    Attributes:
        code: A stable name of the kind of warning, such as ``no-interval``; most have ``None``.
    """

    code: str | None = None


def warn(message: str, code: str | None = None) -> None:
    warning = FeederguardWarning(message)
    warning.code = code
    warnings.warn(warning, stacklevel=2)


class Problem(str):
    """One thing that is wrong: the text ``file: place: key: cause``, with its parts as fields.

    Args:
        cause: What is wrong, and how to mend it.
        file: The file or grid that has the problem.
        place: Where in it, such as ``line 12`` or ``sheet Meters, row 3``.
        key: The dotted scenario key, such as ``attacks.0.value``.

    A part that does not apply is ``None``.

    Example:
        >>> problem = Problem("is required", file="a.toml", key="grid.source")
        >>> problem, problem.key
        ('a.toml: grid.source: is required', 'grid.source')
    """

    cause: str
    file: str | None
    place: str | None
    key: str | None

    def __new__(
        cls, cause: str, file: _File = None, place: str | None = None, key: str | None = None
    ) -> Problem:
        name = str(file) if file else None
        problem = super().__new__(cls, ": ".join(filter(None, [name, place, key, cause])))
        problem.cause, problem.file = cause, name
        problem.place, problem.key = place or None, key or None
        return problem

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (str(self),), vars(self)

    def within(
        self, file: _File = None, place: str | None = None, key: str | None = None
    ) -> Problem:
        """The same problem as seen from what contains it, whose parts lead the text.

        The fields keep the innermost file and place, and an outer key goes before the own.
        """
        outer = Problem(self, file, place, key)
        if not self.file:
            dotted = ".".join(filter(None, [key, self.key]))
            outer.place, outer.key = self.place or outer.place, dotted or None
        else:
            outer.file, outer.place, outer.key = self.file, self.place, self.key or outer.key
        outer.cause = self.cause
        return outer


class FeederguardError(Exception):
    """Base of all errors. It takes one message per problem.

    Attributes:
        code: A stable name of the kind of error, such as ``bad-table``.
    """

    code = "error"

    @classmethod
    def at(
        cls, cause: str, file: _File = None, place: str | None = None, key: str | None = None
    ) -> Self:
        """The error of one ``Problem``, from the same arguments."""
        return cls(Problem(cause, file, place, key))

    @property
    def problems(self) -> tuple[Problem, ...]:
        """Everything that was found wrong."""
        return tuple(p if isinstance(p, Problem) else Problem(str(p)) for p in self.args)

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


@contextmanager
def inside(file: _File = None, place: str | None = None, key: str | None = None) -> Iterator[None]:
    """Say where the block's input errors arose. Under a ``key``, they are the scenario's."""
    try:
        yield
    except InputError as error:
        kind = ScenarioError if key else type(error)
        raise kind(*(problem.within(file, place, key) for problem in error.problems)) from None


def name_some(noun: str, names: Iterable[object], most: int = 8) -> str:
    """Name elements in a message: ``line 3, 7``, each once, and cut short if there are many."""
    listed = list(dict.fromkeys(str(name) for name in names))
    more = f" and {len(listed) - most} more" if len(listed) > most else ""
    return f"{noun} {', '.join(listed[:most])}{more}"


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
