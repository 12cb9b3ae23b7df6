"""Copies of a net with other lines or switch states."""

from __future__ import annotations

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


def switched(net: Any, opened: Iterable[int | str], closed: Iterable[int | str]) -> Any:
    """A number is a switch's index. Closing ``line 3`` closes its switches too."""
    net = copy.deepcopy(net)
    for elements, state in ((opened, False), (closed, True)):
        for element in elements:
            match = _ELEMENT.fullmatch(str(element).strip().lower())
            table, index = (match[1] or "switch", int(match[2])) if match else ("switch", -1)
            if index not in net[table].index:
                known = name_some(table, net[table].index) if len(net[table]) else f"no {table}"
                raise GridError(
                    f"'{element}' is no switch or line, which are written as in 4 or \"line 3\"; "
                    f"the grid has {known}"
                )
            net[table].loc[index, "closed" if table == "switch" else "in_service"] = state
            if table == "line" and state:
                own = (net.switch["et"] == "l") & (net.switch["element"] == index)
                net.switch.loc[own, "closed"] = True
    return net
