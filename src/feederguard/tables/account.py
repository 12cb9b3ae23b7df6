"""How a file was understood, in a few lines for the user to check."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("accounts", default=())


@contextmanager
def accounts() -> Iterator[list[str]]:
    """Collect how the tables that are read inside the block were understood.

    Yields:
        A list that grows by a few lines for each table. A table's first line names its file,
        and the others are indented. A table that is read twice is listed once.
    """
    lines: list[str] = []
    token = _listeners.set((*_listeners.get(), lines))
    try:
        yield lines
    finally:
        _listeners.reset(token)


def announce(account: tuple[str, ...]) -> None:
    for lines in _listeners.get():
        if account[0] not in lines:
            lines.extend(account)
