"""Feeders as arrays, and their power flow."""

from feederguard.grid.feeder import Feeder
from feederguard.grid.loading import load_feeder
from feederguard.grid.sensitivity import Sensitivities
from feederguard.grid.solvers.choice import power_flow
from feederguard.grid.solvers.flow import Flow, PowerFlow

__all__ = ["Feeder", "Flow", "PowerFlow", "Sensitivities", "load_feeder", "power_flow"]
