"""Small-signal stability of the loop between inverters and grid.

The eigenvalues of the loop gain, the curves' slopes times the voltage sensitivities, give the
fastest mode and the delay margin.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from cachetools import LRUCache, cachedmethod

from feederguard._base.arrays import ComplexArray, FloatArray
from feederguard.devices.inverters.coupling import Coupling
from feederguard.devices.inverters.curves import Curve
from feederguard.devices.inverters.response import Response
from feederguard.devices.settings import InverterSettings

_SUBSTEP_OF_FASTEST = 0.2  # a substep's share of the closed loop's shortest time constant
# A steeper curve acts as a relay, and chatters by a thousandth of its range at such substeps.
_HIGHEST_GAIN = 200.0
_STEEPEST_YIELD = 3.0  # MW per Mvar; the circle is steeper only within 5% of its top
_WELL_DAMPED_RAD = 1.0  # a held voltage is stable for modes within 60 degrees of the real axis


def critical_delay_s(gains: ComplexArray, tau_s: float) -> float:
    """The delay from which ``τ dq/dt = -q - λ q(t - delay)`` is unstable for some gain ``λ``.

    A root is on the imaginary axis at ``ω τ = sqrt(|λ|² - 1)``, once the phases add up to π.
    """
    gains = gains[abs(gains) > 1]
    omega_tau = np.sqrt(abs(gains) ** 2 - 1)
    spare = np.maximum(np.pi - np.arctan(omega_tau) - abs(np.angle(gains)), 0)
    return float(np.min(tau_s * spare / omega_tau, initial=np.inf))


@dataclass(frozen=True)
class LoopLimits:
    """The worst that the loop can do, with every inverter on the steepest part of its curve.

    Attributes:
        rate_per_s: The decay rate of the fastest mode.
        calm_step_s: The longest step over which the voltage can be held without an overshoot.
        critical_delay_s: From this delay on, the loop can oscillate.
    """

    rate_per_s: float
    calm_step_s: float
    critical_delay_s: float

    def substeps(self, step_s: float) -> int:
        """Into how many parts a step must be cut."""
        if step_s <= self.calm_step_s:
            return 1
        return math.ceil(step_s * self.rate_per_s / _SUBSTEP_OF_FASTEST)


class Stability:
    """Finds the ``LoopLimits`` of the curves as they are at a step, and keeps the latest few."""

    def __init__(
        self, settings: InverterSettings, curve: Curve, coupling: Coupling, plate: FloatArray
    ) -> None:
        self._settings, self._curve, self._coupling = settings, curve, coupling
        self._rating_mva, base_mva = plate[0], plate[0] * plate[1]
        self._mvar_per_pu = base_mva * curve.steepest * (1 + curve.squared)
        limit_mvar = base_mva * abs(curve.share).max()
        self._room_mw = np.sqrt(np.maximum(self._rating_mva**2 - limit_mvar**2, 1e-30))
        self._mw_per_mvar = np.minimum(limit_mvar / self._room_mw, _STEEPEST_YIELD)
        self._known: LRUCache[tuple[bytes, bool], LoopLimits] = LRUCache(16)

    @cached_property
    def loop_gain(self) -> float:
        """The spectral radius of the loop gain, with the commissioned volt-var curves alone."""
        return float(abs(self._coupling.gains(np.outer([0, 1], self._mvar_per_pu))).max())

    def of(self, response: Response) -> LoopLimits:
        """The limits under this step's steepness and sun."""
        steepness = response.tuning[3]
        yields = self._curve.reactive_first and bool((response.tuning[0] > self._room_mw).any())
        return self._find(steepness, yields)

    @cachedmethod(
        lambda self: self._known, lambda _, steepness, *rest: (steepness.tobytes(), *rest)
    )
    def _find(self, steepness: FloatArray, yields: bool) -> LoopLimits:
        settings, tau_s = self._settings, self._curve.tau_s
        mvar_per_pu = self._mvar_per_pu * abs(steepness)
        slopes = np.array([yields * self._mw_per_mvar * mvar_per_pu, mvar_per_pu])
        loops = [(self._coupling.gains(slopes), tau_s)]
        if settings.volt_watt:
            slopes = np.outer([1, 0], self._rating_mva / np.ptp(settings.volt_watt_pu))
            loops.append((self._coupling.gains(slopes), settings.volt_watt_tau_s))
        rate_per_s = sum((1 + min(abs(g).max(), _HIGHEST_GAIN)) / lag_s for g, lag_s in loops)
        damped = all(abs(np.angle(1 + gains)).max() < _WELL_DAMPED_RAD for gains, _ in loops)
        calm_step_s = 0.0
        if damped and not settings.delay_s:  # where (1 - exp(-step / τ)) τ rate is 1
            calm_step_s = -tau_s * math.log(max(1 - 1 / (tau_s * rate_per_s), 1e-300))
        return LoopLimits(rate_per_s, calm_step_s, min(critical_delay_s(*loop) for loop in loops))
