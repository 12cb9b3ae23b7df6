"""Dates and times as they are written, before any time zone is applied."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.tables.files.cells import to_mask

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
    (r"^(\d{4})(\d\d)(\d\d)[t ]?(\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[t ]?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5"),
    (r"^(\d{4})(\d\d)(\d\d)(\d\d)$", r"\1-\2-\3 \4:00"),
    (r"^(\d{4})(\d\d)(\d\d)($| )", r"\1-\2-\3\4"),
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
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_YEARS = (1900, 2200)


@dataclass(frozen=True)
class Stamps:
    """For each text, the clock's reading since 1970, and its offset from UTC or NaN."""

    clock_us: IntArray
    offset_us: FloatArray
    valid: BoolArray
    known_zone: BoolArray


class Written:
    """Texts split into the fields of a date and time. `a`, `b` and `c` are the date's."""

    def __init__(self, texts: pa.Array) -> None:
        texts = pc.replace_substring_regex(pc.utf8_lower(texts), "[\\s\u00a0\u202f]+", " ")
        self._parts = pc.extract_regex(texts, _STAMP)
        if self._parts.null_count:
            for pattern, replacement in _REWRITES:
                texts = pc.replace_substring_regex(texts, pattern, replacement)
            self._parts = pc.extract_regex(texts, _STAMP)
        self.a, self.b, self.c = (self._number(name) for name in "abc")
        self.open = (self.a > 0) & (self.a < 100)
        """Which dates do not begin with a year of four digits."""

    def has(self, name: str, value: str) -> BoolArray:
        return to_mask(pc.equal(pc.struct_field(self._parts, name), value))

    def _number(self, name: str) -> FloatArray:
        """One field of every stamp, 0 where it is absent."""
        text = pc.replace_substring(pc.struct_field(self._parts, name).fill_null(""), ",", ".")
        return np.array(pc.utf8_lpad(text, 1, "0").cast(pa.float64()))

    def stamps(self, order: str) -> Stamps:
        """Read them, with `order` for the open dates."""
        a, b, c = self.a, self.b, self.c
        fields = {"month-first": (c, a, b), "year-first": (a, b, c)}.get(order, (c, b, a))
        year, month, day = np.where(self.open, fields, (a, b, c))
        century = np.where(year < 69, 2000, 1900)  # as POSIX reads two digits
        year = np.where(self.open & (year < 100), year + century, year)
        hour, minute, second = (self._number(name) for name in ("hour", "minute", "second"))
        morning, afternoon = self.has("half", "a"), self.has("half", "p")
        valid = ~(morning | afternoon) | (hour <= 12)
        hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
        of_day_us = np.rint((hour * 3600 + minute * 60 + second) * SECOND_US).astype(np.int64)
        months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (day - 1).astype(np.int64)
        valid &= (year >= _YEARS[0]) & (year <= _YEARS[1]) & (month >= 1) & (month <= 12)
        valid &= days.astype("datetime64[M]") == months
        valid &= (minute < 60) & (second < 60) & (of_day_us <= DAY_US)  # meters write 24:00
        offset_us, known_zone = self._offsets()
        return Stamps(days.astype(np.int64) * DAY_US + of_day_us, offset_us, valid, known_zone)

    def _offsets(self) -> tuple[FloatArray, BoolArray]:
        """Return each offset from UTC, NaN if there is none, and whether the zone is valid."""
        named = np.full(len(self.a), np.nan)
        for zone, hours in ZONE_HOURS.items():
            named[self.has("zone", zone)] = hours
        sign = self.has("sign", "+").astype(int) - self.has("sign", "-")
        written = self._number("hours") + self._number("minutes") / 60
        known = (self.has("zone", "") | ~np.isnan(named)) & (written < 24)
        return np.rint(np.where(sign != 0, sign * written, named) * HOUR_US), known
