"""The estimators alone, on recorded readings."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from feederguard.devices.settings import CHANNELS
from feederguard.errors import FeederguardWarning, ScenarioError
from feederguard.estimators.protocol import Readings
from feederguard.estimators.running import Method
from feederguard.simulators.estimator import estimate_outputs
from feederguard.simulators.setup import Parts
from feederguard.study.check import check_scenario
from feederguard.study.records import MethodRecord, Sink, StepRecord
from feederguard.study.scenario import Scenario
from feederguard.study.world import single_threaded
from feederguard.tables import read_telemetry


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
        self._table, self.steps = table, len(table.time_s)
        step_s = float(np.median(np.diff(table.time_s))) if self.steps > 1 else scenario.time.step_s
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
        elif unused := [channel for channel in filled if channel not in scenario.meters.channels]:
            message = f"{path}: {', '.join(unused)}: not used, because not in meters.channels"
            warnings.warn(message, FeederguardWarning, stacklevel=2)
        self.scenario = scenario.replace(changes)
        self.parts = check_scenario(self.scenario, origin, run=False)
        self.parts.knowledge().forecast.check_covers(table.time_s[0], table.time_s[-1])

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
