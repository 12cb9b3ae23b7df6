"""A feeder: a network with its customers, whatever it was read from."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd
from cachetools import LRUCache, cached
from numpy.typing import NDArray

from feederguard._base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from feederguard._base.logs import Notes, noting_warnings, unwarned
from feederguard._base.progress import stage
from feederguard.errors import GridError, LimitError, ScenarioError, name_some, suggest, warn
from feederguard.grid.network import Network, Nodal, Ports, VoltageLaws
from feederguard.grid.network.laws import NO_LAWS
from feederguard.grid.network.substations import Substations
from feederguard.grid.network.tree import Forest, find_forest
from feederguard.grid.network.zbus import Demand
from feederguard.grid.readers import pandapower
from feederguard.grid.readers.description import Description
from feederguard.grid.readers.line import LineSettings, line_net
from feederguard.grid.readers.opendss import read_opendss
from feederguard.grid.sensitivity import Sensitivities
from feederguard.tables import Buses

MAX_METERS = 50_000
_loaded: LRUCache[Any, Any] = LRUCache(8)
_loaded_lock = Lock()
_Versions = dict[str | Path, tuple[int, ...] | None]
_PHASES = ("auto", "balanced", "unbalanced")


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
        feeder = cls.of(pandapower.read_pandapower(net, name, _by_phase(phases)))
        profiles = net.get("profiles")
        has_profiles = isinstance(profiles, dict) and any(len(t) for t in profiles.values())
        return replace(feeder, recorded_profiles=profiles) if has_profiles else feeder

    @classmethod
    def of(cls, read: Description) -> Feeder:
        """The feeder of what a reader returned."""
        network, ports = read.network, read.ports
        _check_size(int(ports.meter[-1]) + 1, read.name)
        port = read.elements["port"].to_numpy(np.int64)
        elements = read.elements.assign(customer=port, bus=ports.bus[port])
        nodal, laws = (
            Nodal(network, ports),
            read.laws if read.laws and len(read.laws.port) else None,
        )
        power = (elements["p_mw"] + 1j * elements["q_mvar"]).to_numpy(complex)
        own = np.zeros((2, ports.size), complex)
        np.add.at(own[0], port, power)
        np.add.at(own[1], port, power * (elements["role"] == "load").to_numpy())
        ward = network.ward_power if network.ward_power.any() else None
        linear = Sensitivities(nodal, Demand(own[0], own[1], laws or NO_LAWS, ward))
        forest = find_forest(network)
        extras = {"shapes": read.shapes, "script": read.script}
        return cls(read.name, read.net, nodal, linear, forest, elements, laws, **extras)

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
        if self.phases is None:
            return [str(bus) for bus in self.buses.tolist()]
        return [f"{bus}.{phase}" for bus, phase in zip(self.buses, self.phases, strict=True)]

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
        return Buses(self.buses, names, vn_kv, self.phases, base_v, aliases)

    def require_coupled_size(self) -> None:
        """Check that inverters and estimators can work on a feeder of this size.

        Every feeder that loads is small enough, since loading makes the same check.

        Raises:
            LimitError: If it has more than 50,000 meters.
        """
        _check_size(self.meter_count, self.name)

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

    def with_line_factors(self, factors: FloatArray | float) -> Feeder:
        """A copy with the series impedance of each line, as in ``network.lines``, multiplied."""
        names = self.network.lines.names
        each = np.broadcast_to(np.asarray(factors, float), len(names))
        named = dict(zip(names, each.tolist(), strict=True))
        if self.net is not None:
            return self._from_own(pandapower.with_line_factors(self.net, named))
        network = self.network.with_line_factors(each)
        read = Description(self.name, network, self.ports, self.elements, self.laws, self.shapes)
        total = {name: factor * self.line_factors.get(name, 1) for name, factor in named.items()}
        return replace(Feeder.of(read), script=self.script, line_factors=total)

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
            feeder = self._from_own(pandapower.switched(self.net, opened, closed))
        else:
            opens, closes = ([str(name) for name in names] for names in (opened, closed))
            with unwarned():
                feeder = _read_circuit(self.name, opens, closes)
            if self.line_factors:
                factors = [self.line_factors.get(name, 1) for name in feeder.network.lines.names]
                feeder = feeder.with_line_factors(np.array(factors))
        if feeder.labels != self.labels:
            changed = name_some("bus", sorted(set(self.labels) ^ set(feeder.labels)))
            raise GridError(f"these switch states cut off or connect customers: {changed}")
        return feeder

    def _from_own(self, net: Any) -> Feeder:
        phases = "balanced" if self.balanced else "unbalanced"
        with unwarned():
            feeder = Feeder.from_net(net, self.name, phases)
        return replace(feeder, recorded_profiles=self.recorded_profiles)

    @cached_property
    def without_profiles(self) -> Feeder:
        """The same feeder with no record of what customers really do: what estimators get."""
        return replace(self, recorded_profiles=None, shapes=None, script=None)


def _by_phase(phases: str) -> bool:
    if phases not in _PHASES:
        raise GridError.at(f"'{phases}' is unknown; {suggest(phases, _PHASES)}", key="phases")
    return phases == "unbalanced"


def load_feeder(source: str, line: LineSettings | None = None, phases: str = "auto") -> Feeder:
    """Load a grid, once per process.

    Args:
        source: ``pandapower:NAME``, ``simbench:CODE``, ``line:N``, an OpenDSS ``.dss`` master file,
            or a pandapower ``.json`` or ``.xlsx`` file.
        line: The impedances and powers of ``line:N``.
        phases: ``balanced``, ``unbalanced``, or ``auto``, which is by phase for a circuit only.

    Raises:
        GridError: If the source cannot be read, or is no feeder.
        LimitError: If it has too many meters.
    """
    source = str(source)
    if line and not source.startswith("line:"):
        cause = f"applies only to the source line:N, not to {source}"
        raise GridError.at(cause, key="grid.line")
    _by_phase(phases)
    key = source, (line or LineSettings()).model_dump_json(), phases
    feeder, notes, versions = _load_once(*key)
    if versions != _versions(versions):
        with _loaded_lock:
            _loaded.pop(key, None)
        feeder, notes, _ = _load_once(*key)
    for note, code in notes.items():  # every run is told, not only the first
        warn(note, code)
    return feeder


@cached(_loaded, lock=_loaded_lock, info=True)
def _load_once(source: str, line_json: str, phases: str) -> tuple[Feeder, Notes, _Versions]:
    """A source's feeder, with its warnings and the state of its files."""
    notes: Notes = {}
    stage("Reading the grid")
    with unwarned(), noting_warnings(notes):
        feeder = _load(source, line_json, phases)
    return feeder, notes, _versions([source, *getattr(feeder.script, "files", ())])


