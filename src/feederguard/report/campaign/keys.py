"""Scenario keys and scores in words with units, for the axes of a figure."""

from collections.abc import Iterable, Mapping
from typing import Any

from feederguard._base.channels import CHANNELS
from feederguard.report.words import capital

_UNITS = {name.rpartition("_")[2]: channel.unit for name, channel in CHANNELS.items()} | {
    "s": "s",
    "mvar": "Mvar",
    "mva": "MVA",
    "kv": "kV",
    "kwh": "kWh",
    "ohm": "Ω",
    "deg": "degrees",
}
_WORDS = {
    "attacks": "Attack",
    "attacks.kind": "Kind of attack",
    "attacks.count": "Attacked meters or inverters (number)",
    "attacks.meters": "Attacked meters (buses)",
    "attacks.inverters": "Attacked inverters (buses)",
    "attacks.place": "Place of the attack",
    "attacks.probability": "Chance that the attack acts in a step",
    "estimation.max_attacked": "Liars allowed for, M (meters)",
    "estimation.methods": "Methods",
    "estimation.impedance_error": "Error of the line impedances (share)",
    "estimation.impedance_tolerance": "Tolerance of the line impedances (share)",
    "grid.source": "Grid",
    "grid.source_band_pu": "Drift of the source voltage (pu)",
    "inverters.delay_s": "Delay of the sensed voltage (s)",
    "inverters.tau_s": "Time constant of the inverters (s)",
    "limits.vm_max_pu": "Upper voltage limit (pu)",
    "limits.vm_min_pu": "Lower voltage limit (pu)",
    "loads.bounds": "Power bounds",
    "loads.generation_scale": "Generation (times the grid's own)",
    "loads.unmetered_share": "Unmetered power (share of the load)",
    "meters.channels": "Metered quantities",
    "meters.missing": "Buses without a meter",
    "meters.power_error_mw": "Error of the power readings (MW)",
    "meters.substation": "Substation meter",
    "meters.trusted": "Trusted meters (buses)",
    "meters.vm_error_pu": "Error of the voltage readings (pu)",
    "operator.trusts": "Method that the operator trusts",
    "reality.tap_pu": "Unreported tap move (pu)",
    "reality.wrong_phase_share": "Customers on a wrong phase (share)",
    "reality.wrong_tap_share": "Transformers with a wrong tap (share)",
    "reality.reversed_power_share": "Meters with reversed powers (share)",
    "time.duration_s": "Length of the run (s)",
    "time.start": "Start of the run",
    "time.step_s": "Length of a step (s)",
    "harm.violation_s": "Added time outside the limits (s)",
    "harm.curtailed_kwh": "Added curtailment (kWh)",
    "harm.tap_moves": "Added tap moves",
    "violation_s": "Time outside the limits (s)",
    "curtailed_kwh": "Curtailed generation (kWh)",
    "vm_max_pu": "Highest voltage (pu)",
    "vm_min_pu": "Lowest voltage (pu)",
}
_OWNERS = {"attacks": "the attack", "inverters": "the inverters", "meters": "the meters"}
_OWNERS |= {"operator": "the operator", "line": "the line", "reality": "the real grid"}
_LIES_IN_PU = ("mask", "false-alarm", "consistent")
_LIES_IN_THE_CHANNEL = ("bias", "sine", "noise", "ramp")


def _size_of(attack: Mapping[str, Any]) -> str | None:
    """What ``value`` is in one attack, if that is known."""
    kind, channel = attack.get("kind"), attack.get("channel", "vm_pu")
    units = {
        _UNITS.get(c.rpartition("_")[2])
        for c in ([channel] if isinstance(channel, str) else channel)
    }
    if kind in _LIES_IN_PU or (kind in _LIES_IN_THE_CHANNEL and len(units) == 1):
        unit = "pu" if kind in _LIES_IN_PU else units.pop()
        if kind == "ramp":
            return unit and f"Growth of the lie ({unit} in {attack.get('period_s', 3600):g} s)"
        return unit and f"Size of the lie ({unit})"
    return {
        "scale": "Size of the lie (factor)",
        "sensor-bias": "Offset of the sensed voltage (pu)",
        "curve-shift": "Shift of the curve (pu)",
        "curve-steepen": "Steepening of the curve (factor)",
    }.get(str(kind))


def key_title(key: str, scenarios: Iterable[Mapping[str, Any]] = ()) -> str:
    """Words for a dotted key, a score, or the name of an axis of cases.

    The unit of an attack's ``value`` depends on its kind, which ``scenarios`` tell.
    """
    parts = key.split(".")
    plain = [part for part in parts if not (part.isdecimal() or part == "*")] or parts
    if plain == ["attacks", "value"]:
        chosen = slice(None) if parts[1] == "*" else slice(int(parts[1]), int(parts[1]) + 1)
        sizes = {_size_of(a) for tables in scenarios for a in tables.get("attacks", [])[chosen]}
        title = (len(sizes) == 1 and sizes.pop()) or "Size of the attack (in its kind's unit)"
    else:
        title = _WORDS.get(".".join(plain)) or _spelled_out(plain)
    later = parts[0] == "attacks" and parts[1:] and parts[1].isdecimal() and int(parts[1])
    return f"Attack {later + 1}: {title[0].lower()}{title[1:]}" if later else title


def _spelled_out(parts: list[str]) -> str:
    stem, _, suffix = parts[-1].rpartition("_")
    unit = _UNITS.get(suffix) if stem else None
    words = (stem if unit else parts[-1]).replace("vm_", "voltage_").replace("_", " ")
    owner = _OWNERS.get(parts[-2]) if parts[1:] else None
    return capital(words) + (f" of {owner}" if owner else "") + (f" ({unit})" if unit else "")
