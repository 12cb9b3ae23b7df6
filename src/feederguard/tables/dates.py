"""Dates and times as they are written, before any time zone is applied."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.tables.cells import Column, Sheet, to_mask
from feederguard.tables.model import TableOptions
from feederguard.tables.numbers import NumberReader

SECOND_US = 1_000_000
HOUR_US = 3600 * SECOND_US
DAY_US = 24 * HOUR_US

_STAMP = (
    r"^(?P<a>\d{1,4})(?P<mark>[-./]) ?(?P<b>\d{1,2})[-./] ?(?P<c>\d{1,4})\.?"
    r"(?:[t ,_]+(?P<hour>\d{1,2})(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>[a-z]*)(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?)?$"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Other spellings, rewritten to the form above: 20160621T1200, 21 June 2016, Jun 21, 2016.
_REWRITES = [
    (r"^(\d{4})(\d\d)(\d\d)[t ](\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[t ](\d\d):?(\d\d)", r"\1-\2-\3 \4:\5"),
    (r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", ""),
    *(
        rewrite
        for number, month in enumerate(_MONTHS, start=1)
        for rewrite in (
            (rf"^(\d\d?)\.?[ -]{month}[a-z]*\.?[ -](\d{{4}})", rf"\2-{number}-\1"),
            (rf"^(\d\d?)-{month}-(\d\d)\b", rf"20\2-{number}-\1"),
            (rf"^{month}[a-z]*\.? (\d\d?),? (\d{{4}})", rf"\2-{number}-\1"),
        )
    ),
]
# Only abbreviations that mean one thing worldwide.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_YEARS = (1900, 2200)
_NUMBER = r"[-+]?\d+([.,]\d+)?(e[-+]?\d+)?"
# Numbers are dates only if they all fall between about 1980 and 2100.
_EXCEL_DAYS = (29_000, 73_000)
_EXCEL_DAYS_TO_1970 = 25_569
_UNIX_SECONDS = (3e8, 4.1e9)
# A day count with five decimals is right to 0.43 s. Where steps are this long, seconds are whole.
_WHOLE_SECONDS_STEP_US = 5 * SECOND_US


@dataclass(frozen=True)
class Stamps:
    """For each row, the clock's reading since 1970, and its offset from UTC or NaN."""

    clock_us: IntArray
    offset_us: FloatArray


def time_column(sheet: Sheet) -> Column:
    """Return the column that gives the time, with a separate date joined to it."""
    date, time = sheet.find("date"), sheet.find("time_s") or sheet.find("time")
    if time is None:
        return sheet.column("date")
    if date is None or not time.matches(r"\d\d?:.*").any():
        return time
    day = pc.replace_substring(date.text, " 00:00:00", "")  # Excel's dates carry a midnight
    return Column(time.heading, pc.binary_join_element_wise(day, time.text, " "), time.typed)


def read_stamps(sheet: Sheet, column: Column, options: TableOptions) -> Stamps:
    """Read a column of dates and times, and report the cells that are none."""
    texts, rows = column.distinct()
    if to_mask(pc.match_substring_regex(texts, f"^{_NUMBER}$", ignore_case=True)).all():
        return _from_numbers(sheet, column, NumberReader(sheet, options.decimal).read(column))
    parts = _split(texts)
    year, month, day = _date_fields(parts, rows, sheet, column, options.date_order)
    hour, minute, second = (_number(parts, name) for name in ("hour", "minute", "second"))
    morning, afternoon = _is(parts, "half", "a"), _is(parts, "half", "p")
    valid = ~(morning | afternoon) | (hour <= 12)
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
    of_day_us = np.rint((hour * 3600 + minute * 60 + second) * SECOND_US).astype(np.int64)
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype(np.int64)
    valid &= (year >= _YEARS[0]) & (year <= _YEARS[1]) & (month >= 1) & (month <= 12)
    valid &= days.astype("datetime64[M]") == months
    valid &= (minute < 60) & (second < 60) & (of_day_us <= DAY_US)  # meters write 24:00
    offset_us, known_zone = _offsets(parts)
    order = "" if options.date_order == "auto" else f" when read {options.date_order}"
    sheet.report(
        ~valid[rows],
        column,
        f"is not a date and time{order}. Write it as 2016-06-21 14:30:00, "
        "or give seconds in a column 'time_s'.",
    )
    sheet.report(
        (valid & ~known_zone)[rows], column, "has an unknown time zone. Write it as in +02:00."
    )
    if column.heading.unit == "utc":
        offset_us = np.nan_to_num(offset_us)
    return Stamps((days.astype(np.int64) * DAY_US + of_day_us)[rows], offset_us[rows])


