"""Attacks on inverters. Their channels are the fields of ``Controls``, and two commands."""

from typing import Any, ClassVar

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.attacks.base import REQUIRED, Attack, Signals
from feederguard.attacks.simple import Delay, Replay
from feederguard.devices.commands import Controls
from feederguard.errors import ScenarioError
from feederguard.grid.settings import GRACE_S

CONTROL_ROWS = (*Controls.__dataclass_fields__, "disconnect", "tap_pu")
"""The rows of what an attack on inverters sees. The tap command stands in every column."""
_SET_POINTS = ["vm_ref_pu", "p_limit_mw"]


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


class Trip(_OnInverters):
    """The inverters leave service together. With `period_s`, for the first half of each period."""

    keys: ClassVar[dict[str, Any]] = {"channel": "in_service", "period_s": None}

    def falsify(self, signals: Signals) -> FloatArray:
        period_s = self.settings.period_s or np.inf
        return self.own(signals) * ((signals.elapsed_s + GRACE_S) % period_s >= period_s / 2)


class _OnCommands(Attack):
    acts_on = "inverters"
    needs_grid = True
    everywhere = True


class CommandDelay(_OnCommands, Delay):
    """The operator's commands arrive `delay_s` late."""

    keys: ClassVar[dict[str, Any]] = {"channel": _SET_POINTS, "delay_s": REQUIRED}


class CommandDrop(_OnCommands):
    """The operator's commands are lost, and the last that arrived stay in force."""

    keys: ClassVar[dict[str, Any]] = {"channel": _SET_POINTS}

    _arrived: FloatArray | None = None

    def observe(self, signals: Signals, sent: FloatArray) -> None:
        self._arrived = sent[np.ix_(self.channels, self.meters)]

    def falsify(self, signals: Signals) -> FloatArray:
        return self.own(signals) if self._arrived is None else self._arrived


class CommandReplay(_OnCommands, Replay):
    """Records the commands of the `period_s` before the start, and plays them in a loop."""

    keys: ClassVar[dict[str, Any]] = {"channel": _SET_POINTS, "period_s": 600.0}


KINDS: dict[str, type[Attack]] = {
    "false-voltage": FalseVoltage,
    "curve-shift": CurveShift,
    "curve-steepen": CurveSteepen,
    "curve-invert": CurveInvert,
    "false-setpoint": FalseSetpoint,
    "trip": Trip,
    "command-delay": CommandDelay,
    "command-drop": CommandDrop,
    "command-replay": CommandReplay,
}
