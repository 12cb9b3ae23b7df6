"""The cells of a table below its header, and what is found in them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feederguard._base.arrays import BoolArray, IntArray
from feederguard.errors import Problem, TableError, warn
from feederguard.tables.spellings import Heading

MAX_PROBLEMS = 20  # a screenful
MAX_PROBLEMS_OF_A_KIND = 5  # so that one broken column does not hide the others
_MAX_SHOWN_CHARACTERS = 60


@dataclass
class Findings:
    """What is wrong with one file, so that the user can fix it all at once, and what is noted."""

    path: Path
    sheet: str | None = None
    row_word: str = "line"
    notes: list[str] = field(default_factory=list)
    _problems: list[Problem] = field(default_factory=list)
    _warnings: list[str] = field(default_factory=list)

    def add(self, cause: str, line: int | None = None) -> None:
        places = [f"sheet {self.sheet!r}"] if self.sheet else []
        places += [] if line is None else [f"{self.row_word} {line}"]
        problem = Problem(f"{', '.join([str(self.path), *places])}: {cause}")
        problem.cause, problem.file = cause, str(self.path)
        problem.place = ", ".join(places) or None
        self._problems.append(problem)

    def add_rows(self, bad: BoolArray, lines: IntArray, describe: Callable[[int], str]) -> None:
        """Report the first few rows where `bad` is set, and count the rest."""
        rows = np.flatnonzero(bad)
        for row in rows[:MAX_PROBLEMS_OF_A_KIND]:
            self.add(describe(int(row)), int(lines[row]))
        if len(rows) > MAX_PROBLEMS_OF_A_KIND:
            self.add(f"{len(rows) - MAX_PROBLEMS_OF_A_KIND:,} more {self.row_word}s like this.")

    def raise_any(self) -> None:
        shown: list[str] = [*self._problems[:MAX_PROBLEMS]]
        if len(self._problems) > MAX_PROBLEMS:
            shown.append(Problem("further problems are not shown.", self.path))
        if shown:
            raise TableError(*shown)

    def error(self, cause: str, line: int | None = None) -> TableError:
        """Return an error for a problem that ends the reading."""
        self.add(cause, line)
        return TableError(*self._problems[-MAX_PROBLEMS:])

    def warn(self, message: str) -> None:
        """Keep a warning until the file is known to be readable."""
        self._warnings.append(message)

    def conclude(self) -> None:
        self.raise_any()
        for message in dict.fromkeys(self._warnings):
            warn(f"{self.path}: {message}")
        self._warnings.clear()


@dataclass(frozen=True)
class Column:
    """Cells under one heading, or row by row under several.

    `text` is trimmed, and "" where empty. `typed` marks the cells that the file stores as
    numbers, `lines` has each cell's line or row number, and `voters` the meter that may have
    made it up, as ``Jury`` numbers them.
    """

    headings: Sequence[Heading]
    text: pa.Array
    typed: BoolArray
    lines: IntArray
    voters: IntArray

    @property
    def heading(self) -> Heading:
        return self.headings[0]

    @cached_property
    def per_unit(self) -> BoolArray:
        flags = np.array([heading.per_unit for heading in self.headings])
        return np.tile(flags, len(self.lines) // len(flags))

    def show(self, cell: int) -> str:
        """Name one cell in a message."""
        heading = self.headings[cell % len(self.headings)]
        return f"{quote(self.text[cell].as_py())} under {quote(heading.text)}"

    def only(self, wanted: BoolArray) -> Column:
        """Return the column with the other cells empty."""
        if wanted.all():
            return self
        return replace(self, text=pc.if_else(wanted, self.text, ""), typed=self.typed & wanted)

    def matches(self, pattern: str) -> BoolArray:
        return matches(self.text, pattern)

    def contains(self, part: str) -> BoolArray:
        return to_mask(pc.match_substring(self.text, part))

    def distinct(self) -> tuple[pa.Array, IntArray]:
        """Return the different texts, and for each cell the position of its text among them."""
        encoded = self.text.dictionary_encode()
        return encoded.dictionary, encoded.indices.to_numpy().astype(np.int64)


@dataclass(frozen=True)
class Chunk:
    """Some rows of a table: the columns that say when and where, by role, and all the values."""

    keys: dict[str, Column]
    values: Column
    lines: IntArray


def quote(text: str) -> str:
    return repr(text if len(text) <= _MAX_SHOWN_CHARACTERS else text[:_MAX_SHOWN_CHARACTERS] + "…")


def duration(seconds: float) -> str:
    """Write 900 as "15 min"."""
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds >= size and seconds % size == 0:
            return f"{seconds / size:g} {unit}"
    return f"{seconds:g} s"


def matches(texts: pa.Array, pattern: str) -> BoolArray:
    return to_mask(pc.match_substring_regex(texts, f"^(?:{pattern})$", ignore_case=True))


def to_mask(flags: pa.Array) -> BoolArray:
    return np.array(flags.fill_null(False), dtype=bool)
