"""What the tests of the guarantee's assumptions look at."""

from collections import deque

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.devices.averaging import steps_within
from feederguard.estimators.guarantee import angle_check, has_intervals, unmetered_budget_mva
from feederguard.estimators.power_range import net_power_range
from feederguard.intervals.islands import banded_sources
from feederguard.results.records import Truth
from feederguard.scenario.models import Models


class Case:
    """What the estimators were told, beside the truth of a run's latest step.

    Attributes:
        window: How many steps a reading is the mean of.
        taps_pu: The operator's tap in each of those.
        bounded: The ports whose power bounds the proof uses.
        banded: The sources whose level the proof takes to be within the band.
    """

    def __init__(self, models: Models) -> None:
        knowledge = self._knowledge = models.knowledge()
        self.setup, self.reality, self.feeder = models.setup, models.reality, knowledge.feeder
        self.max_attacked, self.doubtful_taps = knowledge.max_attacked, knowledge.doubtful_taps
        self.bounded = has_intervals(self.feeder) & ~self.reality.unknown
        sources = np.arange(len(self.feeder.network.slack_vm_pu))
        self.banded = np.isin(sources, banded_sources(self.feeder)) | (
            not self.setup.meters.substation
        )
        self.unmetered_budget_mva = unmetered_budget_mva(knowledge)
        self.outside_angle_band = angle_check(knowledge)
        self.window = steps_within(self.setup.meters.averaging_s, self.setup.time.step_s)
        self.taps_pu: deque[float] = deque(maxlen=self.window)

    def advance(self, time_s: float, truth: Truth) -> None:
        self.time_s, self.truth = time_s, truth
        self.taps_pu.append(truth.commands.tap_pu)

    def meters_among(self, ports: BoolArray) -> int:
        return int(self.feeder.any_by_meter(ports).sum())

    def power_range(self) -> tuple[FloatArray, FloatArray]:
        return net_power_range(self._knowledge, self.truth.commands)
