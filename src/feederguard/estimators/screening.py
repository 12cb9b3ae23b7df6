"""Sorting readings into usable, missing and physically impossible, before any arithmetic."""

from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard._base.channels import FLOW_CHANNELS, Q
from feederguard.estimators.protocol import Knowledge, Readings
from feederguard.estimators.variances import shunt_power
from feederguard.intervals.assumptions import VM_POSSIBLE_PU

# A power reading is impossible beyond this many times the largest customer's bound. The limit is
# loose on purpose: a load that merely leaves its bounds is weighed, not thrown away.
_IMPOSSIBLE_POWER = 20
_LEAST_IMPOSSIBLE_MW = 1.0


@dataclass(frozen=True)
class Screened:
    """Arrays of shape (ports, 3), with the ``FLOW_CHANNELS`` in the columns."""

    values: FloatArray
    """Zero where not usable."""
    usable: BoolArray
    impossible: BoolArray
    """Per port: its meter sent something impossible, so none of its channels is usable."""


class Screen:
    """Holds no state, so copies of an estimator share it."""

    def __init__(self, knowledge: Knowledge) -> None:
        bounds, meters, feeder = knowledge.bounds, knowledge.meters, knowledge.feeder
        self._feeder, self._capturable = feeder, ~knowledge.trusted
        limits = (bounds.p_min_mw, bounds.p_load_max_mw, bounds.q_min_mvar, bounds.q_max_mvar)
        largest = np.abs([*limits, knowledge.inverters.q_limit_mvar]).max() + meters.power_error_mw
        largest += abs(shunt_power(feeder)).max()
        power = max(_IMPOSSIBLE_POWER * largest, _LEAST_IMPOSSIBLE_MW)
        self._low = np.c_[[VM_POSSIBLE_PU[0] - meters.vm_error_pu, -power, -power]]
        self._high = np.c_[[VM_POSSIBLE_PU[1] + meters.vm_error_pu, power, power]]
        self._expected = np.outer([c in meters.channels for c in FLOW_CHANNELS], knowledge.metered)
        # A machine that holds its voltage gives whatever Q that takes, which no bound covers.
        self._expected[Q, np.isin(feeder.ports.plus, feeder.network.regulated_nodes)] = False

    def __call__(self, readings: Readings) -> Screened:
        values = np.array([readings.vm_pu, readings.p_mw, readings.q_mvar], float)
        usable = self._expected & (values == values)
        impossible = (usable & ((values < self._low) | (values > self._high))).any(axis=0)
        if impossible.any():
            impossible = self._feeder.any_by_meter(impossible)[self._feeder.meter_of]
            usable &= ~impossible
            impossible &= self._capturable  # a trusted meter is merely broken
        return Screened(np.where(usable, values, 0.0).T, usable.T, impossible)
