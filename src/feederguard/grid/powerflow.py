"""The power flow solvers, behind one interface."""

from __future__ import annotations

import copy
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import splu

from feederguard.arrays import ComplexArray, FloatArray
from feederguard.errors import GridError, PowerFlowError, suggest
from feederguard.grid.distflow import sweep
from feederguard.grid.elements import ROLES
from feederguard.grid.feeder import Feeder
from feederguard.grid.sensitivity import no_load_voltage

_NO_SOLUTION = "the power flow did not converge; the grid cannot carry these powers"


@dataclass(frozen=True)
class Flow:
    """A solved power flow."""

    node_vm_pu: FloatArray
    vm_pu: FloatArray
    """At the customers."""
    losses_mw: float
    response: ComplexArray | None = None
    """Per node, what machines and voltage-dependent loads consume beyond the powers asked for."""


class PowerFlow(ABC):
    """Solves a feeder for given consumed powers, in place of those of its own elements."""

    name: str

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder

    def solve(
        self, p_mw: FloatArray, q_mvar: FloatArray, vm_source_pu: FloatArray | None = None
    ) -> Flow:
        """Solve for each customer's net consumption and each slack's voltage."""
        power = np.zeros(self.feeder.network.size, complex)
        np.add.at(power, self.feeder.nodes, p_mw + 1j * q_mvar)
        return self.solve_nodes(power, vm_source_pu)

    def solve_nodes(self, power: ComplexArray, vm_source_pu: FloatArray | None = None) -> Flow:
        """Solve for the complex power consumed at each node."""
        if vm_source_pu is None:
            vm_source_pu = self.feeder.network.slack_vm_pu
        return self._solve(power, vm_source_pu)

    @abstractmethod
    def _solve(self, power: ComplexArray, vm_source_pu: FloatArray) -> Flow: ...


class _DistFlow(PowerFlow):
    def __init__(self, feeder: Feeder, name: str) -> None:
        super().__init__(feeder)
        self.name = name

    def _solve(self, power: ComplexArray, vm_source_pu: FloatArray) -> Flow:
        vm_pu, losses_mw = self._sweep(power, vm_source_pu)
        return Flow(vm_pu, vm_pu[self.feeder.nodes], losses_mw)

    def _sweep(self, power: ComplexArray, vm_source_pu: FloatArray) -> tuple[FloatArray, float]:
        """The node voltages and the losses of the radial islands."""
        forest, network = self.feeder.forest, self.feeder.network
        squared, losses_mw = sweep(
            forest.parent,
            forest.impedance,
            forest.shunt,
            (power + network.ward_power)[forest.nodes],
            vm_source_pu[forest.source] ** 2,
            self.name != "lindistflow",
        )
        if np.isnan(losses_mw):
            raise PowerFlowError(_NO_SOLUTION)
        vm_pu = np.empty(network.size)
        vm_pu[forest.nodes] = np.sqrt(squared) * forest.scale
        return vm_pu, losses_mw


class _Pandapower(PowerFlow):
    name = "pandapower"

    def __init__(self, feeder: Feeder) -> None:
        import pandapower as pp

        super().__init__(feeder)
        net = self._net = copy.deepcopy(feeder.net)
        for table in ROLES:
            net[table]["scaling"] = 0.0
        lookup = feeder.network.node_of_bus
        bus_of_node = {node: bus for bus, node in lookup.items()}
        self._nodes, self._buses = np.array(list(bus_of_node.items())).T
        self._injections = pp.create_sgens(net, self._buses, p_mw=0.0)
        # pandapower's own start divides by each reactance, which a resistive line does not have.
        self._start = {}
        if not feeder.network.impedance.imag.all():
            voltage = no_load_voltage(feeder.network)[[lookup.get(b, 0) for b in net.bus.index]]
            self._start = {
                "init_vm_pu": abs(voltage),
                "init_va_degree": np.angle(voltage, deg=True),
            }
        # For each ext_grid and slack generator, the position of its slack, or -1.
        slack = {node: i for i, node in enumerate(feeder.network.slack_nodes.tolist())}
        self._slacks = {
            table: np.array([slack.get(lookup.get(bus, -1), -1) for bus in net[table].bus], int)
            for table in ("ext_grid", "gen")
        }

    def _solve(self, power: ComplexArray, vm_source_pu: FloatArray) -> Flow:
        import pandapower as pp

        net, network = self._net, self.feeder.network
        net.sgen.loc[self._injections, "p_mw"] = -power[self._nodes].real
        net.sgen.loc[self._injections, "q_mvar"] = -power[self._nodes].imag
        for table, slack in self._slacks.items():
            net[table]["vm_pu"] = np.where(slack >= 0, vm_source_pu[slack], net[table]["vm_pu"])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pp.runpp(net, max_iteration=30, tolerance_mva=1e-9, **self._start)
        except pp.LoadflowNotConverged:
            raise PowerFlowError(_NO_SOLUTION) from None
        vm_pu = np.ones(network.size)
        vm_pu[self._nodes] = net.res_bus.loc[self._buses, "vm_pu"]
        current, impedance = np.split(network.voltage_dependence.T, 2)
        share = current * (vm_pu - 1) + impedance * (vm_pu**2 - 1)
        response = power.real * share[0] + 1j * power.imag * share[1]
        for bus, q_mvar in zip(net.gen.bus, net.res_gen.q_mvar, strict=True):
            if network.node_of_bus.get(bus) in network.regulated_nodes:
                response[network.node_of_bus[bus]] -= 1j * q_mvar
        losses_mw = sum(net[f"res_{t}"].pl_mw.sum() for t in ("line", "trafo", "trafo3w"))
        return Flow(vm_pu, vm_pu[self.feeder.nodes], float(losses_mw), response)


