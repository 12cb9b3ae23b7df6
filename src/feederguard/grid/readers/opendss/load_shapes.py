"""A circuit's load shapes, and what each element's power does under them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from cachetools import cachedmethod

from feederguard._base.arrays import FloatArray
from feederguard.errors import GridError
from feederguard.grid.readers.opendss.engine import given, numbers

# The shape that an element follows in each mode, and those that stand in for it.
_PREFERENCE = {
    None: ("yearly", "daily", "duty"),
    "yearly": ("yearly", "daily"),
    "daily": ("daily",),
    "duty": ("duty", "daily"),
}


@dataclass(frozen=True, eq=False)
class LoadShape:
    """Values over time, which repeat after the last one."""

    times_s: FloatArray
    """The last is the period. Evenly spaced values start at one interval, as in OpenDSS."""
    values: FloatArray
    """One per time, or a row of them for several curves on one clock."""
    even: bool
    """OpenDSS takes the nearest of evenly spaced values, and interpolates between others."""
    yearly: bool
    """Whether its time counts from 1 January, and not from the first day's midnight."""

    def at(self, clock_s: FloatArray, linear: bool = False) -> FloatArray:
        """The values at these times, along the first axis."""
        times_s, values = self.times_s, self.values
        if self.even and not linear:
            return values[(np.rint(clock_s / times_s[0]).astype(int) - 1) % len(values)]
        within_s = np.where(clock_s == 0, 0, times_s[-1] - -clock_s % times_s[-1])
        after = np.minimum(np.searchsorted(times_s, within_s), len(values) - 1)
        span_s = times_s[after] - np.where(after > 0, times_s[after - 1], 0)
        back = np.divide(times_s[after] - within_s, span_s, np.zeros(len(after)), where=span_s > 0)
        return values[after] + ((values[after - 1] - values[after]).T * back).T

    def having(self, values: FloatArray) -> LoadShape:
        return LoadShape(self.times_s, values, self.even, self.yearly)


class Dispatch(NamedTuple):
    """At each of an element's ports, it consumes ``p_mw`` times ``p``, and likewise Q."""

    p: LoadShape
    p_mw: float
    q: LoadShape | None
    """None if the reactive power stays at its nominal value."""
    q_mvar: float


class Shape(NamedTuple):
    p: LoadShape
    q: LoadShape | None
    actual: bool
    """Whether the values are kW and kvar, and no multipliers."""


def _has_values(shape: Any) -> bool:
    return bool(shape.Npts()) and len(shape.PMult()) >= shape.Npts()


