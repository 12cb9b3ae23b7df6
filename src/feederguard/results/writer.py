"""Streaming the steps of a study into Parquet tables. docs/results.md names the columns."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from feederguard._base.channels import CHANNELS, FLOW_CHANNELS, VM
from feederguard.devices.commands import Commands
from feederguard.grid.feeder import Feeder
from feederguard.results.records import StepRecord
from feederguard.scenario.models import Models
from feederguard.steps.estimators import PER_PORT

_ROWS_PER_GROUP = 100_000
_FEW_VALUES = ("time_s", "name", "bus", "phase", "method", "verdict", "cause")


def _column(rows: Sequence[Any], kind: Any = float) -> np.ndarray:
    return np.array(rows, kind).ravel()


def _channels(
    values: Sequence[Any], prefix: str = "", names: Iterable[str] = CHANNELS
) -> dict[str, np.ndarray]:
    return {prefix + name: _column([v[row] for v in values]) for row, name in enumerate(names)}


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
        vm_pu = _column([step.truth.values[VM] for step in steps if step.truth])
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
        self, folder: Path, models: Models, methods: Sequence[str], has_truth: bool = True
    ) -> None:
        feeder = models.feeder
        super().__init__(folder, feeder, len(methods))
        self._methods, self._has_truth, self._size = list(methods), has_truth, feeder.size
        self._buses, self._substation = feeder.buses, None
        if models.substation_rows:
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
        off = [self._disconnected(order.commands) for order in orders]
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
            "disconnected": _column([len(buses) for buses in off], np.int64),
            "curtailed_mw": _column([truth.curtailed_mw for truth in truths]),
            "yielded_mw": _column([truth.yielded_mw for truth in truths]),
            "disconnected_buses": pa.array([" ".join(buses) for buses in off], pa.string()),
        }
        return tables

    def _disconnected(self, commands: Commands) -> list[str]:
        off = commands.disconnect
        return [] if off is None else list(dict.fromkeys(map(str, self._buses[off].tolist())))

    def _at_substation(self, steps: list[StepRecord], labels: dict[str, pa.Array]) -> dict:
        true = [step.truth.substation for step in steps if step.truth]
        return {
            **_keys(steps, labels),
            **(_channels(true, names=FLOW_CHANNELS) if self._has_truth else {}),
            **_channels([step.substation for step in steps], "reported_", FLOW_CHANNELS),
        }

    def _estimates(self, steps: list[StepRecord]) -> dict[str, Any]:
        methods, size = self._methods, self._size
        estimates = [step.methods[method] for step in steps for method in methods]
        names = np.tile(np.repeat(np.arange(len(methods)), size), len(steps))

        def vectors(*fields: str) -> dict[str, Any]:
            columns = {}
            for field in fields:
                kind = np.asarray(PER_PORT[field][1]).dtype
                values = _column([estimate.filled(field, size) for estimate in estimates], kind)
                columns[field] = pa.array(values, pa.string()) if kind.hasobject else values
            return columns

        return {
            **_keys(steps, self._ports, len(methods)),
            "method": pa.array(methods, pa.string()).take(names),
            **vectors("vm_pu", "vm_low_pu", "vm_high_pu", "suspect", "verdict"),
            "unexplained": np.repeat(_column([e.unexplained for e in estimates], bool), size),
            **vectors("cause", "suspicion", "inverter_suspect"),
        }
