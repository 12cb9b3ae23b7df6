"""Lower bounds from primal feasible points: pairs of states that M liars can make look alike."""

import numpy as np

from feederguard._base.arrays import FloatArray, IntArray
from feederguard.exposure.model import Metering, Model


class Pairs:
    """Every pair found so far, each kept as its ``u``. One pair bounds all ports at once.

    A pair may violate the constraints of ``relaxed`` = 2 M capturable meters. It is scaled down
    until it violates no others, so each pair gives a true bound under every metering.
    """

    def __init__(self, model: Model, relaxed: int) -> None:
        self._model, self._relaxed = model, relaxed
        self._u = [np.zeros(model.rows.shape[1])]
        self._rise, self._residuals = np.zeros((1, model.ports)), np.zeros((1, model.meters))

    def offer(self, u: FloatArray, metering: Metering, low: FloatArray) -> None:
        """Keep this pair if it raises any of the bounds ``low``, and raise them in place."""
        model, count = self._model, len(self._u)
        rise, residuals = np.abs(model.rows[: model.ports] @ u), model.residuals(u)
        attained = rise / self._divisor(residuals[None], metering)
        if (attained > low * (1 + 1e-6)).any():
            if count == len(self._rise):
                self._rise = np.vstack([self._rise] * 2)
                self._residuals = np.vstack([self._residuals] * 2)
            self._rise[count], self._residuals[count] = rise, residuals
            self._u.append(u)
            np.maximum(low, attained, out=low)

    def lower(self, metering: Metering) -> tuple[FloatArray, IntArray]:
        """Each port's lower bound in pu, and the number of the pair that shows it."""
        count = len(self._u)
        attained = self._rise[:count] / self._divisor(self._residuals[:count], metering)[:, None]
        return attained.max(axis=0), attained.argmax(axis=0)

    def lower_with_each(self, metering: Metering, meters: IntArray) -> FloatArray:
        """Lower bounds with each of these meters trusted in turn: shape (meters, ports)."""
        rise, residuals = self._rise[: len(self._u)], self._residuals[: len(self._u)]
        divisor, (low, best) = self._divisor(residuals, metering), self.lower(metering)
        lows = np.tile(low, (len(meters), 1))
        for row, meter in zip(lows, meters, strict=True):
            ports = np.flatnonzero(residuals[best, meter] > divisor[best] * (1 + 1e-6))
            further = np.maximum(divisor, residuals[:, meter])
            row[ports] = (rise[:, ports] / further[:, None]).max(axis=0)
        return lows

    def pair(self, number: int, metering: Metering) -> tuple[FloatArray, IntArray]:
        """A pair's ``u``, scaled down as needed, and the meters whose constraints it violates."""
        divisor = self._divisor(self._residuals[number, None], metering)
        residuals = self._residuals[number] / divisor * metering.capturable
        order = np.argsort(-residuals, kind="stable")[: self._relaxed]
        return self._u[number] / divisor, order[residuals[order] > 1 + 1e-6]

    def _divisor(self, residuals: FloatArray, metering: Metering) -> FloatArray:
        factor = residuals[:, metering.trusted].max(axis=1, initial=1.0)
        capturable = residuals[:, metering.capturable]
        if (rank := capturable.shape[1] - self._relaxed - 1) >= 0:
            factor = np.maximum(factor, np.partition(capturable, rank, axis=1)[:, rank])
        return factor
