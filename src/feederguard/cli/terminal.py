"""Messages, progress and exit codes."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from feederguard.errors import FeederguardError, FeederguardWarning, InputError

_INTERRUPTED = 130


def _say(kind: str, message: object) -> None:
    # Through sys.stderr, which a progress bar redirects to stay on top.
    print(f"{kind}: {message}", file=sys.stderr)


@contextmanager
def reporting() -> Iterator[None]:
    """Show our warnings once each, and turn our errors into messages and exit codes."""
    seen: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, FeederguardWarning) and str(message) not in seen:
            seen.add(str(message))
            _say("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except FeederguardError as error:
            for problem in error.problems:
                _say("error", problem)
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except KeyboardInterrupt:
            _say("stopped", "interrupted before the end")
            raise typer.Exit(_INTERRUPTED) from None


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the work done and the work in all. Only a terminal shows the bar."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    with progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
