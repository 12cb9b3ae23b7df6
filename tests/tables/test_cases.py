"""Whole studies on the files that users bring. All values are invented."""

import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from circuits import four_wire
from numpy.testing import assert_allclose, assert_array_equal
from tables.test_formats import workbook

import feederguard as fg
from feederguard.errors import GridError, InputError, TableError
from feederguard.grid import load_feeder
from feederguard.scenario.models import Models
from feederguard.study.estimate import Telemetry
from feederguard.study.recording import Recording
from feederguard.study.simulation import play
from feederguard.tables import Buses, TableOptions, TimeTable, check_profile_size
from feederguard.tables.files import formats, spool

NOON = datetime(2016, 6, 21, 12)
QUARTERS = [f"2016-06-21 12:{minute:02}" for minute in (0, 15, 30, 45)]
VOLTS = 230.8 - 0.4 * np.arange(1, 7)
PLAIN = "Timestamp,Meter ID,Voltage [V]"
BERLIN = {"tables.timezone": "Europe/Berlin"}


def scenario(**changes):
    tables = {"grid": {"source": "line:6"}, "estimation": {"max_attacked": 1, "methods": ["raw"]}}
    return fg.Scenario.parse(tables, origin="test").replace(changes)


def export(header=PLAIN, times=QUARTERS, row="{time},{meter},{volts:.1f}"):
    rows = [
        row.format(time=time, meter=meter, volts=volts, low=volts - 1, high=volts + 1)
        for time in times
        for meter, volts in enumerate(VOLTS, start=1)
    ]
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture
def replay(tmp_path):
    """Return the start, the times and the volts that the estimators are given."""

    def steps(content, **changes):
        path = tmp_path / "readings.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        telemetry, records = Telemetry(scenario(**changes), path, "test"), []
        play(telemetry.models, telemetry.signals(), records.append, only=["estimators"])
        volts = np.array([record.reported[0] for record in records]) * 400 / 3**0.5
        return telemetry.scenario.time.start, [record.time_s for record in records], volts

    return steps


THREE = "{time},{meter},{low:.1f},{volts:.1f},{high:.1f}"
RANGES = [f"21.06.2016,12:{m:02}-{12 + m // 45}:{(m + 15) % 60:02}" for m in (0, 15, 30, 45)]
READ = {
    "plain": (export(), ""),
    "U1 U2 U3": (
        export("Timestamp,Serial number,U1 [V],U2 [V],U3 [V]", row=THREE),
        "phases under 'U1 [V]', 'U2 [V]', 'U3 [V]' are reduced to their mean",
    ),
    "L1 L2 L3": (
        export("Timestamp,Meter ID,Voltage L1 (V),Voltage L2 (V),Voltage L3 (V)", row=THREE),
        "reduced to their mean",
    ),
    "phases in rows": (
        export(
            "Timestamp,Meter ID,Phase,Voltage (V)",
            row="{time},{meter},A,{low:.1f}\n{time},{meter},B,{high:.1f}",
        ),
        "column 'Phase'",
    ),
    "intervals": (export("Date,Time,Meter ID,Voltage [V]", RANGES), ""),
    "duplicates": (export(times=[*QUARTERS, QUARTERS[1]]), "6 lines left out"),
    "times of day": (export(times=[stamp[-5:] for stamp in QUARTERS]), ""),
}


@pytest.mark.parametrize("name", READ)
def test_four_quarters_of_six_meters(replay, said, name):
    content, warning = READ[name]
    start, times_s, volts = replay(content)
    assert (start, times_s) == (NOON, [0, 900, 1800, 2700])
    assert_allclose(volts, [VOLTS] * 4)
    assert warning in said() if warning else not said()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (export(times=["24-06-21 23:45", "24-06-22 00:00"]), "ambiguous.*year-first"),
        (export("Timestamp,Meter ID,Voltage", row="{time},{meter},2304"), "no meter is near 1 pu"),
        (export("Timestamp,Meter ID,Voltage (L1)"), "'vm_v'"),
        (
            "Zeitstempel;Zähler;Spannung [V]\n21.06.2016 12:00;1;230,4",
            r"among 'Zeitstempel', 'Zähler', 'Spannung \[V\]'.*tables\.columns",
        ),
    ],
    ids=["two-digit year", "tenths of volts", "phase in brackets", "German"],
)
def test_refusal_names_the_cause(replay, content, message):
    with pytest.raises(TableError, match=message):
        replay(content)


@pytest.mark.parametrize(
    "content",
    [
        export("Timestamp (GMT),Meter ID,Voltage [V]"),
        export("Date (UTC),Time,Meter ID,Voltage [V]", [q.replace(" ", ",") for q in QUARTERS]),
    ],
    ids=["GMT", "date in UTC"],
)
def test_zone_in_a_heading(replay, content):
    assert replay(content, **BERLIN)[0] == datetime(2016, 6, 21, 14)


