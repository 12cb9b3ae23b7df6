"""The attack that knows the model and the estimator, and searches for the largest error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.attacks.base import Attack, Replica, Signals
from feederguard.attacks.candidates import AttackCandidates, Lie

# Sizes of a lie in standard deviations of its evidence, from well hidden to brazen.
_SIZES = (2.5, 5.0, 10.0, 20.0, 45.0, 120.0)
_PROMISING = 0.5  # a direction with this share of the best harm is tried the other way too
_BISECTIONS = 3
_EXPLORING = 0.65  # of the trials; the rest refine the best lie
_FIRST_SURVEY = 4  # times the trials, in the first step, which has no earlier lies to build on
_STRETCHED, _REMEMBERED = 2, 8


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
        self._arsenal = AttackCandidates(scene, self._insight, self.meters, count)
        self.channels = np.flatnonzero(np.isin(scene.channels, scene.live_channels))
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
        budget = (self.settings.trials or 1) * (1 if self._recent else _FIRST_SURVEY)
        # What worked lately, also mirrored: that cancels the evidence of the step before.
        for rank, lie in enumerate(self._recent[: 1 + budget // 15]):
            if rank < _STRETCHED:
                for sign in (1, -1):
                    trial.stretch(lie.times(sign), (0.7, 1.0, 1.4))
            else:
                trial.harm(lie)
        while True:
            lie = self._pool[self._turn % len(self._pool)].times(self.rng.choice([-1.0, 1.0]))
            if trial.stretch(lie, _SIZES) >= _PROMISING * trial.record:
                trial.stretch(lie.times(-1), _SIZES)
            self._turn += 1
            if len(trial.made) >= _EXPLORING * budget:
                break
        while len(trial.made) < budget:
            trial.harm(self._nudged(trial.best))
        self._recent, self.meters = trial.leaders()[:_REMEMBERED], trial.best.ports
        return self.own(signals) + trial.best.added

    def _nudged(self, lie: Lie) -> Lie:
        """Change one meter, or push a few channels to their own edge of detection, or all."""
        shape, rng = lie.added.shape, self.rng
        if rng.random() < 0.25 and (moved := self._arsenal.moved(lie, rng)):
            return moved
        if rng.random() < 0.2:
            return lie.times(1 + abs(rng.normal(0, 0.1)))
        nudged = rng.random(shape) < 1.5 / lie.added.size
        nudged.flat[rng.integers(nudged.size)] = True
        # A channel that lies little so far is moved on the scale of the others of its kind.
        scale = np.maximum(abs(lie.added), 0.3 * abs(lie.added).max(axis=1, keepdims=True))
        push = nudged * np.copysign(scale, lie.added) * rng.normal(0.1, 0.3, shape)
        return Lie(lie.ports, lie.added + push)


class _Trials:
    """The lies of one step, each tried on a copy of the victim."""

    def __init__(
        self, attack: Attack, victim: Replica, signals: Signals, truth: FloatArray
    ) -> None:
        self._attack, self._victim, self._signals, self._truth = attack, victim, signals, truth
        self.made: list[tuple[float, Lie]] = []

    @property
    def record(self) -> float:
        return max(harm for harm, _ in self.made)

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

    def leaders(self) -> list[Lie]:
        """The best lie of each set of ports in each sense, the most harmful first."""
        leading: dict[bytes, Lie] = {}
        for _, lie in sorted(self.made, key=lambda made: -made[0]):
            sense = np.sign(lie.added.sum(axis=1))
            leading.setdefault(lie.ports.tobytes() + (sense[:2] * sense[0]).tobytes(), lie)
        return list(leading.values())

    def stretch(self, lie: Lie, sizes: Sequence[float]) -> float:
        """Find the best size on a ladder, then the edge of detection above it; return the harm."""
        harms = [self.harm(lie.times(size)) for size in sizes]
        rung = int(np.argmax(harms))
        best, low = harms[rung], sizes[rung]
        high = sizes[rung + 1] if rung + 1 < len(sizes) else 2 * low
        for _ in range(_BISECTIONS):
            if best * (high / low) ** 2 < self.record:  # the error grows no faster than the lie
                break
            middle = (low * high) ** 0.5
            if (found := self.harm(lie.times(middle))) > best:
                best, low = found, middle
            else:
                high = middle
        return best
