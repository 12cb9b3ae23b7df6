"""Candidate false-data injections, from a weighted least-squares model of the estimator.

A lie ``a`` has the chi-squared statistic ``aᵀ Ω a``, and moves the estimate by ``K a``. The largest
error for a given statistic solves the generalised eigenproblem ``Kᵀ K a = λ Ω a``. It is solved for
each hypothesis set that an estimator might select: with the usual or an inflated covariance of the
loads, and with or without some honest neighbours excluded as liars (a framing attack).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, zip_longest

import numpy as np
from scipy.linalg import eigh

from feederguard._base.arrays import FloatArray, IntArray
from feederguard._base.channels import VM
from feederguard.attacks.base import Insight, Scene

_MOST_PORTS = 300  # of a larger grid, the model holds only the surroundings of a few meters
_MOST_CENTRES = 6
_LEADING_SETS = 6


@dataclass(frozen=True)
class Lie:
    """What some ports add to their readings, of shape (channels, ports), with a row for each live
    one of ``FLOW_CHANNELS``. NaN withholds a reading."""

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
class _LieResponse:
    """``Ω`` and ``K`` for the readings of the lying ``ports``, under one hypothesis set."""

    ports: IntArray
    precision: FloatArray
    gain: FloatArray

    def stealthiest(self) -> tuple[float, FloatArray]:
        """The largest squared error ``|K a|²`` subject to ``aᵀ Ω a = 1``, and that ``a``."""
        values, vectors = eigh(self.gain.T @ self.gain, self.precision)
        return values[-1], vectors[:, -1]

    def lie(self, shape: FloatArray) -> Lie:
        """A lie in this direction, scaled to a chi-squared statistic of 1."""
        unit = shape / np.sqrt(shape @ self.precision @ shape)
        return Lie(self.ports, unit.reshape(len(self.ports), -1).T)


class AttackCandidates:
    """Makes lies for ``count`` of the meters that own the attackable ``ports``."""

    def __init__(self, scene: Scene, insight: Insight, ports: IntArray, count: int) -> None:
        assert scene.feeder
        self._scene, self._insight, self._count = scene, insight, count
        linear, meter_of = scene.feeder.sensitivities, scene.meter_of
        # The most remote first, so that a large grid is attacked where it is weak.
        pool = list(dict.fromkeys(meter_of[ports[np.argsort(-linear.remoteness[ports])]].tolist()))
        modelled = np.arange(meter_of[-1] + 1)
        if len(meter_of) > _MOST_PORTS:
            modelled = self._surroundings(np.array(pool))
        self._ports = np.flatnonzero(np.isin(meter_of, modelled))
        self._owner, self._attackable = meter_of[self._ports], np.isin(self._ports, ports)
        self._pool = np.unique(self._owner[self._attackable])
        untrusted = (scene.available & ~scene.protected("meters"))[self._ports]
        self._frameable = np.unique(self._owner[untrusted])
        self._near = {meter: linear.by_distance(meter) for meter in self._pool.tolist()}

    def _surroundings(self, pool: IntArray) -> IntArray:
        """The meters around a few of the pool that lie apart, with enough of the pool to attack."""
        assert self._scene.feeder
        meter_of = self._scene.meter_of
        around = max(_MOST_PORTS * (meter_of[-1] + 1) // len(meter_of) // _MOST_CENTRES, 1)
        modelled = np.zeros(0, np.int64)
        for _ in range(_MOST_CENTRES):
            if len(left := pool[~np.isin(pool, modelled)]):
                near = self._scene.feeder.sensitivities.by_distance(int(left[0]))
                group = near[np.isin(near, pool)][: self._count]
                modelled = np.unique(np.r_[modelled, near[: max(around, 3 * self._count)], group])
        return modelled

    def lies(self, time_s: float) -> list[Lie]:
        """Lies with a chi-squared statistic of 1, the most promising of each family first."""
        usual, wide = (self._insight.response(time_s, self._ports, wide) for wide in (False, True))
        clusters = sorted({tuple(sorted(self._nearest(m, self._pool))) for m in self._near})
        families = []
        for response, framing in ((usual, False), (wide, True), (wide, False), (usual, True)):
            models = [self._restrict(response, np.array(meters), framing) for meters in clusters]
            models.sort(key=lambda model: -model.stealthiest()[0])
            apart = self._restrict(response, self._influential(response), framing)
            models = [models[0], apart, *models[1:_LEADING_SETS]]
            distinct = {model.ports.tobytes(): model for model in models}.values()
            families.append([lie for model in distinct for lie in _shapes(model)])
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
        new = self._ports[self._attackable & (self._owner == joining)]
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
        ranked = dict.fromkeys(self._owner[order][self._attackable[order]])
        return np.array(list(ranked)[: self._count])

    def _restrict(
        self, response: tuple[FloatArray, FloatArray], meters: IntArray, framing: bool
    ) -> _LieResponse:
        """With ``framing``, the M nearest other meters are excluded, by a Schur complement."""
        precision, gain = response
        channels = np.arange(len(precision)).reshape(len(self._ports), -1)
        lying = self._attackable & np.isin(self._owner, meters)
        own = channels[lying].ravel()
        model = _LieResponse(self._ports[lying], precision[np.ix_(own, own)], gain[:, own])
        if not framing:
            return model
        others = np.setdiff1d(self._frameable, meters)
        rank = np.min([np.argsort(self._near[meter])[others] for meter in meters.tolist()], axis=0)
        framed = others[np.argsort(rank, kind="stable")][: self._scene.max_attacked]
        out = channels[np.isin(self._owner, framed)].ravel()
        coupling = np.linalg.solve(precision[np.ix_(out, out)], precision[np.ix_(out, own)])
        left = model.precision - precision[np.ix_(own, out)] @ coupling
        left[np.diag_indices(len(own))] += 1e-9 * model.precision.diagonal()  # for rounding
        return _LieResponse(model.ports, left, model.gain - gain[:, out] @ coupling)


def _shapes(model: _LieResponse) -> Iterator[Lie]:
    stealthy = model.stealthiest()[1]
    width = len(stealthy) // len(model.ports)
    voltage = np.arange(len(stealthy)) % width == VM
    yield model.lie(stealthy)
    yield model.lie(voltage.astype(float))
    # Each channel at its own threshold, pushing the estimate the same way.
    spread = np.sign((model.gain @ stealthy) @ model.gain) / np.sqrt(model.precision.diagonal())
    for shape in (spread, spread * ~voltage):
        if shape.any():
            yield model.lie(shape)
    if not voltage.all() and stealthy[voltage].any():
        # With no powers to contradict it, a false voltage can pass for an unusual load.
        yield model.lie(stealthy).times(np.where(voltage[:width, None], 1, np.nan))
