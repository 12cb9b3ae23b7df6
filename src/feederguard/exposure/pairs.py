"""Lower bounds: explicit pairs of states that look alike."""

from __future__ import annotations

import numpy as np

from feederguard._base.arrays import FloatArray, IntArray
from feederguard.exposure.model import Metering, Model


class Pairs:
    """Every pair found so far, each kept as its ``u``. One pair bounds all ports at once.

    A pair that too many meters could see is shrunk until they cannot, so each pair gives a true
    bound under every metering.

    Args:
        model: The linear model.
        void: How many capturable meters may see a difference: 2 M.
    """

    def __init__(self, model: Model, void: int) -> None:
        self._model, self._void = model, void
        self._u = [np.zeros(model.rows.shape[1])]
        self._rise, self._strain = np.zeros((1, model.ports)), np.zeros((1, model.meters))

    def offer(self, u: FloatArray, metering: Metering, low: FloatArray) -> None:
        """Keep this pair if it raises any of the bounds ``low``, and raise them in place."""
        model, count = self._model, len(self._u)
        rise, strain = np.abs(model.rows[: model.ports] @ u), model.strain(u)
        shown = rise / self._shrinking(strain[None], metering)
        if (shown > low * (1 + 1e-6)).any():
            if count == len(self._rise):
                self._rise, self._strain = (np.vstack([a, a]) for a in (self._rise, self._strain))
            self._rise[count], self._strain[count] = rise, strain
            self._u.append(u)
            np.maximum(low, shown, out=low)

    def lower(self, metering: Metering) -> tuple[FloatArray, IntArray]:
        """Each port's lower bound in pu, and the number of the pair that shows it."""
        count = len(self._u)
        shown = self._rise[:count] / self._shrinking(self._strain[:count], metering)[:, None]
        return shown.max(axis=0), shown.argmax(axis=0)

    def lower_with_each(self, metering: Metering, meters: IntArray) -> FloatArray:
        """Lower bounds with each of these meters trusted in turn: shape (meters, ports)."""
        rise, strain = self._rise[: len(self._u)], self._strain[: len(self._u)]
        shrinking, (low, best) = self._shrinking(strain, metering), self.lower(metering)
        lows = np.tile(low, (len(meters), 1))
        for row, meter in zip(lows, meters, strict=True):
            ports = np.flatnonzero(strain[best, meter] > shrinking[best] * (1 + 1e-6))
            further = np.maximum(shrinking, strain[:, meter])
            row[ports] = (rise[:, ports] / further[:, None]).max(axis=0)
        return lows

    def pair(self, number: int, metering: Metering) -> tuple[FloatArray, IntArray]:
        """A pair's ``u``, shrunk as needed, and the meters that see a difference."""
        shrinking = self._shrinking(self._strain[number, None], metering)
        strain = self._strain[number] / shrinking * metering.capturable
        order = np.argsort(-strain, kind="stable")[: self._void]
        return self._u[number] / shrinking, order[strain[order] > 1 + 1e-6]

    def _shrinking(self, strain: FloatArray, metering: Metering) -> FloatArray:
        factor = strain[:, metering.trusted].max(axis=1, initial=1.0)
        exposed = strain[:, metering.capturable]
        if (rank := exposed.shape[1] - self._void - 1) >= 0:
            factor = np.maximum(factor, np.partition(exposed, rank, axis=1)[:, rank])
        return factor
