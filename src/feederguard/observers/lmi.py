"""Solving the circle criterion's linear matrix inequality (LMI): in closed form, by a Riccati
equation, or as a semidefinite programme. Every solution passes through ``certify``."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg

from feederguard._base.arrays import FloatArray
from feederguard.errors import DesignError
from feederguard.observers.certificate import Certificate, certify
from feederguard.observers.lure import LureSystem, ShiftedLoop

# Added to a singular closed-form P, relative to its size: above rounding, too small to matter.
_RIDGE = 1e-8
# Shares of the linear part's decay rate that the Riccati equation asks for, best first.
_DECAY_SHARES = (0.9, 0.5, 0.1, 0.0)
# Margins in that equation, relative to its constant term. A larger one conditions P better.
_RICCATI_MARGINS = (1e-1, 1e-3, 1e-6)
# The LMI is homogeneous, so any margin keeps it feasible; this one is well above Clarabel's
# tolerance and asks for a tenth or so of the system's own speed.
_LMI_MARGIN = 0.2


def closed_form(system: LureSystem, min_decay_rate_per_s: float) -> Certificate | None:
    """Look for a certificate with ``L = K = 0`` at the cost of a few matrix factorisations."""
    loop = ShiftedLoop(system)
    n, m = system.G.shape
    for P, weights in _candidates(loop, min_decay_rate_per_s):
        multiplier = np.ones(m)
        multiplier[loop.active] = weights
        with suppress(DesignError):
            found = certify(
                system, (), L=np.zeros((n, 0)), K=np.zeros((m, 0)), P=P, multiplier=multiplier
            )
            if found.decay_rate_per_s >= min_decay_rate_per_s:
                return found
    return None


def may_share(system: LureSystem, min_decay_rate_per_s: float) -> bool:
    """Test what ``L = K = 0`` needs: enough decay at the lowest and at the highest slopes."""
    loop = ShiftedLoop(system)
    steepest = loop.A + (loop.G * loop.d) @ loop.H
    return min(_decay(loop.A), _decay(steepest)) > min_decay_rate_per_s


def _decay(matrix: FloatArray) -> float:
    return -float(np.linalg.eigvals(matrix).real.max())


def _candidates(loop: ShiftedLoop, min_rate: float) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Yield guesses of ``P`` and the multiplier."""
    n, m = loop.G.shape
    identity = np.eye(n)
    if m == n:
        # P G + Hᵀ = 0 removes the coupling, whatever the slopes. It has a symmetric solution for
        # reciprocal networks, such as a feeder whose inverters share one time constant.
        P = -np.linalg.lstsq(loop.G.T, loop.H)[0]
        yield P + _RIDGE * np.linalg.norm(P, 2) * identity, np.ones(m)

    # For a fixed multiplier, the Schur complement of the inequality is a Riccati inequality.
    slowest = _decay(loop.A)
    for share in _DECAY_SHARES:
        A = loop.A + (min_rate + share * (slowest - min_rate)) * identity
        if not loop.H.any():
            yield scipy.linalg.solve_continuous_lyapunov(A.T, -identity), np.ones(m)
            continue
        for weights in (np.ones(m), 1 / loop.d, _balance(loop) ** 2 / loop.d):
            size = np.linalg.norm(loop.H.T * np.sqrt(weights * loop.d), 2) ** 2
            for margin in _RICCATI_MARGINS:
                try:
                    P = scipy.linalg.solve_continuous_are(
                        A,
                        loop.G * np.sqrt(loop.d / (2 * weights)),
                        margin * size * identity,
                        -np.eye(m),
                        s=loop.H.T * np.sqrt(weights * loop.d / 2),
                    )
                except (np.linalg.LinAlgError, ValueError):
                    continue
                yield P, weights


