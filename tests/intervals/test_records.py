"""Doubtful taps, meters on named branches, the band of angles and exposed liars, in scenarios."""

import warnings

import numpy as np
import pandapower as pp
import pytest
from circuits import four_wire
from helpers import ALL_CHANNELS, models, readings
from intervals.networks import services, substations

import feederguard
from feederguard.errors import FeederguardWarning
from feederguard.estimators import Estimate
from feederguard.estimators.guarantee import Guarantee, angle_check
from feederguard.grid import power_flow
from feederguard.grid.readers.line import line_net


def scenario(source, **tables):
    usual = {
        "grid": {"source": str(source)},
        "time": {"step_s": 600, "duration_s": 1200},
        "inverters": {"at": "none"},
        "meters": {"channels": ALL_CHANNELS},
        "estimation": {"methods": ["subset-search"], "max_attacked": 1},
    }
    return {key: usual.get(key, {}) | tables.get(key, {}) for key in usual | tables}


def stored(net, folder):
    pp.to_json(net, str(folder / "net.json"))
    return folder / "net.json"


def estimate(knowledge, flow, false=None):
    values = np.array([flow.vm_pu, flow.power.real, flow.power.imag])
    values = values if false is None else false(values)
    return Guarantee(knowledge).apply(readings(knowledge, values), Estimate())


@pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
@pytest.mark.parametrize("kind", ["tree", "circuit"])
@pytest.mark.slow
def test_wrong_taps_cause_no_miss_once_they_are_doubtful(tmp_path, kind):
    rng = np.random.default_rng(0)
    source = (
        stored(substations(rng), tmp_path) if kind == "tree" else services(tmp_path / "s.dss", rng)
    )
    reality = {"wrong_tap_share": 1.0}
    blind = feederguard.run(scenario(source, reality=reality)).summary
    assert "tap_not_as_recorded" in blind["broken_assumptions"]
    assert "estimation.doubtful_taps" in blind["causes"]["subset-search"][0]["advice"]
    told = feederguard.run(scenario(source, reality=reality, estimation={"doubtful_taps": "all"}))
    scores = told.summary["methods"]["subset-search"]
    assert (scores["bound_misses"], scores["inconsistent_steps"]) == (0, 0)
    assert (told.estimates.vm_high_pu - told.estimates.vm_low_pu).median() < 0.02


def test_parallel_transformers_with_doubtful_taps_need_the_band_of_angles():
    net = substations(np.random.default_rng(0), parallel=True)
    assert angle_check(models(net).knowledge()) is None
    assert angle_check(models(net, estimation={"doubtful_taps": ["trafo 1"]}).knowledge())


@pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
@pytest.mark.slow
def test_a_source_that_no_named_branch_belongs_to_keeps_its_band(tmp_path):
    net = pp.toolbox.merge_nets(
        line_net(4), line_net(4), validate=False, net2_reindex_log_level=None
    )
    source, reality = stored(net, tmp_path), {"tap_pu": 0.04}
    one, both = (
        feederguard.run(scenario(source, reality=reality, meters={"substation": names}))
        for names in (["line 2"], ["line 2", "line 10"])
    )
    assert one.summary["broken_assumptions"] == {"source_outside_band": 2}
    assert one.estimates.cause.fillna("").tolist() == 2 * ([""] * 4 + ["source"] * 4)
    assert both.summary["broken_assumptions"] == {}
    scores = both.summary["methods"]["subset-search"]
    assert (scores["bound_misses"], scores["inconsistent_steps"]) == (0, 0)


@pytest.fixture(scope="module")
def overhead_ring():
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 7, 11)
    pp.create_ext_grid(net, buses[0])
    pp.create_lines_from_parameters(net, buses, np.roll(buses, -1), 1, 0.3, 4, 0, 1)
    pp.create_loads(net, buses[1:], 0.01)
    return net


def ring(net, p_mw, band_deg):
    bounds = {"p_min_mw": -p_mw, "p_max_mw": p_mw, "q_min_mvar": 0, "q_max_mvar": 0}
    tables = scenario("", loads={"bounds": bounds}, estimation={"angle_band_deg": band_deg})
    return models(net, **{key: tables[key] for key in tables.keys() - {"grid"}}).knowledge()


