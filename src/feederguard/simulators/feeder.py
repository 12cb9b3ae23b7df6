"""``FeederSim``: the power flow, and what every grid simulator shares."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from feederguard.arrays import ComplexArray, FloatArray
from feederguard.errors import PowerFlowError, ScenarioError, warn
from feederguard.grid.powerflow import power_flow
from feederguard.grid.profiles import ConstantProfiles
from feederguard.simulators import attributes as attr
from feederguard.simulators.base import BusSimulator, Unit
from feederguard.simulators.inputs import Inputs
from feederguard.simulators.setup import Parts

# Our entities whose outputs stand for the net's own elements, and the setting that goes with them.
_STAND_INS = {
    "loads": (attr.P_LOAD, (".Profiles-", ".Profile-"), "False"),
    "generators": (attr.P_GEN, (".Inverters-", ".Inverter-"), '"loads" or False'),
}


class GridUnit(Unit):
    """A grid that takes powers at its buses and a voltage at each slack."""

    name: str
    set_points_pu: FloatArray
    roles: set[str]
    """Which of ``loads`` and ``generators`` the grid has of its own."""

    def __init__(self, own_elements: Any) -> None:
        if not (own_elements in (None, "loads") or isinstance(own_elements, bool | np.bool_)):
            raise ScenarioError(
                f'own_elements: should be True, False or "loads" (got {own_elements!r})'
            )
        self.keeps_loads = own_elements is None or bool(own_elements)
        self.keeps_generators = self.keeps_loads and own_elements != "loads"
        self._may_double = own_elements is None

    @abstractmethod
    def solve(
        self, added: ComplexArray, vm_source_pu: FloatArray
    ) -> tuple[FloatArray, ComplexArray]:
        """Each bus's voltage and whole consumption, with ``added`` consumed on top of its own."""

    def step(self, time_s: float, inputs: Inputs) -> dict[attr.Attribute, Any]:
        if self._may_double:
            self._may_double = False
            self._warn_of_doubling(inputs)
        added = np.empty(len(self.buses), complex)
        added.real = inputs.vector(attr.P_LOAD, 0) - inputs.vector(attr.P_GEN, 0)
        added.imag = inputs.vector(attr.Q_LOAD, 0) - inputs.vector(attr.Q_GEN, 0)
        vm_source_pu = inputs.of_parent(attr.VM_SOURCE, self.set_points_pu)
        vm_source_pu = vm_source_pu + inputs.of_parent(attr.VM_TAP, np.zeros(1))
        try:
            vm_pu, power = self.solve(added, vm_source_pu)
        except PowerFlowError as error:
            raise PowerFlowError(f"{self.name}: at {time_s:.10g} s {error}") from None
        return {attr.VM: vm_pu, attr.P: power.real, attr.Q: power.imag}

    def _warn_of_doubling(self, inputs: Inputs) -> None:
        for role, (attribute, marks, setting) in _STAND_INS.items():
            ours = any(mark in source for source in inputs.sources(attribute) for mark in marks)
            if ours and role in self.roles:
                cause = (
                    f"adds to the net's own {role}, which then count twice; give the grid "
                    f"own_elements={setting}, or True if that is meant"
                )
                warn(str(inputs.error(attribute, cause)))


class _Grid(GridUnit):
    def __init__(self, parts: Parts, own_elements: Any) -> None:
        super().__init__(own_elements)
        feeder = self._feeder = parts.feeder
        self.name, self.set_points_pu = feeder.name, feeder.network.slack_vm_pu
        self._flow = power_flow(feeder, parts.setup.grid.solver)
        lookup = feeder.network.node_of_bus
        self.buses = np.r_[feeder.buses, np.setdiff1d(list(lookup), feeder.buses)].astype(np.int64)
        self._nodes = np.array([lookup[bus] for bus in self.buses.tolist()])
        self._first_at_node = np.unique(self._nodes, return_index=True)[1]
        own = ConstantProfiles(feeder, parts.setup.loads.generation_scale).at(0)
        loads, generation_mw = own.p_load_mw + 1j * own.q_load_mvar, own.p_available_mw
        self.roles = {r for r, p in zip(_STAND_INS, (loads, generation_mw), strict=True) if p.any()}
        self._own = np.zeros(len(self.buses), complex)
        self._own[: feeder.size] = self.keeps_loads * loads - self.keeps_generators * generation_mw

    @property
    def customers(self) -> int:
        return self._feeder.size

    def solve(
        self, added: ComplexArray, vm_source_pu: FloatArray
    ) -> tuple[FloatArray, ComplexArray]:
        power = self._own + added
        node_power = np.zeros(self._feeder.network.size, complex)
        np.add.at(node_power, self._nodes, power)
        flow = self._flow.solve_nodes(node_power, vm_source_pu)
        if flow.response is not None:
            power[self._first_at_node] += flow.response[self._nodes[self._first_at_node]]
        return flow.node_vm_pu[self._nodes], power


class FeederSim(BusSimulator):
    """The grid, by the keys of `[grid]`. Every supplied bus is a child, the customers first.

    Inputs add to the net's own loads and generators. `own_elements=False` switches those off, and
    `own_elements="loads"` only the generators' active power, which `InverterSim` then supplies.
    """

    parent, child = "Grid", "Bus"
    inputs = (attr.P_GEN, attr.Q_GEN, attr.P_LOAD, attr.Q_LOAD, attr.VM_SOURCE, attr.VM_TAP)
    outputs = attr.TRUE
    params = ("own_elements",)
    loop_inputs = (attr.P_GEN, attr.Q_GEN)

    def build(self, params: dict[str, Any]) -> Unit:
        own_elements = params.pop("own_elements", None)
        return _Grid(self.parts(params), own_elements)
