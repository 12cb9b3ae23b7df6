"""Nothing that M meters send changes how another meter is read, or stops the reading."""

import csv
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tables.test_cases import QUARTERS, VOLTS, export, scenario
from tables.test_phases import STREET

import feederguard
from feederguard.errors import ScenarioError, TableError
from feederguard.study.estimate import Telemetry
from feederguard.tables import Buses, TableOptions
from feederguard.tables.readers import TELEMETRY
from feederguard.tables.stream import TableStream

NAN = np.nan
M, METERS, STEPS = 2, 5, 12
BUSES = Buses(np.arange(METERS), [""] * METERS, np.full(METERS, 0.4))
BERLIN = ZoneInfo("Europe/Berlin")
SUMMER = datetime(2016, 6, 21, 21, tzinfo=UTC)  # an hour before Berlin's midnight
AUTUMN = datetime(2016, 10, 29, 23, 30, tzinfo=UTC)  # the clocks go back 90 minutes later


def local(form):
    return lambda t: t.astimezone(BERLIN).strftime(form).split("|")


def closing(t):
    """Midnight carries the date of the day that it ends."""
    t = t.astimezone(BERLIN)
    return [f"{t - timedelta(seconds=1):%d.%m.%Y}", f"{t:%H:%M}"]


# The time's headings, how a time is written, the first time, and the options.
CLOCKS = {
    "seconds": (["time_s"], lambda t: [f"{(t - SUMMER).total_seconds():.0f}"], SUMMER, {}),
    "local": (["time"], local("%Y-%m-%d %H:%M:%S"), SUMMER, {}),
    "offsets": (["time"], local("%Y-%m-%dT%H:%M:%S%z"), SUMMER, {}),
    "month first": (["date", "time"], local("%m/%d/%Y|%H:%M:%S"), SUMMER, {}),
    "dotted": (["time"], local("%d.%m.%Y %H:%M:%S"), SUMMER - timedelta(days=18), {}),
    "closing midnight": (["date", "time"], closing, SUMMER, {}),
    "of day": (["time"], local("%H:%M:%S"), SUMMER, {}),
    "minutes": (
        ["date", "Time [min]"],
        lambda t: [f"{t:%Y-%m-%d}", str(60 * t.hour + t.minute)],
        SUMMER,
        {},
    ),
    "unix": (["time"], lambda t: [f"{t.timestamp():.0f}"], SUMMER, {}),
    "excel": (["time"], lambda t: [f"{t.timestamp() / 86400 + 25569:.6f}"], SUMMER, {}),
    "ends": (["interval end"], local("%Y-%m-%d %H:%M:%S"), SUMMER, {}),
    "guessed zone": (["time"], local("%Y-%m-%d %H:%M:%S"), AUTUMN, {}),
    "no zone": (["time"], lambda t: [f"{t:%Y-%m-%d %H:%M:%S}"], AUTUMN, {}),
    "zone": (["time"], local("%Y-%m-%d %H:%M:%S"), AUTUMN, {"timezone": "Europe/Berlin"}),
}
# The values' headings, and the cells of a meter at a step. Only meter 0 exports.
VALUES = [
    (["vm_pu", "import [kW]", "export [kW]"], lambda m, k: [1 + m / 100, k % 3, 9 * (m == 0)]),
    (["U [V]", "import [kW]", "export [kW]"], lambda m, k: [230.5 + m, k % 3, -9 * (m == 0)]),
    (["U [V]", "Energy [kWh]"], lambda m, k: [400 + m, (k % 3) * (m == 0) if m or k < 3 else ""]),
    (["U [V]", "1.8.0 [kWh]"], lambda m, k: [f"23{m}.125", 5000 + k * (m + 1)]),
    (["vm_pu", "P [W]"], lambda m, k: [1, f"{m + 1}.{k + 100}"]),
]
JUNK = [
    *("", "x", "0", "-0.001", "5", "230", "400", "0.23", "100", "1e308", "-1e308", "1e999", "inf"),
    *("0,5", "1,234", "1.234,5", "1,234.5", "1.234.567", "1 234", "+1", "∞", "−2", "NaN", '"', "é"),
]
JUNK_TIMES = [
    *("12:00", "23:59:59", "00:00", "12:00-12:15", "2016062122", "42542.5", "1466542800000"),
    *("13/01/2016", "06/13/2016 00:00", "01/02/03", "24-06-21", "2016-06-21", "1900-01-01 00:00"),
    *("2199-12-31 23:59", "2016-03-27 02:30", "2016-10-30 02:15", "2016-06-21 23:00 IST"),
    *("2016-06-21T23:00+14:00", "2016-06-20T23:00Z", "2016-06-21 23:00-23:15", *JUNK),
]


