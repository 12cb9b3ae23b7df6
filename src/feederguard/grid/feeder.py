"""A feeder: a network with its customers, whatever it was read from."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from feederguard._base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from feederguard._base.logs import unwarned
from feederguard.errors import GridError, LimitError, ScenarioError, name_some, suggest
from feederguard.grid.network import Network, Nodal, Ports, VoltageLaws
from feederguard.grid.network.laws import NO_LAWS
from feederguard.grid.network.substations import Substations
from feederguard.grid.network.tree import Forest, find_forest
from feederguard.grid.network.zbus import Demand
from feederguard.grid.readers import pandapower
from feederguard.grid.readers.description import Description
from feederguard.grid.readers.opendss import read_opendss
from feederguard.grid.records.names import find_names
from feederguard.grid.records.phases import PHASES, Service, find_services, with_phases
from feederguard.grid.records.taps import Tap, with_taps
from feederguard.grid.sensitivity import Sensitivities
from feederguard.tables import Buses

MAX_METERS = 50_000
_PHASES = ("auto", "balanced", "unbalanced")


@dataclass(frozen=True, eq=False)
class Edits:
    """What else was changed after the source was read.

    Attributes:
        taps: The transformers whose tap was moved.
        phases: The phase, from 0, of each port that was moved.
        recorded_phases: Each port's phase in the source, if any label has changed.
        metered: The branches that have a substation meter, where they were named.
    """

    taps: frozenset[str] = frozenset()
    phases: Mapping[int, int] = field(default_factory=dict)
    recorded_phases: NDArray[Any] | None = None
    metered: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Feeder:
    """A grid's network and customers. Make one with ``load_feeder`` or ``Feeder.from_net``.

    A *customer* is a bus with a load, generator or storage, and has one *meter*. A *port* is a pair
    of nodes at which a customer draws power and its meter reads; in a balanced grid each customer
    has one. Every vector of powers, readings and estimates runs over the ports, in the order of
    ``buses`` and ``phases``. A feeder is shared between runs: treat all of it as read-only.

    Attributes:
        name: The source that it came from.
        net: A private copy of the pandapower net, without its profiles; ``None`` for a circuit.
        sensitivities: The linearised power flow.

    Example:
        >>> from feederguard.grid import load_feeder
        >>> feeder = load_feeder("line:3")
        >>> feeder.buses.tolist(), feeder.phases, feeder.meter_count
        ([1, 2, 3], None, 3)
    """

    name: str
    net: Any
    nodal: Nodal
    sensitivities: Sensitivities
    forest: Forest
    elements: pd.DataFrame
    """As in a ``Description``; ``customer`` repeats ``port``."""
    laws: VoltageLaws | None
    recorded_profiles: dict[str, pd.DataFrame] | None = None
    """SimBench's profile tables, if the net came with them."""
    shapes: Any = None
    """The load shapes of a circuit."""
    script: Any = None
    line_factors: Mapping[str, float] = field(default_factory=dict)
    """What the impedance of a circuit's lines was multiplied by after it was read."""
    taps: Mapping[str, Tap] = field(default_factory=dict)
    """The transformers that are supplied, by name."""
    line_types: Mapping[str, str] = field(default_factory=dict)
    """The line code or standard type of each line that has one."""
    edits: Edits = field(default_factory=Edits)

    @classmethod
    def from_net(cls, net: Any, name: str = "net", phases: str = "balanced") -> Feeder:
        """Check and convert a pandapower net, which is never modified.

        Args:
            net: The net.
            name: What messages call it.
            phases: ``unbalanced`` models each phase as ``runpp_3ph`` does, and needs the
                zero-sequence data. ``balanced`` and ``auto`` sum the phases.

        Raises:
            GridError: With everything that keeps the net from being a feeder.
            LimitError: If it has too many meters.
        """
        feeder = cls.of(pandapower.read_pandapower(net, name, by_phase(phases)))
        profiles = net.get("profiles")
        has_profiles = isinstance(profiles, dict) and any(len(t) for t in profiles.values())
        return replace(feeder, recorded_profiles=profiles) if has_profiles else feeder

    @classmethod
    def of(cls, read: Description) -> Feeder:
        """The feeder of what a reader returned."""
        network, ports = read.network, read.ports
        check_size(int(ports.meter[-1]) + 1, read.name)
        port = read.elements["port"].to_numpy(np.int64)
        elements = read.elements.assign(customer=port, bus=ports.bus[port])
        laws, supplied = (
            read.laws if read.laws and len(read.laws.port) else None,
            set(network.edges.names),
        )
        return cls(
            read.name,
            read.net,
            elements=elements,
            laws=laws,
            shapes=read.shapes,
            script=read.script,
            taps={tap.name: tap for tap in read.taps if tap.name in supplied},
            line_types=read.line_types,
            **_equations(network, ports, elements, laws),
        )

    @property
    def network(self) -> Network:
        return self.nodal.network

    @property
    def ports(self) -> Ports:
        return self.nodal.ports

    @property
    def size(self) -> int:
        """The number of ports, and so the length of every vector."""
        return self.ports.size

    @property
    def buses(self) -> NDArray[Any]:
        """Each port's bus: pandapower's index, ascending, or a circuit's name in lower case."""
        return self.ports.bus

    @property
    def phases(self) -> NDArray[Any] | None:
        """Each port's ``a``, ``b``, ``c``, ``ab``, ``bc`` or ``ca``; ``None`` if balanced."""
        return self.ports.phase

    @property
    def balanced(self) -> bool:
        """Whether each customer is one port that stands for three equal phases."""
        return self.ports.phase is None

    @property
    def nodes(self) -> IntArray:
        return self.ports.plus

    @property
    def meter_of(self) -> IntArray:
        """Each port's meter, from 0 and ascending."""
        return self.ports.meter

    @cached_property
    def meter_buses(self) -> NDArray[Any]:
        """Each meter's bus."""
        return self.buses[np.diff(self.meter_of, prepend=-1) != 0]

    @property
    def meter_count(self) -> int:
        """The number of customers, and so of meters."""
        return len(self.meter_buses)

    @cached_property
    def labels(self) -> list[str]:
        """Each port for a message, as ``7`` or ``634.a``."""
        return _labels(self.buses, self.phases)

    @cached_property
    def base_v(self) -> FloatArray:
        """Each port's voltage of 1 pu, in volts; between lines in a balanced grid."""
        return 1000 * self.network.node_kv[self.nodes] * self.ports.base

    @property
    def substations(self) -> Substations:
        return self.sensitivities.substations

    @cached_property
    def bus_titles(self) -> dict[Any, str]:
        """What a pandapower net calls its buses, beside their numbers."""
        return {} if self.net is None else self.net.bus["name"].dropna().map(str).to_dict()

    @cached_property
    def table_buses(self) -> Buses:
        """The ports, as the readers of tables take them."""
        names = [self.bus_titles.get(bus, "") for bus in self.buses.tolist()]
        aliases: dict[str, list[int]] = {}
        if self.net is None:
            for name, port in zip(self.elements["name"], self.elements["port"], strict=True):
                aliases.setdefault(name, []).append(port)
        vn_kv = self.network.node_kv[self.nodes] * (1 if self.balanced else np.sqrt(3))
        base_v = None if self.balanced else self.base_v
        recorded = None if (phases := self.edits.recorded_phases) is None else phases.tolist()
        return Buses(self.buses, names, vn_kv, self.phases, base_v, aliases, None, recorded)

    def require_coupled_size(self) -> None:
        """Check that inverters and estimators can work on a feeder of this size.

        Every feeder that loads is small enough, since loading makes the same check.

        Raises:
            LimitError: If it has more than 50,000 meters.
        """
        check_size(self.meter_count, self.name)

    def total(self, column: str, *roles: str) -> FloatArray:
        """Sum a column of ``elements`` for each port, over the elements with these roles."""
        rows = self.elements[self.elements["role"].isin(roles)]
        return np.bincount(rows["port"], rows[column], self.size).astype(float)

    @cached_property
    def steady_power(self) -> ComplexArray:
        """Per port, what profiles count with the loads although it follows no voltage law."""
        others = ("storage", "machine")
        return self.total("p_mw", *others) + 1j * self.total("q_mvar", *others, "generator")

    def any_by_meter(self, mask: BoolArray) -> BoolArray:
        """Per meter, whether the mask over the ports is true at any of its own."""
        return np.bincount(self.meter_of, mask, self.meter_count) > 0

    @cached_property
    def _ports_of_bus(self) -> dict[str, list[int]]:
        ports: dict[str, list[int]] = {}
        for port, bus in enumerate(self.buses.tolist()):
            ports.setdefault(str(bus), []).append(port)
        return ports

    def positions(
        self, buses: Iterable[int | str], place: str, phases: Sequence[str] | None = None
    ) -> IntArray:
        """Where the ports of these customers stand in a vector.

        Args:
            buses: Numbers, or names in any letter case.
            place: The scenario key that an error names.
            phases: Only the ports with these phases; by default all.

        Raises:
            ScenarioError: If a bus is no customer, or has none of the phases.
        """
        known = self._ports_of_bus
        names = [str(bus).strip().lower().removesuffix(".0") for bus in buses]
        if unknown := [name for name in names if name not in known]:
            cause = f"{name_some('bus', unknown)}: not a customer of {self.name}; the customers are"
            raise ScenarioError.at(f"{cause} {name_some('bus', known)}", key=place)
        found = [known[name] for name in names]
        if phases is not None:
            if self.phases is None:
                raise ScenarioError.at(f"{self.name} is balanced: it has no phases", key=place)
            found = [[port for port in own if self.phases[port] in phases] for own in found]
            if lacking := [name for name, own in zip(names, found, strict=True) if not own]:
                cause = f"{name_some('bus', lacking)}: has no port on {name_some('phase', phases)}"
                raise ScenarioError.at(cause, key=place)
        return np.array([port for own in found for port in own], np.int64)

    def mask(self, buses: Iterable[int | str], place: str) -> BoolArray:
        """Which ports belong to these customers; the errors are those of ``positions``."""
        mask = np.zeros(self.size, bool)
        mask[self.positions(buses, place)] = True
        return mask

    def is_open(self, element: int | str) -> bool:
        """Whether a switch or line, named as in ``switched``, carries no current as it stands."""
        if self.net is not None:
            return pandapower.is_open(self.net, element)
        name = str(element).strip().lower()
        return not {name, f"line.{name}"} & set(self.network.edges.names)

    @cached_property
    def services(self) -> dict[int, Service]:
        """By port, how each customer is connected that could be on another phase by itself."""
        return find_services(self.network, self.ports)

    def with_phases(self, phases: Mapping[int, int], relabel: bool = True) -> Feeder:
        """A copy with one-phase customers moved, each with its own service cable.

        Args:
            phases: For ports among ``services``, the new phase: 0 for a, 1 for b, 2 for c.
            relabel: Whether ``phases`` and ``labels`` show that, or stay as recorded.
        """
        if not (moved := {p: k for p, k in phases.items() if k != self.services[p].phase}):
            return self
        network, ports = with_phases(self.network, self.ports, self.services, moved)
        edits = replace(self.edits, phases={**self.edits.phases, **moved})
        if relabel:
            labels = np.array(self.phases, object)
            labels[list(moved)] = [PHASES[phase] for phase in moved.values()]
            ports = replace(ports, phase=labels)
            if edits.recorded_phases is None:
                edits = replace(edits, recorded_phases=self.phases)
        return self._on(network, ports, edits=edits)

    def with_taps(self, ratios: Mapping[str, float]) -> Feeder:
        """A copy with some transformers, named as in ``taps``, at these ratios."""
        if not (moved := {name: r for name, r in ratios.items() if r != self.taps[name].ratio}):
            return self
        taps = {name: tap.at(moved.get(name, tap.ratio)) for name, tap in self.taps.items()}
        if self.net is not None:
            feeder = self._from_own(pandapower.with_taps(self.net, self.taps, moved))
            return replace(feeder, taps=taps, elements=self.elements)
        edits = replace(self.edits, taps=self.edits.taps.union(moved))
        return self._on(
            with_taps(self.network, self.taps, moved), self.ports, taps=taps, edits=edits
        )

    def with_tap_step(self, step: float) -> Feeder:
        """A copy in which taps have this step, where the grid states none."""
        usual = (tap for tap in self.taps.values() if not tap.stated and tap.step != step)
        taps = {tap.name: Tap.usual(tap.name, tap.winding, tap.ratio, step) for tap in usual}
        return replace(self, taps={**self.taps, **taps}) if taps else self

    def with_meters_on(self, branches: Iterable[str]) -> Feeder:
        """A copy whose ``substations`` are these lines and transformers."""
        kinds = dict(zip(self.network.edges.names, self.network.edges.kinds, strict=True))
        known = [name for name, kind in kinds.items() if kind != "source"]
        metered = tuple(dict.fromkeys(find_names(branches, known, "branch")))
        return self._on(self.network, self.ports, edits=replace(self.edits, metered=metered))

    def with_line_factors(self, factors: FloatArray | float) -> Feeder:
        """A copy with the series impedance of each line, as in ``network.lines``, multiplied."""
        names = self.network.lines.names
        each = np.broadcast_to(np.asarray(factors, float), len(names))
        named = dict(zip(names, each.tolist(), strict=True))
        if self.net is not None:
            return self._from_own(pandapower.with_line_factors(self.net, named))
        total = {name: factor * self.line_factors.get(name, 1) for name, factor in named.items()}
        return self._on(self.network.with_line_factors(each), self.ports, line_factors=total)

    def with_line_errors(self, error: float, rng: np.random.Generator) -> Feeder:
        """A wrong model: each true line impedance is ``1 ± error`` times the model's."""
        names = self.network.lines.names
        drawn = names if self.net is None else [f"line {index}" for index in self.net.line.index]
        sign = dict(zip(drawn, rng.choice([-1.0, 1.0], len(drawn)), strict=True))
        return self.with_line_factors(np.array([1 / (1 + error * sign[name]) for name in names]))

    def switched(self, opened: Sequence[int | str], closed: Sequence[int | str]) -> Feeder:
        """A copy with switches or lines opened and closed.

        In a pandapower net they are a switch's index or as in ``line 3``, and in a circuit as in
        ``line.sw1``. It raises ``GridError`` if the customers would change.
        """
        if self.net is not None:
            return self._from_own(pandapower.switched(self.net, opened, closed))
        opens, closes = ([str(name) for name in names] for names in (opened, closed))
        with unwarned():
            feeder = Feeder.of(read_opendss(Path(self.name), opens, closes))
        if self.line_factors:
            factors = [self.line_factors.get(name, 1) for name in feeder.network.lines.names]
            feeder = feeder.with_line_factors(np.array(factors))
        moved = self.edits.taps & feeder.taps.keys()
        return self._passed_on(feeder.with_taps({n: self.taps[n].ratio for n in moved}))

    def _from_own(self, net: Any) -> Feeder:
        phases = "balanced" if self.balanced else "unbalanced"
        with unwarned():
            feeder = Feeder.from_net(net, self.name, phases)
        return replace(self._passed_on(feeder), recorded_profiles=self.recorded_profiles)

    def _passed_on(self, read: Feeder) -> Feeder:
        """A feeder that was read anew, with the phases, meters and tap changers of this one."""
        edits = self.edits
        recorded = self.phases if edits.recorded_phases is None else edits.recorded_phases
        labels = _labels(self.buses, recorded)
        if read.labels != labels or any(port not in read.services for port in edits.phases):
            changed = name_some("bus", sorted({*labels} ^ {*read.labels}))
            raise GridError(f"these switch states cut off or connect customers: {changed}")
        taps = {name: self.taps.get(name, tap) for name, tap in read.taps.items()}
        if not (edits.phases or edits.metered):
            return replace(read, taps=taps)
        network, ports = with_phases(read.network, read.ports, read.services, edits.phases)
        metered = tuple(name for name in edits.metered if name in network.edges.names)
        edits = replace(edits, metered=metered)
        return read._on(network, replace(ports, phase=self.phases), taps=taps, edits=edits)

    def _on(self, network: Network, ports: Ports, **changes: Any) -> Feeder:
        """The same customers on another network."""
        metered = changes.get("edits", self.edits).metered
        return replace(
            self, **_equations(network, ports, self.elements, self.laws, metered), **changes
        )

    @cached_property
    def without_profiles(self) -> Feeder:
        """The same feeder with no record of what customers really do: what estimators get."""
        return replace(self, recorded_profiles=None, shapes=None, script=None)


