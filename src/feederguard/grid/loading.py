"""Loading a feeder from its source, once per process."""

from collections.abc import Iterable
from pathlib import Path
from threading import Lock
from typing import Any

from cachetools import LRUCache, cached

from feederguard._base.logs import Notes, noting_warnings, unwarned
from feederguard._base.progress import stage
from feederguard.errors import GridError, warn
from feederguard.grid.feeder import Feeder, by_phase, check_size
from feederguard.grid.readers import pandapower
from feederguard.grid.readers.line import LineSettings, line_net
from feederguard.grid.readers.opendss import read_opendss

_loaded: LRUCache[Any, Any] = LRUCache(8)
_loaded_lock = Lock()
_Versions = dict[str | Path, tuple[int, ...] | None]


def load_feeder(source: str, line: LineSettings | None = None, phases: str = "auto") -> Feeder:
    """Load a grid, once per process.

    Args:
        source: ``pandapower:NAME``, ``simbench:CODE``, ``line:N``, an OpenDSS ``.dss`` master file,
            or a pandapower ``.json`` or ``.xlsx`` file.
        line: The impedances and powers of ``line:N``.
        phases: ``balanced``, ``unbalanced``, or ``auto``, which is by phase for a circuit only.

    Raises:
        GridError: If the source cannot be read, or is no feeder.
        LimitError: If it has too many meters.
    """
    source = str(source)
    if line and not source.startswith("line:"):
        cause = f"applies only to the source line:N, not to {source}"
        raise GridError.at(cause, key="grid.line")
    by_phase(phases)
    key = source, (line or LineSettings()).model_dump_json(), phases
    feeder, notes, versions = _load_once(*key)
    if versions != _versions(versions):
        with _loaded_lock:
            _loaded.pop(key, None)
        feeder, notes, _ = _load_once(*key)
    for note, code in notes.items():  # every run is told, not only the first
        warn(note, code)
    return feeder


@cached(_loaded, lock=_loaded_lock, info=True)
def _load_once(source: str, line_json: str, phases: str) -> tuple[Feeder, Notes, _Versions]:
    """A source's feeder, with its warnings and the state of its files."""
    notes: Notes = {}
    stage("Reading the grid")
    with unwarned(), noting_warnings(notes):
        feeder = _load(source, line_json, phases)
    return feeder, notes, _versions([source, *getattr(feeder.script, "files", ())])


def _versions(files: Iterable[str | Path]) -> _Versions:
    stats = {name: Path(name).stat() if Path(name).is_file() else None for name in files}
    return {name: s and (s.st_ino, s.st_mtime_ns, s.st_size) for name, s in stats.items()}


def _load(source: str, line_json: str, phases: str) -> Feeder:
    if source.lower().endswith(".dss"):
        if phases == "balanced":
            cause = 'a .dss circuit is always modelled by phase; use "auto" or "unbalanced"'
            raise GridError.at(cause, source, key="grid.phases")
        return Feeder.of(read_opendss(Path(source)))
    if not source.startswith("line:"):
        return Feeder.from_net(pandapower.load_net(source), source, phases)
    count = source.removeprefix("line:")
    if not count.isdecimal() or int(count) < 1:
        raise GridError.at("expected the number of customers, as in line:5", source)
    check_size(int(count), source)
    net = line_net(int(count), LineSettings.model_validate_json(line_json))
    return Feeder.from_net(net, source, phases)
