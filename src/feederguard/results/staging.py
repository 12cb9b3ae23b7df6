"""The place of a results folder: it looks complete only when it is."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from feederguard._base.files import LOCK, acquire_lock, read_versioned, refuse_file, sync
from feederguard.errors import Problem, ResultsError
from feederguard.results.stored.run import FILES, RESULTS_FORMAT, SUMMARY

_STAGING, _FAILED = ".incomplete", "failed-run"


def _is_complete(folder: Path) -> bool | None:
    """``None`` unless the folder holds results that this release can read."""
    try:
        return read_versioned(folder / SUMMARY, RESULTS_FORMAT).get("complete")
    except ResultsError:
        return None


def place_for_failure(folder: Path) -> Path:
    """Where a failed run keeps its steps: never in the place of a complete one."""
    return folder / _FAILED if _is_complete(folder) else folder


def refuse_occupied(folder: Path, overwrite: bool) -> None:
    """Only an earlier result may be replaced, and only when that was asked for."""
    refuse_file(folder)
    names = {path.name for path in folder.glob("*")} - {_STAGING, LOCK}
    if names and not overwrite:
        raise ResultsError(
            Problem(
                "is not empty; choose another folder, or add --overwrite "
                "(overwrite=True in Python)",
                folder,
            )
        )
    if _is_complete(folder) is None and (clash := sorted(names & set(FILES))):
        raise ResultsError(
            Problem(f"holds {clash[0]} but no results; choose another folder", folder)
        )


@contextmanager
def staged_folder(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a place to write. Its files reach ``folder`` only if the block ends well, and
    summary.json last: a folder that has it is whole. Other files there are left alone."""
    refuse_occupied(folder, overwrite)
    lock = acquire_lock(folder, "another run is writing here")
    staging = folder / _STAGING
    try:
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        yield staging
        written = sorted(staging.iterdir(), key=lambda path: path.name == SUMMARY)
        for path in written:
            sync(path)
        target = folder if _is_complete(staging) else place_for_failure(folder)
        target.mkdir(exist_ok=True)
        for name in (SUMMARY, *FILES):
            (target / name).unlink(missing_ok=True)
        for path in written:
            path.replace(target / path.name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        lock.release()
        with suppress(OSError):
            (folder / LOCK).unlink()
