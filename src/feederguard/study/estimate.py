"""The estimators alone, on recorded readings."""

from collections.abc import Callable, Iterator
from datetime import datetime, time, timedelta
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from feederguard._base.arrays import BoolArray
from feederguard._base.channels import CHANNELS, P, Q
from feederguard._base.logs import Notes, noting_warnings, unwarned
from feederguard._base.progress import Progress
from feederguard._base.text import counted
from feederguard.errors import ScenarioError, TableError, warn
from feederguard.grid.loads.profiles import SyntheticProfiles
from feederguard.results.store import Store
from feederguard.results.stored.run import RUN_FOLDER
from feederguard.scenario.check import check_scenario
from feederguard.scenario.file import Scenario
from feederguard.scenario.models import Models
from feederguard.steps import attributes as attr
from feederguard.steps.base import Outputs, command_signals
from feederguard.study.recording import Recording
from feederguard.study.simulation import play
from feederguard.tables import accounts

_WRONG_UNIT = 50  # most meters this many times past their bounds are no attack, but kW


def _meter_changes(scenario: Scenario, recording: Recording) -> dict[str, Any]:
    """The meters are those that the table has, unless the scenario states them."""
    meters, path = scenario.meters, recording.path
    filled = [channel for channel in CHANNELS if recording.counts[channel].any()]
    changes: dict[str, Any] = {}
    if "channels" not in meters.model_fields_set:
        changes["meters.channels"] = ["vm_pu", *filled]
    else:
        for channel in CHANNELS:
            if channel in filled and channel not in meters.channels:
                warn(f"{path}: {channel}: not used, because it is not in meters.channels")
            elif channel not in filled and channel in meters.channels:
                warn(f"{path}: has no {channel}, although meters.channels lists it")
    if recording.has_substation and not meters.substation:
        warn(f"{path}: the substation's rows are not used; to trust them, set meters.substation")
    elif meters.substation and not recording.has_substation:
        warn(
            f"{path}: has no rows of the substation meter, although meters.substation is set; "
            "write 'substation' and the outgoing line in their column 'bus'"
        )
    return changes


def _warn_of_weak_estimates(recording: Recording, models: Models) -> None:
    path, loads, heard = recording.path, models.setup.loads, recording.heard
    reporting = int(models.feeder.any_by_meter(recording.counts["vm_pu"] > 0).sum())
    if heard.sum() < np.count_nonzero(heard) * len(recording.table.time_s) / 2:
        warn(
            f"{path}: a step holds on average fewer than half of the {reporting} meters, which "
            "widens the intervals; if they are read in turn, round their times to a common step"
        )
    if reporting <= 2 * models.max_attacked:
        warn(
            f"{path}: only {counted(reporting, 'meter')} report{'s' * (reporting == 1)}, and "
            f"{counted(models.max_attacked, 'liar')} could outvote the others; "
            "lower estimation.max_attacked"
        )
    if loads.forecast in ("exact", "history") and isinstance(models.profiles, SyntheticProfiles):
        warn(
            f'loads.forecast: "{loads.forecast}" comes from synthetic profiles here, which '
            "say nothing about real meters; give loads.profiles as a table"
        )


def _check_power_units(recording: Recording, models: Models) -> None:
    meters, bounds, by_meter = models.setup.meters, models.bounds, models.feeder.any_by_meter
    reach = np.maximum(-bounds.p_min_mw, bounds.p_load_max_mw) + meters.power_error_mw
    beyond = np.zeros((len(CHANNELS), models.feeder.size))
    for block in recording.blocks():
        beyond += (abs(block) > _WRONG_UNIT * reach).sum(axis=0)
    for row, channel, other in ((P, "p_mw", "p_kw"), (Q, "q_mvar", "q_kvar")):
        counts = recording.counts[channel]
        wrong = by_meter(2 * beyond[row] > counts).sum()
        most = max(by_meter(counts > 0).sum() / 2, models.max_attacked)
        if channel in meters.channels and wrong > most:
            raise TableError.at(
                f"{channel}: {wrong} meters read over {_WRONG_UNIT} times what "
                f"their customers can draw; if the unit is wrong, name the column {other}",
                recording.path,
            )


