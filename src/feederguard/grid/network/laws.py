"""Voltage-dependent loads: the ZIP (polynomial) and exponential load models, piecewise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feederguard._base.arrays import FloatArray, IntArray
from feederguard._base.compiled import kernel


@kernel
def load_factors(
    vm_pu: FloatArray,
    port: IntArray,
    edges: FloatArray,
    coefficients: FloatArray,
    exponents: FloatArray,
) -> FloatArray:
    factors = np.ones((2, len(vm_pu)))
    for row in range(len(port)):
        factors[0, port[row]], factors[1, port[row]] = 0.0, 0.0
    for row in range(len(port)):
        vm, segment = vm_pu[port[row]], 0
        while segment < edges.shape[1] and vm > edges[row, segment]:
            segment += 1
        for kind in range(2):
            for k in range(coefficients.shape[3]):
                weight = coefficients[row, segment, kind, k]
                if weight != 0:
                    power = exponents[row, segment, kind, k]
                    if power == 2:
                        weight *= vm * vm
                    elif power != 0:
                        weight *= vm**power
                    factors[kind, port[row]] += weight
    return factors


@dataclass(frozen=True, eq=False)
class VoltageLaws:
    """Factors on the P and Q of each port's loads, as functions of its voltage.

    A row's ``edges`` split the voltage axis into segments, and an edge belongs to the lower one.
    In each, the row gives ``Σ coefficient · vm^exponent``. A port's factor is the sum of its rows,
    which hold their shares of its load; with no row it is 1.
    """

    port: IntArray
    edges: FloatArray
    """Shape (rows, segments - 1)."""
    coefficients: FloatArray
    """Shape (rows, segments, 2, terms), for P and Q."""
    exponents: FloatArray
    label: str = "a voltage-dependent load"
    """What a solver that cannot follow them calls them."""

    @classmethod
    def polynomial(cls, port: IntArray, current: FloatArray, impedance: FloatArray) -> VoltageLaws:
        """From the constant-current and constant-impedance shares, each of shape (rows, 2)."""
        terms = np.stack([1 - current - impedance, current, impedance], axis=2)[:, None]
        return cls(port, np.zeros((len(port), 0)), terms, np.zeros_like(terms) + np.arange(3))

    @cached_property
    def arrays(self) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """The arguments of ``load_factors``."""
        edges, coefficients, exponents = (
            np.ascontiguousarray(a, float) for a in (self.edges, self.coefficients, self.exponents)
        )
        return np.ascontiguousarray(self.port, np.int64), edges, coefficients, exponents

    def factors(self, vm_pu: FloatArray) -> FloatArray:
        """Shape (2, ports), at the voltages of all ports."""
        return load_factors(np.ascontiguousarray(vm_pu, float), *self.arrays)


NO_LAWS = VoltageLaws.polynomial(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros((0, 2)))
