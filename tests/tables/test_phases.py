"""Tables by port, and the substation meter's rows."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from feederguard.errors import TableError
from feederguard.tables import Buses, read_bounds, read_profiles, read_series

NAN = np.nan
STREET = Buses(
    np.array(["farm", "farm", "farm", "34", "pump", "home"], object),
    [""] * 6,
    np.array([0.4] * 5 + [0.208]),
    phases=["a", "b", "c", "b", "ca", "ab"],
    base_v=np.array([230, 230, 230, 230, 400, 240.0]),
    aliases={"load.barn": [1], "pvsystem.barn": [2], "load.load7": [3]},
)
FARM = [1.0, 1.01, 1.02, NAN, NAN, NAN]


@pytest.mark.parametrize(
    "text",
    [
        "time_s,bus,phase,vm_pu\n0,FARM,A,1\n0,Farm,b,1.01\n0,farm,c,1.02",
        "time_s,bus,Phase,U [V]\n0,farm,L1,230\n0,farm,2,232.3\n0,farm,L3-N,234.6",
        "time_s,bus,vm_v\n0,farm.1,230\n0,Load.Barn,232.3\n0,farm.c,234.6",
        "time_s,meter,U1 [V],U2 [V],U3 [V]\n0,farm,230,232.3,234.6",
        "time_s,meter,Va [V],Vb [V],Vc [V],Vab [V]\n0,farm,230,232.3,234.6,400",
        "time_s,meter,vm_a_pu,vm_b_pu,vm_c_pu\n0,farm,1,1.01,1.02",
        "time_s,meter,Voltage (L1),Voltage phase B,UL3\n0,farm,1,1.01,1.02",
        "time_s,farm L1 [V],Farm.2 [V],vm_pu farm c\n0,230,232.3,1.02",
        "time_s,meter,OBIS,Value,Unit\n0,farm,32.7.0,230,V\n0,farm,52.7.0,232.3,V\n"
        "0,farm,72.7.0,234.6,V",
    ],
)
def test_phases_as_rows_or_columns(read, said, text):
    assert_allclose(read(text, buses=STREET).values["vm_pu"], [FARM])


def test_phases_alone_need_a_unit(read):
    text = "time_s,meter,L1,L2,L3\n0,farm,230,232.3,234.6"
    with pytest.raises(TableError, match=r"tables\.unit"):
        read(text, buses=STREET)
    assert_allclose(read(text, buses=STREET, unit="V").values["vm_pu"], [FARM])


def test_one_port_needs_no_phase_and_has_its_own_base(read):
    table = read("time_s,bus,vm_v\n0,LOAD7,232.3\n0,pump,404\n0,home,242.4", buses=STREET)
    assert_allclose(table.values["vm_pu"], [[NAN] * 3 + [1.01] * 3])
    assert "3 of 4 meters, 3 ports on phase ab, b, ca" in table.understood[0]


def test_single_phase_meter_in_a_table_of_three(read, said):
    header = "time_s,meter,U1 [V],U2 [V],U3 [V],P1 [kW],P2 [kW],P3 [kW]\n"
    table = read(header + "0,34,0,232.3,,0,2,0", buses=STREET)
    assert_allclose([table.values[c][0, 3] for c in ("vm_pu", "p_mw")], [1.01, 0.002])
    calls_it_l1 = header + "0,34,232.3,,,2,,"
    with pytest.raises(TableError, match=r"line 2: 'U1 \[V\]'.*phase a, but bus 34 has phase b"):
        read(calls_it_l1, buses=STREET)
    table = read(calls_it_l1, buses=STREET, meters="meter,bus,phase\n34,34,L2")
    assert_allclose([table.values[c][0, 3] for c in ("vm_pu", "p_mw")], [1.01, 0.002])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,bus,vm_pu\n0,farm,1", "bus farm has phase a, b, c.*column 'phase'"),
        ("time_s,bus,phase,vm_pu\n0,farm,x,1", "line 2: 'x' under 'phase' is no phase"),
        ("time_s,bus,phase,vm_v\n0,farm,a,400\n0,farm,b,400", "no meter is near 1 pu"),
        ("time_s,bus,vm_pu\n0,barn,1\n0,farm.2,1.1", "duplicate"),
        ("time_s,bus,phase,vm_pu\n0,barn,,1\n0,farm,b,1.1", "twice"),
    ],
)
def test_refusals_by_phase(read, text, message):
    with pytest.raises(TableError, match=message):
        read(text, buses=STREET)


def test_values_that_name_no_phase(read, said):
    text = "time_s,bus,p_kw\n0,farm,3"
    assert_allclose(read(text, read_profiles, STREET).values["p_mw"][0, :3], 0.001)
    assert_allclose(read(text, read_series, STREET).values["p_mw"][0, :3], 0.003)
    assert_allclose(read("time_s,value\n0,2", read_series, STREET).values["value"], [[2] * 6])
    table = read("time_s,bus,Ua,Ub,Uc,p_kw\n0,farm,1,1,1,3", buses=STREET)
    assert np.isnan(table.values["p_mw"]).all()
    assert "powers that name no phase" in said()
    header = "bus,phase,p_min_kw,p_max_kw,q_min_kvar,q_max_kvar\n"
    bounds = read(header + "farm,,1,9,0,1\n34,b,1,5,0,1", read_bounds, STREET)
    assert_allclose(bounds["p_max_mw"], [0.009] * 3 + [0.005, NAN, NAN])
    assert_allclose(bounds["p_min_mw"], [0] * 3 + [0.001, NAN, NAN])


@pytest.mark.parametrize(("rule", "expected"), [("mean", 1.01), ("min", 0.99), ("max", 1.04)])
def test_balanced_grid_reduces_phases_by_the_stated_rule(read, said, rule, expected):
    table = read("time_s,bus,U L1,U L2,U L3\n0,8,1,0.99,1.04", phase_voltage=rule)
    assert_allclose(table.values["vm_pu"][0, 0], expected)
    assert not said()


def test_phases_are_not_taken_for_buses(read):
    line = Buses(np.arange(1, 7), [""] * 6, np.full(6, 0.4))
    with pytest.raises(TableError, match=r"look like phases.*'Zähler'"):
        read("time_s,Zähler,U1 [V],U2 [V],U3 [V]\n0,5,230,230,230", buses=line)


def test_substation_rows(read, buses):
    fed = replace(buses, substations=[("west", None, 400.0, 0), ("east", None, 400.0, 0)])
    header = "time_s,bus,vm_v,p_kw\n0,8,230.94,1\n"
    table = read(header + "0,Substation,233.25,\n0,substation:West,,5\n0,east,,7", buses=fed)
    assert_allclose(table.values["vm_pu"], [[1, NAN, NAN, 1.01, 1.01]], rtol=1e-5)
    assert_allclose(table.values["p_mw"], [[0.001, NAN, NAN, 0.005, 0.007]])
    for row in ("0,substation,,12", "0,substation north,,12"):
        with pytest.raises(TableError, match=r"line 3: .*lines west, east"):
            read(header + row, buses=fed)


MOVED = replace(STREET, recorded_phases=["a", "b", "c", "a", "ca", "ab"])


@pytest.mark.parametrize(
    "text",
    [
        "time_s,bus,phase,vm_pu,p_kw\n0,34,a,1.01,2\n60,34,a,1.01,2",
        "time_s,bus,phase,vm_pu,p_kw\n0,34,a,1.01,2\n60,34,b,1.01,2",
        "time_s,bus,vm_pu,p_kw\n0,34.1,1.01,2\n60,34.1,1.01,2",
        "time_s,34 L1 [V],34 L1 [kW]\n0,232.3,2\n60,232.3,2",
        "time_s,bus,U1,U2,U3,P1 [kW],P2 [kW],P3 [kW]\n0,34,1.01,0,0,2,0,0\n60,34,1.01,0,0,2,0,0",
        "time_s,bus,U1,U2,U3,P1 [kW],P2 [kW],P3 [kW]\n0,34,0,1.01,0,0,2,0\n60,34,0,1.01,0,0,2,0",
        "time_s,bus,U1,U2,U3,P1 [kW]\n0,34,0.9,1.01,0.9,2\n60,34,0.9,1.01,0.9,2",
    ],
)
def test_recorded_phase_is_read_for_its_port(read, said, text):
    values = read(text, buses=MOVED).values
    assert_allclose([values["vm_pu"][:, 3], values["p_mw"][:, 3]], [[1.01] * 2, [0.002] * 2])


def test_recorded_phase_in_the_table_of_meters(read):
    found = read("time_s,meter,vm_pu\n0,m,1.01", buses=MOVED, meters="meter,bus,phase\nm,34,a")
    assert found.values["vm_pu"][0, 3] == 1.01
    with pytest.raises(TableError, match="values for phase c"):
        read("time_s,bus,phase,vm_pu\n0,34,c,1", buses=MOVED)
