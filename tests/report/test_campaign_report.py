"""The statistics and the words of a campaign's report."""

import numpy as np
import pandas as pd
import pytest
from report.folders import campaign_rows, charts, fail, part, store_campaign
from scipy import stats

from feederguard.report import write_report
from feederguard.report.campaign.keys import key_title
from feederguard.report.campaign.seeds import over_seeds, paired_gap

CLEAR = {
    "raw": lambda value, seed: value + 0.001 * seed,
    "subset-search": lambda value, seed: 0.001 + 0.001 * seed,
    "oracle": lambda value, seed: 0.0005,
}


def test_intervals_are_students_over_the_means_of_seeds():
    rng = np.random.default_rng(0)
    rows = campaign_rows(dict.fromkeys("ab", lambda *_: rng.random()), 7, values=(1, 2, 3))
    a, b = rows["rmse_pu"].to_numpy().reshape(3, 7, 2).mean(axis=0).T
    for found, test in [
        (over_seeds(rows, "rmse_pu", ["method"]).loc["a"], stats.ttest_1samp(a, 0)),
        (paired_gap(rows, "rmse_pu", "a", "b"), stats.ttest_rel(b, a)),
    ]:
        ends = found["low"], found["high"]
        assert ends == pytest.approx(tuple(test.confidence_interval(0.95)))


def test_a_sweep_shows_each_values_mean_in_order(tmp_path):
    rows = campaign_rows(CLEAR, 3, values=(0.05, 0.01))
    chart = charts(store_campaign(tmp_path, rows))["sweep-0"]
    assert chart["layout"]["xaxis"]["ticktext"] == ["0.01", "0.05"]
    assert chart["data"][0]["y"] == pytest.approx([0.011, 0.051])


def test_a_point_from_few_runs_says_so_and_no_interval_leaves_its_range(tmp_path):
    rows = campaign_rows(CLEAR, 10)
    rows.loc[(rows["attacks.0.value"] == 0.01) & (rows["seed"] > 0), "precision"] = np.nan
    found = (rows["method"] == "subset-search") & rows["run_id"].isin(
        ["run1-0", "run1-1", "run1-2"]
    )
    rows.loc[found, "detection_delay_s"] = [0, 60, 1200]
    chart = charts(store_campaign(tmp_path, rows))["sweep-0"]
    (precision,) = (trace for trace in chart["data"] if trace["yaxis"] == "y3")
    assert precision["text"] == ["1 of 10", ""]
    assert precision["marker"]["symbol"] == ["circle-open", "circle"]
    assert "n = 10 runs" in chart["layout"]["annotations"][0]["text"]
    text = part(tmp_path, "main")
    assert "7 min 0 s to 35 min 3 of 20 runs" in text
    assert "±" not in text


@pytest.mark.parametrize(
    ("key", "attack", "title"),
    [
        ("attacks.0.value", {"kind": "bias"}, "Size of the lie (pu)"),
        ("attacks.*.value", {"kind": "noise", "channel": ["p_mw"]}, "Size of the lie (MW)"),
        ("attacks.0.value", {"kind": "mine"}, "Size of the attack (in its kind's unit)"),
        ("attacks.1.start_s", {}, "Attack 2: start of the attack (s)"),
        ("operator.tap_delay_s", {}, "Tap delay of the operator (s)"),
        ("liars", {}, "Liars"),
    ],
)
def test_axes_have_words_and_units(key, attack, title):
    assert key_title(key, [{"attacks": [attack]}]) == title


