"""Campaign files: what they expand to, and what is refused before anything runs."""

import itertools
import random
import tracemalloc
from datetime import datetime
from pathlib import Path

import pytest
import tomli_w
from typer.testing import CliRunner

from feederguard import Scenario
from feederguard.cli import app
from feederguard.errors import InputError, LimitError
from feederguard.scenario.check import check_scenario
from feederguard.study.campaign.plan import runs as plan_module
from feederguard.study.campaign.plan.runs import Plan


@pytest.fixture
def plan(tmp_path, write_campaign):
    return lambda text, base=None: Plan(write_campaign(tmp_path, text, base))


def ids(plan):
    return {plan.scenario_id(position) for position in plan.distinct()}


def test_cases_set_several_keys_and_cross_with_the_sweep(plan):
    made = plan("""
        seeds = [7, 3]
        [sweep]
        meters.vm_error_pu = [0.001, 0.002]
        [cases.grid]
        small = { grid.source = "line:5", "attacks.*.count" = 1 }
        large = { "grid.source" = "line:9", "attacks.*.count" = 3, estimation.max_attacked = 3 }
        [cases.attack]
        none = { attacks = [] }
        frozen = { attacks = [{ kind = "freeze", place = "far-end" }] }
    """)
    found = {}
    for position in made.distinct():
        s = made.scenario(position)
        found[tuple(made.labels(position).values())] = (
            s.grid.source,
            s.estimation.max_attacked,
            [(attack.kind, attack.count) for attack in s.attacks],
            s.meters.vm_error_pu,
        )
    assert (made.total_runs, list(made.seeds), len(found)) == (16, [3, 7], 8)
    assert found["large", "frozen", 0.002] == ("line:9", 3, [("freeze", 3)], 0.002)
    assert found["small", "none", 0.001] == ("line:5", 1, [], 0.001)


@pytest.mark.parametrize(
    ("line", "labels"),
    [
        ('"estimation.max_attacked" = [0, 1]', [0, 1]),
        ('"attacks.0.value" = [1, 0.5]', [1.0, 0.5]),
        ('"attacks.0.value" = [nan, 0.5]', ["nan", "0.5"]),
        ('"estimation.intervals" = [true, false]', [True, False]),
        ('"attacks.0.stop_s" = [60, "unset"]', ["60", "unset"]),
        ('"meters.channels" = [["vm_pu"], ["vm_pu", "p_mw"]]', ["vm_pu", "vm_pu, p_mw"]),
        ('operator = ["unset", {trusts = "raw"}]', ["unset", "trusts=raw"]),
        (
            'attacks = [[], [{kind = "freeze", meters = [2, 3]}]]',
            ["none", "kind=freeze meters=[2, 3]"],
        ),
        (
            '"time.start" = [2016-01-02, 2016-01-03T12:00:00]',
            [datetime(2016, 1, 2), datetime(2016, 1, 3, 12)],
        ),
    ],
)
def test_labels_have_one_type(plan, line, labels):
    made = plan(f"[sweep]\n{line}")
    assert [(type(v), v) for v in made.axes[0].labels] == [(type(v), v) for v in labels]
    assert made.total_runs == 2


def test_ids_follow_content_and_not_order_spelling_or_names(plan):
    one = plan('[sweep]\n"attacks.0.value" = [1, 2]\n"attacks.0.place" = ["random", "cluster"]')
    other = plan("""
        [sweep]
        "attacks.0.place" = ["CLUSTER", "Random"]
        [cases.size]
        b = { "attacks.0.value" = 2.0, "meters.vm_error_pu" = 0.003 }
        a = { "attacks.0.value" = 1.0 }
    """)
    assert ids(one) == ids(other)
    assert len(ids(one)) == 4


def test_combinations_that_are_alike_run_once(plan):
    made = plan("""
        [sweep]
        "attacks.*.value" = [0.1, 0.2, 0.3]
        [cases.attack]
        none = { attacks = [] }
        bias = {}
    """)
    assert (made.combinations, made.total_runs) == (6, 4)


def test_runs_come_grid_by_grid(plan):
    made = plan('[sweep]\n"attacks.0.value" = [1, 2]\n"grid.source" = ["line:5", "line:6"]')
    sources = [made.scenario(position).grid.source for position in made.distinct()]
    assert sources == ["line:5", "line:5", "line:6", "line:6"]


