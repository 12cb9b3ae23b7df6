"""Whole runs through mosaik, and what they store."""

import errno
import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import ALL_CHANNELS

import feederguard
from feederguard.errors import (
    FeederguardWarning,
    PowerFlowError,
    ResultsError,
    RunError,
    TableError,
)
from feederguard.estimators import Estimate
from feederguard.estimators.registry import METHODS
from feederguard.grid.readers.line import line_net
from feederguard.results import writer
from feederguard.study.run import score_run

SCENARIOS = Path(__file__).parents[2] / "scenarios"
LIE = {"kind": "bias", "meters": [5, 6], "value": 0.15, "start_s": 300, "stop_s": 900}
SMALL = {"grid": {"source": "line:6"}, "time": {"duration_s": 1200}, "attacks": [LIE]}


def scenario(**changes):
    return feederguard.Scenario.parse(SMALL, origin="test").replace(changes)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    changes = {"limits.vm_min_pu": 0.995, "attacks.0.value": 0.12, "meters.channels": ALL_CHANNELS}
    return feederguard.run(scenario(**changes), tmp_path_factory.mktemp("run"))


def test_the_scores_follow_from_the_tables(results):
    rows = results.estimates.merge(results.signals, on=["time_s", "bus"], suffixes=("", "_true"))
    assert len(rows) == 20 * 6 * 2
    for method, own in rows.groupby("method"):
        scores, error = results.summary["methods"][method], own.vm_pu - own.vm_pu_true
        alarm, violation = ~own.vm_pu.between(0.995, 1.1), ~own.vm_pu_true.between(0.995, 1.1)
        assert scores["rmse_pu"] == pytest.approx(np.sqrt((error**2).mean()))
        assert scores["max_error_pu"] == pytest.approx(error.abs().max())
        assert scores["false_alarms"] == (alarm & ~violation).sum()
        assert scores["missed_violations"] == (violation & ~alarm).sum()
    assert results.summary["feeder"]["violation_s"] == 60 * own.time_s[violation].nunique() > 0
    assert scores["precision"] == scores["recall"] == (own.suspect == own.attacked).all() == 1
    width = (own.vm_high_pu - own.vm_low_pu).median()
    assert scores["median_width_pu"] == pytest.approx(width, rel=0.02)
    for verdict in ("safe", "violated", "undecided"):
        assert scores[f"{verdict}_verdicts"] == (own.verdict == verdict).sum()
    raw = results.summary["methods"]["raw"]
    assert raw["precision"] is raw["bound_misses"] is raw["detection_delay_s"] is None


def test_the_stored_scenario_gives_the_same_numbers(results):
    stored = feederguard.load_scenario(results.folder / "scenario.toml")
    again, other = feederguard.run(stored), feederguard.run(stored.replace({"seed": 1}))
    pd.testing.assert_frame_equal(again.estimates, results.estimates, check_exact=True)
    assert not other.signals.equals(results.signals)


def test_an_attack_on_meters_leaves_the_truth_alone():
    attacked, calm = (feederguard.run(scenario(attacks=a)).signals for a in ([LIE], []))
    pd.testing.assert_frame_equal(attacked.iloc[:, :5], calm.iloc[:, :5], check_exact=True)
    lie = attacked.reported_vm_pu - calm.reported_vm_pu
    np.testing.assert_allclose(lie, 0.15 * attacked.attacked, atol=1e-15)


def test_estimate_on_a_runs_own_readings_repeats_it(results, tmp_path):
    telemetry(results).sample(frac=1, random_state=0).to_csv(tmp_path / "readings.csv", index=False)
    again = feederguard.estimate(
        results.folder / "scenario.toml", tmp_path / "readings.csv", tmp_path / "out"
    )
    pd.testing.assert_frame_equal(again.estimates, results.estimates, atol=1e-9)
    assert again.signals is None
    assert not (again.folder / "signals.parquet").exists()
    assert again.summary["methods"]["subset-search"]["rmse_pu"] is None


def test_the_papers_setting_converges_through_mosaik():
    paper = feederguard.load_scenario(SCENARIOS / "paper.toml")
    results = feederguard.run(paper.replace({"attacks.0.value": 1e9, "attacks.1.value": np.nan}))
    bank = results.estimates.query("method == 'observer-bank'").vm_pu.to_numpy()
    error = abs(bank - results.signals.vm_pu.to_numpy())
    assert error[:5].max() > 1e-4
    assert error[-50:].max() < 1e-8


@pytest.mark.parametrize("name", ["cigre_lv", "simbench_rural1"])
@pytest.mark.slow
def test_raw_raises_false_alarms_where_the_secure_methods_do_not(name):
    methods = score_run(feederguard.load_scenario(SCENARIOS / f"{name}.toml"))["methods"]
    assert methods["raw"]["false_alarms"] >= 100
    assert methods["observer-bank"]["false_alarms"] == methods["subset-search"]["false_alarms"] == 0