def test_harm_leads_and_is_told_for_each_trusted_method(tmp_path):
    parts = []
    for trusted in ("raw", "subset-search"):
        rows = campaign_rows(CLEAR, 3).assign(**{"operator.trusts": trusted})
        rows["harm.violation_s"] = 900.0 * (rows["attacks.0.value"] > 0.02) * (trusted == "raw")
        parts.append(rows.assign(run_id=trusted + rows["run_id"]))
    rows = pd.concat(parts).assign(**{"harm.curtailed_kwh": 0.0, "harm.tap_moves": 0.0})
    store_campaign(tmp_path, rows, swept=["attacks.0.value", "operator.trusts"])
    text = part(tmp_path, "main")
    assert "harmed the grid in 3 of 12 runs. At worst it added 15 min" in part(tmp_path, "h1")
    assert "trusted subset-search came to harm in none of 6 runs." in text
    assert str(tmp_path.parent) not in text
    lines = {trace["name"]: trace["y"] for trace in charts(tmp_path)["harm-0"]["data"]}
    assert lines == {"operator trusts raw": [0, 900], "operator trusts subset-search": [0, 0]}


def test_a_clear_lead_and_the_worst_run(tmp_path):
    rows = campaign_rows(CLEAR, 5)
    rows.loc[rows["run_id"] == "run1-2", "missed_violations"] = 4
    text = part(store_campaign(tmp_path, rows), "main")
    assert "subset-search had the lowest mean RMS error: 0.003 pu, against 0.032 pu for raw" in text
    assert "holds up over the seeds" in text
    assert text.split("feederguard replay ")[1].split()[1] == "run1-2"


@pytest.mark.parametrize(("seeds", "verdict"), [(1, "too few to tell"), (4, "is not established")])
def test_a_doubtful_lead_is_called_so(tmp_path, seeds, verdict):
    errors = {"raw": lambda _, seed: 0.01 + 0.018 * (seed % 2), "subset-search": lambda *_: 0.02}
    text = part(store_campaign(tmp_path, campaign_rows(errors, seeds)), "header")
    assert "raw had the lowest mean RMS error" in text
    assert verdict in text


def test_failures_gaps_and_criteria_are_stated(tmp_path):
    rows = campaign_rows(CLEAR, 5)
    fail(rows, rows["run_id"] == "run0-3", "the sweep diverged")
    rows.loc[rows["run_id"] == "run0-0", "broken_assumptions"] = "too_many_liars"
    rows = rows[(rows["method"] != "raw") | (rows["attacks.0.value"] > 0.02)]
    criteria = [{"text": "recall is at least 1", "passed": False, "failed_rows": 1, "rows": 9}]
    text = part(store_campaign(tmp_path, rows, total_runs=12, criteria=criteria), "main")
    for expected in (
        "Incomplete campaign. Over 9 runs",
        "The pass criterion failed.",
        "Only 10 of 12 runs finished",
        "1 run failed: 1 with no-convergence.",
        "the sweep diverged",
        "1 of 9 runs broke an assumption",
        "raw took part in 5 of 9 runs",
    ):
        assert expected in text


@pytest.mark.parametrize("kept", [0, 6])
def test_a_campaign_without_a_result(tmp_path, kept):
    rows = campaign_rows(CLEAR, 1)
    fail(rows, rows.index, "no")
    assert part(store_campaign(tmp_path, rows[:kept]), "h1") == "No run gave a result."


def test_methods_that_share_no_run_or_give_no_estimate(tmp_path):
    rows = campaign_rows(CLEAR | {"oracle": lambda *_: np.nan}, 3)
    rows = rows[(rows["method"] == "raw") == (rows["attacks.0.value"] > 0.02)]
    assert "too few to tell" in part(store_campaign(tmp_path, rows), "header")


def test_a_run_that_two_combinations_share_counts_once(tmp_path):
    rows = campaign_rows(CLEAR, 3)
    twins = rows[rows["attacks.0.value"] == 0.05].assign(**{"attacks.0.value": 0.07})
    headline = part(store_campaign(tmp_path, pd.concat([rows, twins])), "h1")
    assert "Over 6 runs" in headline
    assert "0.031 pu for raw" in headline


def test_a_hundred_thousand_rows_give_a_small_report(tmp_path):
    errors = {f"method {n}": lambda value, seed, n=n: value * (n + 1) + seed for n in range(10)}
    rows = campaign_rows(errors, 5, values=np.linspace(0.001, 0.2, 2000))
    assert write_report(store_campaign(tmp_path, rows)).stat().st_size < 6e6
    assert "pooled" in part(tmp_path, "main")
