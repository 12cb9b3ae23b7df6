"""The audit as a user meets it: command, files, report and mistakes."""

import json
import re

import pandas as pd
import pytest
from helpers import CIGRE
from typer.testing import CliRunner

import feederguard
from feederguard._base.progress import watching
from feederguard.cli import app
from feederguard.errors import InputError, LimitError, ResultsError, ScenarioError

SCENARIO = """
[grid]
source = "line:8"
[time]
step_s = 900
duration_s = 1800
[meters]
missing = [8]
[[attacks]]
kind = "freeze"
meters = [1]
"""
SMALL = {"grid": {"source": "line:5"}}


@pytest.fixture(scope="module")
def audited(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audit")
    (folder / "s.toml").write_text(SCENARIO)
    arguments = ["audit", str(folder / "s.toml"), "--out", str(folder / "out"), "--picks", "9"]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 0, result.output
    return folder / "out", result.output


def test_the_command_writes_its_files_and_gives_its_advice(audited):
    folder, output = audited
    summary = json.loads((folder / "audit.json").read_text())
    assert summary["worst_meters"] == [6, 7]
    assert sorted(summary["harden"]) == list(range(1, 9))
    assert {step["action"] for step in summary["hardening"]} == {"trust", "add"}
    largest = [row["max_low_pu"] for row in (summary["exposure"], *summary["hardening"])]
    assert largest == sorted(largest, reverse=True)
    exposure = pd.read_parquet(folder / "exposure.parquet")
    assert exposure.meter.tolist() == ["capturable"] * 7 + ["none"]
    assert "phase" not in exposure
    assert "add a trusted meter at bus 8" in output


def test_following_the_advice_gives_the_promised_exposure(audited):
    audit = feederguard.load_audit(audited[0])
    buses, promised = audit.harden[:2], audit.summary["hardening_without_substation"][1]
    meters = {"trusted": buses, "missing": [] if 8 in buses else [8]}
    after = feederguard.audit({"grid": {"source": "line:8"}, "meters": meters}, picks=0)
    for key, value in after.summary["exposure"].items():
        assert value == pytest.approx(promised[key], rel=0.011)


def test_the_worst_attack_plays_and_hurts_more_than_one_in_mid_feeder(audited):
    worst = feederguard.load_scenario(audited[0] / "worst.toml").replace({"attacks.0.trials": 30})
    results, elsewhere = map(feederguard.run, (worst, worst.replace({"attacks.0.meters": [3, 5]})))
    assert set(results.signals.bus[results.signals.lying]) == {6, 7}
    errors = [run.scores.max_error_pu["subset-search"] for run in (results, elsewhere)]
    assert errors[0] > 1.5 * errors[1]


def test_the_report_draws_the_findings_and_no_path(audited):
    folder, _ = audited
    page = (folder / "report.html").read_text()
    charts = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])["charts"]
    marks = {trace["name"]: trace.get("customdata") for trace in charts["exposure"]["data"]}
    assert (marks["worst meters"], marks["no meter"]) == ([6, 7], [8])
    assert "add a trusted meter" in {trace["name"] for trace in charts["hardened"]["data"]}
    assert str(folder.parent) not in page


def test_the_substation_meter_is_a_candidate_and_harden_lists_only_customers(tmp_path):
    audit = feederguard.audit({"grid": {"source": CIGRE}}, tmp_path, picks=1)
    assert audit.hardening.action.tolist() == ["substation"]
    assert len(audit.harden) == 1
    assert audit.harden[0] in audit.exposure.bus.tolist()
    assert "Without a substation meter" in (tmp_path / "report.html").read_text()


def test_progress_is_announced():
    heard = []
    with watching(lambda *stage: heard.append(stage)):
        feederguard.audit(SMALL, picks=1)
    assert ("Bounding each customer's exposure", 4, 5) in heard


def test_only_an_earlier_audit_is_overwritten(tmp_path):
    (tmp_path / "worst.toml").write_text("mine")
    with pytest.raises(ResultsError, match="is not empty"):
        feederguard.audit(SMALL, tmp_path)
    with pytest.raises(ResultsError, match=r"holds worst\.toml but no audit"):
        feederguard.audit(SMALL, tmp_path, overwrite=True)
    (tmp_path / "worst.toml").rename(tmp_path / "mine.toml")
    for picks in (1, 0):
        feederguard.audit(SMALL, tmp_path, overwrite=True, picks=picks)
        assert len(feederguard.load_audit(tmp_path).harden) == picks
    assert (tmp_path / "mine.toml").read_text() == "mine"


def test_mistakes(monkeypatch):
    with pytest.raises(ScenarioError, match=r"scenario: meters\.trusted: bus 77"):
        feederguard.audit({**SMALL, "meters": {"trusted": [77]}})
    with pytest.raises(InputError, match="picks: should be a whole number"):
        feederguard.audit(SMALL, picks=-1)
    monkeypatch.setattr("feederguard.study.audit.MAX_PORTS", 4)
    with pytest.raises(LimitError, match="has 5 ports, and an audit takes up to 4"):
        feederguard.audit(SMALL)


def test_what_the_audit_leaves_out_is_said():
    estimation = {"max_attacked": 3, "impedance_tolerance": 0.1}
    cautions = feederguard.audit({**SMALL, "estimation": estimation}, picks=0).summary["cautions"]
    assert "no honest majority" in cautions[0]
    assert "estimation.impedance_tolerance" in cautions[1]


@pytest.mark.parametrize("command", [feederguard.audit, feederguard.run])
def test_a_writer_that_was_killed_among_its_files_can_be_run_again(tmp_path, command):
    command(SMALL, tmp_path)
    head = next(path for path in tmp_path.glob("*.json") if path.name != "layout.json")
    (tmp_path / ".incomplete").mkdir()
    head.rename(tmp_path / ".incomplete" / head.name)
    assert command(SMALL, tmp_path, overwrite=True).folder == tmp_path
    assert head.is_file()
    assert not (tmp_path / ".incomplete").exists()


def test_a_meter_on_a_named_branch_lowers_the_exposure_around_it():
    def exposure(substation):
        tables = {"grid": {"source": "line:6"}, "meters": {"substation": substation}}
        return feederguard.audit(tables, picks=0).exposure.exposure_high_pu.to_numpy()

    none, head, deep = map(exposure, (False, ["line 0"], ["line 5"]))
    assert head == pytest.approx(exposure(True))
    assert deep[-1] < head[-1] <= none[-1]


def test_doubtful_taps_draw_a_caution():
    tables = {"grid": {"source": CIGRE}, "estimation": {"doubtful_taps": "all", "max_attacked": 0}}
    (caution,) = feederguard.audit(tables, picks=0).summary["cautions"]
    assert "estimation.doubtful_taps" in caution
