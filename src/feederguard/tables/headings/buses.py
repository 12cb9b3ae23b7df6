"""From the way a table writes a meter to its ports in ``Buses``."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from feederguard.errors import name_some
from feederguard.tables.model import Buses, Outlet
from feederguard.tables.spellings import BUS_WORDS, Heading, fold, phase_name

SUBSTATION = "substation"
_NUMERAL = re.compile(r"\+?(\d{1,18})")
_PREFIXED = re.compile(r"(?:bus|meter|node)[ _-]?(\d{1,18})")
_LISTED_BUSES = 10
_ENCODING_HINT = " If its letters look wrong, set encoding in the scenario's [tables]."
_METERS_HINT = " If it is a meter's id, give its bus in a table, as tables.meters."
_MISSPELLING_SIMILARITY = 0.8


class Meter(NamedTuple):
    """The slots that one name stands for. `id` tells apart the listed meters of one bus."""

    slots: tuple[int, ...]
    id: str = ""
    pinned: bool = False
    """Whether the table of meters states its one phase."""


def key_of(text: str) -> str:
    """Fold a name. Spreadsheets turn the name 1001 into 1001.0, which is the same."""
    return re.sub(r"^(\+?\d+)[.,]0+$", r"\1", fold(text))


def _group(pairs: Iterable[tuple[str, int]]) -> dict[str, tuple[int, ...]]:
    groups: dict[str, list[int]] = {}
    for name, slot in pairs:
        if key := key_of(name):
            groups.setdefault(key, []).append(int(slot))
    return {key: tuple(slots) for key, slots in groups.items()}


def _aliases(buses: Buses) -> dict[str, tuple[int, ...]]:
    """An element such as "load.barn" is also "barn". A load has the first claim to that name."""
    full = _group((name, port) for name, ports in (buses.aliases or {}).items() for port in ports)
    loads_last = sorted(full, key=lambda name: name.startswith("load."))
    short = {name.partition(".")[2]: tuple(sorted(set(full[name]))) for name in loads_last}
    short.pop("", None)
    return short | {name: tuple(sorted(set(ports))) for name, ports in full.items()}


class BusFinder:
    """A plain number is an index. Anything else is a name, or else an index as in "bus 3".

    A *slot* is a port, or after the ports a row of the substation meter.
    """

    def __init__(self, buses: Buses, listed: Mapping[str, Meter] | None = None) -> None:
        self.buses, self.listed = buses, listed or {}
        self.outlets = [Outlet(*row) for row in buses.substations or ()]
        self.size = len(buses) + len(self.outlets)
        self.phases: list[str | None] | None = None
        if buses.phases is not None:
            self.phases = [*map(str, buses.phases), *(outlet.phase for outlet in self.outlets)]
        self.recorded = list(self.phases or ())
        if self.phases is not None and buses.recorded_phases is not None:
            self.recorded[: len(buses)] = map(str, buses.recorded_phases)
        self._by_index = _group((str(bus), port) for port, bus in enumerate(buses.index))
        self._by_name = _group((str(name), port) for port, name in enumerate(buses.names) if name)
        self._by_alias = _aliases(buses)
        self._by_outlet = _group(
            (name, len(buses) + row)
            for row, outlet in enumerate(self.outlets)
            for name in {SUBSTATION, str(outlet.name), f"{SUBSTATION} {outlet.name}"}
        )
        # Where "3" or "Bus 3" is the name of another bus than index 3, a miss in one numbering
        # must not be looked up in the other.
        self._numeral_names = any(
            ports != self._by_index.get(str(int(match[1])), ports)
            for name, ports in self._by_name.items()
            if (match := _NUMERAL.fullmatch(name))
        )
        self._prefixed_names = any(
            ports != self._by_index.get(str(int(match[1])))
            for name, ports in self._by_name.items()
            if (match := _PREFIXED.fullmatch(name))
        )

    def find(self, text: str, under: Heading | None = None) -> Meter | None:
        """Look up a cell of the column `under`. A table of meters yields only to "bus"."""
        key = key_of(text)
        listed = self.listed.get(key)
        if self.listed and under and under.word not in ("bus", "node"):
            outlet = self._outlet(key) if key.startswith(SUBSTATION) else None
            return listed or (Meter(outlet) if outlet else None)
        if listed and under is None:
            return listed
        slots = self._slots(key, under) or self._outlet(key) or self._one_port(key)
        return Meter(slots) if slots else listed

    def _slots(self, key: str, under: Heading | None) -> tuple[int, ...] | None:
        if under and under.word == "load" and key in self._by_alias:
            return self._by_alias[key]
        named = self._by_name.get(key)
        if not (under and under.unit == "name"):
            if key in self._by_index:
                return self._by_index[key]
            # Nobody writes an index as 001, so that is a name wherever there is such a name.
            numeral = _NUMERAL.fullmatch(key)
            if numeral and not (key.startswith("0") and (named or self._numeral_names)):
                ports = self._by_index.get(str(int(numeral[1])))
                if ports or self._numeral_names:
                    return ports or self._by_alias.get(key)
        if named:
            return named if len(self._buses_of(named)) == 1 else None
        prefixed = None if self._prefixed_names else _PREFIXED.fullmatch(key)
        return self._by_alias.get(key) or (prefixed and self._by_index.get(str(int(prefixed[1]))))

    def _outlet(self, key: str) -> tuple[int, ...] | None:
        return self._by_outlet.get(re.sub(rf"^{SUBSTATION} ?[:/._] ?", f"{SUBSTATION} ", key))

    def _one_port(self, key: str) -> tuple[int, ...] | None:
        """Read "house.2" as a circuit would, and "house b" or "house_L2" likewise."""
        parts = re.fullmatch(r"(.+?)(?:\.|[ _](?=[abcl]))([abcl\d.]+)", key)
        if self.phases is None or parts is None or not (phase := phase_name(parts[2])):
            return None
        return self.on_phase(self._by_index.get(parts[1], ()), phase)

    def on_phase(self, slots: tuple[int, ...], phase: str | None) -> tuple[int, ...]:
        """Those of `slots` that are on a phase, or else are recorded as being on it."""
        present = tuple(slot for slot in slots if self.phases and self.phases[slot] == phase)
        return present or tuple(slot for slot in slots if self.recorded[slot] == phase)

    def _buses_of(self, ports: Iterable[int]) -> list[object]:
        return list(dict.fromkeys(self.buses.index[list(ports)].tolist()))

    def label(self, slot: int) -> str:
        """Name a slot's bus or outgoing line in a message."""
        if slot < len(self.buses):
            return f"bus {self.buses.index[slot]}"
        return f"{SUBSTATION} {self.outlets[slot - len(self.buses)].name}"

    def doubt(self, text: str, under: Heading, meter: Meter) -> str | None:
        """Say why a meter's id may not be the bus that it was taken for."""
        key = key_of(text)
        if meter.id or under.word in ("bus", "node", "load") or under.unit in ("name", "index"):
            return None
        other = self._by_name.get(key) or self._by_alias.get(key)
        taken = f"{text!r} under {under.text!r} is taken for {self.label(meter.slots[0])}"
        if other and not set(other) <= set(meter.slots):
            return f"{taken}, but it is also a name at {self.label(other[0])}"
        is_id = under.word not in BUS_WORDS or re.match(r"0\d", key)
        return taken if is_id and not other and _NUMERAL.fullmatch(key) else None

    def resembles(self, text: str) -> bool:
        """Whether a heading that names no bus was probably meant to."""
        key = key_of(text)
        numbered = re.search(r"^\d+\b|^\d+_|[\s_:]\d+$", key) or _PREFIXED.match(key)
        return bool((numbered and not key.startswith("unnamed")) or self._nearest(key))

    def explain(self, text: str) -> str:
        """Return the end of a message about a bus that `find` did not find."""
        key = key_of(text)
        if not key:
            return "names no bus. Fill in the cell, or remove the row."
        if key.startswith(SUBSTATION) and self.outlets:
            lines = name_some("lines", (outlet.name for outlet in self.outlets))
            return f"is none of the substation's {lines}. Write 'substation' and the line."
        named = self._buses_of(self._by_name.get(key, ()))
        if len(named) > 1:
            return f"is the name of several buses {named[:_LISTED_BUSES]}. Use the bus index."
        if named:
            return (
                f"is no customer's index, but it is the name of bus {named[0]}. "
                "Use indices, or head the column 'bus_name'."
            )
        garbled = "" if key.isascii() else _ENCODING_HINT
        if nearest := self._nearest(key):
            return f"is not a customer; did you mean '{nearest}'?{garbled}"
        known = list(self._by_index)
        listed = ", ".join(known[:_LISTED_BUSES]) + ", …" * (len(known) > _LISTED_BUSES)
        return (
            "is not a customer (a bus with a load, generator or storage). "
            f"Remove it, or use a customer's name or index ({listed}).{garbled or _METERS_HINT}"
        )

    def _nearest(self, key: str) -> str | None:
        near = difflib.get_close_matches(key, self._by_name, 1, _MISSPELLING_SIMILARITY)
        return str(self.buses.names[self._by_name[near[0]][0]]) if near else None
