"""OpenDSS as the solver, with its own elements and load models.

Its default method is a fixed-point iteration on the current injections, ``V ← Y⁻¹ I(V)``, with a
sparse LU factorisation of the admittance matrix.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray, IntArray
from feederguard.errors import GridError, PowerFlowError
from feederguard.grid.feeder import Feeder
from feederguard.grid.network.zbus import Demand
from feederguard.grid.readers.opendss import engine
from feederguard.grid.readers.opendss.circuit import held_engine
from feederguard.grid.readers.opendss.confinement import confined
from feederguard.grid.readers.opendss.load_models import ZIP, LoadModel, LoadPart
from feederguard.grid.readers.opendss.script.reader import parse_script
from feederguard.grid.solvers.flow import Flow, PowerFlow
from feederguard.grid.solvers.opendss_writer import dss_text, lag_rad, node_names


class DrivenEngine:
    """An engine whose added loads and sources are set before each solution. Call it ``confined``.

    Args:
        dss: The engine, with its circuit built.
        loads: The properties of each load to add, apart from its power.
        vm_source_pu: The sources' voltages as the circuit has them.
    """

    def __init__(self, dss: Any, loads: Sequence[str], vm_source_pu: FloatArray) -> None:
        self._dss, self._first_load = dss, dss.Loads.Count() + 1
        for index, load in enumerate(loads):
            dss.Text.Command(f"new load.feederguard_{index} {load} kw=0 kvar=0")
        self._sources = list(engine.each(dss, "vsource"))
        self._mva, self._vm_source_pu = np.zeros(len(loads), complex), vm_source_pu

    def solve(
        self, mva: ComplexArray, vm_source_pu: FloatArray, method: Callable[[Any], None]
    ) -> ComplexArray:
        """The nodes' potentials in volts, with the added loads consuming ``mva``."""
        dss, loads = self._dss, self._dss.Loads
        if not np.isfinite(mva).all():
            raise PowerFlowError("a power is no finite number")
        for index in np.flatnonzero(mva != self._mva).tolist():
            loads.Idx(self._first_load + index)
            loads.kW(1000 * mva[index].real)
            loads.kvar(1000 * mva[index].imag)
        for index in np.flatnonzero(vm_source_pu != self._vm_source_pu).tolist():
            dss.Vsources.Name(self._sources[index])
            dss.Vsources.PU(vm_source_pu[index])
        self._mva, self._vm_source_pu = mva.copy(), vm_source_pu.copy()
        method(dss)
        return engine.volts(dss)

    def positions(self, nodes: Sequence[str]) -> IntArray:
        """Where nodes such as ``bus7.1`` stand in a solution, until an element is switched.

        A node that the circuit lacks gets the position of earth.
        """
        order = {name.lower(): i for i, name in enumerate(self._dss.Circuit.YNodeOrder())}
        return np.array([order.get(name, -1) for name in nodes])


class OpenDSSFlow(PowerFlow):
    """Builds the circuit in OpenDSS, and puts loads that we set in place of its customers.

    Each port gets a load for each of its load models. One more, of constant power, carries the
    rest: at each port of a circuit, and at each node of a balanced grid.
    """

    name = "opendss"

    @confined
    def __init__(self, feeder: Feeder) -> None:
        super().__init__(feeder)
        network, ports = feeder.network, feeder.ports
        if feeder.balanced:
            script = parse_script(dss_text(feeder, customers=False), feeder.name)
            parts, buses = list(_zip_loads(feeder)), node_names(network)
            nodes = [f"{bus}.1" for bus in buses]
            places = [f"phases=3 bus1={bus}" for bus in buses]
            at_ports, kv = [places[node] for node in ports.plus], network.node_kv
            # The script leaves the transformers' phase shifts out.
            self._per_volt = np.sqrt(3) * np.exp(-1j * lag_rad(feeder)) / 1000 / kv
        elif feeder.script is None:
            raise GridError.at(
                'by phase, opendss solves only a .dss circuit; use solver = "auto" or "nodal"',
                feeder.name,
            )
        else:
            script, parts = feeder.script, list(feeder.script.loads)
            buses = [network.bus_names[bus] if bus >= 0 else "" for bus in network.node_bus]
            nodes = [f"{bus}.{k}" for bus, k in zip(buses, network.node_phase, strict=True)]
            pairs = np.column_stack([ports.plus, ports.minus])
            places = at_ports = [f"phases=1 bus1={_terminal(feeder, pair)}" for pair in pairs]
            kv, self._per_volt = feeder.base_v / 1000, 1 / (1000 * network.node_kv) + 0j
        dss = held_engine(script, [], self)
        loads = [f"{at_ports[part.port]} {part.model.properties} status=fixed" for part in parts]
        loads += [f"{at} kv={v} {engine.CONSTANT_POWER}" for at, v in zip(places, kv, strict=True)]
        with engine.blaming(dss, feeder.name):
            if not feeder.balanced:
                for name in feeder.elements["name"].unique():
                    dss.Text.Command(f'disable "{name}"')
                for command in (*_record_changes(feeder), *_line_changes(feeder)):
                    dss.Text.Command(command)
            self._engine = DrivenEngine(dss, loads, network.slack_vm_pu)
            dss.Text.Command("set year=0 loadmodel=powerflow")
            dss.Solution.SolveDirect()  # numbers the nodes anew
        self._nodes = self._engine.positions(nodes)
        self._port = np.array([part.port for part in parts], np.int64)
        self._shares = np.array([part[2:] for part in parts]).reshape(-1, 2).T

    @confined
    def _solve(self, demand: Demand, vm_source_pu: FloatArray) -> Flow:
        feeder, network = self.feeder, self.feeder.network
        dependent = demand.dependent[self._port]
        modelled = self._shares[0] * dependent.real + 1j * self._shares[1] * dependent.imag
        rest = demand.power.copy()
        np.subtract.at(rest, self._port, modelled)
        if feeder.balanced:  # the script has the wards already
            elsewhere = 0 if demand.at_nodes is None else demand.at_nodes - network.ward_power
            rest = self._at_nodes(rest) + elsewhere
        volts = self._engine.solve(np.r_[modelled, rest], vm_source_pu, engine.solve_closely)
        potentials = volts[self._nodes] * self._per_volt
        potentials[network.slack_nodes] = network.slack_potentials(vm_source_pu)
        return self._flow(demand, abs(feeder.nodal.to_ports @ potentials), lambda _: potentials)


