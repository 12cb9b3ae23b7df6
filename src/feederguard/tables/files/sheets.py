"""A file whose header is understood, to be read a chunk at a time."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from feederguard._base.arrays import IntArray
from feederguard.errors import name_some
from feederguard.tables.files import opening as files
from feederguard.tables.files.cells import Chunk, Column, quote, to_mask
from feederguard.tables.files.formats import Block, open_source
from feederguard.tables.files.jury import EXPORTER, Jury
from feederguard.tables.headings.buses import BusFinder
from feederguard.tables.headings.headers import Header, Layout
from feederguard.tables.model import TableOptions
from feederguard.tables.spellings import IGNORE, Heading

_BLANKS = " \t\n\0\u00a0\u202f\u200b"
_DATA_UNIT = re.compile(r"(?<![a-z])([km]?(w|var)h?|k?v|pu)\W*$", re.I)


class Sheet:
    """The columns of a file that `layout` uses: `keys` by role, and `values`."""

    def __init__(
        self, path: Path, layout: Layout, finder: BusFinder, options: TableOptions, liars: int = 0
    ) -> None:
        source = open_source(
            path,
            lambda cells: Header(cells, layout, finder, options),
            options.encoding,
            options.decimal,
        )
        self._source, self.findings, self.separator = source, source.findings, source.separator
        self._finder, self.jury = finder, Jury(finder, source.findings, liars)
        self._voter_of: dict[str, int] = {}
        names = self._name_columns(finder) if source.headless else source.names
        self.header = Header(names, layout, finder, options)
        chosen, problems = self.header.select()
        for problem in problems:
            self.findings.add(problem, source.line)
        self.findings.raise_any()
        keys = {at: heading for at, heading in chosen.items() if heading.role in layout.keys}
        values = {at: heading for at, heading in chosen.items() if at not in keys}
        self.keys = {str(heading.role): heading for heading in keys.values()}
        self.values = list(values.values())
        self._positions = [*keys, *values]
        self._column_voters = [
            self.jury.voter(finder.find(h.meter)) if h.meter and liars else EXPORTER
            for h in self.values
        ]
        self._whole: list[Chunk] | None = None
        if next(self.chunks(), None) is None:
            raise self.findings.error("there are no rows below the header. Add the data.")
        self._note_ignored(chosen)

    def _name_columns(self, finder: BusFinder) -> list[str]:
        """Without a header, the columns are meters 1, 2, ... of a table, or else the customers."""
        numbers = self._source.names
        if any(number in finder.listed for number in numbers):
            self.findings.notes.append("no header: the columns are meters 1, 2, … of tables.meters")
            return numbers
        buses = list(dict.fromkeys(map(str, finder.buses.index)))
        self.findings.notes.append(
            f"no header: the columns are, in order, {name_some('buses', buses[: len(numbers)], 4)}"
        )
        if len(numbers) > len(buses):
            self.findings.warn(
                f"it has {len(numbers)} columns for {len(buses)} customers, so the last are not "
                "read; choose among them with tables.meters"
            )
        return buses[: len(numbers)]

    def _note_ignored(self, chosen: dict[int, Heading]) -> None:
        """List every column that is not read, and warn of those that look like data."""
        ignored = {
            at: heading
            for at, heading in enumerate(self.header.headings)
            if at not in chosen and heading.text and heading.role != IGNORE
        }
        if not ignored:
            return
        self.findings.notes.append(
            name_some("ignored:", (quote(heading.text) for heading in ignored.values()))
        )
        first = next(self._source.blocks(list(ignored))).text[: len(ignored)].to_pylist()
        layout, wide, doubtful = self.header.layout, self.header.wide, []
        for heading, cell in zip(ignored.values(), first, strict=True):
            if heading.role is None and (wide or not heading.word):
                numeric = wide and not heading.text.lower().startswith(("unnamed", "__"))
                if _DATA_UNIT.search(heading.text) or (numeric and _is_number(cell)):
                    doubtful.append(quote(heading.text))
            elif wide and heading.role in layout.channels:
                doubtful.append(quote(heading.text))
        if doubtful:
            self.findings.warn(
                f"{name_some('not read:', doubtful)}, which may be data but names no "
                f"{'bus' if wide else 'known quantity'}; in tables.columns, say what it means, "
                'or "ignore"'
            )

    def chunks(self) -> Iterator[Chunk]:
        """Yield the rows from the first. A file of one chunk is read only once."""
        if self._whole is not None:
            yield from self._whole
            return
        count, cells, chunk = 0, 0, None
        for block in self._source.blocks(self._positions):
            cells += len(block.typed)
            files.check_limit(self.findings.path, cells, files.MAX_CELLS, "cells")
            if len((found := self._chunk(block)).lines):
                count, chunk = count + 1, found
                yield found
        if count == 1 and chunk is not None:
            self._whole = [chunk]

    def _chunk(self, block: Block) -> Chunk:
        """Trim every cell, and drop the rows in which nothing is left."""
        text, width = pc.utf8_trim(block.text, _BLANKS), len(self._positions)
        rows = np.flatnonzero(to_mask(pc.not_equal(text, "")).reshape(-1, width).any(axis=1))
        lines = block.lines[rows]

        def column(headings: list[Heading], first: int, voters: IntArray) -> Column:
            cells = (rows[:, None] * width + first + np.arange(len(headings))).ravel()
            each = np.repeat(lines, len(headings))
            return Column(headings, text.take(cells), block.typed[cells], each, voters)

        voters, of_values = np.full(len(rows), EXPORTER), np.tile(self._column_voters, len(rows))
        if self.rows_have_voters:
            voters = self._voters(column([self.keys["bus"]], list(self.keys).index("bus"), voters))
            of_values = np.repeat(voters, len(self.values))
        keys = {role: column([h], at, voters) for at, (role, h) in enumerate(self.keys.items())}
        return Chunk(keys, column(self.values, len(keys), of_values), lines)

    @property
    def rows_have_voters(self) -> bool:
        """Whether a row's time is one meter's word, and that meter may lie."""
        return self.jury.liars > 0 and "bus" in self.keys

    def _voters(self, bus: Column) -> IntArray:
        texts, rows = bus.distinct()
        names = texts.to_pylist()
        for name in set(names).difference(self._voter_of):
            self._voter_of[name] = self.jury.voter(self._finder.find(name, bus.heading))
        return np.array([self._voter_of[name] for name in names], int)[rows]

    def show_keys(self, line: int, roles: tuple[str, ...]) -> str:
        """Quote some cells of one row, for a message."""
        chunk = next(chunk for chunk in self.chunks() if chunk.lines[-1] >= line)
        row = int(np.searchsorted(chunk.lines, line))
        return " and ".join(chunk.keys[role].show(row) for role in roles if role in chunk.keys)


def _is_number(text: str) -> bool:
    with suppress(ValueError):
        float(text.replace(",", "."))
        return True
    return False
