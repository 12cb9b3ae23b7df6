"""The paper's two banks of observers, on a feeder.

The state is the inverters' reactive power. One run of the model, which reads no meter, supplies the
known inputs: its power flow of the forecast gives the squared voltages ``u₀``. Each observer keeps
its offset ``e`` from that run's state, and expects the squared voltages ``u₀ + S e``, with ``S``
twice the reactance matrix. A step predicts ``e`` as the co-simulated inverters move, then corrects
it with the observer's meters. docs/observers.md proves that this converges, and says when.
"""

import math

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.devices.commands import Controls
from feederguard.errors import DesignError, LimitError, PowerFlowError
from feederguard.estimators.model import Expectation, FeederModel
from feederguard.estimators.protocol import Estimate, Knowledge, Readings, require_honest_majority
from feederguard.estimators.variances import reading_variance
from feederguard.intervals.assumptions import VM_POSSIBLE_PU
from feederguard.observers import LureSystem, Subsets
from feederguard.observers.lmi import closed_form
from feederguard.observers.subsets import MAX_OBSERVERS

# A step factorises matrices over all meters and inverters, which takes seconds at this size.
_MAX_CUSTOMERS = 2_000
# Observers times customers: 160 MB for each array over the bank.
_MAX_ENTRIES = 20_000_000
# The weight of the meters against the model is the ratio of their variances, kept in this range:
# meters always count, and the correction stays well conditioned when they have no noise.
_WEIGHT_RANGE = (1.0, 1e4)
# Forecast errors are heavy-tailed and last for hours, so an accusation needs many deviations.
_SUSPECT_SIGMAS = 5.0
# Consistency measures that differ by less than this share are equal but for rounding.
_TIE = 1e-9


