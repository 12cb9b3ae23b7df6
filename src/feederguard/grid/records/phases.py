"""One-phase customers: where each joins the three-phase network, and moving it to another phase."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from feederguard._base.arrays import IntArray
from feederguard.grid.network import Blocks, Network, Ports

PHASES = ("a", "b", "c")


@dataclass(frozen=True)
class Service:
    """How a one-phase customer is connected.

    Attributes:
        junction: The nodes of the phases a, b and c at the nearest bus that has all three.
        phase: The one that it hangs on, from 0.
        spur: The nodes of its own one-phase cables, from the customer on; none at the junction.
        lines: Those cables, in the same order.
    """

    junction: tuple[int, ...]
    phase: int
    spur: tuple[int, ...] = ()
    lines: tuple[str, ...] = ()


def find_services(network: Network, ports: Ports) -> dict[int, Service]:
    """The services by port, of the customers that could be on another phase by themselves.

    That leaves out any behind a one-phase transformer, or on a one-phase line that others share.
    """
    if ports.phase is None:
        return {}
    live = np.isin(network.node_phase, (1, 2, 3)) & (network.node_bus >= 0)
    at_bus = np.full((len(network.bus_names), len(PHASES)), -1)
    at_bus[network.node_bus[live], network.node_phase[live] - 1] = np.flatnonzero(live)
    count = np.where(live, (at_bus >= 0).sum(axis=1)[network.node_bus], 0)
    attached = _attached(network, np.flatnonzero(count == 1))
    alone = (np.bincount(ports.meter) == 1)[ports.meter] & np.isin(ports.phase, PHASES)
    customers, services = set(ports.plus.tolist()), {}
    for port in np.flatnonzero(alone).tolist():
        node, spur, lines = ports.plus.item(port), list[int](), list[str]()
        while count[node] == 1 and not (spur and node in customers):
            onward = [(name, end) for name, end in attached[node].items() if name not in lines]
            if len(onward) != 1 or onward[0][1] < 0:
                break
            spur.append(node)
            lines.append(onward[0][0])
            node = onward[0][1]
        if count[node] == len(PHASES):
            junction = tuple(at_bus[network.node_bus[node]].tolist())
            services[port] = Service(junction, junction.index(node), tuple(spur), tuple(lines))
    return services


def _attached(network: Network, nodes: IntArray) -> dict[int, dict[str, int]]:
    """The elements at each of these nodes: a line with its other end's node, others with -1."""
    attached: dict[int, dict[str, int]] = defaultdict(dict)
    for blocks in network.blocks:
        width = blocks.nodes.shape[1]
        for row, column in np.argwhere(np.isin(blocks.nodes, nodes)).tolist():
            at, name = attached[blocks.nodes.item(row, column)], blocks.names[row]
            if blocks.kind in ("line", "switch"):
                at[name] = blocks.nodes.item(row, (column + width // 2) % width)
            else:  # which may be a line's charging
                at.setdefault(name, -1)
    return attached


def with_phases(
    network: Network, ports: Ports, services: Mapping[int, Service], phases: Mapping[int, int]
) -> tuple[Network, Ports]:
    """Move these ports, each with its own cables, to these phases. Their labels stay."""
    plus, node_phase, rejoined = ports.plus.copy(), network.node_phase.copy(), {}
    for port, phase in phases.items():
        service = services[port]
        if service.spur:
            node_phase[list(service.spur)] = phase + 1
            rejoined[service.lines[-1]] = service.junction[service.phase], service.junction[phase]
        else:
            plus[port] = service.junction[phase]

    def changed(blocks: Blocks) -> Blocks:
        nodes = blocks.nodes.copy()
        for row in (row for row, name in enumerate(blocks.names) if name in rejoined):
            old, new = rejoined[blocks.names[row]]
            nodes[row, nodes[row] == old] = new
        return replace(blocks, nodes=nodes)

    moved = replace(network, blocks=tuple(map(changed, network.blocks)), node_phase=node_phase)
    return moved, replace(ports, plus=plus)
