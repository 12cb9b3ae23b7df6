"""The interface of a power flow, and our own two solvers behind it.

``NodalFlow`` is the Z-bus fixed-point iteration of ``network.zbus``. ``DistFlow`` is the
backward/forward sweep of ``network.distflow``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from feederguard._base.arrays import ComplexArray, FloatArray
from feederguard.errors import PowerFlowError
from feederguard.grid.feeder import Feeder
from feederguard.grid.network.distflow import sweep
from feederguard.grid.network.laws import NO_LAWS
from feederguard.grid.network.zbus import NO_SOLUTION, Demand, complete, solve_ports


@dataclass(frozen=True)
class Flow:
    """A solved power flow.

    Attributes:
        node_vm_pu: The magnitude of each node's potential.
        vm_pu: Each port's voltage.
        losses_mw: The active power that the sources deliver and that no customer or ward draws:
            that of lines, transformers and shunts. ``lindistflow`` has only the last.
        response: Per node of a balanced grid, the complex power that machines and
            voltage-dependent loads consume beyond what was asked for; ``None`` without those.
        power: The complex power that each port really draws, in MVA.
        potentials: Each node's complex potential.
    """

    node_vm_pu: FloatArray
    vm_pu: FloatArray
    losses_mw: float
    response: ComplexArray | None = None
    power: ComplexArray = field(default_factory=lambda: np.zeros(0, complex))
    potentials: ComplexArray = field(default_factory=lambda: np.zeros(0, complex))


class _Later:
    """A field of a ``Flow`` that is computed when first read, since most steps need few of them."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, flow: LazyFlow, owner: type | None = None) -> object:
        value = vars(flow)[self._name] = vars(flow)["later"][self._name](flow)
        return value


class LazyFlow(Flow):
    """A ``Flow`` whose fields are given either as values or as functions of the flow."""

    node_vm_pu = _Later()  # type: ignore[assignment]
    losses_mw = _Later()  # type: ignore[assignment]
    response = _Later()  # type: ignore[assignment]
    potentials = _Later()  # type: ignore[assignment]

    def __init__(self, **fields: object) -> None:
        vars(self).update({k: v for k, v in fields.items() if not callable(v)}, later=fields)

    def __reduce__(self) -> tuple[Callable[..., Flow], tuple[object, ...]]:
        return Flow, tuple(getattr(self, name) for name in Flow.__dataclass_fields__)


