"""Writing, reading and solving OpenDSS circuits."""

import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from circuits import four_wire, port_voltages, run_opendss

from feederguard.errors import GridError, MissingExtraError
from feederguard.grid import Feeder, load_feeder, power_flow
from feederguard.simulators import FeederSim, OpenDSSSim, write_dss

STREET = """\
/* written by hand,
   with names in place of numbers */
Clear
New object=Circuit.street basekv=0.4 bus1=station r1=0 x1=1e-7 r0=0 x0=1e-7  ! stiff
Redirect parts\\cables.dss
New Load.house bus1=house.1.2.3 kV = 0.4, kW=30 // three phases
~ kvar=(20 2 /)
{more}
Set VoltageBases="0.4"
CalcV
Solve
Show Voltages
"""
CABLES = "New Line.cable bus1=station bus2=house r1=0.2 x1=0.1 r0=0.2 x0=0.1 c1=0 c0=0 length=1"


def solve(**params):
    sim = OpenDSSSim()
    sim.init("dss")
    (grid,) = sim.create(1, "Grid", **params)
    sim.step(0, {}, 1)
    data = sim.get_data({child["eid"]: ["Vm[pu]"] for child in grid["children"]})
    return [child["extra_info"] | data[child["eid"]] for child in grid["children"]]


@pytest.fixture
def street(tmp_path):
    def write(more=""):
        (tmp_path / "my feeder" / "parts").mkdir(parents=True)
        (tmp_path / "my feeder" / "parts" / "cables.dss").write_text(CABLES)
        (path := tmp_path / "my feeder" / "street.dss").write_text(STREET.format(more=more))
        return path

    return write


