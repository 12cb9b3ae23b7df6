"""Phase identification: on which phase do the other meters best predict a customer's voltage?

For each phase, the prediction is the power flow's voltage there, corrected by the causes that the
*other* meters' residuals show. A constant and the customer's own power are regressed out, so
offsets, constant lies and its service cable do not matter. With the errors ``s`` that are left
over ``n`` independent steps, twice the log-likelihood ratio of two phases is ``2 n ln(s₁ / s₂)``.
The constant adds a little: a bias on one phase and none on the other takes a lie to explain.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.calibration.factors import FactorModel
from feederguard.calibration.measurements import MIN_PHASE_STEPS
from feederguard.calibration.regression import independent_share, unexplained
from feederguard.calibration.residuals import Residuals

# A move takes this lead, a likelihood ratio of 400, and this ratio of errors. Unread powers make
# errors that are no noise, so each rises with their share, to its second value.
_MOVING_CHI2, _MOVING_FACTOR = (12.0, 20.0), (1.02, 1.42)
_CONFIRMING_CHI2 = 5.0  # a likelihood ratio of 12
_FEW_STEPS_CHI2, _FEW_STEPS = 4.0, 12  # a further lead, which fades with more steps than these
_LIE_CHI2 = 9.0  # the most that a bias counts against a phase
_MAX_MOVES = 3


@dataclass(frozen=True)
class PhaseFit:
    """One customer's evidence.

    Attributes:
        errors_pu: The standard deviation that is left on each phase.
        bias_chi2: What the lasting error on each phase counts against it.
        steps: The effective number of steps behind that.
        unread_share: Of the feeder's powers.
    """

    errors_pu: FloatArray
    bias_chi2: FloatArray
    steps: float
    unread_share: float

    @property
    def best(self) -> int:
        return int((2 * self.steps * np.log(self.errors_pu) + self.bias_chi2).argmin())

    def lead(self, phase: int, other: int) -> float:
        """Twice the log-likelihood ratio of one phase against another."""
        varying = 2 * self.steps * np.log(self.errors_pu[other] / self.errors_pu[phase])
        return float(varying + self.bias_chi2[other] - self.bias_chi2[phase])

    def confirms(self, phase: int) -> bool:
        others = (other for other in range(len(self.errors_pu)) if other != phase)
        return min(self.lead(phase, other) for other in others) >= _CONFIRMING_CHI2

    def rules_out(self, phase: int) -> bool:
        best, errors = self.best, self.errors_pu
        chi2, factor = (
            np.interp(self.unread_share, (0, 1), v) for v in (_MOVING_CHI2, _MOVING_FACTOR)
        )
        clear = self.lead(best, phase) >= chi2 + _FEW_STEPS_CHI2 * min(_FEW_STEPS / self.steps, 1)
        return bool(clear and errors[phase] >= factor * errors[best])

    def choice(self, recorded: int, guess: bool) -> int:
        """The best phase if it is clearly so; with ``guess``, if the recorded one is ruled out."""
        moves = self.rules_out(recorded) and (guess or self.confirms(self.best))
        return self.best if moves else recorded


def _errors(residuals: Residuals, model: FactorModel, values: FloatArray) -> FloatArray:
    """The movable rows of ``values`` less the causes that the other rows show, on each phase."""
    rows, changes = residuals.movable, residuals.loadings_by_phase
    gain = model.gain[: len(changes)]
    # Leaving a reading out is the same as replacing it by what the others predict.
    own_share = np.einsum("kcp,kc->cp", changes, gain[:, rows])
    causes = np.tensordot(values @ gain.T, changes, 1)
    return model.left_out(values)[..., rows, None] * (1 + own_share) - causes


def _bias_chi2(residuals: Residuals) -> FloatArray:
    model, noise = residuals.lasting(residuals.typical, residuals.measured.vm_error_pu**2 / 3)
    bias_pu = _errors(residuals, model, residuals.typical) - residuals.by_phase.mean(axis=0)
    variance = noise + np.maximum(1 / model.diagonal - model.noise, 0)
    return np.minimum(bias_pu**2 / variance[residuals.movable, None], _LIE_CHI2)


def fit_phases(residuals: Residuals) -> dict[int, PhaseFit]:
    """By port, the evidence of each movable customer that has enough readings."""
    rows, measured = residuals.movable, residuals.measured
    if not len(rows) or len(residuals.values) < MIN_PHASE_STEPS:
        return {}
    errors = _errors(residuals, residuals.model, residuals.fluctuations) - residuals.by_phase
    # Unread powers bias each phase by an amount of its own.
    bias_chi2 = _bias_chi2(residuals) * (1 - measured.unread_share) ** 2
    fits = {}
    for place, row in enumerate(rows):
        port, present = residuals.ports.item(row), residuals.present[:, row]
        if present.sum() >= MIN_PHASE_STEPS:
            left = unexplained(errors[present, place], residuals.power[present, port].real)
            errors_pu = left.std(axis=0) + 1e-9
            steps = (len(left) - 2) * independent_share(left[:, errors_pu.argmin()])
            fits[port] = PhaseFit(errors_pu, bias_chi2[place], steps, measured.unread_share)
    return fits


def clearest_moves(
    residuals: Residuals,
    fits: Mapping[int, PhaseFit],
    recorded: Mapping[int, int],
    moves: Counter[int],
    guess: bool,
) -> dict[int, int]:
    """The changes of phase with at least half the clearest one's evidence, also back to the record.

    The others wait, since a wrong neighbour blurs them. ``moves`` counts each port's changes.
    """
    leads = {}
    for port, fit in fits.items():
        now, choice = residuals.feeder.services[port].phase, fit.choice(recorded[port], guess)
        # A port that keeps changing is left on its recorded phase.
        if choice != now and (moves[port] < _MAX_MOVES or choice == recorded[port]):
            leads[port, choice] = max(fit.lead(choice, now), 0)
    most = max(leads.values(), default=0)
    chosen = {port: phase for (port, phase), lead in leads.items() if lead >= most / 2}
    moves.update(chosen.keys())
    return chosen
