"""Load shapes as profiles, against OpenDSS stepping through time."""

from datetime import datetime

import numpy as np
import pytest
from circuits import port_voltages, run_opendss

from feederguard import Scenario
from feederguard.errors import FeederguardWarning, ScenarioError
from feederguard.grid import power_flow
from feederguard.scenario.models import Models

STREET = """\
New Circuit.c basekv=0.4 bus1=a
New Line.l a b r1=0.1 x1=0.05 r0=0.3 x0=0.1 length=1
New Load.steady 1 b.3 0.23 2
{}
Set VoltageBases=0.4
CalcV
"""
HOUSE = "\nNew Load.h 1 b.1 0.23 4 0.9 daily=s"
SUN = "New Loadshape.s 6 4 [0 0.15 1.1 0.9 0.22 0]\nNew PVSystem.p 3 b 0.4 0.95 9 daily=s kva=8 "
CURVES = (
    "New XYCurve.e 4 xarray=[.1 .2 .4 1] yarray=[.86 .9 .93 .97]\n"
    "New XYCurve.t 2 xarray=[0 100] yarray=[1.2 0.6]\nNew TShape.air 6 4 [15 20 55 45 30 20]\n"
)
CASES = {
    "multipliers": "New Loadshape.s 3 8 [0.5 1.5 1]" + HOUSE + "\nSet loadmult=0.8",
    "own reactive shape": "New Loadshape.s 3 8 [0.5 1.5 1] qmult=[1 -1 0.2]" + HOUSE,
    "kilowatts": "New Loadshape.s 3 8 [2 6 3] useactual=y" + HOUSE,
    "kilowatts and kvar": "New Loadshape.s 3 8 [2 6 3] qmult=[1 2 -1] useactual=y" + HOUSE,
    "kilowatts without pf": "New Loadshape.s 3 8 [2 6 3] useactual=y\nNew Load.h 1 b.1 .23 daily=s",
    "normalised": "New Loadshape.s npts=(6 2 /) minterval=110 mult=[2 6 3] action=normalize"
    + HOUSE,
    "uneven hours": "New Loadshape.s 4 0 [1 .2 1.4 .7] [0 5 6 24]" + HOUSE,
    "one value": "New Loadshape.s npts=1 mult=0.5" + HOUSE,
    "fixed": "New Loadshape.s 3 8 [0.5 1.5 1]"
    + HOUSE
    + " model=6\nLoad.steady.daily=s status=fixed",
    "text file": "New Loadshape.s npts=3 interval=8 mult=(file=two.csv)" + HOUSE,
    "column": "New Loadshape.s npts=9 interval=6 mult=[file=head.csv, col=2, header=yes]" + HOUSE,
    "hours in a file": "New Loadshape.s npts=4 interval=0 csvfile=hours.csv" + HOUSE,
    "p and q file": "New Loadshape.s npts=4 interval=6 pqcsvfile=two.csv" + HOUSE,
    "singles": "New Loadshape.s npts=3 interval=8 sngfile=s.sng" + HOUSE,
    "doubles": "New Loadshape.s npts=3 interval=8 mult=(dblfile=s.dbl)" + HOUSE,
    "generator": "New Loadshape.s 3 8 [0 1 .4]\nNew Generator.g 3 b 0.4 9 0.95 daily=s",
    "generator in kilowatts": (
        "New Loadshape.s 3 8 [1 6 3] useactual=y\nNew Generator.g 3 b 0.4 9 0.95 daily=s"
    ),
    "solar": SUN,
    "solar curves": CURVES + SUN + "effcurve=e p-tcurve=t tdaily=air %cutin=5 %cutout=5",
    "solar with pf": SUN + "pf=-0.9",
    "solar with kvar": SUN + "kvar=3 varfollowinverter=y",
    "watt priority": SUN + "pf=0.9 wattpriority=y",
    "pf priority": SUN + "pf=0.9 pfpriority=y",
}


def parts(folder, more, start=datetime(2016, 6, 21), **loads):
    (path := folder / "street.dss").write_text(STREET.format(more))
    tables = {"grid": {"source": str(path)}, "time": {"start": start}, "loads": loads}
    return Models(Scenario.parse(tables, origin="test"))


