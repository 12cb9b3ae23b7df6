"""Attacks by name."""

from __future__ import annotations

from collections.abc import Callable

from feederguard.arrays import FloatArray
from feederguard.attacks import informed, inverter, simple
from feederguard.attacks.base import Attack, Signals
from feederguard.attacks.worst_case import WorstCase
from feederguard.plugins import Registry

BUILT_IN = {
    "bias": simple.Bias,
    "ramp": simple.Ramp,
    "sine": simple.Sine,
    "scale": simple.Scale,
    "noise": simple.Noise,
    "freeze": simple.Freeze,
    "replay": simple.Replay,
    "delay": simple.Delay,
    "dropout": simple.Dropout,
    "swap": simple.Swap,
    "series": simple.Series,
    "mask": informed.Mask,
    "false-alarm": informed.FalseAlarm,
    "consistent": informed.Consistent,
    "worst-case": WorstCase,
    "false-voltage": inverter.FalseVoltage,
    "curve-shift": inverter.CurveShift,
    "curve-steepen": inverter.CurveSteepen,
    "curve-invert": inverter.CurveInvert,
    "false-setpoint": inverter.FalseSetpoint,
}
KINDS = Registry("attack kind", "feederguard.attacks", BUILT_IN)


def register_attack(name: str, attack: type[Attack] | Callable[..., FloatArray]) -> None:
    """Make ``name`` an attack kind.

    ``attack`` extends ``Attack``, or is a function ``(readings, elapsed_s, **options)`` that
    returns the false readings. A package does the same with an entry point in the group
    ``feederguard.attacks``, which also reaches other processes.
    """
    KINDS.add(name, attack)


def attack_class(name: str) -> type[Attack]:
    found = KINDS.get(name)
    if isinstance(found, type) and issubclass(found, Attack):
        return found

    class FromFunction(Attack):
        def falsify(self, signals: Signals) -> FloatArray:
            options = dict(self.settings.options or {})
            if self.settings.value is not None:
                options["value"] = self.settings.value
            return found(self.own(signals), signals.elapsed_s, **options)

    return FromFunction
