"""The mosaik simulators."""

from feederguard.simulators.attacker import AttackerSim
from feederguard.simulators.estimator import EstimatorSim
from feederguard.simulators.feeder import FeederSim
from feederguard.simulators.inverters import InverterSim
from feederguard.simulators.meters import MeterSim
from feederguard.simulators.operator import OperatorSim
from feederguard.simulators.profiles import ProfileSim
from feederguard.simulators.recorder import RecorderSim

__all__ = [
    "AttackerSim",
    "EstimatorSim",
    "FeederSim",
    "InverterSim",
    "MeterSim",
    "OperatorSim",
    "ProfileSim",
    "RecorderSim",
]
