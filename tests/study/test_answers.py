"""Harm, labels and detectors' scores, on balanced and unbalanced grids."""

import numpy as np
import pandas as pd
import pytest
from circuits import four_wire
from helpers import ALL_CHANNELS
from scipy.stats import mannwhitneyu

import feederguard
from feederguard.errors import FeederguardWarning, ScenarioError
from feederguard.estimators import Estimate
from feederguard.estimators.registry import METHODS
from feederguard.results.scores.ranking import Ranking
from feederguard.scenario.check import check_scenario
from feederguard.scenario.description import describe
from feederguard.study.run import score_run
from feederguard.study.twin import twin_of

FOOLED = {
    "grid": {"source": "line:6"},
    "time": {"start": "2016-06-21T12:00:00", "duration_s": 600},
    "loads": {"generation_scale": 2},
    "attacks": [{"kind": "bias", "meters": [6], "value": 0.15, "start_s": 120}],
    "estimation": {"methods": ["raw"]},
    "operator": {"trusts": "raw", "curtail_step": 0.3},
}
HARM = ("violation_s", "curtailed_kwh", "tap_moves")


def scenario(changes=None):
    return feederguard.Scenario.parse(FOOLED, origin="test").replace(changes or {})


def area_by_ranks(scores, lying):
    return mannwhitneyu(scores[lying], scores[~lying]).statistic / lying.sum() / (~lying).sum()


class Detector:
    """Doubts a reading by its distance from the median, and gives no voltages."""

    def __init__(self, knowledge):
        pass

    def step(self, readings):
        doubt = abs(readings.vm_pu - np.nanmedian(readings.vm_pu))
        named = np.arange(len(doubt)) < 2
        return Estimate(
            suspect=doubt > 0.05, suspicion=doubt, inverter_suspect=named, findings=("odd",)
        )


class Band:
    """Gives intervals without announcing them."""

    def __init__(self, knowledge):
        pass

    def step(self, readings):
        return Estimate(readings.vm_pu, vm_low_pu=readings.vm_pu - 1, vm_high_pu=readings.vm_pu + 1)


@pytest.fixture(autouse=True)
def plug_ins(monkeypatch):
    monkeypatch.setattr(METHODS, "_added", {"detector": Detector, "band": Band})


def test_harm_is_the_run_minus_the_same_run_without_attacks():
    attacked, calm = feederguard.run(scenario()), feederguard.run(scenario({"attacks": []}))
    expected = {key: attacked.summary["feeder"][key] - calm.summary["feeder"][key] for key in HARM}
    assert attacked.summary["harm"] == pytest.approx(expected)
    assert min(expected["curtailed_kwh"], expected["tap_moves"]) > 0
    pd.testing.assert_frame_equal(attacked.twin, calm.signals[["time_s", "bus", "vm_pu"]])
    assert (calm.twin, calm.summary["harm"]) == (None, dict.fromkeys(HARM, 0))
    shared = score_run(scenario(), twin=score_run(twin_of(scenario())))
    assert shared["harm"] == attacked.summary["harm"]


def test_a_twin_runs_only_where_it_is_wanted_and_can_differ():
    assert "harm" not in score_run(scenario({"twin": False}))
    assert twin_of(scenario({"operator": None})) is None
    tripped = {"operator": None, "attacks": [{"kind": "trip", "meters": [6]}]}
    summary = score_run(scenario(tripped))
    assert summary["harm"]["curtailed_kwh"] > 0.1
    assert summary["attack"] == {
        "lying_meters": 0,
        "most_lying_at_once": 0,
        "attacked_inverters": 1,
    }


def test_a_detector_without_voltages_is_scored_by_meter(tmp_path):
    attacks = [
        {"kind": "bias", "meters": ["house2"], "value": 0.1, "start_s": 120},
        {"kind": "noise", "meters": ["house4"], "value": 0.004, "start_s": 300},
        {"kind": "dropout", "meters": ["house3"], "stop_s": 180},
        {"kind": "curve-invert", "meters": ["house1"], "start_s": 240},
    ]
    changes = {
        "grid.source": four_wire(tmp_path / "street.dss", seed=1, houses=7),
        "attacks": attacks,
        "operator": None,
        "estimation.methods": ["detector"],
    }
    results = feederguard.run(scenario(changes))
    summary, scores = results.summary, results.summary["methods"]["detector"]
    rows = results.estimates.merge(results.signals, on=["time_s", "bus", "phase"])
    columns = ["suspect", "suspicion", "lying", "inverter_suspect", "inverter_attacked"]
    meters = rows.groupby(["time_s", "bus"])[columns].max()
    assert (summary["customers"], len(meters), summary["ports"] * 10) == (7, 70, len(rows))
    assert summary["ports"] > 7
    assert summary["broken_assumptions"] == {}  # the three phases of house2 count once
    assert summary["attack"] == {
        "lying_meters": 2,
        "most_lying_at_once": 2,
        "attacked_inverters": 1,
    }
    assert summary["silent_meters"] == [{"bus": "house3", "steps": 3}]
    assert summary["findings"] == {"detector": {"odd": 10}}
    assert (scores["accusations"], scores["precision"], scores["recall"]) == (8, 1, 8 / 13)
    heard = meters.dropna()
    assert scores["auc"] == pytest.approx(area_by_ranks(heard.suspicion, heard.lying))
    assert 0.5 < scores["auc"] < 1
    assert scores["inverter_recall"] == 1
    assert scores["inverter_precision"] == 6 / meters.inverter_suspect.sum()
    assert scores["rmse_pu"] is scores["missed_violations"] is scores["unestimated"] is None


