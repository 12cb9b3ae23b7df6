"""Campaigns on real schedulers and worker processes, all on loopback."""

import errno
import json
import os
import shutil
import socket
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import feederguard
from feederguard.attacks.kinds import KINDS
from feederguard.cli import app
from feederguard.errors import FeederguardWarning, ResultsError, RunError
from feederguard.report import write_report
from feederguard.study.campaign import folder as folder_module
from feederguard.study.campaign.cluster import client as cluster_module
from feederguard.study.campaign.cluster import task
from feederguard.study.campaign.execution import runs_left, store_campaign
from feederguard.study.campaign.plan.runs import Plan

SWEEP = 'seeds = 12\n[sweep]\n"attacks.0.value" = [0.01, 0.2]\n'
SAMPLE = Path(__file__).parent / "data" / "format_1"


@pytest.fixture(scope="module")
def client():
    """A user's own cluster, as Dask makes it."""
    from distributed import Client, LocalCluster

    options = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def run(client):
    """A campaign without its report, which takes longer than these runs."""

    def run(path, out, **options):
        store_campaign(Plan(path), out, scheduler=client, **options)
        return feederguard.load_campaign_results(out)

    return run


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, write_campaign, run):
    folder = tmp_path_factory.mktemp("undisturbed")
    return run(write_campaign(folder, SWEEP), folder / "out")


@pytest.fixture(autouse=True)
def no_attack_stays_registered(monkeypatch):
    monkeypatch.setattr(KINDS, "_added", {})


def untimed(runs):
    return runs.drop(columns="ms_per_step")


def command(*words):
    return CliRunner().invoke(app, [str(word) for word in words])


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_row_equals_the_same_scenario_run_alone(undisturbed):
    runs = undisturbed.runs
    assert (len(runs), runs["run_id"].nunique(), undisturbed.passed) == (48, 24, True)
    base = feederguard.load_scenario(undisturbed.folder.parent / "base.toml")
    alone = feederguard.run(base.replace({"seed": 7, "attacks.0.value": 0.2}))
    rows = runs[(runs["seed"] == 7) & (runs["attacks.0.value"] == 0.2)].set_index("method")
    assert_frame_equal(untimed(rows[alone.scores.columns]), untimed(alone.scores), check_exact=True)
    assert set(rows["vm_min_pu"]) == {alone.summary["feeder"]["vm_min_pu"]}


@pytest.mark.slow
def test_killing_a_worker_and_then_the_client_changes_nothing(
    tmp_path, write_campaign, run, undisturbed
):
    path, out = write_campaign(tmp_path, SWEEP), tmp_path / "out"
    plan = Plan(path)
    words = ["campaign", path, "--out", out, "--workers", "2"]
    process = psutil.Popen([sys.executable, "-m", "feederguard", *words])
    try:
        wait_until(lambda: (out / "journal.sqlite").exists() and len(process.children()) == 2)
        wait_until(lambda: runs_left(plan, out) < 24)
        process.suspend()
        workers = process.children()
        listening = [c for p in (process, *workers) for c in p.net_connections() if not c.raddr]
        assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
        workers[0].kill()
        process.resume()
        wait_until(lambda: set(process.children()) - set(workers))
        workers = process.children()
    finally:
        process.kill()
        process.wait()
    wait_until(lambda: all(map(has_ended, workers)))

    killed = feederguard.load_campaign_results(out)
    assert not killed.complete
    with pytest.raises(ResultsError, match="the same campaign command goes on"):
        _ = killed.runs
    left, calls = runs_left(plan, out), []
    resumed = run(path, out, progress=lambda done, total: calls.append(done))
    assert 0 < left < 24
    assert calls == list(range(24 - left, 25))
    assert_frame_equal(untimed(resumed.runs), untimed(undisturbed.runs), check_exact=True)


@pytest.mark.slow
def test_a_run_that_kills_its_worker_is_a_row_and_its_neighbours_are_made_again(
    tmp_path, write_campaign, undisturbed
):
    class Fatal:
        """Ends the process that unpacks it, which saves loading a grid before each death."""

        def __call__(self, readings, elapsed_s, value):
            return readings

        def __reduce__(self):
            return os._exit, (1,)

    feederguard.register_attack("fatal", Fatal())
    text = '[cases.attack]\nfatal = { "attacks.0.kind" = "fatal" }\nbias."attacks.0.value" = 0.2'
    with pytest.warns(FeederguardWarning, match="a worker was lost"):
        results = feederguard.run_campaign(
            write_campaign(tmp_path, text), tmp_path / "o", workers=1
        )
    assert list(results.runs["status"]) == ["worker-died"] * 2 + ["ok"] * 2
    assert (results.failed_runs, results.complete, results.passed) == (1, True, False)
    columns = ["run_id", "method", "rmse_pu"]
    assert len(results.runs[columns].merge(undisturbed.runs[columns])) == 2
    assert (results.folder / "report.html").is_file()


