"""Exposure by its definition: a linear programme for every port and every set of void meters."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from feederguard.estimators.power_range import net_power_range


class BruteForce:
    """Works on the difference of two states, in MW, Mvar and pu."""

    def __init__(self, knowledge, substation=None):
        """``substation`` is a pair: rows over the state, and the bound on each row's error."""
        self.knowledge, self.feeder, self._substation = knowledge, knowledge.feeder, substation
        linear = self.feeder.sensitivities
        self.by_state = np.hstack([-linear.resistance, -linear.reactance, linear.to_source])
        self.low, self.high = net_power_range(knowledge, knowledge.inverters.default_commands())
        self._solved = {}

    def span(self, heard):
        """How far each entry of the state can differ, if these ports see no difference."""
        meters, span = self.knowledge.meters, self.high - self.low
        for column, channel in enumerate(["p_mw", "q_mvar"]):
            if channel in meters.channels:
                span[heard, column] = np.minimum(span[heard, column], 2 * meters.power_error_mw)
        sources = self.by_state.shape[1] - span.size
        return np.r_[span.T.ravel(), np.full(sources, 2 * self.knowledge.source_band_pu)]

    def rows(self, heard):
        rows, errors = self.by_state[heard], np.full(heard.sum(), self.knowledge.meters.vm_error_pu)
        if self._substation:
            rows, errors = (
                np.vstack([rows, self._substation[0]]),
                np.r_[errors, self._substation[1]],
            )
        return np.vstack([rows, -rows]), np.tile(2 * errors, 2)

    def with_void(self, void):
        """Each port's exposure with exactly these meters void, as one block-diagonal programme."""
        if void not in self._solved:
            heard, ports = ~np.isin(self.feeder.meter_of, list(void)), self.feeder.size
            (rows, limits), span = self.rows(heard), self.span(heard)
            result = linprog(
                -1e3 * (self.by_state * span).ravel(),
                sparse.block_diag([1e3 * rows * span] * ports),
                np.tile(1e3 * limits, ports),
                bounds=(-1, 1),
            )
            self._solved[void] = (self.by_state * span * result.x.reshape(ports, -1)).sum(1) / 2
        return self._solved[void]

    def choices(self, trusting=()):
        """Every largest set of void meters, with these buses trusted too."""
        feeder, knowledge = self.feeder, self.knowledge
        added = np.isin(feeder.meter_buses, trusting)
        present = feeder.any_by_meter(knowledge.metered) | added
        capturable = np.flatnonzero(present & ~feeder.any_by_meter(knowledge.trusted) & ~added)
        count = min(2 * knowledge.max_attacked, len(capturable))
        absent = np.flatnonzero(~present).tolist()
        return [frozenset([*void, *absent]) for void in combinations(capturable.tolist(), count)]

    def exposure(self, trusting=()):
        return np.max([self.with_void(void) for void in self.choices(trusting)], axis=0)
