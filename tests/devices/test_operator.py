import numpy as np
import pytest
from helpers import models

from feederguard.devices.operator import Operator
from feederguard.errors import FeederguardWarning


def drive(voltages, width_pu=0.0, **settings):
    """The commands after each minute, for given lowest and highest voltages."""
    built = models("line:2", operator=settings)
    operator = Operator(built.setup.operator, built.setup.limits, built.inverters)
    return [
        operator.step(60.0 * k, vm_pu, vm_pu - width_pu, vm_pu + width_pu)
        for k, vm_pu in enumerate(np.array(voltages))
    ]


def taps(voltages, **settings):
    return [round(c.tap_pu / 0.0125) for c in drive(voltages, actions=["tap"], **settings)]


def test_the_tap_waits_moves_to_its_end_and_comes_back():
    assert taps([[1.0, 1.11]] * 9, tap_steps=2) == [0, 0, -1, -1, -1, -2, -2, -2, -2]
    assert taps([[0.88, 1.0]] * 3 + [[1.0, 1.0]] * 4) == [0, 0, 1, 1, 1, 0, 0]


def test_a_short_violation_moves_no_tap():
    assert not any(taps([[1.0, 1.11], [1.0, 1.11], [1.0, 1.0]] * 3))


def test_the_dead_band_keeps_the_tap_where_it_is():
    assert taps([[1.0, 1.11]] + [[1.0, 1.085]] * 4, tap_delay_s=0) == [-1] * 5


def test_the_tap_does_not_trade_one_violation_for_a_worse_one():
    assert not any(taps([[0.89, 1.11]] * 5))


def test_curtailment_tightens_and_releases():
    commands = drive([[1, 1.11]] * 2 + [[1, 1.093]] + [[1, 1.0]] * 2, actions=["curtail"])
    limits_mw = [command.p_limit_mw[0] for command in commands]
    assert limits_mw == pytest.approx([0.0045, 0.004, 0.004, 0.0045, np.inf])


def test_the_reference_moves_within_its_range():
    commands = drive([[1, 1.11]] * 3, actions=["reference"], reference_range_pu=0.01)
    assert [command.vm_ref_pu[0] for command in commands] == pytest.approx([0.995, 0.99, 0.99])


@pytest.mark.parametrize(
    ("acts_on", "moves"),
    [("estimate", [0, 1, 1]), ("verdict", [0, 0, 1]), ("interval", [1, 1, 1])],
)
def test_what_the_operator_acts_on(acts_on, moves):
    settings = {"acts_on": acts_on, "tap_delay_s": 0, "width_pu": 0.01}
    assert [-taps([[1.0, high]], **settings)[0] for high in (1.09, 1.105, 1.115)] == moves


def test_with_nothing_to_go_by_everything_is_held():
    with pytest.warns(FeederguardWarning, match="no estimate came at 60 s"):
        assert taps([[1.0, 1.11]] + [[np.nan, np.nan]] * 2, tap_delay_s=0) == [-1, -1, -1]


@pytest.mark.parametrize(
    ("width_pu", "text"),
    [(np.nan, "no interval came at 0 s"), (np.array([0, np.nan]), "no interval came for bus 2")],
)
def test_lacking_intervals_are_reported_once(width_pu, text):
    with pytest.warns(FeederguardWarning, match=text) as seen:
        drive([[1.0, 1.11]] * 3, width_pu, acts_on="interval")
    assert len(seen) == 1


@pytest.mark.parametrize(("reconnect_s", "off"), [(None, "...#####"), (120, "...##..#")])
def test_an_inverter_that_stays_named_is_disconnected(reconnect_s, off):
    built = models("line:2", operator={"actions": ["disconnect"], "reconnect_s": reconnect_s})
    operator, vm_pu = (
        Operator(built.setup.operator, built.setup.limits, built.inverters),
        np.ones(2),
    )
    orders = np.array(
        [
            operator.step(60.0 * k, vm_pu, vm_pu, vm_pu, np.array([False, mark == "#"])).disconnect
            for k, mark in enumerate("#.###.##")
        ]
    )
    assert not orders[:, 0].any()
    assert orders[:, 1].tolist() == [mark == "#" for mark in off]
