"""The loads, generators and storage of a net, and the ports that they make."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from feederguard._base.arrays import ComplexArray
from feederguard.errors import name_some, warn
from feederguard.grid.network import Network, Ports
from feederguard.grid.readers.pandapower.checks import active_rows

ROLES = {
    "load": "load",
    "motor": "load",
    "asymmetric_load": "load",
    "storage": "storage",
    "sgen": "generator",
    "asymmetric_sgen": "generator",
    "gen": "machine",
}
# A generator with no stated rating gets room for reactive power at full output.
_DEFAULT_OVERSIZE = 1.1
_CONNECTIONS = np.array(["a", "b", "c", "ab", "bc", "ca"], object)


def list_elements(net: Any, supplied: Collection[int], name: str, by_phase: bool) -> pd.DataFrame:
    """The supplied elements in service, with ``bus`` and ``connection`` in place of ``port``."""
    parts = []
    for table in ROLES:
        rows = active_rows(net, table)
        if table == "gen" and not rows.empty:
            rows = rows[~rows["slack"].astype(bool)]
        if rows.empty:
            continue
        connected = rows["bus"].isin(supplied)
        if not connected.all():
            cut_off = name_some(table, rows.index[~connected])
            warn(f"{name}: {cut_off}: not connected to a slack, so not simulated")
        if table.startswith("asymmetric") and not by_phase:
            warn(
                f"{name}: {name_some(table, rows.index)}: the three phases are summed, so the "
                'results do not hold for single-phase meters; set grid.phases = "unbalanced"'
            )
        parts.append(_rows(table, rows[connected], by_phase))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _rows(table: str, rows: pd.DataFrame, by_phase: bool) -> pd.DataFrame:
    role, power = ROLES[table], _powers(table, rows)
    if not by_phase:
        power = power.sum(axis=1, keepdims=True)
    elif power.shape[1] == 1:
        power = power.repeat(3, axis=1) / 3
    # An element is on the phases on which it has power, or else on all.
    used = (power != 0) | ~power.any(axis=1, keepdims=True)
    row, phase = np.nonzero(used)
    optional = rows.reindex(columns=["sn_mva", "type", "profile"]).iloc[row]
    power, scaling = power[used], rows["scaling"].to_numpy(float)[row]
    rating = optional["sn_mva"].astype(float).to_numpy() / used.sum(axis=1)[row]
    rating = np.where(rating > 0, rating, _DEFAULT_OVERSIZE * abs(power.real))
    sign = -1 if role in ("generator", "machine") else 1
    columns = {
        "bus": rows["bus"].to_numpy(np.int64)[row],
        "connection": (phase + 3 * optional["type"].isin(["delta"]).to_numpy()) * by_phase,
        "name": [f"{table} {index}" for index in rows.index[row]],
        "role": role,
        "p_mw": sign * scaling * power.real,
        "q_mvar": sign * scaling * power.imag,
        "rating_mva": np.maximum(rating, abs(scaling * power.real)),
        "profile": optional["profile"].to_numpy(object) if "profile" in rows else None,
    }
    return pd.DataFrame(columns)


def _powers(table: str, rows: pd.DataFrame) -> ComplexArray:
    """A column for each phase of an asymmetric element, and else one."""

    def get(*columns: str) -> np.ndarray:
        return rows[list(columns)].to_numpy(float)

    if table == "motor":
        p_mw = get("pn_mech_mw") * get("loading_percent") / get("efficiency_percent")
        return p_mw + 1j * p_mw * np.tan(np.arccos(get("cos_phi")))
    if table.startswith("asymmetric"):
        return get("p_a_mw", "p_b_mw", "p_c_mw") + 1j * get("q_a_mvar", "q_b_mvar", "q_c_mvar")
    return get("p_mw") + (0j if table == "gen" else 1j * get("q_mvar"))


def assign_ports(elements: pd.DataFrame, network: Network) -> tuple[Ports, pd.DataFrame]:
    """The ports, by ascending bus, and the elements with theirs."""
    keys, port = np.unique(
        elements["bus"] * len(_CONNECTIONS) + elements["connection"], return_inverse=True
    )
    bus, connection = np.divmod(keys.astype(np.int64), len(_CONNECTIONS))
    node, delta = np.array([network.node_of_bus[b] for b in bus.tolist()]), connection >= 3
    ports = Ports(
        plus=node + connection % 3,
        minus=np.where(delta, node + (connection + 1) % 3, -1),
        base=np.where(delta, np.sqrt(3), 1.0),
        bus=bus,
        phase=None if network.branches else _CONNECTIONS[connection],
    )
    return ports, elements.drop(columns="connection").assign(port=port)
