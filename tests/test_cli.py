import subprocess
import sys

import pytest
from typer.testing import CliRunner

import feederguard
from feederguard.cli import app

SCENARIO = '[grid]\nsource = "line:5"\n[time]\nduration_s = 180\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ok.toml").write_text(SCENARIO)
    return tmp_path


def command(line, exit_code=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output


def test_the_demo_shows_a_false_alarm_that_the_estimator_sees_through(folder):
    (folder / "feederguard-demo").mkdir()
    rows = {line.split()[0]: line.split() for line in command("demo").splitlines() if line.strip()}
    assert int(rows["raw"][3]) > 100
    assert int(rows["subset-search"][3]) == 0
    assert feederguard.load_results("feederguard-demo-2").scores.rmse_pu["subset-search"] < 0.002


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
        [sys.executable, "-X", "importtime", "-m", "feederguard", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "pydantic", "mosaik", "pandapower", "dask", "plotly"}
    assert all(name in done.stdout for name in ("demo", "run", "check", "estimate", "campaign"))
