"""A results folder for a mosaik scenario that its author has wired."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from feederguard._base.logs import Notes, noting_warnings
from feederguard.errors import RunError, ScenarioError, WiringError
from feederguard.grid.feeder import Feeder
from feederguard.results.scores.run import compare
from feederguard.results.store import Store
from feederguard.results.stored.run import RUN_FOLDER, StoredRun
from feederguard.results.writer import copy_as_twin
from feederguard.scenario.check import check_knowledge
from feederguard.scenario.file import Scenario
from feederguard.simulators.world import sim_config
from feederguard.study.listener import Listener, Roles


@contextmanager
def store_world(
    world: Any,
    scenario: Scenario,
    folder: Path,
    roles: Roles,
    *,
    net: Any = None,
    twin: Path | None = None,
    overwrite: bool = False,
    origin: str = "scenario",
) -> Iterator[None]:
    """Record the roles while the block runs ``world``, and store it as ``store_run`` would.

    ``net`` stands for the scenario's source. ``twin`` is the results folder of the same World
    without attacks.
    """
    RUN_FOLDER.refuse_occupied(folder, overwrite)
    if not roles.estimators:
        raise WiringError("estimators: needs at least one, as {name: entity}")
    ticks = scenario.time.step_s / world.time_resolution
    if round(ticks) < 1 or abs(ticks - round(ticks)) > 1e-9:
        raise ScenarioError.at(
            f"time.step_s: {scenario.time.step_s:g} s is no whole number of the "
            f"world's ticks of {world.time_resolution:g} s",
            origin,
        )
    if world.sim_config.setdefault("RecorderSim", _recorder()) != _recorder():
        raise WiringError("RecorderSim: must run in this process; leave it out of processes=")
    unattacked = StoredRun(twin) if twin else None
    notes: Notes = {}
    with noting_warnings(notes):
        feeder = None if net is None else Feeder.from_net(net, phases=scenario.grid.phases)
        models = check_knowledge(scenario, origin, feeder)
    store = Store(scenario, models, notes, methods=list(roles.estimators))
    Listener(models, roles, store).join(world, round(ticks))
    with store.writing(folder, overwrite) as staging:
        yield
        _check_length(store)
        if unattacked:
            _add_twin(store, unattacked, staging)


def _recorder() -> dict[str, str]:
    return dict(sim_config()["RecorderSim"])


def _check_length(store: Store) -> None:
    """``world.run`` can end early without a word. A stated duration shows it."""
    time, steps = store.scenario.time, store.scores.steps
    if not steps:
        raise RunError("no step was recorded; run the world inside the block")
    if "duration_s" in time.model_fields_set and steps < time.steps:
        raise RunError(f"the run ended after {steps} of the {time.steps} steps of time.duration_s")
    store.scenario = store.scenario.replace({"time.duration_s": steps * time.step_s})


def _add_twin(store: Store, twin: StoredRun, staging: Path) -> None:
    run, settings = store.scores.summary(), twin.settings
    own = run["steps"], store.scenario.time.step_s, run["ports"]
    its = twin.summary["steps"], settings["time"]["step_s"], twin.summary.get("ports")
    if not (twin.complete and twin.has_truth and own == its):
        # A RunError keeps the steps that were recorded.
        raise RunError.at(
            "is no twin: it needs a whole run of the same steps and grid", twin.folder
        )
    store.comparison = compare(run, twin.summary)
    copy_as_twin(twin.folder, staging)
