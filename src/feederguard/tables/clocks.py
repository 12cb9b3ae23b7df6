"""From what the clock read to true elapsed time, across time zones and daylight saving."""

from __future__ import annotations

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.errors import warn
from feederguard.tables.cells import Column, Sheet
from feederguard.tables.dates import DAY_US, HOUR_US, SECOND_US, Stamps

# One zone for each widespread rule of daylight saving, tried when a file names no zone.
_RULES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_NO_SUCH_TIME = np.iinfo(np.int64).min  # pandas' NaT
_SET_ZONE = 'timezone (such as "Europe/Berlin") in the scenario\'s [tables]'


def elapsed(
    sheet: Sheet, column: Column, stamps: Stamps, meters: IntArray, timezone: str | None
) -> tuple[FloatArray, datetime]:
    """Return each row's seconds since the first instant, and the local time of that instant."""
    clock_us = stamps.clock_us
    naive = np.isnan(stamps.offset_us)
    utc_us = clock_us - np.nan_to_num(stamps.offset_us).astype(np.int64)
    if timezone is not None:
        found_us, unsure = _to_utc(clock_us[naive], meters[naive], timezone)
        utc_us[naive] = found_us
        unresolved = np.zeros_like(naive)
        unresolved[naive] = unsure
        sheet.report(
            utc_us == _NO_SUCH_TIME,
            column,
            f"does not exist in {timezone}: the clocks skipped that hour. Correct the row, or "
            "the timezone in the scenario's [tables].",
        )
        sheet.report(
            unresolved,
            column,
            f"happened twice in {timezone}, when the clocks went back, and the order of the rows "
            "does not show which is meant. Add UTC offsets, as in 02:30+02:00.",
        )
    elif naive.all():
        utc_us = _without_zone(clock_us, meters, sheet.problems.source)
    else:
        sheet.report(
            naive, column, f"has no UTC offset, but other rows do. Add one, or set {_SET_ZONE}."
        )
    sheet.problems.raise_any()
    first = int(np.argmin(utc_us))
    epoch = datetime(1970, 1, 1, tzinfo=UTC)
    start = epoch + timedelta(microseconds=int((utc_us if timezone else clock_us)[first]))
    if timezone:
        start = start.astimezone(ZoneInfo(timezone))
    return (utc_us - utc_us[first]) / SECOND_US, start.replace(tzinfo=None)


def _instants(clock_us: IntArray, zone: str) -> tuple[IntArray, IntArray]:
    """The earlier and the later instant of each clock time; they differ in a repeated hour."""
    rows, distinct = pd.factorize(clock_us)
    times = pd.DatetimeIndex(distinct.astype("datetime64[us]"))
    summer, winter = (
        times.tz_localize(zone, ambiguous=np.full(len(times), dst), nonexistent="NaT").asi8[rows]
        for dst in (True, False)
    )
    return np.minimum(summer, winter), np.maximum(summer, winter)


def _to_utc(clock_us: IntArray, meters: IntArray, zone: str) -> tuple[IntArray, BoolArray]:
    """Return the instants, and the rows of a repeated hour that their order does not settle."""
    early_us, late_us = _instants(clock_us, zone)
    unsure = early_us != late_us
    if not unsure.any():
        return early_us, unsure
    utc_us = early_us.copy()
    for day in np.unique(clock_us[unsure] // DAY_US):
        repeated = unsure & (clock_us // DAY_US == day)
        near = np.flatnonzero(np.abs(clock_us - clock_us[repeated][0]) < DAY_US)
        by_meter = [near[rows] for rows in pd.Series(near).groupby(meters[near]).indices.values()]
        # A file in order of time settles even a meter that reported in only one of the two hours.
        for rows in [near, *by_meter]:
            if not unsure[rows].any():
                continue
            orders = [
                (ordered, instants)
                for ordered in (rows, rows[::-1])
                if (instants := _rising(early_us[ordered], late_us[ordered], meters[ordered]))
                is not None
            ]
            if orders:
                ordered, instants = orders[0]
                utc_us[ordered], unsure[ordered] = instants, False
    return utc_us, unsure


def _rising(early_us: IntArray, late_us: IntArray, meters: IntArray) -> IntArray | None:
    """Choose between the instants so that time never runs back, if the rows show how."""
    repeated = np.flatnonzero(early_us != late_us)
    clock_us = early_us[repeated]
    again = pd.MultiIndex.from_arrays([clock_us, meters[repeated]]).duplicated()
    turns = np.flatnonzero(np.diff(clock_us, prepend=clock_us[0]) < 0)
    if not len(turns):  # hourly readings repeat a time without going back
        turns = np.flatnonzero(again)
    before, after = repeated[0] > 0, repeated[-1] < len(early_us) - 1
    if len(turns):
        turn = repeated[turns[0]]
    elif before != after:  # the rows end in the first of the two hours, or begin in the second
        turn = len(early_us) if before else 0
    else:
        return None
    instants = np.concatenate([early_us[:turn], late_us[turn:]])
    distinct = not pd.MultiIndex.from_arrays([instants, meters]).has_duplicates
    return instants if distinct and (np.diff(instants) >= 0).all() else None


def _longest_us(times_us: IntArray) -> int:
    return int(np.diff(np.unique(times_us)).max(initial=0))


def _without_zone(clock_us: IntArray, meters: IntArray, source: str) -> IntArray:
    """Take the clock at its word, unless it repeats just the hour that some zone repeats."""
    distinct_us = np.unique(clock_us)
    steps_us = np.diff(distinct_us)
    twice = pd.MultiIndex.from_arrays([clock_us, meters]).duplicated()
    twice_us = np.unique(clock_us[twice])
    gaps = np.flatnonzero(steps_us == HOUR_US + np.median(steps_us)) if len(steps_us) else steps_us
    for zone in _RULES if len(twice_us) or len(gaps) else ():
        early_us, late_us = _instants(distinct_us, zone)
        if (early_us == _NO_SUCH_TIME).any():
            continue
        if len(twice_us):
            if np.isin(twice_us, distinct_us[early_us != late_us]).all():
                utc_us, unsure = _to_utc(clock_us, meters, zone)
                # A row that was merely entered twice would tear a gap of an hour into the data.
                near = np.abs(clock_us - twice_us[0]) <= 2 * HOUR_US
                if not unsure.any() and _longest_us(utc_us[near]) <= _longest_us(clock_us[near]):
                    return utc_us
        elif len(skips := gaps[np.diff(early_us)[gaps] < steps_us[gaps]]):
            warn(
                f"{source}: an hour is missing after "
                f"{pd.Timestamp(distinct_us[skips[0]], unit='us')}, when daylight saving begins. "
                f"It is read as a gap. If the clocks changed, set {_SET_ZONE}."
            )
            break
    return clock_us
