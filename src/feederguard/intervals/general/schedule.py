"""The order of the fixed-point iteration over certificates. It affects only width and time."""

from enum import Enum

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.intervals.liar_sets import MOST_LIARS

# A kind is repeated while each round shrinks the mean width below a share of what it was. Narrow
# intervals converge fast, and get the first share; wide ones converge slowly, and get the second.
_NARROW_PU, _SETTLED_NARROW, _SETTLED_WIDE = 0.05, 0.65, 0.93
_MATTERS = 0.05  # imaginary parts are refined while they add this share to a magnitude's width


class CertificateKind(Enum):
    """The pool for the imaginary parts, that for the real parts, or the disjoint certificates."""

    IMAGINARY, REAL, DISJOINT = range(3)


class Schedule:
    """The cheap disjoint certificates first, and then the pools. ``kind`` is None at the end."""

    def __init__(self, liars: int) -> None:
        self.kind: CertificateKind | None = CertificateKind.DISJOINT
        self._has_pools, self._total, self._imaginary = liars <= MOST_LIARS, np.inf, np.inf

    def advance(self, voltage: FloatArray) -> None:
        """Choose the next kind, from the voltages' present intervals of shape (n, 2, 2)."""
        real, imaginary = (voltage[..., 1] - voltage[..., 0]).mean(axis=0)
        before, self._imaginary = self._imaginary, imaginary
        if self.kind is CertificateKind.IMAGINARY:
            # The imaginary part widens a magnitude by about its squared radius.
            matters = imaginary**2 / 4 > _MATTERS * real
            if not (matters and imaginary < _SETTLED_WIDE * before):
                self.kind = CertificateKind.REAL
            return
        narrow, before, self._total = real < _NARROW_PU, self._total, real + imaginary
        gains = self._total < before * (_SETTLED_NARROW if narrow else _SETTLED_WIDE)
        if self.kind is CertificateKind.REAL:
            self.kind = CertificateKind.IMAGINARY if gains and not narrow else None
        elif not gains:
            self.kind = CertificateKind.IMAGINARY if self._has_pools else None