class Telemetry:
    """A table of readings, and the scenario as it applies to them.

    The times come from the table, and so do the channels unless the scenario states them. The
    scenario's attacks and operator play no part; stored results bring their operator's orders.

    Attributes:
        scenario: The scenario with those changes; `models` are its models.
        steps: How many steps the table has.
    """

    def __init__(self, scenario: Scenario, path: Path, origin: str) -> None:
        if "oracle" in scenario.estimation.methods:
            raise ScenarioError.at(
                "estimation.methods: oracle needs the list of attacks, which recorded "
                "telemetry does not have; remove it",
                origin,
            )
        with accounts() as lines:
            stated = Models(scenario)
            feeder = stated.feeder
            with unwarned():  # the checked models warn of a lowered M
                liars = stated.max_attacked
            self._recording = Recording(path, feeder, scenario.tables.options, liars)
            changes = self._time_changes(scenario) | _meter_changes(scenario, self._recording)
            self.scenario = scenario.replace({"attacks": [], "operator": None, **changes})
            self.models = check_scenario(self.scenario, origin, run=False)
            forecast = self.models.knowledge().forecast
        self._kept = self._covered(forecast.check_covers)
        self.models.understood, self.steps = lines, int(self._kept.sum())
        _warn_of_weak_estimates(self._recording, self.models)
        _check_power_units(self._recording, self.models)

    def _time_changes(self, scenario: Scenario) -> dict[str, Any]:
        table = self._recording.table
        time_s, start = table.time_s, table.start or scenario.time.start
        if table.of_day:
            first_s = time_s[table.attested][0]
            start = datetime.combine(start, time()) + timedelta(seconds=first_s)
            time_s = time_s - first_s
        self._time_s, step_s = time_s, table.step_s or scenario.time.step_s
        duration_s = max(float(time_s[-1]), 0) + step_s
        return {"time.start": start, "time.step_s": step_s, "time.duration_s": duration_s}

    def _covered(self, check: Callable[[float, float], None]) -> BoolArray:
        """Which steps to estimate. Times that only M meters vouch for cannot stop the run."""
        time_s, kept = self._time_s, self._recording.table.attested
        try:
            check(time_s[0], time_s[-1])
        except ScenarioError:
            check(time_s[kept][0], time_s[kept][-1])
            warn(
                f"{self._recording.path}: {counted(int((~kept).sum()), 'step')} at its ends left "
                "out, since too few meters report there and the forecast does not reach so far"
            )
            return kept
        return np.ones_like(kept)

    def signals(self) -> Iterator[tuple[float, Outputs]]:
        """Each time with what was reported and ordered."""
        orders = self._recording.commands(self.models.known_inverters)
        steps = zip(self._time_s, self._recording.steps(), orders, strict=False)
        for time_s, (reported, rows), commands in compress(steps, self._kept):
            read = zip((*attr.REPORTED, *attr.SUBSTATION_MEASURED), (*reported, *rows), strict=True)
            yield float(time_s), dict(read) | command_signals(commands)


def store_estimates(
    scenario: Scenario,
    table: Path,
    folder: Path,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    origin: str = "scenario",
) -> None:
    """Run the estimators on recorded telemetry, into a results folder."""
    RUN_FOLDER.refuse_occupied(folder, overwrite)
    notes: Notes = {}
    with noting_warnings(notes):
        telemetry = Telemetry(scenario, table, origin)
    scenario, models = telemetry.scenario, telemetry.models
    store = Store(
        scenario, models, notes, has_truth=False, progress=progress, steps=telemetry.steps
    )
    with store.writing(folder, overwrite):
        play(models, telemetry.signals(), store, only=["estimators"])
