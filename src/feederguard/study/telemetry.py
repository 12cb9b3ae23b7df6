"""The estimators alone, on recorded readings."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from feederguard.devices.settings import CHANNELS
from feederguard.errors import ScenarioError, TableError, warn
from feederguard.estimators.protocol import Readings
from feederguard.estimators.running import Method
from feederguard.grid.profiles import SyntheticProfiles
from feederguard.simulators.estimator import estimate_outputs
from feederguard.simulators.setup import Parts
from feederguard.study.check import check_scenario
from feederguard.study.records import MethodRecord, Sink, StepRecord
from feederguard.study.scenario import Scenario
from feederguard.study.world import single_threaded
from feederguard.tables import TimeTable, read_telemetry

_SKEW_OF_SPACING = 0.25  # readings this close, against a meter's own spacing, are one step
_WRONG_UNIT = 50  # most meters this many times past their bounds are no attack, but kW


def _align_clocks(table: TimeTable, path: Path) -> TimeTable:
    """Real meters' clocks differ by seconds. Join rows that are plainly one round of readings."""
    heard = np.any([~np.isnan(values) for values in table.values.values()], axis=0)
    meters = heard.any(axis=0).sum()
    spacings = np.concatenate([np.diff(table.time_s[own]) for own in heard.T])
    if not len(spacings):
        return table
    skew_s = _SKEW_OF_SPACING * float(np.median(spacings))
    firsts, taken = [0], heard[0].copy()
    for row in range(1, len(heard)):
        if table.time_s[row] - table.time_s[firsts[-1]] >= skew_s or (taken & heard[row]).any():
            firsts.append(row)
            taken[:] = False
        taken |= heard[row]
    if len(firsts) < len(heard):
        warn(
            f"{path}: the meters' clocks differ, so {len(heard):,} times were joined into "
            f"{len(firsts):,} steps; readings less than {skew_s:g} s apart count as simultaneous"
        )
        values = {name: np.fmax.reduceat(rows, firsts) for name, rows in table.values.items()}
        table = replace(table, time_s=table.time_s[firsts], values=values)
    if heard.sum() < meters * len(firsts) / 2:
        warn(
            f"{path}: a step holds on average fewer than half of the {meters} meters, which widens "
            "the intervals; if they are read in turn, round their times to a common step"
        )
    return table


def _check_plausible(table: TimeTable, parts: Parts, path: Path) -> None:
    setup, bounds = parts.setup, parts.bounds
    reporting = int((~np.isnan(table.values["vm_pu"])).any(axis=0).sum())
    if reporting <= 2 * setup.estimation.max_attacked:
        warn(
            f"{path}: only {reporting} meters report, and {setup.estimation.max_attacked} liars "
            "could outvote the others; lower estimation.max_attacked"
        )
    if setup.loads.forecast in ("exact", "history") and isinstance(
        parts.profiles, SyntheticProfiles
    ):
        warn(
            f'loads.forecast: "{setup.loads.forecast}" comes from synthetic profiles here, which '
            "say nothing about real meters; give loads.profiles as a table"
        )
    reach = np.maximum(-bounds.p_min_mw, bounds.p_load_max_mw) + setup.meters.power_error_mw
    for channel, other in (("p_mw", "p_kw"), ("q_mvar", "q_kvar")):
        if channel in table.values and channel in setup.meters.channels:
            values = table.values[channel]
            heard, beyond = ~np.isnan(values), abs(values) > _WRONG_UNIT * reach
            wrong = (2 * beyond.sum(axis=0) > heard.sum(axis=0)).sum()
            if wrong > max(heard.any(axis=0).sum() / 2, setup.estimation.max_attacked):
                raise TableError(
                    f"{path}: {channel}: {wrong} meters read over {_WRONG_UNIT} times what their "
                    f"customers can draw; if the unit is wrong, name the column {other}"
                )


class Telemetry:
    """A table of readings, and the scenario as it applies to them.

    The times come from the table, and so do the channels unless the scenario states them. The
    scenario's attacks and operator play no part.
    """

    def __init__(self, scenario: Scenario, path: Path, origin: str) -> None:
        if "oracle" in scenario.estimation.methods:
            raise ScenarioError(
                f"{origin}: estimation.methods: oracle needs the list of attacks, which recorded "
                "telemetry does not have; remove it"
            )
        table = read_telemetry(path, Parts(scenario).feeder.table_buses, scenario.tables.options)
        table = _align_clocks(table, path)
        self._table, self.steps = table, len(table.time_s)
        self.understood = list(table.understood)
        step_s = (
            round(float(np.median(np.diff(table.time_s))), 9)
            if self.steps > 1
            else scenario.time.step_s
        )
        changes: dict[str, Any] = {
            "attacks": [],
            "operator": None,
            "time.start": table.start or scenario.time.start,
            "time.step_s": step_s,
            "time.duration_s": max(float(table.time_s[-1]), 0) + step_s,
        }
        filled = [c for c in CHANNELS if c in table.values and not np.isnan(table.values[c]).all()]
        if "channels" not in scenario.meters.model_fields_set:
            changes["meters.channels"] = ["vm_pu", *filled]
        else:
            for channel in CHANNELS:
                if channel in filled and channel not in scenario.meters.channels:
                    warn(f"{path}: {channel}: not used, because it is not in meters.channels")
                elif channel not in filled and channel in scenario.meters.channels:
                    warn(f"{path}: has no {channel}, although meters.channels lists it")
        self.scenario = scenario.replace(changes)
        self.parts = check_scenario(self.scenario, origin, run=False)
        self.parts.knowledge().forecast.check_covers(table.time_s[0], table.time_s[-1])
        _check_plausible(table, self.parts, path)

    def estimate(self, sink: Sink) -> None:
        parts, table, limits = self.parts, self._table, self.scenario.limits
        methods = [Method(name, parts.knowledge()) for name in self.scenario.methods]
        commands, absent = parts.inverters.default_commands(), np.full(parts.feeder.size, np.nan)
        with single_threaded():
            for row, time_s in enumerate(table.time_s.tolist()):
                reported = np.array(
                    [table.values[c][row] if c in table.values else absent for c in CHANNELS]
                )
                readings = Readings(time_s, reported[0], reported[1], reported[2], commands)
                records = {
                    m.name: MethodRecord.from_outputs(estimate_outputs(m, m.step(readings), limits))
                    for m in methods
                }
                sink(StepRecord(time_s, reported, records, None))
