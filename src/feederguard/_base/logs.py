"""Keeping other libraries' log lines from the user, and our own warnings for the record."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from feederguard.errors import FeederguardWarning

Notes = dict[str, str | None]
"""The text of each warning, with its code."""


@contextmanager
def silenced(*names: str) -> Iterator[None]:
    """Let only critical messages of these loggers through, for the length of the block."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def unwarned() -> AbstractContextManager[Any]:
    """Drop our warnings of the block, for work whose warnings are given elsewhere."""
    return warnings.catch_warnings(action="ignore", category=FeederguardWarning)


@contextmanager
def noting_warnings(notes: Notes) -> Iterator[None]:
    """Add our warnings of the block to ``notes``, and give each new one once, at its end."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", FeederguardWarning)
            yield
    finally:
        for warning in caught:
            if isinstance(warning.message, FeederguardWarning):
                if str(warning.message) in notes:
                    continue
                notes[str(warning.message)] = warning.message.code
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
