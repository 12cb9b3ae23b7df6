"""The Z-bus model of an island: by superposition, its voltages and currents are exactly linear in
the drawn currents, the source voltages and the model errors. A row costs one adjoint solve."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feederguard._base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from feederguard.grid.feeder import Feeder
from feederguard.grid.network.ports import voltage_between
from feederguard.intervals.angles import reference_potentials
from feederguard.intervals.assumptions import Assumptions
from feederguard.intervals.general.compensation import Compensation

_NEUTRAL = 4
_LIVE_PU = 0.7  # a busbar's phase that is lower in the reference state is not in operation


class Coefficients(NamedTuple):
    """The complex coefficients of some quantities, a row for each."""

    current: ComplexArray
    """On the current of each point that draws one."""
    source: ComplexArray
    """On the real variables of the sources, and then on those of the doubtful taps."""
    error: ComplexArray
    """On the errors of the ``Compensation``, and then on those of its lines once more."""
    unmetered: ComplexArray
    """On a current at each place where unmetered power may be drawn."""


class LinearResponse:
    """An island's *points*: its ports, then its wards, and then its substation rows.

    Each point has a voltage and a current, both rotated by the reference angle of its voltage.
    The currents of ports and wards are free variables. So is each source's level, and for a
    source of several phases each phase's departure from it. So is each doubtful tap.
    """

    def __init__(self, feeder: Feeder, nodes: BoolArray, assumptions: Assumptions) -> None:
        self._feeder, network = feeder, feeder.network
        reference = reference_potentials(feeder)
        self.ports = np.flatnonzero(nodes[feeder.ports.plus])
        wards = np.flatnonzero(nodes & (network.ward_power != 0))
        ward = network.ward_power[wards]
        self.ward_power = np.c_[ward.real, ward.imag][:, :, None].repeat(2, axis=2)
        self.drawing = len(self.ports) + len(wards)
        """The number of points whose current is a variable."""
        at_wards = voltage_between(wards, np.full(len(wards), -1), network.size)
        voltages = [feeder.nodal.to_ports[self.ports], at_wards]
        self.substation_rows = np.zeros(0, np.int64)
        if assumptions.substation_error is not None:
            rows = feeder.substations
            live = nodes[rows.nodes] & (abs(rows.voltage @ reference) > _LIVE_PU)
            self.substation_rows = np.flatnonzero(live)
            voltages.append(rows.voltage[self.substation_rows])
        voltage = sparse.vstack(voltages, format="csr")
        self.reference_pu = abs(voltage @ reference)
        self._turn = np.exp(-1j * np.angle(voltage @ reference))
        self.voltage = (sparse.diags_array(self._turn) @ voltage).tocsr()
        """From the nodes' potentials to the points' rotated voltages."""
        self._drawn = self.voltage[: self.drawing].conj()
        self.sources, self._by_source = _source_variables(feeder, nodes)
        self.is_phased = np.count_nonzero(self._by_source[:, : len(self.sources)], axis=0) > 1
        self.compensation = Compensation(feeder, nodes, assumptions)
        self.taps = self._by_source.shape[1] + np.arange(len(self.compensation.tap_range))
        """Where the taps stand among the variables of ``Coefficients.source``."""
        self.source_variables = self._by_source.shape[1] + len(self.taps)
        self._unmetered = _connections(feeder, nodes & (assumptions.unmetered_mva > 0))

    def magnitudes(self, power: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Roughly, the points' voltages and substation rows' P and Q at the ports' ``power``."""
        feeder, nodal = self._feeder, self._feeder.nodal
        drawn = np.r_[power, self.ward_power[..., 0]] @ [1, -1j] / self.reference_pu[: self.drawing]
        potentials = nodal.potentials(feeder.network.slack_vm_pu, (drawn @ self._drawn)[nodal.free])
        sent = feeder.substations.measure(potentials)[1:, self.substation_rows]
        return abs(self.voltage @ potentials), sent.T

    def voltages(self, points: IntArray) -> Coefficients:
        return self._adjoint(self.voltage[points])

    def currents(self, points: IntArray) -> Coefficients:
        """The coefficients of the currents at these points, which must be substation rows."""
        substations, errors = self._feeder.substations, self.compensation
        rows = self.substation_rows[points - self.drawing]
        turn = sparse.diags_array(self._turn[points])
        # What a source of the metered element itself feeds into the busbar passes the meter too.
        own = np.array(substations.names, object)[rows, None] == errors.names
        fed = errors.injects[:, substations.nodes[rows]].T.multiply(own)
        return self._adjoint(turn @ substations.current[rows], -(turn @ fed).toarray())

    def carried(self, points: IntArray) -> FloatArray:
        """The current in each substation row while each of these points draws a unit current."""
        nodal, rows = self._feeder.nodal, self.substation_rows
        potentials = nodal.solve(self._drawn[points].sum(axis=0)[nodal.free])
        return abs(self._feeder.substations.current[rows][:, nodal.free] @ potentials)

    def error_quantities(self, errors: slice | IntArray) -> Coefficients:
        """The coefficients of what drives these errors, but for its offset."""
        own = self.compensation
        return self._adjoint(own.quantity[errors], own.direct[errors].toarray())

    def _adjoint(
        self, functional: sparse.csr_array, direct: ComplexArray | int = 0
    ) -> Coefficients:
        """The coefficients of ``functional @ potentials``, plus ``direct`` times the sources of
        the compensation."""
        nodal, network = self._feeder.nodal, self._feeder.network
        by_injection = np.zeros((network.size, functional.shape[0]), complex)
        solved = nodal.solve(functional[:, nodal.free].T.toarray(), trans=True)
        by_injection[nodal.free] = solved
        by_slack = functional[:, network.slack_nodes].toarray() - (nodal.from_slack.T @ solved).T
        by_added = (self.compensation.injects @ by_injection).T + direct
        error, tap = np.hsplit(by_added, [by_added.shape[1] - len(self.taps)])
        return Coefficients(
            current=-(self._drawn @ by_injection).T,
            source=np.hstack([by_slack @ self._by_source, tap]),
            error=error,
            unmetered=(self._unmetered @ by_injection).T,
        )


