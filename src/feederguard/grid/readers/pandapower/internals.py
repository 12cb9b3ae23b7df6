"""pandapower's own per-unit conversion: the one place that uses its private functions.

tests/grid/test_internals.py fails by name when a release of pandapower changes one of them.
"""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray, IntArray
from feederguard.grid.readers.pandapower.checks import active_rows

_SHARED_OPTIONS = {
    "calculate_voltage_angles": True,
    "trafo_model": "t",
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "check_connectivity": True,
}


@dataclass(frozen=True, eq=False)
class PypowerCase:
    """One sequence of a net in pandapower's arrays, in per unit on 1 MVA."""

    node_of_bus: dict[int, int]
    node_kv: FloatArray
    node_shunts: ComplexArray
    load_shares: FloatArray
    """Per node, the constant-current and constant-impedance shares of P and Q: (2, nodes, 2)."""
    slack_nodes: IntArray
    slack_vm_pu: FloatArray
    slack_phasor: ComplexArray
    regulated_nodes: IntArray
    names: tuple[str, ...]
    """Of the branches, as is all that follows."""
    nodes: IntArray
    """Shape (branches, 2)."""
    impedance: ComplexArray
    back_impedance: ComplexArray
    """From the end to the start."""
    ratio: ComplexArray
    end_shunts: ComplexArray


def balanced_case(net: Any) -> PypowerCase:
    """The first half of ``runpp``, with its defaults, on a copy."""
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc

    scratch = copy.deepcopy(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _init_runpp_options(
            scratch,
            algorithm="nr",
            init="auto",
            max_iteration="auto",
            tolerance_mva=1e-8,
            trafo_loading="current",
            voltage_depend_loads=True,
            passed_parameters={},
            numba=False,
            **_SHARED_OPTIONS,
        )
        _add_auxiliary_elements(scratch)
        return _case(scratch, _pd2ppc(scratch)[1])


def sequence_cases(net: Any) -> tuple[PypowerCase, PypowerCase, PypowerCase]:
    """The first half of ``runpp_3ph``, on a copy: the zero, positive and negative sequence.

    Their powers are those of one phase. In the first and the last, each external grid's impedance
    is a shunt at its node.
    """
    from pandapower.auxiliary import _add_pf_options, _add_ppc_options
    from pandapower.build_bus import _add_ext_grid_sc_impedance
    from pandapower.pd2ppc import _pd2ppc_recycle

    scratch = copy.deepcopy(net)
    scratch._options = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _add_ppc_options(
            scratch,
            mode="pf_3ph",
            switch_rx_ratio=2.0,
            init_vm_pu="dc",
            init_va_degree="dc",
            recycle=None,
            voltage_depend_loads=False,
            **_SHARED_OPTIONS,
        )
        _add_pf_options(
            scratch,
            tolerance_mva=1e-8,
            trafo_loading="current",
            numba=False,
            ac=True,
            algorithm="nr",
            max_iteration=30,
        )
        positive = _case(scratch, _pd2ppc_recycle(scratch, 1, recycle=None)[1])
        arrays = _pd2ppc_recycle(scratch, 2, recycle=None)[1]
        _add_ext_grid_sc_impedance(scratch, arrays)
        negative = _case(scratch, arrays)
        return _case(scratch, _pd2ppc_recycle(scratch, 0, recycle=None)[1]), positive, negative


def _case(net: Any, ppci: dict[str, Any]) -> PypowerCase:
    from pandapower.pypower import idx_brch as br
    from pandapower.pypower import idx_bus as bs
    from pandapower.pypower import idx_gen as gn

    bus, branch, base_mva = ppci["bus"].real, ppci["branch"].real, ppci["baseMVA"]
    lookup = net._pd2ppc_lookups
    buses = sorted(int(i) for i in active_rows(net, "bus").index)
    names = np.empty(len(ppci["internal"]["branch_is"]), dtype=object)
    for table, (first, last) in lookup["branch"].items():
        indices = net[table].index
        if table == "switch":
            indices = indices[net._impedance_bb_switches]
        names[first:last] = [f"{table} {i}" for i in np.resize(indices, last - first)]

    def pair(real: int, imaginary: int) -> ComplexArray:
        return branch[:, real] + 1j * branch[:, imaginary]

    tap = np.where(branch[:, br.TAP] == 0, 1.0, branch[:, br.TAP])
    shunt, impedance = pair(br.BR_G, br.BR_B), pair(br.BR_R, br.BR_X)
    end_shunts = np.column_stack([shunt / tap**2, shunt + pair(br.BR_G_ASYM, br.BR_B_ASYM)])
    slack = np.flatnonzero(bus[:, bs.BUS_TYPE] == bs.REF)
    set_point = np.ones(len(bus))
    set_point[ppci["gen"][:, gn.GEN_BUS].real.astype(int)] = ppci["gen"][:, gn.VG].real
    return PypowerCase(
        node_of_bus={i: int(lookup["bus"][i]) for i in buses if 0 <= lookup["bus"][i] < len(bus)},
        node_kv=bus[:, bs.BASE_KV].copy(),
        node_shunts=bus[:, bs.GS] + 1j * bus[:, bs.BS],
        load_shares=np.array([bus[:, [bs.CID_P, bs.CID_Q]], bus[:, [bs.CZD_P, bs.CZD_Q]]]),
        slack_nodes=slack,
        slack_vm_pu=set_point[slack],
        slack_phasor=np.exp(1j * np.deg2rad(bus[slack, bs.VA])),
        regulated_nodes=np.flatnonzero(bus[:, bs.BUS_TYPE] == bs.PV),
        names=tuple(names[ppci["internal"]["branch_is"]]),
        nodes=branch[:, [br.F_BUS, br.T_BUS]].astype(np.int64),
        impedance=impedance / base_mva,
        back_impedance=(impedance + pair(br.BR_R_ASYM, br.BR_X_ASYM)) / base_mva,
        ratio=tap * np.exp(1j * np.deg2rad(branch[:, br.SHIFT])),
        end_shunts=base_mva * end_shunts / 2,
    )
