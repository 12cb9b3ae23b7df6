"""Telling whoever waits what a long set-up is doing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[int, int], None]
"""Called with the steps done and the steps in all."""
Watcher = Callable[[str, int | None, int | None], None]
"""Called with a stage's label, and the parts done and in all where those are known."""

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
