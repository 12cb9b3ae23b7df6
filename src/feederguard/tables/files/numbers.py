"""Numbers as people write them: decimal points or commas, and marks between thousands."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.tables.files.cells import Column
from feederguard.tables.files.sheets import Sheet

_MISSING = r"|-?nan|na|n/a|#n/a|#nv|<na>|null|none|-+|–|—"
_SIGN = r"[-+−]?"
_PLAIN = _SIGN + r"(\d+(e[-+]?\d+)?|inf|infinity|∞)"
_SPACES = "[ '’\u00a0\u202f]"
_LEADING_GROUP = _SIGN + r"[1-9]\d{0,2}"
# 1.234 and 1,234 are a little over one, or over a thousand.
_AMBIGUOUS = _LEADING_GROUP + r"[.,]\d{3}"
# For each convention, its decimal mark and its mark between thousands.
_MARKS = {"point": (".", ","), "comma": (",", ".")}


def _fraction(decimal: str) -> str:
    mark = _MARKS[decimal][0]
    return rf"{_SIGN}(\d+[{mark}]\d*|[{mark}]\d+)(e[-+]?\d+)?"


def _grouped(decimal: str) -> str:
    mark, thousands = _MARKS[decimal]
    return rf"{_LEADING_GROUP}(([{thousands}]|{_SPACES})\d{{3}})+([{mark}]\d*)?"


class NumberReader:
    """Reads the numbers of one table, which share a convention."""

    def __init__(self, sheet: Sheet, decimal: str) -> None:
        self._sheet, self._stated = sheet, decimal
        self._usual = "comma" if sheet.separator == ";" else "point"

    def read(self, column: Column, finite: bool = False) -> FloatArray:
        """Return the numbers, NaN where missing or excused. `finite` demands a finite number."""
        values, report = np.full(len(column.typed), np.nan), self._sheet.jury.excuse_cells
        _fill(values, column, column.typed, "point")
        todo = ~column.typed & ~column.matches(_MISSING)
        ambiguous = todo & (self._stated == "auto" and column.matches(_AMBIGUOUS))
        ambiguous &= ~column.per_unit  # 1.012 pu is never a thousand
        for decimal in _MARKS if self._stated == "auto" else [self._stated]:
            if not todo.any():
                break
            fits = todo & column.matches(f"{_PLAIN}|{_fraction(decimal)}")
            if (rest := todo & ~fits & ~column.per_unit).any():
                fits |= rest & column.matches(_grouped(decimal))
            if (fits & ambiguous).any():
                fits &= ~ambiguous | self._settled(column, decimal)
            _fill(values, column, fits, decimal)
            todo &= ~fits
        report(
            todo & ambiguous,
            column,
            "is ambiguous: its mark may set off decimals or thousands. "
            'Set decimal = "point" or "comma" in the scenario\'s [tables].',
        )
        stated = "" if self._stated == "auto" else f" with a decimal {self._stated}"
        fix = "Correct it." if finite else "Correct it, or empty the cell."
        report(todo & ~ambiguous, column, f"is not a number{stated}. {fix}")
        if finite:
            report(
                ~todo & ~np.isfinite(values),
                column,
                "is missing or infinite. Give a finite number, or remove the row.",
            )
            values[np.isinf(values)] = np.nan
        return values

    def _settled(self, column: Column, decimal: str) -> BoolArray:
        """Which ambiguous cells of `column` are to be read in the convention `decimal`."""
        as_fraction = column.matches(_fraction(decimal))
        fractions, groups = self._evidence
        if fractions | groups == {decimal}:
            return as_fraction | (decimal in groups)
        return as_fraction & (not fractions | groups and decimal == self._usual)

    @cached_property
    def _evidence(self) -> tuple[set[str], set[str]]:
        """The conventions that the fractions, and the grouped numbers, of enough meters prove."""
        jury = self._sheet.jury
        fractions: dict[str, set[int]] = {decimal: set() for decimal in _MARKS}
        groups: dict[str, set[int]] = {decimal: set() for decimal in _MARKS}
        for column in self._columns():
            marks = {mark: column.contains(mark) & ~column.typed for mark in ".,"}
            clear = column.per_unit | ~column.matches(_AMBIGUOUS)
            for decimal, (mark, thousands) in _MARKS.items():
                if not jury.enough(fractions[decimal]):
                    fractions[decimal] |= _voters(column, marks[mark] & clear, _fraction(decimal))
                grouped = marks[thousands] & clear & ~column.per_unit
                groups[decimal] |= _voters(column, grouped, _grouped(decimal))
        proved = [{d for d in _MARKS if jury.enough(shown[d])} for shown in (fractions, groups)]
        for decimal in set(_MARKS) - ((proved[0] | proved[1]) or {self._usual}):
            if few := fractions[decimal] | groups[decimal]:
                self._sheet.findings.warn(
                    f"{jury.names(few, 'only the numbers of')} show a decimal {decimal}, and they "
                    f'could be lies; if the whole file has it, set tables.decimal = "{decimal}"'
                )
        return proved[0], proved[1]

    def _columns(self) -> Iterator[Column]:
        for chunk in self._sheet.chunks():
            yield chunk.values
            if "time_s" in chunk.keys:
                yield chunk.keys["time_s"]


def _voters(column: Column, rows: BoolArray, pattern: str) -> set[int]:
    """Who wrote those of `rows` that match."""
    found = rows & column.matches(pattern) if rows.any() else rows
    return set(np.unique(column.voters[found]).tolist())


def _fill(values: FloatArray, column: Column, rows: BoolArray, decimal: str) -> None:
    """Convert cells that are known to be numbers in the convention `decimal`."""
    if not rows.any():
        return
    mark, thousands = _MARKS[decimal]
    text = pc.replace_substring(column.text.filter(rows), thousands, "")
    text = pc.replace_substring(text, mark, ".")
    try:
        values[rows] = text.cast(pa.float64())
    except pa.ArrowInvalid:  # rare spellings, which are slower to look for
        for pattern, plain in ((_SPACES, ""), ("−", "-"), ("∞", "inf")):
            text = pc.replace_substring_regex(text, pattern, plain)
        values[rows] = text.cast(pa.float64())


def scaled(values: FloatArray, factor: FloatArray | float) -> FloatArray:
    """Convert to another unit. Dividing by 1000 rounds once; times 0.001 rounds twice."""
    return values * np.maximum(factor, 1) / np.maximum(np.rint(np.divide(1, factor)), 1)
