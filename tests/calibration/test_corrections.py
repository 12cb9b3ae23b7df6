"""corrections.toml, and the errors of records in [reality]."""

import numpy as np
import pytest
import tomli_w
from circuits import four_wire
from helpers import ALL_CHANNELS
from recordings import scenario
from typer.testing import CliRunner

import feederguard
from feederguard.cli import app
from feederguard.errors import ScenarioError

pytestmark = pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")


@pytest.fixture
def street(tmp_path):
    return four_wire(tmp_path / "street.dss", 7, 8, pv=0)


def corrected(street, text, **changes):
    (path := street.with_name("corrections.toml")).write_text(text, encoding="utf-8-sig")
    return scenario(street, 2, channels=ALL_CHANNELS, **{"grid.corrections": path}, **changes)


def test_all_wrong_entries_are_reported_together(street):
    text = """
    phases = { house2 = "a", house99 = "b", house1 = "c", HOUSE1 = "a" }
    taps = { statoin = 0.975 }
    offsets_pu = { "house2.ab" = 0.001 }
    line_factors = { mian = 1.1 }
    """
    with pytest.raises(ScenarioError) as caught:
        corrected(street, text).knowledge()
    causes = {problem.key: problem.cause for problem in caught.value.problems}
    assert {problem.file for problem in caught.value.problems} == {
        str(street.with_name("corrections.toml"))
    }
    expected = {
        "phases.house2": "only a one-phase customer",
        "phases.house99": "not a customer",
        "phases.HOUSE1": "an earlier entry",
        "taps.statoin": "transformer.station",
        "offsets_pu.house2.ab": "has no port on phase ab",
        "line_factors.mian": "main",
    }
    assert causes.keys() == expected.keys()
    assert all(words in causes[key] for key, words in expected.items())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("format = 2", "format"),
        ("[taps]\nstation = 97.5", "taps: should be less than"),
        ("[taps]\nstation = true", "should be a number"),
        ("[power_multipliers]\nhouse1 = 0", "must not be 0"),
        ('[phases]\nhouse1 = "d"', "'a', 'b' or 'c'"),
        ("[offsets]\nhouse1 = 0.001", "offsets_pu"),
    ],
)
def test_a_wrong_value_is_refused(street, text, words):
    with pytest.raises(ScenarioError, match=f"corrections.toml: .*{words}"):
        corrected(street, text).knowledge()


def test_simulated_meters_misread_as_the_corrections_say(street):
    text = "[offsets_pu]\nhouse2.b = 0.01\n[power_multipliers]\nhouse3 = -2"
    plain, run = (
        feederguard.run(scenario(street, 2, channels=ALL_CHANNELS)),
        feederguard.run(corrected(street, text)),
    )
    signals = run.signals
    offset_pu = 0.01 * ((signals.bus == "house2") & (signals.phase == "b"))
    np.testing.assert_allclose(signals.reported_vm_pu, plain.signals.reported_vm_pu + offset_pu)
    factor = np.where(signals.bus == "house3", -0.5, 1)
    np.testing.assert_allclose(signals.reported_p_mw, factor * plain.signals.reported_p_mw)
    np.testing.assert_allclose(run.estimates.vm_pu, plain.estimates.vm_pu)
    assert run.summary["broken_assumptions"] == plain.summary["broken_assumptions"]


def test_reality_stays_the_same_once_its_errors_are_corrected(street):
    shares = {
        f"reality.{kind}_share": 0.3 for kind in ("wrong_phase", "wrong_tap", "reversed_power")
    }
    wrong = feederguard.run(scenario(street, 2, channels=ALL_CHANNELS, **shares))
    new = {"phase_not_as_recorded", "tap_not_as_recorded", "meter_error_outside_bound"}
    assert new <= wrong.summary["broken_assumptions"].keys()
    layout, tables = wrong.layout, {}
    tables["phases"], tables["taps"] = layout["true_phases"], layout["true_taps"]
    tables["power_multipliers"] = dict.fromkeys(layout["misread_power_buses"], -1)
    assert [len(table) for table in tables.values()] == [2, 1, 2]
    mended = feederguard.run(corrected(street, tomli_w.dumps(tables), **shares))
    assert not new & mended.summary["broken_assumptions"].keys()
    for column in ("vm_pu", "reported_p_mw"):
        np.testing.assert_allclose(mended.signals[column], wrong.signals[column], atol=1e-8)
    doubted = scenario(
        street, 2, **{"reality.wrong_tap_share": 1, "estimation.doubtful_taps": ["Station"]}
    )
    assert not new & feederguard.run(doubted).summary["broken_assumptions"].keys()


def test_check_counts_the_corrections(street):
    (path := street.with_name("s.toml")).write_text(
        corrected(street, "taps.station = 0.975").to_toml()
    )
    output = CliRunner().invoke(app, ["check", str(path)]).output
    assert "Corrections of corrections.toml: 1 in [taps]." in output


@pytest.mark.slow
def test_a_campaign_sweeps_wrong_records_and_takes_its_corrections_along(street, tmp_path):
    (tmp_path / "s.toml").write_text(corrected(street, "offsets_pu.house1 = 0.01").to_toml())
    sweep = 'scenario = "s.toml"\nseeds = 1\n[sweep]\n"reality.wrong_phase_share" = [0.0, 0.5]'
    (tmp_path / "sweep.toml").write_text(sweep)
    campaign = feederguard.run_campaign(tmp_path / "sweep.toml", tmp_path / "out", workers=1)
    assert ["phase_not" in (text or "") for text in campaign.runs.broken_assumptions] == [
        False,
        True,
    ]
    (tmp_path / "corrections.toml").unlink()
    assert campaign.scenario(campaign.runs.run_id[0]).knowledge().correction.offset_pu[0] == 0.01
