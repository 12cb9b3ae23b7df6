"""Transformers' taps: a wrong one shifts all voltages behind it, by a whole number of steps.

A transformer's shift is the generalised least-squares estimate ``aᵀ Ω m / aᵀ Ω a`` from the lasting
residuals ``m``, where ``a`` marks its meters. The median of those meters takes the place of their
mean, so that a few liars among them do not matter. Taps are moved one by one, the clearest first.
"""

from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.calibration.factors import FactorModel
from feederguard.calibration.residuals import Residuals
from feederguard.grid.records.supply import Supplied

_MOVING_CHI2 = 12.0
_FIT_SIGMAS, _FIT_STEPS = 3.0, 0.4  # a position must fit the shift to within both
_ROUNDS = 4


@dataclass(frozen=True)
class TapFit:
    """One transformer's evidence.

    Attributes:
        supplied: The transformer, with its rows.
        shift_pu: How far those are from the model with the tap as recorded.
        error_pu: The standard error of that.
        nearest: The position that explains the shift best.
        chi2: How much better than the recorded position.
        fits: Whether it leaves no more than chance would.
        backers: How many meters are nearer to it than to the recorded position.
        forgeable: Whether the backers could all be liars.
        contested: Whether M liars could have tipped the count. Where powers are unread, a load
            can make as many honest meters seem to back them.
    """

    supplied: Supplied
    shift_pu: float
    error_pu: float
    nearest: float
    chi2: float
    fits: bool
    backers: int
    forgeable: bool
    contested: bool

    @property
    def moves(self) -> bool:
        """Whether the tap is proposed."""
        return self.chi2 >= _MOVING_CHI2 and self.fits and not self.contested

    @property
    def resolves_a_step(self) -> bool:
        return (self.supplied.tap.step / self.error_pu) ** 2 >= _MOVING_CHI2


class _Shifts:
    """The lasting residuals, less the effect of the taps that have been moved so far."""

    def __init__(self, residuals: Residuals) -> None:
        self._residuals, self.left = residuals, residuals.typical.copy()
        self._vm_pu, self.taken_pu = residuals.modelled_pu.mean(axis=0), dict[str, float]()

    def refit(self) -> None:
        variance = self._residuals.measured.vm_error_pu**2 / 3
        model, self._noise = self._residuals.lasting(self.left, variance)
        self._model: FactorModel = model
        self._causes = model.gain @ self.left

    def _shift_pu(self, supplied: Supplied, ratio: FloatArray | float) -> FloatArray:
        factor = (np.asarray(ratio) / supplied.tap.ratio) ** supplied.exponent
        return self._vm_pu[supplied.places].mean() * (factor - 1)

    def fit(self, supplied: Supplied) -> TapFit:
        residuals, model, (tap, rows, _) = self._residuals, self._model, supplied
        weights, loadings = 1 / model.noise[rows], model.loadings[rows]
        left = self.left[rows] - loadings @ self._causes
        precision = max(weights.sum() - weights @ loadings @ model.gain[:, rows].sum(axis=1), 1e-6)
        # What the fit of the causes has absorbed of the shift is given back to each row.
        shifts = left + weights @ left * (1 / precision - 1 / weights.sum())
        shifts += self.taken_pu.get(tap.name, 0.0)
        ports, own = residuals.ports_of(rows), rows < len(residuals.ports)
        meters = np.unique(residuals.feeder.meter_of[ports], return_inverse=True)[1]
        by_meter = np.bincount(meters, shifts[own]) / np.bincount(meters)
        trusted = np.r_[shifts[own][residuals.measured.trusted[ports]], shifts[~own]]
        shift_pu = float(np.median(np.r_[by_meter, shifts[~own]]))
        outside = max(1 / precision - 1 / weights.sum(), 0)
        error_pu = float(np.sqrt(outside + self._noise[rows].mean() / max(len(by_meter), 1)))
        positions = np.array(tap.positions())
        nearest = float(positions[abs(self._shift_pu(supplied, positions) - shift_pu).argmin()])
        moved_pu = float(self._shift_pu(supplied, nearest))
        backers, vouching = (int((abs(s - moved_pu) < abs(s)).sum()) for s in (by_meter, trusted))
        tolerance = max(_FIT_SIGMAS * error_pu, residuals.measured.vm_error_pu)
        liars = 0 if vouching else residuals.measured.liars
        margin, doubted = (
            2 * backers - len(by_meter),
            liars * (2 - residuals.measured.reads_p[ports].sum() / max(len(ports), 1)),
        )
        return TapFit(
            supplied,
            shift_pu,
            error_pu,
            nearest,
            chi2=(shift_pu**2 - (shift_pu - moved_pu) ** 2) / error_pu**2,
            fits=abs(shift_pu - moved_pu) <= min(tolerance, _FIT_STEPS * tap.step),
            backers=backers + vouching * (not backers),
            forgeable=backers <= liars and not vouching,
            contested=bool(margin <= doubted and not (margin == backers <= liars)),
        )

    def settle(self, fit: TapFit) -> bool:
        """Put a tap where its evidence says. Returns whether that is a change."""
        name, rows = fit.supplied.tap.name, fit.supplied.places
        taken_pu = float(self._shift_pu(fit.supplied, fit.nearest)) * fit.moves
        if change_pu := taken_pu - self.taken_pu.get(name, 0.0):
            self.taken_pu[name] = taken_pu
            self.left[rows] -= change_pu
            self._causes -= change_pu * self._model.gain[:, rows].sum(axis=1)
        return bool(change_pu)


def fit_taps(residuals: Residuals, transformers: list[Supplied]) -> list[TapFit]:
    """Each transformer's evidence, with the others at the positions that theirs gives."""
    if not transformers:
        return []
    shifts, fits = _Shifts(residuals), dict[str, TapFit]()
    for _ in range(_ROUNDS):
        shifts.refit()
        changed = False
        # One large transformer is a likelier cause than the many small ones behind it.
        fits = {supplied.tap.name: shifts.fit(supplied) for supplied in transformers}
        for fit in sorted(fits.values(), key=lambda fit: (-fit.backers, -fit.chi2)):
            if (tap := fit.supplied.tap).ratio != fit.nearest or tap.name in shifts.taken_pu:
                fits[tap.name] = shifts.fit(fit.supplied)
                changed |= shifts.settle(fits[tap.name])
        if not changed:
            break
    return list(fits.values())
