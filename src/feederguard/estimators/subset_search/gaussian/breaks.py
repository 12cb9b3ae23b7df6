"""Where the model may *break*: a step in voltage along a line, as where an open point has moved."""

import numpy as np
from cachetools import LRUCache, cachedmethod
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.estimators.protocol import Knowledge
from feederguard.estimators.subset_search.gaussian.precision import Jacobian
from feederguard.grid.feeder import Feeder


class Breaks:
    """The lines with more than M meters beyond them; one stands for all with the same meters.

    Attributes:
        conductors: The live conductors of those lines.
        break_of: The break of each.
        nodes: For each break, a node at the start of its line.
    """

    def __init__(self, knowledge: Knowledge, jacobian: Jacobian) -> None:
        feeder, lines = knowledge.feeder, knowledge.feeder.network.lines
        self._jacobian, self._line, self._meter_of = jacobian, lines.line, feeder.meter_of
        first = 2 * feeder.size + len(feeder.network.slack_vm_pu)
        self._series = slice(first, first + len(lines.line))
        shares = self._shares(knowledge.metered)
        marks = shares * np.random.default_rng(0).uniform(0, 10, feeder.size)
        beyond, mark = (np.bincount(lines.line, row).round() for row in self._beyond(shares, marks))
        kept = np.flatnonzero(beyond > max(knowledge.max_attacked, 1))[::-1]
        # Only neighbours in the list are compared: far lines of a town may match by chance.
        other = (np.diff(beyond[kept], prepend=-1) != 0) | (np.diff(mark[kept], prepend=-1) != 0)
        self._lines = kept[other][::-1]
        self.conductors = np.flatnonzero(np.isin(lines.line, self._lines) & jacobian.linear.live)
        self.break_of = np.searchsorted(self._lines, lines.line[self.conductors])
        self.nodes = lines.start[self.conductors[np.unique(self.break_of, return_index=True)[1]]]
        self._outlet = _outlets(feeder)
        self._witnesses: LRUCache = LRUCache(4)

    def _shares(self, ports: BoolArray) -> FloatArray:
        """Weights with which each meter counts once."""
        return ports / np.maximum(np.bincount(self._meter_of, ports), 1)[self._meter_of]

    def _beyond(self, *weights: FloatArray) -> FloatArray:
        """For each row of weights on the ports, their sum beyond each conductor."""
        rows = np.zeros((len(weights), self._jacobian.readings))
        rows[:, : len(self._meter_of)] = weights
        reached = self._jacobian.transposed_times(rows)[:, self._series]
        return abs(reached) * self._jacobian.linear.live

    @cachedmethod(lambda self: self._witnesses, key=lambda _, heard: heard.tobytes())
    def witnesses(self, heard: BoolArray) -> FloatArray:
        """For each break, how many ``heard`` meters would have to lie to imitate it.

        Those beyond it could. So could those before it on the same outlet of a busbar, by claiming
        a load whose drop the break undoes. Either need outvote only the meters of one phase.
        """
        meters, beyond = self._beyond(self._shares(heard), heard.astype(float))
        whole = np.zeros(self._outlet.max(initial=0) + 1)
        np.maximum.at(whole, self._outlet, beyond := beyond.round())
        fewest = np.bincount(self._line, meters).round()
        smaller_side = np.minimum(beyond, whole[self._outlet] - beyond)
        np.minimum.at(fewest, self._line[beyond > 0], smaller_side[beyond > 0])
        return fewest[self._lines]


def _outlets(feeder: Feeder) -> IntArray:
    """A number for each conductor, which those on the same phase of the same outlet share."""
    network = feeder.network
    sites, edges, lines = network.sites, network.edges, network.lines
    inner = ~np.isin(range(sites.max() + 1), sites[feeder.substations.nodes])
    kept = inner[edges.start] & inner[edges.end]
    joined = np.ones(kept.sum()), (edges.start[kept], edges.end[kept])
    part = connected_components(sparse.csr_array(joined, (len(inner),) * 2), directed=False)[1]
    node = np.where(inner[sites[lines.start]], lines.start, lines.end)
    pairs = part[sites[node]] * (network.node_phase.max() + 1) + network.node_phase[node]
    return np.unique(pairs, return_inverse=True)[1]
