"""Adaptive integration of a batch of small ODEs, by Dormand-Prince 5(4) and, if stiff, RODAS.

States are columns. Each has its own step size and error control, so an observer that an attack
drives far off costs the others neither accuracy nor time. ``solve_ivp`` on the stacked system would
share one step size and one error norm among them.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.integrate import RK45

from feederguard._base.arrays import BoolArray, FloatArray

# A stable equation crosses any interval in hundreds of steps, and a few more for each oscillation.
# The cap bounds the time that a huge lie can cost, by sweeping through a periodic nonlinearity.
_MAX_ATTEMPTS = 5_000
# One implicit step finishes a stiff equation that is at rest. Otherwise a transient comes first,
# where accuracy keeps steps short anyway and explicit ones cost a tenth; this many cover most.
_EXPLICIT_ATTEMPTS = 100
# The usual controller: aim a little under the tolerance, and change the step within these factors.
_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.1, 6.0

# RODAS, the L-stable Rosenbrock method of order 4(3) by Hairer and Wanner: its a_ij and c_ij.
_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_GAMMAS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip


class OdeBatch(Protocol):
    """The right-hand sides of a batch. ``time_s`` has an entry for each column of ``x``."""

    def __call__(self, time_s: FloatArray, x: FloatArray) -> FloatArray: ...

    def derivatives(self, time_s: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the Jacobians, stacked along the first axis, and the derivatives by time."""

    def only(self, keep: BoolArray) -> OdeBatch:
        """Return the batch of some of the equations."""


def integrate(
    odes: OdeBatch, start: FloatArray, duration_s: float, *, stiff: bool, rtol: float, atol: float
) -> FloatArray:
    """Return the states after ``duration_s``, with NaN for those that cannot be followed."""
    result = np.full_like(start, np.nan)
    x, columns = start, np.arange(start.shape[1])
    time_s, step_s = np.zeros(len(columns)), np.full(len(columns), duration_s)
    for count in range(_MAX_ATTEMPTS):
        implicit = stiff and not 0 < count <= _EXPLICIT_ATTEMPTS
        attempt, order = (_rosenbrock, 4) if implicit else (_dormand_prince, 5)
        last = step_s >= duration_s - time_s
        step_s = np.where(last, duration_s - time_s, step_s)
        trial, error = attempt(odes, time_s, x, step_s)
        allowed = atol + rtol * np.maximum(np.abs(x), np.abs(trial))
        ratio = (np.abs(error) / allowed).max(axis=0)
        accepted = ratio <= 1
        x, time_s = np.where(accepted, trial, x), np.where(accepted, time_s + step_s, time_s)
        # fmax turns the NaN of an overflowed attempt into the smallest factor.
        step_s *= np.minimum(np.fmax(_SAFETY * ratio ** (-1 / order), _MIN_FACTOR), _MAX_FACTOR)

        done = accepted & last
        keep = ~done & (time_s + step_s > time_s)
        if not keep.all():
            result[:, columns[done]] = x[:, done]
            if not keep.any():
                break
            odes, x = odes.only(keep), x.compress(keep, axis=1)
            columns, time_s, step_s = columns[keep], time_s[keep], step_s[keep]
    return result


def _dormand_prince(
    odes: OdeBatch, t: FloatArray, x: FloatArray, h: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return one explicit step and its error estimate."""
    stages = np.empty((RK45.n_stages + 1, *x.shape))
    np.multiply(h, odes(t, x), out=stages[0])
    for i in range(1, RK45.n_stages):
        point = x + _mix(RK45.A[i, :i], stages)
        np.multiply(h, odes(t + RK45.C[i] * h, point), out=stages[i])
    trial = x + _mix(RK45.B, stages)
    np.multiply(h, odes(t + h, trial), out=stages[-1])
    return trial, _mix(RK45.E, stages)


def _rosenbrock(
    odes: OdeBatch, t: FloatArray, x: FloatArray, h: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return one linearly implicit step and its error estimate."""
    jacobians, by_time = odes.derivatives(t, x)
    try:
        inverses = np.linalg.inv(np.eye(len(x)) / (_GAMMAS[0] * h[:, None, None]) - jacobians)
    except np.linalg.LinAlgError:  # singular at exactly this step size: have it rejected
        return x, np.full_like(x, np.nan)
    stages = np.empty((len(_TIMES), *x.shape))
    for i, (fraction, gamma) in enumerate(zip(_TIMES, _GAMMAS, strict=True)):
        point = x + _mix(_A[i], stages)
        rhs = odes(t + fraction * h, point) + _mix(_C[i], stages) / h + gamma * h * by_time
        stages[i] = (inverses @ rhs.T[:, :, None])[:, :, 0].T
    return point + stages[-1], stages[-1]


def _mix(weights: FloatArray | tuple[float, ...], stages: FloatArray) -> FloatArray:
    """Return the weighted sum of the first stages."""
    flat = stages.reshape(len(stages), -1)
    return np.dot(weights, flat[: len(weights)]).reshape(stages.shape[1:])
