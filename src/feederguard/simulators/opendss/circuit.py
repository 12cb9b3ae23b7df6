"""A balanced circuit in an OpenDSS engine of its own."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from feederguard.arrays import ComplexArray, FloatArray
from feederguard.errors import GridError, MissingExtraError, PowerFlowError
from feederguard.grid.checks import name_some
from feederguard.simulators.opendss.script import Command
from feederguard.simulators.opendss.writer import CONSTANT_POWER, WARD_PREFIX

_ROLE_OF_CLASS = {
    "load": "loads",
    "storage": "loads",
    "generator": "generators",
    "pvsystem": "generators",
}
_SOLVER_OPTIONS = "set mode=snapshot tolerance=1e-8 maxiterations=200"
# Phases that differ by more cannot be stood for by one voltage, to the accuracy we promise.
_BALANCED_PU = 1e-4
_ONLY_BALANCED = "feederguard models balanced three-phase circuits only"


def _new_engine() -> Any:
    # Starting an engine moves the process to the folder in which OpenDSS was first loaded.
    with contextlib.chdir(Path.cwd()):
        try:
            import opendssdirect
        except ImportError as cause:
            raise MissingExtraError.of("opendss", "OpenDSSSim") from cause
        return opendssdirect.NewContext()


class Circuit:
    """Vectors are over ``buses``: the customers in ascending order, then the other buses."""

    def __init__(self, commands: Sequence[Command], name: str) -> None:
        self.name = name
        dss = self._dss = _new_engine()
        for command in commands:
            try:
                dss.Text.Command(command.text)
            except dss.DSSException as error:
                cause = " ".join(str(error).split())
                raise GridError(f"{command.place}: OpenDSS says: {cause}") from None
        if not dss.Basic.NumCircuits():
            raise GridError(f"{name}: has no 'New Circuit'")
        dss.Text.Command("makebuslist")
        own = self._own_elements()
        number_of = _number_buses(dss.Circuit.AllBusNames())
        customers = {bus for _, _, bus in own}
        self.bus_names = sorted(number_of, key=lambda bus: (bus not in customers, number_of[bus]))
        self.buses = np.array([number_of[bus] for bus in self.bus_names], np.int64)
        self.customers = len(customers)
        if not own:
            raise GridError(f"{name}: the circuit has no customers: no load or generator")
        position = {bus: i for i, bus in enumerate(self.bus_names)}
        self._own = [(element, kind, position[bus]) for element, kind, bus in own]
        self.roles = {_ROLE_OF_CLASS[kind] for _, kind, _ in own}
        self._sources = dss.Vsources.AllNames()
        self.set_points_pu = np.array([source.PU() for source in dss.Vsources])
        self._vm_source_pu = self.set_points_pu
        self._add_injections()
        dss.Text.Command(_SOLVER_OPTIONS)

    def _own_elements(self) -> list[tuple[str, str, str]]:
        """Each customer's element with its class and bus. Refuses any not on three phases."""
        dss, own, partial = self._dss, [], []
        for element in dss.Circuit.AllElementNames():
            dss.Circuit.SetActiveElement(element)
            kind, _, name = element.lower().partition(".")
            if not dss.CktElement.Enabled() or kind.endswith(("control", "monitor", "meter")):
                continue
            if dss.CktElement.NumPhases() != 3:
                partial.append(element)
            if kind in _ROLE_OF_CLASS and not name.startswith(WARD_PREFIX):
                bus = dss.CktElement.BusNames()[0].partition(".")[0].lower()
                own.append((element, kind, bus))
        if partial:
            raise GridError(
                f"{self.name}: the circuit is unbalanced: {name_some('element', partial)}: not on "
                f"three phases; {_ONLY_BALANCED}"
            )
        return own

    def _add_injections(self) -> None:
        """Give each bus a load that carries the simulator's inputs."""
        dss, self._first_load = self._dss, self._dss.Loads.Count() + 1
        for i, bus in enumerate(self.bus_names):
            dss.Circuit.SetActiveBus(bus)
            if not (kv := dss.Bus.kVBase() * np.sqrt(3)):
                raise GridError(
                    f"{self.name}: bus {bus} has no base voltage; end the file with "
                    "'Set VoltageBases=[...]' and 'CalcVoltageBases'"
                )
            dss.Text.Command(
                f"new load.feederguard_{i} bus1={bus} {CONSTANT_POWER} vlowpu=0 status=fixed "
                f"kv={kv:.12g} kw=0 kvar=0"
            )
        self._added = np.zeros(len(self.buses), complex)

    def switch_off(self, *kinds: str) -> None:
        for element, kind, _ in self._own:
            if kind in kinds:
                self._dss.Circuit.Disable(element)
        self._own = [entry for entry in self._own if entry[1] not in kinds]

    def change_generators(self, p_factor: float, q_factor: float) -> None:
        for generator in self._dss.Generators:
            kw, kvar = generator.kW(), generator.kvar()
            self._dss.Text.Command(
                f"edit generator.{generator.Name()} kw={p_factor * kw} kvar={q_factor * kvar}"
            )

    def solve(
        self, added: ComplexArray, vm_source_pu: FloatArray
    ) -> tuple[FloatArray, ComplexArray]:
        """Each bus's voltage and whole consumption, with ``added`` MVA consumed on top."""
        dss = self._dss
        for i in np.flatnonzero(added != self._added).tolist():
            dss.Loads.Idx(self._first_load + i)
            dss.Loads.kW(1000 * added[i].real)
            dss.Loads.kvar(1000 * added[i].imag)
        for i in np.flatnonzero(vm_source_pu != self._vm_source_pu).tolist():
            dss.Vsources.Name(self._sources[i])
            dss.Vsources.PU(vm_source_pu[i])
        self._added, self._vm_source_pu = added, vm_source_pu
        try:
            dss.Solution.Solve()
        except dss.DSSException as error:
            raise PowerFlowError(f"OpenDSS says: {' '.join(str(error).split())}") from None
        if not dss.Solution.Converged():
            raise PowerFlowError("OpenDSS did not converge; the grid cannot carry these powers")
        power = added.copy()
        for element, _, position in self._own:
            dss.Circuit.SetActiveElement(element)
            power[position] += complex(*dss.CktElement.TotalPowers()[:2]) / 1000
        return self._voltages(), power

    def _voltages(self) -> FloatArray:
        circuit = self._dss.Circuit
        # OpenDSS numbers its nodes anew whenever an element is switched.
        by_node = dict(zip(circuit.AllNodeNames(), circuit.AllBusMagPu(), strict=True))
        phases = np.array([[by_node.get(f"{b}.{k}", 0.0) for k in "123"] for b in self.bus_names])
        spread = np.ptp(phases, axis=1)
        if spread.max() > _BALANCED_PU:
            raise GridError(
                f"{self.name}: the circuit is unbalanced: the phases of bus "
                f"{self.bus_names[spread.argmax()]} differ by {spread.max():.2g} pu; "
                f"{_ONLY_BALANCED}"
            )
        return phases.mean(axis=1)


def _number_buses(names: Sequence[str]) -> dict[str, int]:
    """The numbers in ``bus7`` or ``7`` if all are named so, or else OpenDSS's order."""
    outer = [name for name in names if not re.fullmatch(r"inner\d+", name)]
    matches = [re.fullmatch(r"(?:bus)?(\d{1,18})", name) for name in outer]
    numbers = {match[0]: int(match[1]) for match in matches if match}
    if len(set(numbers.values())) == len(outer):
        return numbers
    return {name: i for i, name in enumerate(names)}
