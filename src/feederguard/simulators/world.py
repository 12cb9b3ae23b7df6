"""Starting and running a World so that a failed simulator cannot pass for a finished run.

Left to itself, mosaik logs an exception of a remote simulator and returns, and it waits forever
for a process that died between two requests.
"""

import asyncio
import contextlib
import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mosaik_api_v3.connection import RemoteException

from feederguard.errors import RunError, ScenarioError, suggest
from feederguard.simulators import SIMULATOR_NAMES
from feederguard.simulators import mosaik_internals as internals

_SHUTDOWN_S = 5.0  # for the simulators that are left to stop, after one has died


def sim_config(processes: bool | Iterable[str] = False) -> dict[str, Any]:
    """A new ``sim_config`` with every simulator under its class name. Add yours with ``|``.

    From then on, a call to a simulator whose process has died raises, where mosaik alone would
    wait forever.

    Args:
        processes: The simulators that mosaik starts as processes of their own; ``True`` is all
            of them. Run such a world with ``run_world``.

    Returns:
        The dictionary for ``mosaik.World``.

    Raises:
        ScenarioError: If ``processes`` names no simulator of ours.

    Example:
        >>> sim_config()["MeterSim"]
        {'python': 'feederguard.simulators:MeterSim'}
    """
    internals.refuse_dead_connections()
    if isinstance(processes, bool):
        processes = SIMULATOR_NAMES if processes else ()
    config: dict[str, Any] = {
        name: {"python": f"feederguard.simulators:{name}"} for name in SIMULATOR_NAMES
    }
    # mosaik's own %(python)s breaks on a path with a space in it.
    python = shlex.quote(sys.executable).replace("%", "%%")
    for name in [processes] if isinstance(processes, str) else processes:
        if name not in config:
            raise ScenarioError(f"processes: '{name}' is unknown; {suggest(name, config)}")
        command = f"{python} -m feederguard.simulators {name} %(addr)s"
        config[name] = {"cmd": command, "posix": True}
    return config


def run_world(world: Any, until: int, **options: Any) -> None:
    """Do ``world.run(until, **options)``, and raise unless every simulator reaches the end.

    After any failure the world is shut down. Exceptions in this process pass through.

    Args:
        world: A mosaik ``World`` with its simulators connected.
        until: The end of the run in mosaik's ticks, exclusive.
        **options: Those of ``world.run``, such as ``print_progress``.

    Raises:
        RunError: If a simulator in another process, ours or not, raises or dies. It is named.
    """
    loop, runners = world.loop, internals.runners(world)
    connections = asyncio.all_tasks(loop)
    shutdown = options.pop("shutdown", True) and not internals.shuts_down_by_itself(world)
    try:
        with _watching(runners, loop):
            world.run(until, shutdown=False, **options)
        _check_finished(runners, until)
    except BaseException:
        _abandon(world, connections)
        raise
    if shutdown:
        world.shutdown()


@contextlib.contextmanager
def _watching(runners: Mapping[str, Any], loop: asyncio.AbstractEventLoop) -> Iterator[None]:
    """Break off the run when a remote simulator's connection ends."""
    receivers = {
        sid: task for sid, runner in runners.items() if (task := internals.receiver(runner))
    }
    armed = True

    def stop(_: object) -> None:
        if armed:
            loop.stop()

    for task in receivers.values():
        task.add_done_callback(stop)
    try:
        yield
    except Exception as error:
        if dead := [sid for sid, task in receivers.items() if task.done()]:
            problems = (f"{sid}: its process died, or closed the connection" for sid in dead)
            raise RunError(*problems) from error
        raise
    finally:
        armed = False


def _check_finished(runners: Mapping[str, Any], until: int) -> None:
    unfinished = []
    for sid, runner in runners.items():
        task = runner.task
        if task is None or not task.done() or task.cancelled():
            unfinished.append(sid)
        elif isinstance(error := task.exception(), RemoteException):
            failure = RunError(f"{sid} failed with {error.remote_type}: {error.remote_msg}")
            failure.add_note("In its process:\n" + "".join(error.further_args))
            raise failure
        elif error is not None:
            raise error
    if unfinished:
        raise RunError(f"the run stopped before {', '.join(unfinished)} reached the time {until}")


def _abandon(world: Any, connections: set[asyncio.Task[Any]]) -> None:
    """Cancel the simulators that still wait for inputs, and stop every one that can be."""
    loop = world.loop
    if loop.is_closed():
        return
    if waiting := asyncio.all_tasks(loop) - connections:
        for task in waiting:
            task.cancel()
        loop.run_until_complete(asyncio.gather(*waiting, return_exceptions=True))
    try:
        world.shutdown()
    except (OSError, asyncio.InvalidStateError):  # a dead process cannot be told to stop
        if stopping := asyncio.all_tasks(loop):
            loop.run_until_complete(asyncio.wait(stopping, timeout=_SHUTDOWN_S))
        internals.mark_shut_down(world)
        loop.close()
