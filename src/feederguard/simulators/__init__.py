"""The mosaik simulators, and helpers to start, wire and run them.

The names are imported when first used, so that a simulator in its own process can connect to
mosaik before it loads the numerical libraries.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from feederguard.simulators.attacker import AttackerSim
    from feederguard.simulators.estimator import EstimatorSim
    from feederguard.simulators.feeder import FeederSim
    from feederguard.simulators.inverters import InverterSim
    from feederguard.simulators.meters import MeterSim
    from feederguard.simulators.opendss.simulator import OpenDSSSim
    from feederguard.simulators.opendss.writer import write_dss
    from feederguard.simulators.operator import OperatorSim
    from feederguard.simulators.profiles import ProfileSim
    from feederguard.simulators.recorder import RecorderSim
    from feederguard.simulators.starting import sim_config
    from feederguard.simulators.wiring import children_by_bus, children_by_port, connect_buses
    from feederguard.simulators.world import run_world

_HOME = {
    "ProfileSim": "profiles",
    "InverterSim": "inverters",
    "FeederSim": "feeder",
    "OpenDSSSim": "opendss.simulator",
    "MeterSim": "meters",
    "AttackerSim": "attacker",
    "EstimatorSim": "estimator",
    "OperatorSim": "operator",
    "RecorderSim": "recorder",
    "children_by_bus": "wiring",
    "children_by_port": "wiring",
    "connect_buses": "wiring",
    "run_world": "world",
    "sim_config": "starting",
    "write_dss": "opendss.writer",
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
