"""Each row's time, from whichever columns give it. One reading holds for the whole file."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feederguard._base.arrays import FloatArray
from feederguard.tables.files.cells import Chunk, Column, matches
from feederguard.tables.files.numbers import NumberReader, scaled
from feederguard.tables.files.sheets import Sheet
from feederguard.tables.model import TableOptions, known_zone
from feederguard.tables.spellings import TIME_WORDS
from feederguard.tables.times.dates import DAY_US, SECOND_US, ZONE_HOURS, Written

_SAMPLE = 50  # different texts that show how a file writes its times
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


class TimeReader:
    """Reads the time of each value.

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
        self._hours = self._has_hours()
        elapsed = "time_s" in sheet.keys and not self._hour_is_spare
        self.dated = self._hours or not (elapsed or sheet.header.counts_rows)
        self._sample = self._sample_texts() if self.dated else pa.array([], pa.string())
        self.of_day = self.dated and bool(matches(self._sample, _OF_DAY).all())
        self.span_s = _range_length_s(self._sample.to_pylist())
        self._ranges = self.span_s is not None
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

    @property
    def by_day(self) -> bool:
        return self._columns_s is not None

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
                time = time + np.rint(self._seconds(chunk) * SECOND_US)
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
        for chunk in self._sheet.chunks() if plain else ():
            seconds = self._seconds(chunk)
            self._findings.raise_any()
            most_s, least_s = max(most_s, seconds.max()), min(least_s, seconds.min())
            plain &= not chunk.keys["date"].matches(_PAST_MIDNIGHT).any()
        if not plain or most_s > 86_400:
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
        if all(heading.of_day_s is None for heading in headings):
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
        date, time = chunk.keys.get("date"), chunk.keys.get("time")
        if time is None:
            return chunk.keys["date"]
        spare = time.heading.word not in TIME_WORDS and time.matches(_NUMBER).all()
        if date and spare and date.matches(_PAST_MIDNIGHT).any():
            return date  # the number of a period, or its length
        if date is None or not time.matches(_OF_DAY).any():
            return time
        day = pc.replace_substring(date.text, " 00:00:00", "")  # Excel's dates carry a midnight
        return replace(time, text=pc.binary_join_element_wise(day, time.text, " "))

    def _all_texts(self) -> Iterator[pa.Array]:
        return (pc.unique(self._column(chunk).text) for chunk in self._sheet.chunks())

    def _sample_texts(self) -> pa.Array:
        sample = pa.array([], pa.string())
        for texts in self._all_texts():
            sample = pc.unique(pa.concat_arrays([sample, texts]))
            if len(sample) >= _SAMPLE:
                break
        return sample[:_SAMPLE]

    def _written(self, texts: pa.Array) -> Written:
        if self._ranges:
            texts = pc.replace_substring_regex(texts, f"{_UNTIL}{_CLOCK}$", "")
        if self.of_day:
            texts = pc.binary_join_element_wise("1970-01-01", texts, " ")
        return Written(texts)

    @cached_property
    def _counts(self) -> bool:
        """Whether the times are counts of days or seconds, and not dates such as 2016062122."""
        compact = matches(self._sample, _COMPACT).all()
        if compact and Written(self._sample).stamps("auto").valid.all():
            return False
        return bool(matches(self._sample, _NUMBER).all())

    def _clock(self, column: Column) -> tuple[FloatArray, FloatArray]:
        if self._counts:
            return self._from_numbers(column)
        texts, rows = column.distinct()
        written, stated = self._written(texts), self._options.date_order
        order = self._order if stated == "auto" and written.open.any() else stated
        if " or " in order:
            row = int(np.argmax(written.open[rows]))
            raise self._findings.error(
                f"{column.show(row)} is ambiguous: no date in the file shows what comes first. "
                f"Set date_order = {order} {_IN_TABLES}, or write dates as 2016-06-21.",
                int(column.lines[row]),
            )
        stamps = written.stamps(order)
        how = "" if stated == "auto" else f" when read {stated}"
        self._findings.report(
            ~stamps.valid[rows],
            column,
            f"is not a date and time{how}. Write it as 2016-06-21 14:30:00, "
            "or give seconds in a column 'time_s'.",
        )
        self._findings.report(
            (stamps.valid & ~stamps.known_zone)[rows],
            column,
            "has an unknown time zone. Write it as in +02:00.",
        )
        return stamps.clock_us[rows].astype(float), stamps.offset_us[rows]

    @cached_property
    def _order(self) -> str:
        """The order of the date's fields that the file shows, or those that it leaves open."""
        dates: set[tuple[float, ...]] = set()
        for written in map(self._written, self._all_texts()):
            marks = written.has("mark", ".") + 2 * written.has("mark", "-")
            fields = np.column_stack([written.a, written.b, written.c, marks])[written.open]
            dates.update(map(tuple, np.unique(fields, axis=0)))
        a, b, c, marks = np.array(list(dates)).T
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

    @cached_property
    def _step_days(self) -> float:
        """The least difference between the sample's numbers; NaN if they cannot count days."""
        numbers = np.array(pc.replace_substring(self._sample, ",", ".").cast(pa.float64()))
        step = np.diff(np.unique(numbers)).min(initial=np.inf)
        if self.by_day or self._hours:
            return step
        # Seconds from 29,000 on look like days too, but days have steps of an hour or less.
        return step if (numbers % 1).any() and not 1 / 20 < step < np.inf else np.nan

    def _from_numbers(self, column: Column) -> tuple[FloatArray, FloatArray]:
        """Read Excel's count of days, or Unix time in seconds or milliseconds, which is UTC."""
        numbers = self._numbers.read(column, finite=True)
        self._findings.raise_any()
        low, high = numbers.min(), numbers.max()
        for per_second in (1, 1000):
            if _UNIX_SECONDS[0] <= low / per_second and high / per_second <= _UNIX_SECONDS[1]:
                return np.rint(numbers * (SECOND_US / per_second)), np.zeros(len(numbers))
        if not (_EXCEL_DAYS[0] <= low and high <= _EXCEL_DAYS[1] and self._step_days > 0):
            raise self._findings.error(
                f"{column.show(0)} is a number without a unit. If the column counts seconds, "
                "name it 'time_s', and if hours 'time_h'; otherwise write dates as "
                "2016-06-21 14:30:00.",
                int(column.lines[0]),
            )
        whole = self._step_days * DAY_US >= _WHOLE_SECONDS_STEP_US
        tick_us = SECOND_US if whole else SECOND_US // 1000
        ticks = np.rint((numbers - _EXCEL_DAYS_TO_1970) * (DAY_US / tick_us))
        return ticks * tick_us, np.full(len(numbers), np.nan)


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
