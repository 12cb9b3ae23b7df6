"""The files that scenarios read, named by their content so that they can travel.

A table or a pandapower file is stored as ``inputs/DIGEST/NAME``. An OpenDSS circuit is stored with
every file that it reads, each in its place relative to the others, under one digest of them all.
"""

import hashlib
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from feederguard._base.files import replacing
from feederguard.errors import InputError, Problem, ResultsError, ScenarioError, warn

_FOLDER = "inputs"
DIGEST_DIGITS = 16  # among a million things, two share 64 bits once in forty million times


def _file_keys(data: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any], str]]:
    """The dotted key, table and key of each text that may name a file."""
    places = [("grid", data["grid"], key) for key in ("source", "corrections")]
    places += [(name, data[name], key) for name in ("loads", "tables") for key in data[name]]
    places += [(f"attacks.{n}", attack, "table") for n, attack in enumerate(data["attacks"])]
    for name, table, key in places:
        if isinstance(table.get(key), str):
            yield f"{name}.{key}", table, key


def file_paths(data: dict[str, Any]) -> dict[str, str]:
    """The files of ``Scenario.to_dict()``, by dotted key."""
    values = {dotted: table[key] for dotted, table, key in _file_keys(data)}
    return {dotted: value for dotted, value in values.items() if Path(value).is_absolute()}


def stored_inputs(data: dict[str, Any]) -> list[str]:
    """The files of a scenario that ``InputFiles.make_portable`` has changed."""
    values = (table[key] for _, table, key in _file_keys(data))
    return [value for value in values if value.startswith(f"{_FOLDER}/")]


def _is_circuit(name: str | Path) -> bool:
    return Path(name).suffix.lower() == ".dss"


def _circuit_files(master: Path) -> list[Path]:
    from feederguard.grid.readers.opendss import circuit_files

    return circuit_files(master)


def _members(path: Path) -> dict[str, Path]:
    """A file and all that it reads, by their places under the folder that holds them all."""
    files = {path, *_circuit_files(path)} if _is_circuit(path) else {path}
    root = os.path.commonpath([file.parent for file in files])
    return {file.relative_to(root).as_posix(): file for file in files}


def _content_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _stored_name(path: Path, members: Mapping[str, Path]) -> str:
    place = next(place for place, file in members.items() if file == path)
    digest = _content_digest(path)
    if _is_circuit(path):
        listed = [place, *(f"{p} {_content_digest(file)}" for p, file in sorted(members.items()))]
        digest = hashlib.sha256("\n".join(listed).encode()).hexdigest()
    return f"{_FOLDER}/{digest[:DIGEST_DIGITS]}/{place}"


def _root(folder: Path, name: str) -> Path:
    return folder.joinpath(*PurePosixPath(name).parts[:2])


def _stored_members(folder: Path, name: str) -> dict[str, Path]:
    root = _root(folder, name)
    files = root.rglob("*") if _is_circuit(name) else [folder / name]
    return {file.relative_to(root).as_posix(): file for file in files if file.is_file()}


def _is_intact(folder: Path, name: str) -> bool:
    path = folder / name
    return path.is_file() and _stored_name(path, _stored_members(folder, name)) == name


def checked_copy(folder: Path, name: str) -> list[str]:
    """The files in a campaign's folder that make up the input ``name``, which comes last.

    Raises:
        ResultsError: One of them is missing or was changed.
    """
    if not _is_intact(folder, name):
        what = "it, or a file that it reads," if _is_circuit(name) else ""
        cause = f"{what} is missing or was changed; the campaign command restores it"
        raise ResultsError.at(cause.strip(), folder / name)
    files = (file.relative_to(folder).as_posix() for file in _stored_members(folder, name).values())
    return sorted(files, key=lambda file: file == name)


class InputFiles:
    """The input files of a campaign whose own file is in ``home``."""

    def __init__(self, home: Path) -> None:
        self._home = home.resolve()
        self._names: dict[str, str] = {}
        self._members: dict[str, dict[str, Path]] = {}

    def make_portable(self, data: dict[str, Any], origin: str) -> None:
        """Replace each path in ``data`` with the file's place in a campaign folder."""
        for dotted, table, key in _file_keys(data):
            path = table[key]
            if path not in self._names and Path(path).is_absolute():
                self._add(path, origin, dotted)
            table[key] = self._names.get(path, path)

    def _add(self, path: str, origin: str, key: str) -> None:
        if not Path(path).is_file():
            raise ScenarioError.at(f"there is no file {path}", origin, key=key)
        try:
            self._members[path] = _members(Path(path))
            self._names[path] = _stored_name(Path(path), self._members[path])
        except OSError as error:
            raise ScenarioError.at(f"{path}: {error.strerror}", origin, key=key) from None

    def by_relative_path(self) -> dict[str, str]:
        """Stored names by paths that stay the same when the user's project moves."""
        return {self._relative(Path(path)): name for path, name in self._names.items()}

    def _relative(self, path: Path) -> str:
        same_drive = path.anchor == self._home.anchor
        return Path(os.path.relpath(path, self._home) if same_drive else path).as_posix()

    def copy_to(self, folder: Path) -> None:
        for path, name in self._names.items():
            if not _is_intact(folder, name):
                self._copy(path, folder, name)
            if _is_circuit(name):
                _check_self_contained(path, folder, name)

    def _copy(self, path: str, folder: Path, name: str) -> None:
        for stale in _stored_members(folder, name).values():
            stale.unlink()
        for place, file in self._members[path].items():
            with replacing(_root(folder, name) / place) as partial:
                shutil.copyfile(file, partial)
        if not _is_intact(folder, name):
            raise ScenarioError.at("changed while the campaign was starting", path)


def _check_self_contained(original: str, folder: Path, name: str) -> None:
    """A script's absolute paths and links lead out of its copy."""
    try:
        files = _circuit_files((folder / name).resolve())
    except InputError as error:
        cause = "cannot be read from the campaign's copy; name its files by plain relative paths"
        raise ScenarioError(Problem(cause, original), *error.problems) from None
    root = _root(folder, name).resolve()
    if outside := [file for file in files if not file.is_relative_to(root)]:
        warn(
            f"{original}: names {outside[0]} by its absolute path, so workers and replays read it "
            "there, and not from the campaign's copy; a relative path lets it travel"
        )
