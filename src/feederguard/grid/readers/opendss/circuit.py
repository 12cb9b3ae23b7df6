"""From a script to a ``Description``."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from feederguard._base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from feederguard.errors import GridError, name_some, suggest, warn
from feederguard.grid.network import Blocks, Network, Ports
from feederguard.grid.network.blocks import Kind
from feederguard.grid.readers.description import Description
from feederguard.grid.readers.opendss import engine
from feederguard.grid.readers.opendss.bases import base_kv, own_kv
from feederguard.grid.readers.opendss.confinement import confined
from feederguard.grid.readers.opendss.customers import Customers, Leg, earth_neutrals
from feederguard.grid.readers.opendss.load_shapes import Shapes
from feederguard.grid.readers.opendss.ports import (
    element_table,
    find_ports,
    load_parts,
    voltage_laws,
)
from feederguard.grid.readers.opendss.records import read_line_types, read_taps
from feederguard.grid.readers.opendss.script.reader import Script, read_script
from feederguard.grid.readers.opendss.wiring import Piece, Wiring

_DEAD_PU = 0.2  # an open conductor picks up a little voltage from its neighbours
_AGREEMENT_PU = 1e-5


def circuit_files(master: str | PathLike[str], *, movable: bool = False) -> list[Path]:
    """List every file that reading a circuit opens, the master file first.

    Args:
        master: The ``.dss`` master file.
        movable: Refuse a circuit that would not find its files if all of them were moved.

    Returns:
        Absolute paths, spelt as on the disk.

    Raises:
        GridError: The script cannot be read, or it names an absolute path though ``movable``.
    """
    script = read_script(Path(master))
    if movable and script.absolute:
        raise script.absolute[0].error(
            "an absolute path does not move with the circuit; give it from the script's folder"
        )
    return list(dict.fromkeys(path.resolve() for path in script.files))


def read_opendss(
    path: str | PathLike[str], opened: Iterable[str] = (), closed: Iterable[str] = ()
) -> Description:
    """Read an OpenDSS circuit as a port model.

    The file is read as data: it cannot start a program, load a library or write. Controls settle
    once and are then held. Whatever will not behave as in OpenDSS gets a ``FeederguardWarning``.

    Args:
        path: The ``.dss`` master file.
        opened: Lines to open after the controls have settled, as ``line.sw1`` or ``sw1``.
        closed: Lines to close, likewise.

    Returns:
        The network, its ports, and the customers' powers in MW and Mvar, consumed positive.

    Raises:
        GridError: A line of a script is refused, OpenDSS cannot solve the circuit, or the port
            model cannot represent it.
    """
    script = replace(read_script(Path(path)), opened=tuple(opened), closed=tuple(closed))
    description, notes = _read(script)
    for note in [*script.notes, *(f"{script.name}: {note}" for note in notes)]:
        warn(note)
    return description


@confined
def _read(script: Script) -> tuple[Description, list[str]]:
    name, lease = script.name, engine.Lease()
    notes: list[str] = []
    dss = held_engine(script, notes, lease)
    with engine.blaming(dss, name):
        wiring = Wiring.of(dss)
        customers = Customers(dss, wiring.volts, Shapes(dss, script.shape_kind, name), name)
        bus_kv = base_kv(wiring, script.listed_kv(dss), notes)
        taps, line_types = list(read_taps(dss)), dict(read_line_types(dss))
    supplied = wiring.supplied(leg.nodes for leg in customers.legs)
    if not (stars := _floating_stars(customers.legs, supplied)):
        notes += customers.notes
        description = _describe(script, wiring, customers.legs, supplied, bus_kv, notes)
        return replace(description, taps=taps, line_types=line_types), notes
    edits = [engine.Command(script.commands[-1].place, f'edit "{s}" conn=delta') for s in stars]
    description, notes = _read(replace(script, commands=[*script.commands, *edits]))
    cause = "its star point floats, so it is taken as a delta, which is exact for an impedance only"
    return description, [*notes, f"{name_some('element', stars)}: {cause}"]


def _floating_stars(legs: list[Leg], supplied: BoolArray) -> list[str]:
    """Three-phase elements whose star point nothing else holds. No port can lie against that."""
    at_star: dict[int, list[str]] = defaultdict(list)
    for leg in legs:
        phase, star = leg.nodes
        if min(phase, star) >= 0 and supplied[phase] and not supplied[star]:
            at_star[star].append(leg.name)
    return [names[0] for names in at_star.values() if names == names[:1] * 3]


def held_engine(script: Script, notes: list[str], owner: object) -> Any:
    """An engine with the script's circuit solved, and its controls held."""
    dss = engine.build(script.commands, script.name, owner)
    with engine.blaming(dss, script.name):
        earth_neutrals(dss)
        notes += engine.settle_controls(dss)
        for verb, names in (("open", script.opened), ("close", script.closed)):
            for name in names:
                _switch(dss, verb, str(name), script.name)
        engine.solve_closely(dss)
    return dss


