"""Finding every problem of a scenario without running it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from feederguard.errors import (
    GridError,
    InputError,
    LimitError,
    PowerFlowError,
    Problem,
    ScenarioError,
    name_some,
    warn,
)
from feederguard.estimators.protocol import require_honest_majority
from feederguard.estimators.registry import METHODS
from feederguard.grid.feeder import Feeder
from feederguard.grid.powerflow import power_flow
from feederguard.simulators.setup import Parts
from feederguard.study.advice import warn_of_odd_settings
from feederguard.study.scenario import Scenario, read_scenario_tables, set_keys
from feederguard.study.summary import describe_bounds
from feederguard.tables import accounts, read_bounds

MAX_STEPS = 10_000_000
MAX_ROWS = 2_000_000_000
"""Steps times ports times methods: some tens of gigabytes on disk."""


class _Attempts:
    """Collects the input errors of several actions, to raise them as one."""

    def __init__(self) -> None:
        self._errors: list[InputError] = []

    def __call__(self, action: Callable[[], Any]) -> bool:
        try:
            action()
        except InputError as error:
            self._errors.append(error)
            return False
        return True

    def raise_any(self, origin: str) -> None:
        if errors := self._errors:
            problems = (p.within(file=origin) for error in errors for p in error.problems)
            raise type(errors[0])(*dict.fromkeys(problems))


def check_scenario(scenario: Scenario, origin: str = "scenario", *, run: bool = True) -> Parts:
    """Build every model once, and raise one error with all that failed.

    With ``run`` false, only the estimators and what they need are checked.
    """
    parts, attempt = Parts(scenario), _Attempts()
    with accounts() as parts.understood:
        fits = not run or attempt(lambda: _check_steps(scenario, 1))
        if has_grid := fits and attempt(lambda: parts.feeder):
            _check_on_grid(scenario, parts, attempt, run)
        attempt(lambda: _check_operator(scenario, parts if has_grid else None))
    attempt.raise_any(origin)
    return parts


def check_knowledge(scenario: Scenario, origin: str, feeder: Feeder | None = None) -> Parts:
    """Build only what scores need, on the scenario's grid or on ``feeder``."""
    parts, attempt = Parts(scenario), _Attempts()
    if feeder:
        parts.feeder = feeder
    with accounts() as parts.understood:
        attempt(parts.knowledge)
    attempt.raise_any(origin)
    return parts


def _check_on_grid(scenario: Scenario, parts: Parts, attempt: _Attempts, run: bool) -> None:
    attempt(lambda: power_flow(parts.feeder, scenario.grid.solver))
    attempt(lambda: parts.metered)
    attempt(lambda: _check_substation(parts))
    if run:
        last_s = (scenario.time.steps - 1) * scenario.time.step_s
        attempt(lambda: _check_steps(scenario, parts.feeder.size))
        attempt(lambda: power_flow(parts.reality.feeder, scenario.grid.solver))
        attempt(lambda: parts.profiles.check_covers(0, last_s))
        if Path(scenario.loads.forecast).is_absolute():
            attempt(lambda: parts.knowledge().forecast.check_covers(0, last_s))
        attempt(parts.inverter_attacks)
        attempt(lambda: warn_of_odd_settings(parts, parts.meter_attacks(), last_s))
    if (bounds := scenario.loads.bounds_table) and not attempt(lambda: parts.bounds):
        # Read by itself, so that bad profiles do not hide what is wrong with it.
        attempt(lambda: read_bounds(bounds, parts.feeder.table_buses, scenario.tables.options))
    attempt(lambda: parts.inverters)
    for method in scenario.methods:
        if method in METHODS.names():  # the operator's check speaks of an unknown one
            attempt(partial(_check_method, method, parts))


def _check_method(method: str, parts: Parts) -> None:
    if method == "subset-search":  # this much needs no profiles, which may be what is wrong
        require_honest_majority(method, parts.meter_count, parts.max_attacked)
    parts.prepare(method)


def _check_substation(parts: Parts) -> None:
    if parts.setup.meters.substation and not parts.feeder.substations.size:
        cause = f"{parts.feeder.name} has no busbar with an outgoing line to put the meter on"
        raise ScenarioError(Problem(cause, key="meters.substation"))


def _check_first_flow(parts: Parts, origin: str) -> None:
    p_load_mw, q_mvar, p_available_mw = parts.profiles.at(0)
    flow = power_flow(parts.reality.feeder, parts.setup.grid.solver)
    try:
        flow.solve(p_load_mw - p_available_mw, q_mvar, generation=p_available_mw.astype(complex))
    except PowerFlowError as error:
        raise GridError(Problem(f"{parts.feeder.name}: at 0 s {error}", origin)) from None


