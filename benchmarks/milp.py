"""The tightest possible voltage interval under LinDistFlow, as a mixed-integer programme.

It is an independent reference: it takes the linear model from power flows, not from the tree.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from feederguard.estimators import Knowledge, Readings
from feederguard.estimators.power_range import net_power_range
from feederguard.grid import power_flow

_SCALE = 1000  # kW and thousandths of a pu, so that the solver's tolerances do not matter


def exact_intervals(knowledge: Knowledge, readings: Readings) -> np.ndarray:
    """Each customer's lowest and highest voltage over all worlds that keep the assumptions and
    give these readings: shape (2, customers). One slack; readings must be physically possible."""
    feeder, meters, size = knowledge.feeder, knowledge.meters, knowledge.feeder.size
    flow = power_flow(feeder, "lindistflow")

    def squared(state: np.ndarray) -> np.ndarray:
        return flow.solve(state[:size], state[size:-1], np.sqrt(state[-1:])).vm_pu ** 2

    low, high = net_power_range(knowledge, readings.commands)
    source = feeder.network.slack_vm_pu[0] + readings.commands.tap_pu
    low = np.r_[low.T.ravel(), (source - knowledge.source_band_pu) ** 2]
    high = np.r_[high.T.ravel(), (source + knowledge.source_band_pu) ** 2]
    unloaded = np.r_[np.zeros(2 * size), 1.0]
    slope = np.column_stack(
        [(squared(unloaded + 1e-3 * e) - squared(unloaded)) / 1e-3 for e in np.eye(len(low))]
    )
    offset = squared(unloaded) - slope @ unloaded

    error = meters.vm_error_pu
    channels = [
        (slope, (readings.vm_pu - error) ** 2 - offset, (readings.vm_pu + error) ** 2 - offset)
    ]
    if "p_mw" in meters.channels:
        for k, value in enumerate((readings.p_mw, readings.q_mvar)):
            rows = np.eye(len(low))[k * size : (k + 1) * size]
            channels.append((rows, value - meters.power_error_mw, value + meters.power_error_mw))
    # One binary per meter frees its readings, by just enough to reach any state.
    constraints = [LinearConstraint(np.r_[0 * low, np.ones(size)], 0, knowledge.max_attacked)]
    for rows, least, most in channels:
        smallest = np.minimum(rows * low, rows * high).sum(axis=1)
        largest = np.maximum(rows * low, rows * high).sum(axis=1)
        below, above = np.maximum(least - smallest, 0), np.maximum(largest - most, 0)
        constraints += [
            LinearConstraint(np.c_[rows, _SCALE * np.diag(below)], _SCALE * least, np.inf),
            LinearConstraint(np.c_[rows, -_SCALE * np.diag(above)], -np.inf, _SCALE * most),
        ]
    problem = {
        "constraints": constraints,
        "bounds": Bounds(np.r_[_SCALE * low, np.zeros(size)], np.r_[_SCALE * high, np.ones(size)]),
        "integrality": np.r_[0 * low, np.ones(size)],
        "options": {"mip_rel_gap": 1e-9},
    }
    ends = [
        [sign * milp(np.r_[sign * row, np.zeros(size)], **problem).fun / _SCALE for row in slope]
        for sign in (1, -1)
    ]
    return np.sqrt(ends + offset)
