"""A worker process of the local cluster: ``python -m ...worker SCHEDULER``.

It writes one line when it has joined the cluster, and ends as soon as its input closes, which the
system does however the client ends.
"""

import asyncio
import logging
import os
import sys
import threading

LOOPBACK = "127.0.0.1"
QUIET_DASK = {
    # Monitors and profilers only feed the dashboard, and take their time from the runs.
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's histories would grow with the campaign.
    "distributed.admin.log-length": 100,
    "distributed.admin.low-level-log-length": 100,
    "distributed.scheduler.dashboard.tasks.task-stream-length": 100,
    # A worker that is silent is busy; one that has died closes its connection.
    "distributed.scheduler.worker-ttl": None,
    # The client itself decides what becomes of a lost worker's runs.
    "distributed.scheduler.allowed-failures": 0,
}


def _end_with_client() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


async def _serve(scheduler: str) -> None:
    import dask
    from distributed import Worker

    dask.config.set(QUIET_DASK)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    # With a memory limit, Dask would pause for good a worker whose grid is large.
    async with Worker(
        scheduler,
        nthreads=1,
        host=LOOPBACK,
        dashboard=False,
        dashboard_address=f"{LOOPBACK}:0",
        memory_limit=0,
    ) as worker:
        print("joined", flush=True)
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # where a plug-in's prints can be seen
        await worker.finished()


if __name__ == "__main__":
    threading.Thread(target=_end_with_client, daemon=True).start()
    asyncio.run(_serve(sys.argv[1]))
