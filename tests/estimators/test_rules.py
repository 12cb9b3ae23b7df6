"""Each special rule of subset-search, on a recorded case that goes worse without it.

A change to the estimator can move a case. ``python benchmarks/rules.py`` then shows another one,
or that the rule is no longer needed.
"""

import re
import sys
from dataclasses import replace
from datetime import datetime
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from helpers import ALL_CHANNELS, models, readings

from feederguard.grid import power_flow

with mock.patch.object(sys, "path", [*sys.path, str(Path(__file__).parents[2] / "benchmarks")]):
    import replay
    import rules

pytestmark = pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
VPQ = "V, P, Q"
# The figure that gets worse, then the grid, what is really the case, the attack and the channels.
CASES = {
    "neighbour_discount": ("rms_mpu", "long line", "right model", "freeze", VPQ),
    "small_feeder_meters": ("rms_mpu", "weak line", "moved open point", "none", "V"),
    "withheld_power_nll": ("rms_mpu", "long line", "right model", "withheld powers", VPQ),
    "coincidence_penalty": ("rms_mpu", "weak line", "late meters", "medium", "V"),
    "load_penalty_per_liar": ("rms_mpu", "long line", "right model", "medium", "V"),
    "forged_break_lies": ("missed", "long line", "right model", "from the start", VPQ),
    "confirmed_model_penalty": ("rms_mpu", "long line", "right model", "freeze", VPQ),
    "level_penalty_per_liar": ("rms_mpu", "long line", "right model", "freeze", VPQ),
    "level_change_penalty": ("rms_mpu", "stiff line", "longer lines", "medium", VPQ),
    "level_review_confidence": ("rms_mpu", "weak line", "moved open point", "none", "V"),
    "always_listed_meters": ("rms_mpu", "weak line", "right model", "slightly consistent", "V"),
    "restart_rounds": ("missed", "long line", "right model", "from the start", VPQ),
    "first_liar_penalty": ("rms_mpu", "case33bw", "moved open point", "none", "V"),
    "model_error_test_level": ("accused", "long line", "right model", "too many liars", VPQ),
    "max_late_share": ("missed", "long line", "moved open point", "large", VPQ),
    "late_apart_sigmas": ("rms_mpu", "case33bw", "load beyond its bound", "medium", VPQ),
    "late_gap_share": ("accused", "street", "late meters", "none", "V"),
    "mean_weight": ("rms_mpu", "long line", "right model", "slightly consistent", "V"),
    "power_rate": ("missed", "long line", "right model", "silent meters", VPQ),
    "inferred_power_rate": ("rms_mpu", "weak line", "moved open point", "none", "V"),
    "offset_rate": ("rms_mpu", "weak line", "moved open point", "medium", VPQ),
    "learnt_variance_share": ("rms_mpu", "case33bw", "load beyond its bound", "none", VPQ),
    "gross_mean_chi2": ("missed", "weak line", "right model", "small", VPQ),
    "benign_test_chi2": ("rms_mpu", "stiff line", "moved open point", "medium", "V"),
    "unexplained_break_chi2": ("explained", "street", "right model", "too many liars", "V"),
    "forecast_outlier_chi2": (
        "accused",
        "weak line",
        "load against an exact forecast",
        "none",
        VPQ,
    ),
    "masked start": ("missed", "case33bw", "right model", "from the start", "V"),
    "forecast start": ("missed", "long line", "right model", "from the start", "V"),
    "meters first": ("missed", "long line", "moved open point", "large", VPQ),
    "forged restart": ("missed", "long line", "moved open point", "large", VPQ),
    "uninflated rival": ("rms_mpu", "long line", "right model", "freeze", VPQ),
    "reversed rivals": ("rms_mpu", "long line", "unknown customers", "medium", "V"),
    "distinct rivals": ("rms_mpu", "case33bw", "right model", "one liar", VPQ),
    "explained steps": ("rms_mpu", "long line", "right model", "freeze", VPQ),
    "offsets in the mean": ("rms_mpu", "long line", "moved open point", "large", "V"),
    "imputing": ("missed", "long line", "right model", "silent meters", VPQ),
    "damping": ("failed", "very weak line", "right model", "too many liars", "V"),
    "refit": ("failed", "weak line", "right model", "too many huge powers", VPQ),
    "unconfirmed lies": ("accused", "long line", "moved open point", "medium", VPQ),
    "identification test": ("accused", "long line", "right model", "too many liars", VPQ),
    "model averaging": ("rms_mpu", "long line", "right model", "freeze", VPQ),
    "ties": ("rms_mpu", "long line", "right model", "freeze", VPQ),
    "winsorising": ("rms_mpu", "weak line", "right model", "huge powers", VPQ),
}


