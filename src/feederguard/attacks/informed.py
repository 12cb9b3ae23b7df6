"""Attacks on telemetry that know the grid and its limits."""

from typing import Any, ClassVar

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard._base.channels import VM, P, Q
from feederguard.attacks.base import REQUIRED, Attack, Signals
from feederguard.errors import PowerFlowError
from feederguard.grid.solvers.choice import model_flow


class _AtLimits(Attack):
    keys: ClassVar[dict[str, Any]] = {"value": 0.015}


class Mask(_AtLimits):
    """Hides a violation: moves the voltages together until they are `value` inside the limits."""

    def falsify(self, signals: Signals) -> FloatArray:
        own, limits = self.own(signals), self.scene.limits
        low, high = limits.vm_min_pu + self.value, limits.vm_max_pu - self.value
        seen = own[np.isfinite(own)]
        shift = (low - seen).max(initial=0) - (seen - high).max(initial=0)
        return np.clip(own + shift, low, high)


class FalseAlarm(_AtLimits):
    """Fakes a violation: moves the voltages together until all are `value` above the upper
    limit or, for a negative `value`, that far below the lower one."""

    def falsify(self, signals: Signals) -> FloatArray:
        own, limits = self.own(signals), self.scene.limits
        seen = own[np.isfinite(own)]
        if self.value >= 0:
            return own + (limits.vm_max_pu + self.value - seen).max(initial=0)
        return own + (limits.vm_min_pu + self.value - seen).min(initial=0)


class Consistent(Attack):
    """Reports V, P and Q of a false load pattern that raises the meters' voltages by `value` on
    average. The pattern is the most plausible one that the honest meters notice least."""

    keys: ClassVar[dict[str, Any]] = {"value": REQUIRED}
    needs_grid = True
    # How much an honest voltage meter is taken to overlook: a default meter's standard deviation.
    _UNNOTICED_PU = 0.0012

    def prepare(self) -> None:
        assert self.scene.feeder and self.scene.insight
        self.channels = np.array([VM, P, Q])
        self._feeder, self._insight = self.scene.feeder, self.scene.insight()
        self._flow = model_flow(self._feeder, constant_power=True)  # readings are what is drawn
        self._by_power = np.hstack(self._feeder.sensitivities.columns(self.meters))
        self._honest = self.scene.available.copy()
        self._honest[self.meters] = False

    def pattern(self, time_s: float) -> FloatArray:
        """The false change of the meters' own P and Q: shape (2, ports).

        It minimises ``|δ / spread|² + |G_honest δ / unnoticed|²`` for the asked mean rise.
        """
        meters = self.meters
        spread = np.maximum(self._insight.power_spread(time_s)[:, meters].ravel(), 1e-9)
        effect = self._by_power * spread
        noticed, rise = effect[self._honest] / self._UNNOTICED_PU, effect[meters].mean(axis=0)
        direction = np.linalg.solve(np.eye(len(spread)) + noticed.T @ noticed, rise)
        change = np.zeros((2, self._feeder.size))
        if rise @ direction > 0:  # nothing can be done from the slack's own bus
            change[:, meters] = (spread * direction * self.value / (rise @ direction)).reshape(
                2, -1
            )
        return change

    def falsify(self, signals: Signals) -> FloatArray:
        change = self.pattern(signals.time_s)
        powers = np.nan_to_num(signals.values[[P, Q]], posinf=0, neginf=0)
        try:
            rise = self._flow.solve(*(powers + change)).vm_pu - self._flow.solve(*powers).vm_pu
        except PowerFlowError:
            rise = self._by_power @ change[:, self.meters].ravel()
        return self.own(signals) + np.vstack([rise, change])[:, self.meters]
