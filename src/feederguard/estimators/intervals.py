"""Voltage intervals that hold whatever up to M meters report. docs/intervals.md has the proof."""

from __future__ import annotations

import numpy as np

from feederguard.arrays import BoolArray, FloatArray
from feederguard.errors import warn
from feederguard.estimators import interval_kernels as kernels
from feederguard.estimators.protocol import VM_POSSIBLE_PU, Estimate, Knowledge
from feederguard.estimators.screening import Screened
from feederguard.grid.feeder import Feeder

ROUNDING = 1e-8
"""Widens each stated bound, in pu or MW, for floating point and a power flow's tolerance."""
_MAX_ROUNDS = 40  # every round is sound; more of them only narrow the intervals
_CONVERGED = 2e-5  # on squared voltages: a round that gains less is the last


def has_intervals(feeder: Feeder) -> BoolArray:
    """Which customers the proof covers: those on a radial island of a passive network."""
    return np.isin(feeder.nodes, feeder.forest.nodes) & (not feeder.network.controls)


def verdicts(estimate: Estimate, vm_min_pu: float, vm_max_pu: float) -> list[str | None]:
    """Judge each customer by its interval; ``None`` for a method that has no intervals."""
    low, high, size = estimate.vm_low_pu, estimate.vm_high_pu, len(estimate.vm_pu)
    if estimate.inconsistent:
        return ["inconsistent"] * size
    if low is None or high is None:
        return [None] * size
    safe, violated = (
        (low >= vm_min_pu) & (high <= vm_max_pu),
        (high < vm_min_pu) | (low > vm_max_pu),
    )
    return np.array(["undecided", "safe", "violated"], object)[safe + 2 * violated].tolist()