def awkward_net():
    """Taps, shifts, three windings, switches, a mesh fed from two slacks, and close levels."""
    net = pp.create_empty_network()
    kv = [110, 20, 10, 20, 20, 0.4, 0.4, 0.416, 20]
    pp.create_buses(net, len(kv), vn_kv=kv, index=[10 * i for i in range(len(kv))])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_ext_grid(net, 80, vm_pu=1.01, va_degree=-151)
    pp.create_transformer3w(net, 0, 10, 20, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    net.trafo3w["shift_mv_degree"] = 150.0
    for start, end in [(10, 30), (30, 40), (40, 10), (40, 80), (30, 80)]:
        pp.create_line(net, start, end, 4.0, "NA2XS2Y 1x95 RM/25 12/20 kV", parallel=2)
    pp.create_switch(net, 80, 4, "l", closed=False)
    pp.create_transformer(net, 30, 50, "0.4 MVA 20/0.4 kV", tap_pos=-2)
    pp.create_transformer(net, 40, 70, "0.25 MVA 20/0.4 kV")
    pp.create_switch(net, 50, 60, "b")
    pp.create_loads(net, [20, 50, 60, 70], p_mw=[9, 0.1, 0.2, 0.15], q_mvar=[3, 0.03, -0.02, 0.1])
    pp.create_sgens(net, [40, 60, 70], p_mw=[2, 0, -0.01], q_mvar=[-0.5, 0.04, 0], scaling=0.8)
    pp.create_storage(net, 70, p_mw=-0.03, max_e_mwh=1)
    pp.create_shunt(net, 30, q_mvar=-0.6, p_mw=0.01)
    pp.create_ward(net, 10, 0.5, 0.2, 0.3, 0.1)
    return net


@pytest.mark.parametrize("make", [pandapower.networks.create_cigre_network_lv, awkward_net])
def test_a_written_file_gives_pandapowers_voltages(tmp_path, make):
    net = make()
    buses = solve(source=write_dss(net, tmp_path / "net.dss"))
    pp.runpp(net, numba=False)
    assert sorted(bus["bus"] for bus in buses) == list(net.bus.index)
    expected = net.res_bus["vm_pu"][[bus["bus"] for bus in buses]]
    np.testing.assert_allclose([bus["Vm[pu]"] for bus in buses], expected, rtol=0, atol=1e-6)


def test_opendss_itself_can_run_the_written_file(tmp_path, monkeypatch):
    import opendssdirect

    path = write_dss("pandapower:create_cigre_network_lv", tmp_path / "net.dss")
    monkeypatch.chdir(tmp_path)
    dss = opendssdirect.NewContext()
    dss.Text.Command(f'redirect "{path}"')
    dss.Solution.Solve()
    assert dss.Transformers.Count() == 3
    assert min(dss.Circuit.AllBusMagPu()) == pytest.approx(0.91227, abs=1e-4)


def test_a_file_written_by_hand_and_the_working_directory(street, tmp_path, monkeypatch):
    solve(source="line:1")  # OpenDSS remembers the folder in which it was first used
    monkeypatch.chdir(tmp_path)
    path = street()
    before = sorted(tmp_path.rglob("*"))
    house, station = solve(source="my feeder/street.dss")
    assert Path.cwd() == tmp_path.resolve()
    assert sorted(tmp_path.rglob("*")) == before and path in before
    assert (house["name"], house["bus"], station["name"]) == ("house", 1, "station")
    # One line: v⁴ + (2 (r p + x q) - 1) v² + |z|² |s|² = 0
    z, s = (0.2 + 0.1j) / 0.16, 0.03 + 0.01j
    squared = np.roots([1, 2 * (z * s.conjugate()).real - 1, abs(z * s) ** 2]).max()
    assert house["Vm[pu]"] == pytest.approx(np.sqrt(squared), abs=1e-6)


def test_its_attributes_are_those_of_our_feeder():
    assert OpenDSSSim().init("a") == FeederSim().init("b")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("New Load.one bus1=house.1 phases=1 kv=0.23 kw=5", "Load.one: not on three phases"),
        (
            "New Line.odd bus1=station bus2=house rmatrix=[1|0 2|0 0 1] xmatrix=[1|0 1|0 0 1]",
            "phases of bus house differ",
        ),
    ],
)
def test_an_unbalanced_circuit(street, line, cause):
    with pytest.raises(GridError, match=f"street.dss: the circuit is unbalanced: .*{cause}"):
        solve(source=street(line))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("DOScmd echo hello", "the command 'doscmd' is not accepted"),
        ("Save Circuit dir=copy", "the command 'save' is not accepted"),
        ("Set DataPath=parts", "the option 'datapath' is not accepted"),
        ("New Generator.g bus1=house UserM=model.dll", "the property 'userm' is not accepted"),
        ("New Loadshape.s npts=1 mult=(file=shape.csv)", ".*shape.csv does not exist"),
        ("New UPFC.f bus1=house", "the element 'UPFC.f' is not accepted"),
        ('New Load.l bus1="house', "cannot read"),
        ("New Load.l bus1=house colour=red", "unknown load property 'colour'"),
        ("New Load.l bus1=house daily=gone", "OpenDSS says: .*gone"),
    ],
)
def test_only_a_circuit_is_taken_from_a_script(street, line, cause):
    with pytest.raises(GridError, match=f"street.dss, line 8: {cause}"):
        solve(source=street(line))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty|has no 'New Circuit'"),
        ("Redirect bad.dss", "too many files redirect"),
        ("Redirect gone.dss", "gone.dss"),
        ("New Circuit.c", "no customers"),
    ],
)
def test_an_incomplete_file(tmp_path, text, cause):
    (tmp_path / "bad.dss").write_text(text)
    with pytest.raises(GridError, match=cause):
        solve(source=tmp_path / "bad.dss")


def test_what_cannot_be_written_is_refused_by_name(tmp_path):
    net = awkward_net()
    pp.create_transformer(net, 40, 50, "0.4 MVA 20/0.4 kV")
    net.trafo.loc[2, "shift_degree"] = 145.0
    with pytest.raises(GridError, match="closes a loop whose phase shifts do not cancel"):
        write_dss(net, tmp_path / "net.dss")
    pp.create_gen(net, 30, p_mw=1.0)
    with pytest.raises(GridError, match=r"gen 0 \(a voltage-controlled generator\)"):
        write_dss(net, tmp_path / "net.dss")
    assert not list(tmp_path.iterdir())


