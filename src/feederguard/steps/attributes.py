"""Every signal between two steps, with its meaning and its rules. mosaik calls it an attribute."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, replace

from feederguard._base.channels import CHANNELS, FLOW_CHANNELS


@dataclass(frozen=True, eq=False)
class Attribute:
    """A value for each port or, with ``parent_only``, one for the whole feeder.

    Attributes of one name are the same signal, even where their rules differ.
    """

    name: str
    description: str
    parent_only: bool = False
    summed: bool = False
    """As an input, it may have several sources, which add up."""
    held: bool = False
    """As an input, its last value stays in force until the next arrives."""
    broadcast: bool = False
    """As an input of a parent, one number stands for every customer."""
    true_voltage: bool = False
    """As an input, it is a physical voltage: a value far from 1 is a mistake, not an attack."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Attribute) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)


def _of_channels(
    names: Iterable[str], suffix: str, description: str, **rules: bool
) -> tuple[Attribute, ...]:
    """An attribute for each channel, whose quantity takes the place of ``{}``."""
    return tuple(
        Attribute(f"{c.symbol}{suffix}[{c.unit}]", description.format(c.quantity), **rules)
        for c in map(CHANNELS.__getitem__, names)
    )


def metered(attributes: tuple[Attribute, ...], channels: Container[str]) -> tuple[Attribute, ...]:
    """Of an attribute for each channel, those of these channels."""
    return tuple(a for a, name in zip(attributes, CHANNELS, strict=True) if name in channels)


def _power(name: str, description: str) -> Attribute:
    return Attribute(name, description, summed=True, held=True)


P_LOAD = _power("P_load[MW]", "Active power consumed.")
Q_LOAD = _power("Q_load[MVar]", "Reactive power consumed.")
P_GEN = _power("P_gen[MW]", "Active power injected.")
Q_GEN = _power("Q_gen[MVar]", "Reactive power injected.")
P_AVAILABLE = _power("P_available[MW]", "Generation on offer, before any limit.")
P_CURTAILED = Attribute("P_curtailed[MW]", "Generation on offer that is not delivered.")
P_YIELDED = Attribute(
    "P_yielded[MW]",
    "The part of that which the inverter gives up by itself: to priority, volt-watt or a trip.",
)
VM_SOURCE = Attribute(
    "Vm_source[pu]",
    "Slack voltage before the tap: a number, or a list with one per slack.",
    parent_only=True,
    held=True,
    true_voltage=True,
)
VM_TAP = Attribute("Vm_tap[pu]", "Added to every slack's voltage.", parent_only=True, held=True)
VM_REF = Attribute(
    "Vm_ref[pu]", "The inverter's reference voltage.", held=True, broadcast=True, true_voltage=True
)
P_LIMIT = Attribute(
    "P_limit[MW]", "Limit on generation; infinite for none.", held=True, broadcast=True
)

_TRUE_VM, *_TRUE_OTHERS = _of_channels(CHANNELS, "", "The true {}.", held=True)
VM = replace(_TRUE_VM, true_voltage=True)
VM_SENSED = replace(VM, description="The voltage at the terminals.", broadcast=True)
TRUE = (VM, *_TRUE_OTHERS)
VA = Attribute("Va[deg]", "True voltage angle; NaN where the solver does not give it.")
MEASURED = _of_channels(CHANNELS, "_meas", "The {} as an honest meter reads it, or NaN.")
REPORTED = _of_channels(CHANNELS, "_rep", "The {} as reported, after any attack; NaN if missing.")
SUBSTATION = _of_channels(
    FLOW_CHANNELS, "_sub", "The {} at the busbar, per outgoing line and phase.", parent_only=True
)
SUBSTATION_MEASURED = _of_channels(
    FLOW_CHANNELS, "_sub_meas", "The {} as the substation meter reads it.", parent_only=True
)
DISCONNECT = Attribute(
    "disconnect", "Whether the inverter is ordered off the grid.", held=True, broadcast=True
)
INVERTER_ATTACKED = Attribute("inverter_attacked", "Whether an attack acted on this inverter.")
VM_TAP_RECEIVED = Attribute(
    "Vm_tap_received[pu]", "The tap command as it arrives, after any attack.", parent_only=True
)
COMMANDS = (VM_TAP, VM_REF, P_LIMIT, DISCONNECT)
ATTACKED = Attribute("attacked", "Whether an attack acted here in this step.")
LYING = Attribute(
    "lying", "Whether a false value was sent; silence is no lie. No method but `oracle` reads it."
)

VM_EST = Attribute("Vm_est[pu]", "Estimated voltage.")
VM_LOW = Attribute("Vm_low[pu]", "Low end of the guaranteed interval; NaN if there is none.")
VM_HIGH = Attribute("Vm_high[pu]", "High end of the guaranteed interval; NaN if there is none.")
SUSPECT = Attribute("suspect", "Whether the meter is named as a liar.")
SUSPICION = Attribute("suspicion", "A score that grows with doubt in the meter; NaN if none.")
INVERTER_SUSPECT = Attribute("inverter_suspect", "Whether the inverter is named as off its curve.")
CAUSE = Attribute("cause", "Why the verdict is `inconsistent`; otherwise None.")
VERDICT = Attribute(
    "verdict", "`safe`, `violated`, `undecided` or `inconsistent`; None without intervals."
)
UNEXPLAINED = Attribute(
    "unexplained", "True if M liars cannot explain the readings.", parent_only=True
)
DIAGNOSTICS = Attribute(
    "diagnostics",
    "A dictionary of `step_ms`, `failed`, `findings` (sentences), and of `names_suspects`, "
    "`names_inverters` and `gives_voltages`, which say what the method offers.",
    parent_only=True,
)
ESTIMATES = Attribute("estimates", "Each method's whole estimate, by name.", parent_only=True)
TAP_POSITION = Attribute("tap_position", "Tap steps above neutral.", parent_only=True)
GENERATION_SHARE = Attribute(
    "generation_share", "The share of its rating that a generator may give.", parent_only=True
)
