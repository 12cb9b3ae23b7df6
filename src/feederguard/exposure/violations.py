"""Whether M liars could hide a violation of the voltage limits at a port, or fake one.

Only a shift of over twice the error bound counts, since honest readings can differ by that much.
"""

from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.devices.settings import LimitSettings
from feederguard.errors import PowerFlowError
from feederguard.exposure.building import LinearFeeder
from feederguard.exposure.search import GAP, ExposureSearch


@dataclass(frozen=True, eq=False)
class Verdicts:
    """Per port. Where ``depth_pu`` is 0 and ``ruled_out`` is false, the bounds do not decide.

    Attributes:
        depth_pu: How far beyond a limit an explicit pair of states takes it; 0 if none does.
        ruled_out: The upper bound on the exposure shows that no pair does.
    """

    depth_pu: FloatArray
    ruled_out: BoolArray


def _sides(grid: LinearFeeder, limits: LimitSettings) -> list[tuple[int, FloatArray]]:
    """For each limit, its direction, and how far it lies that way from the middle voltages."""
    return [(1, limits.vm_max_pu - grid.middle_pu), (-1, grid.middle_pu - limits.vm_min_pu)]


def _noise_pu(grid: LinearFeeder) -> FloatArray:
    """The smallest shift of each port's voltage that counts as hiding or faking."""
    return 2 * grid.model.row_error[: grid.model.ports] * (1 + 2 * GAP)


def _can_pass(grid: LinearFeeder, sign: int, margin: FloatArray) -> BoolArray:
    """Where a limit can be passed within the bounds, in the linear model or in the AC power flow.

    The linear model falls short at heavy load, so alone it must not rule a violation out.
    """
    passed = grid.model.row_max[: grid.model.ports] > margin
    waiting = np.flatnonzero(~passed)
    corners, corner_of = np.unique(np.sign(grid.model.rows[waiting]), axis=0, return_inverse=True)
    for number, corner in enumerate(corners):
        ports = waiting[corner_of == number]
        try:
            passed[ports] = (sign * (grid.exact_pu(sign * corner) - grid.middle_pu) > margin)[ports]
        except PowerFlowError:
            passed[ports] = True
    return passed


def hidden(grid: LinearFeeder, search: ExposureSearch, limits: LimitSettings) -> Verdicts:
    """Can a violation within the power bounds look like a voltage inside the limits?"""
    model, base, noise = grid.model, search.base, _noise_pu(grid)
    rows, row_max = model.rows[: model.ports], model.row_max[: model.ports]
    parts = rows * [search.worst_pair(port)[0] for port in range(model.ports)]
    shift = 2 * np.abs(parts.sum(axis=1))
    # Both states must stay in their ranges, so entries that oppose the shift lessen the depth.
    cost = np.abs(parts).sum(axis=1) - shift / 2
    (depth, deepest), possible = np.zeros((2, model.ports)), np.zeros(model.ports, bool)
    for sign, margin in _sides(grid, limits):
        beyond, inside = np.maximum(row_max - margin, 0), np.maximum(row_max + margin, 0)
        share = np.minimum(beyond / (shift + cost + 1e-300), inside / (cost + 1e-300)).clip(0, 1)
        depth = np.maximum(depth, np.where(share * shift > noise, share * shift, 0))
        deepest = np.maximum(deepest, beyond * (inside > 0))
        possible |= _can_pass(grid, sign, margin) & (inside > 0) & (2 * base.high > noise)
    shallow = depth < 0.9 * np.minimum(2 * base.high, deepest)
    for port in np.flatnonzero(possible & shallow).tolist():
        along = np.sign(rows[port])  # a pair in which no entry opposes the shift
        domain = np.minimum(along, 0), np.maximum(along, 0)
        if (free := 2 * search.within_domain(port, domain, noise[port] / 2)[0]) > noise[port]:
            depth[port] = max(depth[port], min(free, deepest[port]))
    return Verdicts(depth, ~possible)


def faked(grid: LinearFeeder, search: ExposureSearch, limits: LimitSettings) -> Verdicts:
    """Can liars fake a violation, in the scenario's step with the least margin to a limit?

    Each port and limit has its own such step, among those in which the port keeps that limit.
    """
    model, base, noise = grid.model, search.base, _noise_pu(grid)
    ports = np.arange(model.ports)
    above_middle = grid.states @ model.rows[ports].T
    depth, ruled_out = np.zeros(model.ports), np.ones(model.ports, bool)
    for sign, margin in _sides(grid, limits):
        margins = margin - sign * above_middle
        margins[margins < 0] = np.inf
        closest = margins.argmin(axis=0)
        least = margins[closest, ports]
        needed = np.maximum(least, noise)
        possible = (2 * base.high > needed) & _can_pass(grid, sign, margin)
        linear = model.row_max[ports] > margin
        ruled_out &= linear | ~possible
        for port in np.flatnonzero(possible & linear).tolist():
            state = sign * grid.states[closest[port]]
            domain = np.minimum((-1 - state) / 2, 0), np.maximum((1 - state) / 2, 0)
            low, high = search.within_domain(port, domain, needed[port] / 2)
            ruled_out[port] &= 2 * high <= needed[port]
            if 2 * low > needed[port]:
                depth[port] = max(depth[port], 2 * low - least[port])
    return Verdicts(depth, ruled_out)
