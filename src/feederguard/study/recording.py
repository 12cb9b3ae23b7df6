"""Recorded readings as one step after another: from a user's table, or from stored results."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from pathlib import Path

import numpy as np
import pandas as pd

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard._base.channels import CHANNELS, FLOW_CHANNELS, VM
from feederguard.devices.inverters.commissioned import Commands, Inverters
from feederguard.devices.operator import generation_limit_mw
from feederguard.errors import TableError, warn
from feederguard.grid.feeder import Feeder
from feederguard.tables import Buses, TableOptions
from feederguard.tables.model import Outlet
from feederguard.tables.readers import TELEMETRY
from feederguard.tables.stream import TableStream

_STORED_READINGS = ("readings.parquet", "signals.parquet")
_STORED_SUBSTATION = "substation.parquet"
_STORED_ORDERS = "operator.parquet"


def _outlets(feeder: Feeder) -> list[Outlet]:
    rows = feeder.substations
    phases = [None] * rows.size if rows.phases is None else rows.phases.tolist()
    base_v = 1000 * feeder.network.node_kv[rows.nodes]
    return list(map(Outlet, rows.names, phases, base_v.tolist(), rows.buses.tolist()))


class Recording:
    """The readings of the customers' meters and of the substation's, in order of time.

    Attributes:
        path: The table; for a results folder, its file of readings.
        table: That table, checked.
        counts: For each channel and port, the steps with a value.
        heard: For each port, the steps with any value.
        has_substation: Whether the substation meter has any.
    """

    def __init__(
        self, path: Path, feeder: Feeder, options: TableOptions, max_attacked: int = 0
    ) -> None:
        if path.is_dir():
            found = [path / name for name in _STORED_READINGS if (path / name).is_file()]
            if not found:
                raise TableError(f"{path} is a folder without results. Give the path of a table.")
            path = found[0]
        stored = path.name in _STORED_READINGS and path.with_name("summary.json").is_file()
        if stored:  # what the user's options say of other tables does not hold for ours
            options = TableOptions(zero_voltage="reading")
        self.path, self._feeder, outlets = path, feeder, _outlets(feeder)
        buses = replace(feeder.table_buses, substations=outlets)
        # Stored times are the run's own, so they need neither joining nor trimming.
        self.table = table = TableStream(path, buses, options, TELEMETRY, not stored, max_attacked)
        none = np.zeros(feeder.size, int)
        self.counts = {c: table.coverage.counts.get(c, none)[: feeder.size] for c in CHANNELS}
        self.heard = table.coverage.heard[: feeder.size]
        self.has_substation = bool(table.coverage.heard[feeder.size :].any())
        self._beside, self._orders = None, None
        if stored and path.with_name(_STORED_ORDERS).is_file():
            self._orders = self._read_orders(path.with_name(_STORED_ORDERS))
        if stored and path.with_name(_STORED_SUBSTATION).is_file():
            only = Buses(feeder.buses[:0], [], np.zeros(0), substations=outlets)
            only = only if feeder.balanced else replace(only, phases=[])
            named = replace(options, columns={"name": "meter", "bus": "ignore"})
            self._beside = TableStream(path.with_name(_STORED_SUBSTATION), only, named, TELEMETRY)
            if not np.array_equal(self._beside.time_s, table.time_s):
                raise TableError(
                    f"{path} and {_STORED_SUBSTATION} beside it differ in their times."
                )
            self.has_substation = True

    def _read_orders(self, path: Path) -> pd.DataFrame:
        try:
            table = pd.read_parquet(path).set_index("time_s").loc[self.table.time_s]
            if "disconnected_buses" not in table:
                if "disconnected" in table and table["disconnected"].any():
                    warn(f"{path}: inverters were ordered off, but it does not say which")
                table["disconnected_buses"] = ""
            return table[["tap_pu", "vm_ref_pu", "generation_share", "disconnected_buses"]]
        except (KeyError, ValueError, OSError) as cause:
            raise TableError(f"{path} is damaged, or lacks steps of {self.path.name}.") from cause

    def commands(self, inverters: Inverters) -> Iterator[Commands]:
        """Yield what the operator had ordered in each step, which only stored results tell."""
        if self._orders is None:
            yield from repeat(inverters.default_commands())
            return
        for tap_pu, vm_ref_pu, share, off in self._orders.itertuples(index=False):
            limit_mw = generation_limit_mw(inverters, share)
            disconnect = self._feeder.mask(off.split(), _STORED_ORDERS) & inverters.present
            yield Commands(float(tap_pu), np.full(len(limit_mw), vm_ref_pu), limit_mw, disconnect)

    def blocks(self) -> Iterator[FloatArray]:
        """Yield the customers' readings as (steps, channels, ports)."""
        return (block[:, :, : self._feeder.size] for block in _blocks(self.table))

    def steps(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Yield each step's (channels, ports), and the substation's (V, P and Q, rows)."""
        size, rows = self._feeder.size, self._feeder.substations
        beside = (
            (step for block in _blocks(self._beside) for step in block) if self._beside else None
        )
        for block in _blocks(self.table):
            for step in block:
                substation = next(beside) if beside else step[:, size:]
                yield step[:, :size].copy(), _one_voltage(substation, rows.reads_voltage)


def _blocks(table: TableStream) -> Iterator[FloatArray]:
    rows = [list(CHANNELS).index(role) for role in table.roles]
    for block in table.blocks():
        full = np.full((len(block), len(CHANNELS), block.shape[2]), np.nan)
        full[:, rows] = block
        yield full


def _one_voltage(values: FloatArray, reads_voltage: BoolArray) -> FloatArray:
    """A busbar's voltage may stand beside any of its lines. It belongs in the first row."""
    values, busbar = values[: len(FLOW_CHANNELS)].copy(), np.cumsum(reads_voltage) - 1
    known = ~np.isnan(values[VM])
    with np.errstate(invalid="ignore"):
        means = np.bincount(busbar, np.where(known, values[VM], 0)) / np.bincount(busbar, known)
    values[VM] = np.where(reads_voltage, means[busbar], np.nan)
    return values
