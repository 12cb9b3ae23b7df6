"""A feeder: a network with its customers, made from a pandapower net."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from feederguard.arrays import FloatArray, IntArray
from feederguard.errors import FeederguardWarning, GridError, LimitError, ScenarioError, warn
from feederguard.grid.checks import active_rows, name_some, net_problems
from feederguard.grid.elements import list_elements
from feederguard.grid.line import line_net
from feederguard.grid.network import Network, convert
from feederguard.grid.sensitivity import Sensitivities, sensitivities
from feederguard.grid.settings import LineSettings
from feederguard.grid.sources import load_net
from feederguard.grid.tree import Forest, find_forest
from feederguard.logs import noting_warnings
from feederguard.tables import Buses

MAX_METERS = 50_000
MAX_COUPLED_METERS = 5_000
"""Inverters and estimators hold dense matrices over the customers, which sets this limit."""


@dataclass(frozen=True, eq=False)
class Feeder:
    """Every vector over customers, in the whole package, is in the order of ``buses``."""

    name: str
    net: Any
    """A private copy of the pandapower net, without its profiles. Treat it as read-only."""
    network: Network
    forest: Forest
    buses: IntArray
    """The customers' pandapower bus indices, ascending."""
    nodes: IntArray
    """The customers' nodes in ``network``."""
    elements: pd.DataFrame
    recorded_profiles: dict[str, pd.DataFrame] | None
    """SimBench's profile tables, if the net came with them."""

    @classmethod
    def from_net(cls, net: Any, name: str = "net") -> Feeder:
        """Check and convert a pandapower net, which is never modified."""
        if not isinstance(net, dict) or not isinstance(net.get("bus"), pd.DataFrame):
            raise GridError(f"{name}: expected a pandapower net, got {type(net).__name__}")
        if problems := list(net_problems(net)):
            raise GridError(*(f"{name}: {problem}" for problem in problems))
        own: Any = copy.copy(net)
        profiles = own.pop("profiles", None)
        own = copy.deepcopy(own)
        try:
            network = convert(own)
        except Exception as error:  # pandapower raises many types for a malformed net
            raise GridError(f"{name}: pandapower cannot convert this grid: {error}") from error
        broken = ~np.isfinite(network.impedance * network.ratio) | (network.impedance == 0)
        if broken.any():
            branches = dict.fromkeys(np.array(network.branch_names)[broken])
            raise GridError(*(f"{name}: {b}: the impedance is NaN or zero" for b in branches))
        elements = list_elements(own, list(network.node_of_bus), name)
        if elements.empty:
            raise GridError(
                f"{name}: the grid has no customers: no supplied bus has a load, generator or "
                "storage in service"
            )
        if len(controllers := active_rows(own, "controller")):
            warn(f"{name}: {name_some('controller', controllers.index)}: not run")
        for option in ("enforce_p_lims", "enforce_q_lims"):
            if own.user_pf_options.get(option):
                warn(f"{name}: the option {option} is not applied to the powers in the net")
        buses, elements["customer"] = np.unique(elements["bus"], return_inverse=True)
        _check_size(len(buses), name)
        nodes = np.array([network.node_of_bus[bus] for bus in buses.tolist()])
        has_profiles = isinstance(profiles, dict) and any(len(t) for t in profiles.values())
        recorded = profiles if has_profiles else None
        return cls(name, own, network, find_forest(network), buses, nodes, elements, recorded)

    @property
    def size(self) -> int:
        """The number of customers, and so of meters."""
        return len(self.buses)

    def require_coupled_size(self) -> None:
        if self.size > MAX_COUPLED_METERS:
            raise LimitError(
                f"{self.name}: has {self.size:,} meters; with inverters or an estimator that "
                f"models the grid, the limit is {MAX_COUPLED_METERS:,}"
            )

    @cached_property
    def sensitivities(self) -> Sensitivities:
        self.require_coupled_size()
        return sensitivities(self.network, tuple(self.nodes.tolist()))

    @cached_property
    def table_buses(self) -> Buses:
        rows = self.net.bus.loc[self.buses]
        names = ["" if pd.isna(name) else str(name) for name in rows["name"]]
        return Buses(self.buses, names, rows["vn_kv"].to_numpy(float))

    def total(self, column: str, *roles: str) -> FloatArray:
        """Sum a column of ``elements`` for each customer, over the elements with these roles."""
        rows = self.elements[self.elements["role"].isin(roles)]
        return np.bincount(rows["customer"], rows[column], self.size).astype(float)

    def positions(self, buses: Iterable[int], place: str) -> IntArray:
        """Where customers stand in a vector; an error under ``place`` for any other bus."""
        buses = list(buses)
        if unknown := [bus for bus in buses if bus not in self.buses]:
            raise ScenarioError(
                f"{place}: {name_some('bus', unknown)}: not a customer of {self.name}; "
                f"the customers are {name_some('bus', self.buses)}"
            )
        return np.searchsorted(self.buses, buses).astype(np.int64)

    def with_line_errors(self, error: float, rng: np.random.Generator) -> Feeder:
        """A wrong model: each true line impedance is ``1 ± error`` times the model's."""
        net = copy.deepcopy(self.net)
        factor = 1 + error * rng.choice([-1.0, 1.0], len(net.line))
        for column in ("r_ohm_per_km", "x_ohm_per_km"):
            net.line[column] = net.line[column] / factor
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FeederguardWarning)  # given for this feeder already
            return Feeder.from_net(net, self.name)


def load_feeder(source: str, line: LineSettings | None = None) -> Feeder:
    """Load ``pandapower:NAME``, ``simbench:CODE``, ``line:N`` or a file, once per process."""
    source = str(source)
    if line and not source.startswith("line:"):
        raise GridError(f"grid.line: applies only to the source line:N, not to {source}")
    stat = Path(source).stat() if Path(source).is_file() else None
    version = (stat.st_mtime_ns, stat.st_size) if stat else None
    feeder, notes = _load_once(source, (line or LineSettings()).model_dump_json(), version)
    for note in notes:  # every run is told, not only the first
        warn(note)
    return feeder


@lru_cache(maxsize=8)
def _load_once(
    source: str, line_json: str, _file_version: tuple[int, int] | None
) -> tuple[Feeder, list[str]]:
    notes: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FeederguardWarning)
        with noting_warnings(notes):
            return _load(source, line_json), notes


def _load(source: str, line_json: str) -> Feeder:
    if not source.startswith("line:"):
        return Feeder.from_net(load_net(source), source)
    count = source.removeprefix("line:")
    if not count.isdecimal() or int(count) < 1:
        raise GridError(f"{source}: expected the number of customers, as in line:5")
    _check_size(int(count), source)
    net = line_net(int(count), LineSettings.model_validate_json(line_json))
    return Feeder.from_net(net, source)


def _check_size(customers: int, name: str) -> None:
    if customers > MAX_METERS:
        raise LimitError(f"{name}: has {customers:,} meters; the limit is {MAX_METERS:,}")
