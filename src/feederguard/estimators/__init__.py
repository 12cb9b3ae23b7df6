"""Feeder estimators behind one protocol."""

from feederguard.estimators.inverters.watch import InverterWatch
from feederguard.estimators.protocol import Estimate, Estimator, Knowledge, Readings
from feederguard.estimators.registry import register_estimator

__all__ = ["Estimate", "Estimator", "InverterWatch", "Knowledge", "Readings", "register_estimator"]
