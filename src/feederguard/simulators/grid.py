"""The simulators of the grid, and saving one for OpenDSS."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from feederguard.errors import GridError, ScenarioError, warn
from feederguard.grid.feeder import Feeder
from feederguard.grid.loading import load_feeder
from feederguard.grid.solvers.opendss_writer import dss_text
from feederguard.scenario.models import Models
from feederguard.simulators.base import BusSimulator
from feederguard.simulators.inputs import Inputs
from feederguard.steps import attributes as attr
from feederguard.steps.base import Step
from feederguard.steps.circuit import CircuitStep
from feederguard.steps.grid import FeederStep, GridStep

# Our entities whose outputs stand for the net's own elements, and the setting that goes with them.
_STAND_INS = {
    "loads": (attr.P_LOAD, (".Profiles-", ".Profile-"), "False"),
    "generators": (attr.P_GEN, (".Inverters-", ".Inverter-"), '"loads" or False'),
}


class FeederSim(BusSimulator):
    """The power flow of the grid. Powers `P[MW]` and `Q[MVar]` are net, and positive when consumed.

    The children of a balanced grid are all supplied buses, the customers first. Those of an
    unbalanced grid are its customers' ports.

    Args:
        grid: The keys of `[grid]`, or in its place a pandapower `net`.
        own_elements: Inputs add to the net's own loads and generators. `False` switches those
            off, and `"loads"` only the generators' active power, which `InverterSim` then supplies.
        reality: The keys of `[reality]` by which the true grid differs from its model.
    """

    parent, child = "Grid", "Bus"
    inputs, outputs = GridStep.inputs, GridStep.outputs
    params = ("own_elements",)
    loop_inputs = (attr.P_GEN, attr.Q_GEN)

    def build(self, params: dict[str, Any]) -> Step:
        own = params.pop("own_elements", None)
        if not (own in (None, "loads") or isinstance(own, bool | np.bool_)):
            raise ScenarioError(f'own_elements: should be True, False or "loads" (got {own!r})')
        keeps = ["loads"] if own == "loads" else [*_STAND_INS] * (own is None or bool(own))
        step = self._grid(self.parts(params), keeps)
        if own is not None:  # the user has said what is meant, so no doubling is warned of
            step.roles = set()
        return step

    def _grid(self, models: Models, keeps: list[str]) -> GridStep:
        return FeederStep(models, keeps, every_bus=True)

    def _check_wiring(self, step: GridStep, inputs: Inputs) -> None:
        for role, (attribute, marks, setting) in _STAND_INS.items():
            ours = any(mark in source for source in inputs.sources(attribute) for mark in marks)
            if ours and role in step.roles:
                cause = (
                    f"adds to the net's own {role}, which then count twice; give the grid "
                    f"own_elements={setting}, or True if that is meant"
                )
                warn(str(inputs.error(attribute, cause)))


class OpenDSSSim(FeederSim):
    """`FeederSim` with OpenDSS as the solver.

    Args:
        grid: As for `FeederSim`; `source` may be a `.dss` file. With `phases="unbalanced"` a child
            is a customer's port, and the circuit's controls are held. Otherwise the circuit must
            be balanced, a child is a numbered bus with its name in `extra_info["name"]`, and the
            controls act in every step.
        own_elements: As for `FeederSim`.
    """

    def _grid(self, models: Models, keeps: list[str]) -> GridStep:
        grid = models.setup.grid
        if grid.phases != "unbalanced" and grid.source and grid.source.lower().endswith(".dss"):
            return CircuitStep(Path(grid.source), models, keeps)
        return FeederStep(models, keeps, "opendss", every_bus=True)

    def _describe(self, step: GridStep, position: int) -> dict[str, Any]:
        info = super()._describe(step, position)
        if isinstance(step, CircuitStep):
            return info | {"name": step.circuit.bus_names[position]}
        return info if step.phases is not None else info | {"name": f"bus{info['bus']}"}


def write_dss(net: Any, path: str | PathLike[str]) -> Path:
    """Write a pandapower net, or a grid source such as ``"line:5"``, as a ``.dss`` file.

    Bus 7 becomes ``bus7``. Lines, transformers with their taps and iron losses, switches, shunts,
    loads and generators are written so that the balanced power flow is pandapower's.
    Transformers are wye-wye, and zero-sequence data is not carried over: the file is not for
    fault studies.

    Args:
        net: A pandapower net, or anything that ``grid.source`` takes but a ``.dss`` file.
        path: The file to write.

    Returns:
        That path.

    Raises:
        GridError: With each element that OpenDSS would solve differently, or if the file cannot
            be written.
    """
    feeder = load_feeder(str(net)) if isinstance(net, str | PathLike) else Feeder.from_net(net)
    path, text = Path(path), dss_text(feeder)
    try:
        path.write_text(text, encoding="ascii")
    except OSError as error:
        raise GridError.at(f"cannot be written: {error.strerror}", path) from None
    return path
