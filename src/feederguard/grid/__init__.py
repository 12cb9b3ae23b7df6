"""Feeders as arrays, and their power flow."""

from feederguard.grid.feeder import Feeder, load_feeder
from feederguard.grid.powerflow import Flow, PowerFlow, power_flow

__all__ = ["Feeder", "Flow", "PowerFlow", "load_feeder", "power_flow"]
