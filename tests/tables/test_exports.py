"""Meter ids, energies, flags and times as utilities export them. All values are invented."""

from datetime import datetime, time, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tables.test_formats import workbook

from feederguard.errors import ScenarioError, TableError
from feederguard.tables import Buses, TableOptions, accounts, read_bounds, read_profiles

NAN = np.nan
NOON = datetime(2016, 6, 21, 12)


def quarters(heading, *cells):
    """Bus 8, every quarter of an hour from noon."""
    rows = (f"{NOON + timedelta(minutes=15 * k)},8,{cell}\n" for k, cell in enumerate(cells))
    return f"time,meter,{heading}\n" + "".join(rows)


def kw(table, column=0):
    return 1000 * table.values["p_mw"][:, column]


@pytest.mark.parametrize(
    ("heading", "cell", "expected_kw"),
    [
        ("P [kWh]", "0.25", 1),
        ("Energy (Wh)", "250", 1),
        ("Consumption [kWh]", "0.25", 1),
        ("P- [kW]", "3.0", -3),
        ("P [kW] -", "3.0", -3),
        ("-P [kW]", "3.0", -3),
        ("Export [kWh]", "0.5", -2),
        ("Export [kW]", "-3", -3),
        ("P+ [kW],P- [kW]", "0.0,3.0", -3),
        ("A+ (kWh),A- (kWh)", "0.5,0.25", 1),
        ("import_kwh,export_kwh", "0.5,0.25", 1),
        ("1-0:1.29.0 [kWh],1-0:2.29.0 [kWh]", "0.5,0.25", 1),
        ("P L1 [kW],P L2 [kW],P L3 [kW]", "1,2,4", 7),
        ("P [kW],P L1 [kW],Energy [kWh]", "5,2,9", 5),
        ("Direction,Energy [kWh]", "export,0.5", -2),
        ("Channel,Value,Unit", "P+,1500,W", 1.5),
    ],
)
def test_power_from_energy_and_direction(read, said, heading, cell, expected_kw):
    table = read(quarters(heading, cell, cell), read_profiles)
    assert table.start == NOON
    assert_allclose(kw(table), [expected_kw] * 2)


@pytest.mark.parametrize("heading", ["1.8.0 [kWh]", "Register [kWh]", "Meter reading (kWh)"])
@pytest.mark.parametrize("stamp", ["start", "end"])
def test_register(read, said, heading, stamp):
    text = quarters(heading, 5000, 5000.25, "", 5001.25, 0.5, 1.25)
    table = read(text, read_profiles, stamp=stamp)
    assert (table.start, table.time_s.tolist()) == (NOON, [0, 900, 2700, 3600])
    assert_allclose(kw(table), [1, 2, NAN, 3])
    assert "runs backwards 1 time" in said()


def test_register_gives_no_reading_across_a_gap(read):
    text = quarters("U [V],1.8.0 [kWh]", "231,7", "231,7.25", "231,", "231,8", "231,9", "231,9")
    assert_allclose(kw(read(text)), [1, NAN, NAN, 4, 0, NAN])


def test_register_whose_heading_does_not_say_so(read):
    text = quarters("Energy [kWh]", 5000, 5000.25, 5000.75)
    with pytest.raises(TableError, match=r'only rise.*energy = "cumulative"'):
        read(text, read_profiles)
    assert_allclose(kw(read(text, read_profiles, energy="cumulative")), [1, 2])
    assert_allclose(kw(read(text, read_profiles, energy="interval"))[0], 20_000)


def test_stamp_starts_or_ends_its_interval(read):
    text, earlier = quarters("kWh", 0.5, 0.25), NOON - timedelta(minutes=15)
    assert 'tables.stamp = "end"' in read(text, read_profiles).understood[-1]
    assert read(text, read_profiles, stamp="end").start == earlier
    assert read(text.replace("time", "Interval End"), read_profiles).start == earlier
    assert read(text, read_profiles, columns={"time": "interval end"}).start == earlier
    with pytest.raises(TableError, match="step_s"):
        read(quarters("kWh", 0.5), read_profiles)
    assert_allclose(kw(read(quarters("kWh", 0.5), read_profiles, step_s=1800)), [1])


