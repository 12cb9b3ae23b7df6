"""Covariance inflation: the covariances ``W`` and ``R`` for a model that may be wrong.

At level 0 the model is as good as declared. Level k adds ``4ᵏ⁻¹`` times a base variance to lines,
loads and single voltages, until the estimate is little more than the readings.
"""

from dataclasses import dataclass

import numpy as np
from cachetools import LRUCache

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.estimators.protocol import Knowledge
from feederguard.estimators.subset_search.gaussian.precision import Covariance, Jacobian, Precision
from feederguard.estimators.variances import (
    reading_variance,
    response_variance,
    shunt_power,
    source_variance,
)
from feederguard.grid.loads.forecast import ForecastErrors


@dataclass(frozen=True, eq=False)
class Weights:
    """The model of one step's errors at one level of inflation."""

    level: int
    covariance: Covariance
    precision: Precision
    local: FloatArray
    """The part of ``covariance.noise`` that is a true voltage which no cause explains."""
    diagonal: FloatArray
    """Roughly ``sᵀ Ω s`` for every signature ``s``. It only ranks the candidates."""


class CovarianceInflation:
    """The weights at each level, for one set of forecast errors. It holds nothing but caches.

    Attributes:
        variance: Of the forecast of all P and all Q.
        usual: The size of a customer near each port, in P and in Q.
        reading_variance: Of an honest reading of each of these powers.
    """

    def __init__(
        self, knowledge: Knowledge, jacobian: Jacobian, errors: ForecastErrors, net: FloatArray
    ) -> None:
        """``net`` is a forecast of all P and Q for a time at which ``errors`` apply."""
        self._knowledge, self._jacobian = knowledge, jacobian
        tuning = self.tuning = jacobian.tuning
        feeder, self._powers = knowledge.feeder, len(net)
        self._lines = self._powers + len(feeder.network.slack_vm_pu)
        self._own = errors.variance + response_variance(knowledge)
        machines = np.flatnonzero(np.isin(feeder.ports.plus, feeder.network.regulated_nodes))
        by_q = jacobian.signatures(jacobian.readings + feeder.size + machines)
        own_pu = abs(by_q[np.arange(len(machines)), machines])
        self._own[feeder.size + machines] += (tuning.machine_std_pu / own_pu) ** 2
        self._factors = errors.factors.T
        self.reading_variance = reading_variance(knowledge)[1] + shunt_power(feeder) ** 2
        self.reading_variance += (tuning.power_error_share * net) ** 2
        bounds = knowledge.bounds
        most = np.r_[bounds.p_load_max_mw, np.maximum(bounds.q_max_mvar, -bounds.q_min_mvar)]
        carried = tuning.max_usual_drop_pu / (feeder.sensitivities.path_impedance + 1e-12)
        floor = (tuning.usual_load_of_bound * np.minimum(most, np.tile(carried, 2))) ** 2
        squared = net**2 + errors.total_variance + floor
        self.usual = np.sqrt((squared + self._nearby(squared, carried**2)) / 2)
        # A customer with no meter and no bounds is one of whom nothing is known.
        blank = ~knowledge.metered & (bounds.p_min_mw == bounds.p_max_mw) & (bounds.p_max_mw == 0)
        self._own += np.tile(blank, 2) * self.usual**2
        self.variance = self._own + (self._factors**2).sum(axis=0)
        self.unknown_mean = tuning.unknown_mean_loads * self.usual
        self.unknown_variance = (tuning.unknown_std_loads * self.usual) ** 2 + self.reading_variance
        self._line_variance = self._drop_variance(net, errors.total_variance + floor)
        ends = np.array([[t.low / t.ratio, t.high / t.ratio] for t in knowledge.doubtful_taps])
        self._tap_variance = ((ends.reshape(-1, 2) - 1) ** 2).max(axis=1) / 3
        self._weights: LRUCache = LRUCache(tuning.cached_precisions)
        self._diagonals: dict[int, tuple[BoolArray, FloatArray]] = {}

    def at(self, level: int, noise: FloatArray, read: BoolArray) -> Weights:
        """For readings with this ``noise``, infinite if silent, and the powers ``read``."""
        key = level, noise.tobytes(), read.tobytes()
        if (weights := self._weights.get(key)) is None:
            weights = self._weights[key] = self._weigh(level, noise, read)
        return weights

    def _weigh(self, level: int, noise: FloatArray, read: BoolArray) -> Weights:
        tuning = self.tuning
        knowledge, powers, size = self._knowledge, self._powers, self._powers // 2
        factor, share = (4.0 ** (level - 1) if level else 0.0), knowledge.unmetered_share
        known = self.variance * self.reading_variance / (self.variance + self.reading_variance)
        causes = np.empty(self._jacobian.causes)
        causes[:powers] = np.where(read, known, self._own)
        causes[powers : self._lines] = source_variance(knowledge)
        line_error = knowledge.impedance_tolerance**2 + factor * tuning.line_std_share**2
        causes[self._lines :] = np.r_[line_error * self._line_variance, self._tap_variance]
        common = self._factors[: 0 if read.all() else None] * ~read
        if factor or share:
            causes[:powers] += (share / 2 + factor * tuning.unmetered_std_loads**2) * self.usual**2
            together = np.sqrt(share**2 / 3 + factor * tuning.common_unmetered_std_loads**2)
            common = np.vstack([common, together * self.usual])
            tampered = min(factor * tuning.inverter_std_share**2, 1) * ~read[size:]
            causes[size:powers] += tampered * knowledge.inverters.q_limit_mvar**2
        factors = np.zeros((len(common), len(causes)))
        factors[:, :powers] = common
        received, local = np.isfinite(noise), np.zeros(len(noise))
        vm_variance = reading_variance(knowledge)[0]
        basis = max(vm_variance, tuning.min_local_basis_pu**2)
        local[:size] = factor * tuning.local_std_share**2 * basis
        noise = np.where(received, noise, vm_variance) + local
        covariance = Covariance(causes, factors, noise, received)
        precision = self._jacobian.precision(covariance)

        present = np.concatenate([received, read])
        then, diagonal = self._diagonals.get(level, (~present, local))
        changed = then != present
        few = changed.mean() <= tuning.reprobe_share
        if not few or (changed & present).any():
            diagonal = self._probe(covariance, precision)
            self._diagonals[level] = present | (then & few), diagonal
        return Weights(level, covariance, precision, local, diagonal)

    def _probe(self, covariance: Covariance, precision: Precision) -> FloatArray:
        """A Monte Carlo estimate of each ``sᵀ Ω s``, which is the variance of ``sᵀ Ω r``."""
        rng, jacobian, probes = np.random.default_rng(0), self._jacobian, self.tuning.probes
        causes = rng.choice([-1.0, 1.0], (probes, jacobian.causes)) * np.sqrt(covariance.causes)
        causes += rng.normal(size=(probes, len(covariance.factors))) @ covariance.factors
        noise = rng.choice([-1.0, 1.0], (probes, jacobian.readings)) * np.sqrt(covariance.noise)
        weighted = precision.times(jacobian.times(causes) + noise)
        # The noise is what a fit leaves plus what it absorbs; their ratio scatters least.
        left = ((weighted * covariance.noise) ** 2).sum(axis=0)
        absorbed = ((noise - weighted * covariance.noise) ** 2).sum(axis=0)
        of_lies = np.where(covariance.received, left / (left + absorbed), 1) / covariance.noise
        of_causes = (jacobian.transposed_times(weighted) ** 2).mean(axis=0)
        return np.concatenate([of_lies, of_causes]) + 1e-300

    def _nearby(self, values: FloatArray, most: FloatArray) -> FloatArray:
        """For all P and Q, the mean of ``values`` over the ports of the nearest meters.

        A plant is near to everyone, so neighbours whose P is above a port's ``most`` are left out.
        """
        feeder, count = self._knowledge.feeder, self.tuning.usual_load_meters
        nearest = feeder.sensitivities.neighbours(min(count, feeder.meter_count))[feeder.meter_of]
        ports = np.bincount(feeder.meter_of)[nearest]
        sums = np.array(
            [np.bincount(feeder.meter_of, half)[nearest] for half in values.reshape(2, -1)]
        )
        alike = sums[0] <= ports * most[:, None]
        alike[:, 0] = True
        return ((sums * alike).sum(axis=2) / (ports * alike).sum(axis=1)).ravel()

    def _drop_variance(self, net: FloatArray, variance: FloatArray) -> FloatArray:
        """Of the voltage along each conductor, were its impedance wrong by its own size."""
        causes = np.zeros((self.tuning.probes // 3, self._jacobian.causes))
        signs = np.random.default_rng(1).choice([-1.0, 1.0], (len(causes), len(net)))
        causes[:, : len(net)] = net + signs * np.sqrt(variance)
        drop = np.sqrt((self._jacobian.drops(causes) ** 2).mean(axis=0))
        largest = np.sqrt(
            (self._jacobian.times(causes)[:, : len(net) // 2] ** 2).mean(axis=0)
        ).max()
        return drop * np.maximum(drop, self.tuning.correlated_drop_share * largest)
