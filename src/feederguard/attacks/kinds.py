"""Attacks by name."""

from collections.abc import Callable

from feederguard._base.arrays import FloatArray
from feederguard._base.plugins import Registry
from feederguard.attacks import informed, inverter, simple
from feederguard.attacks.base import Attack, Signals
from feederguard.attacks.worst_case import WorstCase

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
    **inverter.KINDS,
}
KINDS = Registry("attack kind", "feederguard.attacks", BUILT_IN)


def register_attack(name: str, attack: type[Attack] | Callable[..., FloatArray]) -> None:
    """Make ``name`` a ``kind`` of attack, in this process.

    A package does the same with an entry point in the group ``feederguard.attacks``, which also
    reaches the command line and other processes.

    Args:
        name: The new kind, in any letter case.
        attack: A class that extends ``Attack``, or a function ``(readings, elapsed_s, **options)``
            that returns the false readings. ``readings`` has the shape (attacked channels,
            attacked ports), in the channels' units; ``options`` are the attack's ``options``,
            and its ``value`` if it has one.

    Raises:
        ScenarioError: If ``name`` is a built-in kind.

    Example:
        >>> register_attack("drift", lambda own, elapsed_s, value: own + value * elapsed_s)
    """
    KINDS.add(name, attack)


def attack_class(name: str) -> type[Attack]:
    """The class of a kind; a function is wrapped in one."""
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
