"""Which columns of a table are read, and as what."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from feederguard.errors import name_some
from feederguard.tables.headings.buses import BusFinder, key_of
from feederguard.tables.model import TableOptions
from feederguard.tables.spellings import (
    BRACKETS,
    BUS_WORDS,
    IGNORE,
    KNOWN_UNITS,
    MAX_HEADING_LENGTH,
    POWER_ROLES,
    ROLES,
    SYMBOLS,
    TIME_ROLES,
    TIME_WORDS,
    Heading,
    fold,
    signs_as_words,
    spell,
    squeeze,
    unit_heading,
)

_MAP_HINT = "say what it means in tables.columns"
_CUTS = re.compile(r"[\s_:.,/|-]+|(?=[\[(])|(?<=[a-zA-Z])(?=\d)")
_CLOCK = r"(\d\d?):([0-5]\d)(?::([0-5]\d))?"
_TIME_OF_DAY = re.compile(rf"{_CLOCK}(?: ?[-–] ?{_CLOCK})?")
_NUMBERED_PHASE = re.compile(r"([uvpq]) ?_?([123])\b.*")


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table. Headings without a channel mean the first."""

    kind: str
    channels: tuple[str, ...]
    required: tuple[str, ...]
    timed: bool = True
    needs_bus: bool = True
    measured: bool = False
    """Whether the values are meters' readings, which may be lies and cannot be shared out."""

    @property
    def keys(self) -> tuple[str, ...]:
        extra = (*TIME_ROLES, "quality", "quantity", "unit") if self.timed else ()
        return ("bus", "phase", *extra)


def with_units(cells: Sequence[str], below: Sequence[str]) -> list[str] | None:
    """Join a header with the row below it, if that row holds units and no numbers."""
    units = [squeeze(cell) for cell in below]
    if re.search(r"\d", "".join(units)) or (any(units) and KNOWN_UNITS.isdisjoint(units)):
        return None
    units += [""] * len(cells)
    return [
        f"{cell} [{unit}]" if unit and unit not in map(squeeze, BRACKETS.findall(cell)) else cell
        for cell, unit in zip(cells, units, strict=False)
    ]


