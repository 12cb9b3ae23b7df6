"""What a worker does. A scheduler imports this too, so the heavy imports wait."""

import errno
import os
import pickle
import tempfile
import threading
import tomllib
import uuid
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from feederguard._base.files import replacing
from feederguard._base.logs import unwarned
from feederguard._base.version import VERSION
from feederguard.errors import FeederguardError, FeederguardWarning, RunError, ScenarioError
from feederguard.results.stored.journal import OK, Outcome, Run

PIECE_BYTES = 16 * 2**20
"""The most of a run's signals that is in memory on its way to the client."""
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Warning filters and plug-ins belong to the process, and threads would only share one core.
_one_run_at_a_time = threading.Lock()


@dataclass(frozen=True)
class MissingInputs:
    """A worker's answer when it does not have a run's files yet."""

    worker: str
    names: list[str]


@dataclass(frozen=True)
class OutOfSpace:
    """A worker's answer when its disk is full. That says nothing about the run."""

    worker: str
    cause: str


@dataclass(frozen=True)
class WithSignals:
    """A worker's answer when it holds the signals of a run, for ``send_signals``."""

    outcome: Outcome
    worker: str
    file: str


def release() -> str:
    return VERSION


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


def send_signals(file: str, offset: int, dask_worker: Any) -> bytes:
    """A piece of a run's signals. The last is shorter than the others, and removes the file."""
    path = _scratch(dask_worker) / file
    with path.open("rb") as signals:
        signals.seek(offset)
        piece = signals.read(PIECE_BYTES)
    if len(piece) < PIECE_BYTES:
        path.unlink()
    return piece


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


def execute(
    run: Run, plugins: bytes, client_release: str
) -> Outcome | WithSignals | MissingInputs | OutOfSpace:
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

    signals = f"signals-{uuid.uuid4().hex}.parquet"
    with _one_run_at_a_time:
        _register_plugins(plugins)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", FeederguardWarning)
            try:
                outcome = _score(run, folder, folder / signals)
            except (Exception, SystemExit) as error:  # a plug-in can fail in any way
                if cause := _lack_of_space(error):
                    return OutOfSpace(worker.address, cause)
                outcome = _failure(error)
    ours = (portable(w.message) for w in caught if issubclass(w.category, FeederguardWarning))
    message = outcome.error and portable(outcome.error)
    outcome = replace(outcome, error=message, warnings=list(dict.fromkeys(ours)))
    if run.keep_signals and outcome.status == OK:
        return WithSignals(outcome, worker.address, signals)
    return outcome


def _failure(error: BaseException) -> Outcome:
    if isinstance(error, FeederguardError):
        return Outcome(error.code, str(error))
    return Outcome("crashed", f"{type(error).__name__}: {error}")


def _lack_of_space(error: BaseException | None) -> str | None:
    """The system's words for a full disk or quota, if one is behind ``error``.

    Arrow passes an error of the system on as text, so the text counts too.
    """
    seen: set[int] = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        for code in _NO_SPACE:
            if getattr(error, "errno", None) == code or os.strerror(code) in str(error):
                return os.strerror(code)
        error = error.__cause__ or error.__context__
    return None


def _score(run: Run, folder: Path, signals: Path) -> Outcome:
    from feederguard.scenario.file import Scenario
    from feederguard.study.campaign.signals import label_signals
    from feederguard.study.run import score_run
    from feederguard.study.twin import twin_of

    data = tomllib.loads(run.toml) | {"seed": run.seed}
    scenario = Scenario.parse(data, origin="scenario", folder=folder)
    made = None
    if run.twin is None and (unattacked := twin_of(scenario)):
        # If the twin fails, the run tries it again and says why it has no harm.
        with suppress(RunError), unwarned():  # the run gives the same
            made = score_run(unattacked)
    if not run.keep_signals:
        return Outcome(OK, summary=score_run(scenario, twin=run.twin or made), twin=made)
    with replacing(signals) as partial, tempfile.TemporaryDirectory(dir=folder) as tables:
        summary = score_run(scenario, twin=run.twin or made, tables=Path(tables))
        label_signals(Path(tables, "signals.parquet"), partial, run.run_id, run.seed)
    return Outcome(OK, summary=summary, twin=made)
