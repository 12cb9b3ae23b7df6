"""The electrical network as arrays, through pandapower's own per-unit conversion."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from feederguard.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from feederguard.grid.checks import active_rows, name_some

_CONTROLLED_ELEMENTS = (
    "xward",
    "dcline",
    "svc",
    "ssc",
    "tcsc",
    "vsc",
    "vsc_stacked",
    "vsc_bipolar",
)
_ZIP_COLUMNS = ["const_i_p_percent", "const_i_q_percent", "const_z_p_percent", "const_z_q_percent"]


@dataclass(frozen=True, eq=False)
class Network:
    """Supplied nodes and the branches between them, in per unit on 1 MVA.

    A node is a bus, several buses joined by closed switches, or an inner point such as the open
    end of a line. A branch is an ideal transformer of complex ``ratio`` at its start, followed by
    a series ``impedance``. The shunts of branches are counted in ``shunt`` at their nodes.
    """

    node_of_bus: dict[int, int]
    start: IntArray
    end: IntArray
    impedance: ComplexArray
    ratio: ComplexArray
    is_line: BoolArray
    branch_names: tuple[str, ...]
    shunt: ComplexArray
    ward_power: ComplexArray
    slack_nodes: IntArray
    slack_vm_pu: FloatArray
    slack_va_rad: FloatArray
    regulated_nodes: IntArray
    """Nodes whose voltage a generator holds."""
    voltage_dependence: FloatArray
    """Per node, the constant-current and constant-impedance shares of P and Q: (n, 4)."""
    controls: tuple[str, ...]
    """Elements that only pandapower models, by name."""

    @property
    def size(self) -> int:
        return len(self.shunt)

    def admittance(self, *, shunts: bool = True) -> sparse.csc_array:
        """The bus admittance matrix."""
        y, ratio = 1 / self.impedance, self.ratio
        nodes = np.arange(self.size)
        values = np.r_[y / abs(ratio) ** 2, y, -y / ratio.conj(), -y / ratio, self.shunt * shunts]
        rows = np.r_[self.start, self.end, self.start, self.end, nodes]
        columns = np.r_[self.start, self.end, self.end, self.start, nodes]
        return sparse.csc_array((values, (rows, columns)), shape=(self.size, self.size))


def convert(net: Any) -> Network:
    """Convert a checked net, which is left as it is."""
    from pandapower.pypower import idx_brch as br
    from pandapower.pypower import idx_bus as bs
    from pandapower.pypower import idx_gen as gn

    scratch, ppci = _to_ppci(net)
    bus, branch, base_mva = ppci["bus"].real, ppci["branch"].real, ppci["baseMVA"]
    lookup = scratch._pd2ppc_lookups
    supplied = [int(i) for i in active_rows(net, "bus").index if 0 <= lookup["bus"][i] < len(bus)]
    node_of_bus = {i: int(lookup["bus"][i]) for i in sorted(supplied)}

    start, end = branch[:, br.F_BUS].astype(np.int64), branch[:, br.T_BUS].astype(np.int64)
    tap = np.where(branch[:, br.TAP] == 0, 1.0, branch[:, br.TAP])
    start_shunt = branch[:, br.BR_G] + 1j * branch[:, br.BR_B]
    end_shunt = start_shunt + branch[:, br.BR_G_ASYM] + 1j * branch[:, br.BR_B_ASYM]
    shunt = bus[:, bs.GS] + 1j * bus[:, bs.BS]
    np.add.at(shunt, start, base_mva * start_shunt / 2 / tap**2)
    np.add.at(shunt, end, base_mva * end_shunt / 2)

    names = np.empty(len(ppci["internal"]["branch_is"]), dtype=object)
    for table, (first, last) in lookup["branch"].items():
        indices = net[table].index
        if table == "switch":
            indices = indices[scratch._impedance_bb_switches]
        names[first:last] = [f"{table} {i}" for i in np.resize(indices, last - first)]
    branch_names = tuple(names[ppci["internal"]["branch_is"]])

    ward_power = np.zeros(len(bus), complex)
    for table in ("ward", "xward"):
        for row in active_rows(net, table).itertuples():
            if row.bus in node_of_bus:
                ward_power[node_of_bus[row.bus]] += complex(row.ps_mw, row.qs_mvar)

    slack_nodes = np.flatnonzero(bus[:, bs.BUS_TYPE] == bs.REF)
    set_point = np.ones(len(bus))
    set_point[ppci["gen"][:, gn.GEN_BUS].real.astype(int)] = ppci["gen"][:, gn.VG].real
    asymmetric = branch[:, [br.BR_R_ASYM, br.BR_X_ASYM]].any(axis=1)
    one_way = [f"{branch_names[i]} (differs by direction)" for i in np.flatnonzero(asymmetric)]
    return Network(
        node_of_bus=node_of_bus,
        start=start,
        end=end,
        impedance=(branch[:, br.BR_R] + 1j * branch[:, br.BR_X]) / base_mva,
        ratio=tap * np.exp(1j * np.deg2rad(branch[:, br.SHIFT])),
        is_line=np.array([name.startswith("line") for name in branch_names], dtype=bool),
        branch_names=branch_names,
        shunt=shunt,
        ward_power=ward_power,
        slack_nodes=slack_nodes,
        slack_vm_pu=set_point[slack_nodes],
        slack_va_rad=np.deg2rad(bus[slack_nodes, bs.VA]),
        regulated_nodes=np.flatnonzero(bus[:, bs.BUS_TYPE] == bs.PV),
        voltage_dependence=bus[:, [bs.CID_P, bs.CID_Q, bs.CZD_P, bs.CZD_Q]],
        controls=(*_controls(net, supplied), *one_way),
    )


def _to_ppci(net: Any) -> tuple[Any, dict[str, Any]]:
    """Run the first half of ``runpp``, with its defaults, on a copy."""
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc

    scratch = copy.deepcopy(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _init_runpp_options(
            scratch,
            algorithm="nr",
            calculate_voltage_angles=True,
            init="auto",
            max_iteration="auto",
            tolerance_mva=1e-8,
            trafo_model="t",
            trafo_loading="current",
            enforce_p_lims=False,
            enforce_q_lims=False,
            check_connectivity=True,
            voltage_depend_loads=True,
            passed_parameters={},
            numba=False,
        )
        _add_auxiliary_elements(scratch)
        return scratch, _pd2ppc(scratch)[1]


def _controls(net: Any, supplied: list[int]) -> Iterator[str]:
    """Name what makes a power flow more than constant powers on a passive network."""
    gens, loads = active_rows(net, "gen"), active_rows(net, "load")
    if not gens.empty:
        held = gens.index[~gens["slack"].astype(bool) & gens["bus"].isin(supplied)]
        if len(held):
            yield f"{name_some('gen', held)} (a voltage-controlled generator)"
    if not loads.empty:
        shares = loads.reindex(columns=_ZIP_COLUMNS).fillna(0).any(axis=1)
        dependent = loads.index[shares & loads["bus"].isin(supplied)]
        if len(dependent):
            yield f"{name_some('load', dependent)} (a voltage-dependent load)"
    for table in _CONTROLLED_ELEMENTS:
        rows = active_rows(net, table)
        if not rows.empty:
            yield name_some(table, rows.index)
    for option in ("distributed_slack", "tdpf"):
        if net.user_pf_options.get(option):
            yield f"the power flow option {option}"
