"""Case analysis on a suspect: the proof is run with its meter trusted, and with it discarded.

One of the two holds, so their hull does, and a contradictory case adds nothing to it.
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

_TRIALS = 3  # of each kind of suspects, before a case is left as it is
_NARROWER = 0.7  # a case is worth a split if it leaves less than this share of the widths
_MOST_PROOFS = 30  # after these, no further case is split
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
            weights = np.bincount(ports, own, len(power)).astype(float)
            slope = self._linear.transposed_times(weights)[: power.size].reshape(2, -1).T[ports]
            scores.append(np.nansum(slope * (np.where(slope > 0, high, low) - read), axis=1))
        found = (np.flatnonzero((score > 0) & ~claims.trusted) for score in scores)
        return [at[np.argsort(-score[at])] for at, score in zip(found, scores, strict=True)]


class Exposing:
    """A proof that goes on to tell the cases in which a suspect is honest and false."""

    def __init__(self, proof: Proof, suspects: Suspects) -> None:
        self.ports, self.reach_deg = proof.ports, proof.reach_deg
        self._proof, self._suspects, self._proofs = proof, suspects, 0
        self._meter_of = suspects.meter_of[proof.ports]

    def enclose(self, claims: Claims) -> Enclosure | None:
        return self.narrow(claims, self._proof.enclose(claims))

    def narrow(self, claims: Claims, enclosure: Enclosure | None) -> Enclosure | None:
        """Go on from the plain proof's result; None if the assumptions cannot all hold."""
        self._proofs = 0
        return self._split(claims, enclosure)

    def _split(self, claims: Claims, known: Enclosure | None) -> Enclosure | None:
        """Split at the first suspect whose honesty is contradictory, or tells much."""
        if known is None:
            return None
        claims = replace(claims, refuted=known.refuted)
        for own in self._candidates(claims, known):
            honest = replace(claims, trusted=claims.trusted | own)
            if (first := self._within(honest, known)) and not _tells_more(first, known):
                continue
            false = replace(claims, refuted=known.refuted | own)
            first, second = (
                self._split(honest, first),
                self._split(false, self._within(false, known)),
            )
            return first.hull(second) if first and second else first or second
        return known

    def _candidates(self, claims: Claims, known: Enclosure) -> list[BoolArray]:
        """The ports of each meter that is worth a trial."""
        count = len(np.unique(self._meter_of[known.refuted]))
        if count == claims.liars or self._proofs >= _MOST_PROOFS:
            return []
        ranked = self._suspects.rank(self.ports, claims, known)
        meters = [m for own in ranked for m in [*dict.fromkeys(self._meter_of[own])][:_TRIALS]]
        # If all the others can be honest together, no case is contradictory.
        if not meters or self._within(replace(claims, liars=count), known):
            return []
        return [self._meter_of == meter for meter in dict.fromkeys(meters)]

    def _within(self, claims: Claims, known: Enclosure) -> Enclosure | None:
        self._proofs += 1
        found = self._proof.enclose(claims)
        return found and found.within(known)


def _tells_more(case: Enclosure, known: Enclosure) -> bool:
    narrower = np.diff(case.vm).sum() < _NARROWER * np.diff(known.vm).sum()
    return bool(narrower or (case.refuted != known.refuted).any())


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
