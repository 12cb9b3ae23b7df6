from itertools import combinations

import numpy as np
import pytest
from observers.systems import assert_theorem_2, chua, droop_line, one_observer, pendulum, trajectory

from feederguard.errors import InputError, RunError
from feederguard.observers import LureBank, LureSystem, design_bank

pytestmark = pytest.mark.filterwarnings("error")

W = np.linspace(0.03, 0.15, 5)
LEANING = np.array([0.3, 0.0])
TORQUE = [0.0, -np.sin(0.3)]  # holds the pendulum there, in unstable balance


@pytest.fixture(scope="module")
def line():
    return design_bank(droop_line(5), 2)


@pytest.fixture(scope="module")
def upright():
    return design_bank(pendulum(), 2, min_decay_rate_per_s=1.0)


@pytest.fixture(scope="module")
def circuit():
    return design_bank(chua(), 2, min_decay_rate_per_s=2.0)


def assert_matches_solve_ivp(design, step_s, hold):
    system, rng = design.system, np.random.default_rng(0)
    sizes = (len(system.C), len(system.H), system.n_states)
    before, after = ([0.05 * rng.normal(size=size) for size in sizes] for _ in range(2))
    bank = LureBank(design, 0.3 * rng.normal(size=system.n_states), hold=hold)
    bank.step(1e-9, before[0], w=before[1], u=before[2])
    start = bank.estimates
    bank.step(step_s, after[0] + 7, w=after[1], u=after[2], w_y=7)

    def signals(t):
        share = t / step_s if hold == "linear" else 1
        return [a + share * (b - a) for a, b in zip(before, after, strict=True)]

    for row in (0, 7, 14):
        expected = one_observer(system, design.certificate(row), start[row], step_s, signals)
        np.testing.assert_allclose(bank.estimates[row], expected, rtol=0, atol=2e-6)


@pytest.mark.parametrize("hold", ["constant", "linear"])
@pytest.mark.parametrize("step_s", [0.01, 3.0, 900.0])
@pytest.mark.parametrize("injection_rate_per_s", [None, 1e6])
def test_a_shared_bank_matches_solve_ivp(injection_rate_per_s, step_s, hold):
    design = design_bank(droop_line(5), 2, injection_rate_per_s=injection_rate_per_s)
    assert_matches_solve_ivp(design, step_s, hold)


@pytest.mark.parametrize("hold", ["constant", "linear"])
@pytest.mark.parametrize("step_s", [0.05, 900.0])
def test_a_bank_of_own_gains_matches_solve_ivp(circuit, step_s, hold):
    assert_matches_solve_ivp(circuit, step_s, hold)


