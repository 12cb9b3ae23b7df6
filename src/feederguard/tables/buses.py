"""From the way a table writes a bus to its position in ``Buses``."""

from __future__ import annotations

import difflib
import re
import unicodedata

from feederguard.tables.model import Buses

_NUMERAL = re.compile(r"\+?(\d{1,18})(?:[.,]0+)?")
_PREFIXED = re.compile(r"(?:bus|meter|node)[ _-]?(\d{1,18})")
_LISTED_BUSES = 10
_ENCODING_HINT = " If its letters look wrong, set encoding in the scenario's [tables]."
_MISSPELLING_SIMILARITY = 0.8


def _fold(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


class BusFinder:
    """A plain number is an index. Anything else is a name, or else an index as in "bus 3"."""

    def __init__(self, buses: Buses) -> None:
        self.buses = buses
        self._by_index = {int(index): position for position, index in enumerate(buses.index)}
        self._by_name: dict[str, list[int]] = {}
        for position, name in enumerate(buses.names):
            if name is not None and (key := _fold(str(name))):
                self._by_name.setdefault(key, []).append(position)
        # Where "3" or "Bus 3" is the name of another bus than index 3, a miss in one numbering
        # must not be looked up in the other.
        self._numeral_names = any(
            positions != [self._by_index.get(int(match[1]), positions[0])]
            for name, positions in self._by_name.items()
            if (match := _NUMERAL.fullmatch(name))
        )
        self._prefixed_names = any(
            positions != [self._by_index.get(int(match[1]))]
            for name, positions in self._by_name.items()
            if (match := _PREFIXED.fullmatch(name))
        )

    def find(self, text: str, names_only: bool = False) -> int | None:
        key = _fold(text)
        if not names_only and (numeral := _NUMERAL.fullmatch(key)):
            position = self._by_index.get(int(numeral[1]))
            if position is not None or self._numeral_names:
                return position
        if named := self._by_name.get(key):
            return named[0] if len(named) == 1 else None
        if not self._prefixed_names and (prefixed := _PREFIXED.fullmatch(key)):
            return self._by_index.get(int(prefixed[1]))
        return None

    def resembles(self, text: str) -> bool:
        """Whether a heading that names no bus was probably meant to."""
        key = _fold(text)
        numbered = re.search(r"^\d+\b|^\d+_|[\s_:]\d+$", key) or _PREFIXED.match(key)
        return bool((numbered and not key.startswith("unnamed")) or self._nearest(key))

    def explain(self, text: str) -> str:
        """Return the end of a message about a bus that `find` did not find."""
        key = _fold(text)
        if not key:
            return "names no bus. Fill in the cell, or remove the row."
        named = [int(self.buses.index[position]) for position in self._by_name.get(key, [])]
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
        listed = ", ".join(map(str, self.buses.index[:_LISTED_BUSES]))
        more = ", …" if len(self.buses) > _LISTED_BUSES else ""
        return (
            "is not a customer (a bus with a load, generator or storage). "
            f"Remove it, or use a customer's name or index ({listed}{more}).{garbled}"
        )

    def _nearest(self, key: str) -> str | None:
        near = difflib.get_close_matches(key, self._by_name, 1, _MISSPELLING_SIMILARITY)
        return str(self.buses.names[self._by_name[near[0]][0]]) if near else None
