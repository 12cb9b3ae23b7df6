"""Wiring a scenario into a mosaik World, and running it."""

from __future__ import annotations

import asyncio
import contextlib
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from feederguard import simulators
from feederguard.devices.inverters import Commands
from feederguard.errors import RunError
from feederguard.simulators import attributes as attr
from feederguard.simulators.setup import SHARED_TABLES, Parts
from feederguard.study.records import MethodRecord, Sink, StepRecord, Truth
from feederguard.study.scenario import Scenario

_ORDERS = (*attr.COMMANDS, attr.TAP_POSITION, attr.GENERATION_SHARE)


@cache
def _thread_pools() -> ThreadpoolController:
    """Looking for the libraries takes longer than a short run."""
    return ThreadpoolController()


def single_threaded() -> Any:
    """Hold BLAS to one thread: that is faster at these sizes, and the same on every machine."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _names(*attributes: attr.Attribute) -> list[str]:
    return [attribute.name for attribute in attributes]


class _Listener:
    """Turns the recorder's inputs into a ``StepRecord``."""

    def __init__(self, parts: Parts, sink: Sink, cancelled: threading.Event) -> None:
        self._sink, self._cancelled = sink, cancelled
        self.estimators: dict[str, str] = {}
        self.steps = 0
        self._in_force = parts.inverters.default_commands(), 0, 1.0

    def __call__(self, time_s: float, data: dict[str, dict[str, Any]]) -> None:
        def only(attribute: attr.Attribute) -> Any:
            return next(iter(data[attribute.name].values()))

        if self._cancelled.is_set():
            raise RunError("the run was interrupted")
        truth = Truth(
            np.array([only(attribute) for attribute in attr.TRUE]),
            np.array(only(attr.ATTACKED)),
            np.array(only(attr.LYING)),
            sum(only(attr.P_CURTAILED)),
            *self._in_force,
        )
        methods = {
            method: MethodRecord.from_outputs(
                {a: data[a.name][source] for a in simulators.EstimatorSim.outputs}
            )
            for method, source in self.estimators.items()
        }
        if attr.VM_TAP.name in data:
            tap_pu, vm_ref_pu, p_limit_mw, position, share = map(only, _ORDERS)
            commands = Commands(tap_pu, np.array(vm_ref_pu), np.array(p_limit_mw))
            self._in_force = commands, position, share
        reported = np.array([only(attribute) for attribute in attr.REPORTED])
        self._sink(StepRecord(time_s, reported, methods, truth))
        self.steps += 1


def _wire(world: Any, scenario: Scenario, parts: Parts, listener: _Listener) -> None:
    """One tick of the world is one step of the scenario."""
    data = scenario.to_dict()
    shared = {key: data[key] for key in ("seed", *SHARED_TABLES)}

    def start(name: str, **params: Any) -> Any:
        return world.start(name, sim_id=name, step_size=1, **params)

    def feed_back(source: Any, target: Any, *attributes: attr.Attribute) -> None:
        names = _names(*attributes)
        world.connect(source, target, *names, time_shifted=1, initial_data=dict.fromkeys(names))

    model = parts.inverters
    loop = bool(model.dynamics(scenario.time.step_s) == "settled" and model.present.any())
    profiles = start("ProfileSim").Profiles(**shared)
    with world.group() if loop else contextlib.nullcontext():
        inverter_sim = start("InverterSim", same_time_loop=loop)
        feeder_sim = start("FeederSim", same_time_loop=loop)
    inverters = inverter_sim.Inverters(attacks=data["attacks"], **shared)
    grid = feeder_sim.Grid(own_elements=False, **shared)
    meters = start("MeterSim").Meters(**shared)
    attacker = start("AttackerSim").Attacker(attacks=data["attacks"], **shared)
    estimator_sim = start("EstimatorSim")
    estimators = {m: estimator_sim.Estimator(method=m, **shared) for m in scenario.methods}
    recorder = start("RecorderSim").Recorder(listener=listener)

    world.connect(profiles, inverters, attr.P_AVAILABLE.name)
    world.connect(profiles, grid, *_names(attr.P_LOAD, attr.Q_LOAD, attr.VM_SOURCE))
    world.connect(inverters, grid, *_names(attr.P_GEN, attr.Q_GEN))
    if loop:
        world.connect(grid, inverters, attr.VM.name, weak=True)
    else:
        feed_back(grid, inverters, attr.VM)
    world.connect(grid, meters, *_names(*attr.TRUE))
    world.connect(meters, attacker, *_names(*attr.MEASURED))
    world.connect(grid, recorder, *_names(*attr.TRUE))
    world.connect(inverters, recorder, attr.P_CURTAILED.name)
    world.connect(attacker, recorder, *_names(*attr.REPORTED, attr.ATTACKED, attr.LYING))
    for method, estimator in estimators.items():
        world.connect(attacker, estimator, *_names(*attr.REPORTED))
        world.connect(estimator, recorder, *_names(*simulators.EstimatorSim.outputs))
        listener.estimators[method] = estimator.full_id
    if "oracle" in estimators:
        world.connect(attacker, estimators["oracle"], attr.LYING.name)
    if scenario.operator:
        operator = start("OperatorSim").Operator(**data["operator"], **shared)
        trusted = estimators[scenario.operator.trusts]
        world.connect(trusted, operator, *_names(*simulators.OperatorSim.inputs))
        world.connect(operator, recorder, *_names(*_ORDERS))
        feed_back(operator, grid, attr.VM_TAP)
        feed_back(operator, inverters, attr.VM_REF, attr.P_LIMIT)
        for informed in (attacker, *estimators.values()):
            feed_back(operator, informed, *attr.COMMANDS)


def _run_world(scenario: Scenario, parts: Parts, listener: _Listener) -> None:
    import mosaik

    loop = asyncio.new_event_loop()
    world = mosaik.World(
        simulators.sim_config(),
        time_resolution=scenario.time.step_s,
        cache=False,
        skip_greetings=True,
        configure_logging=False,
        asyncio_loop=loop,
    )
    try:
        with single_threaded(), warnings.catch_warnings():
            _wire(world, scenario, parts, listener)
            world.run(until=scenario.time.steps, print_progress=False, shutdown=False)
    finally:
        # After a failure the other simulators still wait for their inputs.
        pending = asyncio.all_tasks(loop)
        for task in pending:
            task.cancel()
        if pending:
            loop.run_until_complete(asyncio.wait(pending))
        world.shutdown()
        loop.close()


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
    listener = _Listener(parts, sink, cancelled)
    _in_own_thread(lambda: _run_world(scenario, parts, listener), cancelled)
    if listener.steps != scenario.time.steps:
        raise RunError(f"the run ended after {listener.steps} of {scenario.time.steps} steps")
