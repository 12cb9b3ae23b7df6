"""The lies that are worth trying on an estimator, from a linear model of it.

A lie ``a`` gives least squares the evidence ``aᵀ Ω a``, and moves its estimate by ``K a``. The
lies here move it far for their evidence, under each story that an estimator might believe: usual
loads or unusual ones, with or without some honest neighbours taken for the liars.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, zip_longest

import numpy as np
from scipy.linalg import eigh

from feederguard._base.arrays import FloatArray, IntArray
from feederguard.attacks.base import Insight, Scene

_MOST_PORTS = 300  # of a larger grid, the model holds only the surroundings of a few meters
_MOST_CENTRES = 6
_LEADING_SETS = 6


@dataclass(frozen=True)
class Lie:
    """What some ports add to their readings: shape (channels, ports). NaN withholds a reading."""

    ports: IntArray
    added: FloatArray

    def times(self, factor: float | FloatArray) -> Lie:
        """The same lie, so many times as large."""
        return replace(self, added=self.added * factor)

    def resembles(self, other: Lie) -> bool:
        """Whether the two differ in little but size and sign."""
        if not np.array_equal(self.ports, other.ports):
            return False
        ours, theirs = (lie.added / np.nanmax(abs(lie.added)) for lie in (self, other))
        return any(np.allclose(ours, s * theirs, 0.1, 0.02, equal_nan=True) for s in (1, -1))


@dataclass(frozen=True)
class _Story:
    """Least squares as it answers to the readings of some liars."""

    ports: IntArray
    precision: FloatArray
    gain: FloatArray

    def stealthiest(self) -> tuple[float, FloatArray]:
        """The largest squared error ``|K a|²`` for the evidence ``aᵀ Ω a = 1``, and that ``a``."""
        values, vectors = eigh(self.gain.T @ self.gain, self.precision)
        return values[-1], vectors[:, -1]

    def lie(self, shape: FloatArray) -> Lie:
        """A lie of this shape and of unit evidence."""
        unit = shape / np.sqrt(shape @ self.precision @ shape)
        return Lie(self.ports, unit.reshape(len(self.ports), -1).T)


class AttackCandidates:
    """Makes lies for ``count`` of the meters that own the ports ``reach``."""

    def __init__(self, scene: Scene, insight: Insight, reach: IntArray, count: int) -> None:
        assert scene.feeder
        self._scene, self._insight, self._count = scene, insight, count
        linear, meter_of = scene.feeder.sensitivities, scene.meter_of
        # The most remote first, so that a large grid is attacked where it is weak.
        pool = list(dict.fromkeys(meter_of[reach[np.argsort(-linear.remoteness[reach])]].tolist()))
        watched = np.arange(meter_of[-1] + 1)
        if len(meter_of) > _MOST_PORTS:
            watched = self._surroundings(np.array(pool))
        self._ports = np.flatnonzero(np.isin(meter_of, watched))
        self._owner, self._reached = meter_of[self._ports], np.isin(self._ports, reach)
        self._pool = np.unique(self._owner[self._reached])
        innocent = (scene.available & ~scene.protected("meters"))[self._ports]
        self._blamable = np.unique(self._owner[innocent])
        self._near = {meter: linear.by_distance(meter) for meter in self._pool.tolist()}

    def _surroundings(self, pool: IntArray) -> IntArray:
        """The meters around a few of the pool that lie apart, with enough of the pool to attack."""
        assert self._scene.feeder
        meter_of = self._scene.meter_of
        around = max(_MOST_PORTS * (meter_of[-1] + 1) // len(meter_of) // _MOST_CENTRES, 1)
        watched = np.zeros(0, np.int64)
        for _ in range(_MOST_CENTRES):
            if len(left := pool[~np.isin(pool, watched)]):
                near = self._scene.feeder.sensitivities.by_distance(int(left[0]))
                company = near[np.isin(near, pool)][: self._count]
                watched = np.unique(np.r_[watched, near[: max(around, 3 * self._count)], company])
        return watched

    def lies(self, time_s: float) -> list[Lie]:
        """Lies of unit evidence, the most promising of each family first."""
        usual, wary = (self._insight.response(time_s, self._ports, wary) for wary in (False, True))
        clusters = sorted({tuple(sorted(self._nearest(m, self._pool))) for m in self._near})
        families = []
        for response, framing in ((usual, False), (wary, True), (wary, False), (usual, True)):
            stories = [self._story(response, np.array(meters), framing) for meters in clusters]
            stories.sort(key=lambda story: -story.stealthiest()[0])
            apart = self._story(response, self._influential(response), framing)
            stories = [stories[0], apart, *stories[1:_LEADING_SETS]]
            distinct = {story.ports.tobytes(): story for story in stories}.values()
            families.append([lie for story in distinct for lie in _shapes(story)])
        lies: list[Lie] = []
        for lie in chain(*zip_longest(*families)):
            if lie is not None and not any(map(lie.resembles, lies)):
                lies.append(lie)
        return lies

    def moved(self, lie: Lie, rng: np.random.Generator) -> Lie | None:
        """The lie with one meter's part taken over by a near one; ``None`` if none is free."""
        owner = self._scene.meter_of[lie.ports]
        free = np.setdiff1d(self._pool, owner)
        if not len(free):
            return None
        leaving = owner == rng.choice(owner)
        joining = rng.choice(self._nearest(int(rng.choice(owner)), free))
        new = self._ports[self._reached & (self._owner == joining)]
        part = np.tile(lie.added[:, leaving].mean(axis=1, keepdims=True), len(new))
        ports, added = np.r_[lie.ports[~leaving], new], np.c_[lie.added[:, ~leaving], part]
        return Lie(np.sort(ports), added[:, np.argsort(ports)])

    def _nearest(self, meter: int, among: IntArray) -> IntArray:
        near = self._near[meter]
        return near[np.isin(near, among)][: self._count]

    def _influential(self, response: tuple[FloatArray, FloatArray]) -> IntArray:
        """The meters that can each move the estimate most, wherever they are."""
        precision, gain = response
        alone = ((gain**2).sum(axis=0) / precision.diagonal()).reshape(len(self._ports), -1)
        order = np.argsort(-alone.max(axis=1), kind="stable")
        return np.array(
            list(dict.fromkeys(self._owner[order][self._reached[order]]))[: self._count]
        )

    def _story(
        self, response: tuple[FloatArray, FloatArray], meters: IntArray, framing: bool
    ) -> _Story:
        """With ``framing``, the honest meters that would object most have been left out."""
        precision, gain = response
        channels = np.arange(len(precision)).reshape(len(self._ports), -1)
        lying = self._reached & np.isin(self._owner, meters)
        own = channels[lying].ravel()
        story = _Story(self._ports[lying], precision[np.ix_(own, own)], gain[:, own])
        if not framing:
            return story
        others = np.setdiff1d(self._blamable, meters)
        rank = np.min([np.argsort(self._near[meter])[others] for meter in meters.tolist()], axis=0)
        framed = others[np.argsort(rank, kind="stable")][: self._scene.max_attacked]
        out = channels[np.isin(self._owner, framed)].ravel()
        excuse = np.linalg.solve(precision[np.ix_(out, out)], precision[np.ix_(out, own)])
        left = story.precision - precision[np.ix_(own, out)] @ excuse
        left[np.diag_indices(len(own))] += 1e-9 * story.precision.diagonal()  # for rounding
        return _Story(story.ports, left, story.gain - gain[:, out] @ excuse)


def _shapes(story: _Story) -> Iterator[Lie]:
    hidden = story.stealthiest()[1]
    width = len(hidden) // len(story.ports)
    voltage = np.arange(len(hidden)) % width == 0
    yield story.lie(hidden)
    yield story.lie(voltage.astype(float))
    # Each channel at its own threshold, pushing the estimate the same way.
    spread = np.sign((story.gain @ hidden) @ story.gain) / np.sqrt(story.precision.diagonal())
    for shape in (spread, spread * ~voltage):
        if shape.any():
            yield story.lie(shape)
    if not voltage.all() and hidden[voltage].any():
        # With no powers to contradict it, a false voltage can pass for an unusual load.
        yield story.lie(hidden).times(np.where(voltage[:width, None], 1, np.nan))
