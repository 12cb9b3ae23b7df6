"""What a liar does to a simulated signal, and where it sits."""

from feederguard.attacks.base import Attack, Signals
from feederguard.attacks.kinds import register_attack

__all__ = ["Attack", "Signals", "register_attack"]
