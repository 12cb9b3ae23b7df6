"""What each heading of a table means: a role, a unit and, in a wide table, a bus."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from feederguard.tables.buses import BusFinder

# For each role: the words that may name it, and the factor from each unit to the role's own.
# "ll" and "ln" mark volts as line-to-line or line-to-neutral.
_ACTIVE = {"mw": 1.0, "kw": 1e-3, "w": 1e-6}
_REACTIVE = {"mvar": 1.0, "kvar": 1e-3, "var": 1e-6}
_VOLTS = {
    spelling: factor
    for unit, factor in {"kv": 1.0, "v": 1e-3, "volt": 1e-3, "volts": 1e-3}.items()
    for spelling in (unit, f"ll{unit}", f"ln{unit}", f"{unit}ll", f"{unit}ln")
}
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}
_ROLES: dict[str, tuple[tuple[str, ...], dict[str, float]]] = {
    "time_s": (("time", "t"), _SECONDS),
    "time": (("time", "timestamp", "datetime"), {"": 1.0, "utc": 1.0, "local": 1.0}),
    "date": (("date",), {"": 1.0, "utc": 1.0, "local": 1.0}),
    "bus": (("bus", "meter", "node"), dict.fromkeys(("", "index", "id", "no", "name"), 1.0)),
    "vm_pu": (
        ("vm", "v", "u", "voltage", "voltagemagnitude", "vmmeas", "vmrep"),
        {"pu": 1.0, "": 1.0} | _VOLTS,
    ),
    "p_mw": (("p", "power", "activepower", "pmeas", "prep"), _ACTIVE),
    "q_mvar": (("q", "reactivepower", "qmeas", "qrep"), _REACTIVE),
    "value": (("value",), {"": 1.0}),
    "p_min_mw": (("pmin", "minp"), _ACTIVE),
    "p_max_mw": (("pmax", "maxp"), _ACTIVE),
    "q_min_mvar": (("qmin", "minq"), _REACTIVE),
    "q_max_mvar": (("qmax", "maxq"), _REACTIVE),
}
_SPELLINGS = {
    word + unit: (role, unit, factor)
    for role, (words, units) in _ROLES.items()
    for word in words
    for unit, factor in units.items()
}
TIME_ROLES = ("time_s", "time", "date")
_BRACKETS = re.compile(r"[\[(][^\])]*[\])]")
_MAX_HEADING_LENGTH = 200  # anything longer is prose
# One wrong letter in four: catches p_mv for p_mw, and leaves s_mva and i_ka alone.
_MISSPELLING_SIMILARITY = 0.75
_MAX_TYPOS = 2  # a heading longer by more, such as q_set_mvar, has a word of its own


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table. A wide table's bare headings mean the first channel."""

    kind: str
    channels: tuple[str, ...]
    required: tuple[str, ...]
    timed: bool = True
    needs_bus: bool = True

    @property
    def keys(self) -> tuple[str, ...]:
        return (*TIME_ROLES, "bus") if self.timed else ("bus",)


@dataclass(frozen=True)
class Heading:
    """One heading. `role` is None for an unknown one; `bus` is a position in ``Buses``."""

    text: str
    role: str | None = None
    unit: str = ""
    factor: float = 1.0
    bus: int | None = None

    @property
    def in_volts(self) -> bool:
        return self.role == "vm_pu" and self.unit in _VOLTS

    @property
    def per_unit(self) -> bool:
        return self.role == "vm_pu" and not self.in_volts


def _squeeze(text: str) -> str:
    """Reduce "Voltage in p.u." to "voltagepu"."""
    text = unicodedata.normalize("NFKC", text).casefold()
    return re.sub(r"\bin\b|[^\w%]|_", "", text).replace("perunit", "pu")


def _spelling(text: str) -> tuple[str, str, float] | None:
    found = _SPELLINGS.get(_squeeze(text))
    if found is None and (bracket := _BRACKETS.search(text)):
        outside = _SPELLINGS.get(_squeeze(_BRACKETS.sub("", text)))
        # Brackets may repeat the unit or describe a date or bus, but not name another unit.
        if outside and (
            outside[0] in ("time", "date", "bus") or _squeeze(bracket[0]) in (outside[1], "")
        ):
            return outside
    return found


def with_units(cells: Sequence[str], below: Sequence[str]) -> list[str] | None:
    """Join a header with the row below it, if that row holds units and no numbers."""
    units = [_squeeze(cell) for cell in below]
    known = {unit for _, factors in _ROLES.values() for unit in factors}
    if re.search(r"\d", "".join(units)) or (any(units) and known.isdisjoint(filter(None, units))):
        return None
    units += [""] * len(cells)
    return [f"{cell} [{unit}]" if unit else cell for cell, unit in zip(cells, units, strict=False)]


