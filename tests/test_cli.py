import subprocess
import sys
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

import feederguard
from feederguard._base import progress
from feederguard.cli import app, terminal

SCENARIO = '[grid]\nsource = "line:5"\n[time]\nduration_s = 180\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ok.toml").write_text(SCENARIO)
    return tmp_path


def command(line, exit_code=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output if exit_code else result.stdout


def test_the_demo_shows_what_each_operator_pays(folder):
    (folder / "feederguard-demo").mkdir()
    lines = command("demo").splitlines()
    fooled = feederguard.load_results("feederguard-demo-2")
    secure = feederguard.load_results(fooled.folder / "compare" / "secure")
    minutes = fooled.summary["harm"]["violation_s"] / 60
    assert minutes > 30
    assert not any(secure.summary["harm"].values())
    rows = {line[:30].strip(): line[30:].split()[:2] for line in lines}
    assert rows["Operator trusts raw"] == [f"{minutes:.0f}", "min"]
    assert rows["Operator trusts subset-search"] == rows["No attack"] == ["0", "s"]
    assert len(lines) <= 22
    scores = secure.scores.loc["subset-search"]
    assert (scores["bound_misses"], scores["undecided_verdicts"]) == (0, 0)
    names = {trace.name for trace in fooled.plot_grid().data}
    assert names >= {"operator trusts raw", "operator trusts subset-search", "no attack"}


def test_seed_and_set_change_the_scenario(folder):
    lie = "attacks=[{kind='bias',meters=[2],value=1}]"
    changes = f"--set {lie} --set attacks.0.value=.05 --set estimation.methods=['raw']"
    output = command(f"run ok.toml --out a --seed 7 {changes} --set grid.source=line:100")
    settings = feederguard.load_results("a").settings
    assert (settings["seed"], settings["attacks"][0]["value"]) == (7, 0.05)
    assert output.startswith("line:100: 100 customers")
    assert "Steps: 60." in command("check ok.toml --set time.duration_s=unset")
    assert "no errors, but 1 warning" in command(
        f"check ok.toml --set {lie.replace('=1', '=0.1,start_s=999')}"
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("seed", "should be KEY=VALUE"),
        ("time.step=5", "ok.toml: time.step: unknown key; did you mean 'step_s'"),
        ("attacks.0.value=1", "no such place"),
        ("estimation.methods=[raw]", "text in a list needs quotes"),
        ("seed=1 --seed 2", "given twice"),
    ],
)
def test_a_wrong_change_is_named(change, message):
    assert message in command(f"run ok.toml --out a --set {change}", 2)


def test_a_long_set_up_is_logged_and_a_short_one_is_not(capsys, monkeypatch):
    now_s = [0]
    monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=lambda: now_s[0]))
    with terminal.progress_bar("Running"):
        progress.stage("Reading the grid")
        now_s[0] = 60
        progress.stage("Designing", 3, 8)
    assert capsys.readouterr().err == "Designing: 3 of 8\n"


def test_check_run_estimate_and_report(folder):
    assert "no problems. Customers: 5. Inverters: 5 (settled). Steps: 3." in command(
        "check ok.toml"
    )
    assert "subset-search" in command("run ok.toml --out a")
    assert "--overwrite" in command("run ok.toml --out a", 2)
    command("run ok.toml --out a --overwrite")
    (folder / "a" / "report.html").unlink()
    command("report a")
    assert (folder / "a" / "report.html").exists()
    (folder / "meters.csv").write_text(
        "Time;Bus;VM_PU\n21.06.2016 12:00;1;0,995\n21.06.2016 12:15;2;\n"
    )
    assert "5 customers, 2 steps" in command("estimate ok.toml meters.csv --out b")
    estimates = feederguard.load_results("b").estimates.query("method == 'subset-search'")
    assert estimates.time_s.unique().tolist() == [0, 900]
    assert estimates.vm_pu.iloc[0] == pytest.approx(0.995, abs=0.001)


@pytest.mark.parametrize(
    "line", ["check absent.toml", "run absent.toml --out a", "estimate ok.toml absent.csv --out a"]
)
def test_bad_input_exits_with_2_and_writes_nothing(line, folder):
    assert "absent." in command(line, 2)
    assert not (folder / "a").exists()


def test_a_failed_run_exits_with_1(folder):
    (folder / "heavy.toml").write_text(SCENARIO + "[grid.line]\nload_mw = 5")
    assert "at 0 s the power flow did not converge" in command("run heavy.toml --out a", 1)


def test_a_missing_extra_names_its_install_command(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    (folder / "extra.toml").write_text('[grid]\nsource = "simbench:1-LV-rural1--0-sw"')
    assert 'pip install "mosaik-feederguard[simbench]"' in command("check extra.toml", 2)


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "feederguard", "-h"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "pydantic", "mosaik", "pandapower", "dask", "plotly"}
    assert all(name in done.stdout for name in ("demo", "run", "check", "estimate", "threshold"))
