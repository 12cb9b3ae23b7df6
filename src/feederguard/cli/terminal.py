"""Messages, progress and exit codes."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import typer

from feederguard._base.progress import watching
from feederguard.errors import FeederguardError, FeederguardWarning, InputError

_INTERRUPTED = 130
_FIRST_LOG_S, _LOG_EVERY_S = 10, 20  # often enough for a CI job to be seen alive


def _say(kind: str, message: object) -> None:
    # Through sys.stderr, which a progress bar redirects to stay on top.
    print(f"{kind}: {message}", file=sys.stderr)


@contextmanager
def reporting() -> Iterator[set[str]]:
    """Show our warnings once each, and turn our errors into messages and exit codes.

    Yields the warnings so far.
    """
    seen: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, FeederguardWarning) and str(message) not in seen:
            seen.add(str(message))
            _say("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield seen
        except FeederguardError as error:
            for problem in error.problems:
                _say("error", problem)
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except KeyboardInterrupt:
            _say("stopped", "interrupted before the end")
            raise typer.Exit(_INTERRUPTED) from None


class _Log:
    """Progress for a log or a CI job: a line now and then, and none for short work."""

    def __init__(self, description: str) -> None:
        self._description = description
        self._due_s = time.monotonic() + _FIRST_LOG_S
        self._first: tuple[float, int] | None = None

    def stage(self, label: str, done: int | None, total: int | None) -> None:
        self._write(label + (f": {done:,} of {total:,}" if done is not None and total else ""))

    def work(self, done: int, total: int) -> None:
        now_s = time.monotonic()
        since_s, before = self._first = self._first or (now_s, done)
        if done > before:
            left = timedelta(seconds=round((now_s - since_s) / (done - before) * (total - done)))
            self._write(f"{self._description}: {done:,} of {total:,}, {left} left")

    def _write(self, line: str) -> None:
        if (now_s := time.monotonic()) >= self._due_s:
            self._due_s = now_s + _LOG_EVERY_S
            print(line, file=sys.stderr, flush=True)


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the work done and the work in all.

    A terminal shows a bar, and under it the stage of any set-up that is under way.
    """
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:
        log = _Log(description)
        with watching(log.stage):
            yield log.work
        return
    bars = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn("{task.completed:,.0f}/{task.total:,.0f}"),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
    )
    main = bars.add_task(description, total=None)
    stages: dict[str, progress.TaskID] = {}

    def end_stage() -> None:
        while stages:
            bars.remove_task(stages.popitem()[1])

    def stage(label: str, done: int | None, total: int | None) -> None:
        if label not in stages:
            end_stage()
            stages[label] = bars.add_task(label, total=total)
        bars.update(stages[label], completed=done, total=total)

    def work(done: int, total: int) -> None:
        end_stage()
        bars.update(main, completed=done, total=total)

    with bars, watching(stage):
        yield work