class Shapes:
    """Reads the shapes of the engine's active element, each only once."""

    def __init__(self, dss: Any, mode: str | None, name: str) -> None:
        self._dss, self._kinds, self._name = dss, _PREFERENCE[mode], name
        self._empty = {shape.Name().lower() for shape in dss.LoadShape if not _has_values(shape)}
        self.notes = [f"loadshape.{name} has no values, and is not used" for name in self._empty]
        self._known: dict[tuple[str, bool], Shape] = {}
        self._solar: dict[tuple[Any, ...], tuple[LoadShape, LoadShape]] = {}

    def chosen(self, prefix: str = "") -> tuple[str, bool] | None:
        """The name of the active element's shape, and whether it counts from 1 January."""
        get = self._dss.Properties.Value
        for kind in self._kinds:
            if (name := get(prefix + kind).lower()) and (prefix or name not in self._empty):
                # OpenDSS copies a load's daily shape into its yearly one.
                return name, kind == "yearly" and name != get(prefix + "daily").lower()
        return None

    @cachedmethod(lambda self: self._known)
    def read(self, name: str, yearly: bool) -> Shape:
        shape = self._dss.LoadShape
        shape.Name(name)
        count = shape.Npts()
        p, q = (np.array(values, float) for values in (shape.PMult(), shape.QMult()))
        label = f"loadshape.{name}"
        curve = self._curve(label, p[:count], shape.SInterval(), shape.TimeArray(), yearly)
        has_q = len(q) == count and (count > 1 or q.any())
        return Shape(curve, curve.having(q) if has_q else None, shape.UseActual())

    def _curve(
        self, label: str, values: FloatArray, interval_s: float, hours: Any, yearly: bool
    ) -> LoadShape:
        steps = np.arange(1.0, len(values) + 1)
        times_s = interval_s * steps if interval_s > 0 else 3600 * np.array(hours, float)
        if not len(values) or not np.isfinite(values).all():
            raise GridError.at(f"{label} has no values", self._name)
        if len(times_s) != len(values) or times_s[-1] <= 0 or (np.diff(times_s) < 0).any():
            raise GridError.at(f"{label} needs an interval, or a rising hour per value", self._name)
        return LoadShape(times_s, values, interval_s > 0, yearly)

    def scaled(
        self, power_mva: complex, legs: int, tangent: Callable[[], float], sign: int = 1
    ) -> Dispatch | None:
        """For the active load (``sign`` 1) or generator (-1), given a leg's nominal consumption.

        ``tangent`` gives Q over P where a shape in kW has no reactive power of its own.
        """
        if (choice := self.chosen()) is None:
            return None
        element = self._dss.CktElement.Name()
        p, q, actual = self.read(*choice)
        if not actual:
            return Dispatch(p, power_mva.real, q or p, power_mva.imag)
        self._dss.Circuit.SetActiveElement(element)
        per_kw = sign * 1e-3 / legs
        return Dispatch(p, per_kw, q or p, per_kw * (1 if q else tangent()))

    def solar(self, legs: int) -> Dispatch | None:
        """For the active PV system: its shape is the irradiance on the panels."""
        if (choice := self.chosen()) is None:
            return None
        dss = self._dss
        element = dss.CktElement.Name()
        settings = {name: dss.Properties.Value(name) for name in _SOLAR_PROPERTIES}
        fixed_q = "kvar" in given(dss)
        air = self.chosen("t")
        key = (choice, air, fixed_q, *settings.values())
        if key not in self._solar:
            sun, celsius = self.read(*choice).p, float(settings["temperature"])
            temperature = np.full(len(sun.values), celsius)
            if air:
                temperature = self._temperature(*air).at(sun.times_s)
            kw = sun.values * float(settings["irradiance"]) * float(settings["pmpp"])
            kw = kw * self._xy(settings["p-tcurve"], temperature)
            efficiency = self._xy(settings["effcurve"], kw / float(settings["kva"]))
            p_kw, q_kvar = _inverter_output(settings, kw, efficiency, fixed_q)
            self._solar[key] = sun.having(p_kw), sun.having(q_kvar)
        dss.Circuit.SetActiveElement(element)
        p, q = self._solar[key]
        return Dispatch(p, -1e-3 / legs, q, -1e-3 / legs)

    def ask(self, label: str, name: str) -> list[float]:
        """The numbers in a property of any object, which becomes the active one."""
        self._dss.Text.Command(f'? "{label}.{name}"')
        return numbers(self._dss.Text.Result())

    def _temperature(self, name: str, yearly: bool) -> LoadShape:
        label = f"tshape.{name}"
        interval_s, values = 3600 * self.ask(label, "interval")[0], self.ask(label, "temp")
        return self._curve(label, np.array(values), interval_s, self.ask(label, "hour"), yearly)

    def _xy(self, name: str, x: FloatArray) -> FloatArray:
        """An XYCurve, which goes on in a straight line beyond its ends; 1 without one."""
        if not name:
            return np.ones(len(x))
        xs, ys = (np.array(self.ask(f"xycurve.{name}", axis)) for axis in ("xarray", "yarray"))
        if len(xs) < 2:
            return np.full(len(x), ys.sum())
        i = np.clip(np.searchsorted(xs, x) - 1, 0, len(xs) - 2)
        return ys[i] + (x - xs[i]) * np.diff(ys)[i] / np.maximum(np.diff(xs)[i], 1e-12)


_SOLAR_PROPERTIES = [
    "irradiance",
    "pmpp",
    "%pmpp",
    "temperature",
    "pf",
    "kvar",
    "kva",
    "%cutin",
    "%cutout",
    "effcurve",
    "p-tcurve",
    "kvarmax",
    "kvarmaxabs",
    "varfollowinverter",
    "wattpriority",
    "pfpriority",
]


def _inverter_output(
    settings: dict[str, str], panel_kw: FloatArray, efficiency: FloatArray, fixed_q: bool
) -> tuple[FloatArray, FloatArray]:
    """The kW and kvar that a PV system delivers from this power of its panels."""

    def number(name: str) -> float:
        return float(settings[name])

    def flag(name: str) -> bool:
        return settings[name].lower().startswith(("y", "t"))

    kva, pf = number("kva"), number("pf")
    # Between cut-out and cut-in the inverter stays as it was.
    rises = panel_kw >= number("%cutin") / 100 * kva
    decided = rises | (panel_kw < number("%cutout") / 100 * kva)
    on = rises[np.maximum.accumulate(np.where(decided, np.arange(len(rises)), 0))]
    p_kw = np.where(
        on, np.minimum(panel_kw * efficiency, number("pmpp") * number("%pmpp") / 100), 0.0
    )
    q_kvar = np.full(len(p_kw), number("kvar")) if fixed_q else p_kw * tangent_of(pf)
    q_kvar = np.clip(q_kvar, -number("kvarmaxabs"), number("kvarmax"))
    if flag("varfollowinverter"):
        q_kvar = np.where(on, q_kvar, 0.0)
    if flag("pfpriority"):
        share = kva / np.maximum(np.hypot(p_kw, q_kvar), kva)
        return share * p_kw, share * q_kvar
    if flag("wattpriority"):
        p_kw = np.minimum(p_kw, kva)
        room = np.sqrt(kva**2 - p_kw**2)
        return p_kw, np.clip(q_kvar, -room, room)
    q_kvar = np.clip(q_kvar, -kva, kva)
    return np.minimum(p_kw, np.sqrt(kva**2 - q_kvar**2)), q_kvar


def tangent_of(power_factor: float) -> float:
    """Q over P. OpenDSS gives a negative power factor where their signs differ."""
    return float(np.sign(power_factor) * np.tan(np.arccos(min(abs(power_factor), 1))))
