"""The mosaik simulators, and helpers to start, wire and run them.

The names are imported when first used, so that a simulator in its own process can connect to
mosaik before it loads the numerical libraries.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from feederguard.simulators.attacker import AttackerSim
    from feederguard.simulators.control_room import EstimatorSim, OperatorSim
    from feederguard.simulators.field import InverterSim, MeterSim, ProfileSim
    from feederguard.simulators.grid import FeederSim, OpenDSSSim, write_dss
    from feederguard.simulators.recorder import RecorderSim
    from feederguard.simulators.wiring import children_by_bus, children_by_port, connect_buses
    from feederguard.simulators.world import run_world, sim_config

_HOME = {
    "ProfileSim": "field",
    "InverterSim": "field",
    "FeederSim": "grid",
    "OpenDSSSim": "grid",
    "MeterSim": "field",
    "AttackerSim": "attacker",
    "EstimatorSim": "control_room",
    "OperatorSim": "control_room",
    "RecorderSim": "recorder",
    "children_by_bus": "wiring",
    "children_by_port": "wiring",
    "connect_buses": "wiring",
    "run_world": "world",
    "sim_config": "world",
    "write_dss": "grid",
}
SIMULATOR_NAMES = tuple(name for name in _HOME if name.endswith("Sim"))
__all__ = [
    "AttackerSim",
    "EstimatorSim",
    "FeederSim",
    "InverterSim",
    "MeterSim",
    "OpenDSSSim",
    "OperatorSim",
    "ProfileSim",
    "RecorderSim",
    "children_by_bus",
    "children_by_port",
    "connect_buses",
    "run_world",
    "sim_config",
    "write_dss",
]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
