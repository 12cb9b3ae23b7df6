"""The smallest attack that hurts: the search, its condition, and the command."""

import json
import random

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import feederguard
from feederguard.cli import app
from feederguard.errors import FeederguardWarning, InputError
from feederguard.results.stored.threshold import Probe, Threshold
from feederguard.study.run import score_run
from feederguard.study.threshold.condition import Vocabulary, parse_condition
from feederguard.study.threshold.search import Scan, search

NAMES = Vocabulary(["violation_s", "harm.violation_s"], ["recall"], ["subset-search", "raw"])


def answer(scan, holds, tolerance=None):
    outcomes = search(scan, lambda values: {value: holds(value) for value in values}, tolerance)
    probes = [Probe(value, held, 0, 0, {}, "") for value, held in outcomes.items()]
    return Threshold("size", "it", [0], "any", probes)


@pytest.mark.parametrize("seed", range(30))
def test_a_step_is_enclosed_to_the_tolerance(seed):
    rng = random.Random(seed)
    own = rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 3)
    edge = abs(own) * 2 ** rng.uniform(-7, 5.9)
    found = answer(Scan.around(own, False), lambda value: abs(value) >= edge)
    assert abs(found.below) < edge <= abs(found.value) <= 1.0102 * abs(found.below)
    assert (np.sign(found.value), found.monotonic, found.certain) == (np.sign(own), True, True)
    count = rng.randint(1, 500)
    found = answer(Scan.even(0, 500, 10, True), lambda value: value >= count)
    assert (found.below, found.value) == (count - 1, count)


def test_a_window_is_found_and_called_not_monotonic():
    found = answer(Scan.even(0, 1, 10, False), lambda v: 0.123 < v < 0.35 or v > 0.75, 1e-4)
    assert 0.123 < found.value <= 0.1231
    assert (found.monotonic, found.lapses) == (False, [(0.4, 0.7)])
    assert "not monotonic: it fails again from 0.4 to 0.7" in found.sentences()[1]


@pytest.mark.parametrize(
    ("holds", "value", "certain", "words"),
    [
        (lambda v: False, None, True, "No threshold"),
        (lambda v: True, 0, True, "holds already at size = 0"),
        (lambda v: None if v == 2 else v > 4, 5, False, "failed at 2, so the answer is uncertain"),
        (lambda v: None if v == 9 else v > 4, 5, True, "Runs failed at 9."),
    ],
)
def test_ends_and_failures_are_stated(holds, value, certain, words):
    found = answer(Scan.even(0, 10, 10, True), holds)
    assert (found.value, found.certain) == (value, certain)
    assert words in " ".join(found.sentences())


def test_and_binds_closer_than_or_and_a_missing_score_is_false():
    runs = pd.DataFrame(
        [(run, "subset-search", *scores) for run, scores in enumerate([(0, 1), (9, 1), (9, 0)])]
        + [(3, "subset-search", 0, np.nan)],
        columns=["run_id", "method", "violation_s", "recall"],
    )
    text = "recall != 1 OR feeder.violation_s>=1e0 and methods.subset-search.recall > .5"
    assert parse_condition(text, NAMES).holds(runs).tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('made', 'w') > 0", "is no comparison"),
        ("recall > 1 + 1", "is no comparison"),
        ("recall = 1", "is no comparison"),
        ("recall > 0 and", "is no comparison"),
        ("", "is no comparison"),
        ("harm.violation > 0", "did you mean 'harm.violation_s'"),
        ("recall.__class__ > 0", "unknown score"),
        ("wls.recall > 0", "'wls' does not run"),
    ],
)
def test_anything_else_is_refused(text, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        parse_condition(text, NAMES)
    assert not list(tmp_path.iterdir())


@pytest.fixture
def scenario(tmp_path, write_campaign, fooled_operator):
    return write_campaign(tmp_path, "", fooled_operator).with_name("base.toml")


@pytest.mark.slow
def test_the_threshold_of_harm_is_that_of_single_runs(scenario, tmp_path, cluster_in_process):
    out, question = tmp_path / "out", ("attacks.0.value", "harm.violation_s > 0")
    options = {"stop": -0.3, "steps": 3, "tolerance": 0.02, "scheduler": cluster_in_process}
    found = feederguard.find_threshold(scenario, *question, out, **options)
    base = feederguard.load_scenario(scenario)
    harm = [score_run(base.replace({question[0]: v}))["harm"] for v in (found.below, found.value)]
    assert harm[0]["violation_s"] == 0 < harm[1]["violation_s"]
    assert 0 < found.below - found.value <= 0.02
    assert json.loads((out / "threshold.json").read_text())["value"] == found.value

    # Every run is stored, so this starts no worker.
    words = [scenario, "--key", question[0], "--until", question[1], "--out", out]
    words += ["--to", -0.3, "--steps", 3, "--tolerance", 0.02]
    result = CliRunner().invoke(app, ["threshold", *map(str, words)])
    assert (result.exit_code, found.sentences()[0] in result.output) == (0, True)
    assert f"{found.value:g}" in (out / "report.html").read_text("utf-8").split("</h1>")[0]


def test_a_count_is_searched_in_the_whole_numbers_that_the_grid_allows(
    scenario, cluster_in_process
):
    changes = {"operator": None, "attacks.0.meters": None, "attacks.0.place": "far-end"}
    changes |= {"attacks.0.value": 0.2, "time.duration_s": 60}
    with pytest.warns(FeederguardWarning, match="harm is always 0"):
        found = feederguard.find_threshold(
            scenario,
            "attacks.0.count",
            "false_alarms >= 3 or harm.tap_moves > 0",
            changes=changes,
            scheduler=cluster_in_process,
        )
    assert (found.below, found.value, found.probes[-1].value) == (2, 3, 4)


def test_a_score_that_no_run_has_is_an_error(scenario, cluster_in_process):
    options = {"stop": -0.3, "steps": 1, "scheduler": cluster_in_process}
    with pytest.raises(InputError, match=r"no run has raw\.recall"):
        feederguard.find_threshold(scenario, "attacks.0.value", "recall < 1", **options)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--key", "attacks.0.kind"], "is no number"),
        (["--key", "attacks.0.valu"], "did you mean 'value'"),
        (["--key", "attacks.3.value"], "no such place"),
        (["--key", "attacks.0.start_s"], "--to"),
        (["--key", "attacks.0.value", "--to", "0"], "ends must differ"),
        (["--key", "meters.vm_error_pu", "--to", "5"], "less than or equal to 0.1"),
    ],
)
def test_a_wrong_question_exits_with_2(scenario, words, message):
    result = CliRunner().invoke(app, ["threshold", str(scenario), "--until", "alarms > 0", *words])
    assert (result.exit_code, message in result.output) == (2, True), result.output
