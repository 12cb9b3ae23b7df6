"""Feeding runs to a cluster, a few at a time, and surviving the loss of workers."""

import queue
import time
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from typing import Any

from feederguard._base.files import writing_results
from feederguard.errors import RunError, warn
from feederguard.results.stored.inputs import checked_copy
from feederguard.results.stored.journal import Outcome, Run
from feederguard.study.campaign.cluster import task
from feederguard.study.campaign.cluster.client import Cluster
from feederguard.study.campaign.signals import SignalStore

_RUNS_PER_WORKER = 2  # one at work and one at hand, so that no worker waits for the client
_CENSUS_S = 1.0  # how often the workers are counted
_RESUME = "the finished runs are kept, and the same command goes on"
_LOST = "a worker was lost; its runs are made again"
_KILLED = Outcome(
    "worker-died",
    "the worker process died each time it made this run; it may have run out of memory",
)


class Dispatcher:
    """Gives the outcome of each run to ``finish``, in the caller's thread."""

    def __init__(
        self, cluster: Cluster, folder: Path, finish: Callable[[Run, Outcome], None]
    ) -> None:
        self._cluster, self._client = cluster, cluster.client
        self._folder, self._finish = folder, finish
        self._in_flight: dict[Any, Run] = {}
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._workers, self._counted_s = 1, time.monotonic()

    def in_flight(self) -> Iterable[Run]:
        return self._in_flight.values()

    def make(self, runs: Iterable[Run | None]) -> None:
        """Make every run.

        A dying worker takes its waiting runs with it. So lost runs are tried again with a
        worker each, and a run is blamed only if it is then lost with the cluster to itself.

        A ``None`` among the runs waits for one in flight to end.
        """
        try:
            lost = self._round(runs, lambda: _RUNS_PER_WORKER * self._workers)
            lost = self._round(lost, lambda: self._workers)
            for run in self._round(lost, lambda: 1):
                self._finish(run, _KILLED)
        finally:
            for future in self._in_flight:
                future.release()

    def _round(self, runs: Iterable[Run | None], room: Callable[[], int]) -> list[Run]:
        """Make the runs, at most ``room()`` at once, and return those lost with their worker."""
        waiting = iter(runs)
        lost: list[Run] = []
        while True:
            while len(self._in_flight) < room() and (run := next(waiting, None)):
                self._submit(run)
            if not self._in_flight:
                return lost
            with suppress(queue.Empty):
                lost += self._collect(self._ended.get(timeout=_CENSUS_S))
            if time.monotonic() - self._counted_s >= _CENSUS_S:
                self._count_workers()

    def _ask(self, request: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Dask has no one exception for a scheduler that is gone."""
        try:
            return request(*args, **kwargs)
        except Exception as error:
            raise RunError(f"the scheduler was lost ({error}); {_RESUME}") from error

    def _count_workers(self) -> None:
        workers = len(self._ask(self._client.nthreads))
        if not workers:
            self._cluster.without_workers()
        self._workers, self._counted_s = max(workers, 1), time.monotonic()

    def _submit(self, run: Run) -> None:
        arguments = run, task.pack_plugins(run), task.release()
        key = f"feederguard-{uuid.uuid4().hex}"
        future = self._ask(self._client.submit, task.execute, *arguments, key=key)
        self._in_flight[future] = run
        future.add_done_callback(self._ended.put)

    def _collect(self, future: Any) -> list[Run]:
        from distributed import KilledWorker

        run = self._in_flight.pop(future)
        try:
            answer = future.result()
        except KilledWorker:
            warn(_LOST)
            return [run]
        except (CancelledError, OSError) as error:
            raise RunError(f"the scheduler was lost, or cancelled a run; {_RESUME}") from error
        except Exception as error:
            raise RunError(
                f"the cluster cannot make runs: {error}. The scheduler and every worker need "
                f"feederguard {task.release()} and your plug-ins installed; {_RESUME}"
            ) from error
        finally:
            future.release()
        if isinstance(answer, task.OutOfSpace):
            raise RunError(f"the worker {answer.worker} cannot write: {answer.cause}; {_RESUME}")
        if isinstance(answer, task.MissingInputs):
            self._send(answer)
            self._submit(run)
        elif not isinstance(answer, task.WithSignals):
            self._finish(run, answer)
        elif self._fetch(run, answer):
            self._finish(run, answer.outcome)
        else:
            warn(_LOST)
            return [run]
        return []

    def _on_worker(self, worker: str, function: Callable[..., Any], *args: Any) -> Any:
        """The function's result there, or ``None`` if the worker has died meanwhile."""
        answers = self._ask(self._client.run, function, *args, workers=[worker], on_error="ignore")
        return answers.get(worker)

    def _fetch(self, run: Run, held: task.WithSignals) -> bool:
        """Bring a run's signals into the data set, a piece at a time. False if they are lost."""
        with (
            suppress(EOFError),
            writing_results(self._folder),
            SignalStore(self._folder).writing(run.run_id) as path,
            path.open("wb") as file,
        ):
            written = task.PIECE_BYTES
            while written == task.PIECE_BYTES:
                piece = self._on_worker(held.worker, task.send_signals, held.file, file.tell())
                if piece is None:
                    raise EOFError
                written = file.write(piece)
            return True
        return False

    def _send(self, missing: task.MissingInputs) -> None:
        """Files go out on request, which also serves a worker that joins late or starts again."""
        for name in (file for one in missing.names for file in checked_copy(self._folder, one)):
            content = (self._folder / name).read_bytes()
            if cause := self._on_worker(missing.worker, task.receive_input, name, content):
                raise RunError(f"{missing.worker}: cannot keep {name}: {cause}; {_RESUME}")
