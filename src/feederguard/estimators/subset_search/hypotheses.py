"""The hypotheses of a step, lies and benign causes, with their Gaussian priors and penalties.

A penalty is ``-2 log(prior odds)``, so it is on the scale of a chi-squared statistic.
"""

from dataclasses import dataclass

import numpy as np
from cachetools import LRUCache, cachedmethod

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard._base.channels import FLOW_CHANNELS, P
from feederguard.estimators.protocol import Knowledge
from feederguard.estimators.subset_search.gaussian.breaks import Breaks
from feederguard.estimators.subset_search.gaussian.powers import PowerPrior
from feederguard.estimators.subset_search.gaussian.precision import Jacobian
from feederguard.estimators.subset_search.memory import Memory
from feederguard.estimators.subset_search.tuning import Tuning
from feederguard.grid.records.supply import supplied_by

_INERT = 1e30  # the precision of an unknown that cannot move


@dataclass(frozen=True, eq=False)
class PriorTerms:
    """One step's priors. ``nll`` is twice a negative log-likelihood, as in ``PowerPrior``.

    Attributes:
        priors: By unknown, rows of its precision, its mean, and its mean in the running mean.
        penalty: By hypothesis, a row for each depth: out, in, and in with a meter's powers too.
        allowed: Which hypotheses may be in.
        counted: Which are lies. A meter that may merely be late does not use up one of the M.
        forgeable: The breaks with so few meters on one side that liars could imitate one.
        power_nll: By meter, of its powers if it is honest. Freeing them costs this much less.
        bounds_nll: The part of that which comes from leaving the bounds.
        tail_nll: A further part, which counts only between alternative hypothesis sets.
        deviation: All P and Q as corrected by their readings, less the expected ones.
    """

    priors: FloatArray
    penalty: FloatArray
    allowed: BoolArray
    counted: BoolArray
    forgeable: BoolArray
    power_nll: FloatArray
    bounds_nll: FloatArray
    tail_nll: FloatArray
    deviation: FloatArray


