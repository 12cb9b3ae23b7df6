"""Reversed and wrongly scaled powers: how strongly do the voltages answer to a meter's power?

With ``g`` the voltages' sensitivity to that power, ``gᵀ Ω r / gᵀ Ω g`` estimates its error in each
step. The slope of that on the reading is the multiplier less 1. A wrong service cable does the
same at the customer's own meter, so a multiplier other than -1 needs its neighbours to agree.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feederguard._base.arrays import FloatArray
from feederguard.calibration.measurements import MIN_GAIN_STEPS
from feederguard.calibration.regression import slope
from feederguard.calibration.residuals import Residuals
from feederguard.grid.network.nodal import SOLVE_COLUMNS

_CLEAR_SIGMAS = 5.0
_LEAST_FACTOR, _LEAST_UNSURE_FACTOR = 1.4, 4.0  # the lines, or unread powers, could explain less
_MOST_ERROR_SHARE = 0.1
_REVERSED_WITHIN = 0.5
_USUAL = np.array([2.0, 3, 4, 5, 10, 20, 100, 1000])


@dataclass(frozen=True)
class PowerFit:
    """The multiplier of a meter's powers and its standard error, from all meters and the others."""

    multiplier: float
    error: float
    by_others: float
    others_error: float

    @property
    def sigmas(self) -> float:
        return abs(self.multiplier - 1) / self.error

    @property
    def proposed(self) -> float | None:
        """A usual ratio if the estimate allows it; ``None`` if the cause could be another."""
        found, size = self.multiplier, abs(self.multiplier)
        if abs(found + 1) <= max(_REVERSED_WITHIN, 3 * self.error) and found <= -_REVERSED_WITHIN:
            return -1.0
        confirmed = abs(self.by_others - 1) >= _CLEAR_SIGMAS * self.others_error
        agreed = abs(self.by_others - found) <= max(3 * self.others_error, abs(found - 1) / 4)
        if not (confirmed and agreed and self.error <= _MOST_ERROR_SHARE * size):
            return None
        usual = np.r_[_USUAL, 1 / _USUAL]
        nearest = usual[abs(np.log(usual / size)).argmin()]
        close = abs(nearest - size) <= max(2 * self.error, _MOST_ERROR_SHARE * size)
        return float(np.sign(found) * float(f"{nearest:.4g}" if close else f"{size:.2g}"))


def fit_powers(residuals: Residuals, applied: FloatArray) -> dict[int, PowerFit]:
    """The evidence of each meter whose powers clearly have another effect than the model's.

    ``applied`` is what each meter's powers were multiplied by, which the result includes.
    """
    feeder, measured, power = residuals.feeder, residuals.measured, residuals.power
    meters = np.unique(feeder.meter_of[measured.reads_p])
    if len(power) < MIN_GAIN_STEPS or not len(meters):
        return {}
    ports, model, rows = np.arange(feeder.size), residuals.model, len(residuals.counts)
    summing = sparse.csc_array((1.0 * measured.reads_p, (ports, feeder.meter_of)))
    p_mw = power.real @ summing
    # Each port's P and Q per unit of its meter's P, as they usually go together.
    own = (p_mw - p_mw.mean(axis=0))[:, feeder.meter_of]
    pattern = (own * power).sum(axis=0) / ((own**2).sum(axis=0) + 1e-300)
    sources = sparse.csc_array((len(feeder.network.slack_vm_pu), summing.shape[1]))
    parts = (summing * part[:, None] for part in (pattern.real, pattern.imag))
    state, weighted = sparse.vstack([*parts, sources], "csc"), model.weigh(residuals.fluctuations)
    total_mw, found = abs(p_mw).sum(axis=1), {}
    for part in np.array_split(meters, -(-len(meters) // SOLVE_COLUMNS)):
        effects = residuals.response(state[:, part])[:rows].T
        for meter, effect, seen in zip(part.tolist(), effects, model.weigh(effects), strict=True):
            own_rows = np.flatnonzero(feeder.meter_of[residuals.ports] == meter)
            steps = residuals.present[:, own_rows].all(axis=1)
            score, weight = weighted[steps] @ effect, effect @ seen + 1e-300
            causes = p_mw[steps, meter], (total_mw - abs(p_mw[:, meter]))[steps]
            through = np.linalg.solve(model.block(own_rows), seen[own_rows])
            others = score - weighted[np.ix_(steps, own_rows)] @ through
            others /= max(weight - through @ seen[own_rows], 1e-9 * weight)
            if steps.sum() >= MIN_GAIN_STEPS:
                found[meter] = (*slope(score / weight, *causes), *slope(others, *causes))
    # Where all voltages answer too strongly, the lines are the likelier cause.
    common = (
        max(1 + np.median([fit[0] for fit in found.values()] or 0), 0.5) if len(found) > 4 else 1
    )
    if not measured.fixes_gains:
        found = {meter: (*fit[:3], np.inf) for meter, fit in found.items()}
        least, most = -_REVERSED_WITHIN, _LEAST_UNSURE_FACTOR
    else:
        least, most = 1 / _LEAST_FACTOR, _LEAST_FACTOR
    fits = {}
    for meter, (all_, error, by_others, doubt) in found.items():
        times = applied[meter] / common
        fits[meter] = PowerFit(
            times * (1 + all_), abs(times) * error, times * (1 + by_others), abs(times) * doubt
        )
    return {
        meter: fit
        for meter, fit in fits.items()
        if fit.sigmas >= _CLEAR_SIGMAS and not least < fit.multiplier < most
    }