def _versions(files: Iterable[str | Path]) -> _Versions:
    stats = {name: Path(name).stat() if Path(name).is_file() else None for name in files}
    return {name: s and (s.st_ino, s.st_mtime_ns, s.st_size) for name, s in stats.items()}


def _read_circuit(source: str, opened: Sequence[str] = (), closed: Sequence[str] = ()) -> Feeder:
    return Feeder.of(read_opendss(Path(source), opened, closed))


def _load(source: str, line_json: str, phases: str) -> Feeder:
    if source.lower().endswith(".dss"):
        if phases == "balanced":
            cause = 'a .dss circuit is always modelled by phase; use "auto" or "unbalanced"'
            raise GridError.at(cause, source, key="grid.phases")
        return _read_circuit(source)
    if not source.startswith("line:"):
        return Feeder.from_net(pandapower.load_net(source), source, phases)
    count = source.removeprefix("line:")
    if not count.isdecimal() or int(count) < 1:
        raise GridError.at("expected the number of customers, as in line:5", source)
    _check_size(int(count), source)
    net = line_net(int(count), LineSettings.model_validate_json(line_json))
    return Feeder.from_net(net, source, phases)


def _check_size(customers: int, name: str) -> None:
    if customers > MAX_METERS:
        raise LimitError.at(f"has {customers:,} meters; the limit is {MAX_METERS:,}", name)
