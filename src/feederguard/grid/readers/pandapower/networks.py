"""A net's network: as a single-line diagram, or by phase from its three sequences."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from feederguard._base.arrays import ComplexArray, IntArray
from feederguard.errors import name_some
from feederguard.grid.network import Blocks, Branches, Network
from feederguard.grid.network.blocks import Kind, series
from feederguard.grid.readers.pandapower.checks import active_rows
from feederguard.grid.readers.pandapower.internals import PypowerCase

_KINDS: dict[str, Kind] = {
    "line": "line",
    "switch": "switch",
    "trafo": "transformer",
    "trafo3w": "transformer",
}
_CONTROLLED = ("xward", "dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar")
_PHASES = np.arange(3)
_FROM_SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(_PHASES, _PHASES))
# runpp_3ph holds the positive sequence at an external grid's bus. This many times the grid's
# negative-sequence admittance comes within a millionth of the drop that it would have.
_STIFFNESS = 1e6


def _branches(case: PypowerCase) -> Branches:
    kinds = tuple(_KINDS.get(name.split()[0], "other") for name in case.names)
    start, end = case.nodes.T.copy()
    return Branches(
        case.names, kinds, start, end, case.impedance, case.ratio, case.end_shunts, case.node_shunts
    )


def controls(net: Any, case: PypowerCase) -> Iterator[str]:
    """Name what makes a power flow more than given powers on a passive network."""
    gens = active_rows(net, "gen")
    if not gens.empty:
        held = gens.index[~gens["slack"].astype(bool) & gens["bus"].isin(case.node_of_bus)]
        if len(held):
            yield f"{name_some('gen', held)} (a voltage-controlled generator)"
    for table in _CONTROLLED:
        if not (rows := active_rows(net, table)).empty:
            yield name_some(table, rows.index)
    for option in ("distributed_slack", "tdpf"):
        if net.user_pf_options.get(option):
            yield f"the power flow option {option}"
    for branch in np.flatnonzero(case.impedance != case.back_impedance):
        yield f"{case.names[branch]} (differs by direction)"


def _ward_power(net: Any, case: PypowerCase) -> ComplexArray:
    power = np.zeros(len(case.node_kv), complex)
    for table in ("ward", "xward"):
        for row in active_rows(net, table).itertuples():
            if row.bus in case.node_of_bus:
                power[case.node_of_bus[row.bus]] += complex(row.ps_mw, row.qs_mvar)
    return power


def _node_bus(case: PypowerCase) -> IntArray:
    """Each node's first bus, by its position among the supplied ones."""
    node_bus = np.full(len(case.node_kv), -1)
    nodes, first = np.unique(list(case.node_of_bus.values()), return_index=True)
    node_bus[nodes] = first
    return node_bus


def balanced_network(net: Any, case: PypowerCase) -> Network:
    branches = _branches(case)
    return Network(
        blocks=branches.blocks(),
        node_bus=_node_bus(case),
        node_phase=np.zeros(len(case.node_kv), np.int64),
        node_kv=case.node_kv,
        bus_names=list(case.node_of_bus),
        slack_nodes=case.slack_nodes,
        slack_phasor=case.slack_phasor,
        slack_source=np.arange(len(case.slack_nodes)),
        slack_vm_pu=case.slack_vm_pu,
        node_of_bus=case.node_of_bus,
        ward_power=_ward_power(net, case),
        regulated_nodes=case.regulated_nodes,
        controls=tuple(controls(net, case)),
        branches=branches,
    )


def _by_phase(sequences: Collection[ComplexArray]) -> ComplexArray:
    """From the primitive matrices (n, k, k) of the three sequences to those of (n, 3 k, 3 k)."""
    matrices = np.array(sequences)
    spread = np.einsum("as,snij,bs->niajb", _FROM_SEQUENCES, matrices, _FROM_SEQUENCES.conj()) / 3
    return spread.reshape(len(spread), 3 * matrices.shape[2], 3 * matrices.shape[2])


def _phase_nodes(nodes: IntArray) -> IntArray:
    return (3 * nodes[:, :, None] + _PHASES).reshape(len(nodes), 3 * nodes.shape[1])


def network_by_phase(net: Any, cases: tuple[PypowerCase, PypowerCase, PypowerCase]) -> Network:
    """Node ``3 n + k`` is phase ``k`` of pandapower's node ``n``. The sources' own come last."""
    positive = cases[1]
    size, slack = len(positive.node_kv), positive.slack_nodes
    ideal = size + np.arange(len(slack))
    shunts = np.array([case.node_shunts for case in cases])
    behind = np.array([shunts[0, slack], *[shunts[2, slack] - shunts[1, slack]] * 2])
    shunts[0, slack], shunts[2, slack] = 0, shunts[1, slack]
    behind[1] *= _STIFFNESS

    blocks = [
        Blocks(
            same[0].kind,
            same[0].names,
            _phase_nodes(same[0].nodes),
            _by_phase([part.admittance for part in same]),
            same[0].ends.repeat(3),
        )
        for same in zip(*(_branches(case).blocks()[:-1] for case in cases), strict=True)
    ]
    at = np.flatnonzero(shunts.any(axis=0))
    blocks += [
        Blocks(
            "shunt",
            [f"shunt at node {node}" for node in at.tolist()],
            _phase_nodes(at[:, None]),
            _by_phase(shunts[:, at, None, None]),
            np.zeros(3, np.int64),
        ),
        Blocks(
            "source",
            [f"source {i}" for i in range(len(slack))],
            _phase_nodes(np.column_stack([ideal, slack])),
            series(_by_phase(behind[:, :, None, None])),
            np.arange(2).repeat(3),
        ),
    ]
    return Network(
        blocks=tuple(blocks),
        node_bus=np.r_[_node_bus(positive), np.full(len(slack), -1)].repeat(3),
        node_phase=np.tile(_PHASES + 1, size + len(slack)),
        node_kv=np.r_[positive.node_kv, positive.node_kv[slack]].repeat(3) / np.sqrt(3),
        bus_names=list(positive.node_of_bus),
        slack_nodes=_phase_nodes(ideal[:, None]).ravel(),
        slack_phasor=np.outer(positive.slack_phasor, _FROM_SEQUENCES[:, 1]).ravel(),
        slack_source=np.arange(len(slack)).repeat(3),
        slack_vm_pu=positive.slack_vm_pu,
        node_of_bus={bus: 3 * node for bus, node in positive.node_of_bus.items()},
        ward_power=np.r_[_ward_power(net, positive), np.zeros(len(slack))].repeat(3) / 3,
    )