def _terminal(feeder: Feeder, nodes: IntArray) -> str:
    """These nodes of one bus, as ``"bus.1.0"``."""
    network = feeder.network
    numbers = [str(network.node_phase[node] if node >= 0 else 0) for node in nodes]
    return f'"{network.bus_names[network.node_bus[nodes.max()]]}.{".".join(numbers)}"'


def _zip_loads(feeder: Feeder) -> Iterator[LoadPart]:
    """pandapower's voltage-dependent loads, in OpenDSS's model of the same kind."""
    if feeder.laws is None:
        return
    for port, terms in zip(feeder.laws.port.tolist(), feeder.laws.coefficients[:, 0], strict=True):
        zipv = (*terms[:, ::-1].ravel().tolist(), 0.0)
        model = LoadModel(ZIP, 0.0, 0.0, 10.0, (1.0, 2.0), zipv, feeder.base_v[port] / 1000)
        yield LoadPart(port, model, 1.0, 1.0)


def _record_changes(feeder: Feeder) -> Iterator[str]:
    """Set the taps that were moved, and connect the cables of moved customers anew."""
    for tap in map(feeder.taps.__getitem__, sorted(feeder.edits.taps)):
        ends = f"mintap={tap.low} maxtap={tap.high}"
        yield f'edit "{tap.name}" wdg={tap.winding + 1} {ends} tap={tap.ratio}'
    cables = {line for port in feeder.edits.phases for line in feeder.services[port].lines}
    for blocks in (b for b in feeder.network.blocks if b.kind in ("line", "switch")):
        for name, nodes in zip(blocks.names, blocks.nodes, strict=True):
            if name in cables:
                start, end = (_terminal(feeder, half) for half in np.split(nodes, 2))
                yield f'edit "{name}" bus1={start} bus2={end}'


def _line_changes(feeder: Feeder) -> Iterator[str]:
    """Beside each line whose impedance was multiplied, the branch that makes the difference.

    Changing its length would change its charging too.
    """
    if not feeder.line_factors:
        return
    lines, kv = feeder.network.lines, feeder.network.node_kv
    for index, name in enumerate(lines.names):
        if (factor := feeder.line_factors.get(name, 1.0)) == 1:
            continue
        own = np.flatnonzero(lines.line == index)
        start, end, span = lines.start[own], lines.end[own], slice(own[0], own[-1] + 1)
        ohm = lines.impedance[span, span].toarray() * kv[start.max()] ** 2 / (1 - factor)
        r, x = (
            " | ".join(" ".join(map(str, row[: i + 1])) for i, row in enumerate(part.tolist()))
            for part in (ohm.real, ohm.imag)
        )
        yield (
            f"new reactor.feederguard_{index} phases={len(own)} bus1={_terminal(feeder, start)} "
            f"bus2={_terminal(feeder, end)} rmatrix=[{r}] xmatrix=[{x}]"
        )