def lies(rng, meter, stamp, start, cells):
    """One liar's rows. It keeps to a few kinds of lie, so that they can add up to a vote."""
    width = len(cells(meter, 0))
    shift_s = rng.choice([0, 0, -224, -100, 7, 450, -3600, 86_400 * 400, -86_400 * 4000])
    step_s, count = rng.choice([(900, STEPS), (900, STEPS), (900, 1), (5, 60), (3600, 9)])
    clock = rng.choice([stamp, stamp, stamp, local("%Y-%m-%d %H:%M:%S"), local("%d/%m/%Y %H:%M")])
    junk_times, constants = rng.choice([0, 0, 0.3, 1]), rng.choices(JUNK, k=width)
    kinds = rng.choices(["true", "constant", "junk", "register", "opposite"], k=width)
    for k in [*range(count), *rng.choices(range(count), k=rng.choice([0, 3]))]:
        t = start + timedelta(seconds=shift_s + k * step_s)
        time = [*clock(t), *stamp(t)][: len(stamp(t))]
        time = [rng.choice(JUNK_TIMES) if rng.random() < junk_times else cell for cell in time]
        choices = [
            {
                "true": true,
                "constant": constant,
                "junk": rng.choice(JUNK),
                "register": 9000 + k,
                "opposite": -1 if str(true)[:1] != "-" and rng.random() < 0.9 else 1,
            }
            for true, constant in zip(cells(meter, k), constants, strict=True)
        ]
        values = [own[kind] for own, kind in zip(choices, kinds, strict=True)]
        yield k, [*time, meter, *values]


@pytest.fixture
def stream(tmp_path):
    def write_and_read(content, liars=M, buses=BUSES, **options):
        path = tmp_path / "readings.csv"
        with path.open("w", encoding="utf-8", newline="") as file:
            file.write(content) if isinstance(content, str) else csv.writer(file).writerows(content)
        return TableStream(path, buses, TableOptions(**options), TELEMETRY, True, liars)

    return write_and_read


def hold_the_property(stream, clock, seed):
    rng = random.Random(f"{clock} {seed}")
    times, stamp, start, options = CLOCKS[clock]
    headings, cells = VALUES[seed % len(VALUES)]
    honest, header = range(METERS - M), [*times, "bus", *headings]
    rows = [
        (k, [*stamp(start + timedelta(minutes=15 * k)), meter, *cells(meter, k)])
        for k in range(STEPS)
        for meter in range(METERS)
    ]
    clean = stream([header, *(row for _, row in rows)], **options)
    rows = [(k, row) for k, row in rows if row[len(times)] in honest]
    for liar in range(METERS - M, METERS):
        rows = [*lies(rng, liar, stamp, start, cells), *rows]
    if rng.random() < 0.5:
        rows.sort(key=lambda row: row[0])
    attacked = stream([header, *(row for _, row in rows)], **options)

    # A liar may add steps of its own, up to ten before and after the others.
    time_s = attacked.time_s
    assert (attacked.start, attacked.step_s) == (clean.start, 900)
    assert_array_equal(time_s[attacked.attested][[0, -1]], clean.time_s[[0, -1]])
    assert np.abs(time_s[[0, -1]] - clean.time_s[[0, -1]]).max() <= 9000
    shared = np.isin(time_s, clean.time_s)
    for channel, expected in clean.whole().values.items():
        found = attacked.whole().values[channel][:, honest]
        assert_array_equal(found[shared], expected[:, honest])
        assert np.isnan(found[~shared]).all()


@pytest.mark.parametrize("clock", CLOCKS)
def test_others_are_read_the_same(stream, said, clock):
    for seed in range(len(VALUES)):
        hold_the_property(stream, clock, seed)


@pytest.mark.parametrize("clock", ["local", "of day", "guessed zone"])
def test_others_are_read_the_same_across_chunks(stream, said, small_chunks, clock):
    for seed in (6, 7):
        hold_the_property(stream, clock, seed)


@pytest.mark.slow
@pytest.mark.parametrize("clock", CLOCKS)
def test_others_are_read_the_same_under_more_lies(stream, said, clock):
    for seed in range(10, 35):
        hold_the_property(stream, clock, seed)


def table(headings, *cells, separator=","):
    """Two steps, with the same cells for each meter in both."""
    rows = [(time_s, meter, own) for time_s in (0, 900) for meter, own in enumerate(cells)]
    return "\n".join(separator.join(map(str, row)) for row in [("time_s", "bus", headings), *rows])


