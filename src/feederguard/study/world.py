"""Wiring a scenario into a mosaik World, and running it."""

from __future__ import annotations

import asyncio
import contextlib
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from feederguard import simulators
from feederguard.attacks.kinds import attack_class
from feederguard.errors import RunError
from feederguard.simulators import attributes as attr
from feederguard.simulators.profiles import ProfileSim
from feederguard.simulators.recorder import RecorderSim
from feederguard.simulators.setup import Parts
from feederguard.study.listener import Cast, Listener
from feederguard.study.records import Sink, StepRecord
from feederguard.study.scenario import Scenario

_UNCHANGED = [(a.name, b.name) for a, b in zip(attr.MEASURED, attr.REPORTED, strict=True)]
# mosaik's lazy stepping makes each simulator wait for all that it feeds, which doubles the cost of
# scheduling. In its place, one link holds the profiles at most this many steps ahead of the record.
_LEAD_STEPS = 32
_LEAD_PORT_STEPS = 100_000  # fewer on a town, as these wait in memory
_PACE = attr.Attribute("pace", "Carries nothing.", parent_only=True)


class PacedProfiles(ProfileSim):
    """Has an input by which it can be held back."""

    inputs = (_PACE,)


class PacingRecorder(RecorderSim):
    """Has the output for that."""

    def __init__(self) -> None:
        super().__init__()
        self.meta["models"]["Recorder"]["attrs"] = [_PACE.name]

    def get_data(self, outputs: Mapping[str, Any]) -> Any:
        return {eid: {_PACE.name: None} for eid in outputs}


_PACED: dict[str, Any] = {
    "ProfileSim": {"python": f"{__name__}:PacedProfiles"},
    "RecorderSim": {"python": f"{__name__}:PacingRecorder"},
}


@cache
def _thread_pools() -> ThreadpoolController:
    """Looking for the libraries takes longer than a short run."""
    return ThreadpoolController()


