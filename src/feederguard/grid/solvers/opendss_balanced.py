"""A user's balanced circuit in OpenDSS, with its own elements and controls at work.

Each solution is a snapshot power flow with OpenDSS's control iterations, so it depends on the
taps and switch states that the last one left.
"""

import re
from collections.abc import Sequence

import numpy as np

from feederguard._base.arrays import ComplexArray, FloatArray
from feederguard.errors import GridError, name_some, warn
from feederguard.grid.readers.opendss import engine
from feederguard.grid.readers.opendss.bases import base_kv, own_kv
from feederguard.grid.readers.opendss.confinement import confined
from feederguard.grid.readers.opendss.script.reader import Script
from feederguard.grid.readers.opendss.wiring import Wiring
from feederguard.grid.solvers.opendss import DrivenEngine
from feederguard.grid.solvers.opendss_writer import WARD_PREFIX

_ROLE_OF_CLASS = {
    "load": "loads",
    "storage": "loads",
    "indmach012": "loads",
    "generator": "generators",
    "pvsystem": "generators",
}
_CARRY_NO_CURRENT = (
    "control",
    "controller",
    "dispatcher",
    "fuse",
    "relay",
    "recloser",
    "meter",
    "sensor",
)
# Phases that differ by more cannot be stood for by one voltage, to the accuracy we promise.
_BALANCED_PU = 1e-4
_BY_PHASE = 'give phases="unbalanced" for a child at each port'


class Circuit:
    """Vectors are over ``buses``: the customers in ascending order, then the other buses."""

    @confined
    def __init__(self, script: Script) -> None:
        name = self.name = script.name
        dss = self._dss = engine.build(script.commands, name, self)
        notes: list[str] = []
        with engine.blaming(dss, name):
            dss.Text.Command("set tolerance=1e-8 maxiterations=200")
            dss.Text.Command("makebuslist")
            own = self._own_elements()
            dss.Solution.SolveNoControl()
            kv = self._supplied_buses(script, notes)
        if dead := [element for element, _, bus in own if bus not in kv]:
            notes.append(
                f"{name_some('element', dead)}: not connected to a source, so not simulated"
            )
        own = [entry for entry in own if entry[2] in kv]
        if not own:
            raise GridError.at("the circuit has no customers: no load or generator", name)
        for note in [*script.notes, *(f"{name}: {note}" for note in notes)]:
            warn(note)
        number_of = _number_buses(dss.Circuit.AllBusNames())
        customers = {bus for _, _, bus in own}
        self.bus_names = sorted(
            number_of.keys() & kv, key=lambda bus: (bus not in customers, number_of[bus])
        )
        self.buses = np.array([number_of[bus] for bus in self.bus_names], np.int64)
        self.customers = len(customers)
        self._base_v = np.array([1000 * kv[bus] for bus in self.bus_names])
        position = {bus: i for i, bus in enumerate(self.bus_names)}
        self._own = [(element, kind, position[bus]) for element, kind, bus in own]
        self.roles = {_ROLE_OF_CLASS[kind] for _, kind, _ in own}
        self.set_points_pu = np.array([source.PU() for source in dss.Vsources])
        self._held = np.zeros(len(self.buses), complex)
        loads = [
            f'bus1="{bus}" phases=3 {engine.CONSTANT_POWER} kv={base_v * np.sqrt(3) / 1000:.12g}'
            for bus, base_v in zip(self.bus_names, self._base_v, strict=True)
        ]
        self._engine = DrivenEngine(dss, loads, self.set_points_pu)

    def _supplied_buses(self, script: Script, notes: list[str]) -> dict[str, float]:
        """The line-to-neutral base of each bus that a source reaches, in kV."""
        wiring = Wiring.of(self._dss)
        kv = own_kv(wiring, base_kv(wiring, script.listed_kv(self._dss), notes))
        supplied = np.unique(wiring.node_bus[wiring.supplied() & (wiring.node_bus >= 0)])
        return {wiring.bus_names[i]: kv[i] for i in supplied}

    def _own_elements(self) -> list[tuple[str, str, str]]:
        """Each customer's element with its class and bus. Refuses any not on three phases."""
        dss, own, partial = self._dss, [], []
        for element in dss.Circuit.AllElementNames():
            dss.Circuit.SetActiveElement(element)
            kind, _, name = element.lower().partition(".")
            if not dss.CktElement.Enabled() or kind.endswith(_CARRY_NO_CURRENT):
                continue
            if dss.CktElement.NumPhases() != 3:
                partial.append(element)
            bus = dss.CktElement.BusNames()[0].partition(".")[0].lower()
            is_ward = name == WARD_PREFIX + bus and re.fullmatch(r"(bus|inner)\d+", bus)
            if kind in _ROLE_OF_CLASS and not is_ward:
                own.append((element, kind, bus))
        if partial:
            raise GridError.at(
                f"the circuit is unbalanced: {name_some('element', partial)}: not on "
                f"three phases; {_BY_PHASE}",
                self.name,
            )
        return own

    @confined
    def switch_off(self, *kinds: str) -> None:
        for element, kind, _ in self._own:
            if kind in kinds:
                self._dss.Circuit.Disable(element)
        self._own = [entry for entry in self._own if entry[1] not in kinds]

    @confined
    def stop_solar_power(self) -> None:
        """Take away the active power of PV systems. Their reactive power stays, as a constant."""
        self.solve(np.zeros_like(self._held), self.set_points_pu)
        for element, kind, position in self._own:
            if kind == "pvsystem":
                self._held[position] += 1j * self._consumed(element).imag
        self.switch_off("pvsystem")

    @confined
    def change_generators(self, p_factor: float, q_factor: float) -> None:
        dss = self._dss
        if q_factor != 1 and (solar := [e for e, kind, _ in self._own if kind == "pvsystem"]):
            warn(
                f"{self.name}: {name_some('element', solar)}: generation_scale acts on a PVSystem "
                'only with phases="unbalanced"'
            )
        for generator in dss.Generators:
            kw, kvar = p_factor * generator.kW(), q_factor * generator.kvar()
            dss.Text.Command(f'edit "generator.{generator.Name()}" kw={kw} kvar={kvar}')

    def _consumed(self, element: str) -> complex:
        self._dss.Circuit.SetActiveElement(element)
        return complex(*self._dss.CktElement.TotalPowers()[:2]) / 1000

    @confined
    def solve(
        self, added: ComplexArray, vm_source_pu: FloatArray
    ) -> tuple[FloatArray, ComplexArray]:
        """Each bus's voltage and whole consumption, with ``added`` MVA consumed on top."""
        power = added + self._held
        volts = self._engine.solve(power, vm_source_pu, engine.solve)
        for element, _, position in self._own:
            power[position] += self._consumed(element)
        return self._magnitudes(volts), power

    def _magnitudes(self, volts: ComplexArray) -> FloatArray:
        nodes = self._engine.positions([f"{bus}.{k}" for bus in self.bus_names for k in "123"])
        phases = abs(volts[nodes]).reshape(-1, 3) / self._base_v[:, None]
        spread = np.ptp(phases, axis=1)
        if spread.max() > _BALANCED_PU:
            raise GridError.at(
                f"the circuit is unbalanced: the phases of bus "
                f"{self.bus_names[spread.argmax()]} differ by {spread.max():.2g} pu; "
                f"{_BY_PHASE}",
                self.name,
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
