"""A Dask client: of the user's cluster, or of a local one that lasts as long as the campaign."""

from __future__ import annotations

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from feederguard.errors import InputError, RunError, warn
from feederguard.logs import silenced
from feederguard.study.campaign import worker

_CONNECT_TIMEOUT_S = 10
_MAX_FAILED_STARTS = 3  # in a row: one may be bad luck
# They log a traceback for each lost connection, which the campaign reports in a line.
_DASK_LOGGERS = ("distributed", "distributed.client")
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Cluster:
    client: Any
    without_workers: Callable[[], None]
    """Called now and then while the cluster has no worker."""


class _LocalWorker:
    """Keeps one worker process alive.

    Dask's nanny does so with ``multiprocessing``, which runs the caller's script again in each
    worker, hands Ctrl-C to all of them, and changes the caller's environment.
    """

    def __init__(self, scheduler: str) -> None:
        self._command = [sys.executable, "-P", "-m", worker.__name__, scheduler]
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._stopped = threading.Lock(), False
        self.keeper = threading.Thread(target=self._keep, daemon=True)
        self.keeper.start()

    def _keep(self) -> None:
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)}
        failed_starts = 0
        while failed_starts < _MAX_FAILED_STARTS:
            with self._lock:
                if self._stopped:
                    return
                process = self._process = subprocess.Popen(
                    self._command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=environment,
                    start_new_session=True,
                )
            with process:
                joined = process.stdout and process.stdout.readline()
                process.wait()
            failed_starts = 0 if joined else failed_starts + 1

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            if self._process:
                self._process.kill()
        self.keeper.join()


@contextmanager
def local_cluster(workers: int) -> Iterator[Cluster]:
    """A scheduler in this process and worker processes, all on loopback, with no dashboard."""
    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(worker.QUIET_DASK))
        stack.enter_context(silenced(*_DASK_LOGGERS))
        scheduler = LocalCluster(
            n_workers=0,
            host=worker.LOOPBACK,
            silence_logs=False,
            dashboard_address=f"{worker.LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
        )
        stack.enter_context(scheduler)
        client = Client(scheduler, set_as_default=False)
        stack.callback(client.close)
        processes: list[_LocalWorker] = []
        for _ in range(workers):
            processes.append(_LocalWorker(scheduler.scheduler_address))
            stack.callback(processes[-1].stop)

        def without_workers() -> None:
            if not any(process.keeper.is_alive() for process in processes):
                raise RunError("the worker processes do not start; their messages are above")

        yield Cluster(client, without_workers)


@contextmanager
def own_cluster(scheduler: Any) -> Iterator[Cluster]:
    """The cluster at an address, or that of a ``Client``. Either is left running."""
    from distributed import Client

    def without_workers() -> None:
        warn("the cluster has no workers; waiting for one to join")

    if isinstance(scheduler, Client):
        yield Cluster(scheduler, without_workers)
        return
    with silenced(*_DASK_LOGGERS):
        try:
            client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"{scheduler}: no Dask scheduler answers there ({error}); "
                "give the address that `dask scheduler` prints, such as tcp://HOST:8786"
            ) from None
        try:
            yield Cluster(client, without_workers)
        finally:
            client.close()
