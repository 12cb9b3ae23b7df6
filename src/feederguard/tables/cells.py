"""The cells of a table below its header, and the problems found in them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feederguard.arrays import BoolArray, IntArray
from feederguard.errors import TableError
from feederguard.tables.headers import Heading

MAX_PROBLEMS = 20  # a screenful
MAX_PROBLEMS_OF_A_KIND = 5  # so that one broken column does not hide the others
_MAX_SHOWN_CHARACTERS = 60


@dataclass
class Problems:
    """Collects what is wrong with one file, so that the user can fix it all at once."""

    source: str
    row_word: str = "line"
    _messages: list[str] = field(default_factory=list)

    def add(self, message: str, line: int | None = None) -> None:
        place = "" if line is None else f", {self.row_word} {line}"
        self._messages.append(f"{self.source}{place}: {message}")

    def add_rows(self, bad: BoolArray, lines: IntArray, describe: Callable[[int], str]) -> None:
        """Report the first few rows where `bad` is set, and count the rest."""
        rows = np.flatnonzero(bad)
        for row in rows[:MAX_PROBLEMS_OF_A_KIND]:
            self.add(describe(int(row)), int(lines[row]))
        if len(rows) > MAX_PROBLEMS_OF_A_KIND:
            self.add(f"{len(rows) - MAX_PROBLEMS_OF_A_KIND:,} more {self.row_word}s like this.")

    def raise_any(self) -> None:
        shown = self._messages[:MAX_PROBLEMS]
        if len(self._messages) > MAX_PROBLEMS:
            shown.append(f"{self.source}: further problems are not shown.")
        if shown:
            raise TableError(*shown)


@dataclass(frozen=True)
class Column:
    """Trimmed text, "" where empty. `typed` marks cells that the file stores as numbers."""

    heading: Heading
    text: pa.Array
    typed: BoolArray

    def show(self, row: int) -> str:
        """Name one cell in a message."""
        return f"{quote(self.text[row].as_py())} under {quote(self.heading.text)}"

    def matches(self, pattern: str) -> BoolArray:
        return to_mask(pc.match_substring_regex(self.text, f"^(?:{pattern})$", ignore_case=True))

    def contains(self, part: str) -> BoolArray:
        return to_mask(pc.match_substring(self.text, part))

    def distinct(self) -> tuple[pa.Array, IntArray]:
        """Return the different texts, and for each row the position of its text among them."""
        encoded = self.text.dictionary_encode()
        return encoded.dictionary, encoded.indices.to_numpy().astype(np.int64)


@dataclass(frozen=True)
class Sheet:
    """The columns that a reader needs. `lines` has the line or row number of each row."""

    columns: list[Column]
    lines: IntArray
    separator: str | None
    problems: Problems

    def find(self, role: str) -> Column | None:
        return next((column for column in self.columns if column.heading.role == role), None)

    def column(self, role: str) -> Column:
        """Return a column that the header is known to have."""
        return next(column for column in self.columns if column.heading.role == role)

    def report(self, bad: BoolArray, column: Column, cause: str) -> None:
        self.problems.add_rows(bad, self.lines, lambda row: f"{column.show(row)} {cause}")


def quote(text: str) -> str:
    return repr(text if len(text) <= _MAX_SHOWN_CHARACTERS else text[:_MAX_SHOWN_CHARACTERS] + "…")


def to_mask(flags: pa.Array) -> BoolArray:
    return np.array(flags.fill_null(False), dtype=bool)
