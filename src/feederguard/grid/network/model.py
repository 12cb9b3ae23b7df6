"""A network for nodal analysis, ``I = Y v``: its nodes, elements and sources."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from feederguard._base.arrays import ComplexArray, FloatArray, IntArray
from feederguard.grid.network.blocks import Blocks, Branches, Kind, scatter


@dataclass(frozen=True, eq=False)
class Lines:
    """The lines' conductors: ``v[start] - v[end] = impedance @ current``, where -1 is earth."""

    names: tuple[str, ...]
    """One per line; all else is per conductor."""
    line: IntArray
    start: IntArray
    end: IntArray
    impedance: sparse.csc_array
    admittance: sparse.csc_array


@dataclass(frozen=True, eq=False)
class Edges:
    """Which sites the series elements join. A three-winding transformer is two edges."""

    start: IntArray
    end: IntArray
    names: tuple[str, ...]
    kinds: tuple[Kind, ...]


@dataclass(frozen=True, eq=False)
class Network:
    """The supplied nodes, and what lies between them.

    A node is one conductor of a bus. In a balanced network it is a whole bus, several buses joined
    by closed switches, or an inner point such as the open end of a line. Each source holds the
    potential of its slack nodes at ``slack_phasor`` times its voltage.
    """

    blocks: tuple[Blocks, ...]
    node_bus: IntArray
    """Position in ``bus_names``; -1 for an inner node."""
    node_phase: IntArray
    """1 to 3, higher for a neutral, and 0 in a balanced network."""
    node_kv: FloatArray
    """The potential of 1 pu: line to neutral, or line to line in a balanced network."""
    bus_names: Sequence[Any]
    slack_nodes: IntArray
    slack_phasor: ComplexArray
    slack_source: IntArray
    slack_vm_pu: FloatArray
    """Each source's set-point."""
    node_of_bus: dict[Any, int] = field(default_factory=dict)
    """The first node of every supplied bus; by default from ``node_bus``."""
    ward_power: ComplexArray = field(default_factory=lambda: np.zeros(0, complex))
    """Per node, a constant consumption that belongs to no customer; by default none."""
    regulated_nodes: IntArray = field(default_factory=lambda: np.zeros(0, np.int64))
    """Nodes whose voltage a generator holds."""
    controls: tuple[str, ...] = ()
    """Elements that only pandapower models, by name."""
    branches: Branches | None = None
    """The single-line diagram of a balanced network."""

    def __post_init__(self) -> None:
        if not len(self.ward_power):
            object.__setattr__(self, "ward_power", np.zeros(self.size, complex))
        if not self.node_of_bus:
            buses, first = np.unique(self.node_bus, return_index=True)
            pairs = zip(buses.tolist(), first.tolist(), strict=True)
            self.node_of_bus.update({self.bus_names[b]: node for b, node in pairs if b >= 0})

    @property
    def size(self) -> int:
        return len(self.node_bus)

    def admittance(self, *, without: Collection[Kind] = ()) -> sparse.csc_array:
        """The nodal admittance matrix, of all elements but those of the kinds ``without``."""
        parts = ((b.nodes, b.nodes, b.admittance) for b in self.blocks if b.kind not in without)
        return scatter(parts, (self.size, self.size))

    def slack_potentials(self, vm_source_pu: FloatArray) -> ComplexArray:
        return self.slack_phasor * vm_source_pu[self.slack_source]

    @cached_property
    def lines(self) -> Lines:
        names: list[str] = []
        parts: list[tuple[IntArray, ComplexArray]] = []
        ends, count = [np.zeros((3, 0), np.int64)], 0
        for blocks in self._line_blocks:
            start, end = np.split(blocks.nodes, 2, axis=1)
            line = len(names) + np.arange(len(start)).repeat(start.shape[1])
            ends.append(np.array([line, start.ravel(), end.ravel()]))
            own = count + np.arange(start.size).reshape(start.shape)
            parts.append((own, blocks.admittance[:, : start.shape[1], : start.shape[1]]))
            names += blocks.names
            count += start.size
        # The pseudo-inverse leaves an open conductor with no impedance, as it has no current.
        inverses = [(own, own, np.linalg.pinv(y).astype(complex)) for own, y in parts]
        impedance = scatter(inverses, (count, count))
        admittance = scatter(((own, own, y) for own, y in parts), (count, count))
        line, start, end = np.hstack(ends)
        return Lines(tuple(names), line, start, end, impedance, admittance)

    @property
    def _line_blocks(self) -> list[Blocks]:
        return [blocks for blocks in self.blocks if blocks.kind == "line" and len(blocks.names)]

    def with_line_factors(self, factors: FloatArray) -> Network:
        """A network by phase with each line's impedance, in the order of ``lines``, multiplied."""
        lines = self._line_blocks
        parts = np.split(factors, np.cumsum([len(blocks.names) for blocks in lines]))
        scaled = [
            replace(blocks, admittance=blocks.admittance / part[:, None, None])
            for blocks, part in zip(lines, parts, strict=False)
        ]
        return replace(self, blocks=(*scaled, *(b for b in self.blocks if b.kind != "line")))

    @cached_property
    def sites(self) -> IntArray:
        """Per node, its place in a single-line diagram: its bus, its source, or its own.

        Sites are numbered in the order of their nodes, so in a balanced network they are these.
        """
        key = np.where(
            self.node_bus >= 0, self.node_bus, len(self.bus_names) + np.arange(self.size)
        )
        inner = self.node_bus[self.slack_nodes] < 0
        key[self.slack_nodes[inner]] = -1 - self.slack_source[inner]
        _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[inverse]

    @cached_property
    def edges(self) -> Edges:
        site = np.r_[self.sites, -1]
        found: dict[tuple[int, int, str, Kind], None] = {}
        for blocks in (blocks for blocks in self.blocks if blocks.kind != "shunt"):
            start, *others = (
                site[blocks.nodes[:, blocks.ends == end]].max(axis=1).tolist()
                for end in np.unique(blocks.ends)
            )
            for other in others:
                for a, b, name in zip(start, other, blocks.names, strict=True):
                    if a != b and min(a, b) >= 0:
                        found[a, b, name, blocks.kind] = None
        start, end, names, kinds = zip(*found, strict=True) if found else ((),) * 4
        return Edges(np.array(start, np.int64), np.array(end, np.int64), names, kinds)
