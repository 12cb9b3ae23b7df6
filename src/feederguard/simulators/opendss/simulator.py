"""``OpenDSSSim``: the grid, solved by OpenDSS."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray
from feederguard.errors import GridError, PowerFlowError, Problem, ScenarioError
from feederguard.grid.readers.opendss.script.reader import read_script
from feederguard.grid.solvers.opendss_balanced import Circuit
from feederguard.scenario.models import Models
from feederguard.simulators.base import Unit
from feederguard.simulators.feeder import FeederSim, GridUnit, PortGrid


class _Net(PortGrid):
    """A balanced pandapower net, converted in memory."""

    def describe(self, position: int) -> dict[str, Any]:
        return super().describe(position) | {"name": f"bus{self.buses[position]}"}


class _Script(GridUnit):
    """A balanced circuit of the user's, with numbered buses and live controls."""

    def __init__(self, path: Path, models: Models, own_elements: Any) -> None:
        super().__init__(own_elements)
        if models.setup.reality != type(models.setup.reality)() or models.setup.meters.substation:
            raise ScenarioError(
                Problem(
                    '[reality] and a substation meter need phases="unbalanced" on a circuit', path
                )
            )
        circuit = self._circuit = Circuit(read_script(path))
        self.name, self.buses, self.roles = circuit.name, circuit.buses, circuit.roles
        self.set_points_pu = circuit.set_points_pu
        scale = models.setup.loads.generation_scale
        try:  # an unbalanced circuit is refused now, and not at the first step
            if not self.keeps_loads:
                circuit.switch_off("load", "storage", "indmach012", "generator", "pvsystem")
            elif not self.keeps_generators:
                circuit.change_generators(0, scale)
                circuit.stop_solar_power()
            elif scale != 1:
                circuit.change_generators(scale, scale)
            circuit.solve(np.zeros(len(self.buses), complex), self.set_points_pu)
        except PowerFlowError as error:
            raise GridError(Problem(f"{error}", self.name)) from None

    @property
    def customers(self) -> int:
        return self._circuit.customers

    def describe(self, position: int) -> dict[str, Any]:
        return super().describe(position) | {"name": self._circuit.bus_names[position]}

    def solve(
        self, added: ComplexArray, vm_source_pu: FloatArray, generation: ComplexArray
    ) -> tuple[FloatArray, ComplexArray]:
        if not (vm_source_pu > 0).all():
            raise PowerFlowError("a power flow needs a positive voltage at each source")
        return self._circuit.solve(added, vm_source_pu)


class OpenDSSSim(FeederSim):
    """`FeederSim` with OpenDSS as the solver.

    `source` may be a `.dss` file. With `phases="unbalanced"` a child is a customer's port, and the
    circuit's controls are held. Otherwise the circuit must be balanced, a child is a numbered bus
    with its name in `extra_info["name"]`, and the controls act in every step.
    """

    def build(self, params: dict[str, Any]) -> Unit:
        own_elements = params.pop("own_elements", None)
        models = self.parts(params)
        if models.setup.grid.phases == "unbalanced":
            return PortGrid(models, own_elements, "opendss")
        source = models.setup.grid.source
        if source and source.lower().endswith(".dss"):
            return _Script(Path(source), models, own_elements)
        return _Net(models, own_elements, "opendss")
