"""The audit against brute force on small grids."""

from itertools import combinations

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from circuits import four_wire
from exposure.brute_force import BruteForce
from helpers import ALL_CHANNELS, random_tree
from scipy.optimize import linprog

import feederguard
from feederguard import Scenario
from feederguard.exposure.proof import ProofEffort
from feederguard.grid import power_flow
from feederguard.scenario.models import Models

ROUNDING_PU = 2e-7
CASES = {
    "line": ("line:7", 2, {}),
    "line with powers": ("line:7", 1, {"channels": ALL_CHANNELS}),
    "tree": (1, 1, {"channels": ["vm_pu", "p_mw"], "vm_error_pu": 0.001}),
    "tree with gaps": (2, 1, {"missing": [8], "trusted": [1], "vm_error_pu": 0.001}),
    "meshed four-wire": (3, 1, {"channels": ALL_CHANNELS}),
}


def scenario_of(source, liars=1, meters=None, **tables):
    tables = {"grid": {"source": source}, "meters": meters or {}, **tables}
    return Scenario.parse({"estimation": {"max_attacked": liars}, **tables}, origin="test")


@pytest.fixture(scope="module", params=CASES)
def case(request, tmp_path_factory):
    (source, liars, meters), folder = CASES[request.param], tmp_path_factory.mktemp("grid")
    if "four-wire" in request.param:
        source = str(four_wire(folder / "street.dss", source, 6, meshed=True))
    elif "tree" in request.param:
        pp.to_json(random_tree(np.random.default_rng(source), 9), folder / "net.json")
        source = str(folder / "net.json")
    scenario = scenario_of(source, liars, meters)
    return scenario, feederguard.audit(scenario, picks=2), BruteForce(Models(scenario).knowledge())


def assert_encloses(low, exact, high):
    assert np.all(low <= exact + ROUNDING_PU)
    assert np.all(exact <= high + ROUNDING_PU)


def test_the_bounds_enclose_the_exact_exposure_closely(case):
    _, audit, brute = case
    low, high = audit.exposure.exposure_low_pu, audit.exposure.exposure_high_pu
    assert_encloses(low, brute.exposure(), high)
    assert np.all(high <= 1.01 * low)


def test_the_bounds_hold_with_no_effort_at_all(case, monkeypatch):
    scenario, _, brute = case
    monkeypatch.setattr(ProofEffort, "for_ports", lambda _: ProofEffort(0, 0))
    exposure = feederguard.audit(scenario, picks=0).exposure
    assert_encloses(exposure.exposure_low_pu, brute.exposure(), exposure.exposure_high_pu)


def test_the_exposure_after_each_pick(case):
    _, audit, brute = case
    for count, step in enumerate(audit.summary["hardening_without_substation"], 1):
        exact = brute.exposure(audit.harden[:count])
        assert_encloses(step["max_low_pu"], exact.max(), step["max_high_pu"])
        assert_encloses(step["mean_low_pu"], exact.mean(), step["mean_high_pu"])


def test_the_first_two_picks_come_near_the_best_pair(case):
    scenario, audit, brute = case

    def benefit(buses):
        before, after = brute.exposure(), brute.exposure(buses)
        return before.max() - after.max() + before.mean() - after.mean()

    candidates = set(brute.feeder.meter_buses.tolist()) - set(scenario.meters.trusted)
    assert len(audit.harden) == 2
    assert benefit(audit.harden) >= 0.9 * max(map(benefit, combinations(candidates, 2))) > 0


def test_the_worst_pair_looks_alike_at_all_other_meters(case):
    scenario, audit, brute = case
    pair, summary = audit.summary["worst_pair"], audit.summary
    difference = np.r_[pair["p_mw"], pair["q_mvar"], pair["vm_source_pu"]]
    relaxed = audit.worst_meters + summary["framed_meters"]
    enforced = brute.knowledge.metered & ~np.isin(brute.feeder.buses, relaxed)
    rows, limits = brute.rows(enforced)
    assert len(audit.worst_meters) == len(summary["framed_meters"]) == summary["max_attacked"]
    assert not set(relaxed) & set(scenario.meters.trusted)
    assert np.all(rows @ difference <= limits * (1 + 1e-5))
    assert np.all(abs(difference) <= brute.span(enforced) * (1 + 1e-5))
    assert (brute.by_state @ difference).max() / 2 == pytest.approx(brute.exposure().max(), 0.006)


