"""Partition the meters into disjoint sets, and solve a linear programme for each set's weights."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.intervals.assumptions import SIDES, Assumptions
from feederguard.intervals.compiling import entry
from feederguard.intervals.liar_sets import MOST_LIARS, Pool
from feederguard.intervals.simplex import best_weights

_MOST_TRUSTED = 4  # trusted meters that a certificate may use
_SET_SIZE = 6  # untrusted meters in each disjoint set
_USUAL_EXCESS_PU = 2e-4  # of a magnitude over its real part


class DisjointCertificates(NamedTuple):
    """Groups of certificates. Those of a group have one target, and share no untrusted meter."""

    groups: IntArray
    """(groups, 3): the target's row, the first certificate, and one past the last."""
    usual: int
    """How many groups, from the first, usually suffice. The rest use one meter per certificate."""
    weights: sparse.csr_array
    """(certificates, rows)."""
    slack: FloatArray

    def identities(self, rows: int) -> sparse.csr_array:
        """A row for each certificate: 1 at its target, minus its weights."""
        targets = self.groups[:, 0].repeat(self.groups[:, 2] - self.groups[:, 1])
        return sparse.eye_array(rows, format="csr")[targets] - self.weights


class MeterPartition:
    """Chooses the meters that bound each target of a patch.

    The rows of ``matrix`` are the two parts of each point's voltage, with ``ports`` first and
    ``feeders`` last; the two parts of the feeders' currents; and the sources' ``levels``. The
    targets are the voltages at ``points``, and the levels. ``box`` holds the usual variables.
    """

    def __init__(
        self,
        matrix: FloatArray,
        box: FloatArray,
        assumptions: Assumptions,
        *,
        ports: IntArray,
        meter: IntArray,
        points: IntArray,
        feeders: int,
        levels: int,
    ) -> None:
        self._matrix, self._liars = matrix, assumptions.liars
        level_rows = np.arange(len(matrix) - levels, len(matrix))
        self._currents = currents = level_rows[0] - 2 * feeders + np.arange(2 * feeders)
        middle, radius = box.mean(axis=1), np.diff(box)[:, 0] / 2
        error = np.full(len(matrix), assumptions.vm_error_pu + _USUAL_EXCESS_PU)
        error[currents] = (
            abs(matrix[currents]) @ np.minimum(radius, radius[: 2 * len(ports)].max()) / 50
        )
        self._box = np.r_[box, (matrix @ middle)[:, None] + error[:, None] * SIDES]

        # Both parts of a voltage use the meters that follow its real part most closely.
        real = np.r_[2 * points, level_rows]
        self._targets = np.r_[2 * points + 1, real]
        self._imaginary = len(points)
        scaled = matrix * radius
        distance = cdist(scaled[real], scaled[: 2 * len(ports) : 2], "cityblock")
        distance = np.r_[distance[: len(points)], distance]
        place = np.arange(len(meter)) - np.searchsorted(meter, meter)
        self._rows_of = np.full((meter[-1] + 2, place.max() + 1), -1)  # the last is for no meter
        self._rows_of[meter, place] = 2 * np.arange(len(meter))
        trusted, metered = assumptions.trusted[ports], assumptions.metered[ports]
        self._nearest = _nearest(distance, meter, metered & ~trusted)
        busbars = currents[::2] - 2 * feeders
        substation = busbars if assumptions.averaged else np.r_[busbars, currents]
        self._shared = np.c_[
            self._rows(_nearest(distance, meter, trusted)[:, :_MOST_TRUSTED]),
            np.tile(substation, (len(self._targets), 1)),
        ]

    def disjoint(self) -> DisjointCertificates:
        """Build each target's groups: one certificate without untrusted meters, a group with
        several such meters per certificate (two groups for large M), and a group with one each."""
        currents, shared, nothing = self._currents, self._shared, self._shared[:, :0]
        # The feeders' currents come first: where they are not read, the variables bound them.
        count = len(currents)
        groups = [np.c_[currents, np.arange(count), 1 + np.arange(count)]]
        weights = [sparse.csr_array((count, len(self._matrix)))]
        most = 2 * self._liars + 1
        partitions = [(1, 0, shared), (most, _SET_SIZE, shared)]
        if self._liars > MOST_LIARS:
            partitions.append((self._liars + 1, 2 * _SET_SIZE, shared))
        for sets, size, always in [*partitions, (most + 1, 1, nothing)]:
            weights.append(self._partition(sets, size, always))
            first = count + sets * np.arange(len(self._targets))
            groups.append(np.c_[self._targets, first, first + sets])
            count += weights[-1].shape[0]
        every, usual = np.vstack(groups), sum(map(len, groups[:-1]))
        stacked = sparse.vstack(weights, format="csr")
        return DisjointCertificates(every, usual, stacked, np.zeros(count))

    def empty_pools(self, most_rows: int, capacity: tuple[int, int]) -> tuple[Pool, Pool]:
        """Empty pools on each target's nearest rows: for the imaginary parts, and the real."""
        rows = self._rows(self._nearest)
        rows = np.take_along_axis(rows, (rows < 0).argsort(axis=1, kind="stable"), axis=1)
        rows = np.c_[self._shared, rows[:, : min(most_rows, (rows >= 0).sum(axis=1).max())]]
        parts = slice(self._imaginary), slice(self._imaginary, None)
        imaginary, real = (
            Pool.empty(self._targets[part], rows[part], count * (self._liars <= MOST_LIARS))
            for part, count in zip(parts, capacity, strict=True)
        )
        return imaginary, real

    def _rows(self, meters: IntArray) -> IntArray:
        return self._rows_of[meters].reshape(len(meters), -1)

    def _partition(self, sets: int, size: int, shared: IntArray) -> sparse.csr_array:
        """Split each target's nearest meters into disjoint sets, and solve for their weights."""
        count, nearest = len(self._targets), self._nearest[:, : size * sets]
        size = -(-nearest.shape[1] // sets)
        members = np.full((count, size, sets), -1)
        members.reshape(count, -1)[:, : nearest.shape[1]] = nearest
        members[:, 1::2] = members[:, 1::2, ::-1]  # snake order: no set is always farthest
        meters = members.transpose(0, 2, 1).reshape(count * sets, size)
        rows = np.ascontiguousarray(np.c_[self._rows(meters), shared.repeat(sets, axis=0)])
        weights = _solve(self._matrix, self._targets.repeat(sets), rows, self._box)
        used = np.isfinite(weights) & (weights != 0)
        shape = len(rows), len(self._matrix)
        return sparse.csr_array((weights[used], (np.nonzero(used)[0], rows[used])), shape=shape)


def _nearest(distance: FloatArray, meter: IntArray, chosen: BoolArray) -> IntArray:
    """For each target, the meters of the chosen ports, by the distance of their nearest."""
    meters, first = np.unique(meter[chosen], return_index=True)
    if not len(meters):
        return np.zeros((len(distance), 0), np.int64)
    by_meter = np.minimum.reduceat(distance[:, chosen], first, axis=1)
    return meters[by_meter.argsort(axis=1, kind="stable")]


@entry
def _solve(matrix: FloatArray, targets: IntArray, rows: IntArray, box: FloatArray) -> FloatArray:
    weights = np.zeros(rows.shape)
    for c in range(len(rows)):
        best_weights(matrix, targets[c], 1.0, rows[c], box, weights[c])
    return weights