@pytest.mark.parametrize("case", CASES)
def test_a_day_is_that_of_opendss(tmp_path, case):
    (tmp_path / "two.csv").write_text("0.5,1\n1.5,0.3\n1, 0\n0.2,2\n")
    (tmp_path / "head.csv").write_text("hour,p\n6,1\n12,0.3\n18,0\n24,2\n")
    (tmp_path / "hours.csv").write_text("0,1\n5,0.3\n7,0\n24,2\n")
    np.array([0.5, 1.5, 1], "<f4").tofile(tmp_path / "s.sng")
    np.array([0.5, 1.5, 1], "<f8").tofile(tmp_path / "s.dbl")
    built = parts(tmp_path, CASES[case])
    flow, bounds = power_flow(built.feeder), built.profiles.bounds()
    dss = run_opendss(tmp_path / "street.dss", "set mode=daily number=1 stepsize=70m")
    for step in range(2, 26):
        dss.Solution.Solve()
        p_mw, q_mvar, generation = built.profiles.at(4200.0 * step)
        vm_pu = flow.solve(p_mw - generation, q_mvar, None, generation + 0j).vm_pu
        np.testing.assert_allclose(vm_pu, port_voltages(dss, built.feeder), rtol=0, atol=1e-6)
        assert (bounds.p_min_mw - 1e-12 <= p_mw - generation).all()
        assert (p_mw - generation <= bounds.p_max_mw + 1e-12).all()


def test_a_curve_given_by_its_points(tmp_path):
    more = "New XYCurve.e npts=2 points=[0,0.8 2,1]\n" + SUN + "effcurve=e irradiance=0.5"
    p_mw = parts(tmp_path, more).profiles.at(16 * 3600).p_available_mw.sum()
    assert 1000 * p_mw == pytest.approx(4.05 * (0.8 + 0.1 * 4.05 / 8))


def hourly(values, kw):
    return f"New Loadshape.s {len(values)} 1 {values.tolist()}\nNew Load.h 1 b.1 .23 {kw} yearly=s"


def test_a_yearly_shape_counts_from_january_and_its_earlier_days_are_history(tmp_path):
    values = np.random.default_rng(0).uniform(0, 0.004, 24 * 40).round(6)
    built = parts(tmp_path, hourly(values, 1), datetime(2023, 1, 5, 12))
    assert built.profiles.at(0).p_load_mw[0] == pytest.approx(values[4 * 24 + 11] / 1000)
    expected = values[11 : 4 * 24 : 24].mean() / 1000
    assert built.knowledge().forecast.at(0).p_load_mw[0] == pytest.approx(expected)
    with pytest.warns(FeederguardWarning, match="begin anew at 2023-02-10"):
        built.profiles.check_covers(0, 40 * 86_400)


@pytest.mark.parametrize("days", [1, 30])
def test_a_shape_that_repeats_is_no_history(tmp_path, days):
    more = hourly(np.tile(np.linspace(0.1, 2, 24).round(3), days), 3)
    built = parts(tmp_path, more, datetime(2023, 1, 20, 12))
    assert built.knowledge().forecast.at(0).p_load_mw[0] == pytest.approx(0.003)
    assert built.knowledge().feeder.shapes is None
    with pytest.raises(ScenarioError, match="no whole day before"):
        parts(tmp_path, more, datetime(2023, 1, 20, 12), forecast="history").knowledge()


def test_interpolation_and_the_scale_of_generation(tmp_path):
    built = parts(tmp_path, CASES["generator"], interpolation="linear", generation_scale=2)
    assert built.profiles.at(10 * 3600).p_available_mw.sum() == pytest.approx(2 * 0.009 * 0.25)
    assert built.profiles.bounds().p_available_max_mw.sum() == pytest.approx(2 * 0.009)


@pytest.mark.parametrize(
    ("more", "note"),
    [
        ("New Loadshape.s mult=[1 2]" + HOUSE, "loadshape.s has no values"),
        ("New Storage.s 3 b 0.4 daily=default", "storage.s: its shape is not used"),
        ("Vsource.source.daily=default", "vsource.source: its shape is not used"),
    ],
)
def test_a_shape_that_is_not_used_is_named(tmp_path, more, note):
    with pytest.warns(FeederguardWarning, match=note):
        assert parts(tmp_path, more).feeder.shapes is None
