"""Each row's time, from whichever columns give it. One reading holds for the whole file."""

import re
from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.tables.files.cells import Chunk, Column, matches
from feederguard.tables.files.numbers import NumberReader, scaled
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.model import TableOptions, known_zone
from feederguard.tables.spellings import TIME_WORDS
from feederguard.tables.times.dates import DAY_US, SECOND_US, ZONE_HOURS, Written

_SAMPLE = 50  # different texts that show how a meter writes its times
_PANEL_PER_LIAR = 4  # twice what outvotes the liars, since a meter with few rows shows little
_NUMBER = r"[-+]?\d+([.,]\d+)?(e[-+]?\d+)?"
_COMPACT = r"(19|20)\d{6}(\d\d){0,3}"
_OF_DAY = r"\d\d?:.*"
_PAST_MIDNIGHT = r".*[ t]0*[1-9]\d?:.*|.*:0*[1-9].*"
_CLOCK = r"(\d\d?):(\d\d)(?::\d\d)?"
_UNTIL = r" ?(?:-|–|to) ?(?:[-./\d]{8,10}[ T])?"
_RANGE = re.compile(rf"(?<![\d:]){_CLOCK}({_UNTIL}){_CLOCK}$")
_LONGEST_RANGE_S = 7200
# Numbers are dates only if they all fall between about 1980 and 2100.
_EXCEL_DAYS = (29_000, 73_000)
_EXCEL_DAYS_TO_1970 = 25_569
_UNIX_SECONDS = (3e8, 4.1e9)
# A day count with five decimals is right to 0.43 s. Where steps are this long, seconds are whole.
_WHOLE_SECONDS_STEP_US = 5 * SECOND_US
_IN_TABLES = "in the scenario's [tables]"


class _Form(NamedTuple):
    """How times are written."""

    roles: tuple[str, ...] = ()
    """The columns that give them, joined by a space."""
    of_day: bool = False
    range_s: float | None = None
    counts: bool = False
    """Whether they count days or seconds, and are not dates such as 2016062122."""
    per_second: int = 0
    """For Unix time, its ticks in a second."""
    tick_us: int = 0
    """For Excel's days, what they are rounded to."""


