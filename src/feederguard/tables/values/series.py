"""The series of a table: each holds one quantity of one meter, in whatever layout it is written."""

from dataclasses import dataclass, replace

import numpy as np

from feederguard._base.arrays import IntArray
from feederguard.errors import name_some
from feederguard.tables.files.cells import Chunk, quote
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.headings.buses import BusFinder, Meter
from feederguard.tables.model import TableOptions
from feederguard.tables.spellings import (
    IGNORE,
    POWER_ROLES,
    Heading,
    fold,
    phase_name,
    spell,
    squeeze,
    unit_heading,
)

_ROW_KEYS = ("bus", "phase", "quantity", "unit")
_ALL_PHASES = ("", "-", "abc", "123", "total", "all", "sum", "nan", "none", "n/a")
_SKIP = -1


@dataclass(frozen=True)
class MeterSeries:
    """`heading` says what is measured, with the row's phase and quantity; `line` is its first."""

    meter: Meter
    heading: Heading
    line: int
    voter: int


class SeriesList:
    """Numbers the series of a table as its rows bring them up."""

    def __init__(self, sheet: Sheet, finder: BusFinder, options: TableOptions) -> None:
        self._sheet, self._finder, self._options = sheet, finder, options
        self._findings = sheet.findings
        self.all: list[MeterSeries] = []
        self._numbers: dict[tuple[object, ...], int] = {}
        self._by_row: dict[tuple[str, ...], list[int]] = {}
        self._unlisted: dict[str, None] = {}
        self._unread: dict[str, None] = {}
        self._doubt: str | None = None

    def numbers(self, chunk: Chunk) -> IntArray:
        """Return the series of each value, as (rows, columns), and -1 where it is left out."""
        roles = [role for role in _ROW_KEYS if role in chunk.keys]
        distinct = [chunk.keys[role].distinct() for role in roles]
        kinds = np.zeros(len(chunk.lines), np.int64)
        for texts, rows in distinct:
            kinds = kinds * len(texts) + rows
        _, firsts, kinds = np.unique(kinds, return_index=True, return_inverse=True)
        cells = [chunk.keys[role].text.take(firsts).to_pylist() for role in roles]
        keys = list(zip(*cells, strict=True)) if roles else [()]
        unknown = {role: np.zeros(len(chunk.lines), bool) for role in ("bus", "phase")}
        for kind in np.argsort(firsts).tolist():
            if keys[kind] not in self._by_row:
                row = dict(zip(roles, keys[kind], strict=True))
                self._by_row[keys[kind]], wrong = self._add_row(row, int(chunk.lines[firsts[kind]]))
                if wrong:
                    unknown[wrong][firsts[kind]] = True
        if bus := chunk.keys.get("bus"):
            self._findings.add_rows(
                unknown["bus"],
                chunk.lines,
                lambda row: f"{bus.show(row)} {self._finder.explain(bus.text[row].as_py())}",
            )
        if phase := chunk.keys.get("phase"):
            cause = "is no phase. Write a, b or c (or L1, L2, L3), or ab, bc or ca."
            self._sheet.jury.excuse_cells(unknown["phase"], phase, cause)
        return np.array([self._by_row[key] for key in keys])[kinds]

    @property
    def voters(self) -> IntArray:
        return np.array([own.voter for own in self.all], int)

    def _add_row(self, row: dict[str, str], line: int) -> tuple[list[int], str | None]:
        """Return the series of one kind of row, and the role of a cell that is wrong in it."""
        skipped, under = [_SKIP] * len(self._sheet.values), self._sheet.keys.get("bus")
        meter: Meter | None = Meter(tuple(range(len(self._finder.buses))))
        if under:
            meter = self._finder.find(row["bus"], under)
        if meter is None:
            if self._finder.listed and row["bus"] and under and under.word != "bus":
                self._unlisted[row["bus"]] = None
                return skipped, None
            return skipped, "bus"
        if under and not self._doubt:
            self._doubt = self._finder.doubt(row["bus"], under, meter)
        phase = phase_name(row.get("phase", ""))
        if phase is None and fold(row.get("phase", "")) not in _ALL_PHASES:
            return skipped, "phase"
        numbers = []
        for column, heading in enumerate(self._sheet.values):
            own = meter if heading.meter is None else self._finder.find(heading.meter)
            found = self._quantity(heading, row.get("quantity", ""), row.get("unit", ""))
            if own is None or found is None:
                numbers.append(_SKIP)
                continue
            day = heading.of_day_s is not None
            tag = squeeze(row.get("quantity", "")) if found is not heading else ""
            key = (own, found.phase or phase, tag, found.unit, None if day else column)
            if key not in self._numbers:
                self._numbers[key] = len(self.all)
                text = found.text if tag or not day else "the times of day"
                found, voter = replace(found, phase=key[1], text=text), self._sheet.jury.voter(own)
                self.all.append(MeterSeries(own, found, line, voter))
            numbers.append(self._numbers[key])
        return numbers, None

    def _quantity(self, heading: Heading, quantity: str, unit: str) -> Heading | None:
        """Join what a row says of its values with what their column says."""
        header = self._sheet.header
        meaning = header.meaning(quantity)
        if fold(meaning) == IGNORE:
            return None
        if heading.role != "value" or not header.by_row:
            joined = spell(f"{meaning} [{heading.unit}]") if quantity else heading
            if joined.role != heading.role or not joined.direction or heading.direction:
                return heading
            cumulative = joined.cumulative or heading.cumulative
            text = f"{heading.text} {quantity}"
            return replace(heading, text=text, direction=joined.direction, cumulative=cumulative)
        text = f"{quantity} [{unit}]" if unit else quantity
        found = spell(f"{meaning} [{unit}]" if unit else meaning, self._options.unit)
        if not quantity:
            found = unit_heading(unit) if unit else header.bare(heading.text)
        if found.role in POWER_ROLES and not found.unit:
            found = Heading(text)
        if found.role in header.layout.channels:
            return replace(found, text=text or heading.text)
        if found.role is None:
            self._unread[text] = None
        return None

    def report(self) -> None:
        """Say which rows were left out, and fail if that is all of them."""
        left_out = []
        if self._unlisted:
            meters = name_some("meters", map(quote, self._unlisted), 4)
            left_out.append(f"the rows of {meters} are not read, since tables.meters lacks them")
        if self._unread:
            left_out.append(
                f"the rows of {name_some('quantity', map(quote, self._unread))} are not read; in "
                'tables.columns, say what each means, as "p_kw" or "import_kwh", or "ignore"'
            )
        if not self.all:
            self._sheet.jury.refuse()
            raise self._findings.error(f"no row is left: {'; '.join(left_out) or 'all ignored'}.")
        for message in left_out:
            self._findings.warn(message)
        if self._doubt:
            self._findings.warn(
                f"{self._doubt}; if the ids are no bus numbers, give their buses in tables.meters"
            )