class Hypotheses:
    """All hypotheses of a feeder, numbered in this order:

    - each meter lies, which frees its voltages and the powers that it reports;
    - at each meter the load is unusual, or flows past the meter (from ``meters``);
    - each source is far from its set-point (from ``first_source``);
    - the model breaks at a line, as where an open point has moved (from ``first_break``).

    Attributes:
        signature: For each unknown, the number of its signature.
        starts: For each hypothesis, its first unknown; and at the end, their count.
        widest: The most unknowns that any has.
    """

    def __init__(self, knowledge: Knowledge, jacobian: Jacobian, tuning: Tuning) -> None:
        feeder, self._knowledge, self._tuning = knowledge.feeder, knowledge, tuning
        size, meter_of, self.meters = feeder.size, feeder.meter_of, feeder.meter_count
        self.reads_power = any(name in knowledge.meters.channels for name in FLOW_CHANNELS[P:])
        sources = len(feeder.network.slack_vm_pu)
        width = len(FLOW_CHANNELS) if self.reads_power else 1
        self.first_source, self.first_break = 2 * self.meters, 2 * self.meters + sources
        self.breaks = Breaks(knowledge, jacobian)
        conductors, break_of = self.breaks.conductors, self.breaks.break_of
        self.count = self.first_break + len(self.breaks.nodes)

        powers = jacobian.readings + np.arange(2 * size)
        lies = np.concatenate([np.arange(size), powers])[: width * size]
        others = jacobian.readings + 2 * size + np.r_[:sources, sources + conductors]
        owner = np.concatenate(
            [
                np.tile(meter_of, width),
                self.meters + np.tile(meter_of, 2),
                self.first_source + np.r_[:sources, sources + break_of],
            ]
        )
        self._order = np.argsort(owner, kind="stable")
        self.signature = np.concatenate([lies, powers, others])[self._order]
        self.starts = np.searchsorted(owner[self._order], np.arange(self.count + 1))
        self._cuts = np.outer(np.diff(self.starts), [0, 1, 1])
        self._cuts[: self.meters, 1] = np.bincount(meter_of)
        self.widest = int(self._cuts.max())
        self._listings: LRUCache = LRUCache(tuning.cached_lists)
        std_pu = np.repeat([tuning.tap_std_pu, tuning.break_std_pu], [sources, len(conductors)])
        self._other_precision = std_pu**-2.0

        self._lie_penalty = np.full(self.meters, tuning.lie_penalty)
        if taps := list(knowledge.doubtful_taps):
            for behind in supplied_by(feeder.network, taps, feeder.nodes):
                if len(own := np.unique(meter_of[behind.places])) <= max(knowledge.max_attacked, 1):
                    self._lie_penalty[own] = tuning.lie_penalty + tuning.sole_witness_penalty
        self._first_ports = np.searchsorted(meter_of, np.arange(self.meters))
        self._capturable = ~knowledge.trusted[self._first_ports]
        count = min(max(2 * knowledge.max_attacked + 1, tuning.min_cluster_meters), self.meters)
        self.nearest = feeder.sensitivities.neighbours(count)
        """For each meter, the nearest meters, itself first."""
        self._elsewhere = min(tuning.small_feeder_meters / self.meters, 1.0) ** 2
        self._neighbours = self.nearest[
            :, 1 : 1 + min(knowledge.max_attacked, tuning.max_neighbours)
        ].T.copy()

    @cachedmethod(lambda self: self._listings, key=lambda _, numbers: numbers.tobytes())
    def listing(self, numbers: IntArray) -> tuple[IntArray, IntArray, IntArray, int]:
        """These hypotheses' unknowns, their cuts and signatures, and how many are meters."""
        cuts = self._cuts[numbers]
        widths = cuts[:, 2].copy()
        cuts += (widths.cumsum() - widths)[:, None]
        unknowns = (self.starts[numbers] - cuts[:, 0]).repeat(widths) + np.arange(widths.sum())
        return unknowns, cuts, self.signature[unknowns], int(numbers.searchsorted(self.meters))

    def by_meter(self, values: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
        """From a value for each port to one for each meter."""
        return values if len(values) == self.meters else combine.reduceat(values, self._first_ports)

    def model_errors(self, numbers: IntArray, read: BoolArray) -> IntArray:
        """Those of these hypotheses that hold the model to be wrong, with these powers read."""
        numbers = numbers[numbers >= self.meters]
        if not len(numbers):
            return numbers
        meters = np.minimum(numbers - self.meters, self.meters - 1)
        past_meter = (numbers < self.first_source) & read[self._first_ports[meters]]
        return numbers[past_meter | (numbers >= self.first_break)]

    def terms(
        self, powers: PowerPrior, received: BoolArray, heard: BoolArray, memory: Memory
    ) -> PriorTerms:
        """One step's priors. Ports are ``received`` with any reading, ``heard`` with a voltage."""
        size, meters, tuning = len(received), self.meters, self._tuning
        priors = np.zeros((3, len(self.signature)))
        precision, mean = priors[0], priors[1]
        deviation = powers.a_priori - powers.expected
        loads = len(FLOW_CHANNELS) * size if self.reads_power else size
        if self.reads_power:
            in_mean = -tuning.mean_weight * memory.mean_deviation * powers.read
            # A power that was false in earlier steps must stay free to have been so.
            lasting = in_mean**2 / tuning.student_dof * (tuning.without != "false powers")
            freed = np.maximum(powers.freed_variance, lasting)
            priors[2, size:loads] = in_mean
            precision[size:loads] = np.where(powers.read, 1 / freed, _INERT)
            mean[size:loads] = -deviation
        precision[loads : loads + 2 * size] = 1 / powers.unusual_variance
        mean[loads : loads + 2 * size] = powers.unusual_mean
        precision[loads + 2 * size :] = self._other_precision

        excluded = np.zeros(self.count)
        excluded[memory.subset] = 1
        neighbours = (excluded[:meters].sum() - excluded[:meters]) * self._elsewhere
        neighbours = np.maximum(neighbours, excluded[self._neighbours].sum(axis=0))
        confidence = tuning.confirmed_model_penalty * memory.model_confidence
        read = self.by_meter(powers.read[:size], np.logical_and)
        penalties = np.zeros((3, self.count))
        penalty = penalties[1]
        penalty[:meters] = self._lie_penalty - tuning.neighbour_discount * np.log1p(neighbours)
        penalty[meters : 2 * meters] = tuning.unmetered_penalty + confidence
        if not read.all():
            ratio = self.by_meter(powers.variance_ratio[:size], np.maximum) / 4
            unusual = tuning.load_penalty + tuning.wide_bounds_penalty * np.log(ratio.clip(1))
            # The more meters may lie, the more of them one load could stand in for.
            further = max(self._knowledge.max_attacked - tuning.few_liars, 0)
            unusual += min(tuning.load_penalty_per_liar * further, tuning.lie_penalty)
            # Few customers that stand out all at once are more likely to have a common cause.
            outlying = np.maximum(excluded[:meters], excluded[meters : 2 * meters])
            others = (
                outlying[self._neighbours].sum(axis=0)
                + (outlying.sum() - outlying) * self._elsewhere
            )
            unusual += tuning.coincidence_penalty * np.log1p(others)
            penalty[meters : 2 * meters][~read] = unusual[~read]
        penalty[self.first_source : self.first_break] = tuning.tap_penalty
        # A break that few meters witness costs a lie for each one too few.
        forged = np.zeros(self.count)
        forged[self.first_break :] = (
            2 * self._knowledge.max_attacked + 1 - self.breaks.witnesses(heard)
        )
        penalty[self.first_break :] = tuning.break_penalty + confidence
        penalty += tuning.lie_penalty * tuning.forged_break_lies * forged.clip(0)
        parts = self.by_meter(powers.power_nll.T, np.maximum).T
        nll, penalties[2] = parts[0] + parts[2], penalty
        penalties[2, :meters] += tuning.power_lie_penalty * read - nll
        if self.reads_power and not read.all():
            withheld = self.by_meter(received, np.logical_or) & ~read
            parts[1] += (
                tuning.withheld_power_nll
                * withheld
                * (withheld.sum() <= 2 * self._knowledge.max_attacked)
            )
        allowed = np.ones(self.count, bool)
        allowed[:meters] = self._capturable & self.by_meter(received, np.logical_or)
        counted = np.zeros(self.count, bool)
        counted[:meters] = True
        priors = priors.take(self._order, axis=1)
        return PriorTerms(
            priors, penalties, allowed, counted, forged > 0, nll, parts[2], parts[1], deviation
        )