def _source_variables(feeder: Feeder, nodes: BoolArray) -> tuple[IntArray, ComplexArray]:
    """The island's sources, and the slack nodes' potentials per unit of each variable."""
    network = feeder.network
    phasor, source = network.slack_phasor, network.slack_source
    inside = nodes[network.slack_nodes] & (phasor != 0)
    sources = np.unique(source[inside])
    levels = phasor[:, None] * (source[:, None] == sources)
    phased = inside & (np.bincount(source[inside], minlength=source.max() + 1)[source] > 1)
    departures = np.diag(phasor)[:, phased]
    return sources, np.hstack([levels, departures])


def _connections(feeder: Feeder, nodes: BoolArray) -> sparse.csr_array:
    """Where a customer that the model lacks could draw: at any port, between two phases of a bus,
    and from a phase to the neutral, or to earth where there is none. The last two are left out
    if no port is connected so, and earth is added beside every neutral if any port bypasses one.
    """
    network, ports = feeder.network, feeder.ports
    sites, phase = network.sites, network.node_phase
    live = np.flatnonzero(nodes & (network.node_bus >= 0) & (phase < _NEUTRAL))
    neutrals = np.flatnonzero(nodes & (phase >= _NEUTRAL))
    at_site: dict[int, tuple[list[int], list[int]]] = {}
    for kind, members in enumerate((live, neutrals)):
        for node in members.tolist():
            at_site.setdefault(int(sites[node]), ([], []))[kind].append(node)
    earthed = bool((ports.base == 1).any())
    bypass = [-1] * bool(np.isin(sites[ports.plus[ports.minus < 0]], sites[neutrals]).any())
    own = np.c_[ports.plus, ports.minus, ports.base][nodes[ports.plus]]
    found: list[tuple[int, int, float]] = own.tolist()
    for phases, returns in at_site.values():
        found += [(a, b, 3**0.5) for a, b in combinations(phases, 2)]
        found += [(a, b, 1.0) for a in phases for b in returns + bypass or [-1] if earthed]
    table: FloatArray = np.array(found, float).reshape(-1, 3)
    plus, minus = table[:, :2].astype(np.int64).T
    across = voltage_between(plus, minus, network.size)
    return (sparse.diags_array(1 / table[:, 2]) @ across).tocsr()
