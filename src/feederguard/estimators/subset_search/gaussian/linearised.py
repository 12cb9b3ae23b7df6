"""The power flow equations, linearised: the measurement Jacobian in sparse, factored form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feederguard._base.arrays import BoolArray
from feederguard.estimators.subset_search.tuning import Tuning
from feederguard.grid.feeder import Feeder
from feederguard.grid.records.taps import Tap, tap_currents


@dataclass(frozen=True, eq=False)
class SparseLinearModel:
    """``Δreadings = to_readings @ inv(system) @ by_cause @ Δcauses``.

    The causes are all net P, all net Q, the sources' voltages, a voltage in series with each
    conductor of each line, which is what a wrong impedance amounts to, and the doubtful taps. The
    readings are the ports' voltages, and then the substation meter's V, P and Q if there is one.

    Attributes:
        to_drops: From the system's unknowns to the voltage along each conductor.
        live: Which conductors are no neutrals.
    """

    system: sparse.csc_array
    by_cause: sparse.csc_array
    to_readings: sparse.csr_array
    to_drops: sparse.csr_array
    live: BoolArray


def linearise(
    feeder: Feeder, substation: bool, tuning: Tuning, taps: Sequence[Tap] = ()
) -> SparseLinearModel:
    """The feeder's system with no machine holding a voltage, since its Q may be at a limit."""
    linear, lines, free = feeder.sensitivities, feeder.network.lines, feeder.nodal.free
    size, powers = 2 * len(free), 2 * feeder.size
    by_state = sparse.csr_array(linear.by_state)[:size]
    rows = [(linear.to_vm, linear.direct)]
    if substation:
        rows.append((linear.to_substation, linear.substation_direct))
    to_readings = sparse.block_array(
        [[sparse.csr_array(a)[:, :size], sparse.csr_array(b)[:, powers:]] for a, b in rows]
    )

    count, potentials = len(lines.start), linear.potentials
    along = sparse.lil_array((count, feeder.network.size + 1))  # earth, node -1, is the last
    along[np.arange(count), lines.start], along[np.arange(count), lines.end] = 1, -1
    along = along.tocsr()[:, free]
    phasor = np.append(potentials, 0)[lines.start]
    live = abs(phasor) > tuning.min_phase_pu
    turn = sparse.diags_array(np.exp(1j * np.angle(phasor) * live))
    currents, drops = along.T @ lines.admittance @ turn, turn.conj() @ along

    # The sources are unknowns too, so that every cause enters on the right-hand side.
    own = sparse.eye_array(by_state.shape[1] - powers)
    network = sparse.csr_array(linear.system)[:size, :size]
    system = sparse.block_array([[network, -by_state[:, powers:]], [None, own]])
    currents = sparse.hstack([currents, tap_currents(feeder.network, taps, potentials)[free]])
    by_line = sparse.vstack([currents.real, currents.imag])
    by_cause = sparse.block_array([[by_state[:, :powers], None, by_line], [None, own, None]])
    to_drops = sparse.hstack([drops.real, -drops.imag, sparse.csr_array((count, own.shape[0]))])
    # Admittances span many orders of magnitude, and pivoting needs rows of one size.
    scale = sparse.diags_array(1 / abs(system).max(axis=1).toarray().ravel())
    return SparseLinearModel(
        sparse.csc_array(scale @ system),
        sparse.csc_array(scale @ by_cause),
        sparse.csr_array(to_readings),
        sparse.csr_array(to_drops),
        live,
    )