@pytest.mark.parametrize(
    ("name", "harm"),
    [
        ("false_alarm", "curtailed_kwh"),
        ("masked_overvoltage", "violation_s"),
        ("false_undervoltage", "violation_s"),
    ],
)
@pytest.mark.slow
def test_trusting_subset_search_removes_the_harm(name, harm):
    shipped = feederguard.load_scenario(SCENARIOS / f"{name}.toml")
    # Steps of two minutes halve the work; the run without the attack is the twin.
    shipped = shipped.replace({"time.step_s": 120})
    fooled = score_run(shipped)
    guarded = score_run(shipped.replace({"operator.trusts": "subset-search", "twin": False}))
    added = fooled["harm"][harm]
    assert added > 50
    assert fooled["feeder"][harm] - guarded["feeder"][harm] >= 0.95 * added
    for summary in (fooled, guarded):  # the estimator follows every command
        assert summary["broken_assumptions"] == {}
        ours = summary["methods"]["subset-search"]
        assert ours["bound_misses"] == ours["inconsistent_steps"] == 0
        assert ours["rmse_pu"] < 0.005


def test_the_model_follows_all_of_the_operators_commands():
    changes = {
        "time.start": "2016-06-21T12:00:00",
        "grid.source_band_pu": 0,
        "grid.line": {"generation_mw": 0.02, "generator_mva": 0.03},
        "loads.forecast": "exact",
        "limits.vm_max_pu": 1.01,
        "operator": {
            "acts_on": "verdict",
            "actions": ["tap", "curtail", "reference"],
            "tap_delay_s": 0,
            "curtail_step": 0.4,
        },
        "estimation.methods": ["model-only"],
    }
    results = feederguard.run(scenario(attacks=[], **changes))
    orders = results.operator
    assert orders.tap_pu.min() < 0 < orders.curtailed_mw.max()
    assert orders.vm_ref_pu.min() < 1
    assert results.summary["feeder"]["curtailed_kwh"] == pytest.approx(
        orders.curtailed_mw.sum() / 0.06
    )
    assert results.summary["feeder"]["tap_moves"] == orders.tap_position.diff().abs().sum()
    assert results.summary["methods"]["model-only"]["max_error_pu"] < 1e-8


def test_broken_assumptions_are_named(tmp_path):
    (tmp_path / "bounds.csv").write_text(
        "bus,p_min_mw,p_max_mw,q_min_mvar,q_max_mvar\n2,0,1e-4,0,1\n"
    )
    changes = {
        "attacks.0.meters": [1, 3, 5],
        "loads.bounds": tmp_path / "bounds.csv",
        "estimation.impedance_error": 0.1,
    }
    with pytest.warns(FeederguardWarning, match="3 meters lie at once"):
        summary = score_run(scenario(**changes))
    expected = {"too_many_liars": 10, "power_outside_bounds": 20, "impedance_outside_tolerance": 20}
    assert summary["broken_assumptions"] == expected
    assert summary["methods"]["subset-search"]["inconsistent_steps"] == 10


def test_absurd_readings_give_valid_json(tmp_path):
    with pytest.warns(FeederguardWarning, match="voltages that no feeder has"):
        feederguard.run(scenario(**{"attacks.0.value": np.inf}), tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["methods"]["raw"]["max_error_pu"] == 1e12
    assert summary["methods"]["subset-search"]["max_error_pu"] < 0.01


def test_a_method_from_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "median_plugin.py").write_text(
        "import numpy as np\n"
        "from feederguard.estimators import Estimate\n"
        "class Median:\n"
        "    def __init__(self, knowledge): self.size = knowledge.feeder.size\n"
        "    def step(self, readings): return Estimate([np.median(readings.vm_pu)] * self.size)\n"
    )
    info = tmp_path / "median_plugin-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: median-plugin\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[feederguard.estimators]\nmedian = median_plugin:Median\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(vars(METHODS), "_installed", type(METHODS)._installed.func(METHODS))
    methods = score_run(scenario(**{"estimation.methods": ["raw", "Median"]}))["methods"]
    assert methods["median"]["false_alarms"] == 0 < methods["raw"]["false_alarms"]


def test_a_method_that_returns_the_wrong_shape(monkeypatch, tmp_path):
    class Short:
        def step(self, readings):
            return Estimate(readings.vm_pu[1:])

    monkeypatch.setattr(METHODS, "_added", {})
    feederguard.register_estimator("short", lambda knowledge: Short())
    with pytest.raises(RunError, match=r"'short' returned vm_pu of shape \(5,\) for 6"):
        feederguard.run(scenario(**{"estimation.methods": ["short"]}), tmp_path)


def test_a_fault_in_a_method_reaches_the_caller_as_it_is(monkeypatch):
    class Faulty:
        def step(self, readings):
            return len(readings.time_s)

    monkeypatch.setattr(METHODS, "_added", {"faulty": lambda knowledge: Faulty()})
    with pytest.raises(TypeError, match="has no len"):
        score_run(scenario(**{"estimation.methods": ["faulty"]}))


