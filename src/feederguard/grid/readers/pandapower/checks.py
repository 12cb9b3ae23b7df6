"""Checks of a pandapower net's content, made before it is converted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from feederguard.errors import Problem, name_some

_NUMBERS = {
    "bus": ("vn_kv",),
    "ext_grid": ("vm_pu", "va_degree"),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "parallel"),
    "trafo": (
        "sn_mva",
        "vn_hv_kv",
        "vn_lv_kv",
        "vk_percent",
        "vkr_percent",
        "pfe_kw",
        "i0_percent",
    ),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "sn_mva"),
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "gen": ("p_mw", "vm_pu", "scaling"),
    "shunt": ("p_mw", "q_mvar"),
}
_BY_PHASE = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": (
        "vector_group",
        "vk0_percent",
        "vkr0_percent",
        "mag0_percent",
        "mag0_rx",
        "si0_hv_partial",
    ),
}
_POSITIVE = {"vn_kv", "vm_pu", "length_km", "parallel", "sn_mva", "vn_hv_kv", "vn_lv_kv"}
_IMPEDANCE = {
    "line": ["r_ohm_per_km", "x_ohm_per_km"],
    "trafo": ["vk_percent"],
    "impedance": ["rft_pu", "xft_pu"],
}
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "lv_bus")


def active_rows(net: Any, table: str) -> pd.DataFrame:
    """The rows of an element table that are in service."""
    rows = net.get(table)
    if rows is None or not len(rows):
        return pd.DataFrame()
    return rows[rows["in_service"].astype(bool)] if "in_service" in rows else rows


def net_problems(net: Any) -> Iterator[Problem]:
    """Yield everything that keeps a net from being a feeder."""
    slack_gens = active_rows(net, "gen").get("slack", pd.Series(dtype=bool))
    if active_rows(net, "ext_grid").empty and not slack_gens.any():
        yield Problem("there is no slack: add an ext_grid that is in service")
    for table, columns in _NUMBERS.items():
        rows = active_rows(net, table)
        if not rows.empty:
            yield from _table_problems(net, table, rows, columns)


def phase_problems(net: Any) -> Iterator[Problem]:
    """Yield the zero-sequence data that a net lacks to be solved by phase."""
    if active_rows(net, "ext_grid").empty or not active_rows(net, "gen").empty:
        yield Problem("by phase, every source must be an ext_grid, and no gen is in service")
    for table, columns in _BY_PHASE.items():
        lacking = active_rows(net, table).reindex(columns=list(columns)).isna()
        if lacking.any(axis=None):
            names = ", ".join(lacking.columns[lacking.any()])
            place = name_some(table, lacking.index[lacking.any(axis=1)])
            yield Problem(f'lacks {names}, which grid.phases = "unbalanced" needs', place=place)


def _table_problems(
    net: Any, table: str, rows: pd.DataFrame, columns: tuple[str, ...]
) -> Iterator[Problem]:
    def flag(mask: Any, cause: str) -> Iterator[Problem]:
        if np.any(mask):
            yield Problem(cause, place=name_some(table, rows.index[np.asarray(mask)]))

    numbers = rows.reindex(columns=list(columns)).apply(pd.to_numeric, errors="coerce")
    numbers = numbers.astype(float)
    for column in columns:
        yield from flag(~np.isfinite(numbers[column]), f"{column} is NaN, infinite or missing")
        if column == "length_km":
            yield from flag(numbers[column] <= 0, "length_km is zero or less, so is its impedance")
        elif column in _POSITIVE:
            yield from flag(numbers[column] <= 0, f"{column} must be above zero")
    if "vm_pu" in columns:
        yield from flag(numbers["vm_pu"] > 2, "vm_pu must be in per unit")
    if table in _IMPEDANCE:
        yield from flag(
            (numbers[_IMPEDANCE[table]] == 0).all(axis=1),
            "the impedance is zero; give it one, or join the buses with a closed bus-bus switch",
        )
    if table == "trafo":
        too_large = numbers["vkr_percent"] > numbers["vk_percent"].abs()
        yield from flag(too_large, "vkr_percent exceeds vk_percent")
    for column in _BUS_COLUMNS:
        if column in rows:
            yield from flag(~rows[column].isin(net.bus.index), f"{column} is no bus of the grid")