class Header:
    """One row of a file, read as the header of a kind of table."""

    def __init__(self, cells: Sequence[str], layout: Layout, finder: BusFinder) -> None:
        self._layout, self._finder = layout, finder
        self.headings = [self._long(cell.strip()) for cell in cells]
        roles = {heading.role for heading in self.headings}
        if "bus" not in roles and roles.intersection(TIME_ROLES):
            self.headings = [self._wide(heading) for heading in self.headings]
        self._wide_table = any(heading.bus is not None for heading in self.headings)
        self._roles = {heading.role for heading in self.headings}

    @property
    def complete(self) -> bool:
        return not self._missing()

    @property
    def score(self) -> tuple[bool, int]:
        """Ranks the rows at the top of a file: the highest is the header."""
        return self.complete, len({(h.role, h.bus) for h in self.headings if h.role})

    def _long(self, text: str) -> Heading:
        found = _spelling(text) if len(text) <= _MAX_HEADING_LENGTH else None
        if found and found[0] in self._layout.keys + self._layout.channels:
            return Heading(text, *found)
        return Heading(text)

    def _wide(self, heading: Heading) -> Heading:
        """Read "3", "House A [kW]" or "vm_pu_3" as one channel of one bus."""
        text = heading.text
        if heading.role or not text or len(text) > _MAX_HEADING_LENGTH:
            return heading
        if (bus := self._finder.find(text)) is not None:
            return Heading(text, self._layout.channels[0], bus=bus)
        cuts = [
            cut.span() for cut in re.finditer(r"[\s_:.,/|-]+|(?=[\[(])|(?<=[a-zA-Z])(?=\d)", text)
        ]
        splits = [(text[:start], text[end:]) for start, end in cuts]
        splits += [(after, before) for before, after in splits]
        if bracket := _BRACKETS.search(text):  # "P 3 [kW]"
            splits += [(_BRACKETS.sub("", name), rest + bracket[0]) for name, rest in splits]
        for name, channel in splits:
            if (bus := self._finder.find(name)) is None or not _squeeze(channel):
                continue
            # A unit alone names its channel. [V] is the unit, but the V of V_3 is the quantity.
            for word in (
                ("vm", "p", "q", "") if _BRACKETS.fullmatch(channel) else ("", "vm", "p", "q")
            ):
                found = self._long(word + channel)
                if found.role in self._layout.channels:
                    return replace(found, text=text, bus=bus)
        return heading

    def _missing(self) -> list[str]:
        layout = self._layout
        missing = [role for role in layout.required if role not in self._roles]
        if not layout.required and self._roles.isdisjoint(layout.channels):
            missing.append(layout.channels[0])
        if layout.needs_bus and "bus" not in self._roles and not self._wide_table:
            missing.insert(0, "bus")
        if layout.timed and self._roles.isdisjoint(TIME_ROLES):
            missing.insert(0, "time_s")
        return missing

    def select(self) -> tuple[dict[int, Heading], list[str]]:
        """Return the headings to read, by position, and what is wrong with the header."""
        problems = []
        rivals: dict[tuple[str, int | None], list[int]] = {}
        for position, heading in enumerate(self.headings):
            if heading.role is None:
                problems += self._misspelt(heading.text)
            elif not (heading.role in ("time", "date") and "time_s" in self._roles):
                rivals.setdefault((heading.role, heading.bus), []).append(position)
        chosen = {}
        for (role, bus), positions in rivals.items():
            best = max(self._rank(self.headings[position]) for position in positions)
            first, *others = (p for p in positions if self._rank(self.headings[p]) == best)
            chosen[first] = heading = self.headings[first]
            if others:
                problems.append(
                    f"columns {first + 1} ({heading.text!r}) and {others[0] + 1} "
                    f"({self.headings[others[0]].text!r}) both give {role}. Remove one."
                )
            if self._wide_table and bus is None and role in self._layout.channels:
                problems.append(f"{heading.text!r} names no bus, but other columns do. Add one.")
        if missing := self._missing():
            problems.append(self._explain(missing))
        return chosen, problems

    @staticmethod
    def _rank(heading: Heading) -> tuple[bool, bool, bool]:
        """The documented name wins over other spellings, and a bus's index over its name."""
        name = _squeeze(heading.text)
        return name == _squeeze(heading.role or ""), name.startswith("bus"), heading.unit != "name"

    def _misspelt(self, text: str) -> list[str]:
        """An unknown column is ignored, unless ignoring it would probably lose data."""
        if self._wide_table:
            if self._finder.resembles(_BRACKETS.sub("", text)):
                return [f"the column {text!r} {self._finder.explain(text)}"]
            return []
        absent = {*self._missing(), *self._layout.channels, "bus"} - self._roles
        if "time_s" in absent:
            absent.add("time")
        name = "_".join(re.findall(r"[^\W_]+", _BRACKETS.sub("", text).casefold()))
        for role in sorted(absent):
            words, units = _ROLES[role]
            known = [role] + [f"{role.rsplit('_', 1)[0]}_{unit}" for unit in units if unit]
            if _squeeze(name) in words or _SPELLINGS.get(_squeeze(name), ("",))[0] == role:
                return [
                    f"the column {text!r} does not state one known unit. "
                    f"Name it one of {', '.join(dict.fromkeys(known[:4]))}."
                ]
            alike = [other for other in known[:4] if abs(len(other) - len(name)) <= _MAX_TYPOS]
            near = [other for other in alike if sorted(other) == sorted(name)]
            if near := near or difflib.get_close_matches(name, alike, 1, _MISSPELLING_SIMILARITY):
                return [
                    f"the column {text!r} is unknown; did you mean '{near[0]}'? "
                    "Rename or remove it."
                ]
        return []

    def _explain(self, missing: list[str]) -> str:
        layout = self._layout
        needs = ["time_s (or time)"] * layout.timed + ["bus"] * layout.needs_bus
        needs += layout.required or ["one of " + ", ".join(layout.channels)]
        wide = ", or a time and a column per bus" if layout.timed else ""
        found = ", ".join(repr(heading.text[:30]) for heading in self.headings[:10])
        return (
            f"no column {', '.join(missing)} among {found}. "
            f"A table of {layout.kind} needs a header with {', '.join(needs)}{wide}."
        )
