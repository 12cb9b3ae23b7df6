"""The voltage sensitivities between inverters, ``Δvm = R Δp + X Δq``.

With many inverters the matrices are not formed: the closed loop is then solved by GMRES, and its
leading eigenvalues are found by Arnoldi iteration.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, gmres

from feederguard._base.arrays import ComplexArray, FloatArray
from feederguard.devices.inverters.sites import Sites
from feederguard.grid.feeder import Feeder

MAX_DENSE_PORTS = 250
"""Up to this many ports with inverters, matrices are faster than the grid's sparse factors."""
_COLUMNS_AT_ONCE = 32  # bounds the working memory on a town with few inverters
_ARNOLDI_STEPS = 24
_NEWTON_ACCURACY = 1e-3  # of a linear solve, which the next Newton step improves on


class Coupling:
    """``Δvm = R Δp + X Δq`` for injected powers. Neither matrix is symmetric across phases.

    Powers have the shape (2, ports of ``sites``): P, then Q. A device senses the mean voltage of
    its ports. This class applies the grid's sparse factors, at a cost linear in its size.
    """

    def __init__(self, feeder: Feeder, sites: Sites) -> None:
        self._feeder, self._sites = feeder, sites

    def rise(self, injected: FloatArray) -> FloatArray:
        """The rise in pu of the sensed voltages."""
        ports, consumed = self._sites.ports, np.zeros((2, self._feeder.size))
        consumed[:, ports] = -injected
        return self._sites.mean(self._feeder.sensitivities.times(*consumed)[ports])

    def close(self, slopes: FloatArray, push_pu: FloatArray) -> FloatArray:
        """Solve ``u = push + rise(slopes · u)``: the closed loop's answer to a disturbance."""
        size = len(push_pu)
        loop = LinearOperator((size, size), lambda u: u - self.rise(slopes * u), dtype=float)
        return gmres(loop, push_pu, rtol=_NEWTON_ACCURACY, restart=40, maxiter=5)[0]

    def gains(self, slopes: FloatArray) -> ComplexArray:
        """The leading eigenvalues of ``u → rise(slopes · u)``, by Arnoldi's method."""
        basis = np.zeros((_ARNOLDI_STEPS + 1, slopes.shape[1]))
        projected = np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS))
        basis[0] = np.random.default_rng(0).random(slopes.shape[1])
        basis[0] /= np.linalg.norm(basis[0])
        for k in range(_ARNOLDI_STEPS):
            image = self.rise(slopes * basis[k])
            projected[:, k] = basis @ image
            rest = image - projected[:, k] @ basis
            projected[k + 1, k] = length = np.linalg.norm(rest)
            if length <= 1e-8 * np.linalg.norm(image):
                break
            basis[k + 1] = rest / length
        return np.linalg.eigvals(projected[:-1]).astype(complex)


class DenseCoupling(Coupling):
    """The same with both matrices formed."""

    def __init__(self, feeder: Feeder, sites: Sites) -> None:
        ports, size = sites.ports, len(sites.ports)
        self._transposed = np.empty((2, size, size))
        for first in range(0, size, _COLUMNS_AT_ONCE):
            block = slice(first, first + _COLUMNS_AT_ONCE)
            for power, columns in enumerate(feeder.sensitivities.columns(ports[block])):
                self._transposed[power, block] = -sites.mean(columns[ports].T)
        self._stacked, self._identity = self._transposed.reshape(2 * size, size), np.eye(size)

    def rise(self, injected: FloatArray) -> FloatArray:
        return injected.ravel() @ self._stacked

    def _loop(self, slopes: FloatArray) -> FloatArray:
        scaled = self._transposed * slopes[:, :, None]
        return (scaled[0] + scaled[1]).T

    def close(self, slopes: FloatArray, push_pu: FloatArray) -> FloatArray:
        return lapack.dgesv(self._identity.T - self._loop(slopes), push_pu, overwrite_a=True)[2]

    def gains(self, slopes: FloatArray) -> ComplexArray:
        return np.linalg.eigvals(self._loop(slopes)).astype(complex)


def make_coupling(feeder: Feeder, sites: Sites) -> Coupling:
    """The faster form for this many inverters."""
    dense = len(sites.ports) <= MAX_DENSE_PORTS
    return (DenseCoupling if dense else Coupling)(feeder, sites)