def test_ctrl_c_keeps_the_finished_runs_and_a_second_client_is_refused(
    tmp_path, write_campaign, run
):
    path, out = write_campaign(tmp_path, "seeds = 5"), tmp_path / "out"

    def interrupt(done, total):
        if done == 2:
            with pytest.raises(ResultsError, match="another campaign is running"):
                run(path, out)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(path, out, progress=interrupt)
    partial = feederguard.load_campaign_results(out)
    assert (partial.finished_runs, partial.total_runs, partial.passed) == (2, 5, False)
    # The timings too are the same, so these runs were not made again.
    assert len(partial.runs.merge(run(path, out).runs)) == 4


def test_narrowing_and_widening_lose_nothing(tmp_path, write_campaign, run, undisturbed):
    out = shutil.copytree(undisturbed.folder, tmp_path / "out")
    narrow = write_campaign(tmp_path, 'seeds = [3, 40]\n[sweep]\n"attacks.0.value" = [0.3, 0.2]')
    assert runs_left(Plan(narrow), out) == 3
    runs = run(narrow, out).runs.drop_duplicates("run_id")
    assert runs[["attacks.0.value", "seed"]].values.tolist() == [
        [value, seed] for value in (0.3, 0.2) for seed in (3, 40)
    ]
    assert_frame_equal(run(write_campaign(tmp_path, SWEEP), out).runs, undisturbed.runs)


@pytest.mark.parametrize(
    ("text", "base", "message"),
    [
        (SWEEP, {"meters.vm_error_pu": 0.001}, "the base scenario changed in meters"),
        ('[sweep]\n"attacks.0.count" = [1]', None, "what is swept changed"),
    ],
)
def test_another_campaigns_folder_is_refused(
    tmp_path, write_campaign, undisturbed, text, base, message
):
    before = {path: path.read_bytes() for path in undisturbed.folder.iterdir()}
    result = command("campaign", write_campaign(tmp_path, text, base), "--out", undisturbed.folder)
    assert (result.exit_code, message in result.output) == (2, True)
    assert {path: path.read_bytes() for path in undisturbed.folder.iterdir()} == before


@pytest.mark.slow
def test_input_files_travel_to_the_workers_and_with_the_folder(
    tmp_path, write_campaign, run, client
):
    import pandapower

    from feederguard.grid.loading import load_feeder

    project, out = tmp_path / "project", tmp_path / "out"
    text = 'seeds = 2\n[sweep]\n"loads.profiles" = ["loads.csv"]'
    path = write_campaign(project, text, {"grid.source": "grid.json"})
    pandapower.to_json(load_feeder("line:5").net, str(project / "grid.json"))
    (project / "loads.csv").write_text("time_s,bus,p_mw\n0,3,0.001\n60,3,0.003\n")

    def loads_of_grids():
        from feederguard.grid.loading import _load_once

        return _load_once.cache_info().misses

    with pytest.warns(FeederguardWarning):
        plan = Plan(path)

    def hide_the_originals(done, total):
        if not done:
            project.rename(tmp_path / "hidden")

    (before,) = client.run(loads_of_grids).values()
    with pytest.warns(FeederguardWarning, match=r"^inputs/\w+/loads.csv.*last row is held"):
        store_campaign(plan, out, scheduler=client, progress=hide_the_originals)
    assert list(client.run(loads_of_grids).values()) == [before + 1]
    assert (out / "warnings.log").read_text().count("last row is held") == 2
    (held,) = client.run(
        lambda dask_worker: {p.name for p in Path(dask_worker.local_directory).rglob("*.*")}
    ).values()
    assert held >= {"grid.json", "loads.csv"}

    out = out.rename(tmp_path / "moved out")
    row = feederguard.load_campaign_results(out).runs.iloc[-1]
    assert command("replay", out, row["run_id"]).exit_code == 0
    replayed = feederguard.load_results(out / "replays" / row["run_id"])
    assert replayed.scores.loc[row["method"], "rmse_pu"] == row["rmse_pu"]
    assert len(replayed.signals) == 4 * 5

    path = (tmp_path / "hidden").rename(tmp_path / "elsewhere") / "campaign.toml"
    assert "0 to do" in command("campaign", path, "--out", out, "--dry-run").output
    (path.parent / "loads.csv").write_text("time_s,bus,p_mw\n0,3,0.001\n600,3,0.004\n")
    with pytest.raises(ResultsError, match=r"loads\.csv changed since this campaign began"):
        run(path, out)
    next(out.glob("inputs/*/loads.csv")).write_text("time_s,bus,p_mw\n0,3,0\n")
    assert "is missing or was changed" in command("replay", out, row["run_id"]).output


