"""All that the estimator carries from one step to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray

MEAN_WEIGHT = 2.0**0.5
"""Half of an honest error is noise, so the running mean has about half the variance."""
_RATE, _OFFSET_RATE = 0.05, 0.03  # per step: of powers, and of the offsets of voltages
_MOST_SIGMAS = 2.0  # one step teaches no more than a power this far from what was expected
# Voltages err alike in each step, and liars can drag them: what they teach is slow, and fades.
_INFERRED_RATE, _INFERRED_LEAK = 0.02, 2.0


@dataclass(frozen=True, eq=False)
class Habits:
    """What trusted steps have shown of each customer and meter. Intervals never use it.

    Attributes:
        level: The mean of each P and Q less its forecast.
        spread: Their variance around that, over the one that the forecast states.
        offset_pu: The mean error of each voltage reading.
    """

    level: FloatArray
    spread: FloatArray
    offset_pu: FloatArray

    @classmethod
    def unknown(cls, ports: int) -> Habits:
        return cls(np.zeros(2 * ports), np.ones(2 * ports), np.zeros(ports))

    def learn(
        self,
        surprise: FloatArray,
        variance: FloatArray,
        read: BoolArray,
        error_pu: FloatArray,
        trusted: BoolArray,
        most_offset_pu: float,
    ) -> Habits:
        """The habits after one more step.

        Args:
            surprise: Each estimated power less the expected one.
            variance: What the forecast states for it, with the error of a reading.
            read: Which powers were read, and not merely inferred from voltages.
            error_pu: Each corrected voltage reading less the estimate; zero where silent.
            trusted: Which ports teach anything.
            most_offset_pu: No offset grows beyond this, so a slow ramp gains no more.
        """
        rate = np.where(read, _RATE * np.concatenate([trusted, trusted]), _INFERRED_RATE)
        most = _MOST_SIGMAS * np.sqrt(variance)
        surprise = np.minimum(np.maximum(surprise, -most), most)
        level = self.level + rate * (surprise - _INFERRED_LEAK * ~read * self.level)
        spread = self.spread + rate * read * (surprise**2 / variance - self.spread)
        offset_pu = self.offset_pu + _OFFSET_RATE * trusted * (error_pu - self.offset_pu)
        return Habits(level, spread, offset_pu.clip(-most_offset_pu, most_offset_pu))


@dataclass(frozen=True, eq=False)
class Memory:
    """Its arrays are never written to, so copies of an estimator can share it.

    Attributes:
        steps: How many steps have been fitted.
        story: The numbers of the last step's hypotheses.
        level: Its level of doubt.
        fitted: From 0 to 1, how long the model has fitted with no doubt.
        mean: The running mean of the residuals.
        mean_surprise: That of each power as it was believed, less what was expected.
        change: The last fit's correction of the powers and sources.
        q_gen_mvar: What the inverters are expected to give.
        recent_pu: The last estimates, the latest first.
        named: The meters that were named.
    """

    habits: Habits
    mean: FloatArray
    mean_surprise: FloatArray
    change: FloatArray
    q_gen_mvar: FloatArray
    named: BoolArray
    story: IntArray
    steps: int = 0
    level: int = 0
    fitted: float = 0.0
    recent_pu: tuple[FloatArray, ...] = ()

    @classmethod
    def blank(cls, ports: int, meters: int, readings: int, states: int) -> Memory:
        return cls(
            Habits.unknown(ports),
            mean=np.zeros(readings),
            mean_surprise=np.zeros(2 * ports),
            change=np.zeros(states),
            q_gen_mvar=np.zeros(ports),
            named=np.zeros(meters, bool),
            story=np.zeros(0, np.int64),
        )
