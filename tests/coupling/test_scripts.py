"""The scripts in scenarios/, run against the real packages."""

import importlib
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from simulators.rig import series

import feederguard
from feederguard.grid.readers.line import line_net

SCENARIOS = Path(__file__).parents[2] / "scenarios"
CIGRE = "pandapower:create_cigre_network_lv"


def script(name):
    return SimpleNamespace(**runpy.run_path(str(SCENARIOS / f"{name}.py")))


def wide(table):
    return table.pivot(index="time_s", columns="bus", values="vm_pu").to_numpy()


def our_voltages(example, **grid):
    """The true voltages of a script's scenario, by ``feederguard.run``."""
    time = example.FEEDER.get("time", {}) | {"step_s": 1, "duration_s": example.STEPS}
    tables = {"grid": {"source": CIGRE, **grid}, "time": time, "estimation": {"methods": ["raw"]}}
    return wide(feederguard.run(example.FEEDER | tables).signals)


def assert_attack_defeated(records, lie_pu):
    true, reported, estimate = (series(records, f"Vm{kind}[pu]") for kind in ("", "_rep", "_est"))
    assert abs(reported - true).max() == pytest.approx(lie_pu, abs=0.003)
    assert abs(estimate - true).max() < 0.01


@pytest.fixture(scope="module")
def by_hand(tmp_path_factory):
    example, folder = script("by_hand"), tmp_path_factory.mktemp("by_hand")
    example.main(out=folder / "calm", attacks=[])
    return example, example.main(out=folder / "out", twin=folder / "calm"), folder / "out"


def test_wiring_by_hand_gives_the_numbers_and_the_folder_of_run(by_hand):
    example, records, folder = by_hand
    tables = {
        "time": example.FEEDER["time"]
        | {"step_s": example.STEP_S, "duration_s": example.DURATION_S},
        "attacks": example.ATTACKS,
        "estimation": {"methods": example.METHODS},
        "operator": {"trusts": example.TRUSTED},
    }
    results = feederguard.run(example.FEEDER | tables)
    assert results.summary["feeder"]["curtailed_kwh"] > 0  # so the orders were wired back too
    np.testing.assert_array_equal(series(records, "Vm[pu]"), wide(results.signals))
    for i, method in enumerate(example.METHODS):
        own = records[records["source"] == f"EstimatorSim.Estimator-{i}"]
        expected = wide(results.estimates[results.estimates["method"] == method])
        np.testing.assert_allclose(series(own, "Vm_est[pu]"), expected, rtol=0, atol=1e-12)
    stored = feederguard.load_results(folder)
    for table in ("signals", "estimates", "operator", "twin"):
        pd.testing.assert_frame_equal(getattr(stored, table), getattr(results, table))
    pd.testing.assert_frame_equal(
        *(r.scores.drop(columns="ms_per_step") for r in (stored, results))
    )
    assert stored.summary["harm"] == results.summary["harm"]
    assert (stored.settings, stored.layout) == (results.settings, results.layout)
    assert (folder / "report.html").stat().st_size > 10_000


def test_an_estimator_and_a_grid_of_somebody_else_are_scored(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SCENARIOS / "coupling")  # mosaik imports the class by name
    results = importlib.import_module("own_estimator").main(tmp_path / "out")
    rows = results.signals
    rows["median"] = rows.groupby("time_s").reported_vm_pu.transform("median")
    scores = results.summary["methods"]["median"]
    assert scores["rmse_pu"] == pytest.approx(((rows["median"] - rows.vm_pu) ** 2).mean() ** 0.5)
    assert (scores["recall"], scores["auc"], scores["ms_per_step"]) == (None, 1, None)
    assert results.scores.recall["subset-search"] == 1
    assert results.settings["time"]["duration_s"] == 240


@pytest.mark.slow
def test_processes_give_the_numbers_of_one_process(by_hand):
    records, expected = script("coupling/processes").main(), by_hand[1]
    assert set(records["source"]) == set(expected["source"])
    for (source, attribute), rows in expected.groupby(["source", "attribute"]):
        remote = series(records[records["source"] == source], attribute)
        np.testing.assert_allclose(remote, series(rows, attribute), rtol=0, atol=1e-12)


def test_mosaik_pandapower_2_as_the_grid():
    example = script("coupling/pandapower_grid")
    records = example.main()
    vm_pu = series(records, "Vm[pu]")
    assert abs(vm_pu[-1] - vm_pu[0]).max() > 0.005  # the inverters act on it
    np.testing.assert_allclose(vm_pu, our_voltages(example, source_band_pu=0), rtol=0, atol=1e-6)
    assert_attack_defeated(records, 0.17)


def test_opendss_as_the_grid(tmp_path):
    example = script("coupling/opendss_grid")
    records = example.main(tmp_path)
    expected = our_voltages(example, solver="pandapower")
    np.testing.assert_allclose(series(records, "Vm[pu]"), expected, rtol=0, atol=1e-6)
    assert_attack_defeated(records, 0.17)


def test_csv_and_pv_drive_the_feeder_and_estimates_are_written(tmp_path):
    example = script("coupling/csv_and_pv")
    written = pd.read_csv(example.main(tmp_path / "out.csv"), index_col="date")
    given = pd.read_csv(example.DATA, header=1, index_col="time")[:8]
    assert list(written.index) == list(given.index)

    def columns(ending):
        return written[sorted(c for c in written if c.endswith(ending))].to_numpy()

    net = line_net(5)
    net.load["q_mvar"] = 0.0
    assert columns("P[MW]").min() > 0
    for step, loads in enumerate(given.filter(like="load").to_numpy()):
        net.load["p_mw"], net.sgen["p_mw"] = loads, columns("P[MW]")[step]
        pp.runpp(net, numba=False)
        np.testing.assert_allclose(columns("Vm[pu]")[step], net.res_bus["vm_pu"][1:6], atol=1e-6)
    assert abs(columns("Vm_est[pu]") - columns("Vm[pu]")).max() < 0.005
    assert np.argwhere(columns("suspect")).tolist() == [[step, 4] for step in range(4, 8)]


def test_the_attacker_alone():
    example = script("coupling/attacker_alone")
    table = example.main()
    sunshine = pd.read_csv(example.DATA, header=1)["dni_w_per_m2"].to_numpy()[:8]
    frozen = sunshine[[0, 1, 2, 2, 2, 2, 6, 7]]
    ratio = (table["fooled_mw"] / table["honest_mw"]).astype(float)
    np.testing.assert_allclose(ratio, frozen / sunshine)
    assert list(table["attacked"]) == [False] * 2 + [True] * 4 + [False] * 2


def test_meters_at_other_rates_than_the_feeder():
    by_step = script("coupling/rates").main(duration_s=61)
    for step_s, records in by_step.items():
        times_s = records["time_s"].unique()
        np.testing.assert_array_equal(times_s, np.arange(0, 61, step_s))
        error = series(records, "Vm_rep[pu]") - series(records, "Vm[pu]")
        error[times_s >= 30, -1] -= 0.1
        assert abs(error).max() <= 0.003
        assert_attack_defeated(records, 0.1)
    np.testing.assert_array_equal(series(by_step[1], "Vm[pu]")[::60], series(by_step[60], "Vm[pu]"))
