"""The attack that knows the model and the estimator, and searches for the largest error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import eigh

from feederguard.arrays import FloatArray, IntArray
from feederguard.attacks.base import Attack, Signals

# Sizes of a lie in standard deviations of its evidence, from well hidden to brazen.
_SIZES = np.array([2.0, 4.0, 7.0, 12.0, 20.0, 40.0, 120.0])
_BISECTIONS = 3
_LEADING_SETS = 8


@dataclass(frozen=True)
class _Lie:
    meters: IntArray
    added: FloatArray
    """Shape (channels, meters)."""

    def times(self, factor: float) -> _Lie:
        return _Lie(self.meters, self.added * factor)


class WorstCase(Attack):
    """Runs its own copy of the method `target`, tries about `trials` lies on it in every step,
    and sends the one with the largest RMS error. Without `meters` or `place` it also chooses
    its `count` meters, anew in every step."""

    keys: ClassVar[dict[str, Any]] = {"target": "subset-search", "trials": 120}
    needs_grid = True
    chooses_meters = True

    def prepare(self) -> None:
        assert self.scene.feeder and self.scene.insight
        settings, self._insight = self.settings, self.scene.insight()
        self._nearest = self.scene.feeder.sensitivities.nearest
        self._reach = self.meters
        chooses = settings.meters is None and settings.place is None
        self._count = (settings.count or self.scene.max_attacked) if chooses else len(self.meters)
        self.channels = np.arange(1 if len(self.scene.live_channels) == 1 else 3)
        self._victim = self._insight.replica(str(settings.target))
        # The attacker has no truth either. It measures against least squares on honest readings.
        self._reference = self._insight.replica("wls")
        self._precision: FloatArray | None = None
        self._pool: list[_Lie] = []
        self._recent: list[_Lie] = []
        self._turn = 0

    def observe(self, signals: Signals, sent: FloatArray) -> None:
        self._victim.advance(signals.time_s, sent, signals.commands)
        self._reference.advance(signals.time_s, signals.values, signals.commands)

    def falsify(self, signals: Signals) -> FloatArray:
        precision, gain = self._insight.response(signals.time_s)
        if precision is not self._precision:
            self._precision, self._pool = precision, self._directions(precision, gain)
        truth = self._reference.probe(signals.time_s, signals.values, signals.commands)
        tried: list[tuple[float, _Lie]] = []

        def harm(lie: _Lie) -> float:
            values = signals.values.copy()
            values[np.ix_(self.channels, lie.meters)] += lie.added
            error = self._victim.probe(signals.time_s, values, signals.commands) - truth
            tried.append((float(np.nansum(error**2)), lie))
            return tried[-1][0]

        def stretch(direction: _Lie, sizes: FloatArray) -> None:
            """Find the best size on a ladder, then the edge of detection just above it."""
            harms = [harm(direction.times(size)) for size in sizes]
            rung = int(np.argmax(harms))
            if rung + 1 < len(sizes):
                best, low, high = harms[rung], sizes[rung], sizes[rung + 1]
                for _ in range(_BISECTIONS):
                    middle = (low + high) / 2
                    if (found := harm(direction.times(middle))) > best:
                        best, low = found, middle
                    else:
                        high = middle

        trials = self.settings.trials or 1
        # What worked lately, also mirrored: that cancels the evidence of the step before.
        for lie in self._recent:
            for sign in (1, -1):
                stretch(lie, sign * np.array([0.7, 1.0, 1.4]))
        while not tried or len(tried) < 0.7 * trials:
            stretch(self._pool[self._turn % len(self._pool)], _SIZES)
            self._turn += 1
        # Push single channels to their own edge of detection.
        while len(tried) < trials:
            best = max(tried, key=lambda trial: trial[0])[1]
            nudged = self.rng.random(best.added.shape) < 2 / best.added.size + 0.1
            factor = 1 + nudged * self.rng.normal(0.15, 0.3, best.added.shape)
            harm(_Lie(best.meters, best.added * factor))
        best = max(tried, key=lambda trial: trial[0])[1]
        others = [lie for lie in self._recent if not np.array_equal(lie.meters, best.meters)]
        self._recent, self.meters = [best, *others[:1]], best.meters
        return self.own(signals) + best.added

    def _directions(self, precision: FloatArray, gain: FloatArray) -> list[_Lie]:
        """Lies of unit evidence, on the sets of meters where least squares is weakest."""
        width = len(self.channels)

        def rows(meters: IntArray) -> IntArray:
            return (meters[:, None] * width + np.arange(width)).ravel()

        def stealthiest(meters: IntArray) -> tuple[float, FloatArray]:
            """Maximise the squared error ``|K a|²`` for the evidence ``aᵀ Ω a = 1``."""
            own = rows(meters)
            effect = gain[:, own].T @ gain[:, own]
            values, vectors = eigh(effect, precision[np.ix_(own, own)])
            return values[-1], vectors[:, -1]

        own_evidence = precision.diagonal()
        alone = ((gain**2).sum(axis=0) / own_evidence).reshape(-1, width).max(axis=1)
        influential = self._reach[np.argsort(-alone[self._reach], kind="stable")][: self._count]
        clusters = {
            tuple(sorted(row[np.isin(row, self._reach)][: self._count]))
            for row in self._nearest[self._reach]
        }
        ranked = sorted(map(np.array, sorted(clusters)), key=lambda meters: -stealthiest(meters)[0])
        sets = [ranked[0], np.sort(influential), *ranked[1:_LEADING_SETS]]

        lies = []
        for meters in {tuple(meters): meters for meters in sets}.values():
            own = rows(meters)
            block, hidden = precision[np.ix_(own, own)], stealthiest(meters)[1]
            # Each channel at its own threshold, pushing the estimate the same way.
            spread = np.sign((gain[:, own] @ hidden) @ gain[:, own]) / np.sqrt(own_evidence[own])
            shapes = [hidden, spread, np.tile(np.eye(width)[0], len(meters))]
            shapes += [spread * np.tile([0, 1, 1], len(meters))] if width == 3 else []
            for shape in shapes:
                if shape.any():
                    unit = (shape / np.sqrt(shape @ block @ shape)).reshape(-1, width).T
                    lies += [_Lie(meters, unit), _Lie(meters, -unit)]
        return lies
