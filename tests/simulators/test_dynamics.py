"""The loop between inverters and grid, through mosaik, against independent solutions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import root
from simulators.rig import LINE, SHIFTED

from feederguard.errors import FeederguardWarning
from feederguard.grid import load_feeder, power_flow
from feederguard.simulators import InverterSim

TAU_S, RATING_MVA, NET_LOAD = 2.0, 0.05, (0.002, 0.001)
FLOW = power_flow(load_feeder("line:5"), "distflow")
# Reactance between customers, in pu on 1 MVA: sections of 0.03 ohm, service lines of 0.005 ohm.
SECTIONS = np.minimum.outer(np.arange(1, 6), np.arange(1, 6))
REACTANCE = (0.03 * SECTIONS + 0.005 * np.eye(5)) / 0.4**2


def points(gain):
    """A straight curve around 1 pu, steep enough for this loop gain."""
    half_width = 0.5 * RATING_MVA * np.linalg.eigvalsh(REACTANCE).max() / gain
    return [[1 - half_width, 0.5], [1 + half_width, -0.5]]


def target_mvar(q_mvar, gain):
    vm_pu = FLOW.solve(np.full(5, NET_LOAD[0]), NET_LOAD[1] - q_mvar).vm_pu
    return RATING_MVA * np.interp(vm_pu, *np.transpose(points(gain)))


def loop(rig, gain, dynamics, until, same_time=False):
    settings = {"curve": points(gain), "tau_s": TAU_S, "rating_mva": RATING_MVA}
    with rig.world.group():
        inverter_sim = rig.start("InverterSim", same_time_loop=same_time)
        feeder_sim = rig.start("FeederSim", same_time_loop=same_time)
    inverters = inverter_sim.Inverters(dynamics=dynamics, **settings, **LINE)
    grid = feeder_sim.Grid(own_elements="loads", **LINE)
    rig.connect(inverters, grid, "P_gen[MW]", "Q_gen[MVar]")
    rig.connect(grid, inverters, "Vm[pu]", **({"weak": True} if same_time else SHIFTED))
    rig.record(grid, "Q[MVar]")
    return NET_LOAD[1] - rig.run(until)["Q[MVar]"]


def test_lag_converges_to_the_continuous_system_as_the_step_shrinks(make_rig):
    def slope(_, q_mvar):
        return (target_mvar(q_mvar, 1.5) - q_mvar) / TAU_S

    times = np.linspace(0, 4, 11)
    exact = solve_ivp(slope, (0, 4), np.zeros(5), t_eval=times, rtol=1e-10, atol=1e-13).y.T
    errors = []
    for per_sample in (1, 4, 16):
        rig = make_rig(time_resolution=0.4 / per_sample)
        q_mvar = loop(rig, 1.5, "lag", 10 * per_sample + 1)
        errors.append(abs(q_mvar[::per_sample] - exact).max() / abs(exact).max())
    assert errors[2] < 0.01
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.2)  # first order


@pytest.fixture(scope="module")
def fixed_point():
    solution = root(lambda q_mvar: target_mvar(q_mvar, 3) - q_mvar, np.zeros(5), tol=1e-12)
    assert 1e-3 < abs(solution.x).max() < 0.4 * RATING_MVA  # on the slope, where the gain holds
    return solution.x


# With its cache, mosaik remarks on the first round, in which no voltage exists yet.
@pytest.mark.filterwarnings("error", "ignore:.*did not produce output")
@pytest.mark.parametrize("cache", [True, False])
def test_settled_finds_the_fixed_point_within_a_step_at_gain_3(make_rig, fixed_point, cache):
    q_mvar = loop(make_rig(60, cache=cache), 3, "settled", 180, same_time=True)
    np.testing.assert_allclose(q_mvar, [fixed_point] * 3, atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_settled_gets_there_over_a_shifted_link_too(make_rig, fixed_point):
    q_mvar = loop(make_rig(60), 3, "auto", 480)
    np.testing.assert_allclose(q_mvar[1], fixed_point, atol=0.02 * abs(fixed_point).max())
    np.testing.assert_allclose(q_mvar[-1], fixed_point, atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_lag_takes_one_round_in_a_same_time_loop(make_rig):
    shifted = loop(make_rig(), 1.5, "lag", 5)
    looped = loop(make_rig(cache=False), 1.5, "lag", 5, same_time=True)
    np.testing.assert_array_equal(looped, shifted)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step_s", [TAU_S, 30.0])
def test_a_long_step_makes_no_oscillation(make_rig, fixed_point, step_s):
    q_mvar = loop(make_rig(time_resolution=step_s), 3, "lag", 20)
    np.testing.assert_allclose(q_mvar[-2:], [fixed_point] * 2, atol=1e-8)


def test_a_loop_that_cannot_settle_ends_before_mosaiks_limit_of_100_rounds():
    sim = InverterSim()
    sim.init("inverters", same_time_loop=True)
    sim.create(1, "Inverters", **LINE)
    answered = []
    with pytest.warns(FeederguardWarning, match="did not settle at 0 s"):
        for vm_pu in [0.9, 1.1] * 50:
            sim.step(0, {"Inverters-0": {"Vm[pu]": {"grid": vm_pu}}}, 0)
            answered.append(bool(sim.get_data({"Inverters-0": ["Q_gen[MVar]"]})["Inverters-0"]))
    assert all(answered[:50]) and not any(answered[98:])
