"""Smart inverters as commissioned: their ratings, and their volt-var and volt-watt control."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.devices.commands import Commands, Controls
from feederguard.devices.inverters.coupling import Coupling, make_coupling
from feederguard.devices.inverters.curves import curve_scale, make_curve
from feederguard.devices.inverters.lagging import Lag
from feederguard.devices.inverters.response import Response
from feederguard.devices.inverters.settling import find_rest
from feederguard.devices.inverters.sites import Sites
from feederguard.devices.inverters.stability import Stability
from feederguard.devices.settings import InverterSettings
from feederguard.errors import warn
from feederguard.grid.feeder import Feeder

__all__ = ["SETTLED_MVAR", "Commands", "Controls", "Inverters"]

SETTLED_MVAR = 1e-9
"""Powers that move by less than this have settled."""
_DELAYS_PER_SWING = 4  # a delayed loop's period is at most this many delays, and one lag
_MAX_FLOWS = 50
_ROUND_SHARE = 2e-3  # of a round's move; the linear grid is wrong by more


class Inverters:
    """The inverters' ratings and curves. Holds no state; ``Fleet`` runs them over time.

    Every vector runs over all ports, and injected power is positive. A port with no inverter
    passes its generation through and gives no reactive power. ``p_gen_mw`` is always the result
    of ``active_power``: what is on offer, before priority and volt-watt take their part.

    Attributes:
        present: Which ports have an inverter.
        sites: Those ports, and which of them form one device.
        rating_mva: Each port's part of its inverter's rating; 0 where there is none.
        generator_mva: The rating of each port's generators.
        p_max_mw: The most that a port can deliver; infinite where there is no inverter.
        q_limit_mvar: No inverter's reactive power exceeds this, either way.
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
        sites = self.sites = Sites(feeder, self.present)
        generates = self.generator_mva[sites.ports] > 0
        if settings.rating_mva:
            rating_mva = settings.rating_mva / sites.port_count
        else:
            load_mva = np.hypot(feeder.total("p_mw", "load"), feeder.total("q_mvar", "load"))
            rating_mva = np.where(generates, self.generator_mva[sites.ports], load_mva[sites.ports])
        scale = curve_scale(settings, sites.combine(np.add, rating_mva))
        self._plate = np.array([rating_mva, scale, generates & (not settings.q_at_night)], float)
        self.rating_mva = self.at_ports(rating_mva)
        self.p_max_mw = np.where(self.present, self.rating_mva, np.inf)
        self.q_limit_mvar = self.at_ports(rating_mva * scale * abs(self.curve.share).max())

    def at_ports(self, values: FloatArray, elsewhere: FloatArray | None = None) -> FloatArray:
        """A vector over all ports from one over ``sites.ports``, with ``elsewhere`` or zeros."""
        result = np.zeros(len(self.present)) if elsewhere is None else elsewhere.astype(float)
        result[self.sites.ports] = values
        return result

    def default_commands(self) -> Commands:
        """The commands in force while the operator has ordered nothing."""
        size = self.feeder.size
        return Commands(0.0, np.full(size, self.settings.vm_ref_pu), np.full(size, np.inf))

    def dynamics(self, step_s: float) -> str:
        """``lag`` or ``settled``, with ``auto`` decided for this step."""
        if self.settings.dynamics != "auto":
            return self.settings.dynamics
        longest_s = max(self.curve.tau_s, _DELAYS_PER_SWING * self.settings.delay_s)
        return "lag" if step_s <= longest_s else "settled"

    def active_power(self, p_available_mw: FloatArray, controls: Controls) -> FloatArray:
        """The generation that the rating and the set-points admit."""
        limit_mw = np.minimum(np.maximum(controls.p_limit_mw, 0), self.p_max_mw)
        limit_mw[self.present & (controls.in_service <= 0)] = 0
        return np.minimum(p_available_mw, limit_mw)

    def sensed(self, vm_pu: FloatArray) -> FloatArray:
        """The voltage that the device at each of ``sites.ports`` answers: the mean of its own."""
        return self.sites.mean(np.asarray(vm_pu, float).take(self.sites.ports, axis=-1))

    def response(self, p_gen_mw: FloatArray, controls: Controls) -> Response:
        """The curves under this sun and these controls, over ``sites.ports``."""
        rows = controls.vm_ref_pu, controls.vm_bias_pu, controls.steepness, controls.in_service
        tuning = np.array([p_gen_mw, *rows], float).take(self.sites.ports, axis=1)
        volt_watt_pu = self.settings.volt_watt_pu if self.settings.volt_watt else None
        return Response(self.curve, volt_watt_pu, self._plate, tuning)

    def q_target(self, vm_pu: FloatArray, p_gen_mw: FloatArray, controls: Controls) -> FloatArray:
        """The curve's value. ``vm_pu`` may be a batch, with ports on its last axis."""
        sensed_pu, q_mvar = self.sensed(vm_pu), np.zeros(np.shape(vm_pu))
        steady = self.response(p_gen_mw, controls).steady(sensed_pu.ravel())
        q_mvar[..., self.sites.ports] = steady[1].reshape(sensed_pu.shape)
        return q_mvar

    def deliver(
        self, p_gen_mw: FloatArray, q_mvar: FloatArray, vm_pu: FloatArray, controls: Controls
    ) -> FloatArray:
        """What priority and volt-watt leave of ``p_gen_mw``, at this Q and a steady voltage."""
        if self.curve.reactive_first:
            p_gen_mw = np.minimum(p_gen_mw, np.sqrt(np.maximum(self.p_max_mw**2 - q_mvar**2, 0)))
        if not self.settings.volt_watt:
            return p_gen_mw
        allowed_mw = self.response(p_gen_mw, controls).allowed_mw(self.sensed(vm_pu))
        return np.minimum(p_gen_mw, self.at_ports(allowed_mw, p_gen_mw))

    def lag(
        self,
        q_mvar: FloatArray,
        vm_pu: FloatArray,
        p_gen_mw: FloatArray,
        controls: Controls,
        step_s: float,
    ) -> FloatArray:
        """The reactive power a step later, without ``delay_s``, which needs a memory."""
        if not len(self.sites.ports):
            return np.zeros_like(q_mvar)
        lag, response = Lag(q_mvar[self.sites.ports], 0.0, 0.0), self.response(p_gen_mw, controls)
        substeps = self.substeps(step_s, response)
        lag.advance(response, self.coupling, self.sensed(vm_pu), step_s, substeps)
        return self.at_ports(lag.q_mvar)

    def rest(
        self,
        p_mw: FloatArray,
        q_mvar: FloatArray,
        vm_pu: FloatArray,
        p_gen_mw: FloatArray,
        controls: Controls,
        tolerance_mvar: float = SETTLED_MVAR / 100,
    ) -> tuple[FloatArray, FloatArray]:
        """P and Q at the loop's fixed point, on a linear grid that has ``vm_pu`` at ``p_mw`` and
        ``q_mvar``. Repeated with the true voltages, it reaches the true one in a few rounds.

        Warns if there is no such point.
        """
        if not len(self.sites.ports):
            return p_gen_mw, np.zeros_like(q_mvar)
        injected = np.array([p_mw, q_mvar]).take(self.sites.ports, axis=1)
        response = self.response(p_gen_mw, controls)
        injected, _ = self._find_rest(response, injected, vm_pu, tolerance_mvar, 0.0)
        return self.at_ports(injected[0], p_gen_mw), self.at_ports(injected[1])

    def towards_rest(
        self, response: Response, injected: FloatArray, vm_pu: FloatArray
    ) -> tuple[FloatArray, bool]:
        """One round of ``rest`` for rows of P and Q over ``sites.ports``, no more exact than the
        linear grid deserves. Also says whether there is a rest."""
        return self._find_rest(response, injected, vm_pu, SETTLED_MVAR / 100, _ROUND_SHARE)

    def _find_rest(
        self, response: Response, injected: FloatArray, vm_pu: FloatArray, *tolerances: float
    ) -> tuple[FloatArray, bool]:
        sensed_pu = self.sensed(vm_pu)
        injected, found = find_rest(response, self.coupling, sensed_pu, injected, *tolerances)
        if not found:
            warn(
                "inverters: their loop with the grid comes to no rest, so their output is not on "
                'their curves; use dynamics = "lag" and short steps to see its motion'
            )
        return injected, found

    def rest_on(
        self,
        voltages: Callable[[FloatArray, FloatArray], FloatArray],
        p_gen_mw: FloatArray,
        controls: Controls,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """P, Q and voltages at the fixed point with a power flow ``voltages(p_mw, q_mvar)``."""
        response = self.response(p_gen_mw, controls)
        injected = response.tuning[0] * [[1.0], [0.0]]
        for _ in range(_MAX_FLOWS):
            p_mw, q_mvar = self.at_ports(injected[0], p_gen_mw), self.at_ports(injected[1])
            vm_pu, before = voltages(p_mw, q_mvar), injected
            if not injected.size:
                break
            injected, found = self.towards_rest(response, injected, vm_pu)
            if not found or abs(injected - before).max() < SETTLED_MVAR:
                break
        else:
            warn(f"inverters: the loop with the grid did not settle in {_MAX_FLOWS} power flows")
        return p_mw, q_mvar, vm_pu

    @cached_property
    def coupling(self) -> Coupling:
        """The linear grid between the inverters."""
        return make_coupling(self.feeder, self.sites)

    @cached_property
    def _stability(self) -> Stability:
        return Stability(self.settings, self.curve, self.coupling, self._plate)

    @property
    def loop_gain(self) -> float:
        """κ: the spectral radius of reactance times the commissioned curves' steepest slope."""
        return self._stability.loop_gain if self.present.any() else 0.0

    def substeps(self, step_s: float, response: Response) -> int:
        """Into how many parts ``lag`` must cut a step, for these curves as they are now."""
        return self._stability.of(response).substeps(step_s) if len(self.sites.ports) else 1

    def warn_if_unstable(self, step_s: float, response: Response | None = None) -> None:
        """Warn if ``settled`` would show a steady state about which the feeder can oscillate."""
        delay_s = self.settings.delay_s
        if not delay_s or not self.present.any() or self.dynamics(step_s) == "lag":
            return
        if response is None:
            response = self.response(self.generator_mva, Controls.obeying(self.default_commands()))
        critical_s = self._stability.of(response).critical_delay_s
        if delay_s > critical_s:
            warn(
                f"inverters: their loop can oscillate from a delay of {critical_s:.2g} s, and "
                f"delay_s is {delay_s:g}; 'settled' dynamics do not show that, so use steps of "
                f'{delay_s / 2:.2g} s or less, with dynamics = "lag"'
            )
