"""Domain decomposition into patches, so that a certificate costs the same in a grid of any size.

A patch has its own variables in full. All other currents reach it through the few conductors that
join it to the rest, so their coefficients have a low rank. They are summed into a few *far*
variables, and the truncation error is bounded and added to each certificate.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import depth_first_order

from feederguard._base.arrays import ComplexArray, FloatArray, IntArray
from feederguard.grid.feeder import Feeder
from feederguard.grid.network.distances import Distances

_ONE_PATCH = 160  # ports
_CORE = 48  # ports whose voltages a patch bounds
_MOST_FAR, _NEGLIGIBLE_PU = 80, 5e-4


def cut(feeder: Feeder, ports: IntArray, neighbours: int) -> Iterator[tuple[IntArray, IntArray]]:
    """Each patch's core, and that core with its meters' ``neighbours``, as indices of ``ports``."""
    if len(ports) <= _ONE_PATCH:
        yield np.arange(len(ports)), np.arange(len(ports))
        return
    network, plus, meter = feeder.network, feeder.ports.plus[ports], feeder.meter_of[ports]
    visited = depth_first_order(abs(network.admittance()), plus[0], False, False)
    rank = np.zeros(network.size)
    rank[visited] = np.arange(len(visited))
    first_port = np.searchsorted(meter, meter)
    order = np.argsort(rank[plus[first_port]], kind="stable")
    nearest = Distances(network, feeder.ports).neighbours(min(neighbours, feeder.meter_count))
    for core in np.array_split(order, -(-len(order) // _CORE)):
        yield np.sort(core), np.flatnonzero(np.isin(meter, nearest[meter[core]]))


def sum_far(
    coefficients: ComplexArray, current: FloatArray
) -> tuple[ComplexArray, ComplexArray, FloatArray]:
    """Interpolative decomposition by pivoted QR: ``coefficients ≈ columns @ shares``.

    Each of the columns stands for all currents that act like its own, as those beyond one cable do.
    Returns the columns, the shares, and the most that the remainder adds to each row while the
    currents' magnitudes are at most ``current``.
    """
    if not coefficients.any():
        return coefficients[:, :0], coefficients[:0], np.zeros(len(coefficients))
    triangle, order = linalg.qr(coefficients, mode="r", pivoting=True, check_finite=False)
    # After k columns, what is left of each other column is as long as its entries from row k on.
    left = np.sqrt(np.cumsum(abs(triangle[::-1]) ** 2, axis=0)[::-1]) @ current[order]
    rank = min(int(np.count_nonzero(left > _NEGLIGIBLE_PU)), _MOST_FAR)
    columns, shares = coefficients[:, order[:rank]], np.empty((rank, len(order)), complex)
    shares[:, order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    shares = shares.astype(np.complex64).astype(complex)  # as they will be stored
    return columns, shares, abs(coefficients - columns @ shares) @ current


def as_real(coefficients: ComplexArray) -> FloatArray:
    """The real parts of ``coefficients @ z``, on the real and imaginary part of each ``z``."""
    return np.ascontiguousarray(coefficients.conj()).view(np.float64)


def both_parts(coefficients: ComplexArray) -> ComplexArray:
    """Two rows for each, whose real parts are its real and its imaginary part."""
    rows, columns = coefficients.shape
    return np.stack([coefficients, -1j * coefficients], axis=1).reshape(2 * rows, columns)