def recorded(grid, *case):
    return rules.recorded(grid, *case, 700 + list(rules.GRIDS).index(grid))


@pytest.mark.parametrize(
    "rule",
    sorted(rules.RULES.keys() - {"wide_bounds_penalty", "benign_penalty_share", "false powers"}),
)
def test_a_case_goes_worse_without(rule):
    figure, *case = CASES[rule]
    day = recorded(*case)
    assert day.play(rules.RULES[rule])[figure] > 1.1 * day.play({})[figure]


def on_a_weak_grid(keys, told, feeder=None):
    source, keys = replay.source_of(replay.CIGRE), keys | {"estimation.max_attacked": 3}
    day = replay.Day.simulate(source, datetime(2016, 11, 15), 21, keys, feeder)
    return rules.Replayed.of(day.told(told))


def test_loads_with_wide_bounds_do_not_stand_in_for_a_moved_open_point():
    feeder, tie, line = replay.with_open_point(replay.source_of(replay.CIGRE))
    keys = {"reality.opened": [line], "reality.closed": [tie]}
    day = on_a_weak_grid(keys, {"meters.channels": ["vm_pu"]}, feeder)
    assert day.play({})["accused"] == 0 < day.play(rules.RULES["wide_bounds_penalty"])["accused"]


def test_unknown_customers_get_the_benefit_of_the_doubt():
    lie = rules.lie("bias", 0.05, start_s=0)
    day = on_a_weak_grid({"reality.unknown_share": 0.2}, {"attacks": lie})
    assert day.play(rules.RULES["benign_penalty_share"])["rms_mpu"] > 1.1 * day.play({})["rms_mpu"]


def test_a_tie_is_reported_and_names_no_honest_meter():
    day = recorded("long line", "right model", "freeze", VPQ)
    estimator = rules.SubsetSearch(day.knowledge)
    estimates = [estimator.step(sent) for sent in day.readings]
    tied = [k for k, e in enumerate(estimates) if any("equally well" in f for f in e.findings)]
    assert tied
    assert not any((estimates[k].suspect & ~day.lying[k]).any() for k in tied)


def test_a_large_suspicion_that_names_nobody_has_a_finding():
    reasons = 0
    for grid, attack in product(["long line", "street"], ["freeze", "too many liars", "ramp"]):
        day = recorded(grid, "right model", attack, VPQ)
        for estimate in map(rules.SubsetSearch(day.knowledge).step, day.readings):
            if (estimate.suspicion[~estimate.suspect] >= 8).any():
                said = " ".join(estimate.findings)
                reasons += "misfits, but is not named" in said
                assert re.search("is not named|equally well|fit an earlier step", said)
    assert reasons


def test_a_step_that_names_a_meter_does_not_say_that_neither_is_named():
    day, ties = recorded("long line", "right model", "freeze", VPQ), []
    estimator = rules.SubsetSearch(replace(day.knowledge, max_attacked=7))
    for sent in day.readings:
        estimate = estimator.step(replace(sent, vm_pu=np.r_[9.0, sent.vm_pu[1:]]))
        assert estimate.suspect[0]
        ties += [text for text in estimate.findings if "equally well" in text]
    assert ties
    assert all("around bus" in text and "neither" not in text for text in ties)


def test_liars_who_shift_load_among_themselves_do_not_pass_for_a_wrong_model():
    tables = {"meters": {"channels": ALL_CHANNELS}, "loads": {"bounds": {"p_max_mw": 0.016}}}
    tables |= {"estimation": {"max_attacked": 3, "intervals": False}, "inverters": {"at": "none"}}
    knowledge = models("line:24", **tables).knowledge()
    flow, (p_mw, q_mvar, generation_mw) = power_flow(knowledge.feeder), knowledge.forecast.at(0)
    true_pu = flow.solve(p_mw - generation_mw, q_mvar).vm_pu
    false_mw = p_mw - generation_mw + np.r_[np.zeros(21), 0.04, -0.02, -0.02]
    lying = np.arange(24) >= 21
    sent = np.where(lying, flow.solve(false_mw, q_mvar).vm_pu, true_pu), false_mw, q_mvar
    day = rules.Replayed(knowledge, [readings(knowledge, sent)], true_pu[None], lying[None])
    assert day.play({})["rms_mpu"] < 0.1 < 1 < day.play(rules.RULES["false powers"])["rms_mpu"]
