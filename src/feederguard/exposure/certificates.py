"""Upper bounds: certificates on the difference of two states.

For any weights ``w`` on the rows, a port's voltage is ``w @ (rows @ u) + rest @ u``, with
``rest = rows[port] - w @ rows``. If every meter sees no difference, the errors bound both terms.
Each meter that is void adds a known amount: its rows may go to their reach, and its powers to the
ends of their ranges.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.exposure.model import Metering, Model


class Certificates(NamedTuple):
    """With the meters A void, the port's exposure is at most ``base + added[:, A].sum(axis=1)``."""

    base: FloatArray
    """Shape (certificates,)."""
    added: FloatArray
    """Shape (certificates, meters)."""

    @classmethod
    def of(cls, model: Model, port: int, weights: FloatArray, reach: FloatArray) -> Certificates:
        """One for each row of ``weights``, given a true bound ``reach`` on each of the rows."""
        rest, size = np.abs(model.rows[port] - weights @ model.rows), np.abs(weights)
        starts = np.searchsorted(model.row_meter, np.arange(model.meters))
        spoilt = np.add.reduceat(size * np.maximum(reach - model.row_error, 0), starts, axis=1)
        return cls(size @ model.row_error + rest @ model.entry_error, spoilt + model.widening(rest))

    def joined(self, more: Certificates) -> Certificates:
        """Both collections as one."""
        return Certificates(np.r_[self.base, more.base], np.vstack([self.added, more.added]))

    def bounds(self, void: BoolArray) -> FloatArray:
        """Each certificate's bound with exactly these meters void."""
        return self.base + self.added @ void


def _if_unspoilt(
    model: Model, metering: Metering, void: int, errors: FloatArray, rest: FloatArray
) -> FloatArray:
    """The bounds of certificates whose weighted rows hold, whichever ``void`` meters lie in power.

    Args:
        model: The linear model.
        metering: The meters.
        void: How many capturable meters may see a difference.
        errors: ``|w| @ row_error``, for each certificate.
        rest: What the weights leave of the port's row: shape (certificates, entries).
    """
    widening = model.widening(np.abs(rest))
    largest = -np.sort(-widening[:, metering.capturable], axis=1)[:, :void]
    return errors + np.abs(rest) @ model.entry_error + widening @ ~metering.present + largest.sum(1)


def vote(model: Model, metering: Metering, void: int, port: int) -> tuple[float, IntArray]:
    """Bound a port by one voltage reading at a time: of ``void + 1`` meters, one must hold.

    Returns:
        The bound, and each installed meter's best row, from the most telling to the least.
    """
    rows = np.flatnonzero(metering.present[model.row_meter])
    rest = model.rows[port] - model.rows[rows]
    bounds = _if_unspoilt(model, metering, void, model.row_error[rows], rest)
    order = np.argsort(bounds, kind="stable")
    order = order[np.sort(np.unique(model.row_meter[rows[order]], return_index=True)[1])]
    trusted = metering.trusted[model.row_meter[rows[order]]]
    alone = _if_unspoilt(model, metering, void, np.zeros(1), model.rows[port, None])
    valid = np.r_[bounds[order][trusted], bounds[order][~trusted][void:], alone]
    return float(valid.min()), rows[order]
