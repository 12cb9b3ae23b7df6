"""The attack that knows the model and the estimator, and searches for the largest error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from feederguard.arrays import FloatArray
from feederguard.attacks.base import Attack, Replica, Signals
from feederguard.attacks.lies import Arsenal, Lie

# Sizes of a lie in standard deviations of its evidence, from well hidden to brazen.
_SIZES = (2.0, 4.0, 7.0, 12.0, 20.0, 40.0, 120.0)
_BISECTIONS = 3
_EXPLORING = 0.7  # of the trials; the rest refine the best lie
_REMEMBERED = 2


class WorstCase(Attack):
    """Runs its own copy of the method `target`, tries about `trials` lies on it in every step,
    and sends the one that serves its `goal` best. Without `meters` or `place` it also chooses
    its `count` meters, anew in every step."""

    keys: ClassVar[dict[str, Any]] = {"target": "subset-search", "trials": 120, "goal": "error"}
    needs_grid = True
    chooses_meters = True

    def prepare(self) -> None:
        scene = self.scene
        assert scene.insight
        self._insight = scene.insight()
        reached = len(np.unique(scene.meter_of[self.meters]))
        count = min(self.chosen_count or reached, reached)
        self._arsenal = Arsenal(scene, self._insight, self.meters, count)
        self.channels = np.arange(1 if len(scene.live_channels) == 1 else 3)
        self._victim = self._insight.replica(str(self.settings.target))
        # The attacker has no truth either. It measures against least squares on honest readings.
        self._reference = self._insight.replica("wls")
        self._spread: FloatArray | None = None
        self._pool: list[Lie] = []
        self._recent: list[Lie] = []
        self._turn = 0

    def observe(self, signals: Signals, sent: FloatArray) -> None:
        self._victim.step(replace(signals, values=sent.copy()))
        self._reference.step(signals)

    def falsify(self, signals: Signals) -> FloatArray:
        spread = self._insight.power_spread(signals.time_s)
        if self._spread is None or not np.array_equal(spread, self._spread):
            self._spread, self._pool = spread, self._arsenal.lies(signals.time_s)
            self._turn = 0
        truth = self._reference.copy().step(signals)[0]
        trial = _Trials(self, self._victim, signals, truth)
        budget = self.settings.trials or 1
        # What worked lately, also mirrored: that cancels the evidence of the step before.
        for lie in self._recent:
            for sign in (1, -1):
                trial.stretch(lie.times(sign), (0.7, 1.0, 1.4))
        while True:
            trial.explore(self._pool[self._turn % len(self._pool)])
            self._turn += 1
            if len(trial.made) >= _EXPLORING * budget:
                break
        # Push single channels to their own edge of detection.
        while len(trial.made) < budget:
            shape = trial.best.added.shape
            nudged = self.rng.random(shape) < 2 / trial.best.added.size + 0.1
            trial.harm(trial.best.times(1 + nudged * self.rng.normal(0.15, 0.3, shape)))
        best = trial.best
        others = [lie for lie in self._recent if not np.array_equal(lie.ports, best.ports)]
        self._recent, self.meters = [best, *others][:_REMEMBERED], best.ports
        return self.own(signals) + best.added


class _Trials:
    """The lies of one step, each tried on a copy of the victim."""

    def __init__(self, attack: Attack, victim: Replica, signals: Signals, truth: FloatArray) -> None:
        self._attack, self._victim, self._signals, self._truth = attack, victim, signals, truth
        self.made: list[tuple[float, Lie]] = []

    @property
    def best(self) -> Lie:
        return max(self.made, key=lambda made: made[0])[1]

    def harm(self, lie: Lie) -> float:
        """The mean squared error in pu², and for the goal ``blame`` one more for each innocent."""
        attack, values = self._attack, self._signals.values.copy()
        values[np.ix_(attack.channels, lie.ports)] += lie.added
        vm_pu, suspect = self._victim.copy().step(replace(self._signals, values=values))
        harm = float(np.nansum((vm_pu - self._truth) ** 2)) / len(vm_pu)
        if attack.settings.goal == "blame":
            meter_of = attack.scene.meter_of
            harm += len(np.setdiff1d(meter_of[suspect], meter_of[lie.ports]))
        self.made.append((harm, lie))
        return harm

    def explore(self, direction: Lie) -> None:
        """Try a new direction both ways."""
        for sign in (1, -1):
            self.stretch(direction.times(sign), _SIZES)

    def stretch(self, direction: Lie, sizes: Sequence[float]) -> None:
        """Find the best size on a ladder, then the edge of detection just above it."""
        record = max((harm for harm, _ in self.made), default=0.0)
        harms = [self.harm(direction.times(size)) for size in sizes]
        rung = int(np.argmax(harms))
        if rung + 1 == len(sizes):
            return
        best, low, high = harms[rung], sizes[rung], sizes[rung + 1]
        for _ in range(_BISECTIONS):
            if best * (high / low) ** 2 < record:  # the error grows no faster than the lie
                return
            middle = (low + high) / 2
            if (found := self.harm(direction.times(middle))) > best:
                best, low = found, middle
            else:
                high = middle