def _labels(buses: NDArray[Any], phases: NDArray[Any] | None) -> list[str]:
    if phases is None:
        return [str(bus) for bus in buses.tolist()]
    return [f"{bus}.{phase}" for bus, phase in zip(buses, phases, strict=True)]


def _equations(
    network: Network,
    ports: Ports,
    elements: pd.DataFrame,
    laws: VoltageLaws | None,
    metered: Collection[str] = (),
) -> dict[str, Any]:
    """The fields of a ``Feeder`` that follow from its network."""
    port, power = (
        elements["port"].to_numpy(),
        (elements["p_mw"] + 1j * elements["q_mvar"]).to_numpy(),
    )
    own, nodal = np.zeros((2, ports.size), complex), Nodal(network, ports)
    np.add.at(own[0], port, power)
    np.add.at(own[1], port, power * (elements["role"] == "load").to_numpy())
    ward = network.ward_power if network.ward_power.any() else None
    linear = Sensitivities(nodal, Demand(own[0], own[1], laws or NO_LAWS, ward), metered)
    return {"nodal": nodal, "sensitivities": linear, "forest": find_forest(network)}


def by_phase(phases: str) -> bool:
    if phases not in _PHASES:
        raise GridError.at(f"'{phases}' is unknown; {suggest(phases, _PHASES)}", key="phases")
    return phases == "unbalanced"


def check_size(customers: int, name: str) -> None:
    if customers > MAX_METERS:
        raise LimitError.at(f"has {customers:,} meters; the limit is {MAX_METERS:,}", name)
