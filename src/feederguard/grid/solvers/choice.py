"""Choosing a feeder's solver: the fastest that can represent all of it."""

from typing import get_args

from feederguard.errors import GridError, Problem, suggest
from feederguard.grid.feeder import Feeder
from feederguard.grid.network.laws import NO_LAWS
from feederguard.grid.settings import Solver
from feederguard.grid.solvers.flow import DistFlow, Flow, NodalFlow, PowerFlow
from feederguard.grid.solvers.opendss import OpenDSSFlow
from feederguard.grid.solvers.pandapower import PandapowerFlow

__all__ = ["Flow", "PowerFlow", "model_flow", "power_flow"]


def _obstacles(
    feeder: Feeder, solver: str, laws: bool = True, controls: bool = True
) -> tuple[str, ...]:
    """What a solver cannot represent of a feeder, whose laws and controls may be left out."""
    by_phase = () if feeder.balanced else ("a grid by phase",)
    if solver == "pandapower":
        return by_phase
    active = feeder.network.controls if controls else ()
    if solver in ("nodal", "opendss"):
        return active
    dependent = (feeder.laws.label,) if feeder.laws and laws else ()
    return by_phase or (*feeder.forest.loops, *active, *dependent)


def _fastest(feeder: Feeder, laws: bool = True, controls: bool = True) -> str:
    own = (name for name in ("distflow", "nodal") if not _obstacles(feeder, name, laws, controls))
    return next(own, "pandapower")


def _make(feeder: Feeder, solver: str) -> PowerFlow:
    if solver == "opendss":
        return OpenDSSFlow(feeder)
    if solver == "pandapower":
        return PandapowerFlow(feeder)
    return NodalFlow(feeder) if solver == "nodal" else DistFlow(feeder, solver)


def power_flow(feeder: Feeder, solver: str = "auto") -> PowerFlow:
    """Make a solver for a feeder.

    Args:
        feeder: The grid.
        solver: ``distflow``, ``lindistflow``, ``nodal``, ``pandapower`` or ``opendss``. ``auto`` is
            the first of ``distflow``, ``nodal`` and ``pandapower`` that is exact on this grid.

    Raises:
        GridError: With each element that the solver cannot represent.

    Example:
        >>> import numpy as np
        >>> from feederguard.grid import load_feeder
        >>> flow = power_flow(load_feeder("line:2")).solve(np.full(2, 0.01), np.zeros(2))
        >>> flow.vm_pu.round(4).tolist()
        [0.9924, 0.9893]
    """
    if solver not in (known := get_args(Solver)):
        raise GridError(f"unknown solver '{solver}'; {suggest(solver, known)}")
    solver = _fastest(feeder) if solver == "auto" else solver
    if obstacles := _obstacles(feeder, solver):
        fix = f'use solver = "auto" or "{_fastest(feeder)}"'
        causes = (f"{solver} cannot represent {what}; {fix}" for what in obstacles)
        raise GridError(*(Problem(cause, feeder.name) for cause in causes))
    return _make(feeder, solver)


def model_flow(
    feeder: Feeder, solver: str = "auto", *, constant_power: bool = False, passive: bool = False
) -> PowerFlow:
    """The quickest solver that gives the same voltages as ``solver``, for use inside estimators.

    With ``constant_power``, voltage-dependent loads draw exactly what they are given. With
    ``passive``, so do machines, and what only pandapower models is left out.
    """
    follows_laws = not (constant_power or passive)
    name = _fastest(feeder, follows_laws, controls=not passive)
    flow = _make(feeder, solver if (name, solver) == ("distflow", "lindistflow") else name)
    if not follows_laws:
        flow.laws = NO_LAWS
    return flow
