"""Numbers and lists as they stand in sentences and table cells."""

import json
import re
from collections.abc import Iterable
from math import isnan
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

NOTHING = "–"
_ABSURD = 1e6  # an error of this size says only that a reading was nonsense
_FOLDERS = re.compile(
    r"""(?<![^\s"'(\[=,])           # at the start of a word,
    (?:[A-Za-z]:[\\/]+|/|\\\\)      # the root of a path,
    (?:(?!\s)[^\\/:"'\n<>,;]+(?<!\s)[\\/]+)+  # and its folders
    """,
    re.VERBOSE,
)


def absent(value: Any) -> bool:
    return value is None or isnan(value)


def figure(value: float | None, digits: int = 2) -> str:
    """Rounded to significant digits, but with no exponent at any size that makes sense."""
    if value is None or isnan(value):
        return NOTHING
    if abs(value) > _ABSURD:
        return "over 10⁶" if value > 0 else "under −10⁶"
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    if 0 < abs(value) < 1e-6:
        return f"{value:.{digits - 1}e}"
    return f"{float(f'{value:.{digits}g}'):.9f}".rstrip("0").rstrip(".")


def whole(value: float | None) -> str:
    return NOTHING if absent(value) else f"{value:,.0f}"


def fraction(value: float | None) -> str:
    return NOTHING if absent(value) else f"{value:.3f}"


def percent(share: float | None) -> str:
    """Only none is 0%, and only all is 100%."""
    if share is None or isnan(share):
        return NOTHING
    if 0 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def duration(seconds: float | None) -> str:
    if seconds is None or isnan(seconds):
        return NOTHING
    units = (("days", 86_400), ("h", 3600), ("min", 60))
    name, size = next(((name, s) for name, s in units if seconds >= 2 * s), ("s", 1))
    return f"{figure(seconds / size, 3)} {name}"


def listing(items: Iterable[object], most: int = 6) -> str:
    names = [str(item) for item in items]
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def sentence(text: str) -> str:
    """End a text with one full stop."""
    return text and f"{text.rstrip('. ')}."


def setting(value: Any) -> str:
    """A value of a scenario or campaign file."""
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, bool | list | dict):
        return without_paths(json.dumps(value, default=str, ensure_ascii=False))
    for path in (PurePosixPath(str(value)), PureWindowsPath(str(value))):
        if path.is_absolute():
            return path.name
    return without_paths(str(value))


def without_paths(text: str) -> str:
    """Cut each absolute path to its file's name, since a report is sent on to others."""
    return _FOLDERS.sub("", text)


def volts(vm_pu: float, base_v: float | None) -> str:
    """Such as "254 V (1.100 pu)", with no-break spaces. Without a base, only the per-unit value."""
    per_unit = f"{vm_pu:.3f}\u00a0pu" if abs(vm_pu) <= _ABSURD else f"{figure(vm_pu)}\u00a0pu"
    if not base_v or abs(vm_pu) > _ABSURD:
        return per_unit
    size, unit = (1000, "kV") if base_v >= 1000 else (1, "V")
    return f"{vm_pu * base_v / size:,.{2 if size > 1 else 0}f}\u00a0{unit} ({per_unit})"
