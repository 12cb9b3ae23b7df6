"""Every study goes through one list of steps, so two of them cannot disagree."""

import numpy as np
import pandas as pd
import pytest
from helpers import ALL_CHANNELS, models

import feederguard
from feederguard.attacks import Signals
from feederguard.estimators.insider import Insider
from feederguard.steps import attributes as attr
from feederguard.steps.base import SignalError, SignalTable
from feederguard.steps.chain import STEPS, Chain

pytestmark = pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")

TAPS_UNDER_AVERAGING = {
    "grid": {"source": "line:8", "source_band_pu": 0.002},
    "time": {"start": "2016-06-21T12:00:00", "duration_s": 1200},
    "meters": {"channels": ALL_CHANNELS, "averaging_s": 600},
    "limits": {"vm_max_pu": 0.98},
    "estimation": {"methods": ["subset-search"], "max_attacked": 1},
    "operator": {"actions": ["tap"], "tap_delay_s": 120},
}
BUSY_OPERATOR = {
    "grid": {"source": "line:8", "line": {"generation_mw": 0.02, "generator_mva": 0.03}},
    "time": {"start": "2016-06-21T12:00:00", "duration_s": 720},
    "meters": {"channels": ALL_CHANNELS, "averaging_s": 150, "substation": True},
    "limits": {"vm_max_pu": 1.03},
    "attacks": [{"kind": "curve-invert", "inverters": [7, 8]}],
    "estimation": {"methods": ["subset-search", "model-only", "wls"], "max_attacked": 1},
    "operator": {"actions": ["tap", "curtail", "reference", "disconnect"]},
    "reality": {"unknown_customers": [2]},
}


@pytest.mark.parametrize(
    ("scenario", "orders"),
    [
        (TAPS_UNDER_AVERAGING, ["tap_pu"]),
        (BUSY_OPERATOR, ["tap_pu", "vm_ref_pu", "generation_share", "disconnected"]),
    ],
)
def test_the_same_readings_and_orders_give_the_same_estimates(scenario, orders):
    run = feederguard.run(scenario)
    assert (run.operator[orders].nunique() > 1).all()
    again = feederguard.estimate(scenario, run.folder)
    pd.testing.assert_frame_equal(again.estimates, run.estimates, atol=1e-9, rtol=0)


def test_the_attackers_replica_estimates_as_the_run_does():
    built = models(**TAPS_UNDER_AVERAGING | {"grid": "line:8"})
    chain, replica = Chain(built), Insider(built.knowledge()).replica("subset-search")
    taps = set()
    for time_s in range(0, 600, 60):
        signals = chain.step(time_s)
        commands = signals.commands(built.inverters)
        sent = Signals(time_s, time_s, signals.rows(attr.REPORTED, 8), commands)
        tried = replica.copy().step(sent)[0]
        np.testing.assert_array_equal(tried, signals[attr.VM_EST])
        np.testing.assert_array_equal(replica.step(sent)[0], tried)
        taps.add(commands.tap_pu)
    assert len(taps) > 1


def test_each_step_gives_what_it_declares_and_gets_what_it_needs():
    built = models(**BUSY_OPERATOR | {"grid": "line:8"})
    signals = SignalTable()
    for name, make in STEPS.items():
        step = make(built)
        assert set(step.needs) <= set(step.inputs) & set(signals), name
        outputs = step.step(0.0, signals)
        assert set(outputs) == set(step.outputs), name
        signals.update(outputs)


def test_commands_take_effect_at_the_next_time():
    operator = {"trusts": "raw", "actions": ["tap"], "tap_delay_s": 0, "tap_step_pu": 0.02}
    built = models(
        grid_keys={"source_band_pu": 0},
        loads={"profiles": "constant"},
        inverters={"at": "none"},
        limits={"vm_max_pu": 0.95},
        estimation={"methods": ["raw"]},
        operator=operator,
    )
    chain = Chain(built)
    first, second = chain.step(0), chain.step(60)
    assert (first.number(attr.VM_TAP, 0), second.number(attr.VM_TAP, 0)) == (0, -0.02)
    np.testing.assert_allclose(second[attr.VM] - first[attr.VM], -0.02, atol=0.002)


def test_a_signal_of_the_wrong_length_is_named():
    chain = Chain(models(estimation={"methods": ["raw"]}), only=["estimators"])
    with pytest.raises(SignalError, match=r"Vm_rep\[pu\]: got a vector of length 3.*length 8"):
        chain.step(0, {attr.REPORTED[0]: np.ones(3)})
