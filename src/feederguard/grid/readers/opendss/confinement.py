"""One lasting thread for all calls to OpenDSS.

Runs and campaigns work in threads that come and go. In a process that had used OpenDSS from such
threads, the first call from a new one could end in a segmentation fault inside the library.
"""

import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Job = tuple[Callable[[], Any], Future[Any]]


def _finish(work: Callable[[], Any], outcome: Future[Any]) -> None:
    try:
        outcome.set_result(work())
    except BaseException as error:  # it is raised again in the caller's thread
        outcome.set_exception(error)


class _Worker(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="feederguard-opendss", daemon=True)
        self.jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        self.start()

    def run(self) -> None:
        while True:
            _finish(*self.jobs.get())


_workers: dict[int, _Worker] = {}  # by process, since a fork takes no thread along
_starting = threading.Lock()


def confined(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function that uses an engine run in that thread, while its caller waits."""

    @wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if isinstance(threading.current_thread(), _Worker):
            return function(*arguments, **keywords)
        with _starting:
            if (process := os.getpid()) not in _workers:
                _workers[process] = _Worker()
        outcome: Future[_Result] = Future()
        _workers[process].jobs.put((partial(function, *arguments, **keywords), outcome))
        return outcome.result()

    return call
