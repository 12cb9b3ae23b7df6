import json
import shutil
from pathlib import Path

import pytest

import feederguard
from feederguard.errors import InputError, LimitError, ResultsError, ScenarioError
from feederguard.report import write_report
from feederguard.scenario.check import check_file

FROZEN = Path(__file__).parents[1] / "data" / "results-format-1"
SOURCE = '[grid]\nsource = "line:6"\n'


def write(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "scenario.toml"
    path.write_bytes(text.encode(encoding))
    return path


def test_defaults(tmp_path):
    data = feederguard.load_scenario(write(tmp_path, SOURCE)).to_dict()
    assert (data["format"], data["seed"], data["attacks"]) == (1, 0, [])
    assert data["grid"] == {
        "source": "line:6",
        "phases": "auto",
        "solver": "auto",
        "source_band_pu": 0.01,
        "tap_step": 0.025,
    }
    assert (data["time"]["step_s"], data["time"]["duration_s"]) == (60, 3600)
    assert data["estimation"]["methods"] == ["raw", "subset-search"]
    assert "operator" not in data


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_line_ends_and_letter_case(tmp_path, encoding):
    text = SOURCE + 'solver = "distflow" # Grüße\n[loads]\nprofiles = "constant"\n'
    text += '[[attacks]]\nkind = "freeze"\nplace = "far-end"\n[estimation]\nmethods = ["wls"]\n'
    clean = feederguard.load_scenario(write(tmp_path, text))
    for word in ("line", "distflow", "constant", "freeze", "far-end", "wls"):
        text = text.replace(word, word.upper())
    assert feederguard.load_scenario(write(tmp_path, text.replace("\n", "\r\n"), encoding)) == clean


def test_paths_are_relative_to_the_file(tmp_path):
    text = "[grid]\nsource = 'nets\\Mine.json'\n[loads]\nprofiles = 'Loads.csv'"
    scenario = feederguard.load_scenario(write(tmp_path, text))
    assert Path(scenario.grid.source) == tmp_path / "nets" / "Mine.json"
    assert Path(scenario.loads.profiles) == tmp_path / "Loads.csv"


def test_check_lists_every_problem_at_once(tmp_path):
    text = SOURCE + 'solvr = "auto"\n[time]\nstep_s = -1\n[loads]\nforecast = "histroy"\n'
    text += (
        '[[attacks]]\nkind = "bias"\nmeters = [1]\n[[attacks]]\nkind = "freeze"\nmeters = [99]\n'
    )
    text += "[estimation]\nmax_attacked = 3\n"
    with pytest.raises(ScenarioError) as caught:
        check_file(path := write(tmp_path, text))
    expected = [
        "grid.solvr: unknown key; did you mean 'solver'?",
        "time.step_s: should be greater than 0 (got -1)",
        "did you mean 'history'?",
        "attacks.0: bias needs value",
        "attacks.1: meters: bus 99: no meter there",
        "N = 6 for M = 3",
    ]
    for problem, text in zip(caught.value.problems, expected, strict=True):
        assert problem.startswith(f"{path}: ")
        assert text in problem


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "grid.source is required"),
        ('scenario = "base.toml"', "is a campaign"),
        (SOURCE + "[attacks]\nkind = 'freeze'", r"write \[\[attacks\]\]"),
        ('[grid]\nsource = "C:\\users\\x.json"', "Windows path"),
        (SOURCE + "[time]\nstart = '21.06.2016'", "such as 2016-06-21"),
        (SOURCE + "[grid.line]\nload_mw = 4", "at 0 s the power flow did not converge"),
        (
            "foo = 1\n" + SOURCE + "[loads]\nprofiles = 'a.csv'\nbounds = 'b.csv'",
            r"(?s)foo.*a\.csv.*b\.csv",
        ),
        ("[grid\n", "not valid TOML.*line 1"),
        (
            SOURCE + "[time]\nstart = 2016-06-21T12:00",
            "line 4.*`start = 2016-06-21T12:00`.*seconds",
        ),
        (SOURCE + "[grid.line]\nvn_kv = 0,4", "`vn_kv = 0,4`; write a decimal point"),
        ("[grid]\nsource = line:5", 'put text in "quotes"'),
        (SOURCE + '[loads]\nprofiles = "data\\new.csv"', "loads.profiles: .*Windows path"),
        ("foo = 1\n[operator]\ntrusts = 'subset'", "(?s)foo.*operator.trusts: unknown method"),
        (SOURCE + "[operator]\ntrusts = 'subset'\nfoo = 1", "(?s)foo.*operator.trusts: unknown"),
        (SOURCE + "[operator]\nactions = ['disconnect']", "add q_mvar to meters.channels"),
        ("format = 2\n" + SOURCE, "has format 2.*upgrade"),
        ("seed = true\n" + SOURCE, "seed: true or false"),
        ('[grid]\nsource = "simbnech:x"', "did you mean 'simbench'"),
        ('[grid]\nsource = "absent.json"', r"absent\.json"),
        (SOURCE + "[time]\nduration_s = nan", "time.duration_s: should be a finite"),
        (SOURCE + "[limits]\nvm_max_pu = 253", "limits.vm_max_pu"),
        (SOURCE + "[inverters]\nat = [0]", "inverters.at: bus 0: not a customer"),
        (SOURCE + "[operator]\ntrusts = 'raw'\nacts_on = 'verdict'", "needs intervals"),
        (SOURCE + "[operator]\ntrusts = 'subset'", "unknown method 'subset'"),
        (SOURCE + "[[attacks]]\nkind='freeze'\ncount=1\nchannel='p_mw'", "not metered"),
    ],
)
def test_messages(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        check_file(write(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (SOURCE + "[time]\nstep_s = 1e-6", "3,600,000,000 steps"),
        (
            '[grid]\nsource="line:118"\n[estimation]\nmethods=["observer-bank"]\nmax_attacked=3',
            "3,295,411,665",
        ),
    ],
)
def test_limits_are_refused_with_the_count(tmp_path, text, count):
    with pytest.raises(LimitError, match=count):
        check_file(write(tmp_path, text))


def test_the_frozen_sample_of_format_1_opens_whole(tmp_path):
    folder = shutil.copytree(FROZEN, tmp_path / "copy")
    results = feederguard.load_results(folder)
    assert results.complete
    assert (len(results.signals), len(results.estimates), len(results.operator)) == (20, 40, 4)
    assert results.scores.loc["raw", "false_alarms"] == results.signals.attacked.sum() == 3
    assert results.layout["slack_nodes"] == [0]
    assert feederguard.load_scenario(folder / "scenario.toml").attacks[0].meters == [4]
    assert write_report(folder).stat().st_size > 0

    (folder / "summary.json").write_text(json.dumps(results.summary | {"format": 2}))
    with pytest.raises(ResultsError, match=r"has format 2.*upgrade"):
        feederguard.load_results(folder)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[time]\nstart = 2016-06-21T12:00", "line 2.*`start = 2016-06-21T12:00`.*needs seconds"),
        ('[grid]\nsource = "C:\\Users\\grid.json"', "line 2.*Windows path"),
        ('[loads]\nprofiles = "data\\new.csv"', "loads.profiles: a backslash"),
    ],
)
def test_slips_in_toml_show_their_line_and_their_cure(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(ScenarioError, match=message):
        feederguard.load_scenario(tmp_path / "a.toml")
