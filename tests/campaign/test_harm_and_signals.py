"""Shared twins, the data set of signals, circuits as inputs, and a worker with a full disk."""

import errno
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import feederguard
from feederguard.attacks.kinds import KINDS
from feederguard.errors import ResultsError, RunError
from feederguard.estimators.registry import METHODS
from feederguard.study import run as running
from feederguard.study.campaign.cluster import task
from feederguard.study.campaign.execution import runs_left
from feederguard.study.campaign.plan.runs import Plan

KEEP = 'keep_signals = true\nseeds = 2\n[sweep]\n"attacks.0.value" = [0.01, 0.2]\n'


def test_each_twin_is_made_once_and_criteria_judge_the_harm(
    tmp_path, write_campaign, run_here, fooled_operator, monkeypatch
):
    attacks, simulate = [], running.simulate

    def counted(scenario, *args, **options):
        attacks.append(len(scenario.attacks))
        return simulate(scenario, *args, **options)

    monkeypatch.setattr(running, "simulate", counted)
    criterion = '[[criteria]]\nscore = "harm.violation_s"\nmax = 0\n'
    for values in ([-0.01, -0.2], [-0.01, -0.2, -0.25]):
        text = f'[sweep]\n"attacks.0.value" = {values}\n{criterion}'
        results = run_here(write_campaign(tmp_path, text, fooled_operator), tmp_path / "out")
    assert sorted(attacks) == [0, 1, 1, 1]
    assert (results.criteria[0].failed_rows, results.criteria[0].rows) == (2, 3)

    row = results.runs.iloc[-1]
    scenario = results.scenario(row["run_id"])
    attacked, honest = (
        running.score_run(scenario.replace({"twin": False, **changes}))["feeder"]
        for changes in ({}, {"attacks": []})
    )
    assert row["harm.violation_s"] == attacked["violation_s"] - honest["violation_s"] > 0
    assert row["harm.tap_moves"] == attacked["tap_moves"] - honest["tap_moves"] > 0


def test_signals_are_one_data_set_that_follows_the_campaign_file(
    tmp_path, write_campaign, run_here, monkeypatch
):
    monkeypatch.setattr(task, "PIECE_BYTES", 2500)
    out = tmp_path / "out"
    without = run_here(write_campaign(tmp_path, '[sweep]\n"attacks.0.value" = [0.2]'), out)
    with pytest.raises(ResultsError, match="set keep_signals = true"):
        without.signals()

    path = write_campaign(tmp_path, KEEP)
    results = run_here(path, out)
    data = pd.read_parquet(out / "signals")
    assert (len(data), set(data["run_id"])) == (4 * 4 * 5, set(results.runs["run_id"]))
    assert (data["lying"] == ((data["reported_vm_pu"] - data["vm_pu"]).abs() > 0.005)).all()
    assert not data["inverter_attacked"].any()
    one = results.signals(seed=1, **{"attacks.0.value": 0.2})
    alone = feederguard.run(results.scenario(one["run_id"][0])).signals
    assert_frame_equal(one.drop(columns=["run_id", "seed"]), alone, check_exact=True)

    run_here(write_campaign(tmp_path, KEEP.replace("0.01, ", "")), out)
    assert len(pd.read_parquet(out / "signals")) == len(data) / 2
    next((out / "signals").glob("[!_]*")).unlink()
    assert runs_left(Plan(write_campaign(tmp_path, KEEP)), out) == 1
    run_here(path, out)
    assert_frame_equal(pd.read_parquet(out / "signals"), data)


def test_a_circuit_travels_with_all_its_files(tmp_path, write_campaign, run_here):
    project, out = tmp_path / "project", tmp_path / "out"
    text = 'keep_signals = true\n[sweep]\n"grid.source" = ["line:5", "street/Master.dss"]'
    path = write_campaign(project, text, {"estimation.methods": ["raw"]})
    for name, content in {
        "street/Master.dss": "New Circuit.street basekv=0.4 bus1=s\nRedirect ../common/Houses.dss",
        "common/Houses.dss": "New Loadshape.day npts=2 minterval=2 mult=(file=day.txt)\n"
        + "".join(
            f"New Line.l{n} bus1=s bus2=h{n} length=0.1\n"
            f"New Load.h{n} bus1=h{n}.{n} phases=1 kv=0.23 kw=2 pf=1 daily=day\n"
            for n in (1, 2, 3)
        ),
        "common/day.txt": "1\n3\n",
    }.items():
        (project / name).parent.mkdir(exist_ok=True)
        (project / name).write_text(content + "\n")
    results = run_here(path, out)
    data = pd.read_parquet(out / "signals")
    assert set(data["bus"]) == {*"12345", "h1", "h2", "h3"}
    assert data["phase"].isna().sum() == 4 * 5
    house = data.query("bus == 'h2'")
    assert (set(house["phase"]), set((1000 * house["p_mw"]).round(3))) == ({"b"}, {2, 6})

    (project / "common/day.txt").write_text("1\n4\n")
    with pytest.raises(ResultsError, match=r"Master\.dss \(or a file that it reads\) changed"):
        run_here(path, out)
    shutil.rmtree(project)
    run_id = house["run_id"].iloc[0]
    replayed = feederguard.run(results.scenario(run_id)).signals.query("bus == 'h2'")
    assert replayed["vm_pu"].tolist() == house["vm_pu"].tolist()
    next(out.glob("inputs/*/common/day.txt")).unlink()
    with pytest.raises(ResultsError, match="a file that it reads, is missing or was changed"):
        results.scenario(run_id)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
def test_a_full_disk_in_a_worker_is_no_finished_run(
    tmp_path, write_campaign, run_here, monkeypatch, code
):
    def full(readings, elapsed_s, value):
        raise OSError(code, "cannot write")

    monkeypatch.setattr(KINDS, "_added", {})
    feederguard.register_attack("mine", full)
    path, out = write_campaign(tmp_path, "", {"attacks.0.kind": "mine"}), tmp_path / "out"
    with pytest.raises(RunError, match=r"the worker .* cannot write: .*the same command goes on"):
        run_here(path, out)
    feederguard.register_attack("mine", lambda readings, elapsed_s, value: readings + value)
    assert run_here(path, out).passed


@pytest.mark.slow
def test_the_example_trains_a_detector_that_beats_chance(tmp_path, cluster_in_process, monkeypatch):
    monkeypatch.setattr(METHODS, "_added", {})
    example = Path(__file__).parents[2] / "scenarios" / "campaigns"
    training = tmp_path / "small.toml"
    base = feederguard.load_scenario(example / "detector-base.toml").replace({"time.step_s": 900})
    (tmp_path / "base.toml").write_text(base.to_toml())
    training.write_text(
        "scenario = 'base.toml'\nkeep_signals = true\nseeds = 2\n"
        'sweep."attacks.0.value" = [0.008]'
    )
    main = runpy.run_path(str(example / "train_detector.py"))["main"]
    scores = main(tmp_path, training, [7], scheduler=cluster_in_process)
    assert (scores.loc[["learned", "subset-search"], "auc"] > 0.8).all()
    for method, curve in feederguard.load_campaign_results(tmp_path / "test").roc.items():
        area = np.trapezoid(curve["true_positive_rate"], curve["false_positive_rate"])
        assert (area, curve["runs"]) == (pytest.approx(scores.loc[method, "auc"], abs=0.01), 1)
    report = (tmp_path / "test" / "report.html").read_text(encoding="utf-8")
    assert f"learned flagged {scores.loc['learned', 'recall']:.0%} of the lies" in report
