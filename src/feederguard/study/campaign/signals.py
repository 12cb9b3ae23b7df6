"""The data set of ``keep_signals``: a Parquet file for each run, in one folder.

Readers of Parquet data sets pass over names that start with a dot or an underscore. So a file is
written under the first, and waits under the second while the campaign does not ask for its run.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from feederguard._base.files import PARTIAL, sync
from feederguard.results.stored.campaign import SIGNALS

_SUFFIX, _SET_ASIDE = ".parquet", "_"
_BATCH_ROWS = 100_000


def _batches(path: Path) -> Iterator[pa.RecordBatch]:
    with pq.ParquetFile(path, pre_buffer=False) as file:
        yield from file.iter_batches(_BATCH_ROWS, use_threads=False)


def _rewrite(source: Path, target: Path, schema: pa.Schema, constants: dict[str, object]) -> None:
    """Copy a table into ``schema``. A column that it lacks is a constant, or else empty."""
    with pq.ParquetWriter(target, schema, compression="zstd") as writer:
        for batch in _batches(source):
            columns = [
                batch[field.name].cast(field.type)
                if field.name in batch.schema.names
                else pa.repeat(pa.scalar(constants.get(field.name), field.type), len(batch))
                for field in schema
            ]
            writer.write_batch(pa.record_batch(columns, schema=schema))


def label_signals(source: Path, target: Path, run_id: str, seed: int) -> None:
    """Copy a run's signals.parquet, with the run's id and seed in front of each row."""
    schema = pa.schema([("run_id", pa.string()), ("seed", pa.int64()), *pq.read_schema(source)])
    _rewrite(source, target, schema, {"run_id": run_id, "seed": seed})


def _common_schema(schemas: Iterable[pa.Schema]) -> pa.Schema:
    """Grids differ in whether they have phases, and in whether their buses are text."""
    types: dict[str, pa.DataType] = {}
    for schema in sorted(schemas, key=len, reverse=True):
        for field in schema:
            if types.setdefault(field.name, field.type) != field.type:
                types[field.name] = pa.string()
    return pa.schema(types)


class SignalStore:
    """The folder ``signals`` of a campaign."""

    def __init__(self, campaign_folder: Path) -> None:
        self._folder = campaign_folder / SIGNALS

    def has(self, run_id: str) -> bool:
        return any(
            (self._folder / f"{mark}{run_id}{_SUFFIX}").is_file() for mark in ("", _SET_ASIDE)
        )

    @contextmanager
    def writing(self, run_id: str) -> Iterator[Path]:
        """Yield a place to write, which joins the data set only if the block ends well."""
        self._folder.mkdir(exist_ok=True)
        partial = self._folder / f".incoming{PARTIAL}"
        try:
            yield partial
            sync(partial)
            (self._folder / f"{_SET_ASIDE}{run_id}{_SUFFIX}").unlink(missing_ok=True)
            partial.replace(self._folder / f"{run_id}{_SUFFIX}")
        finally:
            partial.unlink(missing_ok=True)

    def publish(self, wanted: Callable[[str], bool]) -> None:
        """Leave in the data set just the runs whose id is ``wanted``, all with the same columns."""
        shown, schemas = [], set()
        for name in sorted(path.name for path in self._folder.glob(f"*{_SUFFIX}")):
            run_id = name.removeprefix(_SET_ASIDE).removesuffix(_SUFFIX)
            mark = "" if wanted(run_id) else _SET_ASIDE
            path = (self._folder / name).replace(self._folder / f"{mark}{run_id}{_SUFFIX}")
            if not mark:
                shown.append(run_id)
                schemas.add(pq.read_schema(path).remove_metadata())
        if len(schemas) < 2:
            return
        common = _common_schema(schemas)
        for run_id in shown:
            path = self._folder / f"{run_id}{_SUFFIX}"
            if pq.read_schema(path) != common:
                with self.writing(run_id) as partial:
                    _rewrite(path, partial, common, {})
