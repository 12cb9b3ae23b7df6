"""The guaranteed intervals, as a stage that any estimator can end its step with."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np

from feederguard.estimators.intervals import ROUNDING, Intervals, has_intervals
from feederguard.estimators.power_range import net_power_range
from feederguard.estimators.protocol import Estimate, Knowledge, Readings
from feederguard.estimators.screening import Screen

__all__ = ["ROUNDING", "Guarantee", "advice", "has_intervals", "verdicts"]

_ADVICE = {
    "source": "A source is outside its band: raise estimation.source_band_pu, or set "
    "meters.substation.",
    "bounds": "A customer's power is outside its bounds: widen loads.bounds.",
    "liars": "More than M meters lie: raise estimation.max_attacked, or meters.vm_error_pu if "
    "they are only less accurate than stated.",
    "model": "The network model does not fit: check lines and switches, or raise "
    "estimation.impedance_tolerance or loads.unmetered_share.",
}


def advice(cause: str) -> str:
    """The sentence that explains a ``cause`` and names the key to change."""
    return _ADVICE[cause]


def verdicts(estimate: Estimate, vm_min_pu: float, vm_max_pu: float) -> list[str | None]:
    """Judge each port by its interval; ``None`` for a method that has no intervals."""
    low, high, size = estimate.vm_low_pu, estimate.vm_high_pu, len(estimate.vm_pu)
    if estimate.inconsistent:
        return ["inconsistent"] * size
    if low is None or high is None:
        return [None] * size
    safe = (low >= vm_min_pu) & (high <= vm_max_pu)
    violated = (high < vm_min_pu) | (low > vm_max_pu)
    return np.array(["undecided", "safe", "violated"], object)[safe + 2 * violated].tolist()


class Guarantee:
    """Holds no state: each step's intervals rest on that step's readings alone."""

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge, self._screen = knowledge, Screen(knowledge)
        self._intervals = Intervals(knowledge)
        self.covered = has_intervals(knowledge.feeder)

    def apply(self, readings: Readings, estimate: Estimate) -> Estimate:
        """Add the intervals to an estimate, and clip it into them."""
        low, high, empty = self._intervals.enclose(
            self._screen(readings),
            *net_power_range(self._knowledge, readings.commands),
            readings.commands.tap_pu,
        )
        changes = {
            "vm_pu": np.fmin(np.fmax(estimate.vm_pu, low), high),
            "vm_low_pu": low,
            "vm_high_pu": high,
            "inconsistent": empty,
            "inconsistent_at": np.full(len(low), empty),
            "cause": np.full(len(low), "model" if empty else None, object),
        }
        known = {field.name for field in fields(Estimate)}
        return replace(estimate, **{key: changes[key] for key in known & set(changes)})
