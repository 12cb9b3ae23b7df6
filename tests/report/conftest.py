import shutil
import warnings

import pandas as pd
import pytest
from circuits import four_wire
from report.folders import HOSTILE, edit_json

import feederguard
from feederguard.errors import FeederguardWarning


@pytest.fixture(scope="session")
def simulate(tmp_path_factory):
    """Runs twenty minutes of a short line, with some tables replaced, and returns the folder."""

    def run(**tables):
        scenario = {"grid": {"source": "line:6"}, "time": {"duration_s": 1200}, **tables}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FeederguardWarning)
            return feederguard.run(scenario, tmp_path_factory.mktemp("run")).folder

    return run


@pytest.fixture(scope="session")
def attacked(simulate):
    return simulate(
        attacks=[{"kind": "bias", "meters": [4], "value": 0.15, "start_s": 300, "stop_s": 900}],
        estimation={"methods": ["raw", "oracle", "subset-search"]},
        operator={"trusts": "raw"},
        loads={"profiles": "constant"},
    )


@pytest.fixture(scope="session")
def by_phase(simulate, tmp_path_factory):
    """A four-wire street in a folder with an odd name. One phase of a three-phase meter lies."""
    folder = tmp_path_factory.mktemp("Ada Q, at home")
    return simulate(
        grid={"source": str(four_wire(folder / "street.dss", seed=1, houses=7))},
        time={"duration_s": 360},
        meters={"trusted": ["house5"], "substation": True},
        attacks=[
            {"kind": "bias", "meters": ["House2"], "phases": ["b"], "value": 0.1, "start_s": 120},
            {"kind": "dropout", "meters": ["house6"], "start_s": 240},
        ],
        estimation={"methods": ["raw", "oracle"], "max_attacked": 2},
    )


@pytest.fixture(scope="session")
def absurd(simulate):
    """Bus 2 reports 1e300, minus infinity, and then nothing but one reading, at half seconds."""
    lies = [
        {"kind": "bias", "value": 1e300, "start_s": 1, "stop_s": 2},
        {"kind": "bias", "value": float("-inf"), "start_s": 2, "stop_s": 3},
        {"kind": "dropout", "start_s": 3, "stop_s": 4},
        {"kind": "dropout", "start_s": 4.5},
    ]
    return simulate(
        time={"step_s": 0.5, "duration_s": 6},
        attacks=[{**lie, "meters": [2]} for lie in lies],
    )


@pytest.fixture(scope="session")
def recorded(attacked, tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    readings = pd.read_parquet(attacked / "signals.parquet")
    readings.assign(vm_pu=readings["reported_vm_pu"])[["time_s", "bus", "vm_pu"]].to_csv(
        folder / "readings.csv", index=False
    )
    scenario = {"grid": {"source": "line:6"}}
    return feederguard.estimate(scenario, folder / "readings.csv", folder / "out").folder


@pytest.fixture
def copied(attacked, tmp_path):
    return shutil.copytree(attacked, tmp_path / "copy")


@pytest.fixture
def hostile(copied):
    """Buses, a method and the grid have names that look like markup or formulas."""

    def name_buses(layout):
        for bus, name in zip([b for b in layout["buses"] if b["customer"]], HOSTILE, strict=False):
            bus["name"] = name

    def name_method(summary):
        summary["methods"] = {
            HOSTILE[1] if name == "oracle" else name: scores
            for name, scores in summary["methods"].items()
        }

    edit_json(copied / "layout.json", name_buses)
    edit_json(copied / "summary.json", name_method)
    scenario = copied / "scenario.toml"
    scenario.write_text(scenario.read_text().replace("line:6", "</title>" + HOSTILE[0]))
    return copied
