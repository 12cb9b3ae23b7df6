"""Writing reports and CSV files, and refusing folders that cannot give one."""

import csv
import errno
import os
import subprocess
import sys

import pandas as pd
import pytest
from report.folders import HOSTILE, campaign_rows, edit_json, part, repeated, store_campaign

from feederguard.errors import ResultsError, RunError
from feederguard.report import Results, export_csv, write_report


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / "summary.json").unlink(), "no results folder"),
        (lambda f: (f / "estimates.parquet").unlink(), "estimates.parquet: is missing"),
        (lambda f: (f / "signals.parquet").write_text("x"), "signals.parquet: is missing or dam"),
        (lambda f: (f / "layout.json").write_text("{}"), "damaged"),
        (lambda f: edit_json(f / "summary.json", lambda s: s.update(steps=7)), "rows in place of"),
    ],
)
def test_a_damaged_folder_is_named(copied, damage, message):
    damage(copied)
    with pytest.raises(ResultsError, match=message):
        write_report(copied)


def test_a_full_disk_leaves_the_earlier_report(copied, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (copied / "report.html").write_text("earlier")
    before = set(copied.iterdir())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match=r"report\.html: could not be written: No space"):
        write_report(copied)
    assert (copied / "report.html").read_text() == "earlier"
    assert set(copied.iterdir()) == before


def test_the_command_exports_exact_tables_and_loads_no_simulator(copied):
    script = (
        "import atexit, sys; from feederguard.cli import main;"
        "heavy = {'mosaik', 'pandapower', 'numba', 'dask', 'feederguard.grid'};"
        "atexit.register(lambda: print(sorted(heavy & set(sys.modules)))); main()"
    )
    command = [sys.executable, "-c", script, "report", str(copied), "--csv"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert output.splitlines()[-1] == "[]"
    exported = pd.read_csv(copied / "csv" / "signals.csv", float_precision="round_trip")
    pd.testing.assert_frame_equal(exported, Results(copied).signals, check_exact=True)


def test_names_stay_text_in_csv_and_in_notebooks(hostile, tmp_path):
    results = Results(hostile)
    results.export_csv(tmp_path / "out")
    names = pd.read_csv(tmp_path / "out" / "buses.csv")["name"].tolist()
    assert "'" + HOSTILE[2] in names
    assert HOSTILE[1] in names
    assert "<img" not in results._repr_html_()
    assert "&lt;img" in results._repr_html_()


@pytest.mark.parametrize("separator", ",;\t")
def test_no_cell_of_a_campaign_export_is_a_formula(tmp_path, separator):
    values = ["=1+1", "+1", "-1+2", "@SUM(A1)", "\t=1", " =1", "a;=1", "a\n=1", "\r=1", "＝1"]
    rows = campaign_rows({"=method": lambda *_: -0.5}, 1, values, key="=key")
    (path,) = export_csv(store_campaign(tmp_path, rows))
    with path.open(encoding="utf-8-sig", newline="") as file:
        cells = [cell.strip() for row in csv.reader(file, delimiter=separator) for cell in row]
    assert {c for c in cells if c.startswith(tuple("=+-@＝"))} <= {"-0.5", "-1.5"}
    assert pd.read_csv(path)["rmse_pu"].tolist() == [-0.5] * len(values)


def test_a_day_in_minutes_at_the_size_of_rural3_is_small_and_whole(simulate, tmp_path):
    """Every point takes the same room, so only the numbers of steps and customers matter."""
    short = simulate(
        grid={"source": "line:118"},
        attacks=[{"kind": "bias", "place": "cluster", "count": 2, "value": 0.05}],
        estimation={"methods": ["raw", "model-only", "wls", "oracle", "subset-search"]},
    )
    day = repeated(short, tmp_path / "day", 72)
    assert write_report(day).stat().st_size < 15e6
    assert "118 customers 1,440 steps of 60 s" in part(day, "header")
    assert "thinned" not in part(day, "main")
