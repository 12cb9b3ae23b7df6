"""The inverters of a feeder: their curve, power limit and dynamics."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit

from feederguard.arrays import BoolArray, FloatArray
from feederguard.devices.curves import curve_base_mva, make_curve
from feederguard.devices.settings import InverterSettings
from feederguard.errors import warn
from feederguard.grid.feeder import Feeder

SETTLED_MVAR = 1e-10
"""Reactive powers that move by less than this have settled."""
_MAX_SETTLING_ROUNDS = 20_000


@dataclass(frozen=True)
class Commands:
    """What the operator has ordered. The last two are per customer."""

    tap_pu: float
    """Added to every slack's voltage."""
    vm_ref_pu: FloatArray
    p_limit_mw: FloatArray
    disconnect: BoolArray | None = None


@dataclass
class Controls:
    """What each customer's inverter goes by. An attack on inverters edits these arrays."""

    vm_ref_pu: FloatArray
    p_limit_mw: FloatArray
    vm_bias_pu: FloatArray
    """Added to the voltage that the inverter senses."""
    steepness: FloatArray
    """Factor on the curve's slope; a negative one inverts the curve."""

    @classmethod
    def obeying(cls, commands: Commands) -> Controls:
        size = len(commands.vm_ref_pu)
        vm_ref_pu, p_limit_mw = commands.vm_ref_pu.copy(), commands.p_limit_mw.copy()
        return cls(vm_ref_pu, p_limit_mw, np.zeros(size), np.ones(size))


@njit(cache=True)
def _respond(
    vm_pu: float, tuning: FloatArray, deviations: FloatArray, shares: FloatArray, squared: bool
) -> float:
    """One inverter's target. ``tuning`` is a row of ``Inverters._tuning``."""
    vm_ref_pu, vm_bias_pu, steepness, base_mva, headroom_mvar = tuning
    sensed = vm_pu + vm_bias_pu
    deviation = abs(steepness) * (sensed**2 - vm_ref_pu**2 if squared else sensed - vm_ref_pu)
    share = shares[0]
    for k in range(1, len(shares)):
        if deviation >= deviations[k]:
            share = shares[k]
        elif deviation > deviations[k - 1]:
            part = (deviation - deviations[k - 1]) / (deviations[k] - deviations[k - 1])
            share += part * (shares[k] - share)
    return min(max(math.copysign(base_mva, steepness) * share, -headroom_mvar), headroom_mvar)


@njit(cache=True)
def _targets(
    vm_pu: FloatArray, tuning: FloatArray, deviations: FloatArray, shares: FloatArray, squared: bool
) -> FloatArray:
    q_mvar = np.zeros_like(vm_pu)
    for row in range(vm_pu.shape[0]):
        for i in range(vm_pu.shape[1]):
            if tuning[i, 3] > 0:
                q_mvar[row, i] = _respond(vm_pu[row, i], tuning[i], deviations, shares, squared)
    return q_mvar


@njit(cache=True)
def _settle(
    vm_pu: FloatArray,
    q_mvar: FloatArray,
    reactance: FloatArray,
    damping: float,
    tolerance: float,
    tuning: FloatArray,
    deviations: FloatArray,
    shares: FloatArray,
    squared: bool,
) -> FloatArray:
    change = np.zeros_like(q_mvar)
    for _ in range(_MAX_SETTLING_ROUNDS):
        voltage = vm_pu + reactance @ change
        largest = 0.0
        for i in range(len(change)):
            target = _respond(voltage[i], tuning[i], deviations, shares, squared)
            gap = target - q_mvar[i] - change[i]
            change[i] += damping * gap
            largest = max(largest, abs(gap))
        if largest < tolerance:
            break
    return q_mvar + change