class TimeReader:
    """Reads the time of each value. It is NaN where a meter's unreadable time is excused.

    Attributes:
        dated: Whether times are a clock's microseconds since 1970, or else plain seconds.
        of_day: Whether the file has times of day alone, which are put on 1970-01-01.
        zone: The time zone that a heading or the options name.
        span_s: The length of the intervals, if the file writes both their ends.
        ends: Whether a time ends its interval.
    """

    def __init__(self, sheet: Sheet, numbers: NumberReader, options: TableOptions) -> None:
        self._sheet, self._numbers, self._options = sheet, numbers, options
        self._findings, self._first_line, self._rows = sheet.findings, 0, 0
        self._jury = sheet.jury
        self.by_day = any(heading.of_day_s is not None for heading in sheet.values)
        self._hours = self._has_hours()
        elapsed = "time_s" in sheet.keys and not self._hour_is_spare
        self.dated = self._hours or not (elapsed or sheet.header.counts_rows)
        self._form = self._common_form() if self.dated else _Form()
        self.of_day, self.span_s = self._form.of_day, self._form.range_s
        self.ends = any(heading.unit == "end" for heading in sheet.keys.values())
        self._columns_s = self._times_in_headings()
        if options.stamp != "auto" and sheet.header.layout.needs_bus:  # attacks have no intervals
            self.ends = options.stamp == "end"
        self.ends &= self.span_s is None
        self.zone, self._offset_us = self._zone()
        if self.by_day:  # such rows are equally long on the days when the clocks change
            self.zone = None

    @property
    def _hour_is_spare(self) -> bool:
        """A column "hour" never counts elapsed time beside a date."""
        return "date" in self._sheet.keys and self._sheet.keys["time_s"].word == "hour"

    def read(self, chunk: Chunk) -> tuple[FloatArray, FloatArray]:
        """Return the time of each value in a chunk, and its offset from UTC in µs or NaN."""
        offset_us = np.full(len(chunk.lines), np.nan)
        if self._sheet.header.counts_rows:
            time = self._count(chunk)
        elif not self.dated:
            time = self._seconds(chunk)
        else:
            time, offset_us = self._clock(self._column(chunk))
            offset_us[np.isnan(offset_us)] = self._offset_us
            if self._hours:
                seconds = self._seconds(chunk)
                beyond = np.abs(seconds) > 86_400
                self._jury.excuse_cells(beyond, chunk.keys["time_s"], "is no time of day.")
                time = time + np.rint(np.where(beyond, np.nan, seconds) * SECOND_US)
        width = len(chunk.values.headings)
        later_us = np.zeros(width) if self._columns_s is None else self._columns_s * SECOND_US
        return (time[:, None] + later_us).ravel(), np.repeat(offset_us, width)

    def _seconds(self, chunk: Chunk) -> FloatArray:
        column = chunk.keys["time_s"]
        return scaled(self._numbers.read(column, finite=True), column.heading.factor)

    def _count(self, chunk: Chunk) -> FloatArray:
        rows = self._rows + np.arange(len(chunk.lines))
        self._first_line, self._rows = self._first_line or int(chunk.lines[0]), int(rows[-1]) + 1
        if (late := chunk.lines - self._first_line != rows).any():
            raise self._findings.error(
                "an empty row stands before this one, and without times it is unclear whether "
                "it counts as a step. Remove it, or fill it with NaN.",
                int(chunk.lines[late][0]),
            )
        return rows.astype(float) * (self._options.step_s or 0)

    def _has_hours(self) -> bool:
        """Whether the elapsed time counts from the midnight of a date beside it."""
        keys = self._sheet.keys
        if not {"time_s", "date"} <= keys.keys():
            return False
        most_s, least_s, plain = 0.0, np.inf, keys["time_s"].text.lower() != "time_s"
        against: set[int] = set()
        for chunk in self._sheet.chunks() if plain else ():
            seconds = self._seconds(chunk)
            self._findings.raise_any()
            date, within = chunk.keys["date"], seconds[seconds <= 86_400]
            most_s, least_s = within.max(initial=most_s), within.min(initial=least_s)
            against.update(date.voters[date.matches(_PAST_MIDNIGHT) | (seconds > 86_400)].tolist())
        if not plain or self._jury.enough(against):
            spare = keys["time_s" if self._hour_is_spare else "date"]
            self._findings.notes.append(f"ignored: {spare.text!r}")
            return False
        if least_s > 0 and most_s == 86_400 and self._options.stamp == "auto":
            self._findings.warn(
                f"{keys['time_s'].text!r} runs to 24 h and has no 0; if a time ends its "
                'interval, set tables.stamp = "end"'
            )
        return True

    def _times_in_headings(self) -> FloatArray | None:
        """Return the time of each column in a table with a row per day."""
        headings = self._sheet.values
        if not self.by_day:
            return None
        seconds = np.array([heading.of_day_s for heading in headings], float)
        if len(seconds) > 1 and seconds[-1] == 0:
            seconds[-1] = 86_400
        if not self.dated or not (np.diff(seconds) > 0).all() or seconds[-1] > 86_400:
            raise self._findings.error(
                "a table with times of day for headings needs a column 'date', and times that "
                "rise from left to right."
            )
        self.span_s = headings[0].span_s
        self.ends = seconds[0] > 0 and seconds[-1] == 86_400
        return seconds

    def _zone(self) -> tuple[str | None, float]:
        """Return the zone of the times without an offset, or else one offset for them all."""
        named = [heading for heading in self._sheet.keys.values() if heading.zone]
        if not named or not self.dated:
            return self._options.timezone, np.nan
        text, zone = named[0].text, named[0].zone.lower().replace("cet/cest", "cet/")
        if offset := re.fullmatch(r"(?:utc|gmt) ?([-+]) ?(\d\d?):?(\d\d)?", zone):
            minutes = int(offset[2]) * 60 + int(offset[3] or 0)
            return None, int(offset[1] + "60") * minutes * float(SECOND_US)
        if zone in ZONE_HOURS:
            if ZONE_HOURS[zone]:
                self._findings.warn(
                    f"{text!r} is read as UTC+{ZONE_HOURS[zone]} all year; if the times follow "
                    'daylight saving, map it to "time" in tables.columns and set tables.timezone'
                )
            return None, ZONE_HOURS[zone] * 3600.0 * SECOND_US
        if found := known_zone("Europe/Berlin" if zone == "cet/" else zone):
            return found, np.nan
        self._findings.warn(
            f"the zone in {text!r} is unknown, so its times are read as local; write it as in "
            "'(UTC+10)' or '(Australia/Sydney)'"
        )
        return self._options.timezone, np.nan

    def _column(self, chunk: Chunk) -> Column:
        """Return the column that gives the time, with a separate date joined to it."""
        columns = [chunk.keys[role] for role in self._form.roles]
        return replace(columns[-1], text=_joined([column.text for column in columns]))

    def _common_form(self) -> _Form:
        """The form that most of the first meters show, each in a sample of its own."""
        roles = [role for role in ("date", "time") if role in self._sheet.keys]
        size = _PANEL_PER_LIAR * self._jury.liars * self._sheet.rows_have_voters + 1
        samples: dict[int, dict[tuple[str, ...], None]] = {}
        for chunk in self._sheet.chunks():
            voters = chunk.keys[roles[0]].voters
            for voter in pc.unique(pa.array(voters)).to_pylist():
                if len(samples) < size:
                    samples.setdefault(voter, {})
                if voter in samples and len(samples[voter]) < _SAMPLE:
                    own = (chunk.keys[role].text.filter(voters == voter) for role in roles)
                    rows = zip(*(texts.to_pylist() for texts in own), strict=True)
                    samples[voter].update(dict.fromkeys(rows))
            if sum(len(sample) >= _SAMPLE for sample in samples.values()) == size:
                break
        forms = Counter(
            self._form_of(dict(zip(roles, map(pa.array, zip(*rows, strict=True)), strict=True)))
            for rows in (list(own)[:_SAMPLE] for own in sorted(samples.values(), key=len)[::-1])
        )
        return forms.most_common(1)[0][0]

    def _form_of(self, sample: dict[str, pa.Array]) -> _Form:
        roles = tuple(sample)
        if len(roles) > 1:
            named = self._sheet.keys["time"].word in TIME_WORDS
            spare = not named and matches(sample["time"], _NUMBER).all()
            if spare and matches(sample["date"], _PAST_MIDNIGHT).any():
                roles = ("date",)  # beside the number of a period, or its length
            elif not matches(sample["time"], _OF_DAY).any():
                roles = ("time",)
        texts = _joined([sample[role] for role in roles])
        compact = matches(texts, _COMPACT).all() and Written(texts).stamps("auto").valid.all()
        if compact or not matches(texts, _NUMBER).all():
            of_day = bool(matches(texts, _OF_DAY).all())
            return _Form(roles, of_day, _range_length_s(texts.to_pylist()))
        numbers = np.array([float(text.replace(",", ".")) for text in texts.to_pylist()])
        for per_second in (1, 1000):
            if _within(numbers / per_second, _UNIX_SECONDS).all():
                return _Form(roles, counts=True, per_second=per_second)
        step_days = np.diff(np.unique(numbers)).min(initial=np.inf)
        # Seconds from 29,000 on look like days too, but days have steps of an hour or less.
        fine = (numbers % 1).any() and not 1 / 20 < step_days < np.inf
        if not (_within(numbers, _EXCEL_DAYS).all() and (fine or self.by_day or self._hours)):
            return _Form(roles, counts=True)
        whole = step_days * DAY_US >= _WHOLE_SECONDS_STEP_US
        return _Form(roles, counts=True, tick_us=SECOND_US if whole else SECOND_US // 1000)

    def _written(self, texts: pa.Array) -> Written:
        if self._form.range_s is not None:
            texts = pc.replace_substring_regex(texts, f"{_UNTIL}{_CLOCK}$", "")
        if self.of_day:
            texts = pc.binary_join_element_wise("1970-01-01", texts, " ")
        return Written(texts)

    def _clock(self, column: Column) -> tuple[FloatArray, FloatArray]:
        if self._form.counts:
            return self._from_numbers(column)
        texts, rows = column.distinct()
        written, stated = self._written(texts), self._options.date_order
        order = self._order if stated == "auto" and written.open.any() else stated
        ambiguous = written.open & (" or " in order)
        if ambiguous.any():
            self._jury.excuse_cells(
                _first_of_each(ambiguous[rows], column),
                column,
                "is ambiguous: no date in the file shows what comes first. "
                f"Set date_order = {order} {_IN_TABLES}, or write dates as 2016-06-21.",
            )
            self._findings.raise_any()
        stamps = written.stamps(order)
        how = "" if stated == "auto" else f" when read {stated}"
        self._jury.excuse_cells(
            ~stamps.valid[rows],
            column,
            f"is not a date and time{how}. Write it as 2016-06-21 14:30:00, "
            "or give seconds in a column 'time_s'.",
        )
        self._jury.excuse_cells(
            (stamps.valid & ~stamps.known_zone)[rows],
            column,
            "has an unknown time zone. Write it as in +02:00.",
        )
        readable = stamps.valid & stamps.known_zone & ~ambiguous
        return np.where(readable, stamps.clock_us, np.nan)[rows], stamps.offset_us[rows]

    @cached_property
    def _order(self) -> str:
        """The order of the date's fields that the file shows, or those that it leaves open."""
        writers: dict[tuple[float, ...], set[int]] = {}
        for column in map(self._column, self._sheet.chunks()):
            texts, rows = column.distinct()
            written = self._written(texts)
            marks = written.has("mark", ".") + 2 * written.has("mark", "-")
            fields = np.column_stack([written.a, written.b, written.c, marks])
            distinct, day = np.unique(fields, axis=0, return_inverse=True)
            own = written.open[rows]
            for at, voters in pd.Series(column.voters[own]).groupby(day.ravel()[rows[own]]):
                writers.setdefault(tuple(distinct[at]), set()).update(voters.unique().tolist())
        shared = [date for date, voters in writers.items() if self._jury.enough(voters)]
        a, b, c, marks = np.array(shared or list(writers)).T
        day_first, month_first = (a > 12).any(), (b > 12).any()
        # In 24-06-21 either end may be the year. It is the end that changes less.
        if ((c >= 1) & (c <= 31)).all() and not month_first:
            firsts, lasts = len(set(a)), len(set(c))
            if lasts > firsts or (lasts == firsts and (marks == 2).any()):
                return '"year-first", "day-first" or "month-first"'
        # Dotted dates start with the day everywhere.
        if not (day_first or month_first) and ((marks != 1) & (a != b)).any():
            return '"day-first" or "month-first"'
        return "month-first" if month_first and not day_first else "day-first"

    def _from_numbers(self, column: Column) -> tuple[FloatArray, FloatArray]:
        """Read Excel's count of days, or Unix time in seconds or milliseconds, which is UTC."""
        numbers = self._numbers.read(column, finite=True)
        self._findings.raise_any()
        per_second, tick_us = self._form.per_second, self._form.tick_us
        clock_us = np.full(len(numbers), np.nan)
        if per_second:
            fits = _within(numbers / per_second, _UNIX_SECONDS)
            clock_us[fits] = np.rint(numbers[fits] * (SECOND_US / per_second))
        elif tick_us:
            fits = _within(numbers, _EXCEL_DAYS)
            days = numbers[fits] - _EXCEL_DAYS_TO_1970
            clock_us[fits] = np.rint(days * (DAY_US / tick_us)) * tick_us
        self._jury.excuse_cells(
            _first_of_each(np.isnan(clock_us) & ~np.isnan(numbers), column),
            column,
            "is a number without a unit. If the column counts seconds, name it 'time_s', and if "
            "hours 'time_h'; otherwise write dates as 2016-06-21 14:30:00.",
        )
        return clock_us, np.full(len(numbers), 0.0 if per_second else np.nan)


def _within(numbers: FloatArray, ends: tuple[float, float]) -> BoolArray:
    return (ends[0] <= numbers) & (numbers <= ends[1])


def _first_of_each(bad: BoolArray, column: Column) -> BoolArray:
    """Keep one bad cell for each voter, where one cure serves them all."""
    return bad & ~pd.MultiIndex.from_arrays([bad, column.voters]).duplicated() if bad.any() else bad


def _joined(columns: list[pa.Array]) -> pa.Array:
    """Put a date before its time. Excel's dates carry a midnight."""
    days = [pc.replace_substring(column, " 00:00:00", "") for column in columns[:-1]]
    return pc.binary_join_element_wise(*days, columns[-1], " ") if days else columns[-1]


def _range_length_s(texts: list[str]) -> float | None:
    """Return the length of intervals such as 12:00-12:15, or None if there are none.

    12:00-05:00 has an offset from UTC instead. An offset stays put as the time goes on, and it is
    a half or whole hour of at most 12.
    """
    found = [match for text in texts if (match := _RANGE.search(text))]
    if not found or len(found) < len(texts) / 2:
        return None
    pairs = {(int(m[1]) * 60 + int(m[2]), int(m[4]) * 60 + int(m[5])) for m in found}
    lengths = Counter((end - begin) % 1440 * 60 for begin, end in pairs)
    length_s, count = lengths.most_common(1)[0]
    no_offset = any(m[3] != "-" for m in found) or any(e > 720 or e % 30 for _, e in pairs)
    moves = count > len(pairs) / 2 and (count > 1 or "T" not in found[0].string)
    return (
        float(length_s or 86_400)
        if no_offset or (moves and 0 < length_s <= _LONGEST_RANGE_S)
        else None
    )
