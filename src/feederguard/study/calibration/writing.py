"""The text of ``corrections.toml``, with a comment beside each line."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import tomli_w

from feederguard.calibration.proposals import Entry
from feederguard.scenario.corrections import CORRECTIONS_FORMAT, Corrections
from feederguard.scenario.models import Models

_HEAD = f"""\
# Proposed by feederguard calibrate. Delete what you do not accept, and name this file in
# grid.corrections.
format = {CORRECTIONS_FORMAT}
"""
_TABLES = {
    "phases": "The phase that each customer is on.",
    "taps": "Each tap in pu. One marked or_lie rests on so few meters that they could all lie.",
    "power_multipliers": "Each meter's P and Q are multiplied by this.",
    "line_factors": "The impedance of each line of a type is multiplied by this.",
    "offsets_pu": "This is subtracted from each voltage reading.",
}
Line = tuple[str, Any, str]


def corrections_toml(lists: Mapping[str, Sequence[Entry]], models: Models) -> str:
    """The proposals, merged with the corrections that the fit started from."""
    text = _HEAD
    for table, lines in _lines(lists, models).items():
        if lines := list(lines):
            text += f"\n# {_TABLES[table]}\n[{table}]\n"
        for name, value, comment in lines:
            text += f"{tomli_w.dumps({name: value}).strip()}  # {' '.join(comment.split())}\n"
    return text


def _lines(lists: Mapping[str, Sequence[Entry]], models: Models) -> dict[str, Any]:
    def port(entry: Entry) -> str:
        return ".".join(map(str, filter(None, [str(entry["bus"]), entry.get("phase")])))

    def tap(entry: Entry) -> str:
        return "or_lie: " * entry["or_lie"] + f"recorded as {entry['recorded']:g}; "

    proposed: dict[str, list[Line]] = {
        "phases": [(port(e), e["proposed"], e["evidence"]) for e in lists["phases"]],
        "taps": [(e["transformer"], e["proposed"], tap(e) + e["evidence"]) for e in lists["taps"]],
        "power_multipliers": [(port(e), e["proposed"], e["evidence"]) for e in lists["powers"]],
        "line_factors": [(e["line_type"], e["proposed"], e["evidence"]) for e in lists["lines"]],
        "offsets_pu": [(port(e), e["proposed"], e["evidence"]) for e in lists["offsets"]],
    }
    earlier: Corrections = models.corrections.spelt_for(models.feeder)
    return {name: _merged(name, getattr(earlier, name), proposed[name]) for name in _TABLES}


def _merged(table: str, earlier: dict[str, Any], proposed: list[Line]) -> Iterator[Line]:
    """A proposal is relative to the earlier corrections, and the file to the grid's source."""
    changed = {name for name, _, _ in proposed}
    yield from (
        (n, value, "as corrected before") for n, value in earlier.items() if n not in changed
    )
    for name, value, comment in proposed:
        if name in earlier and table not in ("phases", "taps"):
            value = round(
                value + earlier[name] if table == "offsets_pu" else value * earlier[name], 9
            )
            comment = f"with the earlier {earlier[name]:g} applied, {comment}"
        yield name, value, comment
