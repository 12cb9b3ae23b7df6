"""Upper bounds on the difference of two states, by weak duality.

For any weights ``w`` on the rows, a port's voltage is ``w @ (rows @ u) + rest @ u``, with
``rest = rows[port] - w @ rows``. If all meters' constraints hold, the errors bound both terms. Each
relaxed meter adds a known amount: its rows may go to their bounds, and its powers to the ends of
their ranges.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.exposure.model import FULL, Domain, Metering, Model


class CertificatePool(NamedTuple):
    """With the meters A relaxed, the exposure is at most ``base + added[:, A].sum(axis=1)``."""

    base: FloatArray  # (certificates,)
    added: FloatArray  # (certificates, meters)

    @classmethod
    def of(
        cls, model: Model, port: int, weights: FloatArray, row_max: FloatArray, box: Domain = FULL
    ) -> CertificatePool:
        """One for each row of ``weights``, given a true bound ``row_max`` on each of the rows."""
        rest, widening = model.support(model.rows[port] - weights @ model.rows, box)
        size, starts = np.abs(weights), np.searchsorted(model.row_meter, np.arange(model.meters))
        by_rows = np.add.reduceat(size * np.maximum(row_max - model.row_error, 0), starts, axis=1)
        return cls(size @ model.row_error + rest, by_rows + widening)

    def joined(self, more: CertificatePool) -> CertificatePool:
        """Both collections as one."""
        return CertificatePool(np.r_[self.base, more.base], np.vstack([self.added, more.added]))

    def bounds(self, relaxed: BoolArray) -> FloatArray:
        """Each certificate's bound with exactly these meters relaxed."""
        return self.base + self.added @ relaxed


def single_reading_bound(
    model: Model, metering: Metering, relaxed: int, port: int
) -> tuple[float, IntArray]:
    """Bound a port by one reading at a time: of any ``relaxed + 1`` meters, one is enforced.

    Each of these certificates allows for the ``relaxed`` meters whose powers would widen it most.
    Returns the bound, and each installed meter's best row, from the tightest to the loosest.
    """
    rows = np.flatnonzero(metering.present[model.row_meter])
    rest, widening = model.support(model.rows[port] - model.rows[rows])
    largest = -np.sort(-widening[:, metering.capturable], axis=1)[:, :relaxed]
    bounds = model.row_error[rows] + rest + widening @ ~metering.present + largest.sum(axis=1)
    order = np.argsort(bounds, kind="stable")
    order = order[np.sort(np.unique(model.row_meter[rows[order]], return_index=True)[1])]
    trusted = metering.trusted[model.row_meter[rows[order]]]
    valid = np.r_[bounds[order][trusted], bounds[order][~trusted][relaxed:], model.row_max[port]]
    return float(valid.min()), rows[order]
