"""The files that scenarios read, named by their content so that they can travel."""

from __future__ import annotations

import hashlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from feederguard.errors import ResultsError, ScenarioError
from feederguard.study.files import replacing

_FOLDER = "inputs"
DIGEST_DIGITS = 16  # among a million things, two share 64 bits once in forty million times


def _file_keys(data: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any], str]]:
    """The dotted key, table and key of each value that may name a file."""
    yield "grid.source", data["grid"], "source"
    for key in ("profiles", "forecast", "bounds"):
        yield f"loads.{key}", data["loads"], key
    for index, attack in enumerate(data["attacks"]):
        if "table" in attack:
            yield f"attacks.{index}.table", attack, "table"


def file_paths(data: dict[str, Any]) -> dict[str, str]:
    """The files of ``Scenario.to_dict()``, by dotted key."""
    values = {dotted: table[key] for dotted, table, key in _file_keys(data)}
    return {dotted: value for dotted, value in values.items() if Path(value).is_absolute()}


def stored_inputs(data: dict[str, Any]) -> list[str]:
    """The files of a scenario that ``Inputs.make_portable`` has changed."""
    values = (table[key] for _, table, key in _file_keys(data))
    return [value for value in values if value.startswith(f"{_FOLDER}/")]


def _stored_name(path: Path) -> str:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return f"{_FOLDER}/{digest[:DIGEST_DIGITS]}/{path.name}"


def _is_intact(folder: Path, name: str) -> bool:
    return (folder / name).is_file() and _stored_name(folder / name) == name


def check_copy(folder: Path, name: str) -> None:
    if not _is_intact(folder, name):
        raise ResultsError(
            f"{folder / name}: is missing or was changed; the campaign command restores it"
        )


class Inputs:
    """The input files of a campaign whose own file is in ``home``."""

    def __init__(self, home: Path) -> None:
        self._home = home.resolve()
        self._names: dict[str, str] = {}

    def make_portable(self, data: dict[str, Any], origin: str) -> None:
        """Replace each path in ``data`` with the file's place in a campaign folder."""
        for dotted, table, key in _file_keys(data):
            path = table[key]
            if path not in self._names and Path(path).is_absolute():
                if not Path(path).is_file():
                    raise ScenarioError(f"{origin}: {dotted}: there is no file {path}")
                try:
                    self._names[path] = _stored_name(Path(path))
                except OSError as error:
                    raise ScenarioError(f"{origin}: {dotted}: {path}: {error.strerror}") from None
            table[key] = self._names.get(path, path)

    def by_relative_path(self) -> dict[str, str]:
        """Stored names by paths that stay the same when the user's project moves."""
        return {self._relative(Path(path)): name for path, name in self._names.items()}

    def _relative(self, path: Path) -> str:
        same_drive = path.anchor == self._home.anchor
        return Path(os.path.relpath(path, self._home) if same_drive else path).as_posix()

    def copy_to(self, folder: Path) -> None:
        for path, name in self._names.items():
            if not _is_intact(folder, name):
                with replacing(folder / name) as partial:
                    shutil.copyfile(path, partial)
                if not _is_intact(folder, name):
                    raise ScenarioError(f"{path}: changed while the campaign was starting")
