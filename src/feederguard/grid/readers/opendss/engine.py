"""An OpenDSS engine of our own: starting it, giving it commands, and solving.

Whatever uses one must be ``confined``.
"""

import contextlib
import ctypes
import re
import sys
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feederguard._base.arrays import ComplexArray
from feederguard.errors import GridError, MissingExtraError, PowerFlowError
from feederguard.grid.readers.opendss.syntax import Place

CONSTANT_POWER = "model=1 vminpu=0 vmaxpu=10 vlowpu=0 status=fixed"
"""By default OpenDSS turns a load into an impedance outside 0.95 to 1.05 pu."""
_CONTROLS_DO_NOT_SETTLE = 485  # OpenDSS's number for that message
_MIN_ITERATIONS = 200
_CONTROL_CLASSES = (
    "RegControl CapControl InvControl ExpControl StorageController GenDispatcher ESPVLControl "
    "SwtControl Relay Recloser Fuse"
)


class Command(NamedTuple):
    """Text that is safe to give to OpenDSS, and the line that it came from."""

    place: Place
    text: str


_idle: list[Any] = []  # OpenDSSDirect never frees an engine, so each is used again


def new_engine(owner: object) -> Any:
    """An empty engine, which is taken back when ``owner`` is gone."""
    dss = _empty_engine()
    _lend(dss, owner)
    return dss


def _pin_environment() -> None:
    """Give the process a copy of its list of environment variables that is never freed.

    OpenDSS keeps the list's address from when it was loaded, and reads there as the process ends.
    glibc frees a list of its own making when a variable is added, and that read would then crash.
    """
    libc, address = ctypes.PyDLL(None), ctypes.c_void_p
    variables: Any = ctypes.POINTER(address).in_dll(libc, "environ")
    size = ctypes.sizeof(address) * next(n + 1 for n, entry in enumerate(variables) if not entry)
    libc.malloc.restype = address
    address.in_dll(libc, "environ").value = ctypes.memmove(libc.malloc(size), variables, size)


def _empty_engine() -> Any:
    if sys.platform == "linux" and "opendssdirect" not in sys.modules:
        _pin_environment()
    # Starting an engine moves the process to the folder in which OpenDSS was first loaded.
    with contextlib.chdir(Path.cwd()):
        try:
            import opendssdirect
        except ImportError as cause:
            raise MissingExtraError.of("opendss", "OpenDSS") from cause
        try:
            dss = _idle.pop()
        except IndexError:
            dss = opendssdirect.NewContext()
    dss.Text.Command("clear")
    dss.Text.Command("set defaultbasefrequency=60")
    return dss


def _lend(dss: Any, owner: object) -> None:
    # The garbage collector calls this in any thread and at any time, so it must not enter OpenDSS.
    weakref.finalize(owner, _idle.append, dss).atexit = False


class Lease:
    """An owner for an engine that is needed only within one function."""


def complaint(error: Exception) -> str:
    return f"OpenDSS says: {' '.join(str(error).split()):.400}"


def build(commands: Iterable[Command], name: str, owner: object) -> Any:
    """A new engine that has run these commands. One that fails on them is never used again."""
    dss = _empty_engine()
    run = dss.Text.Command
    for command in commands:
        try:
            run(command.text)
        except dss.DSSException as error:
            if error.args[0] != _CONTROLS_DO_NOT_SETTLE:  # the last solution decides
                raise command.place.error(complaint(error)) from None
    _lend(dss, owner)
    if not dss.Basic.NumCircuits():
        raise GridError.at("has no 'New Circuit'", name)
    dss.YMatrix.SystemYChanged(True)  # CalcVoltageBases can leave the matrix with earlier loads
    return dss


@contextlib.contextmanager
def blaming(dss: Any, name: str) -> Iterator[None]:
    """Turn what OpenDSS raises in the block, and a failed power flow, into a ``GridError``."""
    try:
        yield
    except dss.DSSException as error:
        raise GridError.at(complaint(error), name) from None
    except PowerFlowError as error:
        raise GridError.at(str(error), name) from None


def each(dss: Any, kind: str) -> Iterator[str]:
    """Make each enabled element of a class the active one in turn, and give its name."""
    dss.Circuit.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        if dss.CktElement.Enabled():
            yield name.lower()


def given(dss: Any) -> set[str]:
    """The properties that the script has set for the active element, and not overruled since."""
    return set(re.findall(r'"([^"]+)":', dss.Element.ToJSON().lower()))


def solve(dss: Any) -> None:
    """Solve, or raise a ``PowerFlowError``."""
    try:
        dss.Solution.Solve()
    except dss.DSSException as error:
        raise PowerFlowError(complaint(error)) from None
    if not dss.Solution.Converged():
        dss.YMatrix.SolutionInitialized(False)  # the next solution must not start from here
        raise PowerFlowError("OpenDSS did not converge; the grid cannot carry these powers")


def solve_closely(dss: Any) -> None:
    """Solve as closely as rounding allows, which differs from circuit to circuit."""
    for tolerance in (1e-10, 1e-8):
        dss.Solution.Convergence(tolerance)
        with contextlib.suppress(PowerFlowError):
            return solve(dss)
    dss.Solution.Convergence(1e-6)
    return solve(dss)


def settle_controls(dss: Any) -> list[str]:
    """Let the controls act on the circuit as it stands, and then hold them. Returns warnings."""
    solution, notes = dss.Solution, []
    solution.MaxIterations(max(solution.MaxIterations(), _MIN_ITERATIONS))
    counts = {kind: len(list(each(dss, kind))) for kind in _CONTROL_CLASSES.split()}
    listed = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    if listed and solution.ControlMode() >= 0:
        solution.MaxControlIterations(max(solution.MaxControlIterations(), _MIN_ITERATIONS))
        dss.Text.Command("set controlmode=static")
        outcome = "settle once, at the file's own powers, and are then held"
        try:
            solution.Solve()
        except dss.DSSException as error:
            if error.args[0] != _CONTROLS_DO_NOT_SETTLE:
                raise
            outcome = "do not settle at the file's own powers, and are held where they stopped"
        notes.append(f"its controls ({listed}) {outcome}")
    dss.Text.Command("set controlmode=off")
    return notes


def complex_values(pairs: Any) -> ComplexArray:
    """OpenDSS's real and imaginary parts in turn, as complex numbers."""
    return np.array(pairs, float).view(complex)


def volts(dss: Any) -> ComplexArray:
    """The solved potential of each node, by OpenDSS's number from 0. Earth is last, so -1."""
    return np.append(complex_values(dss.Circuit.YNodeVArray()), 0)


def numbers(text: str) -> list[float]:
    """The numbers of a list, as OpenDSS prints a property."""
    return [float(word) for word in text.strip("[]() ").replace(",", " ").split()]
