"""The offline part of the proof: an island's linear model in patches, and their certificates.

The choice of certificates decides the width, never the soundness.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feederguard._base import progress
from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard._base.channels import P
from feederguard.grid.feeder import Feeder
from feederguard.intervals.angles import Reach
from feederguard.intervals.assumptions import (
    SIDES,
    TAP_SWING_PU,
    VM_POSSIBLE_PU,
    Assumptions,
    largest,
    meet,
)
from feederguard.intervals.general import patches
from feederguard.intervals.general.kernels import NO_SWING, bound_currents, bound_sums
from feederguard.intervals.general.model_error import ModelErrorBounds, TapErrors
from feederguard.intervals.general.partition import DisjointCertificates, MeterPartition
from feederguard.intervals.general.response import Coefficients, LinearResponse
from feederguard.intervals.liar_sets import Pool

_ROUNDING_PU = 1e-6  # on each row: for the sparse solves, and a power flow's tolerance
_MOST_FEEDERS = 9  # substation rows that a patch uses
_USUAL_TAP_PU, _USUAL_SWING_PU = 0.1, 0.02
_NEGLIGIBLE_TAP_PU = 2e-5  # a tap's term that moves no row of a patch by more is no variable there
_SWEEPS = 5  # each narrows the errors of one more tap in series
_READ_SHARE = 0.3  # the usual share of a port's power range that readings leave, despite liars


class DesignEffort(NamedTuple):
    """The size of the pools. Each certificate weighs at most ``rows`` rows of nearby meters."""

    rows: int
    capacity: tuple[int, int]
    """Certificates for each end of an imaginary and of a real part."""
    states: tuple[tuple[float, float], ...]
    """The states for which certificates are generated: load as a share of the bounds, and noise as
    a share of the error bound. The loads are low, since few customers peak at one time."""


_SINGLE_PATCH = DesignEffort(64, (10, 12), ((0.05, 0.0), (0.03, 0.5), (0.2, 0.5)))
_WITH_POWERS = _SINGLE_PATCH._replace(capacity=(3, 10))  # power readings bound the imaginary parts
_PER_PATCH = DesignEffort(24, (2, 7), ((0.2, 0.0),))


@dataclass(frozen=True, eq=False)
class Patch:
    """Some ``points``' voltages, the ``feeders``' currents and the sources' levels, as the rows of
    a ``matrix`` whose columns are the nearby currents, sources, taps and far variables."""

    points: IntArray
    feeders: IntArray
    matrix: FloatArray
    left_out: FloatArray
    """For each row, a bound on what the far variables and the taps leave out."""
    ids: IntArray
    """The quantity of each column and then each row."""
    meter: IntArray
    """Each quantity's meter, numbered within the patch. Those without one share a number."""
    disjoint: DisjointCertificates
    pools: tuple[Pool, Pool]
    """For the imaginary parts, and for the real parts and levels."""
    voltage_slack: FloatArray
    """The slack of each row of a voltage, taken with no weights."""


class Box:
    """The intervals of all of a design's quantities, with views of their blocks."""

    def __init__(self, points: int, sources: slice, far: int) -> None:
        self.all = np.empty((sources.stop + far, 2))
        self.all[:] = np.inf * SIDES
        self.current, self.voltage = self.all[: 4 * points].reshape(2, -1, 2, 2)
        self.source, self.far = self.all[sources], self.all[sources.stop :]


