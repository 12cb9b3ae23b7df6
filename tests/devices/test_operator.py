import numpy as np
import pytest
from helpers import parts

from feederguard.devices.operator import Operator


def drive(voltages, width_pu=0.0, **settings):
    """The commands after each minute, for given lowest and highest voltages."""
    built = parts("line:2", operator=settings)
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
    assert taps([[1.0, 1.11], [np.nan, np.nan], [np.nan, np.nan]], tap_delay_s=0) == [-1, -1, -1]