def _switch(dss: Any, verb: str, name: str, circuit: str) -> None:
    known = [f"line.{line.lower()}" for line in dss.Lines.AllNames()] if dss.Lines.Count() else []
    line = f"line.{name.lower().removeprefix('line.')}"
    if line not in known:
        raise GridError(f"{circuit}: there is no {line} to {verb}; {suggest(line, known)}")
    if verb == "close":
        dss.Text.Command(f'edit "{line}" enabled=yes')
    for terminal in (1, 2):
        dss.Text.Command(f'{verb} "{line}" {terminal}')


def _describe(
    script: Script,
    wiring: Wiring,
    legs: list[Leg],
    supplied: BoolArray,
    bus_kv: FloatArray,
    notes: list[str],
) -> Description:
    node_kv = bus_kv[wiring.node_bus]
    for source in wiring.sources:
        node_kv[source.inner_nodes] = source.kv
    kept = supplied & (node_kv > 0)
    legs = _live_legs(legs, wiring, kept, node_kv, script.name, notes)
    found = find_ports(legs, wiring)
    number = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    network = _network(wiring, number, node_kv)
    bus, base, phase, plus, minus = map(np.array, zip(*found, strict=True))
    base = base * own_kv(wiring, bus_kv)[bus] / bus_kv[bus]  # such as after SetkVBase
    ports = Ports(
        plus=number[plus],
        minus=number[minus],
        base=base,
        bus=np.array(wiring.bus_names, object)[bus],
        phase=phase.astype(object),
    )
    potentials = np.append(wiring.volts[:-1][kept] / 1000 / node_kv[kept], 0)
    vm_pu = abs(potentials[ports.plus] - potentials[ports.minus]) / base
    parts = load_parts(found)
    laws = voltage_laws(parts, base * bus_kv[bus])
    factors = laws.factors(vm_pu) if laws else np.ones((2, len(found)))
    description = Description(
        name=script.name,
        network=network,
        ports=ports,
        elements=element_table(found),
        laws=laws,
        shapes={leg.name: leg.schedule for leg in legs if leg.schedule} or None,
        script=replace(script, loads=tuple(parts)),
    )
    _check_agreement(description, potentials, factors, notes)
    return description


def _live_legs(
    legs: list[Leg],
    wiring: Wiring,
    supplied: BoolArray,
    node_kv: FloatArray,
    name: str,
    notes: list[str],
) -> list[Leg]:
    """The legs that have a voltage. The others stay in the wiring, as OpenDSS's impedances."""
    live, dead, floating = [], [], []
    wired, kv = np.append(supplied, True), np.append(node_kv, 0)
    for leg in legs:
        one, other = leg.nodes
        base_v = 1000 * max(kv[one], kv[other])
        if not base_v or not abs(wiring.volts[one] - wiring.volts[other]) > _DEAD_PU * base_v:
            dead.append(leg.name)
            if leg.model and wired[one] and wired[other]:
                siemens = leg.power_mva.conjugate() / leg.model.kv**2 * np.array([[1, -1], [-1, 1]])
                wiring.pieces.append(Piece("shunt", leg.name, np.array(leg.nodes), siemens, (0, 0)))
        elif wired[one] and wired[other]:
            live.append(leg)
        else:
            floating.append(leg.name)
    if floating:
        raise GridError.at(
            f"{name_some('element', floating)}: on a node that only customers use, such as a "
            "floating star point; connect it to earth (node 0) or a neutral, or use conn=delta",
            name,
        )
    if not live:
        raise GridError.at("the circuit has no customers: no load or generator has a voltage", name)
    if dead:
        notes.append(f"{name_some('element', dead)}: not connected to a source, so not simulated")
    return live


