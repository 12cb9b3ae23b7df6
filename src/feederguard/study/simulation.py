"""Making the steps of a study, one time after another."""

from collections.abc import Container, Iterable
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from feederguard.grid.settings import seconds
from feederguard.results.records import Sink
from feederguard.results.transcript import Transcript
from feederguard.scenario.file import Scenario
from feederguard.scenario.models import Models
from feederguard.steps.base import Outputs
from feederguard.steps.chain import STEPS, Chain


@cache
def _thread_pools() -> ThreadpoolController:
    """Looking for the libraries takes longer than a short run."""
    return ThreadpoolController()


def single_threaded() -> Any:
    """Hold BLAS to one thread: that is faster at these sizes, and the same on every machine."""
    return _thread_pools().limit(limits=1, user_api="blas")


def play(
    models: Models,
    times: Iterable[tuple[float, Outputs]],
    sink: Sink,
    only: Container[str] = STEPS,
) -> None:
    """Make the steps at each time, with the signals given for it, and hand ``sink`` the record."""
    with single_threaded():
        chain, transcript = Chain(models, only), Transcript(models)
        for time_s, given in times:
            sink(transcript.record(time_s, chain.step(time_s, given)))


def simulate(scenario: Scenario, models: Models, sink: Sink) -> None:
    """Run a checked scenario from its first step to its last."""
    own, time = models if models.setup is scenario else models.for_setup(scenario), scenario.time
    play(own, ((seconds(step, time.step_s), {}) for step in range(time.steps)), sink)
