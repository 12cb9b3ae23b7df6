"""The port model of a circuit, against OpenDSS's own solution of the same file."""

import warnings

import numpy as np
import pytest
from circuits import four_wire, port_voltages, run_opendss

from feederguard.errors import FeederguardWarning, GridError, PowerFlowError
from feederguard.grid import load_feeder, power_flow
from feederguard.grid.loads.profiles import ConstantProfiles

TOWN = """\
Clear
New Circuit.town basekv=12.47 pu=1.02 bus1=a mvasc3=200 mvasc1=180
New Linecode.wire r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=10 c0=5 units=km
New Line.ab a b linecode=wire length=3
New Line.bc b c linecode=wire length=2
New Load.b 3 b 12.47 900 0.95
New Load.c 1 c.2 7.2 300 0.9
{}
Set VoltageBases=[12.47 4.16 0.48 0.208]
CalcVoltageBases
"""
SPLIT_PHASE = """\
New Transformer.pole phases=1 windings=3 buses=[c.1 s.1.0 s.0.2] kvs=[7.2 .12 .12] kvas=[25 25 25]
New Load.s1 1 s.1 .12 3
New Load.s2 1 s.2 .12 1
New Load.s12 1 s.2.1 .24 6
"""
REGULATOR = """\
New Transformer.reg phases=1 buses=[c.1 r.1] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01
New RegControl.reg transformer=reg winding=2 vreg=125 band=1 ptratio=60
New Load.r 1 r.1 7.2 200
"""
DELTA = "New Transformer.t buses=[c d] conns=[wye delta] kvs=[12.47 4.16] kvas=[1000 1000]\n"
SWITCHED = "New Line.cd c d linecode=wire\nNew Load.d bus1=d kw=200\n"
SOLAR = "New PVSystem.pv bus1=c kv=12.47 kva=500 pmpp=480"
# Each case: what is added to the town, and the warning that it must give.
CASES = {
    "delta loads": ("New Load.d bus1=c conn=delta kw=400\nNew Load.e 1 c.1.3 12.47 90 conn=d", ""),
    "open delta load": ("New Load.d 2 c.1.2.3 12.47 200 conn=delta", ""),
    "two phases": ("New Load.d 2 c.1.3 12.47 200 model=2", ""),
    "floating star": ("New Load.y 3 c.1.2.3.4 12.47 500 model=2", "load.y: its star point floats"),
    "reversed load": ("New Load.d 1 c.0.3 7.2 100", ""),
    "load by energy": ("New Load.d bus1=c kwh=90000\nNew Load.e bus1=b xfkva=300 alloc=0.4", ""),
    "load multiplier": (
        "New Load.f bus1=c kw=90 status=fixed\nNew Load.e bus1=b kw=90 status=exempt\n"
        "New Load.q bus1=c kw=90 model=6\nSolve loadmult=0.4",
        "",
    ),
    "growth": (
        "New Growthshape.g npts=2 year=[1 3] mult=[1.1 1.02]\n"
        "Load.c.growth=g\nSet %growth=4 year=5",
        "",
    ),
    "admittance loads": ("Set loadmodel=admittance", ""),
    "allocation": (
        "Load.b.xfkva=999\nNew EnergyMeter.m line.ab peak=[60 90 60]\nAllocateLoads\nBuildY",
        "",
    ),
    "split phase": (SPLIT_PHASE, ""),
    "unearthed delta": (DELTA + "New Load.d 3 d 4.16 500 conn=delta", ""),
    "autotransformer": (
        "New AutoTrans.t buses=[c d] kvs=[12.47 4.16] kvas=[2000 2000]\nNew Load.d 3 d 4.16 500",
        "",
    ),
    "geometry": (
        "New WireData.w rac=0.3 gmrac=0.02 diam=0.7 runits=mi gmrunits=ft radunits=in\n"
        "New LineGeometry.g nconds=2 nphases=1 cond=1 wire=w x=0 h=9 units=m\n"
        "~ cond=2 wire=w x=1 h=8\n"
        "Set earthmodel=carson\nNew Line.g c.3.0 g.3.4 geometry=g length=2 units=km\n"
        "New Load.g 1 g.3.4 7.2 150",
        "",
    ),
    "capacitors and reactors": (
        "New Capacitor.y c kvar=300\nNew Capacitor.d b kvar=300 conn=delta\n"
        "New Reactor.s c d r=1 x=4\nNew Capacitor.s d e cuf=[400]\nNew Load.e bus1=e kw=200",
        "",
    ),
    "second source": ("New Vsource.two bus1=c basekv=12.47 pu=1.01 angle=-1 mvasc3=50 45", ""),
    "source on a neutral": ("Vsource.source.bus2=a.4.4.4\nNew Reactor.n a.4 a.0 1 r=2 x=1", ""),
    "negative sequence": ("Vsource.source.sequence=negative z2=[0.2 0.9]", ""),
    "mesh": ("New Line.ac a c linecode=wire length=4", ""),
    "open tie": ("New Line.ac a c linecode=wire length=4\nOpen Line.ac 2", ""),
    "one open conductor": (
        "New Line.ac a c linecode=wire length=4\nOpen Line.ac term=1 cond=2",
        "",
    ),
    "cut off": (SWITCHED + "Open Line.cd 1", "load.d: not connected to a source"),
    "disabled": (SWITCHED + "Disable Line.cd", "load.d: not connected to a source"),
    "dead phase": (SWITCHED + "Open Line.cd 1 3", "load.d: not connected to a source"),
    "switch control": (
        SWITCHED + "New Line.ad a d switch=y\nNew SwtControl.s line.ad 1 normal=open state=open",
        "1 SwtControl",
    ),
    "regulator": (REGULATOR, r"\(1 RegControl\) settle once"),
    "regulator held by the file": (REGULATOR + "Set controlmode=off", ""),
    "capacitor control": (
        "New Capacitor.c c kvar=600\n"
        "New CapControl.c line.bc 2 c voltage ptratio=60 on=110 off=115",
        "1 CapControl",
    ),
    "generators": (
        "New Generator.y bus1=c kw=300 pf=-0.9\nNew Generator.d bus1=b kw=200 conn=delta\n"
        "Load.c.model=2\nSet genmult=0.7",
        "",
    ),
    "voltage control": ("New Generator.g bus1=c kw=300 model=3 vpu=1.005 kva=2000", "no constant"),
    "generator out of band": ("New Generator.g 1 c.1 12.47 300", "outside Vminpu to Vmaxpu"),
    "impedance generator": ("New Generator.g bus1=c kw=300 conn=delta model=2", "no constant"),
    "solar": (SOLAR + " pf=0.9\nLoad.c.model=5", ""),
    "volt-var": (
        SOLAR + "\nNew XYCurve.vv npts=2 xarray=[.9 1.05] yarray=[1 -1]\n"
        "New InvControl.i mode=voltvar vvc_curve1=vv",
        "1 InvControl",
    ),
    "storage": ("New Storage.s bus1=c kwrated=99 kwhrated=400 state=discharge\nLoad.c.model=2", ""),
    "idle storage": ("New Storage.s 1 c.2 7.2 kwrated=99 kwhrated=400", ""),
    "machine": ("New IndMach012.m bus1=c kv=12.47 kw=200 kva=250 conn=delta", "no constant"),
    "two neutrals": (
        "New Reactor.n c.4 c.0 1 r=5 x=0\nNew Load.n 1 c.2.4 7.2 100",
        "",
    ),
}


