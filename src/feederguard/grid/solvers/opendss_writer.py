"""Writing a pandapower net as a balanced OpenDSS circuit, from its per-unit π-equivalents."""

import re
from collections.abc import Iterator

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.errors import GridError
from feederguard.grid.feeder import Feeder
from feederguard.grid.network import Branches, Network

# By default OpenDSS turns a power into an impedance outside 0.95 to 1.05 pu.
_CONSTANT_POWER = "phases=3 model=1 vminpu=0 vmaxpu=10"
WARD_PREFIX = "ward_"
"""Loads with this prefix are part of the network, and no customers."""
# OpenDSS has no ideal source or switch. This impedance, on 1 MVA, drops 1e-6 pu at 100 MVA.
_IDEAL_PU = 1e-8
_SAME_ANGLE_RAD = 1e-9


def dss_text(feeder: Feeder, *, customers: bool = True) -> str:
    """The script of a balanced feeder, with its customers or without."""
    laws = (feeder.laws.label,) if feeder.laws and customers else ()
    if controls := (*feeder.network.controls, *laws):
        raise GridError(
            *(f"{feeder.name}: {what} cannot be written for OpenDSS" for what in controls)
        )
    writer = _ScriptParts(feeder)
    bases = " ".join(f"{kv:.12g}" for kv in np.unique(writer.kv))
    lines = [
        "! A balanced circuit written by feederguard. busN is pandapower's bus N.",
        "Clear",
        f"Set DefaultBaseFrequency={feeder.net.f_hz:.12g}",
        *writer.sources(),
        *writer.branches(),
        *writer.switches(),
        *writer.shunts(),
        *(writer.customers() if customers else ()),
        f"Set VoltageBases=[{bases}]",
        "CalcVoltageBases",
        # The nearest base is the wrong one where two levels are close, such as 0.4 and 0.416 kV.
        *(f"SetkVBase bus={name} kVLL={kv:.12g}" for name, kv in writer.levels()),
    ]
    return "\n".join(lines) + "\n"


def node_names(network: Network) -> list[str]:
    """The bus that each node of a balanced network becomes."""
    names = [f"inner{node}" for node in range(network.size)]
    for bus, node in sorted(network.node_of_bus.items(), reverse=True):
        names[node] = f"bus{bus}"
    return names


def _branches(feeder: Feeder) -> Branches:
    if feeder.network.branches is None:
        raise GridError.at("a grid by phase cannot be written for OpenDSS", feeder.name)
    return feeder.network.branches


def _impedance(ohm: complex) -> str:
    return " ".join(f"r{s}={ohm.real:.12g} x{s}={ohm.imag:.12g}" for s in "10")


def _line(name: str, start: str, end: str, ohm: complex) -> str:
    return f"New Line.{name} bus1={start} bus2={end} phases=3 {_impedance(ohm)} c1=0 c0=0 length=1"


