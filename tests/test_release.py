"""What a release offered is still there. The records in data/releases are never edited."""

import json
from pathlib import Path

import numpy as np
import pytest
import released

RECORD = json.loads((Path(__file__).parent / "data/releases/0.1.0.json").read_text("utf-8"))


def breaks_calls(then, now):
    """Whether some call that fitted the parameters `then` no longer fits those of `now`."""
    by_position = [[name for name, positional, _ in side if positional] for side in (then, now)]
    required = [{name for name, _, needed in side if needed} for side in (then, now)]
    return (
        by_position[1][: len(by_position[0])] != by_position[0]
        or not {entry[0] for entry in then} <= {entry[0] for entry in now}
        or not required[1] <= required[0]
    )


def test_names_and_parameters_stay():
    today = released.signatures()
    assert [name for name in RECORD["signatures"] if name not in today] == []
    changed = [
        name
        for name, then in RECORD["signatures"].items()
        if then is not None and breaks_calls(then, today[name] or [])
    ]
    assert changed == []


def test_a_changed_call_is_noticed():
    then = [["a", True, True], ["b", True, False]]
    assert not breaks_calls(then, [*then, ["c", True, False]])
    for now in (then[:1], then[::-1], [*then, ["c", False, True]], [then[0], ["b", True, True]]):
        assert breaks_calls(then, now)


def test_keys_attributes_and_flags_stay():
    today = released.names()
    for kind, names in RECORD["names"].items():
        assert set(names) - set(today[kind]) == set(), kind


@pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
@pytest.mark.parametrize("name", RECORD["runs"])
def test_balanced_runs_give_the_released_numbers(name):
    then, now = RECORD["runs"][name], released.outcome(released.SCENARIOS[name])
    for column in ("vm_pu", "reported_vm_pu"):
        np.testing.assert_allclose(now[column], then[column], rtol=0, atol=1e-8)
    assert set(then["names"]) <= set(now["names"])
    assert "signals.phase" not in now["names"]
