"""Every mosaik attribute, declared once with its meaning and its rules."""

from __future__ import annotations

from dataclasses import dataclass, replace


@dataclass(frozen=True, eq=False)
class Attribute:
    """A float on a child, and a list over the ports on a parent, unless ``parent_only``."""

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

VM = Attribute("Vm[pu]", "True voltage magnitude.", held=True, true_voltage=True)
VM_SENSED = replace(VM, description="The voltage at the terminals.", broadcast=True)
P = Attribute("P[MW]", "True net active power, positive when consumed.", held=True)
Q = Attribute("Q[MVar]", "True net reactive power, positive when consumed.", held=True)
TRUE = (VM, P, Q)
VA = Attribute("Va[deg]", "True voltage angle; NaN where the solver does not give it.")
MEASURED = (
    Attribute("Vm_meas[pu]", "Voltage as an honest meter reads it."),
    Attribute("P_meas[MW]", "Active power as read; NaN if not metered."),
    Attribute("Q_meas[MVar]", "Reactive power as read; NaN if not metered."),
)
REPORTED = (
    Attribute("Vm_rep[pu]", "Voltage as reported, after any attack; NaN if missing."),
    Attribute("P_rep[MW]", "Active power as reported; NaN if missing."),
    Attribute("Q_rep[MVar]", "Reactive power as reported; NaN if missing."),
)
SUBSTATION = (
    Attribute("Vm_sub[pu]", "Busbar voltage, per outgoing line and phase.", parent_only=True),
    Attribute("P_sub[MW]", "Active power into each outgoing line and phase.", parent_only=True),
    Attribute("Q_sub[MVar]", "Reactive power into each.", parent_only=True),
)
SUBSTATION_MEASURED = (
    Attribute("Vm_sub_meas[pu]", "`Vm_sub[pu]` as the trusted meter reads it.", parent_only=True),
    Attribute("P_sub_meas[MW]", "`P_sub[MW]` as read.", parent_only=True),
    Attribute("Q_sub_meas[MVar]", "`Q_sub[MVar]` as read.", parent_only=True),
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
TAP_POSITION = Attribute("tap_position", "Tap steps above neutral.", parent_only=True)
GENERATION_SHARE = Attribute(
    "generation_share", "The share of its rating that a generator may give.", parent_only=True
)
