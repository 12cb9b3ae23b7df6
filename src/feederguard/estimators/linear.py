"""The linear Gaussian model of one step's readings.

With ``δ`` the errors of the forecast powers and slack voltages, the residual of the readings is
``r = G δ + noise + lies``. This module holds ``Ω = (G W Gᵀ + R)⁻¹`` and ``W Gᵀ``, for the prior
covariance ``W`` and the meters' covariance ``R``. A meter's channels are adjacent in ``r``.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from feederguard.arrays import BoolArray, FloatArray
from feederguard.devices.meters import error_variance
from feederguard.estimators.blocks import BlockMatrix
from feederguard.estimators.protocol import Knowledge
from feederguard.estimators.search import SubsetScores
from feederguard.grid.forecast import ForecastErrors

# Perfect meters would make the covariance singular. These floors also cover the linearisation.
_LEAST_VM_ERROR_PU = 1e-4
_LEAST_POWER_ERROR_MW = 2e-6
# An inverter's output is predicted from an estimated voltage, and it may have been tampered with.
_INVERTER_ERROR_OF_LIMIT = 0.25
_TYPICAL_DEVIATION_PU = 0.05  # of a voltage from 1, which a voltage-dependent load answers


def reading_variance(knowledge: Knowledge) -> tuple[float, float]:
    """The error variance of an honest voltage reading, and of an honest power reading."""
    meters = knowledge.meters
    return (
        error_variance(max(meters.vm_error_pu, _LEAST_VM_ERROR_PU)),
        error_variance(max(meters.power_error_mw, _LEAST_POWER_ERROR_MW)),
    )


def response_variance(knowledge: Knowledge) -> FloatArray:
    """What inverters and voltage-dependent loads add to the variance of all P, then all Q."""
    feeder, limit_mvar = knowledge.feeder, knowledge.inverters.q_limit_mvar
    current, impedance = np.split(feeder.network.voltage_dependence[feeder.nodes].T, 2)
    loads = np.array([feeder.total("p_mw", "load"), feeder.total("q_mvar", "load")])
    variance = (_TYPICAL_DEVIATION_PU * (current + 2 * impedance) * loads) ** 2
    variance[1] += (_INVERTER_ERROR_OF_LIMIT * limit_mvar) ** 2
    return variance.ravel()


def source_variance(knowledge: Knowledge) -> float:
    return knowledge.source_band_pu**2 / 3


def _impedance_covariance(
    knowledge: Knowledge, errors: ForecastErrors, by_power: FloatArray
) -> FloatArray | None:
    """The voltage errors that the stated tolerance allows at typical powers."""
    tolerance, bounds, feeder = knowledge.impedance_tolerance, knowledge.bounds, knowledge.feeder
    if not tolerance:
        return None
    middle = np.r_[bounds.p_min_mw + bounds.p_max_mw, bounds.q_min_mvar + bounds.q_max_mvar] / 2
    together, own = np.c_[middle, errors.factors], errors.variance + response_variance(knowledge)
    forest, position = feeder.forest, feeder.forest.position_of(feeder.nodes)
    # On a tree, a line's error scales its drop, which all customers beyond it share.
    beyond = (np.arange(len(forest.stop))[:, None] <= position) & (position < forest.stop[:, None])
    drop = np.c_[forest.impedance.real[:, None] * beyond, forest.impedance.imag[:, None] * beyond]
    typical = ((drop @ together) ** 2).sum(axis=1) + drop**2 @ own
    covariance = (beyond.T * typical * forest.line_share**2) @ beyond
    # In a mesh, each power is taken to act with an error of its own.
    meshed = by_power * (position < 0)[:, None]
    covariance += (meshed * ((together**2).sum(axis=1) + own)) @ meshed.T
    return tolerance**2 * covariance


def _invert(covariance: FloatArray) -> FloatArray:
    upper, _ = lapack.dpotri(cho_factor(covariance, check_finite=False)[0])
    return np.ascontiguousarray(np.triu(upper) + np.triu(upper, 1).T)


class LinearModel:
    """The state is all net P, all net Q, then the slack voltages."""

    def __init__(self, knowledge: Knowledge, errors: ForecastErrors) -> None:
        self._knowledge = knowledge
        linear, size = knowledge.feeder.sensitivities, knowledge.feeder.size
        self.width = 1 if knowledge.meters.channels == ["vm_pu"] else 3
        jacobian = np.hstack([-linear.resistance, -linear.reactance, linear.to_source])
        slacks = linear.to_source.shape[1]
        vm_variance, power_variance = reading_variance(knowledge)

        # With power readings the customers are kept independent, so that a false P says nothing
        # about any other customer, and the misfit of the powers alone is a plain sum.
        own = errors.variance if self.width == 1 else errors.total_variance
        own = own + response_variance(knowledge)
        self._variance = np.r_[own, np.full(slacks, source_variance(knowledge))]
        factors = errors.factors if self.width == 1 else errors.factors[:, :0]
        self._factors = np.vstack([factors, np.zeros((slacks, factors.shape[1]))])
        self._unmodelled = _impedance_covariance(knowledge, errors, jacobian[:, : 2 * size])

        # What is left of each power's variance once its reading is known.
        trust = own / (own + power_variance) * (self.width == 3)
        left = self._variance * np.r_[1 - trust, np.ones(slacks)]
        common = jacobian @ self._factors
        covariance = (jacobian * left) @ jacobian.T + common @ common.T
        if self._unmodelled is not None:
            covariance += self._unmodelled
        covariance[np.diag_indices(size)] += vm_variance
        self.power_precision = (1 / (own + power_variance)).reshape(2, size).T[:, : self.width - 1]
        """Of each meter's P and Q residual, taken alone."""
        self.precision = self._join(_invert(covariance), jacobian[:, : 2 * size] * trust)
        of_powers = self.precision.diagonal().reshape(size, self.width)[:, 1:]
        self.freedom = np.log(of_powers / self.power_precision).sum(axis=1)
        """Per meter, the log of how far the voltages narrow down its powers. Dropping a meter
        frees its powers to fit their noise, and this is the price of that (Occam's factor)."""
        self.jacobian = BlockMatrix(jacobian)
        """From the state to the voltages."""
        self._view: Observed | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> LinearModel:
        return self

    def _join(self, vm_precision: FloatArray, by_power: FloatArray) -> FloatArray:
        """Assemble Ω from the precision of the voltages given the powers."""
        if self.width == 1:
            return vm_precision
        size = len(vm_precision)
        whiten = np.stack([np.eye(size), -by_power[:, :size], -by_power[:, size:]], axis=2)
        whiten = whiten.reshape(size, 3 * size)
        precision = whiten.T @ (vm_precision @ whiten)
        precision[np.diag_indices(3 * size)] += np.c_[np.zeros(size), self.power_precision].ravel()
        return precision

    def correction(self, weighted: FloatArray) -> tuple[FloatArray, FloatArray]:
        """From ``Ω r``, the state's correction, and the voltage error that no state explains."""
        weighted = weighted.reshape(-1, self.width)
        pull = self.jacobian.transposed_times(weighted[:, 0])
        if self.width == 3:
            pull[: 2 * len(weighted)] += weighted[:, 1:].T.ravel()
        state = self._variance * pull + self._factors @ (pull @ self._factors)
        if self._unmodelled is None:
            return state, np.zeros(len(weighted))
        return state, self._unmodelled @ weighted[:, 0]

    def observing(self, usable: BoolArray) -> Observed:
        """The model for these readings only: shape (meters, channels)."""
        if self._view is None or not np.array_equal(self._view.usable, usable):
            self._view = Observed(self, usable, self._knowledge)
        return self._view


class Observed:
    """Ω with the absent readings marginalised out. Their rows are those of the identity."""

    def __init__(self, model: LinearModel, usable: BoolArray, knowledge: Knowledge) -> None:
        self.usable, self._knowledge = usable.copy(), knowledge
        self.precision = model.precision
        absent = np.flatnonzero(~usable.ravel())
        self._absent, self._fill = absent, np.zeros((0, usable.size))
        if len(absent):
            rows = model.precision[absent]
            self._fill = cho_solve(cho_factor(rows[:, absent]), rows)
            self.precision = model.precision - rows.T @ self._fill
            self.precision[absent] = 0
            self.precision[:, absent] = 0
            self.precision[absent, absent] = 1
        self.weigh = BlockMatrix(self.precision).times
        """``Ω r``."""

    def fill(self, residual: FloatArray) -> FloatArray:
        """Put what the other readings predict in the place of absent ones, which are zero."""
        filled = residual.copy()
        filled[self._absent] = -self._fill @ residual
        return filled

    @cached_property
    def scores(self) -> SubsetScores:
        nearest = self._knowledge.feeder.sensitivities.nearest
        return SubsetScores(
            self.precision, np.any(self.usable, axis=1), nearest, self._knowledge.max_attacked
        )
