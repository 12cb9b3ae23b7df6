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

    def read(self, column: Column, finite: bool = False) -> FloatArray:
        """Return the numbers, NaN where missing. With `finite`, none may be missing or infinite."""
        values, report = np.full(len(column.typed), np.nan), self._sheet.findings.report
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
        return values

    def _settled(self, column: Column, decimal: str) -> BoolArray:
        """Which ambiguous cells of `column` are to be read in the convention `decimal`."""
        as_fraction = column.matches(_fraction(decimal))
        fractions, groups = self._evidence
        if fractions | groups == {decimal}:
            return as_fraction | (decimal in groups)
        usual = "comma" if self._sheet.separator == ";" else "point"
        return as_fraction & (not fractions | groups and decimal == usual)

    @cached_property
    def _evidence(self) -> tuple[set[str], set[str]]:
        """The conventions that some fraction, and that some grouped number, of the file proves."""
        fractions, groups = set(), set()
        for column in self._columns():
            marks = {mark: column.contains(mark) & ~column.typed for mark in ".,"}
            clear = column.per_unit | ~column.matches(_AMBIGUOUS)
            for decimal, (mark, thousands) in _MARKS.items():
                if decimal not in fractions and _any(
                    column, marks[mark] & clear, _fraction(decimal)
                ):
                    fractions.add(decimal)
                if _any(column, marks[thousands] & clear & ~column.per_unit, _grouped(decimal)):
                    groups.add(decimal)
        return fractions, groups

    def _columns(self) -> Iterator[Column]:
        for chunk in self._sheet.chunks():
            yield chunk.values
            if "time_s" in chunk.keys:
                yield chunk.keys["time_s"]


def _any(column: Column, rows: BoolArray, pattern: str) -> bool:
    return bool(rows.any() and (rows & column.matches(pattern)).any())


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
