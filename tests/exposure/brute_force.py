"""Exposure by its definition: a linear programme for every port and set of relaxed meters."""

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

    def span(self, enforced):
        """How far each entry of the state can differ, under these ports' constraints."""
        meters, span = self.knowledge.meters, self.high - self.low
        for column, channel in enumerate(["p_mw", "q_mvar"]):
            if channel in meters.channels:
                span[enforced, column] = span[enforced, column].clip(max=2 * meters.power_error_mw)
        sources = self.by_state.shape[1] - span.size
        return np.r_[span.T.ravel(), np.full(sources, 2 * self.knowledge.source_band_pu)]

    def rows(self, enforced):
        rows = self.by_state[enforced]
        errors = np.full(len(rows), self.knowledge.meters.vm_error_pu)
        if self._substation:
            more_rows, more_errors = self._substation
            rows, errors = np.vstack([rows, more_rows]), np.r_[errors, more_errors]
        return np.vstack([rows, -rows]), np.tile(2 * errors, 2)

    def with_relaxed(self, relaxed):
        """Each port's exposure with just these meters relaxed, as one block-diagonal programme."""
        if relaxed not in self._solved:
            enforced, ports = ~np.isin(self.feeder.meter_of, list(relaxed)), self.feeder.size
            (rows, limits), span = self.rows(enforced), self.span(enforced)
            result = linprog(
                -1e3 * (self.by_state * span).ravel(),
                sparse.block_diag([1e3 * rows * span] * ports),
                np.tile(1e3 * limits, ports),
                bounds=(-1, 1),
            )
            self._solved[relaxed] = (self.by_state * span * result.x.reshape(ports, -1)).sum(1) / 2
        return self._solved[relaxed]

    def choices(self, trusting=()):
        """Every largest set of relaxed meters, with these buses trusted too."""
        feeder, knowledge = self.feeder, self.knowledge
        added = np.isin(feeder.meter_buses, trusting)
        present = feeder.any_by_meter(knowledge.metered) | added
        capturable = np.flatnonzero(present & ~feeder.any_by_meter(knowledge.trusted) & ~added)
        count = min(2 * knowledge.max_attacked, len(capturable))
        absent = np.flatnonzero(~present).tolist()
        return [frozenset([*some, *absent]) for some in combinations(capturable.tolist(), count)]

    def exposure(self, trusting=()):
        return np.max([self.with_relaxed(relaxed) for relaxed in self.choices(trusting)], axis=0)
