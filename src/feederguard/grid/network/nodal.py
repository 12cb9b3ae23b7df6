"""The multi-port Thévenin equivalent of a network, with the Z-bus matrix of its ports."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray
from feederguard.grid.network.blocks import Kind
from feederguard.grid.network.factor import Factor
from feederguard.grid.network.model import Network
from feederguard.grid.network.ports import Ports

SOLVE_COLUMNS = 256
"""Right-hand sides at a time, which bounds the working memory."""


class Nodal:
    """``V = open_circuit e - Z I``, for the ports' voltages and consumed currents.

    ``e`` is the potentials of the slack nodes. With ``Y`` the ``admittance`` among the ``free``
    nodes and ``C`` the ports' ``incidence`` on them, ``Z = Cᵀ Y⁻¹ C``. It is applied through the
    factors of ``Y``, and formed only on request.
    """

    def __init__(self, network: Network, ports: Ports, without: Collection[Kind] = ()) -> None:
        self.network, self.ports = network, ports
        self.free = np.setdiff1d(np.arange(network.size), network.slack_nodes)
        rows = network.admittance(without=without).tocsr()[self.free]
        self.admittance = rows[:, self.free].tocsc()
        self.from_slack = rows[:, network.slack_nodes]
        incidence = ports.incidence(network.size)
        self.incidence = incidence[self.free]
        self.to_ports = incidence.T.tocsr()
        """From the potentials of all nodes to the ports' voltages."""
        self._free_to_ports = self.incidence.T.tocsr()
        self.factor = Factor(self.admittance)

    def solve(self, currents: ComplexArray, trans: bool = False) -> ComplexArray:
        """The free nodes' potentials for currents fed into them, with the slack nodes earthed."""
        return self.factor.solve(currents, trans)

    def times(self, currents: ComplexArray) -> ComplexArray:
        """``Z I``."""
        return self._free_to_ports @ self.solve(self.incidence @ currents)

    def potentials(self, vm_source_pu: FloatArray, drawn: ComplexArray | float = 0) -> ComplexArray:
        """All nodes' potentials, while the currents ``drawn`` leave the free ones."""
        network = self.network
        potentials = np.empty(network.size, complex)
        potentials[network.slack_nodes] = slack = network.slack_potentials(vm_source_pu)
        potentials[self.free] = -self.solve(self.from_slack @ slack + drawn)
        return potentials

    @cached_property
    def open_circuit(self) -> ComplexArray:
        """Shape (ports, slack nodes)."""
        direct = self.to_ports[:, self.network.slack_nodes].toarray()
        return direct - self._free_to_ports @ self.solve(self.from_slack.toarray())

    @cached_property
    def impedance(self) -> ComplexArray:
        """``Z``, dense."""
        columns, size = self.incidence.tocsc(), self.ports.size
        parts = (columns[:, i : i + SOLVE_COLUMNS] for i in range(0, size, SOLVE_COLUMNS))
        solved = [self._free_to_ports @ self.solve(part.toarray()) for part in parts]
        return np.ascontiguousarray(np.hstack(solved))
