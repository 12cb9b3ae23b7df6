"""Feeders as arrays, and their power flow."""

from feederguard.grid.feeder import Feeder, load_feeder
from feederguard.grid.flow import Flow, PowerFlow
from feederguard.grid.powerflow import power_flow
from feederguard.grid.sensitivity import Sensitivities

__all__ = ["Feeder", "Flow", "PowerFlow", "Sensitivities", "load_feeder", "power_flow"]