def test_a_collapse_names_the_time_and_keeps_the_steps_before(tmp_path):
    (tmp_path / "loads.csv").write_text("time_s,bus,p_mw\n0,6,0.004\n420,6,5\n1200,6,0\n")
    with pytest.raises(PowerFlowError, match=r"at 420 s(.|\n)*steps before that \(7\)"):
        feederguard.run(scenario(**{"loads.profiles": tmp_path / "loads.csv"}), tmp_path / "out")
    results = feederguard.load_results(tmp_path / "out")
    assert not results.complete
    assert results.summary["error"]["code"] == "no-convergence"
    assert results.signals.time_s.max() == 360


def test_a_folder_is_replaced_only_when_asked_and_only_by_a_whole_result(tmp_path, monkeypatch):
    feederguard.run(scenario(), tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ResultsError, match="--overwrite"):
        feederguard.run(scenario(seed=1), tmp_path)

    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(writer.TableWriter, "_flush", full_disk)
        with pytest.raises(RunError, match="No space left"):
            feederguard.run(scenario(seed=1), tmp_path, overwrite=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert feederguard.run(scenario(seed=1), tmp_path, overwrite=True).settings["seed"] == 1
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_users_own_scenario_file_is_never_overwritten(tmp_path):
    (tmp_path / "scenario.toml").write_text(scenario().to_toml())
    with pytest.raises(ResultsError, match=r"holds scenario\.toml but no results"):
        feederguard.run(tmp_path / "scenario.toml", tmp_path, overwrite=True)


def test_results_stream_to_disk_and_look_complete_only_at_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_ROWS_PER_GROUP", 1000)

    def look(done, total):
        assert (tmp_path / ".incomplete" / "estimates.parquet").exists() == (done >= 5)
        with pytest.raises(ResultsError, match="did not finish"):
            feederguard.load_results(tmp_path)
        with pytest.raises(ResultsError, match="another run"):
            feederguard.run(scenario(), tmp_path)

    streamed = feederguard.run(scenario(), tmp_path, progress=look)
    monkeypatch.undo()
    pd.testing.assert_frame_equal(streamed.estimates, feederguard.run(scenario()).estimates)


def test_a_failed_run_never_replaces_a_complete_one(tmp_path):
    feederguard.run(scenario(), tmp_path)
    with pytest.raises(PowerFlowError, match="failed-run"):
        feederguard.run(scenario(**{"grid.line.load_mw": 4}), tmp_path, overwrite=True)
    assert feederguard.load_results(tmp_path).summary["steps"] == 20
    assert not feederguard.load_results(tmp_path / "failed-run").complete


def test_another_tools_summary_is_never_overwritten(tmp_path):
    (tmp_path / "summary.json").write_text('{"accuracy": 1}')
    with pytest.raises(ResultsError, match=r"holds summary\.json but no results"):
        feederguard.run(scenario(), tmp_path, overwrite=True)


def test_warnings_reach_the_user_the_summary_and_the_report(tmp_path):
    net = line_net(8)
    net.line.loc[7, "in_service"] = False
    pp.to_json(net, tmp_path / "cut.json")
    changes = {
        "grid.source": tmp_path / "cut.json",
        "attacks.0.start_s": 5000,
        "attacks.0.stop_s": None,
    }
    for name in ("first", "from the cached grid"):
        with pytest.warns(FeederguardWarning) as caught:
            results = feederguard.run(scenario(**changes), tmp_path / name)
        assert [str(warning.message) for warning in caught] == results.summary["warnings"]
        report = (results.folder / "report.html").read_text(encoding="utf-8")
        assert "load 7: not connected to a slack" in report
        assert "attacks.0: never acts" in report


def telemetry(results):
    return results.readings.rename(columns=lambda name: name.removeprefix("reported_"))


def test_meters_whose_clocks_differ_are_read_as_one_step(results):
    table = telemetry(results)
    skewed = table.assign(time_s=table.time_s + (table.bus - 1) * 1.7)
    with pytest.warns(FeederguardWarning, match="120 times were joined into 20 steps"):
        again = feederguard.estimate(results.folder / "scenario.toml", skewed)
    pd.testing.assert_frame_equal(again.estimates, results.estimates, atol=1e-9)


def test_gaps_in_the_telemetry_join_no_steps(results):
    gappy = telemetry(results).sample(frac=0.4, random_state=0)
    with pytest.warns(FeederguardWarning, match="fewer than half"):
        again = feederguard.estimate(results.folder / "scenario.toml", gappy)
    assert set(again.estimates.time_s) == set(gappy.time_s)


def test_kilowatts_under_p_mw_are_no_attack(results):
    table = telemetry(results)
    with pytest.raises(TableError, match="name the column p_kw"):
        feederguard.estimate(SMALL, table.assign(p_mw=1000 * table.p_mw))