def test_days_that_end(replay, said):
    late = ["21.06.2016,23:30", "21.06.2016,23:45", "21.06.2016,00:00", "22.06.2016,00:15"]
    assert replay(export("Date,Time,Meter ID,Voltage [V]", late))[1] == [0, 900, 1800, 2700]
    assert "24:00" in said()
    start, times_s, _ = replay(export(times=[2016062122, 2016062123, 2016062200]))
    assert (start, times_s) == (datetime(2016, 6, 21, 22), [0, 3600, 7200])
    rows = [[NOON.date(), timedelta(hours=hours), 1, 230.4] for hours in (23.75, 24)]
    assert replay(workbook(a=[["Date", "Time", "Meter", "U [V]"], *rows]))[1] == [0, 900]


@pytest.mark.parametrize("changes", [{}, BERLIN])
def test_repeated_hour_with_skewed_clocks(replay, said, small_chunks, changes):
    quarters = [6, 7, 8, 9, 10, 11, 8, 9, 10, 11, 12, 13]
    rows = [
        f"2016-10-30 {q // 4:02}:{q % 4 * 15:02}:{meter + step:02},{meter},{230 + step / 10}"
        for step, q in enumerate(quarters)
        for meter in range(1, 7)
    ]
    _, times_s, volts = replay("\n".join([PLAIN, *rows]), **changes)
    assert times_s == [901 * step for step in range(12)]
    assert_allclose(volts.T, [230 + np.arange(12) / 10] * 6)
    replay("\n".join([PLAIN, *sorted(rows)]))
    assert "set timezone" in said()


@pytest.mark.parametrize("flag", ["", ",MISSING"])
def test_outage_is_no_lie(replay, said, flag):
    text = export(PLAIN + ",Status")
    for volts in VOLTS[3:]:
        text = text.replace(f"{volts:.1f}", f"0{flag}")
    volts = replay(text)[2]
    assert np.isnan(volts[:, 3:]).all()
    assert_allclose(volts[:, :3], [VOLTS[:3]] * 4)
    assert ("'MISSING'" if flag else "exactly zero") in said()


def test_one_meter_line_to_line(replay, said):
    replay(export().replace("229.6", "397.7"))
    assert "bus 3 differ from the others by a factor of sqrt(3)" in said()


@pytest.mark.parametrize(
    ("names", "heading", "written"),
    [
        ([f"00{k}" for k in range(1, 7)], "Meter ID", "00{meter}"),
        ([f"{1000.0 + k}" for k in range(1, 7)], "bus_name", "100{meter}"),
    ],
)
def test_ids_that_are_names(read, said, names, heading, written):
    text = export(f"time,{heading},vm_v", row=f"{{time}},{written},{{volts:.1f}}")
    table = read(text, buses=Buses(np.arange(6), names, np.full(6, 0.4)))
    assert_allclose(table.values["vm_pu"][0] * 400 / 3**0.5, VOLTS)
    assert not said()


@pytest.fixture
def first_kw(tmp_path):
    """Return what bus 1 draws at noon in a run on these profiles."""

    def run(text, **changes):
        (path := tmp_path / "profiles.csv").write_text(text)
        changes |= {"time.start": NOON, "time.duration_s": 60, "loads.profiles": str(path)}
        p_mw, _, generation_mw = Models(scenario(**changes)).profiles.at(0)
        return 1000 * (p_mw - generation_mw)[0]

    return run


@pytest.mark.parametrize(
    ("text", "kw", "warning"),
    [
        (export("time,meter,P- [kW]", row="{time},{meter},3.0"), -3, ""),
        (export("time,meter,P+ [kW],P- [kW]", row="{time},{meter},0.0,3.0"), -3, ""),
        (export("time,meter,P [kWh]", row="{time},{meter},0.25"), 1, ""),
        (
            "Date,Time [h],meter,P [kW]"
            + "".join(f"\n2016-06-21,{h},1,{h / 10}" for h in range(24)),
            1.2,
            "",
        ),
        ("time,1 [kW]\n00:01:00,0.05\n12:00:00,0.4\n24:00:00,0.06", 0.4, ""),
        ("time,1 [kW],2 [kW]\n,kW,kW\n2016-06-21 12:00,1.0,2.0", 1, ""),
        ("time,1 [kW],Heat pump [kW]\n2016-06-21 12:00,1.0,9.0", 1, "'Heat pump [kW]'"),
    ],
    ids=["export", "both", "kWh", "date and hour", "time of day", "units twice", "no bus"],
)
def test_profiles_in_a_run(first_kw, said, text, kw, warning):
    assert first_kw(text) == pytest.approx(kw)
    assert warning in said() if warning else not said()


def test_profile_in_kw_without_saying_so(first_kw):
    text = "Load profiles in kW\ntime,1,2,3\n2016-06-21 12:00,1.4,0.5,2.0"
    with pytest.raises(InputError, match=r"profiles\.csv.*\[kW\]"):
        first_kw(text)
    assert first_kw(text, **{"tables.unit": "kW"}) == pytest.approx(1.4)


