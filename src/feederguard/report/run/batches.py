"""A run's tables, a few whole steps at a time."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from feederguard.errors import ResultsError
from feederguard.results.stored.run import StoredRun

_BATCH_ROWS = 65_536

Batch = dict[str, np.ndarray]
"""Columns by name, each with a row per step."""


def port_count(run: StoredRun) -> int:
    return int(run.summary.get("ports", run.summary["customers"]))


@contextmanager
def open_parquet(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path, pre_buffer=False) as file:
            yield file
    except (OSError, ValueError, pa.ArrowException) as error:
        raise ResultsError.at(f"is missing or damaged: {error}", path) from None


def _table(
    run: StoredRun, name: str, columns: Sequence[str], shape: tuple[int, ...], steps_at_once: int
) -> Iterator[Batch]:
    path, rows = run.folder / f"{name}.parquet", int(np.prod(shape))
    expected = run.summary["steps"] * rows
    with open_parquet(path) as file:
        if file.metadata.num_rows != expected:
            raise ValueError(f"has {file.metadata.num_rows} rows in place of {expected}")
        present = [column for column in columns if column in file.schema_arrow.names]
        for batch in file.iter_batches(steps_at_once * rows, columns=present, use_threads=False):
            yield {c: batch[c].to_numpy(zero_copy_only=False).reshape(-1, *shape) for c in present}


def read_steps(run: StoredRun, wanted: Mapping[str, Sequence[str]]) -> Iterator[dict[str, Batch]]:
    """The ``wanted`` columns of the same steps, by table.

    Columns of ``estimates`` have the shape (steps, methods, ports), those of ``operator`` (steps,),
    and the others (steps, ports). ``signals`` stands for ``readings`` too. A table that the run
    does not have is empty, and a column that it does not have is left out.
    """
    ports, methods = port_count(run), len(run.summary["methods"])
    at_once = max(_BATCH_ROWS // (ports * methods), 1)
    shapes = {"signals": (ports,), "estimates": (methods, ports)}
    if run.has_truth:
        shapes["operator"] = ()
    if run.has_truth and (run.folder / "twin.parquet").is_file():
        shapes["twin"] = (ports,)
    stored = {} if run.has_truth else {"signals": "readings"}
    names = [name for name in wanted if name in shapes]
    readers = (_table(run, stored.get(n, n), wanted[n], shapes[n], at_once) for n in names)
    for batches in zip(*readers, strict=True):
        yield {name: {} for name in wanted} | dict(zip(names, batches, strict=True))