def _split(texts: pa.Array) -> pa.StructArray:
    texts = pc.replace_substring_regex(pc.utf8_lower(texts), "[\\s\u00a0\u202f]+", " ")
    parts = pc.extract_regex(texts, _STAMP)
    if parts.null_count:
        for pattern, replacement in _REWRITES:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
        parts = pc.extract_regex(texts, _STAMP)
    return parts


def _is(parts: pa.StructArray, name: str, value: str) -> BoolArray:
    return to_mask(pc.equal(pc.struct_field(parts, name), value))


def _number(parts: pa.StructArray, name: str) -> FloatArray:
    """One field of every stamp, 0 where it is absent."""
    text = pc.replace_substring(pc.struct_field(parts, name).fill_null(""), ",", ".")
    return np.array(pc.utf8_lpad(text, 1, "0").cast(pa.float64()))


def _date_fields(
    parts: pa.StructArray, rows: IntArray, sheet: Sheet, column: Column, order: str
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return year, month and day. One order of day and month holds for the whole file."""
    a, b, c = (_number(parts, name) for name in "abc")
    year_last = (a > 0) & (a < 100)
    if order == "auto":
        day_first, month_first = year_last & (a > 12), year_last & (b > 12)
        order = "month-first" if month_first.any() and not day_first.any() else "day-first"
        dotted = _is(parts, "mark", ".")  # dotted dates start with the day everywhere
        unsure = year_last & ~dotted & (a != b) & ~(day_first | month_first).any()
        if unsure.any():
            row = int(np.argmax(unsure[rows]))
            sheet.problems.add(
                f"{column.show(row)} is ambiguous: no date in the file shows whether the day or "
                'the month comes first. Set date_order = "day-first" or "month-first" in the '
                "scenario's [tables], or write dates as 2016-06-21.",
                int(sheet.lines[row]),
            )
    day, month = (a, b) if order == "day-first" else (b, a)
    year = np.where(c < 100, c + np.where(c < 69, 2000, 1900), c)  # as POSIX reads two digits
    return np.where(year_last, year, a), np.where(year_last, month, b), np.where(year_last, day, c)


def _offsets(parts: pa.StructArray) -> tuple[FloatArray, BoolArray]:
    """Return each stamp's offset from UTC, NaN if it has none, and whether its zone is valid."""
    named = np.full(len(parts), np.nan)
    for zone, hours in _ZONE_HOURS.items():
        named[_is(parts, "zone", zone)] = hours
    sign = _is(parts, "sign", "+").astype(int) - _is(parts, "sign", "-")
    written = _number(parts, "hours") + _number(parts, "minutes") / 60
    known = (_is(parts, "zone", "") | ~np.isnan(named)) & (written < 24)
    return np.rint(np.where(sign != 0, sign * written, named) * HOUR_US), known


def _from_numbers(sheet: Sheet, column: Column, numbers: FloatArray) -> Stamps:
    """Read Excel's count of days, or Unix time in seconds or milliseconds, which is UTC."""
    low, high = numbers.min(), numbers.max()
    for per_second in (1, 1000):
        if _UNIX_SECONDS[0] <= low / per_second and high / per_second <= _UNIX_SECONDS[1]:
            clock_us = np.rint(numbers * (SECOND_US / per_second)).astype(np.int64)
            return Stamps(clock_us, np.zeros(len(numbers)))
    step_days = np.diff(np.unique(numbers)).min(initial=np.inf)
    # Seconds from 29,000 on look like days too, but a count of days has steps of an hour or less.
    days = (numbers != np.floor(numbers)).any() and not 1 / 20 < step_days < np.inf
    if not (_EXCEL_DAYS[0] <= low and high <= _EXCEL_DAYS[1] and days):
        sheet.problems.add(
            f"{column.show(0)} is a number without a unit. If the column counts seconds, "
            "name it 'time_s'; otherwise write dates as 2016-06-21 14:30:00.",
            int(sheet.lines[0]),
        )
        return Stamps(np.zeros(len(numbers), np.int64), np.zeros(len(numbers)))
    tick_us = SECOND_US if step_days * DAY_US >= _WHOLE_SECONDS_STEP_US else SECOND_US // 1000
    ticks = np.rint((numbers - _EXCEL_DAYS_TO_1970) * (DAY_US / tick_us)).astype(np.int64)
    offset_us = 0.0 if column.heading.unit == "utc" else np.nan
    return Stamps(ticks * tick_us, np.full(len(numbers), offset_us))