def test_a_bank_of_several_blocks_matches_solve_ivp():
    design = design_bank(droop_line(15), 3)
    system, y = design.system, np.linspace(-0.1, 0.1, 15)
    bank = LureBank(design, 0.05)
    bank.step(0.05, y, w=0.1)
    for row in (0, 2500, 5459):
        proof, start = design.certificate(row), np.full(15, 0.05)
        expected = one_observer(system, proof, start, 0.05, lambda t: (y, 0.1, 0.0))
        np.testing.assert_allclose(bank.estimates[row], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("attacked", list(combinations(range(5), 2)))
def test_the_papers_feeder_converges_under_every_attacked_set(line, attacked):
    system = line.system
    truth = trajectory(system, np.zeros(5), [100.0], W)[-1]
    for lies in ([0.05, 0.05], [1e9, -1e3], [np.nan, 0.2], [np.inf, 1e300]):
        readings = system.C @ truth + W
        readings[list(attacked)] += lies
        bank = LureBank(line, 1.0)
        for step_s in (0.1, 1.0, 900.0):
            selection = bank.step(step_s, readings, w=W, w_y=W)
            assert_theorem_2(bank, selection, truth, attacked)
        assert np.abs(selection.state - truth).max() < 1e-8


@pytest.mark.parametrize("attacked", list(combinations(range(5), 2)))
def test_an_unstable_system_converges_within_its_certificates(upright, attacked):
    lies = np.zeros(5)
    lies[list(attacked)] = 2.0, -1.0
    bank = LureBank(upright, [-2.0, 1.0])
    first_error = np.linalg.norm(bank.estimates[0] - LEANING)
    proofs = [upright.certificate(row) for row in range(len(bank.subsets))]
    for time_s in range(1, 25):
        selection = bank.step(1.0, upright.system.C @ LEANING + lies, u=TORQUE)
        assert_theorem_2(bank, selection, LEANING, attacked)
        for proof, estimate in zip(proofs, bank.estimates, strict=True):
            fading = proof.overshoot * np.exp(-proof.decay_rate_per_s * time_s) * first_error
            lasting = proof.iss_gain * np.linalg.norm(lies[list(proof.sensors)])
            assert np.linalg.norm(estimate - LEANING) <= fading + lasting + 1e-7
    assert selection.excluded == attacked
    assert np.abs(selection.state - LEANING).max() < 1e-7


def test_chaos_is_tracked_only_by_the_right_subset(circuit):
    system, times_s = circuit.system, np.arange(1, 601) * 0.01
    start = np.array([0.7, 0.0, 0.0])
    states = trajectory(system, start, times_s)
    guess = start + np.array([-1.0, 0.2, 0.5])
    bank = LureBank(circuit, guess, hold="linear", rtol=1e-5)
    errors = []
    for time_s, state in zip(times_s, states, strict=True):
        readings = system.C @ state
        readings[[0, 4, 5]] += [3 + np.sin(time_s), time_s, -2]  # sensors 0 and 3
        selection = bank.step(0.01, readings)
        assert_theorem_2(bank, selection, state, (0, 3))
        errors.append(np.abs(bank.estimates[: bank.subsets.n_first] - state).max(axis=1))

    late = np.sort(np.max(errors[-100:], axis=0))
    assert selection.excluded == (0, 3)
    assert np.abs(selection.state - state).max() <= late[0] < 0.005  # what sampling leaves
    assert late[1] > 0.3
    assert np.abs(trajectory(system, guess, times_s) - states)[-100:].max() > 1


@pytest.mark.parametrize("lie", [1e9, 1e300, -np.inf, np.nan])
@pytest.mark.slow
def test_every_observer_recovers_after_the_attack(upright, lie):
    bank, honest = LureBank(upright, hold="linear", rtol=1e-5), upright.system.C @ LEANING
    for _ in range(3):
        selection = bank.step(2.0, honest + np.array([lie, 0, 0, lie, 0]), u=TORQUE)
        assert_theorem_2(bank, selection, LEANING, (0, 3))
    assert np.abs(bank.estimates - LEANING).max() > 0.1
    for _ in range(2):
        bank.step(900.0, honest, u=TORQUE)
    assert np.abs(bank.estimates - LEANING).max() < 1e-8


def test_an_observer_that_diverges_without_its_sensor_restarts():
    system = LureSystem(A=[[1]], G=[[1]], H=[[1]], C=[[1]] * 3, phi=np.tanh, slope_max=1)
    bank = LureBank(design_bank(system, 1), 1.0, rtol=1e-3)
    assert abs(bank.step(900.0, [0, np.nan, 0]).state[0]) < 1e-8
    bank.step(900.0, [0, 0, 0])
    assert np.abs(bank.estimates).max() < 1e-8
    with pytest.raises(RunError, match="more than 1 sensors are missing"):
        LureBank(bank.design, 1.0, rtol=1e-3).step(900.0, [np.nan] * 3)


def test_mistakes_are_named(line):
    with pytest.raises(InputError, match="step_s must be above 0"):
        LureBank(line).step(0, np.zeros(5))
    with pytest.raises(InputError, match="w holds NaN"):
        LureBank(line).step(1, np.zeros(5), w=np.nan)
    with pytest.raises(InputError, match="initial_state has shape"):
        LureBank(line, np.zeros(4))
    with pytest.raises(InputError, match="hold must be"):
        LureBank(line, hold="cubic")