def test_each_meter_has_its_own_interval(read):
    rows = [f"{t},{bus},1\n" for bus, step in ((8, 900), (3, 1800)) for t in range(0, 9000, step)]
    table = read("time_s,bus,kWh\n" + "".join(rows), read_profiles)
    assert_allclose([kw(table, 0)[0], kw(table, 1)[0]], [4, 2])


def test_missing_part_of_a_sum_is_not_taken_for_zero(read, said):
    assert_allclose(kw(read(quarters("P+ [kW],P- [kW]", "1,3", "1,"), read_profiles)), [-2, NAN])
    assert "1 power read as missing" in said()


def test_row_per_day(read):
    """Ausgrid's layout: general and controlled load and generation, in kWh up to each time."""
    times = [f"{k // 2 % 24}:{k % 2 * 30:02}" for k in range(1, 49)]
    kwh = np.random.default_rng(0).integers(0, 900, (2, 3, 48)) / 1000
    header = ["Customer", "Generator Capacity", "Postcode", "Consumption Category", "date"]
    rows = [
        [7, 1.5, 2076, category, f"{day + 1}-Jul-10", *kwh[day, k].tolist(), "NA" * day]
        for day in range(2)
        for k, category in enumerate(["GC", "CL", "GG"])
    ]
    lines = [["Half-hour data. Read the notes first."], [*header, *times, "Row Quality"], *rows]
    in_excel = [*header, *(time(*map(int, t.split(":"))) for t in times), "Row Quality"]
    text = "\n".join(",".join(map(str, line)) for line in lines)
    for content in (text, workbook(data=[in_excel, *rows])):
        table = read(content, read_profiles, meters="meter,bus\n7,Müller")
        assert table.start == datetime(2010, 7, 1)
        assert_array_equal(table.time_s, np.arange(96) * 1800)
        assert_allclose(kw(table, 1), 2 * (kwh[:, 0] + kwh[:, 1] - kwh[:, 2]).ravel(), atol=1e-12)


def test_row_per_day_needs_a_unit(read):
    text = "meter,date,00:00,06:00,12:00,18:00\n8,2016-06-21,6,12,18,24"
    with pytest.raises(TableError, match=r"tables\.unit"):
        read(text, read_profiles)
    table = read(text, read_profiles, unit="kWh")
    assert table.start == datetime(2016, 6, 21)
    assert_allclose(kw(table), [1, 2, 3, 4])


def test_long_table_of_half_hours(read, said):
    """Low Carbon London's layout, with a repeated row and a Null between two half hours."""
    text = "LCLid,stdorToU,DateTime,KWH/hh (per half hour) \n" + "".join(
        f"{meter},Std,2013-01-01 {at}.0000000, {kwh} \n"
        for meter, at, kwh in [
            ("MAC000002", "00:00:00", 0.2),
            ("MAC000002", "00:00:00", 0.2),
            ("MAC000002", "00:30:00", 0.1),
            ("MAC000002", "00:37:27", "Null"),
            ("MAC000002", "01:00:00", 0.4),
            ("MAC000003", "00:00:00", 9),
        ]
    )
    with pytest.raises(TableError, match=r"'MAC000002'.*tables\.meters"):
        read(text, read_profiles)
    table = read(text, read_profiles, meters="Meter ID;Bus\nmac000002;8")
    assert_allclose(kw(table), [0.4, 0.2, NAN, 0.8])
    assert np.isnan(table.values["p_mw"][:, 1:]).all()
    assert "'MAC000003' are not read" in said()


@pytest.mark.parametrize("form", ["csv", "semicolons", "excel"])
def test_column_per_house_without_header(read, said, form):
    """ENWL's layout."""
    rows = [[0.5, 0.25, 1.5, 9.5], [0.75, 0.5, 2.5, 9.5]]
    text = "\n".join(",".join(map(str, row)) for row in rows)
    german = text.replace(",", ";").replace(".", ",")
    content = {"csv": text, "semicolons": german, "excel": workbook(data=rows)}[form]
    with pytest.raises(TableError, match=r"tables\.step_s"):
        read(content, read_profiles)
    options = {"start": NOON, "step_s": 300, "unit": "kW"}
    table = read(content, read_profiles, **options)
    assert (table.start, table.time_s.tolist()) == (NOON, [0, 300])
    assert_allclose(1000 * table.values["p_mw"], np.array(rows)[:, :3])
    assert "4 columns for 3 customers" in said()
    table = read(content, read_profiles, meters="meter,bus\n4,3\n1,3", **options)
    assert_allclose(1000 * table.values["p_mw"], [[NAN, 10, NAN], [NAN, 10.25, NAN]])


