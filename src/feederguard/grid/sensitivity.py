"""Voltage sensitivities: the derivatives of ``|V|`` by the powers and the sources' voltages.

They come from the power flow's Jacobian in rectangular coordinates, through its sparse LU factors.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from feederguard._base.arrays import ComplexArray, FloatArray, IntArray
from feederguard.errors import LimitError, PowerFlowError
from feederguard.grid.network import Nodal
from feederguard.grid.network.distances import Distances
from feederguard.grid.network.factor import Factor
from feederguard.grid.network.laws import NO_LAWS
from feederguard.grid.network.nodal import SOLVE_COLUMNS
from feederguard.grid.network.substations import Substations, find_substations
from feederguard.grid.network.zbus import Demand, complete, linearised, solve_ports

MAX_DENSE_PORTS = 5_000
"""No matrix over all pairs of ports is formed beyond this: it would take gigabytes."""
_SMALL_PORTS = 300  # up to here, dense products are the quicker


@dataclass(frozen=True, eq=False)
class _System:
    potentials: ComplexArray
    factor: Factor
    by_state: sparse.csr_array
    by_source: sparse.csr_array
    """From the state to the potentials of all nodes, which it sets at the slack nodes."""
    by_unknowns: sparse.csr_array
    """From the system's unknowns to the potentials of all nodes."""


