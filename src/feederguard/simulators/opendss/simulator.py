"""``OpenDSSSim``: the grid, solved by OpenDSS."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from feederguard.arrays import ComplexArray, FloatArray
from feederguard.errors import GridError, PowerFlowError
from feederguard.grid.opendss_writer import dss_text
from feederguard.readers.opendss.script import parse_script, read_script
from feederguard.simulators.base import Unit
from feederguard.simulators.feeder import FeederSim, GridUnit
from feederguard.simulators.opendss.circuit import Circuit
from feederguard.simulators.setup import Parts


def _open_circuit(parts: Parts) -> Circuit:
    source = parts.setup.grid.source
    if source and source.lower().endswith(".dss"):
        return Circuit(read_script(Path(source)))
    name = parts.feeder.name
    return Circuit(parse_script(dss_text(parts.feeder), name))


class _Grid(GridUnit):
    def __init__(self, parts: Parts, own_elements: Any) -> None:
        super().__init__(own_elements)
        circuit = self._circuit = _open_circuit(parts)
        self.name, self.buses, self.roles = circuit.name, circuit.buses, circuit.roles
        self.set_points_pu = circuit.set_points_pu
        scale = parts.setup.loads.generation_scale
        try:  # an unbalanced circuit is refused now, and not at the first step
            if not self.keeps_loads:
                circuit.switch_off("load", "storage", "indmach012", "generator", "pvsystem")
            elif scale != 1 or not self.keeps_generators:
                circuit.change_generators(scale * self.keeps_generators, scale)
            circuit.solve(np.zeros(len(self.buses), complex), self.set_points_pu)
        except PowerFlowError as error:
            raise GridError(f"{self.name}: {error}") from None

    @property
    def customers(self) -> int:
        return self._circuit.customers

    def describe(self, position: int) -> dict[str, Any]:
        return super().describe(position) | {"name": self._circuit.bus_names[position]}

    def solve(
        self, added: ComplexArray, vm_source_pu: FloatArray, generation: ComplexArray | None = None
    ) -> tuple[FloatArray, ComplexArray]:
        return self._circuit.solve(added, vm_source_pu)


class OpenDSSSim(FeederSim):
    """`FeederSim` with OpenDSS as the solver. It needs the `opendss` extra.

    `source` may also be the `.dss` file of a balanced circuit. A child's `extra_info["name"]` is
    its bus's name in OpenDSS.
    """

    def build(self, params: dict[str, Any]) -> Unit:
        own_elements = params.pop("own_elements", None)
        return _Grid(self.parts(params), own_elements)