class Intervals:
    """Holds no state: each step's intervals rest on that step's readings alone."""

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge = knowledge
        feeder, forest = knowledge.feeder, knowledge.feeder.forest
        self._covered = has_intervals(feeder)
        if not self._covered.all():
            causes = "; ".join((*feeder.network.controls, *forest.loops))
            warn(
                f"{feeder.name}: {(~self._covered).sum()} of {feeder.size} customers get no "
                f"guaranteed interval, and the verdict 'undecided', because of {causes}"
            )
        self._position = forest.position_of(feeder.nodes[self._covered])
        self._scale = forest.scale[self._position]
        self._shunt = np.column_stack([forest.shunt.real, -forest.shunt.imag])
        self._impedance = self._impedance_range()
        ward = np.r_[0, np.cumsum(feeder.network.ward_power[forest.nodes])]
        ward = ward[forest.stop] - ward[:-1]
        self._ward = np.column_stack([ward.real, ward.imag])[:, :, None]
        self._possible = (np.array(VM_POSSIBLE_PU) / forest.scale[:, None]) ** 2

    def __deepcopy__(self, memo: dict[int, object]) -> Intervals:
        return self

    def _impedance_range(self) -> FloatArray:
        forest, tolerance = self._knowledge.feeder.forest, self._knowledge.impedance_tolerance
        centre = np.column_stack([forest.impedance.real, forest.impedance.imag])
        # In parallel, each line's admittance moves by at most tolerance / (1 - tolerance) of its
        # magnitude. If their sum moves by the share s, the impedance moves by s / (1 - s).
        share = np.minimum(forest.line_share * tolerance / (1 - tolerance), 1 - 1e-12)
        merged = abs(forest.impedance) * share / (1 - share)
        single = abs(centre) * (tolerance * forest.line_share)[:, None]
        radius = np.where(forest.is_single[:, None], single, merged[:, None])
        return np.stack([centre - radius, centre + radius], axis=2)

    def enclose(
        self, screened: Screened, low: FloatArray, high: FloatArray, tap_pu: float
    ) -> tuple[FloatArray, FloatArray, bool]:
        """Return the low and high ends, NaN where there are none, and whether an interval came
        out empty. ``low`` and ``high`` bound each customer's net P and Q."""
        ends = np.full((2, len(self._covered)), np.nan)
        if not self._covered.any():
            return ends[0], ends[1], False
        squared = self._narrow(screened, low - ROUNDING, high + ROUNDING, tap_pu)
        if squared is not None:
            ends[:, self._covered] = np.sqrt(squared[self._position]).T * self._scale
        return ends[0], ends[1], squared is None

    def _narrow(
        self, screened: Screened, low: FloatArray, high: FloatArray, tap_pu: float
    ) -> FloatArray | None:
        """Bound every node's squared voltage; ``None`` if the assumptions cannot all hold."""
        knowledge, covered, position = self._knowledge, self._covered, self._position
        forest, meters = knowledge.feeder.forest, knowledge.meters
        parent, exact = forest.parent, knowledge.solver != "lindistflow"
        values, usable = screened.values[covered], screened.usable[covered]
        low, high = low[covered], high[covered]

        # What each meter claims, if it is honest.
        vm_error_pu, error_mw = meters.vm_error_pu + ROUNDING, meters.power_error_mw + ROUNDING
        claim_low = ((values[:, 0] - vm_error_pu) / self._scale) ** 2
        claim_high = ((values[:, 0] + vm_error_pu) / self._scale) ** 2
        read_low = np.where(usable[:, 1:], np.maximum(values[:, 1:] - error_mw, low), low)
        read_high = np.where(usable[:, 1:], np.minimum(values[:, 1:] + error_mw, high), high)
        exposed = np.any(read_low > read_high, axis=1)

        squared, roots = self._possible.copy(), parent < 0
        set_point = knowledge.feeder.network.slack_vm_pu[forest.source[roots]] + tap_pu
        band_pu = knowledge.source_band_pu + ROUNDING
        squared[roots] = np.maximum(set_point[:, None] + [-band_pu, band_pu], ROUNDING) ** 2

        liars = None
        for _ in range(_MAX_ROUNDS):
            # A meter that is proven false uses up one of the M, and has no further say.
            left = knowledge.max_attacked - int(screened.impossible.sum() + exposed.sum())
            if left < 0:
                return None
            if left != liars:
                liars, trusted = left, ~exposed[:, None]
                power = self._flows(
                    np.where(trusted, read_low, low),
                    np.where(trusted, read_high, high),
                    low,
                    high,
                    liars,
                )
                heard = usable[:, 0] & ~exposed
                voters = parent, forest.stop, position[heard]
            before = squared.copy()
            drop = kernels.drops(parent, self._impedance, self._shunt, power, squared, exact)
            least, most = drop.T.copy()
            upper = kernels.vote(*voters, claim_high[heard], most, -least, liars)
            lower = -kernels.vote(*voters, -claim_low[heard], -least, most, liars)
            np.maximum(squared[:, 0], lower, out=squared[:, 0])
            np.minimum(squared[:, 1], upper, out=squared[:, 1])
            kernels.propagate(parent, drop, squared)
            if not (squared[:, 0] <= squared[:, 1]).all():
                return None
            own = squared[position]
            caught = heard & ((claim_high < own[:, 0]) | (claim_low > own[:, 1]))
            exposed = exposed | caught
            if not caught.any() and abs(squared - before).max() < _CONVERGED:
                break
        return squared

    def _flows(
        self,
        read_low: FloatArray,
        read_high: FloatArray,
        low: FloatArray,
        high: FloatArray,
        liars: int,
    ) -> FloatArray:
        """Bound the P and Q consumed in each subtree: as read, but for the worst ``liars``."""
        tree = self._knowledge.feeder.forest.parent, self._position
        power = np.empty((len(tree[0]), 2, 2))
        for k in range(2):
            power[:, k, 0] = -kernels.subtree_sums(
                *tree, -read_low[:, k], read_low[:, k] - low[:, k], liars
            )
            power[:, k, 1] = kernels.subtree_sums(
                *tree, read_high[:, k].copy(), high[:, k] - read_high[:, k], liars
            )
        return power + self._ward
