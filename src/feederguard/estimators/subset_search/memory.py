"""All that passes from step to step. Means are exponentially weighted: ``m += rate (x - m)``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.subset_search.tuning import Tuning


@dataclass(frozen=True, eq=False)
class RunningStatistics:
    """The running bias and variance of each customer and meter. Intervals never use them.

    Attributes:
        bias: The mean of each P and Q less its forecast.
        variance_ratio: Their variance around that, over the one that the forecast states.
        offset_pu: The mean error of each voltage reading.
    """

    bias: FloatArray
    variance_ratio: FloatArray
    offset_pu: FloatArray

    @classmethod
    def unknown(cls, ports: int) -> RunningStatistics:
        return cls(np.zeros(2 * ports), np.ones(2 * ports), np.zeros(ports))

    def learn(
        self,
        deviation: FloatArray,
        variance: FloatArray,
        read: BoolArray,
        error_pu: FloatArray,
        trusted: BoolArray,
        most_offset_pu: float,
        tuning: Tuning,
    ) -> RunningStatistics:
        """The statistics after one more step.

        Args:
            deviation: Each estimated power less the expected one.
            variance: What the forecast states for it, with the error of a reading.
            read: Which powers were read, and not merely inferred from voltages.
            error_pu: Each corrected voltage reading less the estimate; zero where silent.
            trusted: Which ports are learnt from.
            most_offset_pu: No offset grows beyond this, so a slow ramp gains no more.
            tuning: Gives the rates.
        """
        rate = np.where(
            read, tuning.power_rate * np.concatenate([trusted, trusted]), tuning.inferred_power_rate
        )
        most = tuning.max_learnt_sigmas * np.sqrt(variance)
        deviation = np.minimum(np.maximum(deviation, -most), most)
        bias = self.bias + rate * (deviation - tuning.inferred_power_leak * ~read * self.bias)
        variance_ratio = self.variance_ratio + rate * read * (
            deviation**2 / variance - self.variance_ratio
        )
        offset_pu = self.offset_pu + tuning.offset_rate * trusted * (error_pu - self.offset_pu)
        return RunningStatistics(
            bias, variance_ratio, offset_pu.clip(-most_offset_pu, most_offset_pu)
        )


@dataclass(frozen=True, eq=False)
class Memory:
    """Its arrays are never written to, so copies of an estimator can share it.

    Attributes:
        steps: How many steps have been fitted.
        subset: The numbers of the last step's hypotheses.
        level: Its level of covariance inflation.
        model_confidence: From 0 to 1, the running share of steps that showed no model error.
        mean: The running mean of the residuals.
        mean_deviation: That of each power as corrected by its reading, less the expected one.
        change: The last fit's correction of the powers and sources.
        q_gen_mvar: What the inverters are expected to give.
        recent_pu: The last estimates, the latest first.
        named: The meters that were named.
    """

    statistics: RunningStatistics
    mean: FloatArray
    mean_deviation: FloatArray
    change: FloatArray
    q_gen_mvar: FloatArray
    named: BoolArray
    subset: IntArray
    steps: int = 0
    level: int = 0
    model_confidence: float = 0.0
    recent_pu: tuple[FloatArray, ...] = ()

    @classmethod
    def blank(cls, ports: int, meters: int, readings: int, states: int) -> Memory:
        return cls(
            RunningStatistics.unknown(ports),
            mean=np.zeros(readings),
            mean_deviation=np.zeros(2 * ports),
            change=np.zeros(states),
            q_gen_mvar=np.zeros(ports),
            named=np.zeros(meters, bool),
            subset=np.zeros(0, np.int64),
        )
