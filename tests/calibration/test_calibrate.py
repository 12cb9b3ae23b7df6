"""calibrate finds what was made wrong in a simulated grid, and nothing else."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from circuits import four_wire, site
from helpers import ALL_CHANNELS, random_tree
from recordings import LIE, estimated, export, rms, scenario
from typer.testing import CliRunner

import feederguard
from feederguard.cli import app
from feederguard.errors import ResultsError, TableError
from feederguard.report import export_csv, write_report

pytestmark = pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
WRONG_PHASES = {"reality.wrong_phase_share": 0.2, "attacks": [LIE]}


@pytest.fixture(autouse=True)
def few_lies(monkeypatch):
    monkeypatch.setattr("feederguard.study.calibration.validation._TRIED_METERS", (2, 2))


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    return four_wire(tmp_path_factory.mktemp("grid") / "street.dss", 7, 24, pv=0)


@pytest.fixture(scope="module")
def wrong(street):
    return feederguard.run(scenario(street, 128, **WRONG_PHASES))


def proposed(entries, key="bus"):
    return {entry[key]: entry["proposed"] for entry in entries}


def test_phases_are_mended_despite_liars_and_the_estimate_beats_the_meters(street, wrong, tmp_path):
    told, table, signals = scenario(street), export(wrong), wrong.signals
    found = feederguard.calibrate(told, table, tmp_path)
    assert len(found.phases) == len(wrong.layout["true_phases"]) >= 3
    assert proposed(found.phases) == wrong.layout["true_phases"]
    assert found.taps == found.powers == found.lines == []
    liars = set(signals.bus[signals.attacked])
    assert {entry["bus"] for entry in found.suspects} == liars
    assert not liars & proposed(found.offsets).keys()

    estimates = estimated(
        told, table, **{"grid.corrections": tmp_path / "corrections.toml"}
    ).estimates
    honest = (signals.reported_vm_pu - signals.vm_pu)[~signals.attacked]
    assert rms(estimates.vm_pu - signals.vm_pu) < 0.7 * rms(honest)
    assert set(estimates.bus[estimates.suspect]) == liars

    checked = found.validation.query("not suspect")
    assert checked.error_after_pu.max() < 0.002 < 0.005 < checked.error_before_pu.max()
    assert checked.query("lie_tried").named_lie_after_pu.between(0.003, 0.02).all()
    assert 0.0015 <= found.summary["suggested"]["meters.vm_error_pu"] <= 0.006
    assert found.summary["suggested"]["loads.bounds"]["p_max_mw"] >= table.p_mw.max()


def test_offsets_are_the_meters_mean_errors_and_nothing_else_is_proposed(street):
    run = feederguard.run(scenario(street))
    found, signals = feederguard.calibrate(scenario(street), run.folder), run.signals
    assert found.phases == found.taps == found.powers == found.lines == found.suspects == []
    errors = (signals.reported_vm_pu - signals.vm_pu).groupby([signals.bus, signals.phase]).mean()
    left = errors.copy()
    for entry in found.offsets:
        left.loc[entry["bus"], entry["phase"] or slice(None)] -= entry["proposed"]
    assert left.std() < 0.5 * errors.std()


def test_with_few_meters_no_right_phase_is_moved(street):
    missing = [f"house{k}" for k in range(1, 25) if k % 3]
    told = scenario(street, **{"meters.missing": missing, "estimation.max_attacked": 1})
    run = feederguard.run(told.replace({"reality.wrong_phase_share": 0.3}))
    found = feederguard.calibrate(told, run.folder)
    assert set() < proposed(found.phases).items() <= run.layout["true_phases"].items()
    assert any("too few voltage readings" in entry["why"] for entry in found.undecided)


def test_gaps_and_absurd_values_of_m_meters_change_nothing(street, wrong):
    table, rng = export(wrong), np.random.default_rng(0)
    liars = table.bus.isin(wrong.signals.bus[wrong.signals.attacked])
    table.loc[liars, "p_mw"] = rng.choice([0.3, -0.3, 1e30, np.inf], liars.sum())
    found = feederguard.calibrate(scenario(street), table[rng.random(len(table)) > 0.15])
    true = {b: p for b, p in wrong.layout["true_phases"].items() if b not in set(table.bus[liars])}
    assert true.items() <= proposed(found.phases).items() <= wrong.layout["true_phases"].items()


def test_reversed_and_scaled_powers_and_a_line_type_are_found(street):
    told = scenario(street, 192, channels=ALL_CHANNELS)
    run = feederguard.run(
        told.replace({"reality.reversed_power_share": 0.08, "reality.line_factor": 1.3})
    )
    table, true = export(run), dict.fromkeys(run.layout["misread_power_buses"], -1)
    table.loc[table.bus == "house20", ["p_mw", "q_mvar"]] /= 2
    found = feederguard.calibrate(told, table)
    assert proposed(found.powers) == true | {"house20": 2}
    assert proposed(found.lines, "line_type")["main"] == pytest.approx(1.3, abs=0.06)
    assert found.phases == []


@pytest.mark.parametrize(("homes", "or_lie"), [(1, True), (4, False)])
def test_taps_are_found_and_marked_where_liars_could_feign_them(tmp_path, homes, or_lie):
    true = site(tmp_path / "true.dss", [1, 1.025, 0.95, 1, 1, 1], homes)
    table = export(feederguard.run(scenario(true, 4)))
    table.loc[table.bus == "b5_0", "vm_pu"] += 0.012  # neither an offset nor a step
    found = feederguard.calibrate(scenario(site(tmp_path / "told.dss", [1] * 6, homes)), table)
    assert proposed(found.taps, "transformer") == {"transformer.t2": 1.025, "transformer.t3": 0.95}
    assert [entry["or_lie"] for entry in found.taps] == [or_lie] * 2
    assert [entry["bus"] for entry in found.suspects] == ["b5_0"]
    assert "b5_0" not in proposed(found.offsets)


def test_liars_cannot_move_a_tap_against_an_honest_meter(tmp_path):
    told = scenario(site(tmp_path / "told.dss", [1] * 4, 3), 4)
    table = export(feederguard.run(told))
    table.loc[table.bus.isin(["b2_0", "b2_1"]), "vm_pu"] += 0.0256
    found = feederguard.calibrate(told, table)
    assert found.taps == []
    assert any(entry.get("transformer") == "transformer.t2" for entry in found.undecided)


@pytest.mark.slow
def test_a_nets_tap_is_told_from_its_source_by_a_meter_on_the_high_side(tmp_path):
    net = random_tree(np.random.default_rng(3))
    net.trafo["tap_pos"] = 0.0
    pp.to_json(net, str(path := tmp_path / "net.json"))
    told = scenario(path, 4, **{"meters.substation": ["trafo 0"], "grid.solver": "pandapower"})
    tapped = feederguard.run(told.replace({"reality.wrong_tap_share": 1}))
    found = feederguard.calibrate(told, tapped.folder)
    assert proposed(found.taps, "transformer") == tapped.layout["true_taps"] != {}
    raised = feederguard.run(told.replace({"reality.tap_pu": 0.025}))
    assert feederguard.calibrate(told, raised.folder).taps == []


@pytest.mark.parametrize(
    ("columns", "steps", "kinds", "why"),
    [
        (["vm_pu", "p_mw"], 3, {"phases", "powers", "lines"}, "the recording has 3 steps"),
        (["vm_pu"], 128, {"powers", "lines"}, "has no powers"),
    ],
)
def test_it_says_what_a_poor_recording_cannot_show(street, wrong, columns, steps, kinds, why):
    table = export(wrong).query(f"time_s < {1800 * steps}")[["time_s", "bus", "phase", *columns]]
    found = feederguard.calibrate(scenario(street, **{"meters.channels": None}), table)
    whole = [entry for entry in found.undecided if entry.keys() == {"kind", "why"}]
    assert kinds <= {entry["kind"] for entry in whole}
    assert any(why in entry["why"] for entry in whole)
    assert proposed(found.phases).items() <= wrong.layout["true_phases"].items()
    assert (
        found.validation.empty
        == (steps < 32)
        == any("nothing is validated" in c for c in found.summary["cautions"])
    )


def test_a_recording_without_a_possible_voltage_is_refused(street, wrong):
    table = export(wrong).query("time_s < 5400").assign(p_mw=0.009, vm_pu=np.nan)
    with pytest.raises(TableError, match=r"data-frame\.parquet.*(voltage|vm_pu)"):
        feederguard.calibrate(scenario(street), table)


def test_the_command_keeps_earlier_corrections_and_refuses_a_taken_folder(street, wrong, tmp_path):
    (bus, phase), *_ = wrong.layout["true_phases"].items()
    (earlier := tmp_path / "earlier.toml").write_text(
        f'[phases]\n{bus.upper()} = "{phase}"\n[offsets_pu]\nhouse2 = 0.001\n'
    )
    (path := tmp_path / "s.toml").write_text(
        scenario(street, **{"grid.corrections": earlier}).to_toml()
    )
    arguments = ["calibrate", str(path), str(wrong.folder), "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 0, result.output
    assert "disagree with the records on 3 phases" in result.output
    written = tomllib.loads((tmp_path / "out" / "corrections.toml").read_text())
    assert written["phases"] == wrong.layout["true_phases"]
    mean = wrong.signals.query("bus == 'house2'").eval("reported_vm_pu - vm_pu").mean()
    assert np.mean([written["offsets_pu"][f"house2.{p}"] for p in "abc"]) == pytest.approx(
        mean, abs=6e-4
    )
    assert "Can I trust this" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert CliRunner().invoke(app, arguments).exit_code == 2


def test_a_stored_calibration_opens_and_a_later_format_is_refused(tmp_path):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "data" / "calibration-format-1", tmp_path / "c"
    )
    stored = feederguard.load_calibration(folder)
    assert repr(stored).startswith("Calibration(1 phases, 1 taps, 1 powers")
    assert stored.phases[0]["evidence"] in write_report(folder).read_text("utf-8")
    assert {"phases.csv", "validation.csv"} <= {path.name for path in export_csv(folder)}
    told = scenario(folder / "street.dss", **{"grid.corrections": folder / "corrections.toml"})
    assert told.knowledge().feeder.taps["transformer.station"].ratio == stored.taps[0]["proposed"]
    (folder / "calibration.json").write_text(json.dumps(stored.summary | {"format": 2}))
    with pytest.raises(ResultsError, match="format"):
        feederguard.load_calibration(folder)
