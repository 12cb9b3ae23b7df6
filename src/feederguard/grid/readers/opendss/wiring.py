"""The nodes and the passive elements of a solved circuit, in OpenDSS's own units."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from feederguard._base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from feederguard.grid.network.blocks import Kind
from feederguard.grid.readers.opendss.engine import complex_values, each, volts

_KIND_OF_CLASS: dict[str, Kind] = {
    "line": "line",
    "transformer": "transformer",
    "autotrans": "transformer",
    "capacitor": "shunt",
    "reactor": "shunt",
    "fault": "shunt",
}
_OPEN_SIEMENS = 1e-11  # OpenDSS leaves 1e-12 S on a conductor that it has opened


class Piece(NamedTuple):
    """A primitive admittance matrix in siemens. Node -1 is earth."""

    kind: Kind
    name: str
    nodes: IntArray
    siemens: ComplexArray
    ends: tuple[int, ...]
    """The terminal of each column."""


class Winding(NamedTuple):
    nodes: IntArray
    phases: int
    kv: float


class VoltageSource(NamedTuple):
    name: str
    bus: int
    inner_nodes: IntArray
    phasor: ComplexArray
    kv: float
    """Line to neutral."""
    vm_pu: float


def active_nodes(dss: Any) -> IntArray:
    return np.array(dss.CktElement.NodeRef(), np.int64) - 1


def _active_siemens(dss: Any, size: int) -> ComplexArray:
    return complex_values(dss.CktElement.YPrim()).reshape(size, size).T


@dataclass
class Wiring:
    """Vectors run over OpenDSS's nodes, and then over the inner nodes of the sources."""

    bus_names: list[str]
    node_bus: IntArray
    """-1 for an inner node."""
    node_number: IntArray
    """The 3 in ``bus.3``."""
    volts: ComplexArray
    """As solved, with one more entry, zero, for earth."""
    file_kv: FloatArray
    """Per bus, the line-to-neutral base that the file gives it, or 0."""
    pieces: list[Piece]
    sources: list[VoltageSource]
    transformers: list[list[Winding]]

    @classmethod
    def of(cls, dss: Any) -> Wiring:
        bus_names = [name.lower() for name in dss.Circuit.AllBusNames()]
        index = {name: i for i, name in enumerate(bus_names)}
        nodes = [name.lower().rpartition(".") for name in dss.Circuit.YNodeOrder()]
        file_kv = np.zeros(len(bus_names))
        for i in range(len(bus_names)):
            dss.Circuit.SetActiveBusi(i)
            file_kv[i] = dss.Bus.kVBase()
        wiring = cls(
            bus_names=bus_names,
            node_bus=np.array([index[bus] for bus, _, _ in nodes]),
            node_number=np.array([int(number) for _, _, number in nodes]),
            volts=volts(dss),
            file_kv=file_kv,
            pieces=[],
            sources=[],
            transformers=[],
        )
        for kind in _KIND_OF_CLASS:
            for name in each(dss, kind):
                wiring._add_element(dss, kind, name)
        for name in each(dss, "vsource"):
            wiring._add_source(dss, name)
        return wiring

    def _add_element(self, dss: Any, kind: str, name: str) -> None:
        element, nodes, label = dss.CktElement, active_nodes(dss), f"{kind}.{name}"
        siemens, terminals = _active_siemens(dss, len(nodes)), element.NumTerminals()
        ends = tuple(np.repeat(range(terminals), len(nodes) // terminals).tolist())
        piece = Piece(_KIND_OF_CLASS[kind], label, nodes, siemens, ends)
        if kind == "line":
            is_switch = dss.Properties.Value("switch").lower().startswith(("y", "t"))
            self.pieces += _split_line(piece, "switch" if is_switch else "line")
            return
        if piece.kind == "transformer":
            ratings = dss.Properties.Value("kvs").strip("[] ").replace(",", " ").split()
            phases, terminal = element.NumPhases(), nodes.reshape(terminals, -1).copy()
            if kind == "autotrans":  # its series winding ends on the second terminal's bus
                terminal[0, phases:] = -1
                piece = piece._replace(ends=(0,) * phases + (1,) * phases + ends[2 * phases :])
            windings = zip(terminal, ratings, strict=True)
            self.transformers.append([Winding(n, phases, float(kv)) for n, kv in windings])
        elif len(set(self.node_bus[nodes[nodes >= 0]].tolist())) > 1:
            piece = piece._replace(kind="other")  # in series, between two buses
        self.pieces.append(piece)

    def _add_source(self, dss: Any, name: str) -> None:
        """An ideal voltage at inner nodes, in series with the source's impedance."""
        nodes, get = active_nodes(dss), dss.Properties.Value
        count, sequence = len(nodes) // 2, get("sequence").lower()[:1]
        siemens = _active_siemens(dss, 2 * count)[:count, :count]
        dss.Vsources.Name(name)
        source = dss.Vsources
        kv = source.BasekV() / (1 if count == 1 else 2 * np.sin(np.pi / count))
        turn = {"p": -1, "n": 1, "z": 0}[sequence] * 2 * np.pi / count
        phasor = np.exp(1j * (np.deg2rad(source.AngleDeg()) + turn * np.arange(count)))
        inner = len(self.node_bus) + np.arange(count)
        self.node_bus = np.r_[self.node_bus, np.full(count, -1)]
        self.node_number = np.r_[self.node_number, 1 + np.arange(count)]
        self.volts = np.r_[self.volts[:-1], 1000 * kv * source.PU() * phasor, 0]
        signs = np.array([1, -1, 1] if (nodes[count:] >= 0).any() else [1, -1])
        self.pieces.append(
            Piece(
                "source",
                f"vsource.{name}",
                np.r_[inner, nodes][: len(signs) * count],
                np.kron(np.outer(signs, signs), siemens),
                tuple(np.repeat(range(len(signs)), count).tolist()),
            )
        )
        bus = int(self.node_bus[nodes.max()])
        self.sources.append(VoltageSource(name, bus, inner, phasor, kv, source.PU()))

    def supplied(self, legs: Iterable[tuple[int, int]] = ()) -> BoolArray:
        """Which nodes have a path of admittances to a source.

        A neutral that is only earthed counts too, if one of the customers' ``legs`` leads to it.
        """
        starts, ends = [], []
        for piece in self.pieces:
            rows, columns = np.nonzero(piece.siemens)
            starts.append(piece.nodes[rows])
            ends.append(piece.nodes[columns])
        start, size = np.concatenate(starts), len(self.node_bus)
        island = components(start, np.concatenate(ends), size)
        fed = np.append(np.isin(island, island[self.node_bus < 0]), False)
        pairs = np.array(list(legs), np.int64).reshape(-1, 2)
        reached = np.intersect1d(pairs[fed[pairs].any(axis=1)], start[start >= 0])
        return fed[:-1] | np.isin(island, island[reached])


def components(start: IntArray, end: IntArray, size: int) -> IntArray:
    """The connected part of each vertex. An edge to -1 connects nothing."""
    kept = (start >= 0) & (end >= 0)
    graph = sparse.coo_array((np.ones(kept.sum()), (start[kept], end[kept])), (size, size))
    return connected_components(graph, directed=False)[1]


def _split_line(piece: Piece, kind: Kind) -> list[Piece]:
    """The series part of a line's closed conductors, and the rest, which is its charging."""
    count = len(piece.nodes) // 2
    across = piece.siemens[:count, count:]
    closed = np.flatnonzero(abs(across.diagonal()) > _OPEN_SIEMENS)
    columns = np.r_[closed, count + closed]
    series = -(across + across.T)[closed[:, None], closed] / 2
    series = np.concatenate(
        [np.concatenate([series, -series], 1), np.concatenate([-series, series], 1)]
    )
    rest = piece.siemens.copy()
    rest[columns[:, None], columns] -= series
    ends = (0,) * len(closed) + (1,) * len(closed)
    pieces = [Piece(kind, piece.name, piece.nodes[columns], series, ends)] if len(closed) else []
    if 0 < len(closed) < count:  # an open conductor couples the two ends by its charging
        return [*pieces, piece._replace(kind="shunt", siemens=rest)]
    return pieces + [
        Piece("shunt", piece.name, piece.nodes[end], rest[end, end], (0,) * count)
        for end in (slice(count), slice(count, None))
    ]
