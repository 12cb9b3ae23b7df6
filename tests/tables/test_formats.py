"""One table, saved in many ways, gives one result."""

import io
import pickle
import zipfile
from datetime import date, datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from feederguard.errors import LimitError, ScenarioError, TableError
from feederguard.tables import TableOptions, read_telemetry
from feederguard.tables.files import opening as files

CLEAN = "time_s,bus,vm_pu,p_mw\n0,3,1.012,0.002\n0,8,0.98,-0.0015\n60,3,1.011,\n"
NAMED = CLEAN.replace(",3,", ",Müller,").replace(",8,", ",Café,")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS)
NAN = np.nan


def check(table):
    assert_array_equal(table.time_s, [0, 60])
    assert set(table.values) == {"vm_pu", "p_mw"}
    assert_array_equal(table.values["vm_pu"], [[0.98, 1.012, NAN], [NAN, 1.011, NAN]])
    assert_array_equal(table.values["p_mw"], [[-0.0015, 0.002, NAN], [NAN, NAN, NAN]])


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


SPELLINGS = {
    "clean": CLEAN,
    **{
        encoding: NAMED.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n")},
    "semicolons": GERMAN,
    "semicolons, points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs, commas": GERMAN.replace(";", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "quoted commas": "\n".join('"' + r.replace(";", '" ,"') + '"' for r in GERMAN.splitlines()),
    "separator line": "sep=;\n" + GERMAN,
    "title": 'Export of time, bus, voltage\nMade with a 5" tablet\n"unclosed\nDate;today\n\n'
    + GERMAN,
    "empty rows": f",,,\n{HEADER}\n,,,\n \n# a comment\n{BODY}\n,,,\n",
    "short row": CLEAN.replace("1.011,", "1.011"),
    "unsorted": "\n".join([HEADER, *ROWS[::-1]]),
    "joined files": "\n".join([HEADER, ROWS[0], "\ufeff" + HEADER, *ROWS[1:]]),
    "letter case": " Time_S , BUS ,Vm PU,P_MW\n" + BODY,
    "brackets": "Time (s),Bus,Voltage [p.u.],P [MW]\n" + BODY,
    "mosaik names": "t [s],Meter ID,Vm_meas[pu],P_meas[MW]\n" + BODY,
    "row of units": "time,bus,vm,p\ns,-,pu,MW\n" + BODY,
    "row of dashes": f"{HEADER}\n,,-,-\n{BODY}",
    "other units": "time_min,bus,vm_pu,p_kw\n0,3,1.012,2\n0,8,0.98,-1.5\n1,3,1.011,n/a",
    "thousands": "time_s;bus;vm_pu;p_w\n0;3;1,012;2.000,0\n0;8;0,98;−1.500\n60;3;1,011;",
    "extra columns": ",note,va_degree,s_mva,"
    + HEADER
    + "".join(f'\n1,"a\nb",0,0,{r}' for r in ROWS),
    "bus spellings": CLEAN.replace("\n0,3,", "\n0,3.0,").replace(",8,", ",Bus 8,"),
    "wide": "time_s,3,café,p_mw_3,Café [kW]\n0,1.012,0.98,0.002,-1.5\n60,1.011,,,",
    "wide, channel first": "time_s;V3;vm_pu bus 8;P 3 [kW];8:p_w\n0;1,012;0,98;2;-1500\n60;1,011",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_csv(read, name):
    check(read(SPELLINGS[name]))


def test_excel_with_title_notes_and_numbers_stored_as_text(read):
    rows = [
        ["Readings"],
        [],
        [None, "Time (s)", "Bus", "vm_pu", "P [kW]"],
        [None, 60, "Müller", "1,011", None, "a note"],
        [],
        [None, 0, 3, 1.012, 2],
        [None, 0, 8.0, 0.98, -1.5],
    ]
    check(read(workbook(notes=[["time", "who"]], data=rows)))
    with pytest.raises(TableError, match="sheets 'a', 'b' each hold"):
        read(workbook(a=rows, b=rows))
    with pytest.raises(TableError, match="sheet 'data', row 8: 'broken' under 'vm_pu'"):
        read(workbook(data=[*rows, [None, 0, 5, "broken"]]))


def test_excel_dates(read):
    joined = [["time", 3], [datetime(2016, 6, 21, 23, 59), 1], [datetime(2016, 6, 22), 1]]
    apart = [
        ["Date", "Time", 3],
        [date(2016, 6, 21), time(23, 59), 1],
        [date(2016, 6, 22), time(), 1],
    ]
    for rows in (joined, apart):
        table = read(workbook(data=rows))
        assert (table.start, table.time_s.tolist()) == (datetime(2016, 6, 21, 23, 59), [0, 60])


def test_parquet(read):
    frame = pd.read_csv(io.StringIO(CLEAN))
    check(read(frame.to_parquet()))
    start = pd.Timestamp("2016-06-21 12:00", tz="Europe/Berlin")
    frame.index = pd.Index(start + pd.to_timedelta(frame.pop("time_s"), unit="s"), name="time")
    table = read(frame.to_parquet())
    check(table)
    assert table.start == datetime(2016, 6, 21, 12)


@pytest.mark.parametrize("seed", range(8))
def test_what_pandas_writes_is_read_back(read, buses, seed):
    rng = np.random.default_rng(seed)
    p_kw = (rng.normal(size=(40, 3)) * 10.0 ** rng.integers(-6, 6, (40, 3))).round(seed + 1)
    frame = pd.DataFrame(
        {"time_s": np.repeat(np.arange(40) / 2, 3), "bus": np.tile(buses.index, 40)}
    ).assign(vm_pu=1.001, p_kw=p_kw.ravel())
    separator, decimal = [(",", "."), (";", ","), ("\t", ","), (",", ",")][seed % 4]
    table = read(frame.sample(frac=1, random_state=seed).to_csv(sep=separator, decimal=decimal))
    assert_array_equal(table.time_s, np.arange(40) / 2)
    assert_allclose(table.values["p_mw"], p_kw / 1000, rtol=1e-15)


@pytest.mark.parametrize("seed", range(4))
def test_damage_never_gives_a_traceback(read, seed):
    rng = np.random.default_rng(seed)
    dated = "date,time,bus,vm_v\n30.10.2016,02:00,3,230\n30.10.2016,02:00+01:00,5,231.5\n"
    samples = [text.encode() for text in (GERMAN, dated, SPELLINGS["wide"], SPELLINGS["title"])]
    samples += [pd.read_csv(io.StringIO(CLEAN)).to_parquet(), workbook(a=[["time_s", 3], [0, 1]])]
    refused = 0
    for sample in samples * 12:
        data = np.frombuffer(sample, np.uint8).copy()
        data[rng.integers(len(data), size=2)] = rng.choice(list(b'09,.;"\n-e: \xff'), size=2)
        try:
            read(data.tobytes())
        except (TableError, LimitError):
            refused += 1
    assert refused > 0


def test_encoding_option(read, buses):
    polish = type(buses)(buses.index, ["Łąka", "b", "c"], buses.vn_kv)
    data = "time_s,bus,vm_pu\n0,Łąka,1".encode("cp1250")
    with pytest.raises(TableError, match=r"set encoding in the scenario's \[tables\]"):
        read(data, buses=polish)
    assert read(data, buses=polish, encoding="cp1250").values["vm_pu"][0, 0] == 1


@pytest.mark.parametrize("key", ["date_order", "decimal", "timezone", "encoding"])
def test_unknown_option(key):
    with pytest.raises(ScenarioError, match=f"tables.{key}: 'nonsense'"):
        TableOptions(**{key: "nonsense"})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER, "no rows below the header"),
        (BODY, "no column time_s, bus, vm_pu"),
        (bytes(range(128)), "binary file"),
        (pickle.dumps(CLEAN), "is a pickle"),
        (b"\xd0\xcf\x11\xe0", r"Save it as \.xlsx"),
        (b"PK\x03\x04", "is damaged"),
        (b"PAR1", "cannot be read as Parquet"),
        (CLEAN + '60,"5,1\n120,5,1\n', "line 5: .*quotation mark"),
        (CLEAN + "60,5,1,01,0,002\n", "line 5: .*more cells than the header's 4"),
    ],
)
def test_not_a_table(read, content, message):
    with pytest.raises(TableError, match=message):
        read(content)


