"""From the customers' legs to ports, the table of elements, and the ports' voltage laws."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from feederguard._base.arrays import FloatArray
from feederguard.grid.network import VoltageLaws
from feederguard.grid.readers.opendss.bases import span
from feederguard.grid.readers.opendss.customers import Leg
from feederguard.grid.readers.opendss.load_models import LoadModel, LoadPart
from feederguard.grid.readers.opendss.wiring import Wiring

_LETTERS = {1: "a", 2: "b", 3: "c"}
_PAIRS = ((1, 2), (2, 3), (3, 1))
_CANCELLING = 20.0  # loads whose sum is this much smaller than they are give no useful shares


class Port(NamedTuple):
    """Sorts by bus, and within it as a, b, c, ab, bc, ca."""

    bus: int
    base: float
    phase: str
    plus: int
    minus: int


def find_ports(legs: list[Leg], wiring: Wiring) -> dict[Port, list[Leg]]:
    """The legs at each port, in the ports' order."""
    at_nodes: dict[tuple[int, ...], list[Leg]] = defaultdict(list)
    for leg in legs:
        at_nodes[tuple(sorted(leg.nodes))].append(leg)
    found = {_port(nodes, wiring): there for nodes, there in at_nodes.items()}
    ports, taken = {}, set()
    # Where one phase is used against two neutrals, the second port is named by its node too.
    for port in sorted(found, key=lambda port: (port[:3], port.minus < 0, port)):
        legs_there = found[port]
        if (port.bus, port.phase) in taken:
            number = wiring.node_number[port.minus] if port.minus >= 0 else 0
            port = port._replace(phase=f"{port.phase}{number}")
        taken.add((port.bus, port.phase))
        ports[port] = legs_there
    return ports


def _port(nodes: tuple[int, ...], wiring: Wiring) -> Port:
    numbers = {node: int(wiring.node_number[node]) if node >= 0 else 0 for node in nodes}
    plus, minus = sorted(nodes, key=lambda n: (numbers[n] not in _LETTERS, -abs(wiring.volts[n])))
    bus, one, other = int(wiring.node_bus[plus]), numbers[plus], numbers[minus]
    base = span(wiring, plus, minus)
    if base == 1:
        return Port(bus, base, _letter(one), plus, minus)
    if (other, one) in _PAIRS or ((one, other) not in _PAIRS and other < one):
        plus, minus, one, other = minus, plus, other, one
    return Port(bus, base, _letter(one) + _letter(other), plus, minus)


def _letter(number: int) -> str:
    return _LETTERS.get(number, f"n{number}")


def _shares(legs: list[Leg]) -> dict[LoadModel, FloatArray]:
    """Each model's part of the P and the Q of the loads among these legs."""
    powers: dict[LoadModel, FloatArray] = defaultdict(lambda: np.zeros(2))
    for leg in legs:
        if leg.model:
            powers[leg.model] += leg.power_mva.real, leg.power_mva.imag
    parts = np.array(list(powers.values())).reshape(-1, 2)
    useful = abs(parts).sum(axis=0) < _CANCELLING * abs(parts.sum(axis=0))
    parts = np.where(useful, parts, np.hypot(*parts.T)[:, None] + 1e-30)
    return dict(zip(powers, parts / parts.sum(axis=0), strict=True))


def load_parts(ports: dict[Port, list[Leg]]) -> list[LoadPart]:
    return [
        LoadPart(port, model, *shares.tolist())
        for port, legs in enumerate(ports.values())
        for model, shares in _shares(legs).items()
    ]


def voltage_laws(parts: list[LoadPart], port_kv: FloatArray) -> VoltageLaws | None:
    rows = [
        (port, edges, coefficients * np.array([[p_share], [q_share]]), exponents)
        for port, model, p_share, q_share in parts
        for edges, coefficients, exponents in model.rows(port_kv[port])
    ]
    if not rows:
        return None
    port, edges, coefficients, exponents = map(np.array, zip(*rows, strict=True))
    return VoltageLaws(port, edges, coefficients, exponents)


def element_table(ports: dict[Port, list[Leg]]) -> pd.DataFrame:
    """A row per leg. Its ``profile`` is its own name if it has a shape."""
    rows = [
        (port, leg.name, leg.role, mva.real, mva.imag, leg.rating_mva, leg.schedule and leg.name)
        for port, legs in enumerate(ports.values())
        for leg in legs
        for mva in [leg.power_mva]
    ]
    columns = ["port", "name", "role", "p_mw", "q_mvar", "rating_mva", "profile"]
    return pd.DataFrame(rows, columns=columns)
