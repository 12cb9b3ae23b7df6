"""A folder of results looks complete only when it is, however its writer ends."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from feederguard._base.files import (
    LOCK,
    PARTIAL,
    acquire_lock,
    read_versioned,
    refuse_file,
    sync,
    writing_results,
)
from feederguard.errors import ResultsError

_STAGING, _FAILED = ".incomplete", "failed-run"


@dataclass(frozen=True)
class FolderKind:
    """What one command stores.

    Attributes:
        writer: What messages call that command's work, such as ``run``.
        contents: And what it leaves, such as ``results``.
        head: The JSON file that states the format. A folder that has it is whole.
        format: The newest format.
        files: The other files that it may write.
    """

    writer: str
    contents: str
    head: str
    format: int
    files: tuple[str, ...]

    def read_head(self, folder: Path) -> dict[str, Any]:
        return read_versioned(folder / self.head, self.format)

    def _is_complete(self, folder: Path) -> bool | None:
        """``None`` unless the folder holds results that this release can read."""
        try:
            return self.read_head(folder).get("complete", True)
        except ResultsError:
            return None

    def place_for_failure(self, folder: Path) -> Path:
        """Where a failed run keeps its steps: never in the place of a complete one."""
        return folder / _FAILED if self._is_complete(folder) else folder

    def refuse_occupied(self, folder: Path, overwrite: bool) -> None:
        """Only an earlier result may be replaced, and only when that was asked for."""
        refuse_file(folder)
        names = {path.name for path in folder.glob("*")} - {_STAGING, LOCK}
        if names and not overwrite:
            cause = "is not empty; choose another folder, or add --overwrite"
            raise ResultsError.at(f"{cause} (overwrite=True in Python)", folder)
        # A writer that was killed while it moved its files into place has left its head behind.
        killed = (folder / _STAGING / self.head).exists() or self.head + PARTIAL in names
        clash = sorted(names & {self.head, *self.files})
        if clash and self._is_complete(folder) is None and not killed:
            cause = f"holds {clash[0]} but no {self.contents}; choose another folder"
            raise ResultsError.at(cause, folder)

    @contextmanager
    def writing(self, folder: Path, overwrite: bool) -> Iterator[Path]:
        """Yield a place to write. Its files reach ``folder`` only if the block ends well, and the
        head last. Other files there are left alone."""
        self.refuse_occupied(folder, overwrite)
        lock = acquire_lock(folder, f"another {self.writer} is writing here")
        staging = folder / _STAGING
        try:
            with writing_results(folder):
                shutil.rmtree(staging, ignore_errors=True)
                staging.mkdir()
                yield staging
                whole = self._is_complete(staging)
                self._move(staging, folder if whole else self.place_for_failure(folder))
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            lock.release()
            with suppress(OSError):
                (folder / LOCK).unlink()

    def _move(self, staging: Path, target: Path) -> None:
        written = sorted(staging.iterdir(), key=lambda path: path.name == self.head)
        for path in written:
            sync(path)
        target.mkdir(exist_ok=True)
        for name in (self.head, *self.files):
            (target / name).unlink(missing_ok=True)
            (target / (name + PARTIAL)).unlink(missing_ok=True)
        for path in written:
            path.replace(target / path.name)
