"""pandapower's Newton-Raphson power flow, for the elements that only it models.

Voltage-dependent loads are followed by an outer fixed-point iteration on their powers.
"""

import copy
import warnings

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray
from feederguard.errors import PowerFlowError
from feederguard.grid.feeder import Feeder
from feederguard.grid.network.factor import Factor
from feederguard.grid.network.zbus import NO_SOLUTION, Demand
from feederguard.grid.readers.pandapower.elements import ROLES
from feederguard.grid.readers.pandapower.reading import ZIP_COLUMNS
from feederguard.grid.solvers.flow import Flow, LazyFlow, PowerFlow

_MAX_LAW_ROUNDS = 60
_SETTLED_MVA = 1e-10


class PandapowerFlow(PowerFlow):
    name = "pandapower"

    def __init__(self, feeder: Feeder) -> None:
        import pandapower as pp

        super().__init__(feeder)
        net = self._net = copy.deepcopy(feeder.net)
        for table in ROLES:
            net[table]["scaling"] = 0.0
        # pandapower would apply a load's law to all the power at its bus, generation included.
        net.load[ZIP_COLUMNS] = 0.0
        network, lookup = feeder.network, feeder.network.node_of_bus
        bus_of_node = {node: bus for bus, node in lookup.items()}
        self._nodes, self._buses = np.array(list(bus_of_node.items())).T
        self._injections = pp.create_sgens(net, self._buses, p_mw=0.0)
        # pandapower's own start divides by each reactance, which a resistive line does not have.
        self._start = {}
        if network.branches and not network.branches.impedance.imag.all():
            voltage = feeder.sensitivities.potentials[[lookup.get(b, 0) for b in net.bus.index]]
            self._start = {
                "init_vm_pu": abs(voltage),
                "init_va_degree": np.angle(voltage, deg=True),
            }
        # For each ext_grid and slack generator, the position of its slack, or -1.
        slack = {node: i for i, node in enumerate(network.slack_nodes.tolist())}
        self._slacks = {
            table: np.array([slack.get(lookup.get(bus, -1), -1) for bus in net[table].bus], int)
            for table in ("ext_grid", "gen")
        }

    def _solve(self, demand: Demand, vm_source_pu: FloatArray) -> Flow:
        net, feeder, network = self._net, self.feeder, self.feeder.network
        for table, slack in self._slacks.items():
            net[table]["vm_pu"] = np.where(slack >= 0, vm_source_pu[slack], net[table]["vm_pu"])
        # The net has its wards itself.
        elsewhere = 0 if demand.at_nodes is None else demand.at_nodes - network.ward_power
        power = demand.power
        for _ in range(_MAX_LAW_ROUNDS):
            at_nodes = self._at_nodes(power) + elsewhere
            potentials = self._run(at_nodes)
            before, power = power, demand.at(np.abs(potentials[feeder.nodes]))
            if abs(power - before).max() < _SETTLED_MVA:
                break
        else:
            raise PowerFlowError(NO_SOLUTION)
        held = np.zeros(network.size, complex)
        for bus, q_mvar in zip(net.gen.bus, net.res_gen.q_mvar, strict=True):
            if network.node_of_bus.get(bus) in network.regulated_nodes:
                held[network.node_of_bus[bus]] -= 1j * q_mvar
        response = held + self._at_nodes(power - demand.power)
        nodes, first = self._first_port_of_node
        power = power.copy()
        power[first] += held[nodes]
        delivered_mw = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw.sum()
        return LazyFlow(
            vm_pu=abs(potentials[feeder.nodes]),
            power=power,
            response=response,
            losses_mw=float(delivered_mw - (at_nodes + network.ward_power).real.sum()),
            potentials=lambda _: self._with_inner_nodes(potentials),
            node_vm_pu=lambda flow: abs(flow.potentials),
        )

    def _run(self, power: ComplexArray) -> ComplexArray:
        """The potentials of the nodes that are buses, and zero elsewhere."""
        import pandapower as pp

        net = self._net
        net.sgen.loc[self._injections, "p_mw"] = -power[self._nodes].real
        net.sgen.loc[self._injections, "q_mvar"] = -power[self._nodes].imag
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pp.runpp(net, max_iteration=30, tolerance_mva=1e-9, **self._start)
        except pp.LoadflowNotConverged:
            raise PowerFlowError(NO_SOLUTION) from None
        vm_pu, va_degree = net.res_bus.loc[self._buses, ["vm_pu", "va_degree"]].to_numpy().T
        potentials = np.zeros(len(power), complex)
        potentials[self._nodes] = vm_pu * np.exp(1j * np.deg2rad(va_degree))
        return potentials

    def _with_inner_nodes(self, potentials: ComplexArray) -> ComplexArray:
        """No current is drawn at a node that is no bus, which fixes its potential."""
        inner = np.flatnonzero(self.feeder.network.node_bus < 0)
        if len(inner):
            rows, potentials = self.feeder.network.admittance().tocsr()[inner], potentials.copy()
            potentials[inner] = -Factor(rows[:, inner]).solve(rows @ potentials)
        return potentials
