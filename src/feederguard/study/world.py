"""Wiring a scenario into a mosaik World, and running it."""

from __future__ import annotations

import asyncio
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from feederguard.errors import RunError
from feederguard.results.records import Sink, StepRecord
from feederguard.scenario.file import Scenario
from feederguard.scenario.models import Models
from feederguard.study.sides import ControlRoom, Field, SideSim
from feederguard.study.transcript import Transcript


@cache
def _thread_pools() -> ThreadpoolController:
    """Looking for the libraries takes longer than a short run."""
    return ThreadpoolController()


def single_threaded() -> Any:
    """Hold BLAS to one thread: that is faster at these sizes, and the same on every machine."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _wire(world: Any, scenario: Scenario, models: Models, transcript: Transcript) -> None:
    """Readings go to the control room at once, and its commands come back a step later."""
    field = Field(scenario, models)
    sides = {"Field": field, "ControlRoom": ControlRoom(scenario, models, field, transcript)}
    outside, inside = (world.start("Side", sim_id=n, side=side).Side() for n, side in sides.items())
    world.connect(outside, inside, *(attribute.name for attribute in field.outputs))
    if commands := dict.fromkeys(attribute.name for attribute in field.inputs):
        world.connect(inside, outside, *commands, time_shifted=1, initial_data=commands)


def _run_world(scenario: Scenario, models: Models, sink: Sink) -> None:
    import mosaik
    from mosaik.exceptions import NonSerializableOutputsError

    loop, steps, transcript = (
        asyncio.new_event_loop(),
        scenario.time.steps,
        Transcript(models, sink),
    )
    world = mosaik.World(
        {"Side": {"python": f"{SideSim.__module__}:SideSim"}},
        time_resolution=scenario.time.step_s,
        cache=False,
        skip_greetings=True,
        configure_logging=False,
        asyncio_loop=loop,
    )
    try:
        with single_threaded(), warnings.catch_warnings():
            _wire(world, scenario, models, transcript)
            world.run(steps, print_progress=False, shutdown=False)
    except NonSerializableOutputsError as error:  # mosaik blames any TypeError on the arrays
        raise error.__context__ or error from None
    finally:
        # After a failure the other side still waits for its inputs.
        pending = asyncio.all_tasks(loop)
        for task in pending:
            task.cancel()
        if pending:
            loop.run_until_complete(asyncio.wait(pending))
        world.shutdown()
        loop.close()
    if transcript.steps != steps:
        raise RunError(f"the run ended after {transcript.steps} of {steps} steps")


def _in_own_thread(work: Callable[[], None], cancelled: threading.Event) -> None:
    """A World needs an event loop of its own, which a notebook's thread already runs."""
    with ThreadPoolExecutor(1, thread_name_prefix="feederguard") as pool:
        try:
            pool.submit(work).result()
        finally:
            cancelled.set()


def simulate(scenario: Scenario, models: Models, sink: Sink) -> None:
    """Run a checked scenario through mosaik, and give each step to ``sink``."""
    cancelled = threading.Event()

    def unless_cancelled(record: StepRecord) -> None:
        if cancelled.is_set():
            raise RunError("the run was interrupted")
        sink(record)

    own = models if models.setup is scenario else models.for_setup(scenario)
    _in_own_thread(lambda: _run_world(scenario, own, unless_cancelled), cancelled)
