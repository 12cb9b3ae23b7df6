"""Can the estimator be trusted on this feeder? Tests on held-out readings, which need no truth."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard._base.channels import VM
from feederguard._base.logs import unwarned
from feederguard.calibration.offsets import fit_offsets
from feederguard.calibration.residuals import Residuals
from feederguard.devices.commands import Commands
from feederguard.estimators.estimation import Estimation
from feederguard.estimators.method import Method
from feederguard.estimators.protocol import Knowledge, Readings
from feederguard.estimators.records.history import measurements

LIES_PU = (0.003, 0.005, 0.008, 0.012, 0.02, 0.03, 0.05)
_SETTLING_STEPS, _LYING_STEPS = 13, 3
_TRIED_METERS, _EFFORT = (3, 40), 1_200  # the meters that are tried, times the feeder's ports


class Reported(NamedTuple):
    """One step of the recording: the arguments of ``Estimation.step``."""

    time_s: float
    values: FloatArray
    commands: Commands
    substation: FloatArray | None


def corrected(knowledge: Knowledge, steps: Sequence[Reported]) -> list[Readings]:
    estimation = Estimation(knowledge, [])
    return [estimation.readings(*step) for step in steps]


def left_out_errors(knowledge: Knowledge, steps: Sequence[Reported]) -> FloatArray:
    """Each meter's readings less what the others predict: rows of the RMS and the largest size.

    A meter counts with its worst port, and is NaN without a reading.
    """
    feeder = knowledge.feeder
    residuals = Residuals(feeder, measurements(knowledge, corrected(knowledge, steps)))
    ports, own = residuals.ports, slice(len(residuals.ports))
    errors = residuals.model.left_out(residuals.fluctuations)[:, own]
    errors = (errors + fit_offsets(residuals).bias_pu[ports]) * residuals.present[:, own]
    sizes = np.sqrt((errors**2).sum(axis=0) / residuals.counts[own]), abs(errors).max(axis=0)
    by_meter = np.full((len(sizes), feeder.meter_count), np.nan)
    for row, by_port in zip(by_meter, sizes, strict=True):
        np.fmax.at(row, feeder.meter_of[ports], by_port)
    return by_meter


def meters_to_try(knowledge: Knowledge, honest: BoolArray) -> IntArray:
    """All ``honest`` meters of a small feeder; else some, from the nearest to the most remote."""
    feeder = knowledge.feeder
    meters = np.flatnonzero(honest & ~feeder.any_by_meter(knowledge.trusted))
    remoteness = feeder.sensitivities.path_impedance[np.searchsorted(feeder.meter_of, meters)]
    count = min(int(np.clip(_EFFORT // feeder.size, *_TRIED_METERS)), len(meters))
    places = np.linspace(0, len(meters) - 1, count).round().astype(np.int64)
    return meters[np.argsort(remoteness, kind="stable")[places]]


class AddedLies:
    """Adds lies to held-out readings, and sees whether ``subset-search`` names them.

    The ``silenced`` ports are left out, so that liars in the recording do not use up M.
    """

    def __init__(
        self, knowledge: Knowledge, steps: Sequence[Reported], silenced: BoolArray
    ) -> None:
        knowledge, self._meter_of = replace(knowledge, intervals=False), knowledge.feeder.meter_of
        steps = [s._replace(values=np.where(silenced, np.nan, s.values)) for s in steps]
        # Only wrong phases take the estimator long to find.
        settling = min(
            _SETTLING_STEPS if knowledge.feeder.services else 1, len(steps) - _LYING_STEPS
        )
        self._steps = steps[settling : settling + _LYING_STEPS]
        self._estimation = Estimation(knowledge, [Method("subset-search", knowledge)])
        with unwarned():
            for step in steps[:settling]:
                self._estimation.step(*step)
        self._accused = self._named(-1, 0.0)

    def _named(self, meter: int, lie_pu: float) -> BoolArray:
        """The meters that are named in most steps, while one of them lies."""
        estimation, named = self._estimation.copy(), np.zeros(len(self._meter_of))
        with unwarned():
            for step in self._steps:
                values = step.values.copy()
                values[VM] += lie_pu * (self._meter_of == meter)
                named += np.asarray(estimation.step(*step._replace(values=values))[0].suspect)
        return np.bincount(self._meter_of, 2 * named >= len(self._steps)) > 0

    def smallest_named(self, meter: int) -> float | None:
        """By bisection among ``LIES_PU``: 0 if it is named without a lie, ``None`` if never."""
        if self._accused[meter]:
            return 0.0
        place = bisect_left(LIES_PU, True, key=lambda lie_pu: self._named(meter, lie_pu)[meter])
        return LIES_PU[place] if place < len(LIES_PU) else None
