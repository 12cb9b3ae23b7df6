"""How customers' voltages answer to powers and to the slack voltages."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feederguard.arrays import ComplexArray, FloatArray, IntArray
from feederguard.grid.network import Network

_SOLVE_COLUMNS = 256  # right-hand sides at a time, which bounds the working memory


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """``Δvm = to_source Δvm_source - resistance Δp - reactance Δq``, for consumed p and q."""

    resistance: FloatArray
    reactance: FloatArray
    to_source: FloatArray

    @cached_property
    def nearest(self) -> IntArray:
        """Row i lists all customers by electrical distance from i, starting with i."""
        impedance = np.hypot(self.resistance, self.reactance)
        own = impedance.diagonal()
        distance = own[:, None] + own[None, :] - impedance - impedance.T
        # Customers of different slacks are never neighbours, however short their lines.
        feeding = self.to_source.argmax(axis=1)
        distance += (feeding[:, None] != feeding[None, :]) * (4 * own.max() + 1)
        np.fill_diagonal(distance, -np.inf)
        return np.argsort(distance.round(10), axis=1, kind="stable")


def no_load_voltage(network: Network) -> ComplexArray:
    """Complex node voltages with every slack at 1 pu, and neither powers nor shunts."""
    admittance = network.admittance(shunts=False)
    slack = network.slack_nodes
    free = np.setdiff1d(np.arange(network.size), slack)
    voltage = np.zeros(network.size, complex)
    voltage[slack] = np.exp(1j * network.slack_va_rad)
    if len(free):
        voltage[free] = splu(admittance[free][:, free]).solve(-(admittance @ voltage)[free])
    return voltage


@lru_cache(maxsize=4)
def sensitivities(network: Network, customer_nodes: tuple[int, ...]) -> Sensitivities:
    """Invert the power flow's Jacobian at no load. It holds for meshes too."""
    nodes, size, slack = np.array(customer_nodes), network.size, network.slack_nodes
    voltage = no_load_voltage(network)
    phasor, unit = sparse.diags_array(voltage), sparse.diags_array(voltage / abs(voltage))
    admittance = network.admittance(shunts=False)
    by_angle = -1j * phasor @ (admittance @ phasor).conj()
    by_magnitude = phasor @ (admittance @ unit).conj()
    jacobian = sparse.block_array(
        [[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]], format="csr"
    )
    fixed = np.r_[slack, size + slack, size + network.regulated_nodes]
    free = np.setdiff1d(np.arange(2 * size), fixed)
    resistance, reactance = np.zeros((2, len(nodes), len(nodes)))
    to_source = (nodes[:, None] == slack[None, :]).astype(float)
    if len(free):
        adjoint = splu(jacobian[free][:, free].T.tocsc())
        for first in range(0, len(nodes), _SOLVE_COLUMNS):
            block = slice(first, first + _SOLVE_COLUMNS)
            rows = np.zeros((2 * size, len(nodes[block])))
            rows[free] = adjoint.solve((free[:, None] == size + nodes[block]).astype(float))
            resistance[block], reactance[block] = rows[nodes].T, rows[size + nodes].T
            to_source[block] -= (jacobian[:, size + slack].T @ rows).T
    return Sensitivities(resistance, reactance, to_source)
