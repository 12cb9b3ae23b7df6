"""Sorting readings into usable, missing and physically impossible, before any arithmetic."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederguard.arrays import BoolArray, FloatArray
from feederguard.devices.settings import CHANNELS
from feederguard.estimators.protocol import VM_POSSIBLE_PU, Knowledge, Readings

# A power reading is impossible beyond this many times the largest customer's bound. The limit is
# loose on purpose: a load that merely leaves its bounds is weighed, not thrown away.
_IMPOSSIBLE_POWER = 20
_LEAST_IMPOSSIBLE_MW = 1.0


@dataclass(frozen=True)
class Screened:
    """Arrays of shape (meters, 3), with voltage, P and Q in the columns."""

    values: FloatArray
    """Zero where not usable."""
    usable: BoolArray
    impossible: BoolArray
    """Per meter. None of its channels is usable."""


class Screen:
    def __init__(self, knowledge: Knowledge) -> None:
        bounds, meters = knowledge.bounds, knowledge.meters
        limits = (bounds.p_min_mw, bounds.p_load_max_mw, bounds.q_min_mvar, bounds.q_max_mvar)
        largest = np.abs([*limits, knowledge.inverters.q_limit_mvar]).max() + meters.power_error_mw
        power = max(_IMPOSSIBLE_POWER * largest, _LEAST_IMPOSSIBLE_MW)
        self._low = np.array([VM_POSSIBLE_PU[0] - meters.vm_error_pu, -power, -power])
        self._high = np.array([VM_POSSIBLE_PU[1] + meters.vm_error_pu, power, power])
        self._expected = np.outer(knowledge.metered, [c in meters.channels for c in CHANNELS])
        # A machine that holds its voltage gives whatever Q that takes, which the model leaves open.
        feeder = knowledge.feeder
        self._expected[np.isin(feeder.nodes, feeder.network.regulated_nodes), 2] = False

    def __deepcopy__(self, memo: dict[int, object]) -> Screen:
        return self

    def __call__(self, readings: Readings) -> Screened:
        values = np.column_stack([readings.vm_pu, readings.p_mw, readings.q_mvar])
        present = self._expected & ~np.isnan(values)
        impossible = np.any(present & ((values < self._low) | (values > self._high)), axis=1)
        usable = present & ~impossible[:, None]
        return Screened(np.where(usable, values, 0.0), usable, impossible)
