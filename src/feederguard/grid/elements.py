"""The loads, generators and storage of a net, as one list."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from feederguard.errors import warn
from feederguard.grid.checks import active_rows, name_some

ROLES = {
    "load": "load",
    "motor": "load",
    "asymmetric_load": "load",
    "storage": "storage",
    "sgen": "generator",
    "asymmetric_sgen": "generator",
    "gen": "machine",
}
"""Only a ``generator`` can sit behind an inverter. A ``machine`` holds its own voltage."""

# A generator with no stated rating gets room for reactive power at full output.
_DEFAULT_OVERSIZE = 1.1


def list_elements(net: Any, supplied: Collection[int], name: str) -> pd.DataFrame:
    """One row per supplied element in service.

    The columns are ``bus``, ``role``, ``p_mw`` and ``q_mvar`` (scaled, positive when consuming),
    ``rating_mva`` and ``profile``.
    """
    parts = []
    for table, role in ROLES.items():
        rows = active_rows(net, table)
        if table == "gen" and not rows.empty:
            rows = rows[~rows["slack"].astype(bool)]
        if rows.empty:
            continue
        connected = rows["bus"].isin(supplied)
        if not connected.all():
            cut_off = name_some(table, rows.index[~connected])
            warn(f"{name}: {cut_off}: not connected to a slack, so not simulated")
        if table.startswith("asymmetric"):
            warn(f"{name}: {name_some(table, rows.index)}: the three phases are summed")
        rows = rows[connected]
        p_mw, q_mvar = _powers(table, rows)
        scaling = rows["scaling"].to_numpy(float)
        rating = rows.reindex(columns=["sn_mva"])["sn_mva"].astype(float).to_numpy()
        rating = np.where(rating > 0, rating, _DEFAULT_OVERSIZE * abs(p_mw))
        sign = -1 if role in ("generator", "machine") else 1
        columns = {
            "bus": rows["bus"].to_numpy(np.int64),
            "role": role,
            "p_mw": sign * scaling * p_mw,
            "q_mvar": sign * scaling * q_mvar,
            "rating_mva": np.maximum(rating, abs(scaling * p_mw)),
            "profile": rows["profile"].to_numpy(object) if "profile" in rows else None,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _powers(table: str, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    def total(*columns: str) -> np.ndarray:
        return rows[list(columns)].to_numpy(float).sum(axis=1)

    if table == "motor":
        p_mw = total("pn_mech_mw") * total("loading_percent") / total("efficiency_percent")
        return p_mw, p_mw * np.tan(np.arccos(total("cos_phi")))
    if table.startswith("asymmetric"):
        return total("p_a_mw", "p_b_mw", "p_c_mw"), total("q_a_mvar", "q_b_mvar", "q_c_mvar")
    return total("p_mw"), np.zeros(len(rows)) if table == "gen" else total("q_mvar")