def test_failed_runs_are_rows_and_can_be_retried(tmp_path, write_campaign, run, client):
    feederguard.register_attack("mine", lambda readings, elapsed_s, value: 1 / 0)
    text = """[cases.case]
        fine = {}
        faulty = { "attacks.0.kind" = "mine" }
        overloaded = { "grid.line.load_mw" = 5.0 }
        [[criteria]]
        score = "rmse_pu"
        max = 1
    """
    path, out = write_campaign(tmp_path, text), tmp_path / "out"
    result = command("campaign", path, "--out", out, "--scheduler", client.scheduler.address)
    results = feederguard.load_campaign_results(out)
    runs = results.runs.drop_duplicates("run_id").set_index("case")
    assert list(runs["status"]) == ["ok", "crashed", "no-convergence"]
    assert runs.loc["faulty", "error"] == "ZeroDivisionError: division by zero"
    assert (result.exit_code, results.criteria[0].failed_rows) == (1, 4)
    assert results.replay_command(runs.loc["faulty", "run_id"]) in result.output

    feederguard.register_attack("mine", lambda readings, elapsed_s, value: readings + value)
    assert run(path, out).failed_runs == 2
    assert run(path, out, retry_failed=True).failed_runs == 1  # so the cluster still runs


def test_criteria_are_judged_and_set_the_exit_code(tmp_path, write_campaign, undisturbed):
    out = shutil.copytree(undisturbed.folder, tmp_path / "out")
    runs = undisturbed.runs
    small = runs[(runs["method"] == "raw") & (runs["attacks.0.value"] == 0.01)]["rmse_pu"]
    limit = (small.mean() + small.max()) / 2
    criterion = f"""[[criteria]]
        score = "rmse_pu"
        methods = ["raw"]
        where = {{ "attacks.0.value" = 0.01 }}
        max = {limit}
    """
    lenient = SWEEP + criterion + 'judge = "mean"\n'
    assert command("campaign", write_campaign(tmp_path, lenient), "--out", out).exit_code == 0
    strict = lenient + criterion + '[[criteria]]\nscore = "bound_misses"\nmax = 0'
    result = command("campaign", write_campaign(tmp_path, strict), "--out", out)
    judged = feederguard.load_campaign_results(out).criteria
    assert [(c.passed, c.failed_rows, c.rows) for c in judged] == [
        (True, 0, 12),
        (False, (small > limit).sum(), 12),
        (False, 0, 0),
    ]
    assert result.exit_code == 1
    assert "FAILED: bound_misses is at most 0 (no row has this score)" in result.output


def test_a_worker_of_another_release_stops_the_campaign(tmp_path, write_campaign, run, monkeypatch):
    monkeypatch.setattr(task, "release", lambda: "0.0.1")
    with pytest.raises(RunError, match=r"has feederguard .*, not 0\.0\.1"):
        run(write_campaign(tmp_path, ""), tmp_path / "out")


def test_a_scheduler_that_does_not_answer_is_bad_input(tmp_path, write_campaign, monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        options = ["--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}"]
        result = command(
            "campaign", write_campaign(tmp_path, ""), "--out", tmp_path / "o", *options
        )
    assert (result.exit_code, "no Dask scheduler answers" in result.output) == (2, True)


def test_workers_that_cannot_start_end_the_campaign(tmp_path, write_campaign, monkeypatch):
    monkeypatch.setattr(cluster_module.worker, "__name__", "no_such_module")
    with pytest.raises(RunError, match="do not start"):
        feederguard.run_campaign(write_campaign(tmp_path, ""), tmp_path / "out", workers=1)


def test_a_full_disk_leaves_a_folder_that_resumes(tmp_path, write_campaign, run, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path, out = write_campaign(tmp_path, ""), tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(folder_module, "write_table", full)
        with pytest.raises(RunError, match="No space left"):
            run(path, out)
    assert not feederguard.load_campaign_results(out).complete
    assert runs_left(Plan(path), out) == 0


def test_the_frozen_sample_of_format_1_is_read_and_replayed(tmp_path):
    stored = feederguard.load_campaign_results(shutil.copytree(SAMPLE, tmp_path / "sample"))
    assert stored.swept == ["attack", "time.start"]
    assert (stored.total_runs, stored.passed, len(stored.criteria)) == (2, True, 1)
    assert stored.settings["grid"]["source"] == "line:5"
    row = stored.runs.iloc[-1]
    assert (row["attack"], row["time.start"]) == ("bias", pd.Timestamp("2016-06-21"))
    scenario = stored.scenario(row["run_id"])
    assert (scenario.seed, Path(scenario.loads.profiles).is_file()) == (1, True)
    assert feederguard.run(scenario).scores.loc["raw", "max_error_pu"] == pytest.approx(0.2, 0.02)
    assert "Over 2 runs" in write_report(stored.folder).read_text(encoding="utf-8")
    with pytest.raises(ResultsError, match="no finished run 'nonsense'"):
        stored.scenario("nonsense")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("campaign.json", json.dumps({"format": 2}), "has format 2.*upgrade feederguard"),
        ("campaign.json", "[]", "was not written by feederguard"),
        ("campaign.json", "{", "missing or damaged"),
        ("journal.sqlite", "not a database" * 20, "is damaged"),
    ],
)
def test_newer_and_damaged_folders_are_refused(tmp_path, name, content, message):
    folder = shutil.copytree(SAMPLE, tmp_path / "sample")
    (folder / name).write_text(content)
    with pytest.raises(ResultsError, match=message):
        feederguard.load_campaign_results(folder).scenario("0-0")