class _Meshed(_DistFlow):
    """DistFlow on the radial islands, and on the others current injections into a factorised
    admittance matrix. Exact and quick on any passive network."""

    _TOLERANCE_PU = 1e-10
    _MAX_ITERATIONS = 200

    def __init__(self, feeder: Feeder) -> None:
        super().__init__(feeder, "meshed")
        network = feeder.network
        self._meshed = np.setdiff1d(np.arange(network.size), feeder.forest.nodes)
        self._free = np.setdiff1d(self._meshed, network.slack_nodes)
        admittance = network.admittance()
        self._admittance, rows = admittance[self._meshed], admittance[self._free]
        self._factor = splu(rows[:, self._free], permc_spec="MMD_AT_PLUS_A")
        self._from_slack = self._factor.solve(-rows[:, network.slack_nodes].toarray())

    def _sweep(self, power: ComplexArray, vm_source_pu: FloatArray) -> tuple[FloatArray, float]:
        vm_pu, losses_mw = super()._sweep(power, vm_source_pu)
        network = self.feeder.network
        voltage = np.zeros(network.size, complex)
        voltage[network.slack_nodes] = vm_source_pu * np.exp(1j * network.slack_va_rad)
        consumed = (power + network.ward_power)[self._free]
        latest = unloaded = self._from_slack @ voltage[network.slack_nodes]
        for _ in range(self._MAX_ITERATIONS):
            previous, latest = latest, unloaded - self._factor.solve((consumed / latest).conj())
            if abs(latest - previous).max(initial=0) < self._TOLERANCE_PU:
                voltage[self._free] = latest
                vm_pu[self._meshed] = abs(voltage[self._meshed])
                losses_mw += np.vdot(voltage[self._meshed], self._admittance @ voltage).real
                return vm_pu, float(losses_mw)
        raise PowerFlowError(_NO_SOLUTION)


def power_flow(feeder: Feeder, solver: str = "auto") -> PowerFlow:
    """Make the named solver, or refuse by name what it cannot represent."""
    obstacles = (*feeder.forest.loops, *feeder.network.controls)
    if solver == "pandapower" or (solver == "auto" and obstacles):
        return _Pandapower(feeder)
    if solver not in (known := ("auto", "distflow", "lindistflow")):
        raise GridError(f"unknown solver '{solver}'; {suggest(solver, (*known, 'pandapower'))}")
    if obstacles:
        fix = 'use solver = "auto" or "pandapower"'
        raise GridError(
            *(f"{feeder.name}: {solver} cannot represent {what}; {fix}" for what in obstacles)
        )
    return _DistFlow(feeder, "distflow" if solver == "auto" else solver)


def model_flow(feeder: Feeder, solver: str = "auto", *, constant_power: bool = False) -> PowerFlow:
    """The quickest solver that gives the same voltages as ``solver``, for use inside estimators.

    With ``constant_power``, voltage-dependent loads draw exactly what they are given, unless the
    grid needs pandapower for another reason too.
    """
    network = feeder.network
    if len(network.controls) > (constant_power and network.voltage_dependence.any()):
        return _Pandapower(feeder)
    if feeder.forest.loops:
        return _Meshed(feeder)
    return _DistFlow(feeder, "lindistflow" if solver == "lindistflow" else "distflow")
