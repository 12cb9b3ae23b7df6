"""``MeterSim``: honest meters."""

from __future__ import annotations

from typing import Any

import numpy as np

from feederguard.devices.meters import Meters
from feederguard.devices.settings import CHANNELS
from feederguard.simulators import attributes as attr
from feederguard.simulators.base import BusSimulator, Unit
from feederguard.simulators.inputs import Inputs
from feederguard.simulators.setup import Parts


class _Meters(Unit):
    def __init__(self, parts: Parts) -> None:
        settings, self.buses, self._metered = parts.setup.meters, parts.feeder.buses, parts.metered
        self._model = Meters(parts.feeder, settings, parts.setup.seed)
        self._needed = [attr.TRUE[CHANNELS.index(channel)] for channel in settings.channels]

    def step(self, time_s: float, inputs: Inputs) -> dict[attr.Attribute, Any]:
        for attribute in self._needed:
            inputs.require(attribute)
        true = np.array([inputs.vector(attribute) for attribute in attr.TRUE])
        return dict(zip(attr.MEASURED, self._model.read(true), strict=True))

    def check_request(self, position: int, inputs: Inputs) -> None:
        asked = (np.arange(len(self.buses)) == position) | (position < 0)
        for attribute in self._needed:
            inputs.require(attribute, asked & self._metered)


class MeterSim(BusSimulator):
    """A meter at each customer, by the keys of `[meters]`."""

    parent, child = "Meters", "Meter"
    inputs, outputs = attr.TRUE, attr.MEASURED

    def build(self, params: dict[str, Any]) -> Unit:
        return _Meters(self.parts(params))
