"""What a worker does. A scheduler imports this too, so the heavy imports wait."""

from __future__ import annotations

import os
import pickle
import threading
import tomllib
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from feederguard import __version__
from feederguard.errors import FeederguardError, FeederguardWarning, RunError, ScenarioError
from feederguard.study.campaign.journal import OK, Outcome, Run
from feederguard.study.files import replacing

# Warning filters and plug-ins belong to the process, and threads would only share one core.
_one_run_at_a_time = threading.Lock()


@dataclass(frozen=True)
class MissingInputs:
    """A worker's answer when it does not have a run's files yet."""

    worker: str
    names: list[str]


def release() -> str:
    return __version__


def _scratch(worker: Any) -> Path:
    """Dask removes this folder with the worker."""
    return Path(worker.local_directory).resolve() / "feederguard"


def receive_input(name: str, content: bytes, dask_worker: Any) -> str | None:
    """Keep an input file on this worker. Returns the cause if that fails."""
    path = _scratch(dask_worker) / name
    try:
        if not path.exists():  # a new time stamp would have the grid loaded again
            with replacing(path) as partial:
                partial.write_bytes(content)
    except OSError as error:
        return str(error)
    return None


def pack_plugins(run: Run) -> bytes:
    """A run's methods and attacks, so that those registered in Python reach the workers."""
    import cloudpickle

    from feederguard.attacks.kinds import KINDS
    from feederguard.estimators.registry import METHODS

    methods = {name: METHODS.get(name) for name in run.methods}
    kinds = {name: KINDS.get(name) for name in run.attack_kinds}
    try:
        return cloudpickle.dumps((methods, kinds))
    except (pickle.PicklingError, TypeError) as error:
        raise ScenarioError(
            f"one of {', '.join([*methods, *kinds])} cannot be sent to the workers: {error}; "
            "define it at the top level of a module"
        ) from error


def _register_plugins(packed: bytes) -> None:
    from feederguard.attacks.kinds import KINDS
    from feederguard.estimators.registry import METHODS

    for registry, plugins in zip((METHODS, KINDS), pickle.loads(packed), strict=True):
        for name, plugin in plugins.items():
            with suppress(ScenarioError):  # it is built in
                registry.add(name, plugin)


def execute(run: Run, plugins: bytes, client_release: str) -> Outcome | MissingInputs:
    """Make one run. What goes wrong with the run is its outcome; an exception blames the worker."""
    from distributed import get_worker

    worker = get_worker()
    if release() != client_release:
        raise RunError(f"{worker.address} has feederguard {release()}, not {client_release}")
    folder = _scratch(worker)
    if missing := [name for name in run.inputs if not (folder / name).exists()]:
        return MissingInputs(worker.address, missing)

    def portable(message: object) -> str:
        return str(message).replace(f"{folder}{os.sep}", "")

    with _one_run_at_a_time:
        _register_plugins(plugins)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", FeederguardWarning)
            outcome = _score(run, folder)
    ours = (portable(w.message) for w in caught if issubclass(w.category, FeederguardWarning))
    error = outcome.error and portable(outcome.error)
    return replace(outcome, error=error, warnings=list(dict.fromkeys(ours)))


def _score(run: Run, folder: Path) -> Outcome:
    from feederguard.study.running import score_run
    from feederguard.study.scenario import Scenario

    try:
        data = tomllib.loads(run.toml) | {"seed": run.seed}
        summary = score_run(Scenario.parse(data, origin="scenario", folder=folder))
    except FeederguardError as error:
        return Outcome(error.code, str(error))
    except (Exception, SystemExit) as error:  # a plug-in can fail in any way
        return Outcome("crashed", f"{type(error).__name__}: {error}")
    return Outcome(OK, summary=summary)
