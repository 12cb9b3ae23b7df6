"""A Dask client: of the user's cluster, or of a local one that lasts as long as the campaign."""

import ipaddress
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from feederguard._base.logs import silenced
from feederguard.errors import InputError, Problem, RunError, warn
from feederguard.study.campaign.cluster import worker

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


@dataclass(frozen=True)
class TlsScheduler:
    """The address of a scheduler that speaks TLS, and the files with which to join it."""

    address: str
    ca_file: Path
    cert: Path
    key: Path

    def security(self) -> Any:
        from distributed.security import Security

        if not self.address.startswith("tls://"):
            raise InputError(f"{self.address}: with TLS files, the address is tls://HOST:PORT")
        if missing := [path for path in (self.ca_file, self.cert, self.key) if not path.is_file()]:
            raise InputError(*(Problem("there is no such file", path) for path in missing))
        return Security(
            require_encryption=True,
            tls_ca_file=str(self.ca_file),
            tls_client_cert=str(self.cert),
            tls_client_key=str(self.key),
        )


def is_unprotected(address: str) -> bool:
    """Whether an address may be on another machine, and has no TLS."""
    scheme, _, location = address.rpartition("://")
    host = location.rsplit(":", 1)[0].strip("[]")
    try:
        local = ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = host == "localhost"
    return scheme in ("", "tcp", "ws") and not local


def _connect(scheduler: str | TlsScheduler) -> Any:
    from distributed import Client

    address, security = scheduler, None
    if isinstance(scheduler, TlsScheduler):
        address, security = scheduler.address, scheduler.security()
    try:
        client = Client(
            address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False, security=security
        )
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        advice = "give the address that `dask scheduler` prints, such as tls://HOST:8786"
        if str(address).startswith("tls://"):
            advice = "check the address, and --tls-ca-file, --tls-cert and --tls-key"
        raise InputError(
            f"{address}: no Dask scheduler answers there ({error}); {advice}"
        ) from None
    if isinstance(address, str) and is_unprotected(address):
        warn(f"{address}: has no TLS, so whoever reaches that port can run programs on the cluster")
    return client


@contextmanager
def own_cluster(scheduler: Any) -> Iterator[Cluster]:
    """The cluster at an address, or that of a ``Client``. Either is left running."""
    from distributed import Client

    def without_workers() -> None:
        warn("the cluster has no workers; waiting for one to join")

    if isinstance(scheduler, Client):
        yield Cluster(scheduler, without_workers)
        return
    with silenced(*_DASK_LOGGERS), closing(_connect(scheduler)) as client:
        yield Cluster(client, without_workers)


class ClusterOnDemand(ExitStack):
    """Starts or joins a cluster when there is first a run to make, and lets go of it at exit.

    Args:
        workers: The most local processes. Default: one for each core.
        scheduler: In their place, an address, a ``TlsScheduler`` or a ``distributed.Client``.
    """

    def __init__(self, workers: int | None = None, scheduler: Any = None) -> None:
        super().__init__()
        if workers is not None and scheduler is not None:
            raise InputError(
                "workers sets the size of the local cluster; leave it out with a scheduler"
            )
        if workers is not None and workers < 1:
            raise InputError(f"workers must be 1 or more (got {workers})")
        self._workers, self._scheduler = workers, scheduler
        self._cluster: Cluster | None = None

    def get(self, runs: int) -> Cluster:
        """The cluster. A local one gets no more processes than there are ``runs``."""
        from dask.system import CPU_COUNT

        if self._cluster is None and self._scheduler is not None:
            self._cluster = self.enter_context(own_cluster(self._scheduler))
        elif self._cluster is None:
            self._cluster = self.enter_context(local_cluster(min(self._workers or CPU_COUNT, runs)))
        return self._cluster
