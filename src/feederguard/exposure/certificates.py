"""Upper bounds: certificates on the difference of two states.

For any weights ``w`` on the rows, a port's voltage is ``w @ (rows @ u) + rest @ u``, with
``rest = rows[port] - w @ rows``. If every meter sees no difference, the errors bound both terms.
Each meter that is void adds a known amount: its rows may go to their reach, and its powers to the
ends of their ranges.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.exposure.model import Metering, Model, Room


class CertificatePool(NamedTuple):
    """With the meters A void, the port's exposure is at most ``base + added[:, A].sum(axis=1)``."""

    base: FloatArray
    """Shape (certificates,)."""
    added: FloatArray
    """Shape (certificates, meters)."""

    @classmethod
    def of(
        cls, model: Model, port: int, weights: FloatArray, reach: FloatArray, room: Room = (-1, 1)
    ) -> CertificatePool:
        """One for each row of ``weights``, given a true bound ``reach`` on each of the rows."""
        rest, widening = model.most(model.rows[port] - weights @ model.rows, room)
        size, starts = np.abs(weights), np.searchsorted(model.row_meter, np.arange(model.meters))
        spoilt = np.add.reduceat(size * np.maximum(reach - model.row_error, 0), starts, axis=1)
        return cls(size @ model.row_error + rest, spoilt + widening)

    def joined(self, more: CertificatePool) -> CertificatePool:
        """Both collections as one."""
        return CertificatePool(np.r_[self.base, more.base], np.vstack([self.added, more.added]))

    def bounds(self, void: BoolArray) -> FloatArray:
        """Each certificate's bound with exactly these meters void."""
        return self.base + self.added @ void


def vote(model: Model, metering: Metering, void: int, port: int) -> tuple[float, IntArray]:
    """Bound a port by one reading at a time: of ``void + 1`` meters, one must hold.

    Each of these certificates allows for the ``void`` meters whose powers would widen it most.

    Returns:
        The bound, and each installed meter's best row, from the most telling to the least.
    """
    rows = np.flatnonzero(metering.present[model.row_meter])
    rest, widening = model.most(model.rows[port] - model.rows[rows])
    largest = -np.sort(-widening[:, metering.capturable], axis=1)[:, :void]
    bounds = model.row_error[rows] + rest + widening @ ~metering.present + largest.sum(axis=1)
    order = np.argsort(bounds, kind="stable")
    order = order[np.sort(np.unique(model.row_meter[rows[order]], return_index=True)[1])]
    trusted = metering.trusted[model.row_meter[rows[order]]]
    valid = np.r_[bounds[order][trusted], bounds[order][~trusted][void:], model.row_reach[port]]
    return float(valid.min()), rows[order]