def first(stream, channel="vm_pu"):
    return stream.whole().values[channel][0] * (1000 if channel == "p_mw" else 1)


@pytest.mark.parametrize(
    ("exports", "expected_kw", "warning"),
    [
        ([9, 0, 0, -1, -1], [-9, 0, 0, -1, -1], "tables.columns"),
        ([9, 0, -1, -1, -1], [-9, 0, -1, -1, -1], "tables.columns"),
        ([9, -1, -1, -1, -1], [9, -1, -1, -1, -1], "its sign is kept"),
        ([9, 9, 9, 0, -1], [-9, -9, -9, 0, 1], ""),
        ([-9, 0, 0, 1, 1], [-9, 0, 0, -1, -1], "tables.columns"),
    ],
)
def test_sign_of_export_needs_a_margin(stream, said, exports, expected_kw, warning):
    text = table("vm_pu,import [kW],export [kW]", *(f"1,0,{kw}" for kw in exports))
    assert_allclose(first(stream(text), "p_mw"), expected_kw)
    assert warning in said() if warning else not said()
    assert_allclose(first(stream(text, columns={"export [kW]": "import_kw"}), "p_mw"), exports)
    assert not said()


def test_export_of_both_signs_keeps_its_plain_meaning(stream, said):
    text = "time_s,bus,vm_pu,export [kW]\n0,0,1,-0.01\n900,0,1,-0.01\n1800,0,1,5"
    assert_allclose(stream(text).whole().values["p_mw"][:, 0], [1e-5, 1e-5, -0.005])
    assert "tables.columns" in said()


def test_columns_and_phases_give_a_meter_no_further_votes(stream, said):
    header = "vm_pu,export L1 [kW],export L2 [kW],export L3 [kW]"
    assert_allclose(first(stream(table(header, "1,9,0,0", "1,-1,-1,-1"), 1), "p_mw")[0], -9)


def test_volts_without_a_margin_are_judged_meter_by_meter(stream, said):
    assert_allclose(first(stream(table("U [V]", 231, 231, 231, 400, 400))), 1, atol=1e-3)
    assert "vm_ll_v" in said()
    assert first(stream(table("U [V]", 231, 231, 231, 231, 400)))[4] == pytest.approx(3**0.5)


@pytest.mark.parametrize(("heading", "cell"), [("vm_pu", 230), ("vm_pu", 7), ("U [V]", 7)])
def test_wrong_unit_is_refused_only_on_the_word_of_more_than_m(stream, said, heading, cell):
    stream(table(heading, cell, cell))
    assert "Check their unit" in said()
    with pytest.raises(TableError, match="'vm_" if cell == 230 else "unit"):
        stream(table(heading, cell, cell, cell))


def test_register_is_refused_only_on_the_word_of_more_than_m(stream, said):
    def text(registers):
        rows = (
            f"{900 * k},{m},1,{(5000 + k) * (m < registers)}" for k in range(3) for m in range(5)
        )
        return "\n".join(["time_s,bus,vm_pu,Energy [kWh]", *rows])

    stream(text(2))
    assert 'energy = "cumulative"' in said()
    with pytest.raises(TableError, match="only rise"):
        stream(text(3))


def test_decimal_mark_needs_more_than_m(stream, said):
    def text(count):
        return table("vm_pu;P [kW]", "1;1,234", *["1;1,234.5"] * count, separator=";")

    assert first(stream(text(2)), "p_mw")[0] == pytest.approx(1.234)
    assert 'tables.decimal = "point"' in said()
    assert first(stream(text(3)), "p_mw")[0] == pytest.approx(1234)
    assert not said()


def test_garbage_of_m_meters_is_missing_and_of_more_an_error(stream, said):
    text = table("vm_pu", 1, 1, 1, "x", 1).replace("900,4,", "soon,4,")
    assert_array_equal(stream(text).whole().values["vm_pu"][:, 3:], [[NAN, 1], [NAN, NAN]])
    warned = said()
    assert "line 5: 'x' under 'vm_pu' is not a number" in warned
    assert "of bus 4 is a missing reading" in warned
    with pytest.raises(TableError) as refusal:
        stream(text, 1)
    assert [problem.place for problem in refusal.value.problems] == ["line 5", "line 11"]


@pytest.mark.parametrize("row", ["0,0,x", "soon,0,1"])
def test_nothing_but_garbage_is_an_error(stream, row):
    for heading in ("time_s", "time"):
        with pytest.raises(TableError, match="line 2"):
            stream(f"{heading},bus,vm_pu\n{row}")


