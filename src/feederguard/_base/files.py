"""What the folders of results share: locks, atomic writes and format versions."""

import json
import os
import tomllib
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from filelock import FileLock, Timeout

from feederguard.errors import InputError, Problem, ResultsError, RunError

LOCK = ".lock"
PARTIAL = ".partial"


def read_stored(path: Path, reader: Callable[[Path], Any]) -> Any:
    try:
        return reader(path)
    except (OSError, ValueError) as error:
        raise ResultsError.at(f"is missing or damaged: {error}", path) from None


def read_stored_json(path: Path) -> Any:
    return read_stored(path, lambda p: json.loads(p.read_bytes()))


def read_stored_toml(path: Path) -> dict[str, Any]:
    return read_stored(path, lambda p: tomllib.loads(p.read_text(encoding="utf-8")))


def refuse_newer(path: Path, file_format: Any, newest: int, error: type[InputError]) -> None:
    if isinstance(file_format, int) and file_format > newest:
        raise error(
            Problem(
                f"has format {file_format}, and this release reads up to format {newest}; "
                "upgrade feederguard",
                path,
            )
        )


def read_versioned(path: Path, newest_format: int) -> dict[str, Any]:
    """Read the JSON file that states a folder's format."""
    data = read_stored_json(path)
    if not isinstance(data, dict) or not isinstance(data.get("format"), int):
        raise ResultsError.at("was not written by feederguard", path)
    refuse_newer(path, data["format"], newest_format, ResultsError)
    return data


def refuse_file(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ResultsError.at("is a file, and results need a folder", folder)


def acquire_lock(folder: Path, if_taken: str) -> FileLock:
    """Make and lock a folder. The system drops the lock however its process ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / LOCK, timeout=0)
        lock.acquire()
    except Timeout:
        raise ResultsError.at(if_taken, folder) from None
    except OSError as error:
        raise ResultsError.at(f"cannot be written: {error.strerror}", folder) from None
    return lock


@contextmanager
def writing_results(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError.at(f"the results could not be written: {error}", folder) from error


def write_json(path: Path, data: Any, indent: int | None = 2) -> None:
    path.write_text(json.dumps(data, indent=indent, allow_nan=False) + "\n", encoding="utf-8")


def sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: Path, *, shared: bool = False) -> Iterator[Path]:
    """Yield a place to write, which becomes ``path`` only if the block ends well.

    The place has a fixed name, so the next writer takes over what a killed one left. If ``path`` is
    ``shared`` with processes that may write it at the same time, each gets a place of its own.
    """
    name = f".{path.name}.{uuid.uuid4().hex[:8]}" if shared else path.name
    partial = path.with_name(name + PARTIAL)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield partial
        sync(partial)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def replacing_text(path: Path) -> Iterator[TextIO]:
    """Yield an open text file that takes the place of a shared ``path`` once it is whole."""
    try:
        with (
            replacing(path, shared=True) as partial,
            partial.open("w", encoding="utf-8", errors="replace", newline="") as file,
        ):
            yield file
    except OSError as error:
        raise RunError.at(f"could not be written: {error.strerror or error}", path) from error