class Header:
    """One row of a file, read as the header of a kind of table.

    A table is *long* if a column names the meter, and *wide* if the headings do.
    """

    def __init__(
        self, cells: Sequence[str], layout: Layout, finder: BusFinder, options: TableOptions
    ) -> None:
        self.layout, self._finder, self._options = layout, finder, options
        self._map = {fold(heading): meaning for heading, meaning in options.columns.items()}
        self._unit = unit_heading(options.unit or "")
        self._by_table = False
        self.headings = [self._long(cell.strip()) for cell in cells]
        roles = {heading.role for heading in self.headings}
        if "time" in roles:
            self.headings = [
                replace(h, role=IGNORE) if h.word == "hour" else h for h in self.headings
            ]
        self.counts_rows = (
            layout.timed and bool(options.step_s) and roles.isdisjoint([*TIME_ROLES, "bus"])
        )
        if not self._is_long() and (self.counts_rows or roles.intersection(TIME_ROLES)):
            self._widen()
        self._open_values()
        self.wide = any(heading.meter is not None for heading in self.headings)
        self._roles = {heading.role for heading in self.headings}

    @property
    def complete(self) -> bool:
        return not self._missing()

    @property
    def score(self) -> tuple[bool, int]:
        """Ranks the rows at the top of a file: the highest is the header."""
        return self.complete, len({(h.role, h.meter, h.of_day_s) for h in self.headings if h.role})

    def meaning(self, text: str) -> str:
        """Return what the options put for a heading, or else the heading."""
        return self._map.get(fold(text), text)

    def bare(self, text: str) -> Heading:
        """Return the channel of a column that states none."""
        first = self.layout.channels[0]
        return replace(self._unit if self._unit.role == first else Heading("", first), text=text)

    def _long(self, text: str) -> Heading:
        meaning = self.meaning(text)
        mapped = fold(text) in self._map
        if mapped and fold(meaning) == IGNORE:
            return Heading(text, IGNORE)
        if self.layout.timed and (clock := _TIME_OF_DAY.fullmatch(meaning)):
            times = [int(part or 0) for part in clock.groups()]
            begin, end = (3600 * h + 60 * m + s for h, m, s in (times[:3], times[3:]))
            span_s = float((end - begin) % 86_400) if clock[4] else None
            return Heading(text, "value", of_day_s=begin, span_s=span_s)
        found = replace(spell(meaning, self._options.unit), text=text, mapped=mapped)
        if "value" in self.layout.channels and squeeze(BRACKETS.sub("", meaning)) == "value":
            return found if found.role == "value" else Heading(text)
        if "meter" in self.layout.channels and found.role == "bus":
            is_place = found.word in ("bus", "node", "load")
            return found if is_place else replace(found, role="meter")
        known = self.layout.keys + self.layout.channels + ("value",) * self.layout.timed
        return found if found.role in known else Heading(text, word=found.role or "")

    def _is_long(self) -> bool:
        words = {heading.word for heading in self.headings if heading.role == "bus"}
        values = (*self.layout.channels, "value")
        has_values = any(heading.role in values for heading in self.headings)
        return bool(words.intersection(BUS_WORDS) or (words and has_values))

    def _widen(self) -> None:
        wide = [self._wide(heading) for heading in self.headings]
        listed = [h.meter is not None and key_of(h.meter) in self._finder.listed for h in wide]
        self.headings = [
            Heading(heading.text)
            if heading.role == "bus" or (heading.meter and any(listed) and not known)
            else heading
            for heading, known in zip(wide, listed, strict=True)
        ]
        self._by_table = any(listed)

    def _wide(self, heading: Heading) -> Heading:
        """Read "3", "House A [kW]", "vm_pu_3" or "3 L2 [V]" as one channel of one meter."""
        text = self.meaning(heading.text)
        channel = heading.role in self.layout.channels
        if (heading.role not in (None, "bus") and not channel) or len(text) > MAX_HEADING_LENGTH:
            return heading
        if self._finder.find(text) and not (channel and heading.phase is None):
            return replace(self.bare(heading.text), meter=text)
        text = signs_as_words(text)
        splits = [(text[: cut.start()], text[cut.end() :]) for cut in _CUTS.finditer(text)][::-1]
        splits += [(after, before) for before, after in splits[::-1]]
        if bracket := BRACKETS.search(text):  # "P 3 [kW]"
            splits += [(BRACKETS.sub("", name), rest + bracket[0]) for name, rest in splits]
        for name, rest in splits:
            if not squeeze(rest) or not self._finder.find(name):
                continue
            for word in ("", *SYMBOLS.values()):
                found = spell(f"{word} {rest}".strip(), self._options.unit)
                if found.role in self.layout.channels and found.word != "load":
                    return replace(found, text=heading.text, meter=name.strip())
        return heading

    def _open_values(self) -> None:
        """Give a channel to "Value" and to times of day, unless each row names its own."""
        roles = {heading.role for heading in self.headings}
        self.by_row = bool(roles & {"quantity", "unit"})
        stated = any(role in self.layout.channels for role in roles - {"value"})
        for position, heading in enumerate(self.headings):
            if heading.role == "value" and "value" not in self.layout.channels:
                bare = self.bare(heading.text)
                plain = heading.of_day_s is not None and bare.role == "vm_pu"
                if stated or not (self.by_row or bare.unit or plain):
                    self.headings[position] = Heading(heading.text)
                elif not self.by_row:
                    times = {"of_day_s": heading.of_day_s, "span_s": heading.span_s}
                    self.headings[position] = replace(bare, **times)  # type: ignore[arg-type]
        if not any(heading.role == "value" for heading in self.headings):
            self.headings = [Heading(h.text) if h.role == "unit" else h for h in self.headings]

    def _missing(self) -> list[str]:
        layout = self.layout
        missing = [role for role in layout.required if role not in self._roles]
        if self.by_row and "value" in self._roles:
            missing = []
        if not layout.required and self._roles.isdisjoint(layout.channels):
            missing.append(layout.channels[0])
        if layout.needs_bus and "bus" not in self._roles and not self.wide:
            missing.insert(0, "bus")
        if layout.timed and self._roles.isdisjoint(TIME_ROLES) and not self.counts_rows:
            missing.insert(0, "time_s")
        return missing

    def select(self) -> tuple[dict[int, Heading], list[str]]:
        """Return the headings to read, by position, and what is wrong with the header."""
        problems = self._phases_or_buses()
        rivals: dict[tuple[object, ...], list[int]] = {}
        for position, h in enumerate(self.headings):
            if h.role is None:
                problems += self._unknown(h)
            elif h.role != IGNORE and not (h.role == "time" and "time_s" in self._roles):
                meter = h.meter and self._finder.find(h.meter)
                apart = h.of_day_s is not None or (h.mapped and h.role in POWER_ROLES)
                kind = (h.role, meter, h.phase, h.direction, h.energy, h.cumulative)
                rivals.setdefault((*kind, position if apart else None), []).append(position)
        chosen = {}
        for (role, *_), positions in rivals.items():
            best = max(self._rank(self.headings[position]) for position in positions)
            first, *others = (p for p in positions if self._rank(self.headings[p]) == best)
            chosen[first] = heading = self.headings[first]
            if others and role not in ("quality", "quantity"):
                problems.append(
                    f"columns {first + 1} ({heading.text!r}) and {others[0] + 1} "
                    f"({self.headings[others[0]].text!r}) both give {role}. "
                    'Remove one, or map it to "ignore" in tables.columns.'
                )
            if self.wide and heading.meter is None and role in self.layout.channels:
                del chosen[first]
                if heading.word and squeeze(heading.text) == heading.word + heading.unit:
                    problems.append(f"{heading.text!r} names no bus, but others do. Add one.")
        if missing := self._missing():
            problems.append(self._explain(missing))
        return dict(sorted(chosen.items())), problems

    def _rank(self, heading: Heading) -> tuple[bool, ...]:
        """The documented name wins over other spellings, and a bus's index over its name."""
        return (
            heading.mapped,
            heading.reported == self.layout.measured,  # stored results hold the truth beside it
            squeeze(heading.text) == squeeze(heading.role or ""),
            heading.word == "bus",
            heading.word in BUS_WORDS + TIME_WORDS,
            heading.word != "id",
            heading.unit not in ("name", "end"),
        )

    def _phases_or_buses(self) -> list[str]:
        """Without a column for the meter, U1, U2 and U3 would pass for three buses."""
        named = [h for h in self.headings if h.meter is not None]
        marks = [_NUMBERED_PHASE.fullmatch(fold(self.meaning(h.text))) for h in named]
        if not all(marks) or {mark[2] for mark in marks if mark} != set("123"):
            return []
        if len(self._finder.buses) == 3 and all(h.role or not h.text for h in self.headings):
            return []
        others = [repr(h.text) for h in self.headings if h.role is None and h.text]
        return [
            f"{name_some('the columns', (repr(h.text) for h in named), 3)} look like phases, but "
            f"no column names the meter{name_some(' among', others) if others else ''}. Head that "
            f"column 'meter', or {_MAP_HINT}. If they are buses, write them as in '1 [V]'."
        ]

    def _unknown(self, heading: Heading) -> list[str]:
        """An unknown column is ignored, unless ignoring it would probably lose data."""
        text = heading.text
        if fold(text) in self._map and not heading.word:
            return [
                f"tables.columns says that {text!r} means {self.meaning(text)!r}, which is "
                'unknown. Give a heading such as "time", "meter", "vm_v", "import_kwh" or "3 [kW]".'
            ]
        if not self.wide:
            absent = {*self._missing(), *self.layout.channels, "bus"} - self._roles
            return [] if heading.word else _misspelt(text, absent)
        if self._by_table or not self._finder.resembles(BRACKETS.sub("", text)):
            return []
        return [f"the column {text!r} {self._finder.explain(text)}"]

    def _explain(self, missing: list[str]) -> str:
        layout = self.layout
        needs = ["time_s (or time)"] * layout.timed + ["bus"] * layout.needs_bus
        needs += layout.required or ["one of " + ", ".join(layout.channels)]
        wide = ", or a time and a column per bus" if layout.timed else ""
        found = ", ".join(repr(heading.text[:30]) for heading in self.headings[:10])
        hint = " Rows without a time need tables.step_s." if "time_s" in missing else ""
        texts = [heading.text for heading in self.headings]
        if any(self._long(text).role == "value" or fold(text) == "l1" for text in texts):
            hint += ' Values or phases without a unit need tables.unit, such as "kWh" or "V".'
        return (
            f"no column {', '.join(missing)} among {found}. "
            f"A table of {layout.kind} needs a header with {', '.join(needs)}{wide}. "
            f"Rename a column, or {_MAP_HINT}.{hint}"
        )


