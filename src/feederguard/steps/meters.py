"""The step of the honest meters, with the faults that ``[reality]`` gives them."""

from collections import deque

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard._base.channels import VM
from feederguard.devices.averaging import SlidingMean, steps_within
from feederguard.devices.meters import Meters, SubstationMeter
from feederguard.scenario.models import Models
from feederguard.steps import attributes as attr
from feederguard.steps.base import Outputs, SignalTable, Step


class MeterStep(Step):
    inputs = (*attr.TRUE, *attr.SUBSTATION)
    outputs = (*attr.MEASURED, *attr.SUBSTATION_MEASURED)

    def __init__(self, models: Models) -> None:
        super().__init__(models.feeder)
        setup, reality = models.setup, models.setup.reality
        settings, step_s = reality.true_meters(models.meters), setup.time.step_s
        self.metered, self._rows = models.metered, models.substation_rows
        self.needs = attr.metered(attr.TRUE, settings.channels) + bool(self._rows) * attr.SUBSTATION
        self._model = Meters(models.feeder, settings, setup.seed)
        self._substation = SubstationMeter(self._rows, setup.meters, setup.seed)
        self._mean = SlidingMean(settings.averaging_s, step_s)
        self._substation_mean = SlidingMean(settings.averaging_s, step_s)
        self._offset_pu, self._late = reality.vm_offset_pu, np.flatnonzero(models.reality.late)
        self._misreading = (fault := models.reality.meter_fault) and fault.inverse()
        age = steps_within(reality.late_s or step_s, step_s)
        self._sent_late: deque[FloatArray] = deque(maxlen=age + 1)

    def step(self, time_s: float, signals: SignalTable) -> Outputs:
        read = self._model.read(self._mean.add(signals.rows(attr.TRUE, self.customers)))
        read[VM] += self._offset_pu
        if self._misreading:
            read = self._misreading.apply(read)
        if len(self._late):
            self._sent_late.append(read[:, self._late])
            read[:, self._late] = self._sent_late[0]
        at_substation = np.empty((len(attr.SUBSTATION), 0))
        if self._rows:
            true = self._substation_mean.add(signals.rows(attr.SUBSTATION, self._rows))
            at_substation = self._substation.read(true)
        return dict(zip(self.outputs, (*read, *at_substation), strict=True))