@pytest.mark.parametrize(("factor", "warns"), [(1e-3, True), (0.1, False), (20, False)])
def test_unusual_profile_is_not_refused(said, factor, warns):
    table = TimeTable(np.zeros(1), None, {"p_mw": np.full((1, 3), 0.004 * factor)})
    check_profile_size(table, "a.csv", np.full(3, 0.004), np.full(3, 1.5))
    assert ("check the unit" in said()) == warns


@pytest.mark.parametrize("unbalanced", [False, True])
def test_stored_results_give_the_same_estimates_again(tmp_path, monkeypatch, said, unbalanced):
    monkeypatch.setattr("feederguard.api.write_report", lambda *_, **__: None)  # for speed
    changes = {
        "time.duration_s": 240,
        "estimation.methods": ["subset-search"],
        "meters": {"channels": ["vm_pu", "p_mw", "q_mvar"], "substation": True},
        "attacks": [{"kind": "bias", "place": "cluster", "count": 1, "value": 0.05}],
        "twin": False,
    }
    if unbalanced:
        changes["grid.source"] = str(four_wire(tmp_path / "street.dss", 0, 6))
    else:
        changes |= {"operator": {"tap_delay_s": 0}, "limits.vm_min_pu": 1.02}
    study = scenario(**changes)
    first = fg.run(study, tmp_path / "run")
    assert unbalanced or first.operator["tap_pu"].any()
    again = fg.estimate(study, tmp_path / "run")
    assert_array_equal(again.readings["reported_vm_pu"], first.signals["reported_vm_pu"])
    assert_allclose(again.estimates["vm_pu"], first.estimates["vm_pu"], atol=1e-9)
    assert "of the substation meter" in "".join(again.summary["understood"])

    # The same as one table of the user's, with the substation's rows among the others.
    lines = first.substation.assign(bus="Substation " + first.substation["name"])
    rows = pd.concat([first.signals.astype({"bus": str}), lines.drop(columns="name")])
    mixed = fg.estimate(study, rows.assign(bus=rows["bus"].str.upper()))
    for channel in ("reported_vm_pu", "reported_p_mw", "reported_q_mvar"):
        assert_array_equal(mixed.substation[channel], first.substation[channel])
        assert_array_equal(mixed.readings[channel], first.signals[channel])


def test_loads_of_a_circuit_name_their_ports(read, tmp_path):
    feeder = load_feeder(str(four_wire(tmp_path / "street.dss", 0, 6)))
    loads = feeder.elements.query("role == 'load'").drop_duplicates("name", keep=False)
    rows = [
        f"0,{name.removeprefix('load.').upper()},{feeder.base_v[port] * (1 + port / 100)}"
        for name, port in zip(loads["name"], loads["port"], strict=True)
    ]
    table = read("\n".join(["time_s,load,U [V]", *rows]), buses=feeder.table_buses)
    assert_allclose(table.values["vm_pu"][0, loads["port"]], 1 + loads["port"] / 100)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_ten_times_the_rows_take_little_more_memory(tmp_path, monkeypatch, suffix):
    for module, name, size in [
        (formats, "CHUNK_CELLS", 3000),
        (formats.files, "_BLOCK_CHARACTERS", 5000),
        (spool, "WINDOW_CELLS", 1000),
        (spool, "_MEMORY_BYTES", 1000),
        (fg.tables.values.survey, "_SAMPLE_CELLS", 1000),
        (fg.tables.steps, "_BLOCK_CELLS", 1000),
    ]:
        monkeypatch.setattr(module, name, size)
    feeder, peaks = load_feeder("line:50"), []
    for steps in (1, 50, 500):
        time_s, bus = np.divmod(np.arange(50 * steps), 50)
        frame = pd.DataFrame({"time_s": time_s, "bus": bus + 1, "vm_pu": 1.0})
        getattr(frame, f"to_{suffix}")(path := tmp_path / f"{steps}.{suffix}", index=False)
        tracemalloc.start()
        recording = Recording(path, feeder, TableOptions())
        assert sum(step[0].sum() for step, _ in recording.steps()) == 50 * steps
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 4 * 22_500  # half a number for each further row


def test_bad_cell_in_a_grid_workbook(tmp_path, said):
    pp.to_excel(pn.simple_four_bus_system(), tmp_path / "net.xlsx")

    def edited(sheet, column, value):
        book = openpyxl.load_workbook(tmp_path / "net.xlsx")
        book[sheet].cell(3, [cell.value for cell in book[sheet][1]].index(column) + 1, value)
        book.save(tmp_path / f"{column}.xlsx")
        return load_feeder(str(tmp_path / f"{column}.xlsx"))

    assert edited("bus", "geo", "(1, 2)").size == 2
    assert "sheet 'bus', row 3, column 'geo'" in said()
    with pytest.raises(GridError, match="sheet 'load', row 3, column 'p_mw': '0,004' is not a"):
        edited("load", "p_mw", "0,004")
