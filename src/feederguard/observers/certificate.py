"""Checking that an observer satisfies the circle criterion, and what follows if it does."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from feederguard._base.arrays import FloatArray
from feederguard.errors import DesignError
from feederguard.observers.checks import finite
from feederguard.observers.lure import LureSystem, ShiftedLoop

# The share of the decay that each of ν and μ may use. Below 1, so that the inequality is strict.
_DECAY_SHARE = 0.5
# With the matrix scaled to a unit diagonal, rounding moves an eigenvalue by far less than this.
_EIGENVALUE_MARGIN = 1e-11


@dataclass(frozen=True, eq=False)
class Certificate:
    """An observer for the sensors ``J``, with the checked proof that it converges.

    With the innovation ``r = y_J - C_J x̂ - w_y``, the observer is
    ``dx̂/dt = A x̂ + G φ(H x̂ + w + K r) + u + L r``. In the Euclidean norm its error obeys
    ``|e(t)| ≤ overshoot · exp(-decay_rate_per_s · t) · |e(0)| + iss_gain · sup |a_J|``, because on
    the shifted loop, with ``Λ = diag(multiplier)`` and slopes from 0 to ``d``::

        [ P (A - L C_J) + (·)ᵀ + ν I    P G + (H - K C_J)ᵀ Λ     -P  ]
        [             *                    -2 Λ diag(d)⁻¹         0  ]  ≺ 0
        [             *                           *             -μ I ]

    Attributes:
        sensors: the ascending numbers of the sensors ``J``.
        L: the gain into the states, of shape (states, readings of ``J``).
        K: the gain into ``φ``, of shape (rows of ``H``, readings of ``J``).
        P: the Lyapunov matrix, of shape (states, states).
        multiplier: one for each entry of ``φ``; ignored where the two slope bounds are equal.
        nu: ``ν`` of the inequality.
        mu: ``μ`` of the inequality.
        decay_rate_per_s: the error on honest readings decays at least this fast.
        overshoot: it first grows by at most this factor.
        iss_gain: the lasting error is at most this times the attack.
    """

    sensors: tuple[int, ...]
    L: FloatArray
    K: FloatArray
    P: FloatArray
    multiplier: FloatArray
    nu: float
    mu: float
    decay_rate_per_s: float
    overshoot: float
    iss_gain: float


def certify(
    system: LureSystem,
    sensors: Iterable[int],
    *,
    L: ArrayLike,
    K: ArrayLike,
    P: ArrayLike,
    multiplier: ArrayLike,
) -> Certificate:
    """Substitute a design into the inequality of ``Certificate`` and check its eigenvalues.

    The columns of ``L`` and ``K`` follow the rows of ``C`` that the sensors own, in ascending
    order. ``ν`` and ``μ`` are derived: suitable ones exist whenever the first two blocks are
    negative definite.

    Args:
        system: the observed system.
        sensors: the numbers of the sensors that the observer reads, from 0.
        L: of shape (states, readings).
        K: of shape (rows of ``H``, readings).
        P: of shape (states, states); its symmetric part is used.
        multiplier: the diagonal of ``Λ``: a number, or one for each row of ``H``.

    Returns:
        The design with its decay rate, overshoot and gain.

    Raises:
        InputError: if a sensor is unknown, or a matrix has the wrong shape or is not finite.
        DesignError: if the inequality does not hold.
    """
    chosen = tuple(sorted(set(sensors)))
    C = system.C[system.channels(chosen)]
    n, m = system.G.shape
    L, K = finite("L", L, n, len(C)), finite("K", K, m, len(C))
    P, multiplier = finite("P", P, n, n), finite("multiplier", multiplier, m)
    P = (P + P.T) / 2
    loop = ShiftedLoop(system)
    weights = multiplier[loop.active]
    failure = f"the observer for sensors {list(chosen)} is not certified"
    if not _is_positive_definite(P) or (weights <= 0).any():
        raise DesignError(f"{failure}: P must be positive definite and the multiplier positive")

    shifted_gain = L + loop.moved @ K
    drift = P @ (loop.A - shifted_gain @ C)
    drift = drift + drift.T
    coupling = P @ loop.G + (loop.H - K[loop.active] @ C).T * weights
    sector = 2 * weights / loop.d
    # By the Schur complement, d(eᵀPe)/dt ≤ eᵀ growth e on honest readings.
    growth = drift + (coupling / sector) @ coupling.T
    rate = -float(scipy.linalg.eigh(growth, P, eigvals_only=True)[-1]) / 2
    if rate <= 0:
        raise DesignError(f"{failure}: its error may grow, at a rate of up to {abs(rate):.3g}/s")

    smallest, largest = np.linalg.eigvalsh(P)[[0, -1]]
    nu, mu = _DECAY_SHARE * rate * smallest, largest / (_DECAY_SHARE * rate)
    zero = np.zeros_like(coupling)
    inequality = np.block(
        [
            [drift + nu * np.eye(n), coupling, -P],
            [coupling.T, -np.diag(sector), zero.T],
            [-P, zero, -mu * np.eye(n)],
        ]
    )
    if not _is_positive_definite(-inequality):
        raise DesignError(f"{failure}: the inequality holds by no more than rounding")

    # An attack enters ė as (L + G δ K) a, for some slopes 0 ≤ δ ≤ d.
    through_phi = _norm(loop.G * np.sqrt(loop.d)) * _norm(K[loop.active].T * np.sqrt(loop.d))
    overshoot = float(np.sqrt(largest / smallest))
    return Certificate(
        sensors=chosen,
        L=L,
        K=K,
        P=P,
        multiplier=multiplier,
        nu=float(nu),
        mu=float(mu),
        decay_rate_per_s=rate,
        overshoot=overshoot,
        iss_gain=overshoot * (_norm(shifted_gain) + through_phi) / rate,
    )


def _is_positive_definite(matrix: FloatArray) -> bool:
    """Check by eigenvalues, after a scaling that makes the margin independent of units."""
    diagonal = np.diag(matrix)
    if (diagonal <= 0).any():
        return False
    scale = np.sqrt(diagonal)
    return bool(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] > _EIGENVALUE_MARGIN)


def _norm(matrix: FloatArray) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0
