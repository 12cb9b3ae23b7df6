"""``FeederSim``: the power flow."""

from __future__ import annotations

from typing import Any

import numpy as np

from feederguard.errors import PowerFlowError
from feederguard.grid.powerflow import power_flow
from feederguard.grid.profiles import ConstantProfiles
from feederguard.simulators import attributes as attr
from feederguard.simulators.base import BusSimulator, Unit
from feederguard.simulators.inputs import Inputs
from feederguard.simulators.setup import Parts


class _Grid(Unit):
    def __init__(self, parts: Parts, own_elements: bool) -> None:
        feeder = self._feeder = parts.feeder
        self._flow = power_flow(feeder, parts.setup.grid.solver)
        lookup = feeder.network.node_of_bus
        self.buses = np.r_[feeder.buses, np.setdiff1d(list(lookup), feeder.buses)].astype(np.int64)
        self._nodes = np.array([lookup[bus] for bus in self.buses.tolist()])
        self._first_at_node = np.unique(self._nodes, return_index=True)[1]
        self._own = np.zeros(len(self.buses), complex)
        if own_elements:
            own = ConstantProfiles(feeder, parts.setup.loads.generation_scale).at(0)
            self._own[: feeder.size] = own.p_load_mw - own.p_available_mw + 1j * own.q_load_mvar

    @property
    def customers(self) -> int:
        return self._feeder.size

    def step(self, time_s: float, inputs: Inputs) -> dict[attr.Attribute, Any]:
        network = self._feeder.network
        power = self._own + inputs.vector(attr.P_LOAD, 0) - inputs.vector(attr.P_GEN, 0)
        power += 1j * (inputs.vector(attr.Q_LOAD, 0) - inputs.vector(attr.Q_GEN, 0))
        vm_source_pu = inputs.of_parent(attr.VM_SOURCE, network.slack_vm_pu)
        vm_source_pu = vm_source_pu + inputs.of_parent(attr.VM_TAP, np.zeros(1))
        node_power = np.zeros(network.size, complex)
        np.add.at(node_power, self._nodes, power)
        try:
            flow = self._flow.solve_nodes(node_power, vm_source_pu)
        except PowerFlowError as error:
            raise PowerFlowError(f"{self._feeder.name}: at {time_s:.10g} s {error}") from None
        if flow.response is not None:
            power[self._first_at_node] += flow.response[self._nodes[self._first_at_node]]
        return {attr.VM: flow.node_vm_pu[self._nodes], attr.P: power.real, attr.Q: power.imag}


class FeederSim(BusSimulator):
    """The grid, by the keys of `[grid]`. Every supplied bus is a child, the customers first.

    Inputs add to the net's own loads and generators, unless `own_elements=False`.
    """

    parent, child = "Grid", "Bus"
    inputs = (attr.P_GEN, attr.Q_GEN, attr.P_LOAD, attr.Q_LOAD, attr.VM_SOURCE, attr.VM_TAP)
    outputs = attr.TRUE
    params = ("own_elements",)
    loop_inputs = (attr.P_GEN, attr.Q_GEN)

    def build(self, params: dict[str, Any]) -> Unit:
        own_elements = params.pop("own_elements", True)
        return _Grid(self.parts(params), own_elements)
