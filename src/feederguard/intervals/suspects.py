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

_TRIALS = 3  # of each kind of suspects, before the search for a further liar is given up
_UNREAD_SHARE = 0.25  # of its interval's width, that a residual may be where no power is read
_MODEL_SHARE = 0.15  # of the largest fall in voltage, by which the linear model may err


class Suspects:
    """Ranks the meters by their part in the voltage residuals."""

    def __init__(self, feeder: Feeder, assumptions: Assumptions) -> None:
        self.meter_of, self._linear = feeder.meter_of, feeder.sensitivities
        self._threshold_pu = 2 * assumptions.vm_error_pu
        nodal = feeder.nodal
        self._unloaded_pu = abs(nodal.to_ports @ nodal.potentials(feeder.network.slack_vm_pu))
        self._near = _neighbours(nodal, 2 * assumptions.liars + 1)
        source, phase = self._linear.to_source.argmax(axis=1), _phases(nodal)
        self._supply = source * (phase.max() + 1) + phase
        """Ports with one number share the level of a source's phase."""

    def rank(self, ports: IntArray, claims: Claims, enclosure: Enclosure) -> list[IntArray]:
        """Two lists of positions in ``ports``, the likeliest liars first. One has the voltages that
        stand out from their neighbours'. The other has the powers that the voltages dispute."""
        ignored, (low, high) = enclosure.refuted, claims.bounds.transpose(2, 0, 1)
        read = np.where(ignored[:, None], np.nan, claims.power[..., 0] + claims.power[..., 1]) / 2
        unread, power = np.isnan(read), np.zeros((len(self._near), 2))
        power[ports] = np.where(unread, np.minimum(np.maximum(low, 0), high), read)
        change = self._linear.times(*power.T)[ports]
        residual = np.full(len(self._near) + 1, np.nan)
        vm_pu = np.where(ignored, np.nan, claims.vm[:, 0] + claims.vm[:, 1]) / 2
        residual[ports] = own = vm_pu - self._unloaded_pu[ports] - change
        allowed = _UNREAD_SHARE * unread[:, 0] * (enclosure.vm[:, 1] - enclosure.vm[:, 0])
        allowed += self._threshold_pu
        scores = [abs(own - _median(residual[self._near[ports]])) - allowed]

        heard, supply = own == own, self._supply[ports]
        own = np.where(heard, own, 0)
        own -= (
            heard * (np.bincount(supply, own) / np.maximum(np.bincount(supply, heard), 1))[supply]
        )
        if not unread.all() and (abs(own) > allowed + _MODEL_SHARE * abs(change).max()).any():
            # To first order, how far each power can lower the squared residuals in its bounds.
            weights = np.bincount(ports, own, len(power))
            slope = self._linear.transposed_times(weights)[: power.size].reshape(2, -1).T[ports]
            scores.append(np.nansum(slope * (np.where(slope > 0, high, low) - read), axis=1))
        found = (np.flatnonzero((score > 0) & ~claims.trusted) for score in scores)
        return [at[np.argsort(-score[at])] for at, score in zip(found, scores, strict=True)]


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
        ranked = self._suspects.rank(self.ports, claims, enclosure)
        meters = [m for own in ranked for m in [*dict.fromkeys(self._meter_of[own])][:_TRIALS]]
        claims = replace(claims, refuted=enclosure.refuted)
        # If all the others can be honest together, so can each of them.
        if not meters or self._proof.enclose(replace(claims, liars=count)):
            return None
        for meter in dict.fromkeys(meters):
            own = self._meter_of == meter
            if self._proof.enclose(replace(claims, trusted=claims.trusted | own)) is None:
                return np.asarray(own)
        return None


@lru_cache(maxsize=6)
def _neighbours(nodal: Nodal, count: int) -> IntArray:
    """Each port and the nearest on its phase, ``count`` in all, padded with -1."""
    ports, phase = nodal.ports, _phases(nodal)
    port_of = np.full((ports.meter[-1] + 1, phase.max() + 1), -1)
    port_of[ports.meter, phase] = np.arange(ports.size)
    meters = min(count * min(phase.max() + 1, 3), len(port_of))
    near = port_of[Distances(nodal.network, ports).neighbours(meters)[ports.meter], phase[:, None]]
    return np.take_along_axis(near, (near < 0).argsort(axis=1, kind="stable")[:, :count], axis=1)


def _phases(nodal: Nodal) -> IntArray:
    labels = nodal.ports.phase
    if labels is None:
        return np.zeros(nodal.ports.size, np.int64)
    return np.unique(labels, return_inverse=True)[1]


def _median(rows: FloatArray) -> FloatArray:
    """Like ``np.nanmedian`` of each row, but faster, and silent if a row has no number."""
    rows, each = np.sort(rows, axis=1), np.arange(len(rows))
    count = np.count_nonzero(rows == rows, axis=1)
    return (rows[each, (count - 1) // 2] + rows[each, count // 2]) / 2
