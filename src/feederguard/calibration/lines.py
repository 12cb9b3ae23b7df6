"""A factor on the impedance of each line type, by generalised least squares on the fluctuations.

A line whose impedance is ``1 + ε`` times the model's acts like the model's, with ``ε`` times its
current fed in at its start and out at its end. Where Q is not read, the power factor is fitted too.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feederguard.calibration.measurements import MIN_GAIN_STEPS
from feederguard.calibration.regression import independent_share
from feederguard.calibration.residuals import Residuals
from feederguard.grid.network.ports import voltage_between

UNTYPED = ""
_PRIOR_STD = 0.5
_LEAST_CHANGE, _CLEAR_SIGMAS, _MOST_ERROR = 0.08, 4.0, 0.05
_MOST_SOLVES = 1500


@dataclass(frozen=True)
class LineFit:
    factor: float
    error: float

    @property
    def differs(self) -> bool:
        return abs(self.factor - 1) >= max(_LEAST_CHANGE, _CLEAR_SIGMAS * self.error)

    @property
    def is_fixed(self) -> bool:
        """Whether the readings tell the factor closely enough to use it."""
        return self.error <= _MOST_ERROR and self.factor > 2 * _LEAST_CHANGE


def fit_lines(residuals: Residuals) -> dict[str, LineFit]:
    """The evidence of each line type. Lines without one count as the type ``UNTYPED``."""
    feeder, measured, lines = residuals.feeder, residuals.measured, residuals.feeder.network.lines
    if len(residuals.values) < MIN_GAIN_STEPS or not measured.fixes_gains or not lines.names:
        return {}
    of_line = [feeder.line_types.get(name, UNTYPED) for name in lines.names]
    types, kind = np.unique(of_line, return_inverse=True)
    steps = list(residuals.states)[:: -(-len(types) * len(residuals.states) // _MOST_SOLVES)]
    along = voltage_between(lines.start, lines.end, feeder.network.size)
    places, currents = (np.arange(len(lines.line)), kind[lines.line]), []
    for step in steps:
        through = lines.admittance @ (along @ residuals.states[step])
        currents.append(along.T @ sparse.csc_array((through, places), (len(through), len(types))))
    rows = len(residuals.counts)
    by_type = residuals.response(None, sparse.hstack(currents))[:rows].reshape(rows, len(steps), -1)
    state = np.zeros((feeder.sensitivities.by_state.shape[1], len(steps)))
    inferred = measured.reads_p & ~measured.reads_q
    state[feeder.size : 2 * feeder.size] = (residuals.power[steps].real.clip(0) * inferred).T
    by_power_factor = residuals.response(sparse.csc_array(state))[:rows, :, None]
    effects = np.concatenate([by_type, by_power_factor], axis=2).T
    effects -= effects.mean(axis=1, keepdims=True)

    weighted, observed = residuals.model.weigh(effects), residuals.fluctuations[steps]
    normal = np.tensordot(weighted, effects, ((1, 2), (1, 2)))
    covariance = np.linalg.inv(normal + np.eye(len(effects)) / _PRIOR_STD**2)
    changes = covariance @ np.tensordot(weighted, observed)
    # The sandwich estimate holds even where the weights are wrong.
    scores = covariance @ (weighted * (observed - np.tensordot(changes, effects, 1))).sum(axis=2)
    sandwich = [row @ row / independent_share(row) for row in scores]
    errors = np.sqrt(np.maximum(covariance.diagonal(), sandwich))
    fits = map(LineFit, (1 + changes).tolist(), errors.tolist())
    return dict(zip(types.tolist(), fits, strict=False))
