"""Every score against a number worked out by hand, on three meters with four ports."""

from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from feederguard.estimators.guarantee import advice
from feederguard.results.records import Orders, StepRecord, Truth
from feederguard.results.scores import findings, method, ranking, run
from feederguard.steps.estimators import JudgedEstimate

NAN, INF = np.nan, np.inf
METER_OF = np.array([0, 1, 1, 2])
FEEDER = SimpleNamespace(
    size=4,
    taps={},
    services={},
    meter_count=3,
    meter_of=METER_OF,
    buses=np.array([10, 20, 20, 30]),
    meter_buses=np.array([10, 20, 30]),
    any_by_meter=lambda ports: np.bincount(METER_OF, ports, 3) > 0,
)
LIMITS = SimpleNamespace(vm_min_pu=0.9, vm_max_pu=1.1)
ALWAYS = {"unexplained_steps": 0, "failed_steps": 0}


def marks(text):
    """Read "x.." as True, False, False."""
    return np.array([letter == "x" for letter in text])


def said(**fields):
    """An estimate, with masks as text and vectors as lists."""
    convert = {str: marks, list: np.array}
    fields = {name: convert.get(type(v), lambda v: v)(v) for name, v in fields.items()}
    if "verdict" in fields:
        fields["verdict"] = fields["verdict"].astype(object)
    return JudgedEstimate(**fields)


def true(vm_pu=(1, 1, 1, 1), time_s=0, lying="...", holds=True, **masks):
    vm_pu, lying = np.array(vm_pu, float), marks(lying)
    usual = {"honest": ~lying, "reporting": marks("xxx"), "inverter_attacked": marks("...")}
    return method.GroundTruth(
        time_s=time_s,
        vm_pu=vm_pu,
        violated=(vm_pu < 0.9) | (vm_pu > 1.1),
        lying=lying,
        assumptions_hold=holds,
        **usual | {name: marks(text) for name, text in masks.items()},
    )


def scored(*steps):
    """The scores that apply after steps of (estimate, truth), or of estimates alone."""
    scores, has_truth = method.MethodScores(FEEDER, LIMITS), isinstance(steps[0], tuple)
    for step in steps:
        scores.add(*step if has_truth else (step, None))
    return {name: v for name, v in scores.summary(has_truth).items() if v is not None}


def test_a_voltage_on_a_limit_is_inside():
    found = method.outside(np.array([0.89, 0.9, 1.1, 1.11, NAN]), LIMITS)
    assert found.tolist() == marks("x..x.").tolist()


def test_voltages():
    first = said(vm_pu=[1.2, 0.8, 1.0, NAN]), true([1.2, 1.0, 0.7, 1.2])
    second = said(vm_pu=[1.2, NAN, 1.0, 1.0]), true([1.0, 1.0, 1.0, 0.8])
    third = said(vm_pu=[NAN] * 4), true()
    counts = ALWAYS | {"alarms": 3, "unestimated": 6}
    assert scored(first[0], second[0], third[0]) == counts
    errors = {"rmse_pu": ((3 * 0.2**2 + 0.3**2) / 6) ** 0.5, "max_error_pu": 0.3}
    wrong = {"false_alarms": 2, "missed_violations": 3}
    assert scored(first, second, third) == approx(counts | errors | wrong)
    assert "max_error_pu" not in scored(third)
    for vm_pu, error in ((1.0, 0), (0.75, 0.25)):
        assert scored((said(vm_pu=[vm_pu] * 4), true()))["max_error_pu"] == error


def test_infinite_error_stays_a_number():
    found = scored((said(vm_pu=[INF, 1, 1, 1]), true()))
    assert (found["max_error_pu"], found["rmse_pu"]) == (1e12, 5e11)


def intervals(low, high, verdict=("safe",) * 4, **fields):
    return said(vm_low_pu=low, vm_high_pu=high, verdict=list(verdict), **fields)


def test_truth_misses_on_either_side_and_not_on_an_end():
    estimate = intervals([0.95] * 4, [1.05] * 4)
    for vm_pu, misses in [([0.94, 1, 1, 1], 1), ([1.06, 1.07, 1, 1], 2), ([0.95, 1.05, 1, 1], 0)]:
        found = scored((estimate, true(vm_pu)))
        assert found["bound_misses"] == found["bound_misses_within_assumptions"] == misses