def test_a_substation_meter_against_differences_of_power_flows():
    meters = {"substation": True, "substation_power_error": 0, "power_error_mw": 0.0005}
    scenario = scenario_of("line:6", 1, meters)
    knowledge = Models(scenario).knowledge()
    feeder, flow = knowledge.feeder, power_flow(knowledge.feeder)

    def read(state):
        potentials = flow.solve(state[:6], state[6:12], 1 + state[12:]).potentials
        return feeder.substations.measure(potentials).ravel()

    rows = np.array([(read(step) - read(-step)) / 2e-4 for step in 1e-4 * np.eye(13)]).T
    exact = BruteForce(knowledge, (rows, [0.003, 0.0005, 0.0005])).exposure()
    exposure = feederguard.audit(scenario, picks=0).exposure
    np.testing.assert_allclose(exposure.exposure_low_pu, exact, rtol=0.006)
    assert exact[0] < 0.5 * BruteForce(knowledge).exposure()[0]


def test_perfect_meters_and_no_liars_leave_no_exposure():
    audit = feederguard.audit(scenario_of("line:5", 0, {"vm_error_pu": 0}))
    assert audit.exposure.exposure_high_pu.max() < ROUNDING_PU
    assert audit.worst_meters == audit.worst_scenario["attacks"] == []


def deepest(brute, port, vm_pu, state, limit_pu, fixed):
    """How far below a limit one of two look-alike states can be, with the other not below it.

    ``vm_pu`` is the port's voltage in ``state``. With ``fixed``, that is the other state.
    """
    row, band = brute.by_state[port], brute.knowledge.source_band_pu
    box = np.c_[np.r_[brute.low.T.ravel(), 1 - band], np.r_[brute.high.T.ravel(), 1 + band]]
    box -= state[:, None]
    depths = [0.0]
    for relaxed in brute.choices():
        rows, limits = brute.rows(~np.isin(brute.feeder.meter_of, list(relaxed)))
        inside = np.r_[0 * row, -row]
        result = linprog(
            np.r_[row, 0 * row],
            np.vstack([np.c_[rows, -rows], inside]),
            np.r_[limits, vm_pu - limit_pu],
            bounds=np.vstack([box, 0 * box if fixed else box]),
        )
        depths += [limit_pu - vm_pu - result.fun] if result.success else []
    return max(depths)


@pytest.mark.parametrize("limit_pu", [0.9, 0.95, 0.975])
def test_what_can_be_hidden_or_faked(limit_pu):
    tables = {"loads": {"profiles": "constant"}, "limits": {"vm_min_pu": limit_pu}}
    tables["loads"]["bounds"] = {"p_min_mw": -0.002, "p_max_mw": 0.012}
    scenario = scenario_of("line:5", 1, {"vm_error_pu": 0.001}, **tables)
    built, exposure = Models(scenario), feederguard.audit(scenario, picks=0).exposure
    brute, (load_mw, q_mvar, offered_mw) = BruteForce(built.knowledge()), built.profiles.at(0)
    state = np.r_[load_mw - offered_mw, q_mvar, 1]
    vm_pu = power_flow(built.feeder).solve(load_mw - offered_mw, q_mvar).vm_pu
    for port in (0, 4):
        found = exposure.iloc[port]
        hidden, faked = (deepest(brute, port, vm_pu[port], state, limit_pu, f) for f in (0, 1))
        assert found.hidden_pu <= hidden + ROUNDING_PU
        assert found.faked_pu <= faked + ROUNDING_PU
        assert (found.can_hide, found.can_fake) == (hidden > 0, faked > 0)


def test_a_shallow_violation_can_be_hidden_and_one_beyond_the_linear_model_is_left_open():
    loads = {"profiles": "constant", "bounds": {"p_min_mw": 0, "p_max_mw": 0.012}}
    built = Models(scenario_of("line:6", 2, loads=loads))
    brute, (load_mw, q_mvar, offered_mw) = BruteForce(built.knowledge()), built.profiles.at(0)
    flow, state = power_flow(built.feeder), np.r_[load_mw - offered_mw, q_mvar, 1]
    corner = np.r_[brute.high.T.ravel(), 0.99]
    linear_pu = flow.solve(state[:6], state[6:12]).vm_pu[5] + brute.by_state[5] @ (corner - state)
    exact_pu = flow.solve(*brute.high.T, corner[12:]).vm_pu[5]

    def last(limit_pu):
        scenario = scenario_of("line:6", 2, loads=loads, limits={"vm_min_pu": limit_pu})
        return feederguard.audit(scenario, picks=0).exposure.iloc[5]

    assert exact_pu < linear_pu - 0.002
    assert last(linear_pu + 0.002).hidden_pu == pytest.approx(0.002, rel=1e-3)
    assert last(linear_pu - 0.001).can_hide is pd.NA
    assert not last(exact_pu - 0.001).can_hide