def read(path, expected=""):
    """The feeder, after checking that it gives the expected warning and no other."""
    if not expected:
        with warnings.catch_warnings():
            warnings.simplefilter("error", FeederguardWarning)
            return load_feeder(str(path))
    with pytest.warns(FeederguardWarning, match=expected) as caught:
        feeder = load_feeder(str(path))
    assert len(caught) == 1
    return feeder


def town(tmp_path, more=""):
    (path := tmp_path / "town.dss").write_text(TOWN.format(more))
    return path


def solve(feeder, solver="auto", vm_source_pu=None):
    p_mw, q_mvar, generation = ConstantProfiles(feeder).at(0)
    flow = power_flow(feeder, solver)
    return flow.solve(p_mw - generation, q_mvar, vm_source_pu, generation + 0j)


def assert_close(vm_pu, expected):
    np.testing.assert_allclose(vm_pu, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_each_kind_of_element(tmp_path, case):
    path = town(tmp_path, CASES[case][0])
    feeder = read(path, CASES[case][1])
    expected = port_voltages(run_opendss(path), feeder)
    assert 0.9 < expected.min() < expected.max() < 1.1 and len(set(feeder.labels)) == feeder.size
    assert_close(solve(feeder).vm_pu, expected)
    assert_close(solve(feeder, "opendss").vm_pu, expected)


@pytest.mark.parametrize("seed", range(6))
def test_random_streets(tmp_path, seed):
    path = four_wire(tmp_path / "street.dss", seed, 14, meshed=seed % 2, laws=seed > 1)
    feeder, dss = read(path), run_opendss(path)
    for solver in ("nodal", "opendss"):
        flow = solve(feeder, solver)
        assert_close(flow.vm_pu, port_voltages(dss, feeder))
        delivered_mw = -dss.Circuit.TotalPower()[0] / 1000
        assert flow.losses_mw == pytest.approx(delivered_mw - flow.power.real.sum(), abs=1e-8)


def test_every_load_model_in_every_part_of_its_curve(tmp_path):
    models = [f"model={n} cvrwatts=0.7 cvrvars=2.6" for n in range(1, 8)]
    models += [f"model=8 zipv=[.2 .3 .5 .6 -.1 .5 {cutoff}]" for cutoff in (0, 0.8)]
    loads = [f"New Load.m{i} 1 c.{i % 3 + 1} 7.1 {40 + i} 0.85 {m}" for i, m in enumerate(models)]
    others = ["New Load.low 1 b.1 7.2 50 vminpu=0.3", "New Load.plain bus1=c kw=400"]
    others += ["New Load.y bus1=c phases=3 kw=400", "New Load.d bus1=b conn=delta model=5 kw=300"]
    path = town(tmp_path, "\n".join([*loads, *others]))
    feeder = read(path)
    for pu in (0.4, 0.7, 0.9, 1.0, 1.15):
        expected = port_voltages(run_opendss(path, f"vsource.source.pu={pu}"), feeder)
        for solver in ("nodal", "opendss"):
            assert_close(solve(feeder, solver, np.array([pu])).vm_pu, expected)


def test_a_star_point_earthed_by_rneut_is_an_impedance(tmp_path):
    load = "New Load.y 2 c.1.2.4 12.47 200 "
    feeder = read(town(tmp_path, load + "rneut=3 xneut=1"))
    explicit = town(tmp_path, load + "\nNew Reactor.n c.4 c.0 1 r=3 x=1")
    assert_close(solve(feeder).vm_pu, port_voltages(run_opendss(explicit), feeder))


def test_ports_have_their_phases_and_bases(tmp_path):
    more = SPLIT_PHASE + "New Load.d bus1=C conn=delta kw=40"
    (path := tmp_path / "town.dss").write_text(TOWN.format(more) + "SetkVBase b kvll=12")
    feeder = read(path)
    volts = dict(zip(feeder.labels, feeder.base_v.round().tolist(), strict=True))
    assert volts == {
        **dict.fromkeys(["b.a", "b.b", "b.c"], 6928),
        "c.b": 7200,
        **dict.fromkeys(["c.ab", "c.bc", "c.ca"], 12470),
        **{"s.a": 120, "s.b": 120, "s.ab": 240},
    }
    assert feeder.meter_count == 3


@pytest.mark.parametrize(
    ("ending", "warning"),
    [("", ""), ("Set VoltageBases=[12.47 4.16]", ""), ("Set VoltageBases=12.47\nCalcV", "fits")],
)
def test_missing_bases_come_from_the_source_and_the_transformers(tmp_path, ending, warning):
    more = SPLIT_PHASE + REGULATOR + DELTA + "New Load.d 3 d 4.16 9 conn=delta\nSet controlmode=off"
    (path := tmp_path / "bare.dss").write_text(TOWN.partition("{}")[0] + more + "\n" + ending)
    feeder = read(path, warning)
    volts = dict(zip(feeder.labels, feeder.base_v.round().tolist(), strict=True))
    assert [volts[port] for port in ("b.a", "r.a", "s.b", "s.ab", "d.ca")] == [
        7200,
        7200,
        120,
        240,
        4160,
    ]


def test_a_neutral_may_join_two_levels(tmp_path):
    more = (
        "New Transformer.t phases=1 windings=3 buses=[c.1.4 s.1.4 s.4.2] kvs=[7.2 .12 .12]\n"
        "New Reactor.rod c.4 c.0 1 r=15 x=0\nNew Line.jumper c.4 s.4 phases=1 length=0.01\n"
        "New Load.s1 1 s.1.4 .12 9\nNew Load.s12 1 s.1.2 .24 12"
    )
    feeder = read(path := town(tmp_path, more))
    assert feeder.labels[-2:] == ["s.a", "s.ab"] and feeder.base_v[-2:].round().tolist() == [
        120,
        240,
    ]
    assert_close(solve(feeder).vm_pu, port_voltages(run_opendss(path), feeder))


def test_switches_and_line_errors_reach_both_solvers(tmp_path):
    path = town(tmp_path, "New Line.ac a c linecode=wire length=4 enabled=no")
    feeder = read(path).switched(["BC"], ["line.ac"])
    feeder = feeder.with_line_factors(
        np.where(np.array(feeder.network.lines.names) == "line.ab", 1.5, 1)
    )
    longer = "edit line.ab r1=0.45 x1=0.9 r0=1.05 x0=2.7 c1=10 c0=5"
    dss = run_opendss(path, "enable line.ac", "disable line.bc", longer)
    for solver in ("nodal", "opendss"):
        assert_close(solve(feeder, solver).vm_pu, port_voltages(dss, feeder))
    with pytest.raises(GridError, match=r"no line\.abb to open; did you mean 'line\.ab'"):
        feeder.switched(["abb"], [])


@pytest.mark.filterwarnings("ignore:.*settle once")
def test_a_circuit_as_opendss_saves_it(tmp_path):
    dss = run_opendss(town(tmp_path, SPLIT_PHASE + REGULATOR + SOLAR + " daily=default"))
    dss.Text.Command(f'save circuit dir="{tmp_path / "saved"}"')
    feeder = load_feeder(str(path := tmp_path / "saved" / "Master.dss"))
    assert_close(solve(feeder).vm_pu, port_voltages(run_opendss(path), feeder))


def test_a_single_phase_source(tmp_path):
    (path := tmp_path / "swer.dss").write_bytes(
        b"! \x81\x8d\nNew Circuit.c phases=1 basekv=0.23 bus1=a.2 angle=-120\n"
        b"~ r1=.01 x1=.01 r0=.01 x0=.01\n"
        b"New Line.l a.2 b.2 phases=1 r1=0.2 x1=0.1\nNew Load.h 1 b.2 0.23 5"
    )
    feeder = read(path)
    assert (feeder.labels, feeder.base_v.tolist()) == (["b.b"], [230])
    assert_close(solve(feeder).vm_pu, port_voltages(run_opendss(path), feeder))


def test_one_circuit_leaves_nothing_behind_for_the_next(tmp_path):
    more = CASES["geometry"][0].replace("Set earthmodel=carson\n", "")
    (tmp_path / "other.dss").write_text(
        "Set DefaultBaseFrequency=50\n" + TOWN.format("Set earthmodel=carson")
    )
    read(tmp_path / "other.dss")
    feeder = read(path := town(tmp_path, more))
    assert_close(solve(feeder).vm_pu, port_voltages(run_opendss(path), feeder))


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("New Load.y 2 c.1.2.4 12.47 90 model=2", "load.y: on a node that only customers use"),
        ("New Isource.i c amps=5", "isource.i: a current source has no model"),
        ("New Load.big bus1=c kw=1e6 vminpu=0 vlowpu=0", "did not converge"),
        ("BatchEdit Load..* enabled=no", "no customers"),
    ],
)
def test_what_the_model_cannot_hold_is_refused(tmp_path, more, cause):
    with pytest.raises(GridError, match=f"town.dss: .*{cause}"):
        load_feeder(str(town(tmp_path, more)))


def test_a_difference_from_opendss_is_noticed(tmp_path):
    """Near its cut-off, OpenDSS fades a ZIP load out smoothly, and our law has a step."""
    more = "New Load.z 1 c.2 7.2 40 model=8 zipv=[0 0 1 0 0 1 0.97]"
    read(town(tmp_path, more), "differs from OpenDSS's solution by about .* at bus c, phase b")


def test_opendss_recovers_from_a_failed_step(tmp_path):
    feeder = read(four_wire(tmp_path / "street.dss", 1, 4))
    flow, p_mw = power_flow(feeder, "opendss"), np.full(feeder.size, 0.002)
    with pytest.raises(PowerFlowError):
        flow.solve(-1e4 * p_mw, 1e4 * p_mw, generation=1e4 * (1 - 1j) * p_mw)
    assert_close(flow.solve(p_mw, 0 * p_mw).vm_pu, power_flow(feeder).solve(p_mw, 0 * p_mw).vm_pu)