def test_verdicts_and_misses_within_assumptions():
    twice = ["inconsistent", "inconsistent"]
    mixed = intervals([0.9, 0.9, NAN, NAN], [1, 1, NAN, NAN], ["violated", "undecided", *twice])
    plain = intervals([0.9] * 4, [1] * 4, ["safe", "safe", "undecided", "inconsistent"])
    high = [1.05] * 4
    steps = [(mixed, true(high)), (mixed, true(high, holds=False)), (plain, true([1, 1, 1, 2]))]
    counts = ALWAYS | {"median_width_pu": 0.1, "inconsistent_steps": 3}
    counts |= {"safe_verdicts": 2, "violated_verdicts": 2}
    counts |= {"undecided_verdicts": 3, "inconsistent_verdicts": 5}
    assert scored(*(estimate for estimate, _ in steps)) == approx(counts, rel=1e-3)
    misses = {"bound_misses": 2 + 2 + 1, "bound_misses_within_assumptions": (2 + 2) + (1 + 1)}
    assert scored(*steps) == approx(counts | misses, rel=1e-3)


def test_misses_apply_only_where_an_interval_was_promised():
    assert scored((said(verdict=[None] * 4), true())) == ALWAYS
    assert scored(said(verdict=[None, "safe", None, None]))["safe_verdicts"] == 1
    undecided = scored((said(verdict=["undecided"] * 4), true()))
    assert (undecided["inconsistent_steps"], "bound_misses" in undecided) == (0, False)
    inconsistent = scored((said(verdict=["inconsistent"] * 4), true()))
    assert (inconsistent["bound_misses"], inconsistent["bound_misses_within_assumptions"]) == (0, 4)


def test_median_width():
    def median(*widths):
        return scored(intervals([0.0] * 4, list(widths))).get("median_width_pu")

    for width in np.geomspace(1e-8, 1.9, 7):
        assert median(width / 2, width, 2, NAN) == approx(width, rel=6e-4)
    assert median(0.1, 0.2, 0.3, 0.4) == approx(0.2, rel=1e-3)
    assert median(0, 0, 0, 1) == approx(0, abs=2e-9)
    assert median(-1, -1, -1, 0.5) == approx(0.5, rel=1e-3)
    assert median(INF, INF, INF, INF) == 2
    assert median(NAN, NAN, NAN, NAN) is None


def test_accusations_count_meters():
    steps = [
        (said(suspect="x..."), true(time_s=5)),
        (said(suspect="xxx."), true(time_s=10, lying="..x")),
        (said(suspect="...."), true(time_s=10.1, lying=".xx")),
        (said(suspect="x.xx"), true(time_s=10.3, lying=".xx", honest="...")),
        (said(suspect=".xx."), true(time_s=50, lying=".x.")),
    ]
    assert scored(*(estimate for estimate, _ in steps)) == ALWAYS | {"accusations": 7}
    assert scored(*steps) == ALWAYS | {
        "accusations": 7,
        "precision": 3 / 6,
        "recall": 3 / 6,
        "honest_accused_share": 3 / 8,
        "steps_accusing_honest": 2,
        "detection_delay_s": 0.3,
    }
    assert scored(*steps[2:])["steps_accusing_honest"] == 0
    assert scored(*steps[2:])["precision"] == 1
    assert scored(*steps[2:])["recall"] == 3 / 5
    assert scored(steps[3])["detection_delay_s"] == 0
    assert "recall" not in scored(steps[0])


def test_detector_that_names_nobody_is_told_from_no_detector():
    truth = true(lying="x..", inverter_attacked="x..")
    assert scored((said(), truth)) == ALWAYS
    assert scored((said(suspect="...."), truth))["recall"] == 0


def test_inverters():
    steps = [
        (said(inverter_suspect="xxx."), true(inverter_attacked=".xx")),
        (said(inverter_suspect="x..."), true(inverter_attacked="xxx")),
    ]
    named = ALWAYS | {"inverter_accusations": 3}
    assert scored(*(estimate for estimate, _ in steps)) == named
    assert scored(*steps) == named | {"inverter_precision": 2 / 3, "inverter_recall": 2 / 5}


def test_suspicion_is_a_meters_highest_among_those_that_report():
    step = said(suspicion=[2, NAN, 3, 9.0]), true(lying=".x.", reporting="xx.")
    assert scored(step)["auc"] == 1
    assert scored((said(suspicion=[2, 1, 3, 9.0]), true(lying=".x.")))["auc"] == 0.5
    # A step without any suspicion ranks lowest, once the method has shown that it has one.
    blank = said(), true(lying="x..", reporting="x..")
    assert (scored(step, blank)["auc"], scored(blank, step)["auc"]) == (0.5, 1)