class Sensitivities:
    """The power flow to first order: ``Δvm = to_source Δvm_source - resistance Δp - reactance Δq``.

    ``p`` and ``q`` are consumed, in MW and Mvar, and voltages are in pu. The *state* is all P, all
    Q, then the sources' voltages. A balanced grid is linearised at no load. A grid by phase is
    linearised at its own powers, and there the matrices are neither symmetric nor of one sign.

    The methods cost time linear in the grid's size. They solve a sparse real system, whose first
    unknowns are the real and the imaginary parts of the free nodes' potentials:
    ``Δvm = (to_vm system⁻¹ by_state + direct) Δstate``. The dense matrices are made when first
    used, and raise ``LimitError`` beyond 5,000 ports.
    """

    def __init__(self, nodal: Nodal, demand: Demand, metered: Collection[str] = ()) -> None:
        self._nodal, self._demand, self._metered = nodal, demand, metered
        self._size, self._meter = nodal.ports.size, nodal.ports.meter
        self._neighbours = np.zeros((0, 0), np.int64)

    def _operating_point(self) -> tuple[Nodal, Demand, ComplexArray]:
        nodal, network, idle = self._nodal, self._nodal.network, np.zeros(self._size, complex)
        if network.branches:
            bare = Nodal(network, nodal.ports, without=["shunt"])
            unloaded = bare.potentials(np.ones_like(network.slack_vm_pu))
            return bare, Demand(idle, idle, NO_LAWS), unloaded
        try:
            voltage, potentials = solve_ports(nodal, self._demand, network.slack_vm_pu)
        except PowerFlowError:
            return nodal, Demand(idle, idle, NO_LAWS), nodal.potentials(network.slack_vm_pu)
        power = self._demand.at(np.abs(voltage))
        if potentials is None:
            potentials = complete(nodal, power, voltage, network.slack_vm_pu)
        return nodal, Demand(power, idle, NO_LAWS, self._demand.at_nodes), potentials

    @cached_property
    def _system(self) -> _System:
        nodal, demand, potentials = self._operating_point()
        network, held = nodal.network, nodal.network.regulated_nodes
        nodes = sparse.eye_array(network.size, format="csr")
        free, slack = nodes[:, nodal.free], nodes[:, network.slack_nodes]
        sources = sparse.eye_array(len(network.slack_vm_pu), format="csr")[network.slack_source]
        sources = sparse.diags_array(network.slack_phasor) @ sources
        by_p = -nodal.incidence @ sparse.diags_array(1 / (nodal.to_ports @ potentials).conj())
        by_state = sparse.hstack([by_p, -1j * by_p, -nodal.from_slack @ sources])
        # A held voltage is one more equation, and the reactive current that holds it an unknown.
        along = sparse.diags_array(potentials[held] / abs(potentials[held])) @ free[held]
        system = sparse.block_array(
            [
                [
                    linearised(nodal, demand, potentials),
                    sparse.vstack([-along.imag.T, along.real.T]),
                ],
                [sparse.hstack([along.real, along.imag]), None],
            ]
        )
        nothing = sparse.csr_array
        return _System(
            potentials,
            Factor(system),
            sparse.vstack(
                [by_state.real, by_state.imag, nothing((len(held), by_state.shape[1]))], "csr"
            ),
            sparse.hstack([nothing((network.size, 2 * self._size)), slack @ sources], "csr"),
            sparse.hstack([free, 1j * free, nothing((network.size, len(held)))], "csr"),
        )

    @property
    def potentials(self) -> ComplexArray:
        """Of all nodes, at the point of linearisation."""
        return self._system.potentials

    @property
    def system(self) -> sparse.csc_array:
        return self._system.factor.matrix

    @property
    def factor(self) -> Factor:
        """Solves with ``system``."""
        return self._system.factor

    @property
    def by_state(self) -> sparse.csr_array:
        return self._system.by_state

    def _magnitude(self, voltage: sparse.csr_array) -> sparse.csr_array:
        """The real part of its product with a change of the potentials is that of ``|voltage|``."""
        at = voltage @ self.potentials
        return sparse.diags_array(at.conj() / abs(at)) @ voltage

    @cached_property
    def to_vm(self) -> sparse.csr_array:
        return (self._magnitude(self._nodal.to_ports) @ self._system.by_unknowns).real.tocsr()

    @cached_property
    def direct(self) -> sparse.csr_array:
        return (self._magnitude(self._nodal.to_ports) @ self._system.by_source).real.tocsr()

    @cached_property
    def substations(self) -> Substations:
        return find_substations(self._nodal.network, self._nodal.ports, self._metered)

    @cached_property
    def _substation(self) -> sparse.csr_array:
        meters, diagonal = self.substations, sparse.diags_array
        voltage, current = meters.voltage @ self.potentials, meters.current @ self.potentials
        by_voltage = diagonal(current.conj()) @ meters.voltage
        by_current = diagonal(voltage.conj()) @ meters.current
        rows = [self._magnitude(meters.voltage), by_voltage + by_current]
        return sparse.vstack([*rows, 1j * (by_current - by_voltage)], "csr")

    @cached_property
    def to_substation(self) -> sparse.csr_array:
        """Like ``to_vm``, for all V, all P, then all Q of the substations' rows."""
        return (self._substation @ self._system.by_unknowns).real.tocsr()

    @cached_property
    def substation_direct(self) -> sparse.csr_array:
        return (self._substation @ self._system.by_source).real.tocsr()

    def times(
        self, p_mw: FloatArray, q_mvar: FloatArray, vm_source_pu: FloatArray | None = None
    ) -> FloatArray:
        """The change of the ports' voltages, for these changes of the state."""
        if vm_source_pu is None:
            vm_source_pu = np.zeros_like(self._nodal.network.slack_vm_pu)
        state = np.concatenate([p_mw, q_mvar, vm_source_pu])
        return self.jacobian @ state if self._size <= _SMALL_PORTS else self._forward(state)

    def transposed_times(self, weights: FloatArray) -> FloatArray:
        """The gradient of ``weights · vm`` over the state."""
        return weights @ self.jacobian if self._size <= _SMALL_PORTS else self.gradients(weights)

    def _forward(self, state: FloatArray) -> FloatArray:
        return self.to_vm @ self.factor.solve(self.by_state @ state) + self.direct @ state

    def gradients(self, weights: FloatArray) -> FloatArray:
        """``transposed_times`` for each column of ``weights``."""
        adjoint = self.factor.solve(self.to_vm.T @ weights, trans=True)
        return self.by_state.T @ adjoint + self.direct.T @ weights

    def response(
        self, voltage: sparse.csr_array, state: sparse.sparray, currents: sparse.sparray
    ) -> FloatArray:
        """How the magnitudes of any voltages change: shape (voltages, causes).

        Args:
            voltage: From the nodes' potentials to the voltages.
            state: The change of the state, with a column for each cause.
            currents: What each cause feeds into the nodes as well.
        """
        system, magnitude = self._system, self._magnitude(voltage)
        fed, state = sparse.csr_array(currents)[self._nodal.free], sparse.csc_array(state)
        held = sparse.csr_array((self.system.shape[0] - 2 * fed.shape[0], fed.shape[1]))
        right = sparse.csc_array(
            system.by_state @ state + sparse.vstack([fed.real, fed.imag, held])
        )
        by_unknowns = (magnitude @ system.by_unknowns).real
        change = ((magnitude @ system.by_source).real @ state).toarray()
        for first in range(0, right.shape[1], SOLVE_COLUMNS):
            part = slice(first, first + SOLVE_COLUMNS)
            change[:, part] += by_unknowns @ self.factor.solve(right[:, part].toarray())
        return change

    def rows(self, ports: IntArray) -> FloatArray:
        """``d vm / d state`` of these ports: shape (ports, state)."""
        rows = np.empty((len(ports), self.by_state.shape[1]))
        for first in range(0, len(ports), SOLVE_COLUMNS):
            part = slice(first, first + SOLVE_COLUMNS)
            rows[part] = self.gradients(_units(ports[part], self._size)).T
        return rows

    def substation_rows(self, rows: IntArray) -> FloatArray:
        """``d reading / d state`` of some of all V, all P, then all Q of the substations."""
        adjoint = self.factor.solve(self.to_substation[rows].T.toarray(), trans=True)
        return (self.by_state.T @ adjoint).T + self.substation_direct[rows].toarray()

    def columns(self, ports: IntArray) -> tuple[FloatArray, FloatArray]:
        """``d vm / d p`` and ``d vm / d q`` of these ports: each of shape (all ports, ports)."""
        by_p, by_q = (
            self._forward(_units(np.asarray(ports) + first, self.by_state.shape[1]))
            for first in (0, self._size)
        )
        return by_p, by_q

    @cached_property
    def jacobian(self) -> FloatArray:
        """``d vm / d state``, dense."""
        if self._size > MAX_DENSE_PORTS:
            raise LimitError(
                f"the grid has {self._size:,} ports, and dense sensitivities take up to "
                f"{MAX_DENSE_PORTS:,}; use their products, rows and columns"
            )
        return self.rows(np.arange(self._size))

    @cached_property
    def resistance(self) -> FloatArray:
        return -self.jacobian[:, : self._size]

    @cached_property
    def reactance(self) -> FloatArray:
        return -self.jacobian[:, self._size : 2 * self._size]

    @cached_property
    def to_source(self) -> FloatArray:
        """Shape (ports, sources). It exists for a grid of any size."""
        states = self.by_state.shape[1]
        return self._forward(_units(np.arange(2 * self._size, states), states))

    @cached_property
    def _paths(self) -> Distances:
        return Distances(self._nodal.network, self._nodal.ports)

    @cached_property
    def path_impedance(self) -> FloatArray:
        """Per port, that of the shortest path to a source: a rough ``remoteness`` at no cost."""
        return self._paths.from_source()

    @cached_property
    def remoteness(self) -> FloatArray:
        """Per port, the impedance between it and the source."""
        if self._size > MAX_DENSE_PORTS:
            return self.path_impedance
        return np.hypot(self.jacobian.diagonal(), self.jacobian.diagonal(self._size))

    def _distance(self, ports: IntArray | slice) -> FloatArray:
        """The electrical distance from these ports to all: the impedance between them."""
        by_p, by_q = self.jacobian[:, : self._size], self.jacobian[:, self._size : 2 * self._size]
        own, feeding = self.remoteness, self.to_source.argmax(axis=1)
        distance = own[ports, None] + own - np.hypot(by_p[ports], by_q[ports])
        distance -= np.hypot(by_p[:, ports], by_q[:, ports]).T
        # Customers of different sources are never neighbours, however short their lines.
        return (distance + (feeding[ports, None] != feeding) * (4 * own.max() + 1)).round(10)

    @cached_property
    def nearest(self) -> IntArray:
        """Row i lists all ports by electrical distance from i, starting with i."""
        distance = self._distance(slice(None))
        np.fill_diagonal(distance, -np.inf)
        return np.argsort(distance, axis=1, kind="stable")

    def by_distance(self, meter: int) -> IntArray:
        """All meters by the distance of their nearest port from this meter, which comes first."""
        if self._size > MAX_DENSE_PORTS:
            distance = self._paths.from_meter(meter)
        else:
            distance = self._distance(np.flatnonzero(self._meter == meter)).min(axis=0)
        distance = np.minimum.reduceat(distance, np.flatnonzero(np.diff(self._meter, prepend=-1)))
        distance[meter] = -np.inf
        return np.argsort(distance, kind="stable")

    def neighbours(self, count: int) -> IntArray:
        """Each meter, then its nearest meters: shape (meters, count), or all if there are fewer."""
        meters = self._meter[-1] + 1
        if self._neighbours.shape[1] < (count := min(count, meters)) or not len(self._neighbours):
            if self._size > _SMALL_PORTS:
                self._neighbours = self._paths.neighbours(count)
            else:
                self._neighbours = np.array([self.by_distance(m) for m in range(meters)])
        return np.ascontiguousarray(self._neighbours[:, :count])


def _units(positions: IntArray, size: int) -> FloatArray:
    """These columns of the identity."""
    columns = np.zeros((size, len(positions)))
    columns[positions, np.arange(len(positions))] = 1
    return columns
