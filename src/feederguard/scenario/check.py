"""Finding every problem of a scenario without running it."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from feederguard.errors import (
    GridError,
    InputError,
    LimitError,
    PowerFlowError,
    Problem,
    ScenarioError,
    inside,
    name_some,
    warn,
)
from feederguard.estimators.protocol import require_honest_majority
from feederguard.estimators.registry import METHODS
from feederguard.grid.feeder import Feeder
from feederguard.grid.solvers.choice import power_flow
from feederguard.scenario.advice import warn_of_odd_settings
from feederguard.scenario.file import Scenario, read_scenario_tables, set_keys
from feederguard.scenario.models import Models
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


def check_scenario(scenario: Scenario, origin: str = "scenario", *, run: bool = True) -> Models:
    """Build every model once, and raise one error with all that failed.

    With ``run`` false, only the estimators and what they need are checked.
    """
    models, attempt = Models(scenario), _Attempts()
    with accounts() as models.understood:
        fits = not run or attempt(lambda: _check_steps(scenario, 1))
        if has_grid := fits and attempt(lambda: models.feeder):
            _check_on_grid(scenario, models, attempt, run)
        attempt(lambda: _check_operator(scenario, models if has_grid else None))
    attempt.raise_any(origin)
    return models


def check_knowledge(scenario: Scenario, origin: str, feeder: Feeder | None = None) -> Models:
    """Build only what scores need, on the scenario's grid or on ``feeder``."""
    models, attempt = Models(scenario), _Attempts()
    if feeder:
        models.source = feeder
    with accounts() as models.understood:
        attempt(models.knowledge)
    attempt.raise_any(origin)
    return models


def _check_on_grid(scenario: Scenario, models: Models, attempt: _Attempts, run: bool) -> None:
    attempt(lambda: power_flow(models.feeder, scenario.grid.solver))
    attempt(lambda: models.metered)
    attempt(lambda: _check_substation(models))
    if run:
        last_s = (scenario.time.steps - 1) * scenario.time.step_s
        attempt(lambda: _check_steps(scenario, models.feeder.size))
        attempt(lambda: power_flow(models.reality.feeder, scenario.grid.solver))
        attempt(lambda: models.profiles.check_covers(0, last_s))
        if Path(scenario.loads.forecast).is_absolute():
            attempt(lambda: models.knowledge().forecast.check_covers(0, last_s))
        attempt(models.inverter_attacks)
        attempt(lambda: warn_of_odd_settings(models, models.meter_attacks(), last_s))
    if (bounds := scenario.loads.bounds_table) and not attempt(lambda: models.bounds):
        # Read by itself, so that bad profiles do not hide what is wrong with it.
        attempt(lambda: read_bounds(bounds, models.feeder.table_buses, scenario.tables.options))
    attempt(lambda: models.inverters)
    for method in scenario.methods:
        if method in METHODS.names():  # the operator's check speaks of an unknown one
            attempt(partial(_check_method, method, models))


def _check_method(method: str, models: Models) -> None:
    if method == "subset-search":  # this much needs no profiles, which may be what is wrong
        require_honest_majority(method, models.meter_count, models.max_attacked)
    models.prepare(method)


def _check_substation(models: Models) -> None:
    if models.setup.meters.substation and not models.feeder.substations.size:
        cause = f"{models.feeder.name} has no busbar with an outgoing line to put the meter on"
        raise ScenarioError.at(cause, key="meters.substation")


def _check_first_flow(models: Models, origin: str) -> None:
    p_load_mw, q_mvar, p_available_mw = models.profiles.at(0)
    flow = power_flow(models.reality.feeder, models.setup.grid.solver)
    try:
        flow.solve(p_load_mw - p_available_mw, q_mvar, generation=p_available_mw.astype(complex))
    except PowerFlowError as error:
        raise GridError.at(f"{models.feeder.name}: at 0 s {error}", origin) from None


def _check_steps(scenario: Scenario, ports: int) -> None:
    time, fix = scenario.time, "raise time.step_s or lower time.duration_s"
    steps = time.duration_s / time.step_s
    if steps > MAX_STEPS:
        cause = f"{steps:,.0f} steps; the limit is {MAX_STEPS:,}; {fix}"
        raise LimitError.at(cause, key="time")
    if (rows := steps * ports * len(scenario.methods)) > MAX_ROWS:
        cause = f"{rows:,.0f} rows of estimates; the limit is {MAX_ROWS:,}; {fix}"
        raise LimitError.at(cause, key="time")


def _check_operator(scenario: Scenario, models: Models | None) -> None:
    if (operator := scenario.operator) is None:
        return
    problems = []
    with inside(key="operator.trusts"):
        METHODS.get(operator.trusts)
    if "disconnect" in operator.actions and "q_mvar" not in scenario.meters.channels:
        cause = "'disconnect' needs inverters to be named; add q_mvar to meters.channels"
        problems.append(Problem(cause, key="operator.actions"))
    if operator.acts_on != "estimate" and (
        lack := _lack_of_intervals(operator.trusts, scenario, models)
    ):
        cause = f"'{operator.acts_on}' needs intervals{lack}"
        problems.append(Problem(cause, key="operator.acts_on"))
    if problems:
        raise ScenarioError(*problems)


def _lack_of_intervals(method: str, scenario: Scenario, models: Models | None) -> str | None:
    """Why an operator would stay idle. It warns where that holds for only some customers."""
    if method == "subset-search" and not scenario.estimation.intervals:
        return "; set estimation.intervals = true"
    if models is None:
        return None
    try:
        covered = models.prepare(method).gives_intervals
    except InputError:  # reported with the method
        return None
    if covered is None:  # a plug-in that does not say is tried for one step
        estimate = models.first_estimate(method)
        if estimate.vm_low_pu is not None or estimate.failed:
            return None
        return (
            f", and {method} gives none on {models.feeder.name} in a first step; trust "
            "subset-search, or if it gives them later, set gives_intervals = True in its class"
        )
    if not covered.any():
        fix = 'act on "estimate"' if method == "subset-search" else "trust subset-search"
        return f", and {method} gives none on {models.feeder.name}; {fix}"
    if unseen := models.buses_of(~covered & ~models.reality.unknown):
        warn(f"operator.acts_on: {method} has no interval at {name_some('bus', unseen)}")
    return None


def check_file(path: Path, changes: Mapping[str, Any] | None = None) -> Models:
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
    models = check_scenario(scenario, origin)
    _check_first_flow(models, origin)
    return models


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
