"""``MeterSim``: honest meters."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from feederguard.devices.meters import Meters, SlidingMean, SubstationMeter, steps_within
from feederguard.devices.settings import CHANNELS
from feederguard.scenario.models import Models
from feederguard.simulators.base import BusSimulator, Unit
from feederguard.simulators.inputs import Inputs
from feederguard.steps import attributes as attr


class _Meters(Unit):
    def __init__(self, models: Models) -> None:
        setup, feeder, reality = models.setup, models.feeder, models.setup.reality
        settings, step_s = reality.true_meters(models.meters), setup.time.step_s
        self.buses, self.phases, self._metered = feeder.buses, feeder.phases, models.metered
        self._model = Meters(feeder, settings, setup.seed)
        self._needed = [attr.TRUE[CHANNELS.index(channel)] for channel in settings.channels]
        self._mean = SlidingMean(settings.averaging_s, step_s)
        self._offset_pu, self._late = reality.vm_offset_pu, np.flatnonzero(models.reality.late)
        age = steps_within(reality.late_s or step_s, step_s)
        self._sent_late: deque[np.ndarray] = deque(maxlen=age + 1)
        self._substation_rows = feeder.substations.size if settings.substation else 0
        self._substation = SubstationMeter(self._substation_rows, setup.meters, setup.seed)
        self._substation_mean = SlidingMean(settings.averaging_s, step_s)
        self._connected: list[np.ndarray] | None = None

    def step(self, time_s: float, inputs: Inputs) -> dict[attr.Attribute, Any]:
        for attribute in self._needed:
            inputs.require(attribute)
        true = np.array([inputs.vector(attribute) for attribute in attr.TRUE])
        read = self._model.read(self._mean.add(true))
        read[0] += self._offset_pu
        if len(self._late):
            self._sent_late.append(read[:, self._late])
            read[:, self._late] = self._sent_late[0]
        outputs = dict(zip(attr.MEASURED, read, strict=True))
        return outputs | dict(
            zip(attr.SUBSTATION_MEASURED, self._at_substation(inputs), strict=True)
        )

    def _at_substation(self, inputs: Inputs) -> np.ndarray:
        if not self._substation_rows:
            return np.empty((3, 0))
        for attribute in attr.SUBSTATION:
            inputs.require(attribute)
        true = inputs.rows(attr.SUBSTATION, self._substation_rows)
        return self._substation.read(self._substation_mean.add(true))

    def check_request(self, position: int, inputs: Inputs) -> None:
        if self._connected is None:  # once, or every child would look at all others
            self._connected = [inputs.connected(attribute) for attribute in self._needed]
        for attribute, connected in zip(self._needed, self._connected, strict=True):
            if position < 0:
                inputs.require(attribute, self._metered)
            elif self._metered[position] and not connected[position]:
                inputs.require(attribute, np.arange(len(self.buses)) == position)


class MeterSim(BusSimulator):
    """A meter at each customer, by the keys of `[meters]` and the meters' keys of `[reality]`.

    With `substation=True` the parent reads the substation too; otherwise those outputs are empty.
    `averaging_s` gives the mean of this simulator's own steps over that time.
    """

    parent, child = "Meters", "Meter"
    inputs = (*attr.TRUE, *attr.SUBSTATION)
    outputs = (*attr.MEASURED, *attr.SUBSTATION_MEASURED)

    def build(self, params: dict[str, Any]) -> Unit:
        return _Meters(self.parts(params))