def single_threaded() -> Any:
    """Hold BLAS to one thread: that is faster at these sizes, and the same on every machine."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _wire(world: Any, scenario: Scenario, parts: Parts) -> Cast:
    """Start and connect the simulators. One tick of the world is one step of the scenario."""

    def start(name: str, **params: Any) -> Any:
        return world.start(name, sim_id=name, step_size=1, **params)

    def link(source: Any, target: Any, attributes: Sequence[attr.Attribute], **how: Any) -> None:
        if attributes:
            world.connect(source, target, *(attribute.name for attribute in attributes), **how)

    def feed_back(source: Any, target: Any, attributes: Sequence[attr.Attribute]) -> None:
        unset = dict.fromkeys(attribute.name for attribute in attributes)
        link(source, target, attributes, time_shifted=1, initial_data=unset)

    model = parts.inverters
    loop = bool(model.dynamics(scenario.time.step_s) == "settled" and model.present.any())
    profiles = start("ProfileSim").Profiles(parts=parts)
    with world.group() if loop else contextlib.nullcontext():
        inverter_sim = start("InverterSim", same_time_loop=loop)
        feeder_sim = start("FeederSim", same_time_loop=loop)
    inverters = inverter_sim.Inverters(parts=parts)
    grid = feeder_sim.Grid(own_elements=False, parts=parts)
    meters = start("MeterSim").Meters(parts=parts)
    on_meters = any(attack_class(a.kind).acts_on == "meters" for a in scenario.attacks)
    attacker = None
    if on_meters or "oracle" in scenario.methods:
        attacker = start("AttackerSim").Attacker(parts=parts)
        link(meters, attacker, attr.MEASURED)
    estimator_sim = start("EstimatorSim")
    estimators = {m: estimator_sim.Estimator(method=m, parts=parts) for m in scenario.methods}

    link(profiles, inverters, [attr.P_AVAILABLE])
    link(profiles, grid, [attr.P_LOAD, attr.Q_LOAD, attr.VM_SOURCE])
    link(inverters, grid, [attr.P_GEN, attr.Q_GEN])
    if loop:
        link(grid, inverters, [attr.VM], weak=True)
    else:
        feed_back(grid, inverters, [attr.VM])
    link(grid, meters, attr.TRUE + scenario.meters.substation * attr.SUBSTATION)
    informed = [*estimators.values(), *filter(None, [attacker])]
    for entity in informed:
        link(meters, entity, scenario.meters.substation * attr.SUBSTATION_MEASURED)
    for method, estimator in estimators.items():
        if attacker:
            link(attacker, estimator, attr.REPORTED + (method == "oracle") * (attr.LYING,))
        else:
            world.connect(meters, estimator, *_UNCHANGED)
    operator = None
    if scenario.operator:
        operator = start("OperatorSim").Operator(parts=parts)
        link(estimators[scenario.operator.trusts], operator, simulators.OperatorSim.inputs)
        feed_back(operator, inverters, [attr.VM_REF, attr.P_LIMIT, attr.DISCONNECT])
        if any("tap_pu" in attack.channels for attack in scenario.attacks):
            feed_back(operator, inverters, [attr.VM_TAP])
            world.connect(inverters, grid, (attr.VM_TAP_RECEIVED.name, attr.VM_TAP.name))
        else:
            feed_back(operator, grid, [attr.VM_TAP])
        for entity in informed:
            feed_back(operator, entity, attr.COMMANDS)
    return Cast(grid, estimators, meters, attacker, inverters, operator, profiles)


async def _catch_up(listener: Listener) -> None:
    """Let the steps that came before a failure reach the record."""
    recorded = -1
    while recorded < listener.steps:
        recorded = listener.steps
        for _ in range(1000):  # far more turns of the event loop than a step takes
            await asyncio.sleep(0)


def _run_world(scenario: Scenario, parts: Parts, sink: Sink) -> None:
    import mosaik

    loop, steps = asyncio.new_event_loop(), scenario.time.steps
    world = mosaik.World(
        simulators.sim_config() | _PACED,
        time_resolution=scenario.time.step_s,
        cache=False,
        skip_greetings=True,
        configure_logging=False,
        asyncio_loop=loop,
    )
    try:
        with single_threaded(), warnings.catch_warnings():
            cast = _wire(world, scenario, parts)
            # The sources keep their band unless a tap has moved, so there is nothing to record.
            heard = cast if scenario.reality.tap_pu else replace(cast, profiles=None)
            listener = Listener(parts, heard, sink)
            world.connect(
                listener.join(world, step_size=1),
                cast.profiles,
                _PACE.name,
                time_shifted=min(max(_LEAD_PORT_STEPS // parts.feeder.size, 2), _LEAD_STEPS),
                initial_data={_PACE.name: None},
            )
            try:
                world.run(steps, print_progress=False, lazy_stepping=False, shutdown=False)
            except RunError:
                loop.run_until_complete(_catch_up(listener))
                raise
    finally:
        # After a failure the other simulators still wait for their inputs.
        pending = asyncio.all_tasks(loop)
        for task in pending:
            task.cancel()
        if pending:
            loop.run_until_complete(asyncio.wait(pending))
        world.shutdown()
        loop.close()
    if listener.steps != steps:
        raise RunError(f"the run ended after {listener.steps} of {steps} steps")


def _in_own_thread(work: Callable[[], None], cancelled: threading.Event) -> None:
    """A World needs an event loop of its own, which a notebook's thread already runs."""
    with ThreadPoolExecutor(1, thread_name_prefix="feederguard") as pool:
        try:
            pool.submit(work).result()
        finally:
            cancelled.set()


def simulate(scenario: Scenario, parts: Parts, sink: Sink) -> None:
    """Run a checked scenario through mosaik, and give each step to ``sink``."""
    cancelled = threading.Event()

    def unless_cancelled(record: StepRecord) -> None:
        if cancelled.is_set():
            raise RunError("the run was interrupted")
        sink(record)

    own = parts if parts.setup is scenario else parts.for_setup(scenario)
    _in_own_thread(lambda: _run_world(scenario, own, unless_cancelled), cancelled)
