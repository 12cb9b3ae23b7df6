"""Systems shared by the observer tests, and references that use none of the library's code."""

import numpy as np
from scipy.integrate import solve_ivp

from feederguard.observers import LureSystem

TAU_S = 2.0


def reactances(n):
    """The paper's -H for a line of n customers, in per unit."""
    along = np.cumsum(np.linspace(0.02, 0.04, n))
    return 2 * np.minimum.outer(along, along) + 2 * np.diag(np.linspace(0.01, 0.02, n))


def droop_line(n, slope=4.0, tau_s=TAU_S):
    """The paper's case study: a dead band of 0.02 and saturation at 0.1, with G = I and C = H."""
    H, tau_s = -reactances(n), np.broadcast_to(tau_s, n)
    return LureSystem(
        A=np.diag(-1 / tau_s),
        G=np.eye(n),
        H=H,
        C=H,
        phi=lambda z: np.clip(slope * (z - np.clip(z, -0.02, 0.02)), -0.1, 0.1) / tau_s,
        slope_max=slope / tau_s,
    )


def chua():
    """Chua's chaotic circuit. Both slopes are negative, and two sensors report two values."""
    return LureSystem(
        A=[[-15.6, 15.6, 0], [1, -1, 1], [0, -28, 0]],
        G=[[-15.6], [0], [0]],
        H=[[1, 0, 0]],
        C=[[1, 0, 0], [1, 0, 0], [0, 1, 0], [2, 0.2, 0], [1, 0, 0], [0, 0, 1], [1, 0.3, 0]],
        sensor_sizes=[1, 2, 1, 2, 1],
        phi=lambda z: -5 / 7 * z - 3 / 7 * np.clip(z, -1, 1),
        slope_min=-8 / 7,
        slope_max=-5 / 7,
    )


def pendulum(C=((1, 0), (2, 0), (1, 0.5), (3, 1), (0.5, 0.1))):
    """An inverted pendulum: angle from upright, and speed."""
    return LureSystem(
        A=[[0, 1], [0, -0.1]],
        G=[[0], [1]],
        H=[[1, 0]],
        C=C,
        phi=np.sin,
        slope_min=-1,
        slope_max=1,
    )


def trajectory(system, start, times_s, w=0.0):
    def rate(_, x):
        return system.A @ x + system.G @ system.phi(system.H @ x + w)

    span = (0, times_s[-1])
    return solve_ivp(rate, span, start, t_eval=times_s, rtol=1e-11, atol=1e-13).y.T


def one_observer(system, proof, start, step_s, signals):
    """Integrate the observer's equation as written; signals(t) gives y - w_y, w and u."""
    rows = system.channels(proof.sensors)

    def rate(t, x):
        y, w, u = signals(t)
        r = y[rows] - system.C[rows] @ x
        argument = system.H @ x + w + proof.K @ r
        return system.A @ x + system.G @ system.phi(argument) + u + proof.L @ r

    return solve_ivp(rate, (0, step_s), start, method="LSODA", rtol=1e-10, atol=1e-12).y[:, -1]


def assert_theorem_2(bank, selection, truth, attacked):
    """The error is at most three times the worst among observers with only honest sensors."""
    honest = ~bank.subsets.reads[:, list(attacked)].any(axis=1)
    worst = np.abs(bank.estimates[honest] - truth).max()
    assert np.abs(selection.state - truth).max() <= 3 * worst + 1e-15
