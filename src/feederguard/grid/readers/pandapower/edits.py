"""A net's taps and line types, and copies of it with other lines, taps or switch states."""

import copy
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from feederguard.errors import GridError, name_some
from feederguard.grid.records.taps import Tap

_SERIES = ("r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km")
_ELEMENT = re.compile(r"(?:(switch|line)[ ._]?)?(\d+)")


def with_line_factors(net: Any, factors: Mapping[str, float]) -> Any:
    """The series impedance of lines, named as in ``line 3``, multiplied."""
    net = copy.deepcopy(net)
    factor = [factors.get(f"line {index}", 1.0) for index in net.line.index]
    for column in net.line.columns.intersection(_SERIES):
        net.line[column] = net.line[column] * factor
    return net


def line_types(net: Any) -> dict[str, str]:
    types = net.line.reindex(columns=["std_type"])["std_type"].dropna()
    return {f"line {index}": str(name) for index, name in types.items() if name}


def read_taps(net: Any) -> Iterator[Tap]:
    """Those of the transformers with two windings. A phase shifter counts as having none."""
    controlled: set[int] = set()
    for control in net.get("controller", {}).get("object", ()):
        if getattr(control, "element", "") == "trafo" and hasattr(control, "tap_pos"):
            controlled.update(np.ravel(control.element_index).tolist())
    keys = ["tap_pos", "tap_neutral", "tap_min", "tap_max", "tap_step_percent"]
    table = net.trafo.reindex(columns=[*keys, "tap_side", "tap_changer_type"])
    for index, *values, side, changer in table.itertuples():
        name, (*positions, percent) = f"trafo {index}", np.array(values, float).tolist()
        position, neutral, *ends = positions
        if str(changer) != "Ratio" or not abs(percent) > 0 or np.isnan(position + neutral):
            yield replace(Tap.usual(name, 0, 1.0), controlled=index in controlled)
            continue
        ratio, *reach = (round(1 + (k - neutral) * percent / 100, 9) for k in (position, *ends))
        tap = Tap.usual(name, int(side == "lv"), ratio, abs(percent) / 100)
        low, high = (tap.low, tap.high) if np.isnan(reach).any() else sorted(reach)
        yield replace(tap, low=low, high=high, controlled=index in controlled, stated=True).at(
            ratio
        )


def with_taps(net: Any, taps: Mapping[str, Tap], ratios: Mapping[str, float]) -> Any:
    """Each tapped winding's rated voltage makes up the difference, so any ratio will do."""
    net = copy.deepcopy(net)
    for name, ratio in ratios.items():
        column = ("vn_hv_kv", "vn_lv_kv")[taps[name].winding]
        net.trafo[column] = net.trafo[column].astype(float)
        net.trafo.loc[int(name.split()[1]), column] *= ratio / taps[name].ratio
    return net


def _find(net: Any, element: int | str) -> tuple[str, int]:
    """A number is a switch's index."""
    match = _ELEMENT.fullmatch(str(element).strip().lower())
    table, index = (match[1] or "switch", int(match[2])) if match else ("switch", -1)
    if index not in net[table].index:
        known = name_some(table, net[table].index) if len(net[table]) else f"no {table}"
        raise GridError(
            f"'{element}' is no switch or line, which are written as in 4 or \"line 3\"; "
            f"the grid has {known}"
        )
    return table, index


def _switches_of(net: Any, line: int) -> Any:
    return (net.switch["et"] == "l") & (net.switch["element"] == line)


def is_open(net: Any, element: int | str) -> bool:
    table, index = _find(net, element)
    if table == "switch":
        return not net.switch.at[index, "closed"]
    switches = net.switch.loc[_switches_of(net, index), "closed"]
    return not (net.line.at[index, "in_service"] and switches.all())


def switched(net: Any, opened: Iterable[int | str], closed: Iterable[int | str]) -> Any:
    """Closing a line closes its switches too."""
    net = copy.deepcopy(net)
    for elements, state in ((opened, False), (closed, True)):
        for table, index in (_find(net, element) for element in elements):
            net[table].loc[index, "closed" if table == "switch" else "in_service"] = state
            if table == "line" and state:
                net.switch.loc[_switches_of(net, index), "closed"] = True
    return net
