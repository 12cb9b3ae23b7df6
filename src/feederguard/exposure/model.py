"""The linear measurement model on which exposure is defined."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from feederguard._base.arrays import BoolArray, FloatArray, IntArray

Domain = tuple[FloatArray | float, FloatArray | float]
"""The lowest and the highest value of each entry of ``u``, with 0 between them."""
FULL = -1.0, 1.0


@dataclass(frozen=True, eq=False)
class Model:
    """What the meters read of half the difference of two states.

    The unknown ``u`` has an entry for each port's P, each port's Q and each source's voltage. It
    is half the states' difference, as a share of half the entry's range, so it lies in [-1, 1].
    A meter's constraints are that ``|rows @ u|`` is within ``row_error`` in each of its rows,
    and ``|u|`` within ``entry_error`` at each entry that it reads directly.

    Attributes:
        rows: The sensitivities to ``u``, of shape (rows, entries). The ports' voltages come first,
            in pu; the substation's readings follow.
        row_meter: The meter that reads each row, ascending.
        row_error: The bound on an honest reading's error, in the row's unit.
        entry_meter: The meter that reads each entry; any, where ``entry_error`` is 1.
        entry_error: The bound on an honest reading's error as a share, and 1 where none is read.
        ports: How many of the rows are the voltages of customers.
    """

    rows: FloatArray
    row_meter: IntArray
    row_error: FloatArray
    entry_meter: IntArray
    entry_error: FloatArray
    ports: int

    @cached_property
    def meters(self) -> int:
        """The number of meters, counting those that could be added."""
        return int(self.row_meter[-1]) + 1

    @cached_property
    def row_max(self) -> FloatArray:
        """The largest magnitude of each row over all ``u``, with no meter's constraint."""
        return np.abs(self.rows).sum(axis=1)

    def residuals(self, u: FloatArray) -> FloatArray:
        """Each meter's largest normalised residual for ``u``. Up to 1, its constraints hold."""
        residuals = np.zeros(self.meters)
        np.maximum.at(residuals, self.row_meter, np.abs(self.rows @ u) / self.row_error)
        np.maximum.at(residuals, self.entry_meter, np.abs(u) / self.entry_error)
        return residuals

    def support(self, weights: FloatArray, domain: Domain = FULL) -> tuple[FloatArray, FloatArray]:
        """The support function: the maximum of ``w @ u`` for each row ``w`` of ``weights``.

        Returns the maxima while all direct readings of ``u`` hold, and what relaxing each meter
        adds to them, of shape (rows of ``weights``, meters).
        """
        limit = np.where(weights > 0, domain[1], -domain[0])
        size, enforced = np.abs(weights), np.minimum(limit, self.entry_error)
        return (size * enforced).sum(axis=1), (size * (limit - enforced)) @ self._entries_of_meter

    @cached_property
    def _entries_of_meter(self) -> sparse.csr_array:
        entries = len(self.entry_error)
        cells = np.arange(entries), self.entry_meter
        return sparse.csr_array((np.ones(entries), cells), (entries, self.meters))


@dataclass(frozen=True, eq=False)
class Metering:
    """Which meters there are, and which of them can be captured.

    Attributes:
        present: Per meter of the model, whether it is installed.
        trusted: Per meter, whether it is installed and cannot be captured.
    """

    present: BoolArray
    trusted: BoolArray

    @cached_property
    def capturable(self) -> BoolArray:
        """The meters that are installed and not trusted."""
        return self.present & ~self.trusted

    def trusting(self, *meters: int) -> Metering:
        """The same, with these meters installed and trusted."""
        added = np.isin(np.arange(len(self.present)), meters)
        return replace(self, present=self.present | added, trusted=self.trusted | added)
