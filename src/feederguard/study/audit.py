"""Auditing a scenario's feeder: exposure, the worst meters, and what to harden."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from feederguard._base.arrays import FloatArray, IntArray
from feederguard._base.progress import stage
from feederguard._base.version import VERSION
from feederguard.errors import GridError, InputError, LimitError, PowerFlowError, inside
from feederguard.exposure.building import LinearFeeder, linearise
from feederguard.exposure.hardening import Planner
from feederguard.exposure.proof import ProofEffort
from feederguard.exposure.search import Bounds, ExposureSearch
from feederguard.exposure.violations import Verdicts, faked, hidden
from feederguard.grid.feeder import Feeder
from feederguard.results.layout import describe_layout
from feederguard.results.stored.audit import AUDIT_FOLDER, Audit
from feederguard.scenario.file import Scenario
from feederguard.scenario.models import Models

MAX_PORTS = 1_000
"""The linear programmes are dense, and an audit's time grows with the cube of the ports."""
PICKS = 8
_MOST_STATES = 1_500  # of a longer scenario, steps are sampled evenly
_MOST_PLAYED_STEPS = 96  # a step of worst-case costs a hundred of the estimator's


def audit(
    scenario: Scenario,
    out: Path | None = None,
    *,
    overwrite: bool = False,
    picks: int = PICKS,
    origin: str = "scenario",
) -> Audit:
    """Audit a scenario, and store all but the report in ``out``; see ``feederguard.audit``."""
    if isinstance(picks, bool) or not isinstance(picks, int | np.integer) or picks < 0:
        raise InputError.at(f"should be a whole number from 0 (got {picks!r})", key="picks")
    if out is not None:
        AUDIT_FOLDER.refuse_occupied(out, overwrite)
    models = Models(scenario)
    with inside(origin):
        grid = _linearised(models)
    feeder, liars = models.feeder, models.max_attacked
    search = ExposureSearch(grid.model, grid.metering, liars, ProofEffort.for_ports(feeder.size))
    exposure = _exposure_table(feeder, grid, search, scenario)

    planner, candidates = Planner(search), np.flatnonzero(~grid.metering.trusted)
    plan = planner.plan(candidates, picks, "Choosing what to harden")
    of_customers = plan
    if any(meter == feeder.meter_count for meter, _ in plan):
        customers = candidates[candidates < feeder.meter_count]
        of_customers = planner.plan(customers, picks, "Choosing among the customers' meters")
    hardened = plan[-1][1] if plan else search.base
    exposure["hardened_low_pu"], exposure["hardened_high_pu"] = hardened.low, hardened.high

    worst = int(search.base.low.round(9).argmax())
    u, void = search.worst_pair(worst)
    lying = _buses(feeder, np.sort(void[:liars]))
    summary = {
        "format": AUDIT_FOLDER.format,
        "version": VERSION,
        "max_attacked": liars,
        "exposure": _figures(search.base),
        "worst_meters": lying,
        "framed_meters": _buses(feeder, np.sort(void[liars:])),
        "harden": _buses(feeder, np.array([meter for meter, _ in of_customers], np.int64)),
        "hardening": list(_steps(feeder, grid, plan)),
        "hardening_without_substation": list(_steps(feeder, grid, of_customers)),
        "worst_pair": _pair(feeder, grid, worst, u),
        "cautions": list(_cautions(models, search.base)),
        "scenario": scenario.model_dump(mode="json", exclude_none=True, exclude={"attacks"}),
    }
    result = Audit(summary, exposure, describe_layout(models), _worst_toml(scenario, lying))
    return result if out is None else result.save(out, overwrite)


def _linearised(models: Models) -> LinearFeeder:
    feeder, setup = models.feeder, models.setup
    if feeder.size > MAX_PORTS:
        cause = f"has {feeder.size:,} ports, and an audit takes up to {MAX_PORTS:,}"
        raise LimitError.at(f"{cause}; audit each substation's grid by itself", feeder.name)
    stage("Linearising the feeder")
    steps = np.linspace(0, setup.time.steps - 1, min(setup.time.steps, _MOST_STATES)).round()
    models.profiles.check_covers(0, steps[-1] * setup.time.step_s)
    load, reactive, offered = models.profiles.sample(steps * setup.time.step_s).swapaxes(0, 1)
    knowledge = models.knowledge()
    commands = knowledge.inverters.default_commands()
    if setup.operator and "curtail" in setup.operator.actions:
        commands = replace(commands, p_limit_mw=np.zeros(feeder.size))
    try:
        return linearise(knowledge, commands, load - offered, reactive)
    except PowerFlowError as error:
        raise GridError.at(f"at its mean load {error}", feeder.name) from None


def _buses(feeder: Feeder, meters: IntArray) -> list[Any]:
    return feeder.meter_buses[meters].tolist()


def _decided(verdicts: Verdicts) -> Any:
    shown = verdicts.depth_pu > 0
    return pd.arrays.BooleanArray(shown, ~shown & ~verdicts.ruled_out)