# One wrong letter in four: catches p_mv for p_mw, and leaves s_mva and i_ka alone.
_MISSPELLING_SIMILARITY = 0.75
_MAX_TYPOS = 2  # a heading longer by more, such as q_set_mvar, has a word of its own


def _misspelt(text: str, absent: set[str]) -> list[str]:
    """Report a heading that was probably meant to give one of the `absent` roles."""
    name = "_".join(re.findall(r"[^\W_]+", BRACKETS.sub("", text).casefold()))
    for role in sorted(absent | {"time"} if "time_s" in absent else absent):
        words, units = ROLES.get(role, ((), {}))
        spellings = [role, *(f"{role.rsplit('_', 1)[0]}_{unit}" for unit in units if unit)]
        known = list(dict.fromkeys(spellings))[:3]
        if name and (squeeze(name) in set(words) - {"e", "load"} or spell(name).role == role):
            return [
                f"the column {text!r} does not state one known unit. "
                f"Name it one of {', '.join(known)}, or {_MAP_HINT}."
            ]
        alike = [other for other in known if abs(len(other) - len(name)) <= _MAX_TYPOS]
        near = [other for other in alike if sorted(other) == sorted(name)]
        if near := near or difflib.get_close_matches(name, alike, 1, _MISSPELLING_SIMILARITY):
            return [
                f"the column {text!r} is unknown; did you mean '{near[0]}'? Rename or remove it."
            ]
    return []
