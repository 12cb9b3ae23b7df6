"""A world that differs from what the estimators are told, and meters in the field."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from circuits import four_wire
from helpers import ALL_CHANNELS, runpp

import feederguard
from feederguard.devices.averaging import SlidingMean
from feederguard.errors import FeederguardWarning, ScenarioError
from feederguard.estimators import Estimate
from feederguard.estimators.registry import METHODS
from feederguard.grid.readers.line import line_net
from feederguard.study.run import score_run

BASE = {
    "grid": {"source": "line:8"},
    "time": {"start": "2016-06-21T12:00:00", "duration_s": 360},
    "meters": {"channels": ALL_CHANNELS},
    "estimation": {"methods": ["raw"]},
}
EXACT = {"meters.vm_error_pu": 0, "meters.power_error_mw": 0}


def scenario(changes):
    return feederguard.Scenario.parse(BASE, origin="test").replace(changes)


def by_bus(results, column):
    return results.signals.pivot(index="time_s", columns="bus", values=column)


@pytest.fixture(scope="module")
def plain():
    return feederguard.run(scenario(EXACT))


@pytest.fixture
def spy(monkeypatch):
    """The method "spy", which keeps all that it is given."""
    seen = []

    class Spy:
        def __init__(self, knowledge):
            seen.append(knowledge)

        def step(self, readings):
            seen.append(readings)
            return Estimate(np.ones(len(readings.vm_pu)))

    monkeypatch.setattr(METHODS, "_added", {"spy": Spy})
    return seen


def test_the_true_grid_is_the_changed_one_and_the_model_is_not(tmp_path, spy):
    net = line_net(6)
    tie = pp.create_line(net, 0, 6, 0.1, "NAYY 4x50 SE", in_service=False)
    pp.to_json(net, tmp_path / "ring.json")
    cut = net.line.index[net.line.to_bus == 6][0]
    reality = {
        "tap_pu": 0.02,
        "line_factor": 1.3,
        "opened": [f"line {cut}"],
        "closed": [f"line {tie}"],
    }
    changes = {
        "grid": {"source": tmp_path / "ring.json", "source_band_pu": 0},
        "loads.profiles": "constant",
        "inverters.at": "none",
        "estimation.methods": ["spy"],
        "reality": reality,
    }
    results = feederguard.run(scenario(changes))
    knowledge, readings = spy[0], spy[-1]
    pd.testing.assert_frame_equal(knowledge.feeder.net.line, net.line, check_dtype=False)
    assert readings.commands.tap_pu == 0
    net.line.loc[[cut, tie], "in_service"] = False, True
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] *= 1.3
    net.ext_grid["vm_pu"] += 0.02
    true = by_bus(results, "vm_pu").iloc[-1]
    np.testing.assert_allclose(true, runpp(net).res_bus.vm_pu[true.index], atol=1e-8)


def test_an_unknown_customer_draws_power_and_nobody_knows_of_it(plain, spy):
    changes = {"reality.unknown_customers": [3], "estimation.methods": ["spy"], **EXACT}
    results = feederguard.run(scenario(changes))
    pd.testing.assert_frame_equal(by_bus(results, "vm_pu"), by_bus(plain, "vm_pu"))
    knowledge, unknown = spy[0], np.arange(8) == 2
    assert (knowledge.metered == ~unknown).all()
    assert (knowledge.inverters.present == ~unknown).all()
    for told in (*knowledge.forecast.at(0), knowledge.bounds.p_max_mw, knowledge.bounds.p_min_mw):
        assert ((told == 0) == unknown).all()
    assert not knowledge.forecast.errors(0).total_variance[np.tile(unknown, 2)].any()
    assert set(results.estimates.bus[results.estimates.vm_pu.isna()]) == {3}
    assert (results.layout["unknown_buses"], results.summary["silent_meters"]) == ([3], [])


def test_declared_means_are_the_truth_and_undeclared_ones_are_not(plain):
    true = by_bus(plain, "vm_pu")
    means = true.rolling(3, min_periods=1).mean()
    declared = feederguard.run(scenario({"meters.averaging_s": 180, **EXACT}))
    hidden = feederguard.run(scenario({"reality.averaging_s": 180, **EXACT}))
    for results, truth in ((declared, means), (hidden, true)):
        np.testing.assert_allclose(by_bus(results, "reported_vm_pu"), means, atol=1e-12)
        np.testing.assert_allclose(by_bus(results, "vm_pu"), truth, atol=1e-12)
    assert abs(means - true).to_numpy().max() > 1e-5


def test_a_mean_counts_its_oldest_step_in_part_and_forgets_a_gap():
    mean = SlidingMean(period_s=150, step_s=60)
    means = [mean.add(np.array([value]))[0] for value in (1, 2, 4, np.nan, 8, 8, 3.0)]
    np.testing.assert_allclose(means, [1, 1.5, 6.5 / 2.5, np.nan, np.nan, np.nan, 15 / 2.5])


def test_late_meters_send_older_readings_and_are_no_liars(plain):
    changes = {"reality": {"late_share": 0.25, "late_s": 100, "vm_offset_pu": 0.002}, **EXACT}
    results, true = feederguard.run(scenario(changes)), by_bus(plain, "vm_pu")
    reported = by_bus(results, "reported_vm_pu") - 0.002
    late = ~np.isclose(reported, true, atol=1e-12, rtol=0).all(axis=0)
    assert late.sum() == 2
    np.testing.assert_allclose(
        reported.loc[:, late], true.shift(2).bfill().loc[:, late], atol=1e-12
    )
    assert not results.signals.lying.any()


def test_averaged_readings_come_with_the_mean_tap(spy):
    operator = {"trusts": "spy", "actions": ["tap"], "tap_delay_s": 0}
    changes = {"meters.averaging_s": 120, "limits.vm_max_pu": 0.99, "operator": operator}
    taps = feederguard.run(scenario(changes)).operator.tap_pu
    assert taps.nunique() > 2
    told = [readings.commands.tap_pu for readings in spy[1:]]
    np.testing.assert_allclose(told, taps.rolling(2, min_periods=1).mean(), atol=1e-15)


@pytest.mark.parametrize(
    ("condition", "assumption", "declaration"),
    [
        ({"tap_pu": 0.025}, "source_outside_band", {"meters.substation": True}),
        ({"unknown_share": 0.2}, "unmetered_power_outside_share", {"loads.unmetered_share": 0.3}),
        (
            {"line_factor": 1.1, "line_error": 0.05},
            "impedance_outside_tolerance",
            {"estimation.impedance_tolerance": 0.16},
        ),
        ({"vm_error_pu": 0.005}, "meter_error_outside_bound", {"meters.vm_error_pu": 0.005}),
        ({"averaging_s": 180}, "averaging_not_declared", {"meters.averaging_s": 180}),
        ({"late_share": 0.1}, "too_many_late_meters", {"estimation.late_meters": 1}),
    ],
)
def test_a_condition_breaks_its_assumption_until_it_is_declared(condition, assumption, declaration):
    changed = scenario({"reality": condition})
    assert score_run(changed)["broken_assumptions"] == {assumption: 6}
    summary = score_run(changed.replace({"estimation.methods": ["subset-search"], **declaration}))
    assert summary["broken_assumptions"] == {}
    scores = summary["methods"]["subset-search"]
    assert (scores["bound_misses"], scores["inconsistent_steps"]) == (0, 0)


def test_an_angle_outside_its_band_is_a_broken_assumption(tmp_path):
    street = scenario({"grid.source": four_wire(tmp_path / "street.dss", seed=1, houses=6)})
    assert score_run(street)["broken_assumptions"] == {}
    narrow = street.replace({"estimation.angle_band_deg": 1e-4})
    assert score_run(narrow)["broken_assumptions"] == {"angle_outside_band": 6}


def test_a_trusted_meter_is_never_late(plain):
    results = feederguard.run(scenario({"reality.late_share": 1, "meters.trusted": [4], **EXACT}))
    on_time = (by_bus(results, "reported_vm_pu") == by_bus(plain, "vm_pu")).all()
    assert on_time.index[on_time].tolist() == [4]


def test_a_measured_mean_does_not_allow_for_any_tap():
    changes = {"meters.substation": True, "reality.tap_pu": 0.15}
    assert score_run(scenario(changes))["broken_assumptions"] == {}
    averaged = scenario({**changes, "meters.averaging_s": 180})
    assert score_run(averaged)["broken_assumptions"] == {"source_outside_band": 6}


@pytest.mark.parametrize("opened", [0, 1])
def test_the_substation_keeps_its_rows_when_one_of_its_lines_is_open(tmp_path, opened):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_lines(net, [0, 0, 1], [1, 2, 2], 0.1, "NAYY 4x50 SE", in_service=[True, True, False])
    pp.create_loads(net, [1, 2], [0.01, 0.02], [0.002, 0.001])
    pp.to_json(net, tmp_path / "ring.json")
    changes = {
        "grid": {"source": tmp_path / "ring.json", "source_band_pu": 0},
        "loads.profiles": "constant",
        "meters.substation": True,
        "estimation.max_attacked": 0,
        "reality": {"opened": [f"line {opened}"], "closed": ["line 2"]},
    }
    rows = feederguard.run(scenario(changes)).substation.head(2)
    net.line["in_service"] = net.line.index != opened
    expected = runpp(net).res_line.loc[:1, ["p_from_mw", "q_from_mvar"]]
    assert rows.name.tolist() == ["line 0", "line 1"]
    np.testing.assert_allclose(rows[["p_mw", "q_mvar"]], expected, atol=1e-8)
    np.testing.assert_allclose(rows.vm_pu, [1.02, np.nan])


def test_an_unreported_tap_is_named_with_the_key_to_change():
    reality = {"tap_pu": 0.08, "tap_start_s": 120}
    with pytest.warns(FeederguardWarning, match="inconsistent in 4 of 6 steps.*source_band_pu"):
        results = feederguard.run(
            scenario({"reality": reality, "estimation.methods": ["subset-search"]})
        )
    (cause,) = results.summary["causes"]["subset-search"]
    assert (cause["cause"], cause["steps"]) == ("source", 4)
    assert results.summary["broken_assumptions"] == {"source_outside_band": 4}
    rows = results.estimates
    assert (rows.cause.notna() == (rows.verdict == "inconsistent")).all()
    assert results.scores.inconsistent_verdicts.item() == rows.cause.notna().sum()


def test_the_substation_meter_reaches_the_estimator_and_the_folder(spy):
    changes = {"meters.substation": True, "meters.trusted": [2], "estimation.methods": ["spy"]}
    results = feederguard.run(scenario(changes))
    rows = results.substation
    np.testing.assert_array_equal(spy[-1].substation.T, rows.filter(like="reported").tail(1))
    losses_mw = rows.p_mw.to_numpy() - by_bus(results, "p_mw").sum(axis=1).to_numpy()
    assert ((losses_mw > 0) & (losses_mw < 0.001)).all()
    assert (results.layout["trusted_buses"], results.layout["substation_buses"]) == ([2], [0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reality.unknown_customers": [99]}, "reality.unknown_customers: bus 99: not a customer"),
        ({"reality.unknown_customers": [2], "meters.trusted": [2]}, "is in meters.trusted too"),
        ({"reality.unknown_customers": [*range(1, 9)]}, "leaves no customer"),
        ({"meters.trusted": [99]}, "meters.trusted: bus 99: not a customer"),
        ({"reality.opened": ["line 3"]}, "reality: .*cut off"),
        ({"estimation.doubtful_switches": [["line 77"]]}, "doubtful_switches: .*line 77"),
    ],
)
def test_a_condition_that_cannot_be_is_refused_by_its_key(changes, message):
    with pytest.raises(ScenarioError, match=message):
        score_run(scenario(changes))