def test_column_per_meter_has_its_own_garbage_but_a_shared_time(stream, said):
    assert_array_equal(first(stream("time_s,0,1,2\n0,1,x,1"))[:3], [1, NAN, 1])
    with pytest.raises(TableError, match="line 3: 'x' under 'time_s'"):
        stream("time_s,0,1,2\n0,1,1,1\nx,1,1,1")


@pytest.mark.parametrize("row", ["0,34,c,1", "0,34,x,1", "0,farm,,1"])
def test_wrong_phase_of_one_meter_is_missing(stream, said, row):
    text = f"time_s,bus,phase,vm_pu\n0,pump,ca,1\n0,home,ab,1\n{row}"
    assert_array_equal(first(stream(text, 1, STREET)), [NAN] * 4 + [1, 1])
    assert "is a missing reading" in said()
    with pytest.raises(TableError, match="line 4"):
        stream(text, 0, STREET)


@pytest.mark.parametrize(
    "lie",
    ["U,7,kV", "U,230,pu", "U,x,V", "Energy,1,kWh", "Register,1,kWh", "Export,-1,kW", "?,1,?"],
)
def test_liar_chooses_its_quantity_and_unit(stream, said, lie):
    rows = [f"0,{m},{cells}" for m in range(3) for cells in ("U,231,V", "Export,2,kW")]
    rows += [f"0,{m},{lie}" for m in (3, 4)]
    found = stream("\n".join(["time_s,bus,quantity,value,unit", *rows]))
    assert_allclose([first(found)[:3], first(found, "p_mw")[:3] / -2], 1, atol=1e-3)


def test_liar_cannot_split_a_round_of_skewed_clocks(stream, said):
    rows = [f"{900 * k + 20 * m},{m},1" for k in range(6) for m in range(4)]
    rows += [f"{900 * k + at},4,{at}" for k in range(6) for at in (-200, -190, 10, 30)]
    found = stream("\n".join(["time_s,bus,vm_pu", *rows]), 1)
    heard = (found.whole().values["vm_pu"][:, :4] == 1).sum(axis=1)
    assert (heard[heard > 0].tolist(), found.step_s) == ([4] * 6, 900)


def test_flood_does_not_thin_the_sample_of_another_meter(stream, said, monkeypatch):
    monkeypatch.setattr("feederguard.tables.values.survey._SAMPLE_CELLS", 1)
    rows = [f"{900 * k},{m},231,1" for k in range(2) for m in range(3)]
    rows += [f"{k / 4},4,400,1" for k in range(3000)]
    found = stream("\n".join(["time_s,bus,U [V],kWh", *rows]), 1)
    assert_allclose([first(found)[:3], first(found, "p_mw")[:3] / 4], 1, atol=1e-3)


def test_estimate_keeps_its_period_and_step(tmp_path, said):
    stray = ["1999-01-01 00:00", "2099-01-01 00:00", *(f"2016-06-21 12:0{k}" for k in range(10))]
    (path := tmp_path / "readings.csv").write_text(export() + "".join(f"{t},6,1\n" for t in stray))
    telemetry = Telemetry(scenario(), path, "test")
    time = telemetry.scenario.time
    assert (str(time.start)[:16], time.step_s, time.duration_s) == (QUARTERS[0], 900, 3600)
    reported = next(iter(next(telemetry.signals())[1].values()))
    assert_allclose(reported[:5] * 400 / 3**0.5, VOLTS[:5])
    assert "2 values of bus 6 left out" in said()


def test_liar_cannot_take_the_recording_beyond_the_forecast(tmp_path, said):
    (forecast := tmp_path / "forecast.csv").write_text(
        export("time,bus,p_kw", row="{time},{meter},1")
    )
    study, path = scenario(**{"loads.forecast": str(forecast)}), tmp_path / "readings.csv"
    path.write_text(export() + "2016-06-21 11:45,6,231\n")
    telemetry = Telemetry(study, path, "test")
    assert (telemetry.steps, [t for t, _ in telemetry.signals()]) == (4, [0, 900, 1800, 2700])
    assert "1 step at its ends left out" in said()
    path.write_text(export() + "2016-06-21 11:45,6,231\n2016-06-21 11:45,5,231\n")
    with pytest.raises(ScenarioError, match="the rows go from"):
        Telemetry(study, path, "test")


def test_meter_that_begins_early_does_not_move_the_start(tmp_path, said):
    (path := tmp_path / "readings.csv").write_text(export() + "2016-06-21 11:45,6,231\n")
    results = feederguard.estimate(scenario(**{"estimation.methods": ["subset-search"]}), path)
    assert results.estimates.time_s.unique().tolist() == [-900, 0, 900, 1800, 2700]
