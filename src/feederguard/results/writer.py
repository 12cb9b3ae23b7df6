"""Streaming the steps of a study into Parquet tables. docs/results.md names the columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from feederguard.devices.commands import Commands
from feederguard.devices.settings import CHANNELS
from feederguard.grid.feeder import Feeder
from feederguard.results.records import StepRecord

_ROWS_PER_GROUP = 100_000
_FEW_VALUES = ("time_s", "name", "bus", "phase", "method", "verdict", "cause")


def _column(rows: Sequence[Any], kind: type = float) -> np.ndarray:
    return np.array(rows, kind).ravel()


def _channels(values: Sequence[Any], prefix: str = "") -> dict[str, np.ndarray]:
    return {prefix + name: _column([v[i] for v in values]) for i, name in enumerate(CHANNELS)}


def _labels(**columns: Any) -> dict[str, pa.Array]:
    """The columns that tell the rows of one step apart. A balanced grid has no phases."""
    return {k: pa.array(np.asarray(v).tolist()) for k, v in columns.items() if v is not None}


def _keys(steps: list[StepRecord], labels: Mapping[str, pa.Array], repeats: int = 1) -> dict:
    size = len(labels["bus"])
    rows = np.tile(np.arange(size), repeats * len(steps))
    times_s = np.repeat(_column([step.time_s for step in steps]), repeats * size)
    return {"time_s": times_s, **{name: values.take(rows) for name, values in labels.items()}}


class _Writer:
    """A sink that writes one row group at a time. Use it in a ``with`` block."""

    def __init__(self, folder: Path, feeder: Feeder, rows_per_port: int) -> None:
        self._folder, self._ports = folder, _labels(bus=feeder.buses, phase=feeder.phases)
        # A step costs about as much to hold as a hundred rows, however few customers it has.
        self._rows_per_step = max(feeder.size, 100) * max(rows_per_port, 1)
        self._steps: list[StepRecord] = []
        self._writers: dict[str, pq.ParquetWriter] = {}

    def _tables(self, steps: list[StepRecord]) -> dict[str, dict[str, Any]]:
        raise NotImplementedError

    def __call__(self, record: StepRecord) -> None:
        self._steps.append(record)
        if len(self._steps) * self._rows_per_step >= _ROWS_PER_GROUP:
            self._flush()

    def __enter__(self) -> Self:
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
        for name, columns in self._tables(steps).items():
            table = pa.table(columns)
            if name not in self._writers:
                self._writers[name] = pq.ParquetWriter(
                    self._folder / f"{name}.parquet",
                    table.schema,
                    compression="zstd",
                    use_dictionary=[column for column in _FEW_VALUES if column in columns],
                )
            self._writers[name].write_table(table)


class TwinWriter(_Writer):
    """Writes the true voltages of a run without attacks."""

    def __init__(self, folder: Path, feeder: Feeder) -> None:
        super().__init__(folder, feeder, 2)

    def _tables(self, steps: list[StepRecord]) -> dict[str, dict[str, Any]]:
        vm_pu = _column([step.truth.values[0] for step in steps if step.truth])
        return {"twin": {**_keys(steps, self._ports), "vm_pu": vm_pu}}


def copy_as_twin(run: Path, folder: Path) -> None:
    """Make the true voltages of the results in ``run`` the twin's of those in ``folder``."""
    with pq.ParquetFile(run / "signals.parquet") as signals:
        schema = signals.schema_arrow
        names = [name for name in ("time_s", "bus", "phase", "vm_pu") if name in schema.names]
        kept = pa.schema([schema.field(name) for name in names])
        with pq.ParquetWriter(folder / "twin.parquet", kept, compression="zstd") as twin:
            for batch in signals.iter_batches(_ROWS_PER_GROUP, columns=names):
                twin.write_batch(batch)


class TableWriter(_Writer):
    """Writes the signals or readings, the estimates, the orders and the substation."""

    def __init__(
        self,
        folder: Path,
        feeder: Feeder,
        methods: Sequence[str],
        *,
        has_truth: bool,
        has_substation: bool = False,
    ) -> None:
        super().__init__(folder, feeder, len(methods))
        self._methods, self._has_truth, self._size = list(methods), has_truth, feeder.size
        self._by_meter, self._substation = feeder.any_by_meter, None
        if has_substation:
            rows = feeder.substations
            self._substation = _labels(name=rows.names, bus=rows.buses, phase=rows.phases)

    def _tables(self, steps: list[StepRecord]) -> dict[str, dict[str, Any]]:
        keys = _keys(steps, self._ports)
        reported = _channels([step.reported for step in steps], "reported_")
        tables = {"estimates": self._estimates(steps)}
        if self._substation:
            tables["substation"] = self._at_substation(steps, self._substation)
        if not self._has_truth:
            return {**tables, "readings": keys | reported}
        truths = [step.truth for step in steps if step.truth]
        orders = [truth.orders for truth in truths]
        tables["signals"] = {
            **keys,
            **_channels([truth.values for truth in truths]),
            **reported,
            **{
                label: _column([getattr(truth, label) for truth in truths], bool)
                for label in ("attacked", "lying", "inverter_attacked")
            },
        }
        tables["operator"] = {
            "time_s": _column([step.time_s for step in steps]),
            "tap_position": _column([o.tap_position for o in orders], np.int64),
            "tap_pu": _column([o.commands.tap_pu for o in orders]),
            "vm_ref_pu": _column([o.commands.vm_ref_pu[0] for o in orders]),
            "generation_share": _column([o.generation_share for o in orders]),
            "disconnected": _column([self._disconnected(o.commands) for o in orders], np.int64),
            "curtailed_mw": _column([truth.curtailed_mw for truth in truths]),
            "yielded_mw": _column([truth.yielded_mw for truth in truths]),
        }
        return tables

    def _disconnected(self, commands: Commands) -> int:
        off = commands.disconnect
        return 0 if off is None or not off.any() else int(self._by_meter(off).sum())

    def _at_substation(self, steps: list[StepRecord], labels: dict[str, pa.Array]) -> dict:
        absent = np.full((len(CHANNELS), len(labels["bus"])), np.nan)
        read = [absent if step.substation is None else step.substation for step in steps]
        true = [step.truth.substation for step in steps if step.truth]
        return {
            **_keys(steps, labels),
            **(_channels(true) if self._has_truth else {}),
            **_channels(read, "reported_"),
        }

    def _estimates(self, steps: list[StepRecord]) -> dict[str, Any]:
        methods, size = self._methods, self._size
        records = [step.methods[method] for step in steps for method in methods]
        names = np.tile(np.repeat(np.arange(len(methods)), size), len(steps))
        return {
            **_keys(steps, self._ports, len(methods)),
            "method": pa.array(methods, pa.string()).take(names),
            "vm_pu": _column([r.vm_pu for r in records]),
            "vm_low_pu": _column([r.vm_low_pu for r in records]),
            "vm_high_pu": _column([r.vm_high_pu for r in records]),
            "suspect": _column([r.suspect for r in records], bool),
            "verdict": pa.array([v for r in records for v in r.verdict], pa.string()),
            "unexplained": np.repeat(_column([r.unexplained for r in records], bool), size),
            "cause": pa.array([cause for r in records for cause in r.cause], pa.string()),
            "suspicion": _column([r.suspicion for r in records]),
            "inverter_suspect": _column([r.inverter_suspect for r in records], bool),
        }