def test_steps_and_their_time():
    steps = [
        said(step_ms=100.0, failed=True, unexplained=True),
        said(step_ms=2.0, unexplained=True),
        said(failed=True, unexplained=True),
        said(step_ms=7.0),
    ]
    assert scored(*steps) == {"failed_steps": 2, "unexplained_steps": 3, "ms_per_step": 3}
    assert [scored(*steps[:count])["ms_per_step"] for count in (1, 2)] == [100, 2]


def ranked(honest, lying, pieces=1):
    found = ranking.Ranking()
    scores, lies = np.r_[honest, lying], np.arange(len(honest) + len(lying)) >= len(honest)
    for part in np.array_split(np.random.default_rng(0).permutation(len(scores)), pieces):
        found.add(scores[part], lies[part])
    return found


def test_auc_and_curve():
    found = ranked([NAN, 1, 2, 4], [2, 5])
    assert found.auc == (2.5 + 4) / 8
    assert found.curve == {
        "false_positive_rate": [0, 0, 0.25, 0.5, 0.75, 1],
        "true_positive_rate": [0, 0.5, 0.5, 1, 1, 1],
    }
    found.add(np.array([3.0, 4, -7, 6]), marks("xxx."))
    assert found.auc == approx((2.5 + 4 + 3 + 3.5 + 1) / 25)
    assert ranked([1.0], [NAN]).auc == 0
    assert {ranked(np.arange(n) // 2, [99.0]).auc <= 1 for n in range(1, 60)} == {True}
    for empty in (ranking.Ranking(), ranked([1.0], []), ranked([], [1.0])):
        assert (empty.auc, empty.curve) == (None, None)


def test_long_curve_is_short_but_keeps_its_rare_end():
    honest, lying = np.arange(3000.0), np.arange(3000.0) + 1500.5
    false, found = map(np.array, ranked(honest, lying).curve.values())
    assert len(false) <= 200
    assert found[false > 0] == approx(np.minimum(0.5 + false[false > 0], 1), abs=4e-4)
    assert (false[[0, -1]].tolist(), found[[0, -1]].tolist()) == ([0, 1], [0, 1])
    assert np.diff(false + found).max() < 0.042
    assert found[false == 0].max() == approx(1501 / 3000, abs=1e-7)
    assert set(range(9)) <= set(np.rint(false * 3000))


def test_curve_keeps_both_ends_of_a_long_tie():
    curve = ranked(np.r_[np.arange(500.0), np.full(500, 249.5)], [249.5]).curve
    assert {(0.25, 0), (0.75, 1)} <= set(zip(*curve.values(), strict=True))
    curve = ranked(np.arange(1000.0), np.full(5, 499.5)).curve
    assert {(0.5, 0), (0.5, 1)} <= set(zip(*curve.values(), strict=True))


def test_many_values_share_bins_and_keep_their_auc(monkeypatch):
    monkeypatch.setattr(ranking, "_EXACT_UP_TO", 400)
    monkeypatch.setattr(ranking, "_BINS_PER_CLASS", 50)
    normal = np.random.default_rng(1).normal
    honest = np.r_[normal(0, 1, 1500), np.zeros(1500)]
    lying = np.r_[normal(1, 1, 100), np.full(50, 1e-9), np.full(50, -1e-9)]
    for count, tolerance in ((200, 1e-12), (3000, 2e-3)):
        found = ranked(honest[:count], lying, pieces=1 if count > 200 else 30)
        exact = (np.sign(lying[:, None] - honest[:count]).mean() + 1) / 2
        assert found.auc == approx(exact, abs=tolerance)
        assert len(found._highest) <= 400


def test_a_frequent_value_keeps_its_own_bin(monkeypatch):
    monkeypatch.setattr(ranking, "_EXACT_UP_TO", 100)
    monkeypatch.setattr(ranking, "_BINS_PER_CLASS", 4)
    honest = np.r_[np.arange(140.0), np.full(60, 10.5)]
    found = ranked(honest, [])
    assert found.auc is None
    bins = len(found._highest)
    assert bins <= 6
    found.add(np.array([0, 5, 10.5, 139]), marks("xxxx"))
    last = 140 - found._lowest[-1]
    # 0 and 5 tie with the 11 values below 10.5, and 139 with the rest of the last bin.
    assert found.auc == approx((5.5 + 5.5 + (11 + 30) + (200 - last / 2)) / 800)
    assert len(found._highest) == bins
    found.add(np.array([10.25]), marks("x"))
    assert found.auc == approx((5.5 + 5.5 + (11 + 30) + (200 - last / 2) + 11) / 1000)
    found._join_bins()
    bins = len(found._highest)
    found.add(np.array([0.0, 5]), marks(".."))
    assert (found.auc > 0, len(found._highest)) == (True, bins)


def test_scores_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(ranking, "_EXACT_UP_TO", 100)
    for size, most in ((1, 5), (40, 2)):
        found, waiting = ranking.Ranking(), []
        for _ in range(20):
            found.add(np.zeros(size), np.zeros(size, bool))
            waiting.append(len(found._waiting))
        assert max(waiting) == most


def test_findings_count_steps():
    counts = findings.FindingCounts(FEEDER.buses)
    for sentences in (("a", "a"), ("b", "a"), ("b",), ("b",), ()):
        counts.add(said(findings=sentences), False)
    assert list(counts.sentences.items()) == [("b", 3), ("a", 2)]
    counts.add(said(findings=tuple(map(str, range(2500)))), False)
    counts.add(said(findings=("new",)), False)
    assert (len(counts.sentences), counts.sentences["b"], len(counts._sentences)) == (20, 3, 1001)


def test_causes(monkeypatch):
    scores = method.MethodScores(FEEDER, LIMITS)
    flagged = ["inconsistent", "safe", "safe", "safe"]
    for verdict, cause in [
        (flagged, ["mine", None, None, None]),
        (flagged, [None, "source", "source", "source"]),
        (flagged, [None, None, None, "source"]),
        (flagged, None),
        (["safe"] * 4, ["mine"] * 4),
        ([None] * 4, ["mine"] * 4),
    ]:
        scores.add(said(verdict=verdict, cause=cause), None)
    assert scores.findings.causes == [
        {"cause": "source", "steps": 2, "buses": [30, 20], "advice": advice("source", FEEDER)},
        {"cause": "mine", "steps": 1, "buses": [10], "advice": None},
    ]
    monkeypatch.setattr(findings, "_LISTED", 2)
    scores.add(said(verdict=flagged, cause=["source", "third", "third", "third"]), None)
    assert [(c["steps"], len(c["buses"])) for c in scores.findings.causes] == [(3, 2), (1, 1)]


def truth(vm_pu=(1, 1, 1, 1), tap=0, mw=0.0, momentary=None, **masks):
    values = np.array([vm_pu, [7] * 4, [-7] * 4], float)
    return Truth(
        values=values,
        momentary=values if momentary is None else np.array([[momentary] * 4, [0] * 4]),
        curtailed_mw=3 * mw,
        yielded_mw=mw,
        orders=Orders(None, tap),
        **{n: marks(masks.get(n, "....")) for n in ("attacked", "lying", "inverter_attacked")},
    )


def scenario(step_s=1800, twin=True):
    time = SimpleNamespace(step_s=step_s)
    return SimpleNamespace(limits=LIMITS, time=time, methods=["a", "b"], twin=twin)


def test_feeder():
    scores = run.FeederScores(scenario())
    assert set(scores.summary().values()) == {None}
    scores.add(truth([0.9, 1, 1, 1.1], tap=2, mw=0.002))
    assert scores.summary()["violation_s"] == 0
    scores.add(truth([0.8, 1, 1, 1], tap=-1, mw=0.004))
    scores.add(truth([1, 1, 1.2, 1.3], tap=4))
    scores.add(truth([0.85, 1, 1, 1.2], tap=4))
    assert scores.summary() == approx(
        {
            "violation_s": 5400,
            "curtailed_kwh": 9,
            "yielded_kwh": 3,
            "tap_moves": 2 + 3 + 5,
            "vm_min_pu": 0.8,
            "vm_max_pu": 1.3,
            "oscillation_pu": 0,
        }
    )


def test_oscillation_is_that_of_the_momentary_voltage():
    scores = run.FeederScores(scenario(step_s=0.1))
    for step in range(12):
        scores.add(truth([1.2] * 4, momentary=1 + 0.01 * (-1) ** step))
    found = scores.summary()
    assert (found["oscillation_pu"], found["violation_s"]) == (approx(0.01), 1.2)


def test_harm_is_the_run_less_its_twin():
    twin = {"violation_s": 60, "curtailed_kwh": 0.1, "tap_moves": 3, "vm_min_pu": 0.9}
    attacked = {"violation_s": 180, "curtailed_kwh": 0.3, "tap_moves": 1, "vm_min_pu": 0.8}
    harm = {"violation_s": 120, "curtailed_kwh": 0.2, "tap_moves": -2}
    assert run.compare({"feeder": attacked}, {"feeder": twin}) == {"twin": twin, "harm": harm}


@pytest.fixture
def assume(monkeypatch):
    """Replace the assumptions by some that are broken at the given times, in means of 3 steps."""

    def replace(**broken_at):
        case = SimpleNamespace(window=3, time_s=None)
        case.advance = lambda time_s, _: setattr(case, "time_s", time_s)
        assumptions = [
            SimpleNamespace(
                name=name, spans=name.split("_")[0], is_broken=lambda c, at=at: c.time_s in at
            )
            for name, at in broken_at.items()
        ]
        monkeypatch.setattr(run, "Case", lambda _: case)
        monkeypatch.setattr(run, "ASSUMPTIONS", assumptions)

    return replace


def test_how_long_an_assumption_stays_broken(assume):
    assume(run=[None], run_sound=[1], step=[None, 1], moment=[2])
    monitor = run.AssumptionMonitor(None)
    found = [monitor.broken(time_s, None) for time_s in range(6)]
    assert found == [["run"], ["run", "step"], *[["run", "moment"]] * 3, ["run"]]


MODELS = SimpleNamespace(feeder=FEEDER, metered=marks("xxx."))


def record(time_s, reported, truth, **methods):
    return StepRecord(time_s, np.array([reported, [1] * 4], float), methods, truth)


def test_whole_run(assume):
    assume(step=[0, 120])
    scores = run.Scores(scenario(), MODELS, has_truth=True)
    assert scores.summary()["harm"] == dict.fromkeys(["violation_s", "curtailed_kwh", "tap_moves"])
    estimate = intervals(
        [0.9] * 4,
        [1.0] * 4,
        vm_pu=[1.0] * 4,
        suspect="x..x",
        inverter_suspect="...x",
        suspicion=[5, 3, 3, 4.0],
        findings=("odd",),
    )
    high, both = [1, 1, 1, 1.2], [1, 1, 1.05, 1.2]
    steps = [
        ([1, NAN, NAN, NAN], truth(high, attacked="xxx.", lying="xxx.", inverter_attacked="...x")),
        ([1, NAN, 1, NAN], truth(both, attacked="x..x", lying="...x", inverter_attacked="x...")),
        ([1, NAN, NAN, 1], truth()),
    ]
    for k, (reported, true_now) in enumerate(steps):
        scores(record(60 * k, reported, true_now, a=estimate, b=said()))
    found = scores.summary()
    a, roc = found.pop("methods")["a"], found.pop("roc")
    assert found.pop("feeder")["violation_s"] == 3600
    assert found == {
        "steps": 3,
        "customers": 3,
        "ports": 4,
        "attack": {"lying_meters": 3, "most_lying_at_once": 2, "attacked_inverters": 2},
        "broken_assumptions": {"step": 2},
        "findings": {"a": {"odd": 3}, "b": {}},
        "causes": {"a": [], "b": []},
        "silent_meters": [{"bus": 20, "steps": 2}],
    }
    assert (a["bound_misses"], a["bound_misses_within_assumptions"]) == (3, 2)
    assert (a["missed_violations"], a["inverter_recall"]) == (2, 1 / 2)
    assert (a["recall"], a["honest_accused_share"], a["detection_delay_s"]) == (2 / 3, 3 / 5, 0)
    # The liars have 5, 3 and 4, silent or not. The others that report have 5, 3, 5 and 4.
    assert (a["auc"], list(roc)) == (approx((3 + 0.5 + 1.5) / 12), ["a"])


def test_harm_is_awaited_only_with_a_truth_and_a_twin(assume, monkeypatch):
    assume()
    found = run.Scores(scenario(twin=False), MODELS, has_truth=True).summary()
    assert ("harm" in found, set(found["attack"].values())) == (False, {0})
    monkeypatch.setattr(run, "Case", None)  # there is no truth to hold an assumption against
    scores = run.Scores(scenario(), MODELS, has_truth=False, methods=["c"])
    assert "harm" not in scores.summary()
    scores(record(0, [NAN, 1, 1, 1], None, c=said(suspect="x...")))
    found = scores.summary()
    assert (found["attack"], found["broken_assumptions"]) == (None, None)
    assert (list(found["methods"]), found["silent_meters"]) == (["c"], [{"bus": 10, "steps": 1}])
    assert found["methods"]["c"]["steps_accusing_honest"] is None