class Design:
    """Numbers an island's real quantities, and holds the certificates that bound them.

    They are, in this order: the two parts of each point's current; those of each point's voltage;
    the sources' and the taps' variables; and the patches' far variables, which are ``shares`` times
    the currents that are drawn.
    """

    def __init__(self, feeder: Feeder, nodes: BoolArray, assumptions: Assumptions) -> None:
        self._assumptions = assumptions
        self.response = response = LinearResponse(feeder, nodes, assumptions)
        self.ports, self.drawing = response.ports, response.drawing
        self.points = len(response.reference_pu)
        self.set_point_pu = feeder.network.slack_vm_pu[response.sources]
        own = np.unique(feeder.meter_of[self.ports], return_inverse=True)[1]
        self.meter = np.r_[own, np.full(self.points - len(own), own[-1] + 1)]
        """Per point; the last number is that of all points that are no port."""

        power = np.r_[assumptions.power[self.ports], response.ward_power]
        usual = response.reference_pu[: self.drawing, None, None] * np.array([[1], [0]])
        self._current = bound_currents(usual + _USUAL_SWING_PU * SIDES, power, NO_SWING, 1.0)
        self._most_current = np.hypot(*largest(self._current).T) + 1e-6
        self._most_source = np.full(response.source_variables, assumptions.source_band_pu + 1e-6)
        self._most_source[: len(self.set_point_pu)] += _USUAL_TAP_PU
        self._most_source[len(self.set_point_pu) :] += TAP_SWING_PU * assumptions.averaged
        self._most_source[response.taps] = largest(response.compensation.tap_range)
        self._errors = ModelErrorBounds(
            response, assumptions, self._most_current, self._most_source, self.set_point_pu
        )
        self._most_source = np.r_[self._most_source, self._errors.sizes]
        self._tap_errors: TapErrors | None = None
        if len(response.taps):
            self._tap_errors = TapErrors(response, self._errors, self._most_source)
        self.sources = slice(4 * self.points, 4 * self.points + len(self._most_source))
        self._owner = self.meter[: self.drawing].repeat(2)

        cuts = list(patches.cut(feeder, self.ports, 3 * assumptions.liars + 7))
        single = _WITH_POWERS if assumptions.reads[P] else _SINGLE_PATCH
        self.effort = single if len(cuts) == 1 else _PER_PATCH
        self.patches: list[Patch] = []
        shares: list[FloatArray] = []
        for done, (core, near) in enumerate(cuts):
            progress.stage("designing the intervals", done, len(cuts))
            self.patches.append(self._patch(core, near, shares))
        self.shares = np.vstack(shares)
        self.reach = Reach(np.inf, np.inf)

    def box(self) -> Box:
        """Intervals that say nothing."""
        return Box(self.points, self.sources, len(self.shares))

    def bound_variables(
        self, known: Box, read: FloatArray, liars: int, moment: Box | None
    ) -> float:
        """Bound the far variables and the taps' errors by the currents, and return the factor on
        the slacks. The currents lie in ``read`` unless their meter is one of the ``liars``."""
        currents = known.all[: 2 * self.drawing]
        sums = self._owner, currents, meet(currents, read[: len(currents)]), liars
        if len(self.shares):
            known.far[:] = bound_sums(self.shares, *sums)
        # If a tap may move within the window, the errors' means are bounded as those of a moment.
        sizes = moment if moment and self.response.compensation.tap_moves.any() else known
        if errors := self._tap_errors:
            errors.start(known.source, self._growth(sizes.current, sizes.source[: errors.at[0]]))
            drawn = bound_sums(errors.shares, *sums)
            for _ in range(_SWEEPS):
                growth = self._growth(sizes.current, sizes.source)
                errors.narrow(known.source, drawn, growth, moment.source if moment else None)
        return self._growth(sizes.current, sizes.source)

    def bound_voltages(self, box: Box) -> None:
        """Set the voltages' intervals from those of the currents, sources and taps alone."""
        growth, box.voltage[:] = self.bound_variables(box, box.all, 0, None), np.inf * SIDES
        for patch in self.patches:
            matrix = patch.matrix[: len(patch.voltage_slack)]
            columns, rows, _ = np.split(patch.ids, np.cumsum(matrix.shape[::-1]))
            low, high = box.all[columns].T
            radius = abs(matrix) @ (high - low) / 2 + growth * patch.voltage_slack
            ends = (matrix @ (low + high) / 2)[:, None] + radius[:, None] * SIDES
            box.all[rows] = meet(box.all[rows], ends)

    def _growth(self, current: FloatArray, source: FloatArray) -> float:
        """By what factor, at least 1, the variables exceed the sizes that the slacks assume."""
        size = largest(current[: self.drawing])
        departure = source.copy()
        departure[: len(self.set_point_pu)] -= self.set_point_pu[:, None]
        by_current = (np.hypot(size[:, 0], size[:, 1]) / self._most_current).max()
        return float(
            max(1.0, by_current, (largest(departure) / self._most_source[: len(source)]).max())
        )

    def add_slacks(self) -> None:
        """Set each slack: the most that model errors, truncation and rounding add to a bound."""
        for patch in self.patches:
            linear = self._linear(patch.points, patch.feeders) if self._errors.exist else None
            for certificates in (patch.disjoint, *patch.pools):
                slack = self._slack(patch, linear, certificates.identities(len(patch.matrix)))
                certificates.slack[:] = slack.reshape(certificates.slack.shape)
            alone = sparse.eye_array(len(patch.voltage_slack), len(patch.matrix), format="csr")
            patch.voltage_slack[:] = self._slack(patch, linear, alone)

    def _slack(
        self, patch: Patch, linear: Coefficients | None, rows: sparse.csr_array
    ) -> FloatArray:
        rows = rows[:, : len(patch.left_out)]
        slack = abs(rows) @ (patch.left_out + _ROUNDING_PU)
        if linear:
            slack += self._errors.slack(rows, linear)
        return np.asarray(slack)

    def _linear(self, points: IntArray, feeders: IntArray) -> Coefficients:
        pairs = zip(self.response.voltages(points), self.response.currents(feeders), strict=True)
        return Coefficients(*(patches.both_parts(np.vstack(pair)) for pair in pairs))

    def _patch(self, core: IntArray, near: IntArray, shares: list[FloatArray]) -> Patch:
        """The next patch. The ``shares`` of its far variables are appended to the earlier ones."""
        wards = np.arange(len(self.ports), 0 if shares else self.drawing)
        feeders = self._feeders(core)
        drawing, points = np.r_[near, wards], np.r_[near, wards, feeders]
        linear, levels = self._linear(points, feeders), len(self.set_point_pu)
        outside = linear.current[::2].copy()
        outside[:, drawing] = 0
        far, own_shares, left_out = patches.sum_far(outside, self._most_current)
        far_ids = self.sources.stop + sum(map(len, shares)) + np.arange(2 * len(own_shares))
        shares.append(patches.as_real(patches.both_parts(own_shares)).astype(np.float32))

        by_source = self._errors.on_variables(linear)
        effect = abs(by_source) * self._most_source
        kept = effect.max(axis=0) > _NEGLIGIBLE_TAP_PU
        kept[: self.response.source_variables - len(self.response.taps)] = True
        left_out = left_out.repeat(2) + effect[:, ~kept].sum(axis=1)

        variables = patches.as_real(linear.current[:, drawing]), by_source[:, kept]
        matrix = np.hstack([*variables, patches.as_real(patches.both_parts(far))])
        level_rows = np.eye(levels, matrix.shape[1], 2 * len(drawing))
        matrix = np.ascontiguousarray(np.r_[matrix, level_rows])
        sources = self.sources.start + np.flatnonzero(kept)
        columns = np.r_[_parts(drawing), sources, far_ids]
        ids = np.r_[columns, 2 * self.points + _parts(points), _parts(feeders), sources[:levels]]
        point = np.where(ids < 4 * self.points, ids // 2 % self.points, -1)
        owner = np.where((point >= 0) & (point < len(self.ports)), self.meter[point], -1)
        meter = np.unique(owner, return_inverse=True)[1]

        partition = MeterPartition(
            matrix,
            self._usual_box(drawing, kept, shares[-1]),
            self._assumptions,
            ports=self.ports[near],
            meter=meter[len(columns) :: 2][: len(near)],
            points=np.r_[np.flatnonzero(np.isin(near, core)), len(near) : len(points)],
            feeders=len(feeders),
            levels=levels,
        )
        certificates = partition.disjoint(), partition.empty_pools(*self.effort[:2])
        slack = np.zeros(2 * len(points))
        return Patch(points, feeders, matrix, left_out, ids, meter, *certificates, slack)

    def _feeders(self, core: IntArray) -> IntArray:
        """The substation rows that carry most of the core's currents."""
        rows = np.arange(self.drawing, self.points)
        if len(rows) <= _MOST_FEEDERS or len(core) == len(self.ports):
            return rows
        return np.sort(rows[np.argsort(-self.response.carried(core))[:_MOST_FEEDERS]])

    def _usual_box(self, drawing: IntArray, sources: BoolArray, shares: FloatArray) -> FloatArray:
        """Where a patch's variables usually lie."""
        assumptions, current = self._assumptions, self._current.reshape(-1, 2)
        middle, radius = current.mean(axis=1), np.diff(current)[:, 0] / 2
        radius *= _READ_SHARE if assumptions.reads[P] else 1
        source = np.zeros((len(self._most_source), 2))
        source[:, 1] = assumptions.source_band_pu
        levels = len(self.set_point_pu)
        source[:levels, 0] = self.set_point_pu
        if assumptions.substation_error is not None:
            free = ~np.isin(self.response.sources, assumptions.banded_sources)
            source[:levels][free, 1] = np.ptp(VM_POSSIBLE_PU) / 2
        source[self.response.taps] = self.response.compensation.tap_range @ [
            [0.5, -0.5],
            [0.5, 0.5],
        ]
        source[self.response.source_variables :, 1] = _READ_SHARE * self._errors.sizes
        far = np.c_[shares @ middle, abs(shares) @ radius]
        box = np.r_[np.c_[middle, radius][_parts(drawing)], source[sources], far]
        return box[:, :1] + box[:, 1:] * SIDES


def _parts(points: IntArray) -> IntArray:
    return (2 * points[:, None] + np.arange(2)).ravel()