def _exposure_table(
    feeder: Feeder, grid: LinearFeeder, search: ExposureSearch, scenario: Scenario
) -> pd.DataFrame:
    stage("Looking for violations to hide or fake")
    hiding, faking = hidden(grid, search, scenario.limits), faked(grid, search, scenario.limits)
    metering = grid.metering
    meter = np.select([metering.trusted, metering.present], ["trusted", "capturable"], "none")
    return pd.DataFrame(
        {
            "bus": feeder.buses,
            **({} if feeder.phases is None else {"phase": feeder.phases}),
            "meter": meter[feeder.meter_of],
            "base_v": feeder.base_v,
            "exposure_low_pu": search.base.low,
            "exposure_high_pu": search.base.high,
            "can_hide": _decided(hiding),
            "can_fake": _decided(faking),
            "hidden_pu": hiding.depth_pu,
            "faked_pu": faking.depth_pu,
            "meters": [_buses(feeder, search.worst_pair(port)[1]) for port in range(feeder.size)],
        }
    )


def _figures(bounds: Bounds) -> dict[str, float]:
    return {
        "max_low_pu": float(bounds.low.max()),
        "max_high_pu": float(bounds.high.max()),
        "mean_low_pu": float(bounds.low.mean()),
        "mean_high_pu": float(bounds.high.mean()),
    }


def _steps(
    feeder: Feeder, grid: LinearFeeder, plan: list[tuple[int, Bounds]]
) -> Iterator[dict[str, Any]]:
    for meter, bounds in plan:
        if meter == feeder.meter_count:
            action, buses = "substation", list(dict.fromkeys(feeder.substations.buses.tolist()))
        else:
            action = "trust" if grid.metering.present[meter] else "add"
            buses = _buses(feeder, np.array([meter]))
        yield {"action": action, "buses": buses, **_figures(bounds)}


def _pair(feeder: Feeder, grid: LinearFeeder, port: int, u: FloatArray) -> dict[str, Any]:
    """The difference of the two states that show the largest exposure."""
    p_mw, q_mvar, source_pu = np.split(2 * u * grid.half_range, [feeder.size, 2 * feeder.size])
    return {
        "bus": feeder.buses.tolist()[port],
        "phase": None if feeder.phases is None else feeder.phases[port],
        "vm_pu": (2 * grid.model.rows[: feeder.size] @ u).tolist(),
        "p_mw": p_mw.tolist(),
        "q_mvar": q_mvar.tolist(),
        "vm_source_pu": source_pu.tolist(),
    }


def _cautions(models: Models, bounds: Bounds) -> Iterator[str]:
    setup, metering = models.setup, bounds.metering
    liars, capturable = models.max_attacked, int(metering.capturable.sum())
    if capturable <= 2 * liars and not metering.trusted.any():
        yield (
            f"With {capturable} meters, {liars} liars leave no honest majority, so only the power "
            "bounds limit the exposure."
        )
    doubts = {
        "estimation.impedance_tolerance": setup.estimation.impedance_tolerance,
        "estimation.doubtful_switches": setup.estimation.doubtful_switches,
        "estimation.doubtful_taps": setup.estimation.doubtful_taps,
        "estimation.late_meters": setup.estimation.late_meters,
        "loads.unmetered_share": setup.loads.unmetered_share,
    }
    if declared := [key for key, value in doubts.items() if value]:
        yield (
            "The audit takes the model and the honest meters to be right. With "
            f"{', '.join(declared)}, the true exposure is larger."
        )
    if setup.meters.substation and not models.feeder.substations.size:
        yield "meters.substation has no effect, because no line leaves a busbar."
    if loose := int((bounds.high > 1.1 * bounds.low * (1 + 1e-6)).sum()):
        yield (
            f"At {loose} ports the search ended with the bounds more than 10% apart. Both hold; "
            "the order of hardening goes by the lower ones."
        )


def _worst_toml(scenario: Scenario, lying: list[Any]) -> str:
    """The scenario with its own attacks replaced by ``worst-case`` on these meters."""
    methods = [name for name in scenario.methods if name != "oracle"] or ["wls"]
    target = "subset-search" if "subset-search" in methods else methods[0]
    attack = {"kind": "worst-case", "meters": lying, "target": target}
    changes: dict[str, Any] = {"attacks": [attack] if lying else []}
    lines = ["The audited scenario, under the strongest attack found for its worst meters."]
    if not lying:
        lines = ["The audited scenario. No meter can lie in it, so there is no attack to play."]
    if scenario.time.steps > _MOST_PLAYED_STEPS:
        changes["time.duration_s"] = _MOST_PLAYED_STEPS * scenario.time.step_s
        lines.append(f"It is cut to {_MOST_PLAYED_STEPS} steps, since each is a search.")
    return "".join(f"# {line}\n" for line in lines) + scenario.replace(changes).to_toml()
