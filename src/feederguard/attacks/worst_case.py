"""The attack that maximises an estimator's error by black-box optimisation on a copy of it: a line
search along each attack candidate, and then random local search around the best lie. Lies that
feign a wrong record pay only after some steps, so they are rehearsed first."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard._base.channels import FLOW_CHANNELS, VM
from feederguard.attacks.base import Attack, Excuse, Replica, Signals
from feederguard.attacks.candidates import AttackCandidates, Lie

# Sizes of a lie in standard deviations: the square root of its chi-squared statistic.
_SIZES = (2.5, 5.0, 10.0, 20.0, 45.0, 120.0)
_PROMISING = 0.5  # a direction with this share of the best objective is tried negated too
_BISECTIONS = 3
_EXPLORING = 0.65  # of the trials; the rest refine the best lie
_FIRST_STEP = 4  # times the trials, in the first step, which has no earlier lies to build on
_SEARCHED, _REMEMBERED = 2, 8  # of the best lies of the step before: line-searched, and kept
_REHEARSED, _JUDGED = 16, 4  # steps of an excuse, and the last of them by which it is judged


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
        available = len(np.unique(scene.meter_of[self.meters]))
        count = min(self.chosen_count or available, available)
        self._candidates = AttackCandidates(scene, self._insight, self.meters, count)
        modelled = [name for name in scene.live_channels if name in FLOW_CHANNELS]
        self.channels = np.flatnonzero(np.isin(scene.channels, modelled))
        self._target = self._insight.replica(str(self.settings.target))
        # The true voltages are unknown, so errors are measured against WLS on honest readings.
        self._reference = self._insight.replica("wls")
        self._spread: FloatArray | None = None
        self._pool: list[Lie] = []
        self._recent: list[Lie] = []
        self._turn = 0
        self._excuses = self._insight.excuses(self.meters, count)
        self._kept_up: list[Excuse] = []

    def observe(self, signals: Signals, sent: FloatArray) -> None:
        self._target.step(replace(signals, values=sent.copy()))
        self._reference.step(signals)

    def falsify(self, signals: Signals) -> FloatArray:
        is_first = not self._recent
        lie = (
            self._feigned(self._kept_up.pop(), signals)
            if self._kept_up
            else self._searched(signals)
        )
        if is_first and self._excuses and self.settings.goal == "error":
            lie = self._begin_excuse(signals) or lie
        self.meters = lie.ports
        return self.own(signals) + lie.added

    def _feigned(self, excuse: Excuse, signals: Signals) -> Lie:
        added = np.zeros((len(self.channels), len(excuse.ports)))
        added[VM] = excuse.added_pu(signals)
        return Lie(excuse.ports, added)

    def _begin_excuse(self, signals: Signals) -> Lie | None:
        """Keep up the excuse that does best in a rehearsal, if it beats the search's first lie."""
        steps, gains = self._insight.rehearsal(signals, _REHEARSED, self.rng), []
        for excuse in self._excuses:
            target, errors = self._target.copy(), []
            for honest in steps:
                values = honest.values.copy()
                values[VM, excuse.ports] += excuse.added_pu(honest)
                vm_pu = target.step(replace(honest, values=values))[0]
                errors.append(np.nansum((vm_pu - honest.values[VM]) ** 2) / len(vm_pu))
            # Made-up loads may set the phases further apart than the present ones do.
            at_most = (excuse.added_pu(signals) ** 2).sum() / signals.values.shape[1]
            gains.append(min(sum(errors[-_JUDGED:]) / _JUDGED, at_most))
        if max(gains) <= self._gain:
            return None
        self._kept_up = [self._excuses[int(np.argmax(gains))]] * (_REHEARSED - _JUDGED)
        return self._feigned(self._kept_up.pop(), signals)

    def _searched(self, signals: Signals) -> Lie:
        spread = self._insight.power_spread(signals.time_s)
        if self._spread is None or not np.array_equal(spread, self._spread):
            self._spread, self._pool = spread, self._candidates.lies(signals.time_s)
            self._turn = 0
        reference = self._reference.copy().step(signals)[0]
        trial = _LieTrials(self, self._target, signals, reference)
        budget = (self.settings.trials or 1) * (1 if self._recent else _FIRST_STEP)
        # The last step's best lies, also negated, which cancels the residuals that they left.
        for rank, lie in enumerate(self._recent[: 1 + budget // 15]):
            if rank < _SEARCHED:
                for sign in (1, -1):
                    trial.line_search(lie.times(sign), (0.7, 1.0, 1.4))
            else:
                trial.objective(lie)
        for excuse in self._excuses:
            trial.objective(self._feigned(excuse, signals))
        while True:
            lie = self._pool[self._turn % len(self._pool)].times(self.rng.choice([-1.0, 1.0]))
            if trial.line_search(lie, _SIZES) >= _PROMISING * trial.highest:
                trial.line_search(lie.times(-1), _SIZES)
            self._turn += 1
            if len(trial.made) >= _EXPLORING * budget:
                break
        while len(trial.made) < budget:
            trial.objective(self._perturbed(trial.best))
        self._recent, self._gain = trial.leaders()[:_REMEMBERED], trial.highest
        return trial.best

    def _perturbed(self, lie: Lie) -> Lie:
        """Swap one meter, scale the whole lie up, or change a few of its entries, at random."""
        shape, rng = lie.added.shape, self.rng
        if rng.random() < 0.25 and (moved := self._candidates.moved(lie, rng)):
            return moved
        if rng.random() < 0.2:
            return lie.times(1 + abs(rng.normal(0, 0.1)))
        changed = rng.random(shape) < 1.5 / lie.added.size
        changed.flat[rng.integers(changed.size)] = True
        # A channel that lies little so far is moved on the scale of the others of its kind.
        scale = np.maximum(abs(lie.added), 0.3 * abs(lie.added).max(axis=1, keepdims=True))
        push = changed * np.copysign(scale, lie.added) * rng.normal(0.1, 0.3, shape)
        return Lie(lie.ports, lie.added + push)


class _LieTrials:
    """The lies of one step, each evaluated on a copy of the target estimator."""

    def __init__(
        self, attack: Attack, target: Replica, signals: Signals, reference: FloatArray
    ) -> None:
        self._attack, self._target = attack, target
        self._signals, self._reference = signals, reference
        self.made: list[tuple[float, Lie]] = []

    @property
    def highest(self) -> float:
        return max(objective for objective, _ in self.made)

    @property
    def best(self) -> Lie:
        return max(self.made, key=lambda made: made[0])[1]

    def objective(self, lie: Lie) -> float:
        """The mean squared error in pu². The goal ``blame`` adds 1 per honest meter suspected."""
        attack, values = self._attack, self._signals.values.copy()
        values[np.ix_(attack.channels, lie.ports)] += lie.added
        vm_pu, suspect = self._target.copy().step(replace(self._signals, values=values))
        objective = float(np.nansum((vm_pu - self._reference) ** 2)) / len(vm_pu)
        if attack.settings.goal == "blame":
            meter_of = attack.scene.meter_of
            objective += len(np.setdiff1d(meter_of[suspect], meter_of[lie.ports]))
        self.made.append((objective, lie))
        return objective

    def leaders(self) -> list[Lie]:
        """The best lie for each set of ports and pattern of signs, by falling objective."""
        leading: dict[bytes, Lie] = {}
        for _, lie in sorted(self.made, key=lambda made: -made[0]):
            sense = np.sign(lie.added.sum(axis=1))
            leading.setdefault(lie.ports.tobytes() + (sense[:2] * sense[0]).tobytes(), lie)
        return list(leading.values())

    def line_search(self, lie: Lie, sizes: Sequence[float]) -> float:
        """The best objective over these sizes, refined by bisection towards the next size up."""
        values = [self.objective(lie.times(size)) for size in sizes]
        index = int(np.argmax(values))
        best, low = values[index], sizes[index]
        high = sizes[index + 1] if index + 1 < len(sizes) else 2 * low
        for _ in range(_BISECTIONS):
            if best * (high / low) ** 2 < self.highest:  # the error grows no faster than the lie
                break
            middle = (low * high) ** 0.5
            if (found := self.objective(lie.times(middle))) > best:
                best, low = found, middle
            else:
                high = middle
        return best