class PowerFlow(ABC):
    """Solves a feeder for given powers, in place of those of its own elements.

    Make one with ``power_flow``. It keeps nothing from one solution to the next.

    Attributes:
        name: The solver, as in ``grid.solver``.
        feeder: What it solves.
    """

    name: str

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.laws = feeder.laws or NO_LAWS
        ward = feeder.network.ward_power
        self._ward = ward if ward.any() else None

    def solve(
        self,
        p_mw: FloatArray,
        q_mvar: FloatArray,
        vm_source_pu: FloatArray | None = None,
        generation: ComplexArray | None = None,
    ) -> Flow:
        """Solve for each port's net consumption.

        Args:
            p_mw: Active power per port, positive when consumed. A voltage-dependent load draws
                this at its own nominal voltage.
            q_mvar: Reactive power likewise.
            vm_source_pu: Each source's voltage; by default its set-point.
            generation: The complex power per port that generators inject as part of the net
                powers, and that follows no load's voltage law. By default it is any export.

        Raises:
            PowerFlowError: If the grid cannot carry these powers.
        """
        power = np.empty(self.feeder.size, complex)
        power.real, power.imag = p_mw, q_mvar
        return self._solve(self._demand(power, generation, self._ward), self._source(vm_source_pu))

    def solve_nodes(
        self,
        power: ComplexArray,
        vm_source_pu: FloatArray | None = None,
        generation: ComplexArray | None = None,
    ) -> Flow:
        """Like ``solve`` on a balanced grid, with ``power`` and ``generation`` for every node."""
        nodes, first = self._first_port_of_node
        at_ports = np.zeros((2, self.feeder.size), complex)
        at_ports[0, first], elsewhere = power[nodes], np.array(power, complex)
        at_ports[1, first] = 0 if generation is None else generation[nodes]
        elsewhere[nodes] = 0
        elsewhere += self.feeder.network.ward_power
        demand = self._demand(
            at_ports[0],
            None if generation is None else at_ports[1],
            elsewhere if elsewhere.any() else None,
        )
        return self._solve(demand, self._source(vm_source_pu))

    @cached_property
    def _first_port_of_node(self) -> tuple[np.ndarray, ...]:
        return np.unique(self.feeder.nodes, return_index=True)

    def _source(self, vm_source_pu: FloatArray | None) -> FloatArray:
        if vm_source_pu is None:
            return self.feeder.network.slack_vm_pu
        return np.asarray(vm_source_pu, float)

    def _demand(
        self, power: ComplexArray, generation: ComplexArray | None, at_nodes: ComplexArray | None
    ) -> Demand:
        if not len(self.laws.port):
            return Demand(power, power, self.laws, at_nodes)
        unmanaged = power if generation is None else power + generation
        # With nothing at all at a port, its storage and machines are switched off too.
        dependent = unmanaged - self.feeder.steady_power * (unmanaged != 0)
        if generation is None:
            dependent.real = np.maximum(dependent.real, self._least_load)
        return Demand(power, dependent, self.laws, at_nodes)

    @cached_property
    def _least_load(self) -> FloatArray:
        return np.where(self.feeder.total("p_mw", "load") < 0, -np.inf, 0.0)

    @abstractmethod
    def _solve(self, demand: Demand, vm_source_pu: FloatArray) -> Flow: ...

    def _at_nodes(self, power: ComplexArray) -> ComplexArray:
        """The ports' powers of a balanced grid, summed for each node."""
        total = np.zeros(self.feeder.network.size, complex)
        np.add.at(total, self.feeder.nodes, power)
        return total

    def _flow(
        self, demand: Demand, vm_pu: FloatArray, potentials: Callable[[Flow], ComplexArray]
    ) -> Flow:
        """The whole solution, from the ports' voltages and a way to get the nodes' potentials."""
        power, responds = demand.at(vm_pu), self.feeder.balanced and len(self.laws.port)
        return LazyFlow(
            vm_pu=vm_pu,
            power=power,
            potentials=potentials,
            node_vm_pu=lambda flow: abs(flow.potentials),
            losses_mw=lambda flow: float(np.vdot(v := flow.potentials, self._lossy @ v).real),
            response=lambda _: self._at_nodes(power - demand.power) if responds else None,
        )

    @cached_property
    def _lossy(self) -> sparse.csc_array:
        return self.feeder.network.admittance(without=["source"])


class NodalFlow(PowerFlow):
    """The port model: exact on any passive network, by phase or balanced."""

    name = "nodal"

    def _solve(self, demand: Demand, vm_source_pu: FloatArray) -> Flow:
        nodal, vm_source_pu = self.feeder.nodal, vm_source_pu.copy()
        voltage, known = solve_ports(nodal, demand, vm_source_pu)

        def potentials(flow: Flow) -> ComplexArray:
            return complete(nodal, flow.power, voltage, vm_source_pu) if known is None else known

        return self._flow(demand, np.abs(voltage), potentials)


class DistFlow(PowerFlow):
    """Exact DistFlow or LinDistFlow on a balanced radial grid, where it is the fastest solver."""

    def __init__(self, feeder: Feeder, name: str) -> None:
        super().__init__(feeder)
        self.name, self.laws = name, NO_LAWS
        self._position = feeder.forest.position_of(feeder.nodes)
        self._scale = feeder.forest.scale[self._position]

    def _solve(self, demand: Demand, vm_source_pu: FloatArray) -> Flow:
        forest, vm_source_pu = self.feeder.forest, vm_source_pu.copy()
        power = np.zeros(len(forest.nodes), complex)
        np.add.at(power, self._position, demand.power)
        if demand.at_nodes is not None:
            power += demand.at_nodes[forest.nodes]
        squared, losses_mw = sweep(
            forest.parent,
            forest.impedance,
            forest.shunt,
            power,
            vm_source_pu[forest.source] ** 2,
            self.name != "lindistflow",
        )
        if np.isnan(losses_mw):
            raise PowerFlowError(NO_SOLUTION)

        def node_vm_pu(_: Flow) -> FloatArray:
            vm_pu = np.empty(len(squared))
            vm_pu[forest.nodes] = np.sqrt(squared) * forest.scale
            return vm_pu

        return LazyFlow(
            vm_pu=np.sqrt(squared[self._position]) * self._scale,
            power=demand.power,
            losses_mw=losses_mw,
            response=None,
            node_vm_pu=node_vm_pu,
            potentials=lambda _: NodalFlow(self.feeder)._solve(demand, vm_source_pu).potentials,
        )
