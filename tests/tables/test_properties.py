"""Generated exports are read right or refused, wherever the borders between chunks fall."""

import io
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from feederguard.errors import InputError
from feederguard.tables import read_profiles
from feederguard.tables.files import opening as files
from feederguard.tables.files.spool import CELL, in_time_order

STARTS = [(2016, 6, 21, 9), (2016, 2, 1, 21), (2016, 10, 29, 22), (2016, 3, 26, 22)]
FORMS = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y%m%d%H%M", "%FT%T%z"]
FORMS += ["%d/%m/%y %H:%M", "%y-%m-%d %H:%M", "%d-%b-%Y %H:%M"]


def export(rng, buses):
    """Return a file's bytes, the options that it needs, and its true start, step and kW."""

    def pick(choices):
        return choices[rng.integers(len(choices))]

    step_s, count, zone = pick([900, 1800, 3600]), 16, ZoneInfo("Europe/Berlin")
    start = datetime(*pick(STARTS), tzinfo=UTC)
    kw = rng.integers(-4000, 6000, (count, 3)) / 1000
    kind, stamp = pick(["power", "energy", "signed", "register"]), pick(["start", "end"])
    drawn, fed = np.maximum(kw, 0) * step_s / 3600, np.maximum(-kw, 0) * step_s / 3600
    columns = {
        "power": {"P [W]": 1000 * kw},
        "energy": {"Energy [kWh]": drawn - fed},
        "signed": {"A+ [kWh]": drawn, "A- [kWh]": fed},
        "register": {
            f"{code} [kWh]": 700 + np.cumsum(np.vstack([[0, 0, 0], kwh]), axis=0)
            for code, kwh in (("1.8.0", drawn), ("2.8.0", fed))
        },
    }[kind]
    late, form = stamp == "end" and kind != "register", pick(FORMS)
    times = [
        f"{(start + timedelta(seconds=(k + late) * step_s)).astimezone(zone):{form}}"
        for k in range(count + (kind == "register"))
    ]
    names, options = pick([buses.index, buses.names, ["007", "A-1", "x9"]]), {}
    if names[0] == "007":
        options["meters"] = "meter,bus\n007,8\nA-1,3\nx9,5"
    layout = pick(["by time", "by meter", "newest first", "shuffled", "wide", "channel rows"])
    frame = pd.DataFrame({"time": np.repeat(times, 3), "meter": np.tile(names, len(times))})
    frame = frame.assign(**{name: values.ravel().round(6) for name, values in columns.items()})
    if layout == "wide":
        frame = pd.DataFrame({"time": times})
        for heading, values in columns.items():
            frame[[f"{name} {heading}" for name in names]] = values.round(6)
    elif layout == "channel rows":
        frame = frame.melt(["time", "meter"], var_name="Channel", value_name="Value")
    elif layout != "by time":
        orders = {"by meter": np.argsort(frame["meter"].to_numpy(), kind="stable")}
        orders |= {"newest first": frame.index[::-1], "shuffled": rng.permutation(len(frame))}
        frame = frame.iloc[orders[layout]]
    if rng.random() < 0.3:
        frame = pd.concat([frame, frame.iloc[:1]])
    separator, decimal = pick([(",", "."), (";", ","), ("\t", ".")])
    text = frame.to_csv(sep=separator, decimal=decimal, index=False, lineterminator="\r\n")
    content = pick([text.encode("cp1252"), text.encode("utf-16"), frame.to_parquet(index=False)])
    options |= {"stamp": stamp, "timezone": "Europe/Berlin"}
    return content, options, start.astimezone(zone).replace(tzinfo=None), step_s, kw


@pytest.mark.parametrize("seed", range(3))
def test_exports_are_read_right_or_refused(read, buses, said, small_chunks, seed):
    rng, refusals = np.random.default_rng(seed), []
    for _ in range(10):
        content, options, start, step_s, kw = export(rng, buses)
        try:
            table = read(content, read_profiles, **options)
        except InputError as error:
            refusals.append(str(error))
            continue
        assert table.start == start
        assert_array_equal(table.time_s, step_s * np.arange(len(kw)))
        assert_allclose(1000 * table.values["p_mw"], kw, atol=1e-5)
    assert len(refusals) <= 5
    assert all("ambiguous" in text or "happened twice" in text for text in refusals), refusals


@pytest.mark.parametrize("step_s", [900, 3600])
@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
def test_jittered_clocks_across_the_repeated_hour(read, said, small_chunks, step_s, timezone):
    rng, zone = np.random.default_rng(step_s), ZoneInfo("Europe/Berlin")
    true_s = step_s * np.arange(7 * 3600 // step_s)[:, None] + rng.integers(-9, 9, (1, 3))
    true_s += rng.integers(-3, 3, true_s.shape)
    start = datetime(2016, 10, 29, 21, tzinfo=UTC)
    rows = [
        f"{(start + timedelta(seconds=int(at))).astimezone(zone):%F %T},{bus},1,{at}\n"
        for times in true_s
        for bus, at in zip((8, 3, 5), times, strict=True)
    ]
    table = read("time,bus,vm_pu,p_mw\n" + "".join(rows), timezone=timezone)
    assert_array_equal(table.time_s + true_s.min(), np.nanmax(table.values["p_mw"], axis=1))


def test_late_row_settles_decimals_and_dates(read, small_chunks):
    rows = [f"01/02/2016 {hour}:{minute}0;8;1.500\n" for hour in range(20) for minute in range(6)]
    text = "time;bus;p_w\n" + "".join(rows) + "01/13/2016 0:00;8;2.000,5"
    table = read(text, read_profiles)
    assert (table.start, table.values["p_mw"][0, 0]) == (datetime(2016, 1, 2), 0.0015)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_text_in_blocks_is_the_whole_text(tmp_path, monkeypatch, end):
    data = f"a,b{end}{end}long line,ü{end}c".encode("cp1252")
    (path := tmp_path / "a.csv").write_bytes(data)
    for size in range(1, 9):
        monkeypatch.setattr(files, "_BLOCK_CHARACTERS", size)
        blocks = files.TextFile(path, data, None).blocks()
        lines = [line for block in blocks for line in io.StringIO(block)]
        assert lines == ["a,b\n", "\n", "long line,ü\n", "c"]


@pytest.mark.parametrize("seed", range(5))
def test_sorting_on_disk_is_stable_and_splits_no_time(small_chunks, seed):
    rng, cells = np.random.default_rng(seed), np.zeros(400, CELL)
    cells["time"], cells["line"] = rng.integers(0, 10 + 50 * seed, 400), np.arange(400)
    windows = list(in_time_order(np.split(cells, np.sort(rng.integers(400, size=9)))))
    assert_array_equal(np.concatenate(windows), cells[np.argsort(cells["time"], kind="stable")])
    assert all(a["time"][-1] < b["time"][0] for a, b in pairwise(windows))