def test_rows_without_times(read):
    table = read("5,Café\n1,2\n3,4", read_profiles, step_s=60, unit="kW")
    assert_allclose(1000 * table.values["p_mw"], [[2, NAN, 1], [4, NAN, 3]])
    with pytest.raises(TableError, match="line 3: an empty row"):
        read("0.5\n\n0.7", read_profiles, step_s=60)


def test_table_of_meters(read):
    meters = "meter,bus\n3,8\n8,3"
    assert_array_equal(read("time_s,meter,vm_pu\n0,3,1", meters=meters).values["vm_pu"][0, 0], 1)
    assert_array_equal(read("time_s,bus,vm_pu\n0,3,1", meters=meters).values["vm_pu"][0, 1], 1)
    assert_array_equal(read("time_s,3\n0,1", meters=meters).values["vm_pu"][0, 0], 1)
    bounds = "meter,p_min_kw,p_max_kw,q_min_kvar,q_max_kvar\na,0,1,0,1\nb,0,2,0,1"
    assert read(bounds, read_bounds, meters="meter,bus\na,8\nb,8")["p_max_mw"][0] == 0.003
    for wrong, message in [
        ("meter,bus\na,4", r"meters\.csv, line 2: '4' under 'bus' is not a customer"),
        ("meter,bus\na,3\nA,5", "line 3: the meter 'A' is at bus 3 and at bus 5"),
        ("bus,phase\n3,a", "no column meter"),
        ("meter,bus\na,3", "no row is left"),
    ]:
        with pytest.raises(TableError, match=message):
            read("time_s,meter,vm_pu\n0,3,1", meters=wrong)


def test_id_that_may_be_no_bus_is_pointed_out(read, said):
    read("time_s,Meter ID,vm_pu\n0,3,1")
    assert not said()
    read("time_s,Meter ID,vm_pu\n0,003,1")
    assert "'003' under 'Meter ID' is taken for bus 3" in said()
    read("time_s,meter,vm_pu\n0,2,1", buses=Buses(np.array([1, 2]), ["2", "3"], np.full(2, 0.4)))
    assert "also a name at bus 1" in said()


def test_map_of_columns(read, said):
    text = "Zeit;Zähler;Spannung;Bezug HT;Bezug NT;Rest [kW]\n21.06.2016 12:00;8;404;1;2;3"
    columns = {"zeit": "time", "Zähler": "bus", "Spannung": "vm_v", "Rest [kW]": "ignore"}
    table = read(text, columns=columns | dict.fromkeys(["Bezug HT", "Bezug NT"], "import_kw"))
    assert_allclose([table.values["vm_pu"][0, 0], kw(table)[0]], [1.01, 3])
    assert not said()
    wide = read("time_s,Pump\n0,2", read_profiles, columns={"Pump": "House B [kW]"})
    assert_allclose(kw(wide, 2), [2])
    with pytest.raises(TableError, match=r"tables\.columns.*'Spannung'.*'volage_v'"):
        read(text, columns=columns | {"Spannung": "volage_v"})
    with pytest.raises(ScenarioError, match=r"tables\.unit"):
        TableOptions(unit="horsepower")


def test_quality_flags(read, said):
    text = quarters("U [V],Status", "404,OK", "-,MISSING", "n.a.,invalid", "404,E", "404,7")
    assert_allclose(read(text).values["vm_pu"][:, 0], [1.01, NAN, NAN, NAN, 1.01])
    warned = said()
    assert "3 lines marked" in warned
    assert "'7' under 'Status' are unknown" in warned
    assert_allclose(read(text, valid_flags=["e", 7]).values["vm_pu"][:, 0], [NAN] * 3 + [1.01] * 2)
    assert not said()


def test_time_with_only_an_empty_cell_is_a_step(read):
    assert read("time_s,bus,vm_pu\n0,8,1\n900,3,").time_s.tolist() == [0, 900]