class ObserverBank:
    """The ``observer-bank`` estimator. It reads voltages only, and gives no intervals.

    Args:
        knowledge: What the estimator is told.

    Attributes:
        subsets: The observers' sensors: the metered customers, numbered in ascending order of bus.

    Raises:
        DesignError: On a grid by phase, with ``N <= 2M`` meters, or if the inverters' loop has no
            certificate of stability.
        LimitError: If the bank would be too large.
    """

    gives_intervals = False

    def __init__(self, knowledge: Knowledge) -> None:
        if not knowledge.feeder.balanced:
            raise DesignError(
                f"observer-bank on {knowledge.feeder.name}: cannot work by phase, because its "
                "certificate needs a symmetric dV/dQ and one voltage for each meter; use the "
                'method "subset-search"'
            )
        self._knowledge = knowledge
        self._meters = np.flatnonzero(knowledge.metered)
        self.subsets = _subsets(knowledge)
        self._model = FeederModel(knowledge)
        self._on = knowledge.inverters.q_limit_mvar > 0
        reactance = knowledge.feeder.sensitivities.reactance
        self._S = (reactance + reactance.T)[:, self._on]
        self._C = self._S[self._meters]
        self._P = _lyapunov_matrix(knowledge, self._on, self._S)
        self._meter_variance = reading_variance(knowledge)[0]
        tau_s = knowledge.inverters.curve.tau_s
        self._kept = math.exp(-knowledge.step_s / tau_s) if self._model.lags else 0.0
        self._weight = (1 - self._kept) * self._meter_weight()

        self._q_mvar = np.zeros(knowledge.feeder.size)
        self._vm_pu: FloatArray | None = None
        self._offsets_mvar = np.zeros((len(self.subsets), len(self._P)))

    def step(self, readings: Readings) -> Estimate:
        """Advance every observer by one step, and return the voltages of the one selected."""
        try:
            model_pu = self._predict(self._model.expect(readings.time_s, readings.commands))
        except PowerFlowError:  # the grid could not carry the forecast
            return Estimate(np.full(len(self._q_mvar), np.nan), failed=True)
        reported_pu, expected_pu = readings.vm_pu[self._meters], model_pu[self._meters]
        usable = (reported_pu >= VM_POSSIBLE_PU[0]) & (reported_pu <= VM_POSSIBLE_PU[1])
        usable_pu = np.where(usable, reported_pu, expected_pu)
        self._correct(usable_pu**2 - expected_pu**2, usable)

        # Observers are compared by their squared voltages. In Mvar, the noise that tells close
        # neighbours apart would outweigh a lie.
        measure = self.subsets.consistency(self._offsets_mvar @ self._S.T)
        tied = np.flatnonzero(measure <= measure.min() * (1 + _TIE))
        covariance = self._model_covariance(readings.time_s)
        covariance[np.diag_indices_from(covariance)] += self._meter_variance
        covariance = np.where(np.outer(usable, usable), covariance, np.eye(len(usable)))
        choice, off = _judge(usable_pu - expected_pu, covariance, self.subsets.left_out[0], tied)

        suspect = np.zeros(len(model_pu), dtype=bool)
        suspect[self._meters] = off | ~(usable | np.isnan(reported_pu))
        vm_pu = self._voltages(model_pu, self._offsets_mvar[choice])
        return Estimate(vm_pu, suspect & ~self._knowledge.trusted)

    @property
    def observer_vm_pu(self) -> FloatArray | None:
        """The latest voltages of every observer, a row each in the order of ``subsets``."""
        return None if self._vm_pu is None else self._voltages(self._vm_pu, self._offsets_mvar)

    def _voltages(self, model_pu: FloatArray, offsets_mvar: FloatArray) -> FloatArray:
        return np.sqrt(np.maximum(model_pu**2 + offsets_mvar @ self._S.T, 0))

    def _predict(self, expected: Expectation) -> FloatArray:
        """Move the model and every observer as the inverters move. Return the model's voltages."""
        inverters, tuning = self._knowledge.inverters, (expected.p_gen_mw, expected.controls)
        if not self._model.lags:
            # The fixed point does not depend on the state before, so all observers agree on it.
            _, self._q_mvar, self._vm_pu = self._model.at_rest(expected)
            self._offsets_mvar[:] = 0
            return self._vm_pu
        vm_pu = np.ones(len(self._q_mvar)) if self._vm_pu is None else self._vm_pu
        if self._vm_pu is not None:
            self._move_offsets(vm_pu, expected)
            self._q_mvar = inverters.lag(self._q_mvar, vm_pu, *tuning, self._knowledge.step_s)
        p_mw = inverters.deliver(expected.p_gen_mw, self._q_mvar, vm_pu, expected.controls)
        self._vm_pu = self._model.with_generation(expected, p_mw, self._q_mvar)
        return self._vm_pu

    def _move_offsets(self, model_pu: FloatArray, expected: Expectation) -> None:
        inverters, tuning = self._knowledge.inverters, (expected.p_gen_mw, expected.controls)
        substeps = inverters.substeps(self._knowledge.step_s, inverters.response(*tuning))
        kept, own = self._kept ** (1 / substeps), inverters.q_target(model_pu, *tuning)
        for _ in range(substeps):
            targets = inverters.q_target(self._voltages(model_pu, self._offsets_mvar), *tuning)
            self._offsets_mvar *= kept
            self._offsets_mvar += (1 - kept) * (targets - own)[:, self._on]

    def _correct(self, surprise: FloatArray, usable: BoolArray) -> None:
        """Add ``(P / weight + C_Jᵀ C_J)⁻¹ C_Jᵀ r`` to each observer with the innovation ``r``.

        That is an implicit step of the output injection ``γ P⁻¹ C_Jᵀ r``, stable at any gain. An
        observer lacks few meters, so its matrix is a low-rank change of the one for all meters.
        """
        C = self._C * usable[:, None]
        gain = np.linalg.solve(self._P / self._weight + C.T @ C, C.T).T
        unexplained = np.eye(len(C)) - gain @ C.T
        innovations = (surprise - self._offsets_mvar @ C.T) * self.subsets.reads
        fitted = innovations @ gain @ C.T
        banks = (slice(self.subsets.n_first), slice(self.subsets.n_first, None))
        for rows, left_out in zip(banks, self.subsets.left_out, strict=True):
            # In place of a meter it lacks, an observer takes the value its own fit gives there.
            blocks = unexplained[left_out[:, :, None], left_out[:, None, :]]
            stand_ins = np.linalg.solve(
                blocks, np.take_along_axis(fitted[rows], left_out, axis=1)[:, :, None]
            )
            np.put_along_axis(innovations[rows], left_out, stand_ins[:, :, 0], axis=1)
        self._offsets_mvar += innovations @ gain

    def _model_covariance(self, time_s: float) -> FloatArray:
        """How far the model's voltages at the meters tend to be from the true ones."""
        knowledge = self._knowledge
        linear, errors = knowledge.feeder.sensitivities, knowledge.forecast.errors(time_s)
        by_power = np.hstack([linear.resistance[self._meters], linear.reactance[self._meters]])
        uniform = 1 / math.sqrt(3)  # the deviation of a value that is anywhere within ±1
        causes = np.hstack(
            [
                by_power * np.sqrt(errors.variance),
                by_power @ errors.factors,
                linear.to_source[self._meters] * (uniform * knowledge.source_band_pu),
                linear.reactance[self._meters] * (uniform * knowledge.inverters.q_limit_mvar),
            ]
        )
        return causes @ causes.T

    def _meter_weight(self) -> float:
        """Choose ``γ τ`` so that a meter counts against the model inversely to their variances."""
        ratio = self._model_covariance(0.0).diagonal().mean() / self._meter_variance
        reach = (self._C * np.linalg.solve(self._P, self._C.T).T).sum(axis=1).mean()
        return float(np.clip(ratio, *_WEIGHT_RANGE) / reach) if reach > 0 else 1.0


