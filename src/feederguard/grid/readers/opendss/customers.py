"""The loads, generators, PV systems and storage of a solved circuit, leg by leg."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from feederguard._base.arrays import ComplexArray, IntArray
from feederguard.errors import GridError, name_some
from feederguard.grid.readers.opendss.engine import complex_values, each, given, numbers
from feederguard.grid.readers.opendss.load_models import CONSTANT_IMPEDANCE, FIXED_Q, ZIP, LoadModel
from feederguard.grid.readers.opendss.load_shapes import Dispatch, Shapes, tangent_of
from feederguard.grid.readers.opendss.wiring import active_nodes

_ROLE_OF_CLASS = {
    "generator": "generator",
    "pvsystem": "generator",
    "storage": "storage",
    "indmach012": "machine",
}
_ADMITTANCE_MODE = 2  # Set LoadModel=Admittance
_HELD = "held at the power that it has in the file's own solution"


@dataclass
class Leg:
    """The part of an element that lies between two nodes. Node -1 is earth."""

    name: str
    role: str
    nodes: tuple[int, int]
    power_mva: complex
    """Consumed; for a load, at its rated voltage."""
    rating_mva: float
    model: LoadModel | None
    schedule: Dispatch | None


def earth_neutrals(dss: Any) -> None:
    """Give each load that earths its star point through ``Rneut`` an element that does so."""
    commands = []
    for name in each(dss, "load"):
        get = dss.Properties.Value
        if float(get("rneut")) < 0 or get("conn").lower() == "delta":
            continue
        ohm = complex(float(get("rneut")), float(get("xneut"))) or 1e-6
        bus, *nodes = get("bus1").split(".")
        if neutral := int("".join(nodes[int(get("phases")) :][:1]) or 0):
            commands += [
                f'edit "load.{name}" rneut=-1',
                f'new "reactor.neutral_of_{name}" phases=1 bus1="{bus}.{neutral}" '
                f"r={ohm.real!r} x={ohm.imag!r}",
            ]
    for command in commands:
        dss.Text.Command(command)


class Customers:
    """Reads every customer's legs, and notes what will not behave as in OpenDSS."""

    def __init__(self, dss: Any, volts: ComplexArray, shapes: Shapes, name: str) -> None:
        self._dss, self._volts, self._shapes, self._name = dss, volts, shapes, name
        self._remarks: dict[str, list[str]] = defaultdict(list)
        self.legs = [leg for load in each(dss, "load") for leg in self._load(load)]
        for kind in _ROLE_OF_CLASS:
            self.legs += [leg for other in each(dss, kind) for leg in self._machine(kind, other)]
        for source in each(dss, "vsource"):
            if shapes.chosen():
                remark = "its shape is not used; the voltage drifts by grid.source_band_pu"
                self._remarks[remark].append(f"vsource.{source}")
        for source in each(dss, "isource"):
            if complex_values(dss.CktElement.Currents()).any():
                raise GridError.at(f"isource.{source}: a current source has no model", name)

    @property
    def notes(self) -> list[str]:
        remarks = [f"{name_some('element', n)}: {text}" for text, n in self._remarks.items()]
        return [*self._shapes.notes, *remarks]

    def _pairs(self) -> tuple[IntArray, IntArray, float]:
        """The active element's nodes, the two conductors of each leg, and a leg's rated kV."""
        get, nodes = self._dss.Properties.Value, active_nodes(self._dss)
        first = np.arange(self._dss.CktElement.NumPhases())
        delta = get("conn").lower() == "delta"
        second = (first + 1) % len(nodes) if delta else np.full(len(first), len(nodes) - 1)
        kv = float(get("kv")) / (np.sqrt(3) if len(first) in (2, 3) and not delta else 1)
        if kv == 12.47 / np.sqrt(3) and not given(self._dss) & {"kv", "conn", "phases"}:
            kv = 7.2  # OpenDSS's default is rounded
        if not kv > 0:
            raise GridError.at(f"{self._dss.CktElement.Name()}: kV should be positive", self._name)
        return nodes, np.column_stack([first, second]), kv

    def _load(self, name: str) -> Iterator[Leg]:
        dss, label = self._dss, f"load.{name}"
        if dss.CktElement.IsOpen(1, 0):
            self._remarks["its terminal is open, so it is left out"].append(label)
            return
        nodes, pairs, kv = self._pairs()
        load, get = dss.Loads, dss.Properties.Value
        load.Name(name)
        number = (
            CONSTANT_IMPEDANCE if dss.Solution.LoadModel() == _ADMITTANCE_MODE else load.Model()
        )
        model = LoadModel(
            model=int(number),
            vlowpu=float(get("vlowpu")),
            vminpu=load.Vminpu(),
            vmaxpu=load.Vmaxpu(),
            cvr=(load.CVRwatts(), load.CVRvars()),
            zipv=tuple(numbers(get("zipv"))) if number == ZIP else (),
            kv=kv,
        )
        status = get("status").lower()
        factor = (dss.Solution.LoadMult() if status == "variable" else 1) * self._growth()
        q_factor = 1 if number in FIXED_Q else factor
        power = complex(factor * load.kW(), q_factor * load.kvar()) / 1000 / len(pairs)
        if get("cvrcurve"):
            self._remarks["its CVRCurve is not used"].append(label)
        schedule = None
        if status != "fixed":
            schedule = self._shapes.scaled(power, len(pairs), self._tangent)
        if schedule and number in FIXED_Q:
            schedule = schedule._replace(q=None)
        for plus, minus in nodes[pairs].tolist():
            yield Leg(label, "load", (plus, minus), power, abs(power), model, schedule)

    def _tangent(self) -> float:
        """Under a shape in kW, the active load has reactive power only if it was given a PF."""
        dss = self._dss
        return tangent_of(dss.Loads.PF()) if "pf" in given(dss) else 0.0

    def _growth(self) -> float:
        """The active load's growth up to the year that the file has set."""
        dss = self._dss
        if not (year := dss.Solution.Year()):
            return 1.0
        if not (shape := dss.Properties.Value("growth")):
            return float((1 + dss.Solution.PctGrowth() / 100) ** (year - 1))
        element = dss.CktElement.Name()
        years, rates = (self._shapes.ask(f"growthshape.{shape}", key) for key in ("year", "mult"))
        dss.Circuit.SetActiveElement(element)
        passed = np.arange(years[0], year)
        return float(np.prod(np.array(rates)[np.searchsorted(years, passed, "right") - 1]))

    def _machine(self, kind: str, name: str) -> Iterator[Leg]:
        """Anything but a load. It keeps the power of the solved state at every voltage."""
        dss, label, role = self._dss, f"{kind}.{name}", _ROLE_OF_CLASS[kind]
        get = dss.Properties.Value
        nodes, pairs, kv = self._pairs()
        across = -np.diff(self._volts[nodes[pairs]])[:, 0]
        powers = _leg_powers(pairs, across, complex_values(dss.CktElement.Currents()))
        rating = float(get("kva")) / 1000 / len(pairs)
        vm_pu = abs(across) / 1000 / kv
        if kind == "indmach012" or get("model") != "1":
            role = "machine" if kind == "generator" and get("model") == "3" else role
            self._remarks[f"its model is no constant power, and it is {_HELD}"].append(label)
        elif ((vm_pu <= float(get("vminpu"))) | (vm_pu > float(get("vmaxpu")))).any():
            remark = f"its voltage is outside Vminpu to Vmaxpu of its own kV, and it is {_HELD}"
            self._remarks[remark].append(label)
        schedule = self._schedule(kind, label, complex(powers.mean()), len(pairs))
        for (plus, minus), power in zip(nodes[pairs].tolist(), powers.tolist(), strict=True):
            yield Leg(
                label, role, (plus, minus), power, max(rating, abs(power.real)), None, schedule
            )

    def _schedule(self, kind: str, label: str, power: complex, legs: int) -> Dispatch | None:
        get = self._dss.Properties.Value
        if kind == "pvsystem":
            return self._shapes.solar(legs)
        if kind != "generator":
            if self._shapes.chosen():
                self._remarks[f"its shape is not used, and it is {_HELD}"].append(label)
            return None
        if get("status").lower() == "fixed":
            return None
        pf = float(get("pf"))
        return self._shapes.scaled(power, legs, lambda: tangent_of(pf), sign=-1)


def _leg_powers(pairs: IntArray, across: ComplexArray, amperes: ComplexArray) -> ComplexArray:
    """The MVA of each leg that give these terminal currents, as even as they can be.

    The terminals of a delta do not show the current that circles in it.
    """
    if not across.all():
        return np.zeros(len(pairs), complex)
    incidence = np.zeros((len(amperes), len(pairs)))
    incidence[pairs[:, 0], np.arange(len(pairs))] = 1
    incidence[pairs[:, 1], np.arange(len(pairs))] = -1
    inverse = np.linalg.pinv(incidence)
    even = (np.mean(across * (inverse @ amperes).conj()) / across).conj()
    currents = even + inverse @ (amperes - incidence @ even)
    return np.round(across * currents.conj() / 1e6, 11)