class _ScriptParts:
    """The parts of the script. Impedances come from pandapower's own per-unit model."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, network = feeder, feeder.network
        self._network, self._branches = network, _branches(feeder)
        self._names, self.kv = node_names(network), network.node_kv

    def levels(self) -> Iterator[tuple[str, float]]:
        if len(levels := np.unique(self.kv)) > 1 and (levels[1:] / levels[:-1]).min() < 1.5:
            for bus, node in self._network.node_of_bus.items():
                yield f"bus{bus}", self.kv[node]

    def sources(self) -> Iterator[str]:
        network = self._network
        angles = np.rad2deg(
            np.angle(network.slack_phasor) + lag_rad(self._feeder)[network.slack_nodes]
        )
        for i, node in enumerate(network.slack_nodes):
            yield (
                f"New {f'Vsource.source{i}' if i else 'Circuit.feeder'} bus1={self._names[node]} "
                f"phases=3 basekv={self.kv[node]:.12g} pu={network.slack_vm_pu[i]:.12g} "
                f"angle={angles[i]:.12g} {_impedance((1 + 1j) * _IDEAL_PU * self.kv[node] ** 2)}"
            )

    def branches(self) -> Iterator[str]:
        branches, seen = self._branches, dict[str, int]()
        for i, label in enumerate(branches.names):
            seen[label] = seen.get(label, 0) + 1  # a three-winding transformer is three branches
            name = re.sub(r"\W", "_", label) + (f"_{seen[label]}" if seen[label] > 1 else "")
            start, end, z_pu = branches.start[i], branches.end[i], branches.impedance[i]
            ends, tap = (self._names[start], self._names[end]), abs(branches.ratio[i])
            if self.kv[start] == self.kv[end] and tap == 1:
                yield _line(name, *ends, z_pu * self.kv[end] ** 2)
                continue
            yield (
                f"New Transformer.{name} phases=3 windings=2 buses=[{' '.join(ends)}] "
                f"conns=[wye wye] kvs=[{self.kv[start]:.12g} {self.kv[end]:.12g}] "
                f"kvas=[1000 1000] taps=[{tap:.12g} 1] xhl={100 * (z_pu.imag or _IDEAL_PU):.12g} "
                f"%rs=[{50 * z_pu.real:.12g} {50 * z_pu.real:.12g}] ppm_antifloat=0"
            )

    def switches(self) -> Iterator[str]:
        for bus, node in self._network.node_of_bus.items():
            if (name := f"bus{bus}") != self._names[node]:
                ohm = complex(_IDEAL_PU * self.kv[node] ** 2)
                yield _line(f"switch_to_{name}", self._names[node], name, ohm)

    def shunts(self) -> Iterator[str]:
        """Line charging, magnetising branches and shunt elements, summed at each node."""
        network = self._network
        for node in np.flatnonzero(self._branches.shunt).tolist():
            name, ohm = self._names[node], self.kv[node] ** 2 / self._branches.shunt[node]
            yield (
                f"New Reactor.shunt_{name} bus1={name} phases=3 r={ohm.real:.12g} x={ohm.imag:.12g}"
            )
        for node in np.flatnonzero(network.ward_power).tolist():
            name = self._names[node]
            yield self._power(f"Load.{WARD_PREFIX}{name}", name, node, network.ward_power[node])

    def customers(self) -> Iterator[str]:
        for i, row in enumerate(self._feeder.elements.itertuples()):
            place = f"bus{row.bus}", self._network.node_of_bus[row.bus]
            power = complex(row.p_mw, row.q_mvar)
            if row.role == "generator":
                yield self._power(f"Generator.generator_{i}", *place, -power)
            else:
                yield self._power(f"Load.{row.role}_{i}", *place, power)

    def _power(self, element: str, bus: str, node: int, mva: complex) -> str:
        return (
            f"New {element} bus1={bus} {_CONSTANT_POWER} kv={self.kv[node]:.12g} "
            f"kw={1000 * mva.real + 0:.12g} kvar={1000 * mva.imag + 0:.12g}"
        )


def lag_rad(feeder: Feeder) -> FloatArray:
    """How far the transformers on the way to each node turn the phase back.

    Leaving the shifts out changes no magnitude, provided that they cancel around every loop and
    that each slack is turned forward by this angle.
    """
    network, branches = feeder.network, _branches(feeder)
    shift = np.angle(branches.ratio)
    neighbours: list[list[tuple[int, float]]] = [[] for _ in range(network.size)]
    for start, end, angle in zip(branches.start, branches.end, shift, strict=True):
        neighbours[start].append((end, angle))
        neighbours[end].append((start, -angle))
    lag = np.full(network.size, np.nan)
    for slack in network.slack_nodes:
        pending = [(slack, 0.0)]
        while pending:
            node, angle = pending.pop()
            if np.isnan(lag[node]):
                lag[node] = angle
                pending += [(other, angle + step) for other, step in neighbours[node]]
    left = abs(np.exp(1j * (lag[branches.start] + shift - lag[branches.end])) - 1)
    if left.max(initial=0) > _SAME_ANGLE_RAD:
        raise GridError.at(
            f"{branches.names[left.argmax()]} closes a loop whose phase shifts do "
            "not cancel, which cannot be written for OpenDSS",
            feeder.name,
        )
    return lag
