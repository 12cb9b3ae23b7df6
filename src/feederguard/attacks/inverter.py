"""Attacks on inverters. Their channels are the fields of ``Controls``."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from feederguard.arrays import FloatArray
from feederguard.attacks.base import REQUIRED, Attack, Signals
from feederguard.errors import ScenarioError


class _OnInverters(Attack):
    acts_on = "inverters"
    needs_grid = True

    def prepare(self) -> None:
        if not np.isfinite(self.value):
            raise ScenarioError("value must be finite in an attack on inverters")


class FalseVoltage(_OnInverters):
    """The inverter senses its voltage `value` pu too high."""

    keys: ClassVar[dict[str, Any]] = {"channel": "vm_bias_pu", "value": REQUIRED}

    def falsify(self, signals: Signals) -> FloatArray:
        return self.own(signals) + self.value


class CurveShift(FalseVoltage):
    """The curve moves up the voltage axis by `value` pu."""

    keys: ClassVar[dict[str, Any]] = {"channel": "vm_ref_pu", "value": REQUIRED}


class CurveSteepen(_OnInverters):
    """The curve is `value` times as steep about the reference voltage; its ends keep their Q."""

    keys: ClassVar[dict[str, Any]] = {"channel": "steepness", "value": REQUIRED}

    def falsify(self, signals: Signals) -> FloatArray:
        return self.own(signals) * self.value


class CurveInvert(_OnInverters):
    """The reactive power changes its sign."""

    keys: ClassVar[dict[str, Any]] = {"channel": "steepness"}

    def falsify(self, signals: Signals) -> FloatArray:
        return -self.own(signals)


class FalseSetpoint(_OnInverters):
    """The set-point `channel`, `vm_ref_pu` or `p_limit_mw`, is `value` whatever was ordered."""

    keys: ClassVar[dict[str, Any]] = {"channel": "vm_ref_pu", "value": REQUIRED}

    def falsify(self, signals: Signals) -> FloatArray:
        return np.full_like(self.own(signals), self.value)