def test_a_band_that_the_bounds_do_not_prove_draws_a_warning_with_one_that_they_do(overhead_ring):
    with pytest.warns(FeederguardWarning, match=r"a band of \d+° would do") as said:
        Guarantee(ring(overhead_ring, 0.6, 3))
    band_deg = float(str(said[0].message).split("a band of ")[1].split("°")[0])
    knowledge = ring(overhead_ring, 0.6, band_deg)
    with warnings.catch_warnings(action="error"):
        Guarantee(knowledge)
    flow = power_flow(knowledge.feeder).solve(np.full(6, -0.6), np.zeros(6))
    assert 0.75 * band_deg < abs(np.angle(flow.potentials, deg=True)).max() < band_deg
    with pytest.warns(FeederguardWarning, match="no band is proved"):
        Guarantee(ring(overhead_ring, 5, 10))


@pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
def test_an_angle_outside_the_band_is_named_as_the_cause(overhead_ring):
    knowledge = ring(overhead_ring, 0.6, 2)
    flow = power_flow(knowledge.feeder)
    assert set(estimate(knowledge, flow.solve(np.full(6, 0.6), np.zeros(6))).cause) == {"angle"}
    raised = flow.solve(np.zeros(6), np.zeros(6), np.array([1.05]))
    assert set(estimate(knowledge, raised).cause) == {"source"}


def test_check_warns_of_the_band(tmp_path):
    tables = scenario(four_wire(tmp_path / "street.dss", 0, 5), estimation={"angle_band_deg": 0.1})
    with pytest.warns(FeederguardWarning, match="estimation.angle_band_deg"):
        summary = feederguard.run(tables).summary
    assert "angle-band" in summary["warning_codes"]


@pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
@pytest.mark.parametrize("meshed", [False, True])
def test_liars_who_fake_a_heavy_load_are_exposed(meshed):
    net = line_net(24)
    net.line.loc[:23, "length_km"] *= 2
    if meshed:
        pp.create_line(net, 0, 1, 0.1, "NAYY 4x50 SE")
    tables = {"meters": {"channels": ALL_CHANNELS}, "inverters": {"at": "none"}}
    tables |= {"loads": {"bounds": {"p_max_mw": 0.016}}, "estimation": {"max_attacked": 3}}
    knowledge, lying = models(net, **tables).knowledge(), np.arange(24) >= 21
    true, fake = (
        power_flow(knowledge.feeder).solve(0.0002 + more_mw * lying, np.zeros(24))
        for more_mw in (0, 0.006)
    )
    faked = np.array([fake.vm_pu, fake.power.real, fake.power.imag])
    found = estimate(knowledge, true, lambda values: np.where(lying, faked, values))
    assert ((found.vm_low_pu <= true.vm_pu) & (true.vm_pu <= found.vm_high_pu)).all()
    honest = estimate(knowledge, true)
    widest = [(e.vm_high_pu - e.vm_low_pu).max() for e in (found, honest)]
    assert widest[0] < widest[1]


@pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
@pytest.mark.parametrize("liars", [[0, 1], [2, 3]])
def test_two_pairs_that_contradict_each_other_leave_no_liar_elsewhere(liars):
    """Either pair may be the false one, so the lone meter on the other feeder is honest."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 6, 0.4)
    pp.create_ext_grid(net, buses[0])
    pp.create_lines(net, [0, 1, 2, 3, 0], buses[1:], [0.3, 0.01, 0.01, 0.01, 0.6], "NAYY 4x50 SE")
    pp.create_loads(net, buses[1:], 0.01)
    tables = {"meters": {"channels": ALL_CHANNELS}, "inverters": {"at": "none"}}
    knowledge = models(net, estimation={"max_attacked": 2}, **tables).knowledge()
    true = power_flow(knowledge.feeder).solve(np.full(5, 0.005), np.zeros(5))
    lie = np.outer([-0.012, 0, 0], np.isin(np.arange(5), liars))
    found, honest = (
        estimate(knowledge, true, lambda values: values + lie),
        estimate(knowledge, true),
    )
    assert ((found.vm_low_pu <= true.vm_pu) & (true.vm_pu <= found.vm_high_pu)).all()
    assert (
        (found.vm_high_pu - found.vm_low_pu)[4] < 0.0061 < (honest.vm_high_pu - honest.vm_low_pu)[4]
    )
