"""What a release offered is still there, and what it stored still opens.

data/releases has a record for each release, named by its commit. Nothing is ever taken out of one.
The folders in d859e75/ are as that release wrote them, less their reports, and with the path of
their circuit made relative.
"""

import json
import shutil

import numpy as np
import pytest
import released

import feederguard
from feederguard.errors import LimitError
from feederguard.grid import load_feeder
from feederguard.report import export_csv, write_report

RECORDS = {
    path.stem: json.loads(path.read_text("utf-8")) for path in released.STORED.parent.glob("*.json")
}
ENDS = {"vm_low_pu": 1, "vm_high_pu": -1}
each_release = pytest.mark.parametrize("release", sorted(RECORDS))


def breaks_calls(then, now):
    """Whether some call that fitted the parameters `then` no longer fits those of `now`."""
    by_position = [[name for name, positional, _ in side if positional] for side in (then, now)]
    required = [{name for name, _, needed in side if needed} for side in (then, now)]
    return (
        by_position[1][: len(by_position[0])] != by_position[0]
        or not {entry[0] for entry in then} <= {entry[0] for entry in now}
        or not required[1] <= required[0]
    )


@each_release
def test_names_and_parameters_stay(release):
    today = released.signatures()
    recorded = {name: p for name, p in RECORDS[release]["signatures"].items() if "._" not in name}
    assert [name for name in recorded if name not in today] == []
    changed = [
        name
        for name, then in recorded.items()
        if then is not None and breaks_calls(then, today[name] or [])
    ]
    assert changed == []


def test_a_changed_call_is_noticed():
    then = [["a", True, True], ["b", True, False]]
    assert not breaks_calls(then, [*then, ["c", True, False]])
    for now in (then[:1], then[::-1], [*then, ["c", False, True]], [then[0], ["b", True, True]]):
        assert breaks_calls(then, now)


@each_release
def test_keys_attributes_and_flags_stay(release):
    today = released.names()
    for kind, names in RECORDS[release]["names"].items():
        assert set(names) - set(today[kind]) == set(), kind


@pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
@pytest.mark.parametrize("name", released.SCENARIOS)
def test_runs_give_the_released_numbers(name):
    now = released.outcome(released.SCENARIOS[name])
    recorded = [record["runs"][name] for record in RECORDS.values() if name in record["runs"]]
    assert recorded
    for then in recorded:
        for column in then.keys() - {"names", *ENDS}:
            np.testing.assert_allclose(now[column], then[column], rtol=0, atol=1e-8)
        for column in then.keys() & ENDS.keys():
            # Where meters lie, a later release may expose more of them, and be narrower for it.
            inwards = ENDS[column] * (np.array(now[column], float) - np.array(then[column], float))
            if "attacks" in released.SCENARIOS[name]:
                inwards = np.minimum(inwards, 0)
            expected = 0 * np.array(then[column], float)
            np.testing.assert_allclose(inwards, expected, rtol=0, atol=1e-6)
        assert set(then["names"]) <= set(now["names"])
        assert ("signals.phase" in now["names"]) == ("signals.phase" in then["names"])


def test_a_feeder_still_checks_its_size(monkeypatch):
    feeder = load_feeder("line:3")
    assert feeder.require_coupled_size() is None
    monkeypatch.setattr("feederguard.grid.feeder.MAX_METERS", 2)
    with pytest.raises(LimitError, match="line:3: has 3 meters; the limit is 2"):
        feeder.require_coupled_size()


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(released.STORED, tmp_path / "stored")


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("run", "house3"),
        ("audit", "house4"),
        ("campaign", "Over 2 runs"),
        ("threshold", "first holds at attacks.0.value = 0.09"),
    ],
)
def test_a_stored_folder_gives_its_report_and_tables(stored, kind, words):
    assert words in write_report(stored / kind).read_text("utf-8")
    tables = export_csv(stored / kind)
    assert tables
    assert all(len(path.read_text("utf-8").splitlines()) > 1 for path in tables)


def test_a_stored_run_opens_whole_and_is_estimated_again(stored):
    run = feederguard.load_results(stored / "run")
    tables = (run.signals, run.estimates, run.operator, run.substation, run.twin)
    assert [len(table) for table in tables] == [40, 80, 4, 12, 40]
    assert (run.summary["harm"]["tap_moves"], run.layout["substation_buses"]) == (2, ["busbar"])
    again = feederguard.estimate(stored / "run" / "scenario.toml", run.folder)
    for column in ("vm_low_pu", "vm_high_pu"):
        np.testing.assert_allclose(again.estimates[column], run.estimates[column], atol=1e-6)


def test_a_stored_audit_opens_whole_and_its_attack_is_a_scenario(stored):
    audit = feederguard.load_audit(stored / "audit")
    assert (audit.worst_meters, audit.harden[0], len(audit.exposure)) == (["house4"], "house4", 10)
    assert feederguard.load_scenario(audit.folder / "worst.toml").attacks[0].meters == ["house4"]


@pytest.mark.parametrize("kind", ["campaign", "threshold"])
def test_a_stored_campaign_is_replayed_with_its_scores(stored, kind):
    campaign = feederguard.load_campaign_results(stored / kind)
    assert campaign.passed
    row = campaign.runs.query("method == 'raw'").iloc[-1]
    replayed = feederguard.run(campaign.scenario(row["run_id"]))
    assert replayed.scores.loc["raw", "rmse_pu"] == pytest.approx(row["rmse_pu"])
    if kind == "campaign":
        assert len(campaign.signals()) == 80


def test_a_stored_campaign_needs_no_run_again(stored):
    """Keys that were added since must not change a scenario's id."""
    before = feederguard.load_campaign_results(stored / "campaign").runs
    again = feederguard.run_campaign(stored / "sweep.toml", stored / "campaign", workers=1).runs
    assert again[before.columns].equals(before)