def _network(wiring: Wiring, number: IntArray, node_kv: FloatArray) -> Network:
    """``number`` gives each of the wiring's nodes its place in the network, or -1."""
    kept, sources = number[:-1] >= 0, wiring.sources
    batches: dict[tuple[Kind, tuple[int, ...]], list[Piece]] = defaultdict(list)
    for piece in wiring.pieces:
        if number[piece.nodes].max() >= 0 and piece.siemens.any():
            bases = set(node_kv[piece.nodes[piece.nodes >= 0]].tolist())
            joins_levels = piece.kind in ("line", "switch") and len(bases) > 1  # by their neutral
            batches["other" if joins_levels else piece.kind, piece.ends].append(piece)
    blocks = []
    for (kind, ends), pieces in batches.items():
        nodes = np.array([piece.nodes for piece in pieces])
        # Earth takes the base of the element's other nodes, so that a line stays a series branch.
        kv = np.append(node_kv, 0)[nodes]
        kv = np.where(kv > 0, kv, kv.max(axis=1, keepdims=True))
        admittance = np.array([piece.siemens for piece in pieces]) * kv[:, :, None] * kv[:, None, :]
        names = tuple(piece.name for piece in pieces)
        blocks.append(Blocks(kind, names, number[nodes], admittance, np.array(ends)))
    buses, node_bus = np.unique(np.append(wiring.node_bus[kept], -1), return_inverse=True)
    return Network(
        blocks=tuple(blocks),
        node_bus=node_bus[:-1] - 1,
        node_phase=wiring.node_number[kept],
        node_kv=node_kv[kept],
        bus_names=[wiring.bus_names[bus] for bus in buses[1:]],
        slack_nodes=number[np.concatenate([source.inner_nodes for source in sources])],
        slack_phasor=np.concatenate([source.phasor for source in sources]),
        slack_source=np.repeat(range(len(sources)), [len(source.phasor) for source in sources]),
        slack_vm_pu=np.array([source.vm_pu for source in sources]),
    )


def _check_agreement(
    description: Description, potentials: ComplexArray, factors: FloatArray, notes: list[str]
) -> None:
    """Put OpenDSS's solution into the model's equations, so that nothing is misread in silence."""
    network, ports, rows = description.network, description.ports, description.elements
    port, power = rows["port"].to_numpy(), np.zeros(ports.size, complex)
    p_factor, q_factor = np.where(rows["role"] == "load", factors[:, port], 1)
    np.add.at(power, port, (p_factor * rows["p_mw"] + 1j * q_factor * rows["q_mvar"]).to_numpy())
    voltage = potentials[ports.plus] - potentials[ports.minus]
    admittance = network.admittance()
    mismatch = np.append(admittance @ potentials[:-1], 0)
    np.add.at(mismatch, ports.plus, (power / voltage).conj())
    np.add.at(mismatch, ports.minus, -(power / voltage).conj())
    free, shift = np.setdiff1d(range(network.size), network.slack_nodes), np.zeros_like(potentials)
    try:
        shift[free] = splu(admittance[free][:, free].tocsc()).solve(mismatch[free])
    except RuntimeError:
        raise GridError(
            f"{description.name}: a part of the circuit has no path to earth but through customers"
        ) from None
    error_pu = abs(shift[ports.plus] - shift[ports.minus]) / ports.base
    if not error_pu.max() <= _AGREEMENT_PU:
        worst = int(np.argmax(np.nan_to_num(error_pu, nan=np.inf)))
        notes.append(
            f"the model differs from OpenDSS's solution by about {error_pu[worst]:.1g} pu, at bus "
            f"{ports.bus[worst]}, phase {np.asarray(ports.phase)[worst]}"
        )