class Inverters:
    """The inverters as commissioned. Holds no state; all vectors are over every customer.

    A customer with no inverter passes its generation through and gives no reactive power.
    Active power comes first: reactive power is held to ``sqrt(rating² - p²)``.
    """

    def __init__(
        self, feeder: Feeder, settings: InverterSettings, generation_scale: float = 1.0
    ) -> None:
        self.feeder, self.settings, self.curve = feeder, settings, make_curve(settings)
        self.generator_mva = generation_scale * feeder.total("rating_mva", "generator")
        self.present: BoolArray = np.full(feeder.size, settings.at == "customers")
        if settings.at == "generators":
            self.present = self.generator_mva > 0
        elif isinstance(settings.at, list):
            self.present[feeder.positions(settings.at, "inverters.at")] = True
        load_mva = np.hypot(feeder.total("p_mw", "load"), feeder.total("q_mvar", "load"))
        own_mva = np.where(self.generator_mva > 0, self.generator_mva, load_mva)
        self.rating_mva = np.where(self.present, settings.rating_mva or own_mva, 0.0)
        self.p_max_mw = np.where(self.present, self.rating_mva, np.inf)
        self._base_mva = curve_base_mva(settings, self.rating_mva)
        self._shape = self.curve.deviation, self.curve.share, self.curve.squared
        self.q_limit_mvar = self._base_mva * abs(self.curve.share).max()
        """No inverter's reactive power exceeds this, either way."""

    def default_commands(self) -> Commands:
        size = self.feeder.size
        return Commands(0.0, np.full(size, self.settings.vm_ref_pu), np.full(size, np.inf))

    def dynamics(self, step_s: float) -> str:
        """``lag`` or ``settled``, with ``auto`` decided for this step."""
        if self.settings.dynamics != "auto":
            return self.settings.dynamics
        return "lag" if step_s <= self.curve.tau_s else "settled"

    def active_power(self, p_available_mw: FloatArray, controls: Controls) -> FloatArray:
        limit_mw = np.minimum(np.maximum(controls.p_limit_mw, 0), self.p_max_mw)
        return np.minimum(p_available_mw, limit_mw)

    def headroom(self, p_gen_mw: FloatArray) -> FloatArray:
        return np.sqrt(np.maximum(self.rating_mva**2 - p_gen_mw**2, 0))

    def _tuning(self, p_gen_mw: FloatArray, controls: Controls) -> FloatArray:
        tuning = np.empty((len(p_gen_mw), 5))
        tuning[:, 0], tuning[:, 1] = controls.vm_ref_pu, controls.vm_bias_pu
        tuning[:, 2], tuning[:, 4] = controls.steepness, self.headroom(p_gen_mw)
        tuning[:, 3] = tuning[:, 4] if self.curve.squared else self._base_mva
        return tuning

    def q_target(self, vm_pu: FloatArray, p_gen_mw: FloatArray, controls: Controls) -> FloatArray:
        """The curve's value. ``vm_pu`` may be a batch, with customers on its last axis."""
        batch = np.ascontiguousarray(vm_pu, dtype=float).reshape(-1, self.feeder.size)
        return _targets(batch, self._tuning(p_gen_mw, controls), *self._shape).reshape(vm_pu.shape)

    def lag(
        self,
        q_mvar: FloatArray,
        vm_pu: FloatArray,
        p_gen_mw: FloatArray,
        controls: Controls,
        step_s: float,
    ) -> FloatArray:
        """Integrate ``τ dq/dt = target - q`` exactly over a step, with the voltage held."""
        kept = math.exp(-step_s / self.curve.tau_s)
        q_mvar = kept * q_mvar + (1 - kept) * self.q_target(vm_pu, p_gen_mw, controls)
        headroom = self.headroom(p_gen_mw)
        return np.minimum(np.maximum(q_mvar, -headroom), headroom)

    def settle(
        self,
        q_mvar: FloatArray,
        vm_pu: FloatArray,
        p_gen_mw: FloatArray,
        controls: Controls,
        tolerance_mvar: float = SETTLED_MVAR / 100,
    ) -> FloatArray:
        """The fixed point of the loop, on a linear grid that has ``vm_pu`` at ``q_mvar``.

        The iteration is damped by ``2 / (2 + κ)``, which contracts at any loop gain κ. Repeated
        with the true voltages, it reaches the true fixed point in a few rounds.
        """
        on, settled = self.present, np.zeros_like(q_mvar)
        if on.any():
            damping = 2 / (2 + self.loop_gain * abs(controls.steepness).max())
            tuning = self._tuning(p_gen_mw, controls)[on]
            settled[on] = _settle(
                vm_pu[on], q_mvar[on], self.reactance, damping, tolerance_mvar, tuning, *self._shape
            )
        return settled

    @cached_property
    def reactance(self) -> FloatArray:
        """Voltage rise per injected Mvar, among the customers that have an inverter."""
        return self.feeder.sensitivities.reactance[np.ix_(self.present, self.present)].copy()

    @cached_property
    def loop_gain(self) -> float:
        """κ: the spectral radius of steepest slope times reactance, with full headroom."""
        if not self.present.any():
            return 0.0
        slope = self._base_mva[self.present] * self.curve.steepest * (1 + self.curve.squared)
        root = np.sqrt(slope)
        symmetric = (self.reactance + self.reactance.T) / 2
        return float(abs(np.linalg.eigvalsh(root[:, None] * symmetric * root)).max())

    def lag_radius(self, step_s: float) -> float:
        """From 1 up, ``lag`` can oscillate at this step where the real feeder would not."""
        kept = math.exp(-step_s / self.curve.tau_s)
        return abs(kept - (1 - kept) * self.loop_gain)

    def warn_if_unstable(self, step_s: float) -> None:
        if self.dynamics(step_s) == "lag" and (radius := self.lag_radius(step_s)) >= 1:
            warn(
                f"inverters: with a step of {step_s:g} s and a loop gain of {self.loop_gain:.2f}, "
                f"'lag' can oscillate where the real feeder does not (radius {radius:.2f}); "
                'use a shorter step, or dynamics = "settled"'
            )
