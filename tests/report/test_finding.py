"""The words of a run's report are true for each outcome."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from circuits import four_wire
from report.folders import edit_json, part, section

import feederguard
from feederguard.errors import FeederguardWarning, RunError
from feederguard.estimators.protocol import Estimate
from feederguard.estimators.registry import METHODS
from feederguard.report import words


@pytest.fixture
def own_method(monkeypatch):
    """Makes ``mine`` a method that steps by the given function, for one test."""

    def register(step):
        known = METHODS.get
        mine = type("Mine", (), {"__init__": lambda *_: None, "step": staticmethod(step)})
        monkeypatch.setattr(METHODS, "get", lambda name: mine if name == "mine" else known(name))
        return {"methods": ["raw", "mine"]}

    return register


def test_an_attack_is_stated_with_the_errors_that_the_tables_hold(attacked):
    results = feederguard.load_results(attacked)
    rows = results.estimates.merge(results.signals, on=["time_s", "bus"])
    largest = (rows["vm_pu_x"] - rows["vm_pu_y"]).abs().groupby(rows["method"]).max()
    secure, raw = (
        f"{words.figure(400 * error)} V ({error:.2g} pu)"
        for error in largest[["subset-search", "raw"]]
    )
    assert f"of subset-search was {secure}, against {raw} for" in section(attacked, "estimators")
    assert "reached the readings at bus 4." in part(attacked, "header")
    assert "The operator trusted raw" in part(attacked, "header")


def test_the_lead_is_what_the_lie_cost(attacked):
    results = feederguard.load_results(attacked)
    moves, kwh = (results.summary["harm"][key] for key in ("tap_moves", "curtailed_kwh"))
    assert part(attacked, "h1") == (
        f"1 of 6 meters was attacked. That cost {kwh:.2g} kWh of curtailed generation and "
        f"{moves} tap moves. Voltages stayed within the limits."
    )
    lowest = results.signals.loc[results.signals["vm_pu"].idxmin()]
    volts = f"{400 * lowest['vm_pu']:.0f} V lowest voltage ({lowest['vm_pu']:.3f} pu)"
    assert f"{volts}, at bus {lowest['bus']}" in part(attacked, "header")


@pytest.mark.parametrize(
    ("run_s", "twin_s", "expected"),
    [
        (900, 0, "That put voltages outside the limits for 15 min, down to"),
        (900, 600, "The attack added 5 min of that."),
        (900, 900, "and no longer than without the attack."),
        (0, 600, "the attack spared 10 min outside the voltage limits"),
        (0, 0, "within the limits, and the attack cost nothing."),
    ],
)
def test_only_what_the_attack_added_is_blamed_on_it(copied, run_s, twin_s, expected):
    def change(summary):
        summary["feeder"] |= {"violation_s": run_s, "vm_min_pu": 0.85 if run_s else 0.95}
        summary["twin"]["violation_s"] = twin_s
        summary["harm"] = {"violation_s": run_s - twin_s, "curtailed_kwh": 0, "tap_moves": 0}

    edit_json(copied / "summary.json", change)
    assert expected in part(copied, "header")


def test_liars_that_change_are_counted_at_once(simulate):
    turns = [
        {
            "kind": "bias",
            "meters": [bus],
            "value": 0.1,
            "start_s": 60 * bus,
            "stop_s": 60 * bus + 60,
        }
        for bus in (1, 2, 3)
    ]
    folder = simulate(attacks=turns, time={"duration_s": 300}, estimation={"methods": ["raw"]})
    assert "3 of 6 meters were attacked, with at most 1 lying at once." in part(folder, "h1")


def test_an_unbalanced_run_counts_meters_and_shows_no_folder(by_phase):
    text = part(by_phase, "main")
    assert "2 of 7 meters were attacked." in text
    assert "The meter at bus house6 was silent in 2 of 6 steps." in text
    assert "the meter at bus house5, and the substation meter at bus busbar" in text
    page = (by_phase / "report.html").read_text(encoding="utf-8")
    assert "street.dss" in text
    assert "Ada Q" not in page
    assert by_phase.parent.name not in page


def test_causes_findings_and_new_assumptions_are_passed_on(copied):
    def change(summary):
        summary["methods"]["subset-search"]["inconsistent_steps"] = 3
        cause = {"cause": "bounds", "steps": 3, "buses": [2], "advice": "Widen loads.bounds."}
        summary["causes"]["subset-search"] = [cause]
        summary["findings"]["subset-search"] = {"the source is high": 4}
        summary["broken_assumptions"] = {"source_outside_band": 2, "of_a_later_release": 1}
        summary["feeder"]["oscillation_pu"] = 0.02

    edit_json(copied / "summary.json", change)
    text = part(copied, "main")
    for expected in (
        "The likely cause in 3 steps, at bus 2: Widen loads.bounds.",
        "In 4 of 20 steps, subset-search found: the source is high.",
        "of its set-point. Broken in 2 of the steps.",
        "(of a later release)",
        "A voltage oscillated by ±8 V (0.02 pu), and none did without the attack.",
    ):
        assert expected in text


def test_a_detector_is_not_blamed_for_giving_no_voltages(simulate, own_method):
    def step(readings):
        high = readings.vm_pu > 1.05
        return Estimate(suspect=high, suspicion=readings.vm_pu, inverter_suspect=np.roll(high, 1))

    attacks = [
        {"kind": "bias", "meters": [4], "value": 0.15},
        {"kind": "curve-invert", "inverters": [5]},
    ]
    methods = own_method(step) | {"methods": ["mine"]}
    folder = simulate(estimation=methods, attacks=attacks, time={"duration_s": 180})
    text = part(folder, "main")
    assert "1 of 6 meters and 1 of 6 inverters were attacked." in text
    assert "mine suspected bus 4" in text
    assert "mine found the inverter at bus 5 off the curve. None of those" in text
    assert "no estimate" not in text
    results = feederguard.load_results(folder)
    (curve,) = (trace for trace in results.plot_roc().data if trace.name == "mine, AUC 1.000")
    assert (0, 100) in zip(curve.x, curve.y, strict=True)
    marks = {trace.name: trace.customdata for trace in results.plot_feeder().data}
    assert marks["inverter attacked"] == marks["inverter suspected by mine"] == (5,)
    assert results.plot_suspects(inverters=True).data[0].y == ("bus 5",)


def test_a_folder_of_format_1_gives_a_whole_report(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "data/results-format-1", tmp_path / "old")
    text = part(folder, "main")
    assert "attacked. Voltages" in part(folder, "h1")
    assert text.count("Held.") == 4  # it checked no more
    assert feederguard.load_results(folder).plot().layout.yaxis.title.text.startswith("Voltage at")


def test_a_run_of_another_period_is_not_compared(copied, absurd):
    shutil.copytree(absurd, copied / "compare" / "other")
    with pytest.warns(FeederguardWarning, match="no complete run of the same grid and period"):
        assert "Outside limits" not in part(copied, "header")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("/home/a b/x.csv: line 3, and /y/z.dss: bad", "x.csv: line 3, and z.dss: bad"),
        ("see 'C:\\Users\\me\\a.csv'", "see 'a.csv'"),
        ("01/02/2016, tcp://host/a/b, use / or kWh/h", None),
    ],
)
def test_paths_lose_their_folders_and_nothing_else_changes(text, expected):
    assert words.without_paths(text) == (expected or text)


def test_no_attack_and_raw_wins(simulate):
    folder = simulate(meters={"vm_error_pu": 0}, estimation={"methods": ["model-only", "raw"]})
    text = part(folder, "main")
    assert "Nothing was attacked." in text
    assert "The lowest RMS error, 0 pu, was that of raw; model-only had" in text
    assert "None of the methods in this run names suspects." in text
    assert "This run has no guaranteed interval." in text
    assert "no operator" in text


def test_more_liars_than_allowed_for(simulate):
    attack = {"kind": "bias", "meters": [1, 3, 5], "value": 0.2, "start_s": 900}
    text = part(simulate(attacks=[attack], estimation={"max_attacked": 1}), "main")
    assert "In 5 of 20 steps, more meters lied than the M = 1" in text
    assert "at most M = 1. Broken in 5 of the steps." in text
    assert "subset-search could not explain the readings in 5 of 20 steps" in text


def test_the_angle_band_is_listed_with_the_steps_that_broke_it(simulate, tmp_path):
    folder = simulate(
        grid={"source": str(four_wire(tmp_path / "street.dss", seed=1, houses=5))},
        time={"duration_s": 180},
        estimation={"methods": ["raw"], "angle_band_deg": 1e-4},
    )
    assert "unbalanced or meshed. Broken in 3 of the steps." in part(folder, "main")


def test_absurd_readings_give_readable_words(absurd):
    assert "against over 10⁶ pu for the raw readings." in section(absurd, "estimators")
    assert "12 steps of 0.5 s" in part(absurd, "header")


def test_telemetry_claims_no_error_and_no_assumption(recorded):
    text = part(recorded, "main")
    assert "subset-search suspects 1 of 6 meters." in text
    assert "RMS error" not in text
    assert "Held." not in text


def test_a_method_that_never_answers(simulate, own_method):
    folder = simulate(estimation=own_method(lambda readings: Estimate(np.full(6, np.nan))))
    assert "mine gave no estimate." in section(folder, "estimators")


def test_a_users_interval_is_not_called_guaranteed(simulate, own_method):
    def step(readings):
        return Estimate(readings.vm_pu, None, readings.vm_pu + 0.1, readings.vm_pu + 0.2)

    folder = simulate(estimation=own_method(step))
    assert "missed the true voltage 120 times" in section(folder, "estimators")
    names = {trace.name for trace in feederguard.load_results(folder).plot().data}
    assert "interval of mine" in names
    assert "guaranteed interval" not in names


@pytest.mark.parametrize(
    ("steps", "start"), [(0, "The run failed before its first step."), (3, "Incomplete run.")]
)
def test_a_failed_run_says_so_first(tmp_path, own_method, steps, start):
    def step(readings):
        if readings.time_s >= 60 * steps:
            raise RunError("out of luck")
        return Estimate(readings.vm_pu)

    with pytest.raises(RunError):
        feederguard.run({"grid": {"source": "line:6"}, "estimation": own_method(step)}, tmp_path)
    assert part(tmp_path, "h1").startswith(start)
    assert "out of luck" in part(tmp_path, "aside")
    assert start in feederguard.load_results(tmp_path)._repr_html_()


def test_customers_without_an_interval_are_counted(copied):
    edit_json(copied / "layout.json", lambda layout: layout.update(buses_without_intervals=[1, 2]))
    assert "no guaranteed interval for 2 of 6 customers" in part(copied, "aside")


def test_rounding_never_hides_an_exception():
    assert [words.percent(x) for x in (0, 1e-9, 0.5, 0.9999, 1)] == [
        *("0%", "<1%", "50%", ">99%", "100%")
    ]
    assert [words.figure(x) for x in (0, 3e-9, 0.000123, 9.99, 1234.5, None)] == [
        *("0", "3.0e-09", "0.00012", "10", "1,234", "–")
    ]
