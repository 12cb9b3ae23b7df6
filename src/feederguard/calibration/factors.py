"""Factor analysis with known loadings: a residual is ``r = B x + noise``.

``B`` is what each unknown cause does to the readings. With the variances ``w`` of the causes and
``R`` of the noise, the precision is ``Ω = (B w Bᵀ + R)⁻¹``, applied by Woodbury's identity. Rows of
residuals lie along the last axis. The variances are learnt by MacKay's evidence approximation.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from feederguard._base.arrays import BoolArray, FloatArray, IntArray

_LEARNING_ROUNDS = 8
_PRIOR_STEPS = 4  # the stated variances weigh as much as this many steps
_HUBER_ROUNDS, _REDESCENDING_ROUNDS = 6, 2
_OUTLIER_SIGMAS = 2.5


class FactorModel:
    """The Gaussian model of one row of residuals.

    Attributes:
        gain: ``w Bᵀ Ω``, from the residuals to the causes' posterior mean.
        diagonal: That of ``Ω``.
    """

    def __init__(self, loadings: FloatArray, causes: FloatArray, noise: FloatArray) -> None:
        self.loadings, self.causes, self.noise = loadings, causes, noise
        scaled = loadings * np.sqrt(causes) / np.sqrt(noise)[:, None]
        normal = scaled.T @ scaled + np.eye(len(causes))
        solved = cho_solve(cho_factor(normal, check_finite=False), scaled.T, check_finite=False)
        self.gain = np.sqrt(causes)[:, None] * solved / np.sqrt(noise)
        leverage = solved * scaled.T
        self._resolved = leverage.sum(axis=1)
        self.diagonal = np.maximum(1 - leverage.sum(axis=0), 1e-12) / noise

    def weigh(self, residuals: FloatArray) -> FloatArray:
        """``Ω r``."""
        return (residuals - residuals @ self.gain.T @ self.loadings.T) / self.noise

    def left_out(self, residuals: FloatArray) -> FloatArray:
        """Each residual less what all the others predict for it."""
        return self.weigh(residuals) / self.diagonal

    def block(self, rows: IntArray) -> FloatArray:
        """``Ω`` among these readings."""
        absorbed = self.loadings[rows] @ self.gain[:, rows]
        return (np.eye(len(rows)) - absorbed) / self.noise[rows, None]

    def filled(self, residuals: FloatArray, present: BoolArray) -> FloatArray:
        """With each reading that is not present replaced by what the step's others predict."""
        filled = np.where(present, residuals, 0.0)
        gaps = np.flatnonzero(~present.all(axis=1))
        for step, weighted in zip(gaps, self.weigh(filled[gaps]), strict=True):
            rows = np.flatnonzero(~present[step])
            filled[step, rows] = -np.linalg.solve(self.block(rows), weighted[rows])
        return filled

    @classmethod
    def learnt(
        cls, loadings: FloatArray, residuals: FloatArray, present: BoolArray, noise: float
    ) -> FactorModel:
        """The model of series whose mean is zero, from causes of variance 1 and this noise.

        A meter that lies, or whose record is wrong, gets a large noise and so little weight.
        """
        steps, counts = len(residuals), present.sum(axis=0)
        apart = (residuals - np.median(residuals, axis=1, keepdims=True)) * present
        model = cls(loadings, np.ones(loadings.shape[1]), noise + (apart**2).sum(axis=0) / counts)
        for round_ in range(_LEARNING_ROUNDS):
            if round_ % 4 == 0:
                residuals = model.filled(residuals, present)
            fitted = residuals @ model.gain.T
            squares = (fitted**2).sum(axis=0) / np.maximum(model._resolved, 1e-12)
            left = ((residuals - fitted @ loadings.T) ** 2).sum(axis=0)
            left /= model.diagonal * model.noise
            model = cls(
                loadings,
                (squares + _PRIOR_STEPS) / (steps + _PRIOR_STEPS),
                (left + _PRIOR_STEPS * noise) / (counts + _PRIOR_STEPS),
            )
        return model

    @classmethod
    def robust(cls, loadings: FloatArray, residual: FloatArray, noise: FloatArray) -> FactorModel:
        """The model of one row, in which an outlier's noise is raised until it is none.

        This is iteratively reweighted least squares. Huber's weights come first: their loss is
        convex, so the majority prevails. Then weights that redescend take the outliers' pull away.
        """
        causes = np.ones(loadings.shape[1])
        model = cls(loadings, causes, noise)
        for _ in range(_HUBER_ROUNDS):
            sigmas = abs(model.weigh(residual)) * model.noise / np.sqrt(noise)
            if sigmas.max() < _OUTLIER_SIGMAS:
                break
            model = cls(loadings, causes, noise * np.maximum(sigmas, 1))
        for _ in range(_REDESCENDING_ROUNDS):
            expected = noise + np.maximum(1 / model.diagonal - model.noise, 0)
            excess = np.maximum(model.left_out(residual) ** 2 - _OUTLIER_SIGMAS**2 * expected, 0)
            model = cls(loadings, causes, noise + excess * np.sqrt(1 + excess / expected))
        return model
