"""How the power of each of OpenDSS's load models depends on its voltage."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feederguard._base.arrays import FloatArray

CONSTANT_IMPEDANCE, EXPONENTIAL, ZIP = 2, 4, 8
FIXED_Q = (6, 7)
"""In these models no multiplier and no shape acts on the reactive power."""
# Of P and of Q, the parts that are a constant power, current and impedance inside the band.
_POWER, _CURRENT, _IMPEDANCE = (1, 0, 0), (0, 1, 0), (0, 0, 1)
_INSIDE = {
    2: (_IMPEDANCE, _IMPEDANCE),
    3: (_POWER, _IMPEDANCE),
    5: (_CURRENT, _CURRENT),
    7: (_POWER, _IMPEDANCE),
}


@dataclass(frozen=True)
class LoadModel:
    """A load's model, with OpenDSS's names. Voltages are per unit of the load's own rating."""

    model: int
    vlowpu: float
    vminpu: float
    vmaxpu: float
    cvr: tuple[float, ...]
    """The exponents of P and Q in model 4."""
    zipv: tuple[float, ...]
    """The seven numbers of model 8."""
    kv: float
    """The rating of one leg: across its two nodes."""

    @property
    def properties(self) -> str:
        """As a script gives it to a load."""
        zipv = f" zipv=[{' '.join(map(str, self.zipv))}]" if self.zipv else ""
        return (
            f"kv={self.kv} model={self.model} vlowpu={self.vlowpu} vminpu={self.vminpu} "
            f"vmaxpu={self.vmaxpu} cvrwatts={self.cvr[0]} cvrvars={self.cvr[1]}{zipv}"
        )

    def rows(self, port_kv: float) -> list[tuple[FloatArray, FloatArray, FloatArray]]:
        """The edges, coefficients and exponents of ``VoltageLaws``, on a port of this base."""
        edges = np.maximum.accumulate([self.vlowpu, self.vminpu, self.vmaxpu])
        coefficients = self._coefficients()
        exponents = np.tile(np.arange(3.0), (4, 2, 1))
        if self.model == EXPONENTIAL:
            exponents[2, :, 0] = self.cvr
        ratio = port_kv / self.kv
        coefficients *= ratio**exponents
        rows = [(edges / ratio, coefficients, exponents)]
        if self.model == ZIP and self.zipv[6] > self.vlowpu:  # a second row cancels the first
            cancelled = -coefficients * np.array([0, 1, 1, 0])[:, None, None]
            rows.append((np.minimum(edges, self.zipv[6]) / ratio, cancelled, exponents))
        return rows

    def _coefficients(self) -> FloatArray:
        """Of 1, v and v², for P and Q, in the four segments: shape (4, 2, 3)."""
        inside = np.array(_INSIDE.get(self.model, (_POWER, _POWER)), float)
        low, high = max(self.vminpu, 1e-9), self.vmaxpu or 1.0
        if self.model in FIXED_Q:
            under, over = ([(0, 0, v**-2), _IMPEDANCE] for v in (low, high))
            return np.array([[_IMPEDANCE] * 2, under, inside, over], float)
        # Outside the band, models 3 and 4 behave as a constant power does.
        parts = inside if self.model in (2, 5) else np.array([_POWER, _POWER], float)
        if self.model == ZIP:
            inside = parts = np.reshape(self.zipv[:6], (2, 3))[:, ::-1]
        # Below the band the current runs in a straight line to that of the nominal impedance.
        floor, width = self.vlowpu, low - self.vlowpu
        slope = (low ** np.arange(-1.0, 2) - floor) / width if width > 0 else np.ones(3)
        below = parts @ np.column_stack([np.zeros(3), floor * (1 - slope), slope])
        above = np.outer(parts @ high ** np.arange(-2.0, 1), _IMPEDANCE)
        return np.array([[_IMPEDANCE] * 2, below, inside, above], float)


class LoadPart(NamedTuple):
    """The shares of a port's load that follow one model."""

    port: int
    model: LoadModel
    p_share: float
    q_share: float