def _balance(loop: ShiftedLoop) -> FloatArray:
    """Return the ``s`` that gives columns of ``G / s`` and rows of ``s H`` equal lengths."""
    into, out_of = np.linalg.norm(loop.G, axis=0), np.linalg.norm(loop.H, axis=1)
    linked = (into > 0) & (out_of > 0)
    return np.sqrt(np.divide(into, out_of, out=np.ones_like(into), where=linked))


class Lmi:
    """The inequality as one cvxpy problem, compiled once and solved for any set of sensors.

    It is solved without its third block, which ``certify`` restores, and in units where the
    system's rate, the slopes and the rows of ``C`` are 1. The objective keeps ``P`` well
    conditioned and the gains small, and with them the ISS gain.
    """

    def __init__(self, system: LureSystem, min_decay_rate_per_s: float) -> None:
        import cvxpy as cp

        self._system = system
        self._min_rate = min_decay_rate_per_s
        self._loop = loop = ShiftedLoop(system)
        self._rate = max(loop.rate_per_s(), min_decay_rate_per_s)
        balance, root = _balance(loop), np.sqrt(loop.d / self._rate)
        self._argument_scale = balance * root
        lengths = np.linalg.norm(system.C, axis=1)
        self._reading_scale = 1 / np.where(lengths > 0, lengths, 1.0)

        (n, m), p = loop.G.shape, len(system.C)
        A = (loop.A + min_decay_rate_per_s * np.eye(n)) / self._rate
        self._C = cp.Parameter((p, n))
        self._P = P = cp.Variable((n, n), symmetric=True)
        self._PL = cp.Variable((n, p))
        drift = P @ A - self._PL @ self._C
        matrix = drift + drift.T
        cost = cp.trace(P) / n + cp.norm(self._PL, "fro")
        if m:
            self._weights = cp.Variable(m)
            self._weighted_K = cp.Variable((m, p))
            G, H = loop.G * root / balance, loop.H * self._argument_scale[:, None]
            coupling = P @ G + (cp.diag(self._weights) @ H - self._weighted_K @ self._C).T
            matrix = cp.bmat([[matrix, coupling], [coupling.T, -2 * cp.diag(self._weights)]])
            cost += cp.norm(self._weighted_K, "fro")
        constraints = [P >> np.eye(n), matrix << -_LMI_MARGIN * np.eye(n + m)]
        self._problem = cp.Problem(cp.Minimize(cost), constraints)

    def solve(self, sensors: tuple[int, ...]) -> Certificate:
        """Design the observer for these sensors, or raise ``DesignError``."""
        import cvxpy as cp

        system, loop = self._system, self._loop
        rows = system.channels(sensors)
        self._C.value = system.C * (self._reading_scale * rows)[:, None]
        failure = f"no circle-criterion observer was found for sensors {list(sensors)}"
        try:
            with warnings.catch_warnings():
                # The solution is checked below, whatever accuracy the solver reports.
                warnings.filterwarnings("ignore", message="Solution may be inaccurate")
                self._problem.solve(solver=cp.CLARABEL, warm_start=False)
        except cp.SolverError:
            raise DesignError(f"{failure}: the solver stalled on the LMI") from None
        if self._P.value is None:
            raise DesignError(f"{failure}: the LMI is {self._problem.status}")

        K, multiplier = np.zeros((len(system.H), len(system.C))), np.ones(len(system.H))
        if loop.active.any():
            weights, scale = self._weights.value, self._argument_scale
            K[loop.active] = self._weighted_K.value / (weights * scale)[:, None]
            K *= self._reading_scale
            multiplier[loop.active] = weights * _balance(loop) ** 2
        L = self._rate * np.linalg.lstsq(self._P.value, self._PL.value)[0] * self._reading_scale
        L -= loop.moved @ K
        found = certify(
            system, sensors, L=L[:, rows], K=K[:, rows], P=self._P.value, multiplier=multiplier
        )
        if found.decay_rate_per_s < self._min_rate:
            raise DesignError(f"{failure}: the best decays at {found.decay_rate_per_s:.3g}/s only")
        return found
