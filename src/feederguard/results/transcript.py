"""Turning the signals of each step into the records of a study."""

import numpy as np

from feederguard.devices.averaging import SlidingMean
from feederguard.estimators.guarantee import angle_check
from feederguard.results.records import Orders, StepRecord, Truth
from feederguard.scenario.models import Models
from feederguard.steps import attributes as attr
from feederguard.steps.base import SignalTable


class Transcript:
    """Makes a ``StepRecord`` of each step in turn. What is not among the signals did not happen.

    Attributes:
        needs_angles: Whether the intervals assume something of the angles, which cost time.
    """

    def __init__(self, models: Models) -> None:
        self._models, setup = models, models.setup
        self.needs_angles = angle_check(models.knowledge()) is not None
        self._mean = SlidingMean(setup.meters.averaging_s, setup.time.step_s)
        self._substation_mean = SlidingMean(setup.meters.averaging_s, setup.time.step_s)

    def record(self, time_s: float, signals: SignalTable) -> StepRecord:
        """The record has a truth if the true voltages are among the signals."""
        rows = self._models.substation_rows
        return StepRecord(
            time_s,
            signals.rows(attr.REPORTED, self._models.feeder.size),
            signals[attr.ESTIMATES],
            self._truth(signals) if attr.VM in signals else None,
            signals.rows(attr.SUBSTATION_MEASURED, rows) if rows else None,
        )

    def _truth(self, signals: SignalTable) -> Truth:
        size, rows = self._models.feeder.size, self._models.substation_rows
        momentary, source_pu = signals.rows(attr.TRUE, size), signals.get(attr.VM_SOURCE)
        substation = (
            self._substation_mean.add(signals.rows(attr.SUBSTATION, rows)) if rows else None
        )
        has_angles = self.needs_angles and attr.VA in signals
        return Truth(
            values=self._mean.add(momentary),
            momentary=momentary,
            attacked=signals.flags(attr.ATTACKED, size),
            lying=signals.flags(attr.LYING, size),
            inverter_attacked=signals.flags(attr.INVERTER_ATTACKED, size),
            curtailed_mw=float(signals.vector(attr.P_CURTAILED, size, 0.0).sum()),
            yielded_mw=float(signals.vector(attr.P_YIELDED, size, 0.0).sum()),
            orders=Orders(
                signals.commands(self._models.inverters),
                signals.get(attr.TAP_POSITION, 0),
                signals.get(attr.GENERATION_SHARE, 1.0),
            ),
            source_pu=None if source_pu is None else np.array(source_pu, float, ndmin=1),
            substation=substation,
            angles_deg=signals.vector(attr.VA, size) if has_angles else None,
        )