def test_limits(read, tmp_path, buses, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.MAX_TABLE_BYTES + 1)
    with pytest.raises(LimitError, match="bytes"):
        read_telemetry(tmp_path / "huge.csv", buses)
    with zipfile.ZipFile(bomb := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(20_000_000))
    with pytest.raises(LimitError, match="unpacked bytes"):
        read(bomb.getvalue())
    monkeypatch.setattr(files, "MAX_CELLS", 5)
    with pytest.raises(LimitError, match="6 times × buses"):
        read("time_s,3\n0,1\n60,1")
    with pytest.raises(LimitError, match="12 cells"):
        read(CLEAN)
    monkeypatch.setattr(files, "MAX_ROWS", 2)
    with pytest.raises(LimitError, match="4 lines"):
        read(CLEAN)
    with pytest.raises(LimitError, match="3 rows"):
        read(pd.read_csv(io.StringIO(CLEAN)).to_parquet())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_read_text(tmp_path, encoding, end):
    text = "# Müller – 5 €\nseed = 1\n"
    (tmp_path / "a.toml").write_bytes(text.replace("\n", end).encode(encoding))
    assert files.read_text(tmp_path / "a.toml") == text


def test_read_text_errors(tmp_path):
    (tmp_path / "binary").write_bytes(bytes(range(128)))
    for name, message in [("absent", "does not exist"), (".", "folder"), ("binary", "binary file")]:
        with pytest.raises(ScenarioError, match=message):
            files.read_text(tmp_path / name)
