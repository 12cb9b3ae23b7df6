"""Copies of a net with other lines or switch states."""

import copy
import re
from collections.abc import Iterable, Mapping
from typing import Any

from feederguard.errors import GridError, name_some

_SERIES = ("r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km")
_ELEMENT = re.compile(r"(?:(switch|line)[ ._]?)?(\d+)")


def with_line_factors(net: Any, factors: Mapping[str, float]) -> Any:
    """The series impedance of lines, named as in ``line 3``, multiplied."""
    net = copy.deepcopy(net)
    factor = [factors.get(f"line {index}", 1.0) for index in net.line.index]
    for column in net.line.columns.intersection(_SERIES):
        net.line[column] = net.line[column] * factor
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
