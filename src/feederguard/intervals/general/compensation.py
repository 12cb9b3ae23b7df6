"""The compensation theorem: an element that differs from its model acts as the model's element,
with sources in addition. Each is an unknown factor times one of the element's own quantities.

A line whose impedance is off by ``δ z`` has a series voltage of ``δ z`` times its current.

A tap makes ``D Y D`` of a primitive admittance matrix, where ``D = 1 + ε E`` and ``E`` picks the
tapped winding. With ``i = Y D v``, the transformer then draws exactly

    D Y D v = Y v + ε Y E v₀ + Y E ε (v - v₀) + E ε i.

With ``v₀`` the potentials at no load, the second term is linear in ``ε``, which so becomes a
variable of the certificates. The last two are errors: a series voltage and a current for each
coil. Both are split into real parts along and across ``v₀``, so that a level turns no angle.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feederguard._base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from feederguard.grid.feeder import Feeder
from feederguard.grid.network import Network
from feederguard.grid.network.ports import voltage_between
from feederguard.grid.records.taps import Tap
from feederguard.intervals.assumptions import Assumptions, largest, winding_factors

_FLOATING = 1e-3  # a winding floats if its admittance to earth is below this share of its own


class _Errors(NamedTuple):
    """The errors of one kind of element. Its sources are the errors, and then any others."""

    tolerance: FloatArray
    quantity: sparse.csr_array
    offset: ComplexArray
    direct: sparse.csr_array
    injects: sparse.csr_array
    names: list[str]


class Compensation:
    """An island's *errors*: each is at most its ``tolerance`` times its quantity in magnitude.

    The *sources* are the errors, the lines' first; the lines' errors once more, for r and x that
    err in opposite directions; and each doubtful tap's ``ε``.

    Attributes:
        conductors: How many errors, from the first, are the lines'. Four blocks of the coils'
            follow, the currents' last. Those are real, and go by their quantity's real part.
        quantity: The quantities are ``quantity @ potentials + direct @ sources - offset``.
        injects: What each source feeds into the nodes, of shape (sources, nodes).
        names: The element of each source.
        tap_range: The interval of each ``ε``.
        tap_moves: Whether it may change within an averaging window.
        tap_of: The tap of each of the coils' errors.
    """

    def __init__(self, feeder: Feeder, nodes: BoolArray, assumptions: Assumptions) -> None:
        lines = _of_lines(feeder.network, nodes, assumptions.impedance_tolerance)
        windings = list(_windings(feeder.network, nodes, assumptions.doubtful_taps))
        present = {tap: k for k, tap in enumerate(dict.fromkeys(own.tap for own in windings))}
        self.tap_range = np.reshape([winding_factors(tap) - 1 for tap in present], (-1, 2))
        self.tap_moves = np.array([tap.controlled for tap in present], bool)
        coils = np.array([present[own.tap] for own in windings for _ in own.basis.T], np.int64)
        self.conductors, self.tap_of = len(lines.tolerance), np.tile(coils, 4)
        taps = _of_lines(feeder.network, nodes, 0.0)  # none
        if windings:
            taps = _of_taps(feeder, windings, coils, list(present))
        self.tolerance = np.r_[lines.tolerance, taps.tolerance]
        self.offset = np.r_[lines.offset, taps.offset]
        self.quantity = sparse.vstack([lines.quantity, taps.quantity], format="csr")
        is_further = [np.arange(len(own.names)) >= len(own.tolerance) for own in (lines, taps)]
        order = np.concatenate(is_further).argsort(kind="stable")
        self.direct = sparse.block_diag([lines.direct, taps.direct], format="csr")[:, order]
        self.injects = sparse.vstack([lines.injects, taps.injects], format="csr")[order]
        self.names = np.array(lines.names + taps.names, object)[order]


def _of_lines(network: Network, nodes: BoolArray, tolerance: float) -> _Errors:
    lines = network.lines
    chosen = np.flatnonzero(nodes[np.maximum(lines.start, lines.end)] & (tolerance > 0))
    across, impedance = voltage_between(lines.start, lines.end, network.size), lines.impedance
    both = sparse.hstack([impedance[:, chosen], impedance[:, chosen].conj()])
    by_error = (lines.admittance @ both).tocsr()
    return _Errors(
        tolerance=np.full(len(chosen), tolerance),
        quantity=(lines.admittance.tocsr() @ across)[chosen],
        offset=np.zeros(len(chosen), complex),
        direct=-by_error[chosen],
        injects=by_error.T @ across,
        names=2 * [lines.names[line] for line in lines.line[chosen]],
    )


class _TappedElement(NamedTuple):
    """An element's conductors, and coordinates for the potentials of its tapped winding."""

    tap: Tap
    nodes: IntArray
    admittance: ComplexArray
    basis: FloatArray
    """From the coordinates to the potentials."""


def _windings(network: Network, nodes: BoolArray, taps: Sequence[Tap]) -> Iterator[_TappedElement]:
    """Those of the transformers' series parts, and of their magnetising branches."""
    named = {tap.name: tap for tap in taps}
    for blocks in network.blocks if taps else ():
        for name, own, y in zip(blocks.names, blocks.nodes, blocks.admittance, strict=True):
            if name in named and nodes[own.max()]:
                tapped = (blocks.ends == named[name].winding) & (own >= 0) & y.any(axis=0)
                basis = np.eye(len(own))[:, tapped]
                # No current can leave a floating winding to earth. So its potentials are taken
                # against its last conductor, through which its currents return.
                if abs(y @ tapped).max() < _FLOATING * abs(y @ basis).max(initial=0):
                    basis[:, -1] = tapped
                if tapped.any():
                    yield _TappedElement(named[name], own, y, basis)


def _of_taps(
    feeder: Feeder, windings: list[_TappedElement], coils: IntArray, taps: list[Tap]
) -> _Errors:
    """``coils`` has the place among ``taps`` for each coordinate of the windings."""
    network, most = feeder.network, np.array([largest(winding_factors(tap) - 1) for tap in taps])
    conductors = np.concatenate([own.nodes for own in windings])
    at_nodes = voltage_between(conductors, np.full(len(conductors), -1), network.size)
    admittance = _diagonal([own.admittance for own in windings])
    basis = _diagonal([own.basis for own in windings])
    inverse = _diagonal([np.linalg.pinv(own.basis).round() for own in windings])

    unloaded = inverse @ (at_nodes @ feeder.nodal.potentials(network.slack_vm_pu))
    by_tap = sparse.csr_array((unloaded, (np.arange(len(coils)), coils)))
    along = sparse.diags_array(np.exp(1j * np.angle(unloaded)))
    parts = sparse.hstack([along, 1j * along], format="csr")
    series, split = admittance @ basis @ parts, parts.conj().T
    shift = admittance @ basis @ by_tap
    inside = split @ basis.T @ sparse.hstack([series, 0 * series, shift])
    return _Errors(
        tolerance=np.tile(most[coils], 4),
        quantity=sparse.vstack([split @ inverse, split @ basis.T @ admittance]) @ at_nodes,
        offset=np.r_[split @ unloaded, np.zeros(2 * len(coils))],
        direct=sparse.vstack([0 * inside, inside]),
        injects=-sparse.hstack([series, inverse.T @ parts, shift]).T @ at_nodes,
        names=[taps[k].name for k in np.tile(coils, 4)] + [tap.name for tap in taps],
    )


def _diagonal(matrices: Sequence[np.ndarray]) -> sparse.csr_array:
    return sparse.csr_array(sparse.block_diag([*map(sparse.coo_array, matrices)]))
