"""Naming the inverters that do not follow their curves."""

from __future__ import annotations

from feederguard.estimators.protocol import Estimate, Knowledge, Readings


class InverterWatch:
    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge = knowledge

    def copy(self) -> InverterWatch:
        return self

    def apply(self, readings: Readings, estimate: Estimate) -> Estimate:
        return estimate
