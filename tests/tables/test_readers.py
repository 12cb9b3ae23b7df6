"""Units, buses, ambiguities, and the rules of each kind of table."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from feederguard.errors import TableError
from feederguard.tables import Buses, read_bounds, read_profiles, read_series

NAN = np.nan
BOUNDS = "bus,p_min_kw,p_max_kw,q_min_mvar,Q max [kvar]\n"


def readings(heading, *values):
    """One reading for each of the buses 8, 3 and 5."""
    rows = (f"0,{bus},{value}\n" for bus, value in zip((8, 3, 5), values, strict=False))
    return f"time_s,bus,{heading}\n" + "".join(rows)


@pytest.mark.parametrize("lie", ["inf", "-inf", "1e300", "1e999", "-1", "0", "230", "400"])
def test_absurd_meter_passes_through(read, lie):
    table = read(readings("vm_pu", lie, 1.0, 0.99))
    assert_array_equal(table.values["vm_pu"], [[float(lie), 1.0, 0.99]])


def test_most_meters_may_lie(read):
    assert read(readings("vm_pu", 230, 230, 0.99)).values["vm_pu"][0, 0] == 230


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ((230, 231, 229), "in volts throughout.*'vm_v'"),
        ((400, "inf", 401), "in volts throughout"),
        ((230,), "in volts throughout"),
        ((0.4, 0.41, 0.39), "in kV throughout.*'vm_kv'"),
        ((100, 101, 99), "in per cent throughout"),
    ],
)
def test_other_unit_under_vm_pu(read, values, message):
    with pytest.raises(TableError, match=message):
        read(readings("vm_pu", *values))


@pytest.mark.parametrize(
    ("heading", "nominal"),
    [("vm_v", 400), ("U [V]", 400 / 3**0.5), ("vm_kv", 0.4), ("Voltage in kV", 0.4 / 3**0.5)],
)
@pytest.mark.parametrize("lie_pu", [1.0, 3**0.5, 3**-0.5, 1e300, -1.0])
def test_volts_are_told_apart_despite_a_liar(read, heading, nominal, lie_pu):
    vm_pu = np.array([lie_pu, 1.08, 0.92])
    assert_allclose(read(readings(heading, *vm_pu * nominal)).values["vm_pu"], [vm_pu])


def test_each_voltage_level_has_its_own_convention(read):
    buses = Buses(np.array([8, 3, 5]), ["a", "b", "c"], np.array([20, 0.4, 0.4]))
    table = read(readings("vm_v", 20200, 230.94, 230.94), buses=buses)
    assert_allclose(table.values["vm_pu"], [[1.01, 1, 1]], rtol=1e-5)


def test_volts_that_settle_nothing(read):
    with pytest.raises(TableError, match="'vm_ll_v' or 'vm_ln_v'"):
        read(readings("vm_v", 230, 400))
    assert_allclose(read(readings("vm_ll_v", 230, 400)).values["vm_pu"], [[0.575, 1, NAN]])
    table = read("time_s,8 [V],vm_ln_v 3,5\n0,404,230.94,1.02")
    assert_allclose(table.values["vm_pu"], [[1.01, 1, 1.02]], rtol=1e-5)


def test_decimal_or_thousands(read):
    text = "time_s;bus;p_kw\n0;8;1.500\n"
    with pytest.raises(TableError, match=r"line 2: '1.500' under 'p_kw' is ambiguous.*decimal ="):
        read(text, read_profiles)
    with pytest.raises(TableError, match="ambiguous"):
        read('time_s,bus,p_kw\n0,8,"1,500"', read_profiles)
    for content, decimal, p_mw in [
        (text, "point", 0.0015),
        (text, "comma", 1.5),
        (text + "0;3;0.5", "auto", 0.0015),
        (text.replace(".", ","), "auto", 0.0015),
        (text.replace(";", ","), "auto", 0.0015),
    ]:
        assert read(content, read_profiles, decimal=decimal).values["p_mw"][0, 0] == p_mw
    with pytest.raises(TableError, match="not a number with a decimal comma"):
        read(text.replace("1.500", "0.5"), read_profiles, decimal="comma")
    with pytest.raises(TableError, match="not a number with a decimal point"):
        read("time_s;3\n0;1,012", decimal="point")


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("time_s,bus,vm_pu,q_mvr", "did you mean 'q_mvar'"),
        ("time_s,bus,vm_up,p_mw", "did you mean 'vm_pu'"),
        ("time_s,bus,vm_pu,p", "does not state one known unit"),
        ("time_s,bus,vm_pu,p_mw [kW]", "does not state one known unit"),
        ("time_s,bus,vm_pu,P [kVA]", "does not state one known unit"),
        ("time_s,bus,vm_pu,VM_PU", "both give vm_pu"),
        ("time_s,bus,p_mw,q_mvar", "no column vm_pu"),
        ("time_s,3,5,4", "'4' is not a customer"),
        ("time_s,3,5,Muller", "did you mean 'Müller'"),
    ],
)
def test_header_problems(read, header, message):
    with pytest.raises(TableError, match=f"line 1: .*{message}"):
        read(header + "\n0,3,1,1")


def test_problems_come_together_with_their_lines(read):
    with pytest.raises(TableError) as error:
        read('Title\n\ntime_s,bus,vm_pu,note\n0,3,1,"two\nlines"\n\n0,4,1\n0,5,high\nx,8,1')
    expected = ["line 7: '4' under 'bus'", "line 8: 'high' under 'vm_pu'", "line 9: 'x' under"]
    for problem, start in zip(error.value.problems, expected, strict=True):
        assert f"table.csv, {start}" in problem


def test_many_problems_are_capped(read):
    with pytest.raises(TableError, match="995 more lines") as error:
        read("time_s,3\n" + "0,x\n" * 1000)
    assert len(error.value.problems) == 6


def test_two_rows_for_one_meter_and_time(read, said):
    text = "time_s,bus,vm_pu,p_kw\n0,3,1,1\n0,5,1,1\n0.0,Müller,1.1,2\n0,3,1,1"
    message = r"line 4[:,] a duplicate of line 2.*Müller.*Keep one"
    assert_array_equal(read(text).values["vm_pu"], [[np.nan, np.nan, 1]])
    assert re.search(f"2 readings with two different values: read as missing.*{message}", said())
    with pytest.raises(TableError, match=message):
        read(text, read_profiles)
    with pytest.raises(TableError, match=message):  # no reading is left
        read(text.replace("0,5,1,1", "0,5,,"))


def test_names_that_are_numbers_or_shared(read):
    buses = Buses(np.array([1, 2, 6, 7]), ["2", "3", "twin", "twin"], np.full(4, 0.4))
    for heading, position in (("bus", 1), ("bus_name", 0)):
        table = read(f"time_s,{heading},vm_pu\n0,2,1", buses=buses)
        assert table.values["vm_pu"][0, position] == 1
    for bus, message in (("3", "name of bus 2.*'bus_name'"), ("twin", r"several buses \[6, 7\]")):
        with pytest.raises(TableError, match=message):
            read(f"time_s,bus,vm_pu\n0,{bus},1", buses=buses)


def test_profiles(read):
    table = read("time_s,bus,p_kw,q_kvar,vm_pu\n0,5,2,1,x", read_profiles)
    assert list(table.values) == ["p_mw", "q_mvar"]
    assert_array_equal(table.values["q_mvar"], [[NAN, NAN, 0.001]])
    assert_array_equal(read("time_s,5\n0,2", read_profiles).values["p_mw"], [[NAN, NAN, 2]])
    for text, message in [
        ("time_s,bus,p_mw\n0,5,inf", "line 2: 'inf' under 'p_mw' is infinite"),
        ("time_s,bus,p_mw\n0,5,", "every cell under 'p_mw' is empty"),
        ("time_s,bus,q_mvar\n0,5,1", "no column p_mw"),
    ]:
        with pytest.raises(TableError, match=message):
            read(text, read_profiles)


def test_series(read):
    assert_array_equal(
        read("time_s,value\n0,1\n9,2", read_series).values["value"], [[1] * 3, [2] * 3]
    )
    table = read("time_s,bus,vm_pu,q_kvar\n0,3,230,inf", read_series)
    assert_array_equal(table.values["vm_pu"], [[NAN, 230, NAN]])
    assert_array_equal(table.values["q_mvar"], [[NAN, np.inf, NAN]])
    for header, message in [
        ("time_s,bsu,value", "did you mean 'bus'"),
        ("time_s,bus,value [kW]", "does not state one known unit"),
        ("time_s,bus,size", "no column value"),
    ]:
        with pytest.raises(TableError, match=message):
            read(header + "\n0,3,1", read_series)


def test_bounds(read):
    bounds = read(BOUNDS + "Müller,-5,10,-0.001,2", read_bounds)
    expected = {"p_min_mw": -0.005, "p_max_mw": 0.01, "q_min_mvar": -0.001, "q_max_mvar": 0.002}
    assert list(bounds) == list(expected)
    for name, value in expected.items():
        assert_array_equal(bounds[name], [NAN, value, NAN])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOUNDS + "3,2,1,0,0", "line 2: '2' under 'p_min_kw' is above '1' under 'p_max_kw'"),
        (BOUNDS + "3,0,1,0.5,2", "'0.5' under 'q_min_mvar' is above"),
        (BOUNDS + "3,0,inf,0,0", "missing or infinite"),
        (BOUNDS + "3,0,,0,0", "missing or infinite"),
        (BOUNDS + "3,0,1,0,0\n3,0,1,0,0", "duplicate of line 2"),
        ("bus,p_min_mw,p_max_mw\n3,0,1", "no column q_min_mvar, q_max_mvar"),
    ],
)
def test_bad_bounds(read, text, message):
    with pytest.raises(TableError, match=message):
        read(text, read_bounds)
