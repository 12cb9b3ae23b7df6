"""The words of a run's report are true for each outcome."""

import numpy as np
import pytest
from report.folders import edit_json, part

import feederguard
from feederguard.errors import RunError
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
    assert part(attacked, "h1") == (
        f"1 of 6 meters was attacked. The largest error of subset-search was "
        f"{largest['subset-search']:.2g} pu, against {largest['raw']:.2g} pu for the raw readings."
    )
    assert "reached the readings at bus 4." in part(attacked, "header")
    assert "The operator trusted raw" in part(attacked, "header")


def test_no_attack_and_raw_wins(simulate):
    folder = simulate(meters={"vm_error_pu": 0}, estimation={"methods": ["model-only", "raw"]})
    text = part(folder, "main")
    assert "No meter was attacked." in text
    assert "The lowest RMS error, 0 pu, was that of raw; model-only had" in text
    assert "None of the methods in this run names suspects." in text
    assert "This run has no guaranteed band." in text
    assert "no operator" in text


def test_more_liars_than_allowed_for(simulate):
    attack = {"kind": "bias", "meters": [1, 3, 5], "value": 0.2, "start_s": 900}
    text = part(simulate(attacks=[attack], estimation={"max_attacked": 1}), "main")
    assert "In 5 of 20 steps, more meters lied than the M = 1" in text
    assert "at most M = 1. Broken in 5 of the steps." in text
    assert "subset-search could not explain the readings in 5 of 20 steps" in text


def test_an_attack_on_inverters_is_not_called_no_attack(simulate):
    folder = simulate(attacks=[{"kind": "curve-invert", "meters": [2]}])
    assert "has an attack (curve-invert), which changed no meter's" in part(folder, "header")


def test_absurd_readings_give_readable_words(absurd):
    assert part(absurd, "h1").endswith("against over 10⁶ pu for the raw readings.")
    assert "12 steps of 0.5 s" in part(absurd, "header")


def test_telemetry_claims_no_error_and_no_assumption(recorded):
    text = part(recorded, "main")
    assert "subset-search suspects 1 of 6 meters." in text
    assert "RMS error" not in text
    assert "Held." not in text


def test_a_method_that_never_answers(simulate, own_method):
    folder = simulate(estimation=own_method(lambda readings: Estimate(np.full(6, np.nan))))
    assert part(folder, "h1") == "No meter was attacked. mine gave no estimate."


def test_a_users_interval_is_not_called_guaranteed(simulate, own_method):
    def step(readings):
        return Estimate(readings.vm_pu, None, readings.vm_pu + 0.1, readings.vm_pu + 0.2)

    folder = simulate(estimation=own_method(step))
    assert "missed the true voltage 120 times" in part(folder, "header")
    names = {trace.name for trace in feederguard.load_results(folder).plot().data}
    assert "interval of mine" in names
    assert "guaranteed band" not in names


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


def test_customers_without_a_band_are_counted(copied):
    edit_json(copied / "layout.json", lambda layout: layout.update(buses_without_intervals=[1, 2]))
    assert "no guaranteed band for 2 of 6 customers" in part(copied, "aside")


def test_rounding_never_hides_an_exception():
    assert [words.percent(x) for x in (0, 1e-9, 0.5, 0.9999, 1)] == [
        *("0%", "<1%", "50%", ">99%", "100%")
    ]
    assert [words.figure(x) for x in (0, 3e-9, 0.000123, 9.99, 1234.5, None)] == [
        *("0", "3.0e-09", "0.00012", "10", "1,234", "–")
    ]
