"""Telling whoever waits what a long set-up is doing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Watcher = Callable[[str, int | None, int | None], None]
"""Called with a stage's label, and the parts done and in all where those are known."""

# Not per thread: a run's World works in a thread of its own.
_watchers: list[Watcher] = []


def stage(label: str, done: int | None = None, total: int | None = None) -> None:
    """Announce what is being worked on, such as "Reading the grid"."""
    for watcher in tuple(_watchers):
        watcher(label, done, total)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Hear of every stage in this process, for the length of the block."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)
