"""Each test shows a formula of the paper failing as printed, and holding as corrected."""

import numpy as np
import pytest
from observers.systems import chua

from feederguard.errors import DesignError, InputError
from feederguard.observers import LureSystem, certify, design_observer

N, HEAD_V, REFERENCE_V = 5, 232.0, 230.0
_rng = np.random.default_rng(0)
R, X, SERVICE_R, SERVICE_X = _rng.uniform(0.01, 0.05, size=(4, N))  # ohm
P_NET, Q_LOAD, Q_GEN = _rng.uniform(500, 3000, size=(3, N))  # W and var
H = -2 * np.minimum.outer(np.cumsum(X), np.cumsum(X)) - 2 * np.diag(SERVICE_X)


def squared_voltages():
    """Walk down the line, one voltage drop at a time."""
    q_net, junction, found = Q_GEN - Q_LOAD, HEAD_V**2, []
    for i in range(N):
        junction += 2 * (R[i] * P_NET[i:].sum() + X[i] * q_net[i:].sum())
        found.append(junction + 2 * (SERVICE_R[i] * P_NET[i] + SERVICE_X[i] * q_net[i]))
    return np.array(found)


def known_input(service_sign):
    """The paper's w and ψ, with the given sign on the service line's X' q_c."""
    service = 2 * (SERVICE_R * P_NET - service_sign * SERVICE_X * Q_LOAD)
    beyond = [2 * (X[j] * Q_LOAD[j:].sum() - R[j] * P_NET[j:].sum()) for j in range(N)]
    psi = beyond - service
    return np.cumsum(psi) + np.cumsum(service) - service + REFERENCE_V**2 - HEAD_V**2, psi


def scalar(A, phi, **slopes):
    return LureSystem(A=[[A]], G=[[1]], H=[[1]], C=[[1]], phi=phi, **slopes)


def blind(system, P=1.0):
    return certify(system, [0], L=[[0]], K=[[0]], P=[[P]], multiplier=1)


def test_the_service_line_adds_to_the_known_input():
    z = REFERENCE_V**2 - squared_voltages()
    assert np.abs(H @ Q_GEN + known_input(-1)[0] - z).min() > 20
    np.testing.assert_allclose(H @ Q_GEN + known_input(+1)[0], z, atol=1e-9)


def test_the_voltage_estimate_needs_the_whole_sum():
    w, psi = known_input(+1)
    assert np.abs(HEAD_V**2 - H @ Q_GEN - psi - squared_voltages()).max() > 100
    np.testing.assert_allclose(REFERENCE_V**2 - H @ Q_GEN - w, squared_voltages())


def test_the_attack_in_squared_volts_is_negative():
    v, alpha = np.sqrt(squared_voltages()), 10.0
    attack = (REFERENCE_V**2 - (v + alpha) ** 2) - (REFERENCE_V**2 - v**2)
    assert np.abs(attack - (2 * v * alpha - alpha**2)).min() > 1000
    np.testing.assert_allclose(attack, -2 * v * alpha - alpha**2)


def test_the_slope_bound_is_the_larger_slope():
    def droop(z):  # slope 1 on one side of the dead band, 4 on the other
        return np.interp(z, [-1.1, -0.1, 0.1, 0.35], [-1, 0, 0, 1])

    with pytest.raises(InputError, match="has slope 4"):
        scalar(-2, droop, slope_max=1)
    # With slope 1 this loop would pass, though it has two stable equilibria, at 0 and at 0.5.
    assert droop(0.5) - 2 * 0.5 == 0
    assert blind(scalar(-2, np.tanh, slope_max=1)).decay_rate_per_s > 0
    with pytest.raises(DesignError):
        blind(scalar(-2, droop, slope_max=4))


def test_nu_must_be_above_zero():
    # Every point of -1 to 1 is an equilibrium of ẋ = -x + sat(x), so an error need not decay.
    # Yet the first two blocks are semidefinite with P = 1 and ν = 0.
    assert np.linalg.eigvalsh([[-2, 1 + 1], [1 + 1, -2]]).max() <= 1e-15
    with pytest.raises(DesignError):
        blind(scalar(-1, lambda z: np.clip(z, -1, 1), slope_max=1))


def test_the_last_block_has_the_size_of_the_state():
    system = chua()
    proof = design_observer(system, [0])
    C, low = system.C[:1], system.slope_min[0]
    argument = system.H - proof.K @ C
    drift = proof.P @ (system.A - proof.L @ C + low * system.G @ argument)
    coupling = proof.P @ system.G + argument.T * proof.multiplier

    def inequality(size):
        return np.block(
            [
                [drift + drift.T + proof.nu * np.eye(3), coupling, -proof.P],
                [coupling.T, -2 * proof.multiplier / (system.slope_max - low), np.zeros((1, 3))],
                [-proof.P, np.zeros((3, 1)), -proof.mu * np.eye(size)],
            ]
        )

    with pytest.raises(ValueError, match="dimension"):
        inequality(len(C))
    assert np.linalg.eigvalsh(inequality(3)).max() < 0


def test_a_negative_lower_slope_needs_the_loop_shift():
    def system(phi, slope_min):
        return LureSystem(
            A=[[-1]], G=[[1]], H=[[-1]], C=[[1]], phi=phi, slope_min=slope_min, slope_max=1
        )

    # Seeing only the upper slope, the inequality accepts an observer without gains. With
    # φ(z) = -3 z, that observer's error obeys ė = 2 e.
    assert blind(system(np.tanh, 0)).decay_rate_per_s > 0
    falling = system(lambda z: -3 * z, -3)
    with pytest.raises(DesignError):
        blind(falling)
    proof = design_observer(falling, [0])
    assert 2 - proof.L[0, 0] + 3 * proof.K[0, 0] <= -proof.decay_rate_per_s * (1 - 1e-9) < 0
