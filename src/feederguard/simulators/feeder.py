"""``FeederSim``: the power flow, and what every grid simulator shares."""

from __future__ import annotations

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray
from feederguard.errors import PowerFlowError, ScenarioError, warn
from feederguard.grid.loads.profiles import ConstantProfiles
from feederguard.grid.solvers.choice import Flow, power_flow
from feederguard.scenario.models import Models
from feederguard.simulators.base import BusSimulator, Unit
from feederguard.simulators.inputs import Inputs
from feederguard.steps import attributes as attr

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
        self, added: ComplexArray, vm_source_pu: FloatArray, generation: ComplexArray
    ) -> tuple[FloatArray, ComplexArray]:
        """Each child's voltage and whole consumption, with ``added`` consumed on top of its own.

        ``generation`` is the injected part within ``added``, which follows no load's voltage law.
        """

    def source_voltage(self, time_s: float, inputs: Inputs) -> FloatArray:
        """Each source's voltage, with the operator's tap."""
        before_tap = inputs.of_parent(attr.VM_SOURCE, self.set_points_pu)
        return before_tap + inputs.number(attr.VM_TAP, 0.0)

    def step(self, time_s: float, inputs: Inputs) -> dict[attr.Attribute, Any]:
        if self._may_double:
            self._may_double = False
            self._warn_of_doubling(inputs)
        load, generation = np.empty((2, len(self.buses)), complex)
        load.real, load.imag = inputs.vector(attr.P_LOAD, 0), inputs.vector(attr.Q_LOAD, 0)
        generation.real, generation.imag = (
            inputs.vector(attr.P_GEN, 0),
            inputs.vector(attr.Q_GEN, 0),
        )
        vm_source_pu = self.source_voltage(time_s, inputs)
        try:
            vm_pu, power = self.solve(load - generation, vm_source_pu, generation)
        except PowerFlowError as error:
            raise PowerFlowError(f"{self.name}: at {time_s:.10g} s {error}") from None
        outputs = {a: partial(self.at_substations, row) for row, a in enumerate(attr.SUBSTATION)}
        true = {attr.VM: vm_pu, attr.P: power.real, attr.Q: power.imag, attr.VA: self.angles_deg}
        return {**true, **outputs}

    def angles_deg(self) -> FloatArray:
        """The angle of each child's voltage, in the last solution."""
        return np.full(len(self.buses), np.nan)

    def at_substations(self, row: int) -> FloatArray:
        """Voltage, P or Q at the substations, in the last solution; empty if there are none."""
        return np.empty(0)

    def _warn_of_doubling(self, inputs: Inputs) -> None:
        for role, (attribute, marks, setting) in _STAND_INS.items():
            ours = any(mark in source for source in inputs.sources(attribute) for mark in marks)
            if ours and role in self.roles:
                cause = (
                    f"adds to the net's own {role}, which then count twice; give the grid "
                    f"own_elements={setting}, or True if that is meant"
                )
                warn(str(inputs.error(attribute, cause)))


class PortGrid(GridUnit):
    """The true feeder. With ``every_bus``, a balanced one has children without a customer too."""

    def __init__(
        self, models: Models, own_elements: Any, solver: str | None = None, every_bus: bool = True
    ) -> None:
        super().__init__(own_elements)
        feeder = self._feeder = models.reality.feeder
        self.name, self.set_points_pu = feeder.name, feeder.network.slack_vm_pu
        self._solver = power_flow(feeder, solver or models.setup.grid.solver)
        self._tap_at, self._reality = models.setup.reality.tap_at, models.reality
        self._at_substation: FloatArray | None = None
        self.buses, self.phases = feeder.buses, feeder.phases
        if every_bus and feeder.balanced:
            lookup = feeder.network.node_of_bus
            self.buses = np.r_[self.buses, np.setdiff1d(list(lookup), self.buses)].astype(np.int64)
            self._nodes = np.array([lookup[bus] for bus in self.buses.tolist()])
        own = ConstantProfiles(feeder, models.setup.loads.generation_scale).at(0)
        loads, generation_mw = own.p_load_mw + 1j * own.q_load_mvar, own.p_available_mw
        self.roles = {r for r, p in zip(_STAND_INS, (loads, generation_mw), strict=True) if p.any()}
        self._own, self._own_generation = np.zeros((2, len(self.buses)), complex)
        self._own_generation[: feeder.size] = self.keeps_generators * generation_mw
        self._own[: feeder.size] = self.keeps_loads * loads - self.keeps_generators * generation_mw

    @property
    def customers(self) -> int:
        return self._feeder.size

    def source_voltage(self, time_s: float, inputs: Inputs) -> FloatArray:
        vm_pu = super().source_voltage(time_s, inputs) + self._tap_at(time_s)
        if not 0 < vm_pu.min() <= vm_pu.max() < np.inf:
            cause = (
                f"at {time_s:.10g} s it is {vm_pu[~((vm_pu > 0) & (vm_pu < np.inf))][0]:g} pu with "
                "the tap, and a power flow needs a positive voltage; an outage cannot be simulated"
            )
            raise inputs.error(attr.VM_SOURCE, cause)
        return vm_pu

    def angles_deg(self) -> FloatArray:
        potentials = self._flow.potentials
        if len(self.buses) > self._feeder.size:
            return np.angle(potentials[self._nodes], deg=True)
        return np.angle(self._feeder.nodal.to_ports @ potentials, deg=True)

    def at_substations(self, row: int) -> FloatArray:
        if self._at_substation is None:
            self._at_substation = self._reality.at_substations(self._flow.potentials)
        return self._at_substation[row]

    def solve(
        self, added: ComplexArray, vm_source_pu: FloatArray, generation: ComplexArray
    ) -> tuple[FloatArray, ComplexArray]:
        power, generation = self._own + added, self._own_generation + generation
        size, self._at_substation = self._feeder.size, None
        if power[size:].any():
            at_nodes = np.zeros((2, self._feeder.network.size), complex)
            np.add.at(at_nodes.T, self._nodes, np.c_[power, generation])
            self._flow: Flow = self._solver.solve_nodes(at_nodes[0], vm_source_pu, at_nodes[1])
            if (response := self._flow.response) is not None:
                nodes, first = np.unique(self._nodes, return_index=True)
                power[first] += response[nodes]
        else:
            own = power[:size]
            self._flow = self._solver.solve(own.real, own.imag, vm_source_pu, generation[:size])
            power = np.concatenate([self._flow.power, power[size:]])
        if len(power) == size:
            return self._flow.vm_pu, power
        return self._flow.node_vm_pu[self._nodes], power


class FeederSim(BusSimulator):
    """The grid, by the keys of `[grid]` and the grid's keys of `[reality]`.

    The children of a balanced grid are all supplied buses, the customers first. Those of an
    unbalanced grid are its customers' ports.

    Inputs add to the net's own loads and generators. `own_elements=False` switches those off, and
    `own_elements="loads"` only the generators' active power, which `InverterSim` then supplies.
    """

    parent, child = "Grid", "Bus"
    inputs = (attr.P_GEN, attr.Q_GEN, attr.P_LOAD, attr.Q_LOAD, attr.VM_SOURCE, attr.VM_TAP)
    outputs: tuple[attr.Attribute, ...] = (*attr.TRUE, attr.VA, *attr.SUBSTATION)
    params = ("own_elements",)
    loop_inputs = (attr.P_GEN, attr.Q_GEN)

    def build(self, params: dict[str, Any]) -> Unit:
        own_elements = params.pop("own_elements", None)
        return PortGrid(self.parts(params), own_elements, every_bus="models" not in params)
