"""The step of a balanced OpenDSS circuit, whose own controls act."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray
from feederguard.errors import GridError, PowerFlowError, ScenarioError
from feederguard.grid.readers.opendss.script.reader import read_script
from feederguard.grid.solvers.opendss_balanced import Circuit
from feederguard.scenario.models import Models
from feederguard.scenario.reality import RealitySettings
from feederguard.steps.grid import GridStep


class CircuitStep(GridStep):
    """A circuit with numbered buses. ``keeps`` is as for ``FeederStep``."""

    def __init__(self, path: Path, models: Models, keeps: Collection[str]) -> None:
        setup = models.setup
        if setup.reality != RealitySettings() or setup.meters.substation or setup.grid.corrections:
            cause = 'grid.corrections, [reality] and a substation meter need phases="unbalanced"'
            raise ScenarioError.at(f"{cause} on a circuit", path)
        circuit = self.circuit = Circuit(read_script(path))
        self.name, self.buses, self.roles = circuit.name, circuit.buses, circuit.roles
        self.customers, self.set_points_pu = circuit.customers, circuit.set_points_pu
        scale = models.setup.loads.generation_scale
        try:  # an unbalanced circuit is refused now, and not at the first step
            if "loads" not in keeps:
                circuit.switch_off("load", "storage", "indmach012", "generator", "pvsystem")
            elif "generators" not in keeps:
                circuit.change_generators(0, scale)
                circuit.stop_solar_power()
            elif scale != 1:
                circuit.change_generators(scale, scale)
            circuit.solve(np.zeros(len(self.buses), complex), self.set_points_pu)
        except PowerFlowError as error:
            raise GridError.at(f"{error}", self.name) from None

    def solve(
        self, added: ComplexArray, vm_source_pu: FloatArray, generation: ComplexArray
    ) -> tuple[FloatArray, ComplexArray]:
        return self.circuit.solve(added, vm_source_pu)
