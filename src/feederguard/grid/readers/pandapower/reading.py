"""From a pandapower net to its description."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from feederguard.errors import GridError, Problem, name_some, warn
from feederguard.grid.network import Network, Ports, VoltageLaws
from feederguard.grid.readers.description import Description
from feederguard.grid.readers.pandapower import edits, internals, networks
from feederguard.grid.readers.pandapower.checks import active_rows, net_problems, phase_problems
from feederguard.grid.readers.pandapower.elements import assign_ports, list_elements

ZIP_COLUMNS = ["const_i_p_percent", "const_i_q_percent", "const_z_p_percent", "const_z_q_percent"]


def read_pandapower(net: Any, name: str, by_phase: bool = False) -> Description:
    """Check and convert a net, which is never modified. The copy that is kept has no profiles."""
    if not isinstance(net, dict) or not isinstance(net.get("bus"), pd.DataFrame):
        raise GridError.at(f"expected a pandapower net, got {type(net).__name__}", name)
    _refuse(name, [*net_problems(net), *(phase_problems(net) if by_phase else ())])
    own: Any = copy.copy(net)
    own.pop("profiles", None)
    own = copy.deepcopy(own)
    network, case = _convert(own, name, by_phase)
    elements = list_elements(own, list(network.node_of_bus), name, by_phase)
    if elements.empty:
        cause = "no supplied bus has a load, generator or storage in service"
        raise GridError.at(f"the grid has no customers: {cause}", name)
    if len(controllers := active_rows(own, "controller")):
        warn(f"{name}: {name_some('controller', controllers.index)}: not run")
    for option in ("enforce_p_lims", "enforce_q_lims"):
        if own.user_pf_options.get(option):
            warn(f"{name}: the option {option} is not applied to the powers in the net")
    ports, elements = assign_ports(elements, network)
    laws, taps, types = _laws(own, case, ports), list(edits.read_taps(own)), edits.line_types(own)
    return Description(name, network, ports, elements, laws, net=own, taps=taps, line_types=types)


def _refuse(name: str, problems: Iterable[Problem]) -> None:
    if named := [problem.within(name) for problem in problems]:
        raise GridError(*named)


def _convert(net: Any, name: str, by_phase: bool) -> tuple[Network, internals.PypowerCase]:
    try:
        case = internals.balanced_case(net)
        sequences = internals.sequence_cases(net) if by_phase else None
    except Exception as error:  # pandapower raises many types for a malformed net
        raise GridError.at(f"pandapower cannot convert this grid: {error}", name) from error
    _refuse(name, _broken_branches(sequences or [case]))
    if sequences is None:
        return networks.balanced_network(net, case), case
    cause = 'cannot be solved by phase; remove it, or set grid.phases = "balanced"'
    _refuse(name, (Problem(cause, place=what) for what in networks.controls(net, case)))
    return networks.network_by_phase(net, sequences), case


def _broken_branches(cases: Iterable[internals.PypowerCase]) -> Iterator[Problem]:
    names: dict[str, None] = {}
    for case in cases:
        finite = np.isfinite(case.impedance * case.ratio) & np.isfinite(case.end_shunts).all(axis=1)
        names |= dict.fromkeys(np.array(case.names, object)[~finite | (case.impedance == 0)])
    return (Problem("the impedance is NaN or zero", place=name) for name in names)


def _laws(net: Any, case: internals.PypowerCase, ports: Ports) -> VoltageLaws | None:
    """As in ``runpp``, the loads of a node share one law."""
    current, impedance = case.load_shares[:, [case.node_of_bus[b] for b in ports.bus.tolist()]]
    if not len(port := np.flatnonzero(current.any(axis=1) | impedance.any(axis=1))):
        return None
    loads = active_rows(net, "load")
    dependent = loads.reindex(columns=ZIP_COLUMNS).fillna(0).any(axis=1)
    label = name_some("load", loads.index[dependent & loads["bus"].isin(case.node_of_bus)])
    laws = VoltageLaws.polynomial(port, current[port], impedance[port])
    return replace(laws, label=f"{label} (a voltage-dependent load)")