def test_a_balanced_grid_has_no_phase_column():
    results = feederguard.run(scenario({"meters.substation": True}))
    tables = results.signals, results.readings, results.estimates, results.twin, results.substation
    assert not any("phase" in table for table in tables)
    assert results.layout["ports"] == {"bus": [*range(1, 7)], "phase": None, "base_v": [400] * 6}


@pytest.mark.parametrize(
    ("size", "decimals", "tolerance"), [(3_000, 1, 1e-12), (400_000, 15, 1e-3)]
)
def test_the_area_under_the_curve_is_that_of_the_ranks(size, decimals, tolerance):
    rng = np.random.default_rng(0)
    lying = rng.random(size) < 0.02
    drifting = rng.normal(lying + np.linspace(0, 2, size)).round(decimals)
    scores = np.where(rng.random(size) < 0.3, 0, drifting)  # many ties, as a real detector has
    ranking = Ranking()
    for rows in np.array_split(np.arange(size), 100):
        ranking.add(scores[rows], lying[rows])
    assert ranking.auc == pytest.approx(area_by_ranks(scores, lying), abs=tolerance)
    assert len(ranking._highest) <= 50_000
    false, true = ranking.curve.values()
    assert (false[0], true[0], false[-1], true[-1]) == (0, 0, 1, 1)
    assert np.trapezoid(true, false) == pytest.approx(ranking.auc, abs=0.005)


def test_an_operator_on_intervals_needs_a_method_that_gives_them():
    def operator(trusts):
        return scenario({"operator": {"trusts": trusts, "acts_on": "interval"}})

    for method in ("raw", "detector"):
        with pytest.raises(ScenarioError, match=f"acts_on: .*{method} gives none on line:6"):
            check_scenario(operator(method))
    assert score_run(operator("band"))["feeder"]["curtailed_kwh"] > 0


def test_an_operator_who_trusts_a_detector_is_not_idle_without_a_word():
    with pytest.warns(FeederguardWarning, match="no estimate came"):
        feederguard.run(scenario({"operator.trusts": "detector"}))


def test_the_default_m_fits_the_grid():
    small = {"grid": {"source": "line:4"}, "time": {"duration_s": 120}}
    with pytest.warns(FeederguardWarning, match="lowered from its default of 2 to 1"):
        results = feederguard.run(small)
    assert results.settings["estimation"]["max_attacked"] == 1
    assert results.scores.bound_misses["subset-search"] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"attacks.0.meters": [1, 2, 3]}, "3 meters lie at once, and estimation.max_attacked is 2"),
        ({"attacks.0.value": 10}, "attacks.0: value: 10 pu .* 5% is 0.05"),
        ({"attacks.0.kind": "scale", "attacks.0.value": 0.05}, "5% more is 1.05"),
        ({"meters.averaging_s": 60}, "lower time.step_s"),
        ({"reality.late_s": 60}, "no effect without reality.late_share"),
    ],
)
def test_check_warns(changes, message):
    with pytest.warns(FeederguardWarning, match=message):
        check_scenario(scenario(changes))


@pytest.mark.filterwarnings("error")
def test_silent_meters_and_attacks_in_turn_are_not_too_many_liars():
    attacks = [
        {"kind": "dropout", "meters": [1, 2, 3]},
        {"kind": "bias", "meters": [3, 4], "value": 0.1, "stop_s": 120},
        {"kind": "bias", "meters": [5, 6], "value": 0.1, "start_s": 120},
    ]
    assert check_scenario(scenario({"attacks": attacks})).max_attacked == 2


def test_check_and_summary_say_how_tables_were_read_and_what_the_bounds_know(tmp_path):
    (tmp_path / "loads.csv").write_text("time_s,bus,p_kw\n0,6,4\n600,6,5\n")
    recorded = scenario({"loads.profiles": tmp_path / "loads.csv", "meters.channels": ALL_CHANNELS})
    summary, said = feederguard.run(recorded).summary, describe(check_scenario(recorded))
    assert "loads.csv" in summary["understood"][0]
    assert summary["bounds"]["looks_ahead"]
    assert all(line in said for line in (*summary["understood"], summary["bounds"]["knows"]))
    rated = recorded.replace({"loads.bounds": {"p_min_mw": -0.02, "p_max_mw": 0.02}})
    assert not feederguard.run(rated).summary["bounds"]["looks_ahead"]
