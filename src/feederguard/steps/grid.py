"""The step of the grid: the power flow of the true feeder."""

from abc import abstractmethod
from collections.abc import Collection
from functools import partial

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray
from feederguard._base.channels import CHANNELS
from feederguard.errors import PowerFlowError
from feederguard.grid.loads.profiles import ConstantProfiles
from feederguard.grid.solvers.choice import power_flow
from feederguard.grid.solvers.flow import Flow
from feederguard.scenario.models import Models
from feederguard.steps import attributes as attr
from feederguard.steps.base import Outputs, SignalError, SignalTable, Step


class GridStep(Step):
    """A grid that takes powers at its buses and a voltage at each source.

    Attributes:
        name: What messages call it.
        set_points_pu: Each source's voltage, unless another is sent.
        roles: Which of ``loads`` and ``generators`` the grid has of its own.
        tap: The signal that carries the operator's tap.
    """

    inputs = (attr.P_GEN, attr.Q_GEN, attr.P_LOAD, attr.Q_LOAD, attr.VM_SOURCE, attr.VM_TAP)
    outputs = (*attr.TRUE, attr.VA, *attr.SUBSTATION)
    name: str
    set_points_pu: FloatArray
    roles: set[str]
    tap = attr.VM_TAP

    @abstractmethod
    def solve(
        self, added: ComplexArray, vm_source_pu: FloatArray, generation: ComplexArray
    ) -> tuple[FloatArray, ComplexArray]:
        """Each bus's voltage and whole consumption, with ``added`` consumed on top of its own.

        ``generation`` is the injected part within ``added``, which follows no load's voltage law.
        """

    def step(self, time_s: float, signals: SignalTable) -> Outputs:
        p_gen, q_gen, p_load, q_load = (
            signals.vector(attribute, len(self.buses), 0.0) for attribute in self.inputs[:4]
        )
        generation, vm_source_pu = p_gen + 1j * q_gen, self._source_voltage(time_s, signals)
        try:
            vm_pu, power = self.solve(p_load + 1j * q_load - generation, vm_source_pu, generation)
        except PowerFlowError as error:
            raise PowerFlowError(f"{self.name}: at {time_s:.10g} s {error}") from None
        true = (channel.true_value(vm_pu, power) for channel in CHANNELS.values())
        return {
            **dict(zip(attr.TRUE, true, strict=True)),
            **{a: partial(self.at_substations, row) for row, a in enumerate(attr.SUBSTATION)},
            attr.VA: self.angles_deg,
        }

    def _source_voltage(self, time_s: float, signals: SignalTable) -> FloatArray:
        vm_pu = signals.vector(attr.VM_SOURCE, len(self.set_points_pu), self.set_points_pu)
        vm_pu = vm_pu + signals.number(self.tap, 0.0) + self.unreported_tap_pu(time_s)
        if not 0 < vm_pu.min() <= vm_pu.max() < np.inf:
            cause = (
                f"at {time_s:.10g} s it is {vm_pu[~((vm_pu > 0) & (vm_pu < np.inf))][0]:g} pu with "
                "the tap, and a power flow needs a positive voltage; an outage cannot be simulated"
            )
            raise SignalError.of(attr.VM_SOURCE, cause)
        return vm_pu

    def unreported_tap_pu(self, time_s: float) -> float:
        """What ``[reality]`` adds to every source's voltage."""
        return 0.0

    def angles_deg(self) -> FloatArray:
        """The angle of each voltage, in the last solution."""
        return np.full(len(self.buses), np.nan)

    def at_substations(self, row: int) -> FloatArray:
        """Voltage, P or Q at the substations, in the last solution; empty if there are none."""
        return np.empty(0)


class FeederStep(GridStep):
    """The true feeder.

    Args:
        models: The scenario's models.
        keeps: Which of the feeder's own ``loads`` and ``generators`` the inputs add to.
        solver: In place of ``grid.solver``.
        every_bus: Whether the vectors of a balanced feeder cover buses without a customer too.
    """

    def __init__(
        self,
        models: Models,
        keeps: Collection[str] = (),
        solver: str | None = None,
        every_bus: bool = False,
    ) -> None:
        feeder = self._feeder = models.reality.feeder
        super().__init__(feeder)
        self.name, self.set_points_pu = feeder.name, feeder.network.slack_vm_pu
        self._models, self._solver = models, power_flow(feeder, solver or models.setup.grid.solver)
        self._at_substation: FloatArray | None = None
        if every_bus and feeder.balanced:
            lookup = feeder.network.node_of_bus
            self.buses = np.r_[self.buses, np.setdiff1d(list(lookup), self.buses)].astype(np.int64)
            self._nodes = np.array([lookup[bus] for bus in self.buses.tolist()])
        own = ConstantProfiles(feeder, models.setup.loads.generation_scale).at(0)
        powers = {"loads": own.p_load_mw + 1j * own.q_load_mvar, "generators": own.p_available_mw}
        self.roles = {role for role, power in powers.items() if power.any()}
        kept = np.zeros((2, len(self.buses)), complex)
        kept[:, : feeder.size] = [power * (role in keeps) for role, power in powers.items()]
        self._own, self._own_generation = kept[0] - kept[1], kept[1]

    def unreported_tap_pu(self, time_s: float) -> float:
        return self._models.setup.reality.tap_at(time_s)

    def angles_deg(self) -> FloatArray:
        potentials = self._flow.potentials
        if len(self.buses) > self._feeder.size:
            return np.angle(potentials[self._nodes], deg=True)
        return np.angle(self._feeder.nodal.to_ports @ potentials, deg=True)

    def at_substations(self, row: int) -> FloatArray:
        if self._at_substation is None:
            self._at_substation = self._models.reality.at_substations(self._flow.potentials)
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
