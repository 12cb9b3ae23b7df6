"""The DistFlow (branch flow) equations of Baran and Wu, solved by backward/forward sweeps.

The backward sweep sums the power flows from the leaves of a radial network to its source. The
forward sweep then updates the voltages outwards. Each takes time linear in the network's size.
"""

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray, IntArray
from feederguard._base.compiled import kernel

_TOLERANCE = 1e-13  # on squared voltages: far below anything a result is compared at
_MAX_SWEEPS = 1000  # convergence is linear, and slows only next to voltage collapse


@kernel
def sweep(
    parent: IntArray,
    impedance: ComplexArray,
    shunt: ComplexArray,
    power: ComplexArray,
    source_squared: FloatArray,
    exact: bool,
) -> tuple[FloatArray, float]:
    """Return the squared voltages and the active losses; the losses are NaN on failure.

    With ``S`` the power that arrives at a node, ``z`` the impedance to its parent, ``u`` the
    squared voltage and ``l = |S|² / u``, the solution satisfies::

        S = power + conj(shunt) u + Σ over children (S + z l)
        u = u_parent - 2 Re(conj(z) S) - |z|² l

    LinDistFlow (``exact`` false) sets ``l = 0`` and takes the shunts at ``u = 1``.
    """
    size = len(parent)
    squared = source_squared.copy() if exact else np.ones(size)
    current = np.zeros(size)
    flow = np.empty(size, np.complex128)
    for _ in range(_MAX_SWEEPS):
        losses = 0.0
        for i in range(size):
            flow[i] = power[i] + shunt[i].conjugate() * squared[i]
            losses += shunt[i].real * squared[i]
        for i in range(size - 1, -1, -1):
            if parent[i] >= 0:
                if exact:
                    current[i] = (flow[i].real ** 2 + flow[i].imag ** 2) / squared[i]
                flow[parent[i]] += flow[i] + impedance[i] * current[i]
                losses += impedance[i].real * current[i]
        change = 0.0
        for i in range(size):
            value = source_squared[i]
            if parent[i] >= 0:
                r, x = impedance[i].real, impedance[i].imag
                drop = 2 * (r * flow[i].real + x * flow[i].imag) + (r * r + x * x) * current[i]
                value = squared[parent[i]] - drop
            if not 0 < value < np.inf:
                return squared, np.nan
            change = max(change, abs(value - squared[i]))
            squared[i] = value
        if change < _TOLERANCE or not exact:
            return squared, losses
    return squared, np.nan
