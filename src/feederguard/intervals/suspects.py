"""Proof by contradiction that a meter lies: the proof is run again with that meter trusted.

This is sound whichever meters are tried. Their residuals in the linearised power flow pick them,
which decides only the width and the time.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.grid.feeder import Feeder
from feederguard.grid.network import Nodal
from feederguard.grid.network.distances import Distances
from feederguard.intervals.assumptions import Assumptions, Claims, Enclosure
from feederguard.intervals.causes import Proof
from feederguard.intervals.liar_sets import MOST_LIARS

_MOST_FAILURES = 3  # trials in a row that end in no contradiction
_UNREAD_SHARE = 0.25  # of its interval's width, that a residual may be where no power is read


class Suspects:
    """Scores the ports by how far their voltage residuals stand out from their neighbours'."""

    def __init__(self, feeder: Feeder, assumptions: Assumptions) -> None:
        self.meter_of, self._linear = feeder.meter_of, feeder.sensitivities
        self._threshold_pu = 2 * assumptions.vm_error_pu
        nodal = feeder.nodal
        self._unloaded_pu = abs(nodal.to_ports @ nodal.potentials(feeder.network.slack_vm_pu))
        self._near = _neighbours(nodal, 2 * min(assumptions.liars, MOST_LIARS) + 1)

    def scores(self, ports: IntArray, claims: Claims, enclosure: Enclosure) -> FloatArray:
        """By how many pu each of ``ports`` stands out more than honest meters do; or NaN."""
        ignored = enclosure.refuted
        read = np.where(ignored[:, None], np.nan, claims.power[..., 0] + claims.power[..., 1])
        unread = np.isnan(read)
        power, vm_pu = np.zeros((len(self._near), 2)), np.full(len(self._near) + 1, np.nan)
        power[ports] = np.where(unread, claims.bounds[..., 0] + claims.bounds[..., 1], read) / 2
        vm_pu[ports] = np.where(ignored, np.nan, claims.vm[:, 0] + claims.vm[:, 1]) / 2
        near, residual = self._near[ports], np.full_like(vm_pu, np.nan)
        # A false power must show even if its meter withholds the voltage.
        if (silent := np.isnan(vm_pu[ports]) & ~unread[:, 0]).any():
            vm_pu[ports[silent]] = _median(vm_pu[near[silent]])
        residual[:-1] = vm_pu[:-1] - self._unloaded_pu - self._linear.times(*power.T)
        allowed = _UNREAD_SHARE * unread[:, 0] * (enclosure.vm[:, 1] - enclosure.vm[:, 0])
        score = abs(residual[ports] - _median(residual[near])) - self._threshold_pu - allowed
        return np.where(claims.trusted, np.nan, score)


class Exposing:
    """A proof that goes on to refute the suspects, and narrows its intervals with each."""

    def __init__(self, proof: Proof, suspects: Suspects) -> None:
        self.ports, self.reach_deg = proof.ports, proof.reach_deg
        self._proof, self._suspects = proof, suspects
        self._meter_of = suspects.meter_of[proof.ports]

    def enclose(self, claims: Claims) -> Enclosure | None:
        return self.narrow(claims, self._proof.enclose(claims))

    def narrow(self, claims: Claims, enclosure: Enclosure | None) -> Enclosure | None:
        """Go on from the plain proof's result; None if the assumptions cannot all hold."""
        while enclosure and (liar := self._find_liar(claims, enclosure)) is not None:
            found = self._proof.enclose(replace(claims, refuted=enclosure.refuted | liar))
            enclosure = found and found.within(enclosure)
        return enclosure

    def _find_liar(self, claims: Claims, enclosure: Enclosure) -> BoolArray | None:
        """The ports of a further meter that cannot be honest, if one is found."""
        count = len(np.unique(self._meter_of[enclosure.refuted]))
        if count == claims.liars:
            return None
        score = self._suspects.scores(self.ports, claims, enclosure)
        ranked = np.argsort(-score, kind="stable")[: np.count_nonzero(score > 0)]
        claims = replace(claims, refuted=enclosure.refuted)
        # If all the others can be honest together, so can each of them.
        if not len(ranked) or self._proof.enclose(replace(claims, liars=count)):
            return None
        for meter in list(dict.fromkeys(self._meter_of[ranked].tolist()))[:_MOST_FAILURES]:
            own = self._meter_of == meter
            if self._proof.enclose(replace(claims, trusted=claims.trusted | own)) is None:
                return np.asarray(own)
        return None


@lru_cache(maxsize=6)
def _neighbours(nodal: Nodal, count: int) -> IntArray:
    """Each port and the nearest on its phase, ``count`` in all, padded with -1."""
    ports = nodal.ports
    phase = np.zeros(ports.size, np.int64)
    if ports.phase is not None:
        phase = np.unique(ports.phase, return_inverse=True)[1]
    port_of = np.full((ports.meter[-1] + 1, phase.max() + 1), -1)
    port_of[ports.meter, phase] = np.arange(ports.size)
    meters = min(count * min(phase.max() + 1, 3), len(port_of))
    near = port_of[Distances(nodal.network, ports).neighbours(meters)[ports.meter], phase[:, None]]
    return np.take_along_axis(near, (near < 0).argsort(axis=1, kind="stable")[:, :count], axis=1)


def _median(rows: FloatArray) -> FloatArray:
    """Like ``np.nanmedian`` of each row, but faster, and silent if a row has no number."""
    rows, each = np.sort(rows, axis=1), np.arange(len(rows))
    count = np.count_nonzero(rows == rows, axis=1)
    return (rows[each, (count - 1) // 2] + rows[each, count // 2]) / 2