def _check_steps(scenario: Scenario, ports: int) -> None:
    time, fix = scenario.time, "raise time.step_s or lower time.duration_s"
    steps = time.duration_s / time.step_s
    if steps > MAX_STEPS:
        cause = f"{steps:,.0f} steps; the limit is {MAX_STEPS:,}; {fix}"
        raise LimitError(Problem(cause, key="time"))
    if (rows := steps * ports * len(scenario.methods)) > MAX_ROWS:
        cause = f"{rows:,.0f} rows of estimates; the limit is {MAX_ROWS:,}; {fix}"
        raise LimitError(Problem(cause, key="time"))


def _check_operator(scenario: Scenario, parts: Parts | None) -> None:
    if (operator := scenario.operator) is None:
        return
    problems = []
    try:
        METHODS.get(operator.trusts)
    except InputError as error:
        raise ScenarioError(*(p.within(key="operator.trusts") for p in error.problems)) from None
    if "disconnect" in operator.actions and "q_mvar" not in scenario.meters.channels:
        cause = "'disconnect' needs inverters to be named; add q_mvar to meters.channels"
        problems.append(Problem(cause, key="operator.actions"))
    if operator.acts_on != "estimate" and (
        lack := _lack_of_intervals(operator.trusts, scenario, parts)
    ):
        cause = f"'{operator.acts_on}' needs intervals{lack}"
        problems.append(Problem(cause, key="operator.acts_on"))
    if problems:
        raise ScenarioError(*problems)


def _lack_of_intervals(method: str, scenario: Scenario, parts: Parts | None) -> str | None:
    """Why an operator would stay idle. It warns where that holds for only some customers."""
    if method == "subset-search" and not scenario.estimation.intervals:
        return "; set estimation.intervals = true"
    if parts is None:
        return None
    try:
        covered = parts.prepare(method).gives_intervals
    except InputError:  # reported with the method
        return None
    if covered is None:  # a plug-in that does not say is tried for one step
        estimate = parts.trial(method)
        if estimate.vm_low_pu is not None or estimate.failed:
            return None
        return (
            f", and {method} gives none on {parts.feeder.name} in a first step; trust "
            "subset-search, or if it gives them later, set gives_intervals = True in its class"
        )
    if not covered.any():
        fix = 'act on "estimate"' if method == "subset-search" else "trust subset-search"
        return f", and {method} gives none on {parts.feeder.name}; {fix}"
    if unseen := parts.buses_of(~covered & ~parts.reality.unknown):
        warn(f"operator.acts_on: {method} has no interval at {name_some('bus', unseen)}")
    return None


def describe(parts: Parts) -> str:
    """What a scenario's automatic choices came to, and how its tables were understood."""
    setup, inverters, feeder = parts.setup, parts.inverters, parts.feeder
    dynamics = f" ({inverters.dynamics(setup.time.step_s)})" if inverters.present.any() else ""
    ports = "" if feeder.phases is None else f", at {feeder.size:,} ports ({_by_phase(feeder)})"
    lines = [
        f"Customers: {feeder.meter_count:,}{ports}. "
        f"Inverters: {inverters.sites.device_count:,}{dynamics}. Steps: {setup.time.steps:,}. "
        f"Solver: {power_flow(parts.reality.feeder, setup.grid.solver).name}. "
        f"M: {parts.max_attacked}.",
        describe_bounds(parts, has_truth=True)["knows"],
        *parts.understood,
    ]
    return "\n".join(lines)


def _by_phase(feeder: Feeder) -> str:
    phases, counts = np.unique(np.asarray(feeder.phases, str), return_counts=True)
    return ", ".join(f"{count:,} on {phase}" for phase, count in zip(phases, counts, strict=True))


def check_file(path: Path, changes: Mapping[str, Any] | None = None) -> Parts:
    """Check a scenario file with dotted keys changed. A wrong key does not hide other faults."""
    origin = str(path)
    data = set_keys(read_scenario_tables(path), changes or {}, origin)
    try:
        scenario = Scenario.parse(data, origin=origin, folder=path.parent)
    except ScenarioError as error:
        try:
            _check_remainder(data, path)
        except InputError as further:
            raise ScenarioError(*error.problems, *further.problems) from None
        raise
    parts = check_scenario(scenario, origin)
    _check_first_flow(parts, origin)
    return parts


def _check_remainder(data: dict[str, Any], path: Path) -> None:
    if remainder := _valid_remainder(data, path.parent):
        check_scenario(remainder, str(path))
    elif gridless := _valid_remainder({**data, "grid": {"source": "line:1"}}, path.parent):
        attempt = _Attempts()
        attempt(lambda: _check_operator(gridless, None))
        attempt.raise_any(str(path))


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
