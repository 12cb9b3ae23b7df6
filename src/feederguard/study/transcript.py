"""Turning the signals of each step into the records of a study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.devices.commands import Commands
from feederguard.devices.meters import SlidingMean
from feederguard.estimators.guarantee import angle_check
from feederguard.results.records import MethodRecord, Orders, Sink, StepRecord, Truth
from feederguard.scenario.models import Models
from feederguard.simulators.stage import Signals
from feederguard.steps import attributes as attr
from feederguard.steps.attributes import Attribute

OF_INVERTERS = (attr.P_CURTAILED, attr.P_YIELDED, attr.INVERTER_ATTACKED)
OF_OPERATOR = (*attr.COMMANDS, attr.TAP_POSITION, attr.GENERATION_SHARE)


def of_grid(models: Models) -> tuple[Attribute, ...]:
    """What is recorded of the grid. Angles and substations cost time, and so only if needed."""
    angles = (attr.VA,) if angle_check(models.knowledge()) else ()
    return (*attr.TRUE, *angles, *(attr.SUBSTATION if models.setup.meters.substation else ()))


class Transcript:
    """Hands a ``StepRecord`` to a sink each step. What is not among the signals did not happen."""

    def __init__(self, models: Models, sink: Sink) -> None:
        setup, self._sink, self._size, self.steps = models.setup, sink, models.feeder.size, 0
        self._has_substation = setup.meters.substation
        self._vm_ref_pu = setup.inverters.vm_ref_pu
        self._orders = Orders(models.inverters.default_commands())
        self._mean, self._substation_mean = (
            SlidingMean(setup.meters.averaging_s, setup.time.step_s) for _ in range(2)
        )

    def add(self, time_s: float, signals: Signals, estimates: Mapping[str, Signals]) -> None:
        """Record a step. The operator's outputs among its signals take effect in the next."""
        methods = {name: MethodRecord.from_outputs(own) for name, own in estimates.items()}
        reported, substation = self._rows(signals, attr.REPORTED), None
        if self._has_substation:
            substation = self._rows(signals, attr.SUBSTATION_MEASURED)
        self._sink(StepRecord(time_s, reported, methods, self._truth(signals), substation))
        if not signals.keys().isdisjoint(OF_OPERATOR):
            self._orders = self._next_orders(signals)
        self.steps += 1

    def _vector(self, signals: Signals, attribute: Attribute, default: Any) -> np.ndarray:
        if (value := signals.get(attribute)) is None:
            return np.full(self._size, default)
        return np.array(value, type(default))

    def _rows(self, signals: Signals, attributes: Sequence[Attribute]) -> FloatArray:
        return np.array([self._vector(signals, attribute, np.nan) for attribute in attributes])

    def _truth(self, signals: Signals) -> Truth:
        momentary, substation = self._rows(signals, attr.TRUE), None
        if self._has_substation:
            substation = self._substation_mean.add(self._rows(signals, attr.SUBSTATION))
        source_pu = signals.get(attr.VM_SOURCE)
        return Truth(
            values=self._mean.add(momentary),
            momentary=momentary,
            attacked=self._vector(signals, attr.ATTACKED, False),
            lying=self._vector(signals, attr.LYING, False),
            inverter_attacked=self._vector(signals, attr.INVERTER_ATTACKED, False),
            curtailed_mw=float(self._vector(signals, attr.P_CURTAILED, 0.0).sum()),
            yielded_mw=float(self._vector(signals, attr.P_YIELDED, 0.0).sum()),
            orders=self._orders,
            source_pu=None if source_pu is None else np.array(source_pu, float, ndmin=1),
            substation=substation,
            angles_deg=self._vector(signals, attr.VA, np.nan) if attr.VA in signals else None,
        )

    def _next_orders(self, signals: Signals) -> Orders:
        commands = Commands(
            float(signals.get(attr.VM_TAP, 0.0)),
            self._vector(signals, attr.VM_REF, float(self._vm_ref_pu)),
            self._vector(signals, attr.P_LIMIT, np.inf),
            self._vector(signals, attr.DISCONNECT, False),
        )
        position = signals.get(attr.TAP_POSITION, 0)
        return Orders(commands, position, signals.get(attr.GENERATION_SHARE, 1.0))