def test_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(MissingExtraError, match=r"mosaik-feederguard\[opendss\]"):
        solve(source="line:1")


PAIR = """\
New Circuit.c basekv=0.4 bus1=b0 r1=0.001 x1=0.001 r0=0.001 x0=0.001
New Line.l1 bus1=b0 bus2=b1 r1=0.1 x1=0.05 r0=0.1 x0=0.05 c1=0 c0=0 length=1
New Line.l2 like=l1 bus1=b1 bus2=b2
New Load.a bus1=b2 kv=0.4 kw=20 kvar=5
"""
BANK = (
    "New Capacitor.c bus1=b2 kv=0.4 kvar=30\n"
    "New CapControl.c capacitor=c element=line.l2 terminal=2 type=voltage ptratio=1 on=200 off=210"
)
SOLAR = "New PVSystem.p bus1=b2 kv=0.4 kva=50 kvar=-10 %cutin=0 %cutout=0 pmpp="


@pytest.mark.filterwarnings("ignore:.*not connected to a source")
@pytest.mark.parametrize(
    ("more", "params", "same_as", "customers"),
    [
        ("Solve loadmult=0.3", {}, None, 1),
        ("Set mode=snapshot maxiter=50 algorithm=newton", {}, None, 1),
        ("New Line.s b2 b3 switch=yes enabled=no\nNew Load.b bus1=b3 kv=0.4", {}, None, 1),
        ("New Load.ward_3 bus1=b1 kv=0.4 kw=30", {}, None, 2),
        (BANK, {}, None, 1),
        (BANK + "\nSet controlmode=off", {}, None, 1),
        (SOLAR + "40", {"own_elements": "loads"}, SOLAR + "1e-9", 1),
    ],
)
def test_a_users_file_gives_opendss_s_voltages(tmp_path, more, params, same_as, customers):
    (path := tmp_path / "pair.dss").write_text(PAIR + more)  # with no voltage bases
    sim = OpenDSSSim()
    sim.init("dss")
    (grid,) = sim.create(1, "Grid", source=path, **params)
    assert len(grid["extra_info"]["buses"]) == customers
    (far,) = [bus for bus in solve(source=path, **params) if bus["name"] == "b2"]
    path.write_text(PAIR + (same_as or more))
    dss = run_opendss(path)
    dss.Circuit.SetActiveBus("b2")
    assert far["Vm[pu]"] == pytest.approx(dss.Bus.VMagAngle()[0] / 400 * np.sqrt(3), abs=1e-6)


def test_ports_of_an_unbalanced_circuit(tmp_path):
    path = four_wire(tmp_path / "street.dss", 3, 5, laws=True)
    with pytest.raises(GridError, match='give phases="unbalanced"'):
        solve(source=path)
    ports, feeder = solve(source=path, phases="unbalanced"), load_feeder(str(path))
    assert [f"{port['bus']}.{port['phase']}" for port in ports] == feeder.labels
    expected = port_voltages(run_opendss(path), feeder)
    np.testing.assert_allclose([port["Vm[pu]"] for port in ports], expected, rtol=0, atol=1e-6)


def test_opendss_as_the_solver_of_a_balanced_grid():
    net = awkward_net()
    net.load.loc[1, ["const_z_p_percent", "const_i_q_percent"]] = 60.0, 30.0
    feeder = Feeder.from_net(net)
    p_mw, q_mvar = (feeder.total(name, "load") for name in ("p_mw", "q_mvar"))
    theirs, ours = (
        power_flow(feeder, solver).solve(p_mw, q_mvar, np.array([1.03, 1.0]))
        for solver in ("opendss", "pandapower")
    )
    np.testing.assert_allclose(theirs.potentials, ours.potentials, rtol=0, atol=2e-6)
    assert theirs.losses_mw == pytest.approx(ours.losses_mw, rel=1e-4)
