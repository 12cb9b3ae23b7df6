"""Writing a results folder: streamed to disk, and complete only when it is."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from feederguard.arrays import IntArray
from feederguard.devices.settings import CHANNELS
from feederguard.errors import ResultsError
from feederguard.study.files import LOCK, acquire_lock, read_versioned, refuse_file, sync
from feederguard.study.records import StepRecord
from feederguard.study.results import FILES, RESULTS_FORMAT, SUMMARY

_ROWS_PER_GROUP = 100_000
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
            f"{folder}: is not empty; choose another folder, or add --overwrite "
            "(overwrite=True in Python)"
        )
    if _is_complete(folder) is None and (clash := sorted(names & set(FILES))):
        raise ResultsError(f"{folder}: holds {clash[0]} but no results; choose another folder")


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


class TableWriter:
    """A sink that writes the Parquet tables, one row group at a time."""

    def __init__(self, folder: Path, buses: IntArray, methods: list[str], has_truth: bool) -> None:
        self._folder, self._buses = folder, buses
        self._methods, self._has_truth = methods, has_truth
        self._steps: list[StepRecord] = []
        self._writers: dict[str, pq.ParquetWriter] = {}

    def __call__(self, record: StepRecord) -> None:
        self._steps.append(record)
        # A step costs about as much to hold as a hundred rows, however few customers it has.
        if len(self._steps) * max(len(self._buses), 100) * len(self._methods) >= _ROWS_PER_GROUP:
            self._flush()

    def __enter__(self) -> TableWriter:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None and (self._steps or not self._writers):
                self._flush()
        finally:
            for writer in self._writers.values():
                writer.close()

    def _flush(self) -> None:
        steps, self._steps = self._steps, []
        size, methods = len(self._buses), self._methods
        times_s = np.array([step.time_s for step in steps], float)

        def column(rows: list[Any], kind: type = float) -> np.ndarray:
            return np.array(rows, kind).ravel()

        def keys(repeats: int) -> dict[str, Any]:
            return {
                "time_s": np.repeat(times_s, repeats * size),
                "bus": np.tile(self._buses, repeats * len(steps)),
            }

        channels: list[tuple[int, str]] = list(enumerate(CHANNELS))
        reported = {f"reported_{c}": column([s.reported[i] for s in steps]) for i, c in channels}
        if self._has_truth:
            truths = [step.truth for step in steps if step.truth]
            true = {c: column([truth.values[i] for truth in truths]) for i, c in channels}
            attacked = column([truth.attacked for truth in truths], bool)
            self._write("signals", {**keys(1), **true, **reported, "attacked": attacked})
            self._write(
                "operator",
                {
                    "time_s": times_s,
                    "tap_position": column([t.tap_position for t in truths], np.int64),
                    "tap_pu": column([t.commands.tap_pu for t in truths]),
                    "vm_ref_pu": column([t.commands.vm_ref_pu[0] for t in truths]),
                    "generation_share": column([t.generation_share for t in truths]),
                    "curtailed_mw": column([t.curtailed_mw for t in truths]),
                },
            )
        else:
            self._write("readings", {**keys(1), **reported})
        records = [step.methods[method] for step in steps for method in methods]
        names = np.tile(np.repeat(np.arange(len(methods)), size), len(steps))
        self._write(
            "estimates",
            {
                **keys(len(methods)),
                "method": pa.array(methods, pa.string()).take(names),
                "vm_pu": column([r.vm_pu for r in records]),
                "vm_low_pu": column([r.vm_low_pu for r in records]),
                "vm_high_pu": column([r.vm_high_pu for r in records]),
                "suspect": column([r.suspect for r in records], bool),
                "verdict": pa.array([v for r in records for v in r.verdict], pa.string()),
                "unexplained": np.repeat(column([r.unexplained for r in records], bool), size),
            },
        )

    def _write(self, name: str, columns: dict[str, Any]) -> None:
        table = pa.table(columns)
        if name not in self._writers:
            self._writers[name] = pq.ParquetWriter(
                self._folder / f"{name}.parquet",
                table.schema,
                compression="zstd",
                use_dictionary=["time_s", "bus", "method", "verdict"],
            )
        self._writers[name].write_table(table)