def test_zero_volts(read, said):
    text = quarters("U [V],P [kW]", "404,0", "0,0")
    assert_allclose(read(text).values["vm_pu"][:, 0], [1.01, NAN])
    assert_array_equal(kw(read(text)), [0, NAN])
    assert "1 voltage of exactly zero: read as missing" in said()
    assert read(text, zero_voltage="reading").values["vm_pu"][1, 0] == 0
    per_unit = quarters("vm_pu", 1, 0)
    assert np.isnan(read(per_unit, zero_voltage="missing").values["vm_pu"][1, 0])
    assert not said()
    assert read(per_unit).values["vm_pu"][1, 0] == 0
    assert 'zero_voltage = "missing"' in said()


@pytest.mark.parametrize(
    ("header", "stamps", "options"),
    [
        ("time", ["2016-06-21 04:00-05:00", "2016-06-21 05:00-06:00"], {}),
        ("time", ["21.06.2016 04:00 - 21.06.2016 05:00", "21.06.2016 05:00 – 06:00"], {}),
        ("time", ["2016-06-21T04:00-05:00", "2016-06-21T05:00-05:00"], {}),
        ("time", ["04:00", "05:00"], {"start": NOON}),
        ("time", ["16-06-21 04:00", "16-06-21 05:00"], {"date_order": "year-first"}),
        ("time", ["201606210400", "201606210500"], {}),
        ("date,hour", ["2016-06-21 04:00,4", "2016-06-21 05:00,5"], {}),
        ("timestamp,hour,interval", ["2016-06-21 04:00,0,60", "2016-06-21 05:00,0,60"], {}),
        ("date,period", ["2016-06-21 04:00,9", "2016-06-21 05:00,11"], {}),
        ("date,hour", ["20160621,4", "20160621,5"], {}),
        ("date,Time [min]", ["21.06.2016,240", "21.06.2016,300"], {}),
        ("from,to", ["2016-06-21 04:00,2016-06-21 05:00", "2016-06-21 05:00,2016-06-21 06:00"], {}),
        ("Time (UTC+1)", ["2016-06-21 05:00", "2016-06-21 06:00"], {"timezone": "UTC"}),
        ("Time [Europe/London]", ["2016-06-21 05:00", "2016-06-21 06:00"], {"timezone": "UTC"}),
        ("Time (CET/CEST)", ["2016-06-21 06:00", "2016-06-21 07:00"], {"timezone": "UTC"}),
        ("timestamp_utc", ["2016-06-21 02:00", "2016-06-21 03:00"], {"timezone": "Europe/Berlin"}),
    ],
)
def test_four_and_five_in_the_morning(read, said, header, stamps, options):
    table = read(f"{header},8\n" + "".join(f"{stamp},1\n" for stamp in stamps), **options)
    assert (table.start, table.time_s.tolist()) == (datetime(2016, 6, 21, 4), [0, 3600])
    assert not said()


def test_numbered_periods_are_not_folded_into_their_day(read):
    with pytest.raises(TableError, match="'1' under 'Period' is a number without a unit"):
        read("Date,Period,meter,kW\n21.06.2016,1,8,1\n21.06.2016,2,8,1", read_profiles)


def test_times_of_day_go_on_past_midnight(read, said):
    table = read("time,8\n23:45,1\n00:00,1\n00:15,1")
    assert (table.time_s - table.seconds_at(NOON)).tolist() == [42_300, 43_200, 44_100]
    assert "next day" in said()


def test_run_that_starts_after_the_clocks_changed(read):
    table = read("time,8\n2016-03-27 00:00,1", timezone="Europe/Berlin")
    assert table.seconds_at(datetime(2016, 3, 27, 12)) == 11 * 3600


def test_account(read):
    text = quarters("U [V],Tariff", "231,a", "231,a", ",a", "231,a") + "2016-06-21 14:00,8,231,a"
    with accounts() as lines:
        table = read(text)
        read(text)
    assert lines == list(table.understood)
    assert lines[0].endswith("table.csv: telemetry of 1 of 3 meters")
    assert [line.strip() for line in lines[1:]] == [
        "vm_pu from 'U [V]' in V",
        "5 steps of 15 min, from 2016-06-21 12:00 to 2016-06-21 14:00; "
        "1 gap, the longest 75 min; 20.0% of their values missing",
        "ignored: 'Tariff'",
        "1 pu is 230.94 V",
    ]