def test_each_path_is_relative_to_the_file_that_names_it(tmp_path, write_campaign):
    inner = tmp_path / "inner"
    write_campaign(inner, "", {"loads.bounds": "bounds.csv"})
    (inner / "bounds.csv").write_text("bus,p_min_mw,p_max_mw,q_min_mvar,q_max_mvar\n3,-1,1,-1,1\n")
    (tmp_path / "loads.csv").write_text("time_s,bus,p_mw\n0,3,0.001\n600,3,0.002\n")
    path = tmp_path / "campaign.toml"
    text = 'scenario = "inner/base.toml"\r\n[sweep]\r\n"loads.profiles" = ["loads.csv"]'
    path.write_bytes(text.encode("utf-16"))
    loads = Plan(path).scenario(0).loads
    assert Path(loads.bounds) == inner / "bounds.csv"
    assert Path(loads.profiles) == tmp_path / "loads.csv"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = 3", "did you mean 'seeds'"),
        ("seeds = 0", "seeds: should be greater than or equal to 1"),
        ("format = 2", "upgrade feederguard"),
        ('[sweep]\n"attacks.0.value" = 1', "should be a list of one or more values"),
        ('[sweep]\n"attacks.0.value" = [1, 1.0]', "lists 1.0 twice"),
        ('[sweep]\n"attacks.0.valeu" = [1]', "did you mean 'value'"),
        ('[sweep]\n"attacks.3.value" = [1]', "no such place"),
        ("[sweep]\nseed = [1]", "list the seeds"),
        ('[sweep]\n"loads.profiles" = ["gone.csv"]', "loads.profiles: there is no file"),
        ('[sweep]\n"estimation.methods" = [["raw"], ["wsl"]]', "methods = wsl: .*mean 'wls'"),
        ('[sweep]\n"time.step_s" = [1]\n[cases.a.b]\ntime.step_s = 2', "set by both"),
        ("[cases.a]\nb = 1", "a table for each case"),
        ("[cases.recall.a]", "has a column of that name"),
        ('[[criteria]]\nscore = "recall"', "give min or max"),
        ('[[criteria]]\nscore = "recal"\nmin = 1', "did you mean 'recall'"),
        ('[[criteria]]\nscore = "recall"\nmin = 1\nmethods = ["oracle"]', "no run has 'oracle'"),
        ('[cases.a.b]\n[[criteria]]\nscore = "recall"\nmin = 1\nwhere.a = "c"', "a is never c"),
    ],
)
def test_bad_files_are_refused(plan, text, message):
    with pytest.raises(InputError, match=message):
        plan(text)


def test_a_bus_that_is_wrong_in_one_combination_is_named(plan):
    with pytest.raises(InputError) as caught:
        plan(
            """[sweep]
            "attacks.0.value" = [0.1, 0.2]
            "grid.source" = ["line:6", "line:5"]
            "attacks.0.meters" = [[2], [6]]""",
            {"attacks": [{"kind": "bias", "meters": [2], "value": 0.1}]},
        )
    (problem,) = caught.value.problems
    assert "grid.source = line:5, attacks.0.meters = 6: attacks.0: meters" in problem


RISKY = {
    "grid.source": ["line:6", "line:4"],
    "estimation.max_attacked": [1, 2],
    "estimation.methods": [["raw"], ["subset-search"]],
    "meters.missing": [[], [2]],
    "meters.channels": [["vm_pu", "p_mw"], ["vm_pu"]],
    "attacks.0.channel": ["vm_pu", "p_mw"],
    "attacks.0.count": [1, 4],
    "attacks.0.value": [0.1, 0.2],
}


@pytest.mark.parametrize("seed", range(6))
def test_the_quick_check_finds_what_checking_every_combination_finds(plan, seed):
    rng = random.Random(seed)
    base = plan("").scenario(0).model_dump(exclude_unset=True)
    swept = rng.sample(sorted(RISKY), 4)
    sweep = {k: v if k in swept else [rng.choice(v)] for k, v in RISKY.items()}
    expected = set()
    for values in itertools.product(*sweep.values()):
        try:
            scenario = Scenario.parse(base, origin="").replace(
                dict(zip(sweep, values, strict=True))
            )
            check_scenario(scenario, "")
        except InputError as error:
            expected.update(error.problems)
    try:
        plan(tomli_w.dumps({"sweep": sweep}))
        found = ()
    except InputError as error:
        found = error.problems
    assert len(found) == len(expected)
    assert all(any(problem.endswith(cause) for problem in found) for cause in expected)


def test_100_000_runs_take_few_builds_and_little_memory(plan, monkeypatch):
    plan("")  # imports and caches
    builds = []
    monkeypatch.setattr(
        plan_module, "check_scenario", lambda *a: builds.append(1) or check_scenario(*a)
    )
    sweep = {"attacks.0.value": list(range(1, 51)), "attacks.0.start_s": list(range(1, 11))}
    tracemalloc.start()
    made = plan(tomli_w.dumps({"seeds": 200, "sweep": sweep}))
    next(made.runs(lambda _: made.seeds))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (made.total_runs, len(builds)) == (100_000, 1)
    # Reading a text file takes one buffer of the largest size allowed.
    assert peak_bytes < 12_000_000


def test_too_many_runs_are_refused(plan):
    with pytest.raises(LimitError, match="1,000,002 runs; the limit is 1,000,000"):
        plan('seeds = 500_001\n[sweep]\n"attacks.0.value" = [1, 2]')


def test_a_dry_run_counts_the_quick_campaign_and_writes_nothing(tmp_path):
    path = Path(__file__).parents[2] / "scenarios/campaigns/quick.toml"
    arguments = ["campaign", str(path), "--dry-run", "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 0
    assert "30 runs (6 combinations x 5 seeds), 30 to do" in result.output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "give --out"),
        (["--out", "out", "--workers", "0"], "1 or more"),
        (["--out", "out", "--workers", "1", "--scheduler", "unused://"], "leave it out"),
        (["--out", "."], "is not empty and holds no campaign"),
        (["--out", "base.toml"], "is a file"),
    ],
)
def test_bad_options_exit_with_2(tmp_path, write_campaign, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(app, ["campaign", str(write_campaign(tmp_path, "")), *options])
    assert (result.exit_code, message in result.output) == (2, True)
    assert {path.name for path in tmp_path.iterdir()} == {"base.toml", "campaign.toml"}
