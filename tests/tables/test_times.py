"""Dates, zones and daylight saving."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from numpy.testing import assert_array_equal

from feederguard.errors import FeederguardWarning, TableError

AUTUMN = datetime(2016, 10, 29, 22, tzinfo=UTC)  # Berlin's clocks go back three hours later
SPRING = datetime(2016, 3, 26, 22, tzinfo=UTC)


def stamped(*stamps):
    return "time;bus;vm_pu\n" + "".join(f"{stamp};3;1\n" for stamp in stamps)


def log(start, step_s=900, hours=6, zone="Europe/Berlin"):
    """Rows of (local time, bus, reading), whose readings count the steps."""
    return [
        ((start + timedelta(seconds=step * step_s)).astimezone(ZoneInfo(zone)), bus, step)
        for step in range(hours * 3600 // step_s)
        for bus in (3, 5)
    ]


def written(rows, form="%d.%m.%Y %H:%M"):
    return "time,bus,vm_pu,p_mw\n" + "".join(f"{t:{form}},{bus},1,{p}\n" for t, bus, p in rows)


def check(table, rows, step_s=900):
    steps = range(max(step for *_, step in rows) + 1)
    assert table.start == min(rows, key=lambda row: row[2])[0].replace(tzinfo=None)
    assert_array_equal(table.time_s, [step * step_s for step in steps])
    assert_array_equal(table.values["p_mw"][:, 1], steps)


@pytest.mark.parametrize(
    "stamps",
    [
        ("2016-06-21T23:45:00", "2016-06-22"),
        ("2016-06-21 23:45:00.000", "2016-06-21 24:00"),
        ("2016/6/21 23:45", "2016/6/22 0:00"),
        ("20160621T234500", "20160622T0000"),
        ("21.06.2016 23:45", "22.6.16 00:00"),
        ("21/06/2016 23:45", "22/06/2016 00:00"),
        ("6/21/2016 11:45 PM", "6/22/2016 12:00:00 AM"),
        ("21-Jun-2016 23:45", "Wed, June 22, 2016 00:00"),
        ("42542.98958", "42543"),
        ("42542,989583333", "42543"),
        ("1466552700", "1466553600"),
        ("1466552700000", "1466553600000"),
        ("2016-06-21T23:45+02:00", "2016-06-21T22:00Z"),
        ("2016-06-21 23:45 CEST", "2016-06-21 18:30 UTC-0330"),
    ],
)
def test_spellings_of_a_time(read, stamps):
    table = read(stamped(*stamps[::-1]))
    assert (table.start, table.time_s.tolist()) == (datetime(2016, 6, 21, 23, 45), [0, 900])


def test_seconds_are_as_written(read):
    table = read("time_s,3\n600.5,1\n-0.25,1")
    assert (table.start, table.time_s.tolist()) == (None, [-0.25, 600.5])


def test_day_or_month_first(read):
    text = stamped("01/02/2016 00:00")
    with pytest.raises(TableError, match=r"line 2: '01/02/2016 00:00'.*ambiguous.*date_order"):
        read(text)
    assert read(text, date_order="day-first").start == datetime(2016, 2, 1)
    assert read(text, date_order="month-first").start == datetime(2016, 1, 2)
    assert read(stamped("01.02.2016")).start == datetime(2016, 2, 1)
    assert read(stamped("01/02/2016", "01/13/2016")).start == datetime(2016, 1, 2)
    with pytest.raises(TableError, match=r"line 3: .*not a date"):
        read(stamped("13/01/2016", "01/14/2016"))


@pytest.mark.parametrize(
    "stamp", ["", "soon", "2016-02-30", "2016-13-01", "2016-06-21 25:00", "12:00", "9999-01-01"]
)
def test_not_a_time(read, stamp):
    with pytest.raises(TableError, match=r"line 3: .*is not a date and time"):
        read(stamped("2016-06-21", stamp))


@pytest.mark.parametrize("stamps", [(0, 60), (43200, 43260), (43200, 43200.5)])
def test_seconds_under_time_are_not_taken_for_excel_days(read, stamps):
    with pytest.raises(TableError, match="name it 'time_s'"):
        read(stamped(*stamps))


def test_zones(read):
    assert read(stamped("2016-06-21T10:00Z"), timezone="europe/berlin").start.hour == 12
    assert read("Time (UTC),3\n2016-06-21 10:00,1", timezone="Europe/Berlin").start.hour == 12
    mixed = stamped("2016-06-21T10:00Z", "2016-06-21 12:01")
    assert read(mixed, timezone="Europe/Berlin").time_s.tolist() == [0, 60]
    with pytest.raises(TableError, match=r"line 3: .*no UTC offset.*timezone"):
        read(mixed)
    with pytest.raises(TableError, match="unknown time zone"):
        read(stamped("2016-06-21 10:00 IST"))


@pytest.mark.parametrize("start", [AUTUMN, SPRING])
def test_offsets_settle_rows_in_any_order(read, start):
    rows = log(start)
    check(read(written(rows[1::2] + rows[::2][::-1], "%Y-%m-%d %H:%M%z")), rows)


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("step_s", [900, 3600])
@pytest.mark.parametrize("order", ["by time", "by bus", "newest first"])
def test_repeated_hour(read, timezone, step_s, order):
    rows = log(AUTUMN, step_s)
    orders = {"by time": rows, "by bus": rows[::2] + rows[1::2], "newest first": rows[::-1]}
    check(read(written(orders[order]), timezone=timezone), rows, step_s)


def test_repeated_hour_in_america(read):
    rows = log(datetime(2016, 11, 6, 3, tzinfo=UTC), zone="America/New_York")
    check(read(written(rows)), rows)


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
def test_meter_that_missed_the_first_of_the_two_hours(read, timezone):
    rows = [row for row in log(AUTUMN) if not (row[1] == 5 and 8 <= row[2] < 12)]
    table = read(written(rows), timezone=timezone)
    check(table, rows)
    assert_array_equal(table.values["p_mw"][12:, 2], range(12, 24))


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
def test_file_that_ends_in_the_second_of_the_two_hours(read, timezone):
    rows = log(AUTUMN)[:28]
    check(read(written(rows), timezone=timezone), rows)


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
def test_repeated_hour_sorted_by_the_clock_is_ambiguous(read, timezone):
    rows = sorted(log(AUTUMN), key=lambda row: row[0].replace(tzinfo=None))
    with pytest.raises(TableError, match="UTC offsets"):
        read(written(rows), timezone=timezone)


def test_duplicates_are_not_taken_for_daylight_saving(read, said):
    stray = [f"2016-10-30 {t}" for t in ("01:45", "02:00", "02:15", "02:15", "02:30", "03:00")]
    with pytest.raises(TableError, match="duplicate"):
        read(stamped(*stray))
    assert len(read(written(log(AUTUMN)).replace(".10.", ".08.")).time_s) == 20
    assert "8 readings with two different values" in said()


def test_skipped_hour(read):
    rows = log(SPRING)
    check(read(written(rows), timezone="Europe/Berlin"), rows)
    with pytest.warns(FeederguardWarning, match="daylight saving.*timezone"):
        assert read(written(rows)).time_s[-1] == 23 * 900 + 3600
    with pytest.raises(TableError, match="does not exist in Europe/Berlin"):
        read(stamped("2016-03-27 02:30"), timezone="Europe/Berlin")
