from functools import cache

import numpy as np
import pandapower as pp
import pytest
from helpers import ALL_CHANNELS, CIGRE, models, readings

from benchmarks import common
from feederguard import Scenario
from feederguard.errors import DesignError
from feederguard.estimators.method import Method
from feederguard.estimators.subset_search.estimator import SubsetSearch
from feederguard.grid.readers.line import line_net
from feederguard.scenario.models import Models
from feederguard.study.run import score_run

both_channel_sets = pytest.mark.parametrize("channels", [["vm_pu"], ALL_CHANNELS], ids=["V", "VPQ"])
LIE = {"kind": "bias", "place": "cluster", "count": 3, "value": 0.05, "start_s": 3600}


@cache
def honest_day():
    scenario = common.day(common.simbench("rural1"), common.datetime(2016, 8, 9), seed=41)
    scenario = scenario.replace({"estimation.max_attacked": 3})
    return scenario, common.record(scenario)


def attacked_day(channels, *attacks, **changes):
    scenario, steps = honest_day()
    scenario = scenario.replace({"meters.channels": channels, "attacks": list(attacks), **changes})
    return scenario, list(common.attack(scenario, steps))


def scores(channels, *attacks, methods=("subset-search", "oracle", "wls"), **changes):
    changes["estimation.methods"] = list(methods)
    return common.score(*attacked_day(channels, *attacks, **changes)).summary()["methods"].values()


def estimates(scenario, steps):
    estimator = SubsetSearch(Models(scenario).knowledge())
    return [estimator.step(common.readings(step)) for step in steps]


@both_channel_sets
@pytest.mark.parametrize("changes", [{}, {"place": "random"}, {"count": 1}, {"probability": 0.5}])
def test_it_matches_the_oracle_and_names_the_liars(channels, changes):
    ours, oracle, wls = scores(channels, LIE | changes)
    assert ours["rmse_pu"] < 1.25 * oracle["rmse_pu"] < wls["rmse_pu"] / 3
    assert min(ours["precision"], ours["recall"]) >= 0.95
    assert ours["detection_delay_s"] == ours["bound_misses"] == ours["unexplained_steps"] == 0


@both_channel_sets
def test_small_lies_are_dropped_too(channels):
    ours, oracle, wls = scores(channels, LIE | {"value": 0.005})
    assert ours["rmse_pu"] < 1.25 * oracle["rmse_pu"] < wls["rmse_pu"]


@both_channel_sets
def test_with_no_attack_it_costs_little_and_accuses_nobody(channels):
    ours, _, wls = scores(channels)
    assert ours["rmse_pu"] < 1.1 * wls["rmse_pu"]
    assert ours["honest_accused_share"] < 0.001


def test_false_powers_are_found():
    lie = LIE | {"channel": ["p_mw", "q_mvar"], "value": 0.3, "count": 2}
    ours, oracle, wls = scores(ALL_CHANNELS, lie)
    assert ours["rmse_pu"] < 1.25 * oracle["rmse_pu"] < wls["rmse_pu"]
    assert min(ours["precision"], ours["recall"]) >= 0.95


@both_channel_sets
def test_suspects_are_cleared_when_the_attack_moves_on(channels):
    first = {"kind": "bias", "meters": [1, 2, 3], "value": 0.3, "stop_s": 9000}
    second = {"kind": "bias", "meters": [7, 12], "value": -0.02, "start_s": 9000, "stop_s": 18_000}
    scenario, steps = attacked_day(channels, first, second)
    for estimate, step in zip(estimates(scenario, steps[:30]), steps, strict=False):
        assert estimate.suspect.tolist() == step.truth.attacked.tolist()


@both_channel_sets
def test_too_many_liars_are_reported(channels):
    scenario, steps = attacked_day(channels, LIE | {"count": 5, "place": "random"})
    assert [e.unexplained for e in estimates(scenario, steps[:12])] == [False] * 4 + [True] * 8


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300, -2.0, 0.45])
@pytest.mark.parametrize("count", [2, 13])
@pytest.mark.parametrize("channel", ["vm_pu", ALL_CHANNELS])
def test_no_reading_crashes_it_or_harms_later_steps(value, count, channel):
    lie = LIE | {"value": value, "count": count, "channel": channel, "stop_s": 7200}
    scenario, steps = attacked_day(ALL_CHANNELS, lie)
    results, calm = (estimates(scenario, s[:24]) for s in (steps, honest_day()[1]))
    for index, (estimate, step) in enumerate(zip(results, steps, strict=False)):
        assert np.isfinite(estimate.vm_pu).all()
        if count == 2 or index >= 8:
            assert abs(estimate.vm_pu - step.truth.values[0]).max() < 0.003
            assert (estimate.suspect == (step.truth.attacked & ~np.isnan(value))).all()
    np.testing.assert_allclose(results[-1].vm_pu, calm[-1].vm_pu, atol=1e-4)


@both_channel_sets
def test_customers_without_a_meter_are_estimated(channels):
    lie = {"kind": "bias", "meters": [8], "value": 0.05}
    silent = {"kind": "dropout", "meters": [5, 7], "channel": channels, "probability": 0.5}
    ours, *_ = scores(channels, lie, silent, **{"meters.missing": [1, 2]})
    assert ours["unestimated"] == ours["bound_misses"] == 0
    assert ours["rmse_pu"] < 0.001
    assert ours["precision"] == ours["recall"] == 1


@pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
@pytest.mark.parametrize("held_voltage", [False, True])
@pytest.mark.slow
def test_on_a_meshed_grid(tmp_path, held_voltage):
    net = line_net(10)
    pp.create_line(net, 12, 20, 0.2, "NAYY 4x150 SE")
    if held_voltage:
        pp.create_gen(net, 5, 0.002, vm_pu=0.995)
    pp.to_json(net, tmp_path / "mesh.json")
    tables = {
        "grid": {"source": tmp_path / "mesh.json"},
        "time": {"duration_s": 240},
        "inverters": {"at": "none"},
        "meters": {"channels": ALL_CHANNELS},
        "attacks": [{"kind": "bias", "meters": [9, 10], "value": 0.05}],
    }
    ours = score_run(Scenario.parse(tables, origin="test"))["methods"]["subset-search"]
    assert ours["rmse_pu"] < 0.0015
    assert ours["precision"] == ours["recall"] == 1
    assert not ours["bound_misses"]


def test_it_needs_an_honest_majority():
    with pytest.raises(DesignError, match="N = 4 for M = 2"):
        SubsetSearch(
            models("line:5", meters={"missing": [1]}, estimation={"max_attacked": 2}).knowledge()
        )


def test_our_least_squares_is_pandapowers():
    scenario, steps = attacked_day(ALL_CHANNELS, LIE | {"value": 0.01})
    knowledge, step = Models(scenario).knowledge(), common.readings(steps[48])
    ours, theirs = (Method(name, knowledge).step(step) for name in ("wls", "pandapower-wls"))
    np.testing.assert_allclose(ours.vm_pu, theirs.vm_pu, atol=1e-4)
    assert abs(ours.vm_pu - steps[48].truth.values[0]).max() > 0.001


@pytest.mark.parametrize(
    "name",
    ["pandapower-lnr", "pandapower-lav", pytest.param("pandapower-shgm", marks=pytest.mark.slow)],
)
def test_pandapowers_robust_estimators_withstand_a_lone_liar(name):
    scenario, steps = attacked_day(ALL_CHANNELS, LIE | {"count": 1})
    estimate = Method(name, Models(scenario).knowledge()).step(common.readings(steps[48]))
    assert not estimate.failed
    assert abs(estimate.vm_pu - steps[48].truth.values[0]).max() < 0.002
    assert estimate.suspect is None or (estimate.suspect == steps[48].truth.attacked).all()


def test_a_failure_of_pandapower_is_counted_as_one(monkeypatch):
    monkeypatch.setattr("pandapower.estimation.estimate", lambda *_, **__: {"success": False})
    knowledge = models().knowledge()
    estimate = Method("pandapower-wls", knowledge).step(readings(knowledge, np.ones((3, 8))))
    assert estimate.failed
    assert np.isnan(estimate.vm_pu).all()


def noon(source, methods=("subset-search",), **tables):
    tables["grid"] = {"source": source}
    tables["time"] = {"start": "2016-06-21T12:00:00", "duration_s": 900}
    tables["estimation"] = {"methods": list(methods), **tables.get("estimation", {})}
    return score_run(Scenario.parse(tables, origin="test"))["methods"].values()


def test_one_meter_and_a_high_loop_gain():
    ours, model = noon(
        "line:12",
        ["subset-search", "model-only"],
        loads={"generation_scale": 10, "forecast": "exact"},
        inverters={"rating_mva": 0.1, "curve": "vde4105"},
        meters={"missing": list(range(2, 13))},
        estimation={"max_attacked": 0},
    )
    assert ours["rmse_pu"] < 1.5 * model["rmse_pu"] < 0.005


@pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
def test_voltage_dependent_loads_count_once(tmp_path):
    net = line_net(8)
    net.load[["p_mw", "const_z_p_percent", "const_z_q_percent"]] = [0.015, 100.0, 100.0]
    pp.to_json(net, tmp_path / "zip.json")
    tables = {"loads": {"profiles": "constant"}, "inverters": {"at": "none"}}
    (ours,) = noon(tmp_path / "zip.json", meters={"channels": ALL_CHANNELS}, **tables)
    assert ours["rmse_pu"] < 0.0008
    assert ours["accusations"] == 0


@pytest.mark.parametrize("seed", range(3))
def test_a_stated_tolerance_keeps_model_errors_from_looking_like_lies(seed):
    (ours,) = noon(
        "pandapower:case33bw",
        seed=seed,
        loads={"profiles": "constant"},
        meters={"channels": ALL_CHANNELS},
        attacks=[{"kind": "bias", "count": 1, "value": 0.05}],
        estimation={"impedance_error": 0.2, "impedance_tolerance": 0.2},
    )
    assert ours["precision"] == ours["recall"] == 1
    assert ours["bound_misses"] == 0


def test_an_honest_meter_between_two_quiet_liars_is_not_named():
    attacks = [{"kind": "bias", "meters": [35, 36], "value": 0.01}]
    (ours,) = noon(CIGRE, meters={"channels": ALL_CHANNELS}, attacks=attacks)
    assert ours["honest_accused_share"] == 0
