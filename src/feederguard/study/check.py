"""Finding every problem of a scenario without running it."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from feederguard.errors import (
    GridError,
    InputError,
    LimitError,
    PowerFlowError,
    ScenarioError,
    warn,
)
from feederguard.estimators.protocol import require_honest_majority
from feederguard.estimators.running import Method
from feederguard.grid.powerflow import power_flow
from feederguard.grid.settings import GRACE_S
from feederguard.simulators.setup import Parts
from feederguard.study.scenario import Scenario, read_scenario_tables
from feederguard.tables import read_bounds

MAX_STEPS = 10_000_000
MAX_ROWS = 2_000_000_000
"""Steps times customers times methods: some tens of gigabytes on disk."""


def check_scenario(scenario: Scenario, origin: str = "scenario", *, run: bool = True) -> Parts:
    """Build every model once, and raise one error with all that failed.

    With ``run`` false, only the estimators and what they need are checked.
    """
    errors: list[InputError] = []

    def attempt(action: Callable[[], Any]) -> bool:
        try:
            action()
        except InputError as error:
            errors.append(error)
            return False
        return True

    parts = Parts(scenario)
    if (not run or attempt(lambda: _check_steps(scenario, 1))) and attempt(lambda: parts.feeder):
        attempt(lambda: power_flow(parts.feeder, scenario.grid.solver))
        attempt(lambda: parts.metered)
        if run:
            last_s = (scenario.time.steps - 1) * scenario.time.step_s
            attempt(lambda: _check_steps(scenario, parts.feeder.size))
            attempt(lambda: parts.profiles.check_covers(last_s))
            if Path(scenario.loads.forecast).is_absolute():
                attempt(lambda: parts.knowledge().forecast.check_covers(0, last_s))
            attempt(parts.meter_attacks)
            attempt(parts.inverter_attacks)
            attempt(lambda: _warn_of_idle_settings(parts, last_s))
        if scenario.loads.bounds != "auto":  # read by itself, so that bad profiles do not hide it
            buses, options = parts.feeder.table_buses, scenario.tables.options
            attempt(lambda: read_bounds(Path(scenario.loads.bounds), buses, options))
        attempt(lambda: parts.inverters.loop_gain)
        for method in scenario.methods:
            attempt(partial(_check_method, method, parts))
    attempt(lambda: _check_operator(scenario))
    if errors:
        problems = dict.fromkeys(f"{origin}: {p}" for error in errors for p in error.problems)
        raise type(errors[0])(*problems)
    return parts


def _check_method(method: str, parts: Parts) -> None:
    if method == "subset-search":  # this much needs no profiles, which may be what is wrong
        liars = parts.setup.estimation.max_attacked
        require_honest_majority(method, int(parts.metered.sum()), liars)
    Method(method, parts.knowledge())


def _warn_of_idle_settings(parts: Parts, last_s: float) -> None:
    setup = parts.setup
    parts.inverters.warn_if_unstable(setup.time.step_s)
    for index, attack in enumerate(setup.attacks):
        if attack.start_s > last_s + GRACE_S:
            warn(f"attacks.{index}: never acts, because the last step is at {last_s:.10g} s")
    if setup.loads.generation_scale not in (0, 1) and not parts.inverters.generator_mva.any():
        warn("loads.generation_scale: has no effect, because the grid has no generators")


def _check_first_flow(parts: Parts, origin: str) -> None:
    p_load_mw, q_mvar, p_available_mw = parts.profiles.at(0)
    try:
        power_flow(parts.feeder, parts.setup.grid.solver).solve(p_load_mw - p_available_mw, q_mvar)
    except PowerFlowError as error:
        raise GridError(f"{origin}: {parts.feeder.name}: at 0 s {error}") from None


def _check_steps(scenario: Scenario, customers: int) -> None:
    time, fix = scenario.time, "raise time.step_s or lower time.duration_s"
    steps = time.duration_s / time.step_s
    if steps > MAX_STEPS:
        raise LimitError(f"time: {steps:,.0f} steps; the limit is {MAX_STEPS:,}; {fix}")
    if (rows := steps * customers * len(scenario.methods)) > MAX_ROWS:
        raise LimitError(f"time: {rows:,.0f} rows of estimates; the limit is {MAX_ROWS:,}; {fix}")


def _check_operator(scenario: Scenario) -> None:
    operator = scenario.operator
    if operator is None or operator.acts_on == "estimate":
        return
    without = operator.trusts in ("raw", "model-only", "wls", "oracle", "observer-bank")
    if without or operator.trusts.startswith("pandapower-") or not scenario.estimation.intervals:
        raise ScenarioError(
            f"operator.acts_on: '{operator.acts_on}' needs intervals; trust subset-search, "
            "with estimation.intervals on"
        )


def describe(parts: Parts) -> str:
    """What a scenario's automatic choices came to."""
    time, inverters, feeder = parts.setup.time, parts.inverters, parts.feeder
    dynamics = f" ({inverters.dynamics(time.step_s)})" if inverters.present.any() else ""
    return (
        f"Customers: {feeder.size:,}. Inverters: {inverters.present.sum():,}{dynamics}. "
        f"Steps: {time.steps:,}. Solver: {power_flow(feeder, parts.setup.grid.solver).name}."
    )


def check_file(path: Path) -> Parts:
    """Check a scenario file. Wrong keys do not hide what is wrong with the rest."""
    data, origin = read_scenario_tables(path), str(path)
    try:
        scenario = Scenario.parse(data, origin=origin, folder=path.parent)
    except ScenarioError as error:
        try:
            if remainder := _valid_remainder(data, path.parent):
                check_scenario(remainder, origin)
        except InputError as further:
            raise ScenarioError(*error.problems, *further.problems) from None
        raise
    parts = check_scenario(scenario, origin)
    _check_first_flow(parts, origin)
    return parts


def _valid_remainder(data: dict[str, Any], folder: Path) -> Scenario | None:
    """The scenario made of those keys that are valid one by one, if its source is."""
    grid = data.get("grid")
    kept: dict[str, Any] = {
        "grid": {"source": grid.get("source") if isinstance(grid, dict) else None}
    }

    def valid(candidate: dict[str, Any]) -> bool:
        try:
            Scenario.parse(candidate, origin="", folder=folder)
        except ScenarioError:
            return False
        return True

    if not valid(kept):
        return None
    for name, table in data.items():
        if name == "attacks" and isinstance(table, list):
            idle = {"kind": "freeze", "count": 0}  # keeps the numbers of the later attacks
            kept[name] = [a if valid({**kept, name: [a]}) else idle for a in table]
        elif isinstance(table, dict):
            for key, value in table.items():
                candidate = copy.deepcopy(kept)
                candidate.setdefault(name, {})[key] = value
                kept = candidate if valid(candidate) else kept
        elif valid({**kept, name: table}):
            kept[name] = table
    return Scenario.parse(kept, origin="", folder=folder)