def _subsets(knowledge: Knowledge) -> Subsets:
    """List the observers' meters, or refuse before any work is done."""
    feeder = knowledge.feeder
    require_honest_majority("observer-bank", int(knowledge.metered.sum()), knowledge.max_attacked)
    fix = 'or use the method "subset-search"'
    try:
        subsets = Subsets(
            int(knowledge.metered.sum()),
            knowledge.max_attacked,
            max_observers=min(MAX_OBSERVERS, _MAX_ENTRIES // feeder.size),
        )
    except LimitError as error:
        raise LimitError(f"observer-bank on {feeder.name}: {error}, {fix}") from None
    if feeder.size > _MAX_CUSTOMERS:
        raise LimitError(
            f"observer-bank on {feeder.name}: {feeder.size:,} customers; the limit is "
            f"{_MAX_CUSTOMERS:,}. Split the grid, {fix}"
        )
    return subsets


def _lyapunov_matrix(knowledge: Knowledge, on: BoolArray, S: FloatArray) -> FloatArray:
    """Return the ``P`` of one checked circle-criterion certificate for the whole bank."""
    if not on.any():
        return np.zeros((0, 0))
    inverters, curve = knowledge.inverters, knowledge.inverters.curve
    controls, lowest_pu = Controls.obeying(inverters.default_commands()), VM_POSSIBLE_PU[0]

    def droop(z: FloatArray) -> FloatArray:
        """The curves with full headroom, against ``z = 1 - vm²``."""
        vm_pu = np.ones((*z.shape[:-1], len(on)))
        vm_pu[..., on] = np.sqrt(np.maximum(1 - z, lowest_pu**2))
        return inverters.q_target(vm_pu, np.zeros(len(on)), controls)[..., on]

    slope = inverters.q_limit_mvar[on] * curve.steepest / np.abs(curve.share).max()
    rate = np.eye(len(slope)) / curve.tau_s
    system = LureSystem(
        A=-rate,
        G=rate,
        H=-S[on],
        C=-S[knowledge.metered],
        phi=droop,
        slope_max=slope if curve.squared else slope / (2 * lowest_pu),
    )
    certificate = closed_form(system, 0.0)
    if certificate is None:
        raise DesignError(
            f"observer-bank on {knowledge.feeder.name}: the inverters' loop has no certificate of "
            "stability; look for branches with a negative reactance, or use a flatter "
            "inverters.curve"
        )
    return certificate.P


def _judge(
    surprise_pu: FloatArray, covariance: FloatArray, left_out: IntArray, tied: IntArray
) -> tuple[int, BoolArray]:
    """Pick one of the equally consistent rows of ``left_out``, and find the meters that are off.

    Rows tie where meters say nothing about the state, as with no inverters; the one that explains
    most of the misfit wins. An excluded meter is off if it is far from what the model and the kept
    meters together predict for it. A liar among the kept could frame it, so it must also be off
    under the row that explains most of all.
    """
    precision = np.linalg.inv(covariance)
    weighted = precision @ surprise_pu
    spreads = np.linalg.inv(precision[left_out[:, :, None], left_out[:, None, :]])
    deviations = np.einsum("sij,sj->si", spreads, weighted[left_out])
    explained = (deviations * weighted[left_out]).sum(axis=1)

    def off(row: int) -> BoolArray:
        # If the kept meters fit badly too, the model is worse than assumed.
        misfit = (surprise_pu @ weighted - explained[row]) / (len(weighted) - left_out.shape[1])
        sigma_pu = np.sqrt(spreads[row].diagonal() * max(misfit, 1.0))
        flags = np.zeros(len(weighted), dtype=bool)
        flags[left_out[row]] = np.abs(deviations[row]) > _SUSPECT_SIGMAS * sigma_pu
        return flags

    choice = int(tied[np.argmax(explained[tied])])
    return choice, off(choice) & off(int(np.argmax(explained)))
