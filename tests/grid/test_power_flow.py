"""Every solver against pandapower.runpp on the net as its user built it."""

import copy

import numpy as np
import pandapower as pp
import pytest
from helpers import CIGRE, random_tree, runpp

from feederguard.errors import FeederguardWarning, GridError, LimitError, PowerFlowError
from feederguard.grid import Feeder, load_feeder, power_flow
from feederguard.grid.loads.profiles import ConstantProfiles
from feederguard.grid.readers.line import line_net
from feederguard.grid.settings import LineSettings
from feederguard.grid.solvers.choice import model_flow

LV = ("rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6")


def own_powers(feeder):
    p_load, q_load, p_gen = ConstantProfiles(feeder).at(0)
    return p_load - p_gen, q_load


def difference(net, flow):
    feeder = flow.feeder
    buses, nodes = zip(*feeder.network.node_of_bus.items(), strict=True)
    expected = runpp(net).res_bus.vm_pu
    assert set(expected.dropna().index) == set(buses)
    return abs(
        flow.solve(*own_powers(feeder)).node_vm_pu[list(nodes)] - expected[list(buses)]
    ).max()


@pytest.mark.parametrize(
    "source",
    [
        CIGRE,
        "pandapower:case33bw",
        "pandapower:create_kerber_dorfnetz",
        pytest.param("pandapower:mv_oberrhein", marks=pytest.mark.slow),
        "line:30",
        *(pytest.param(f"simbench:1-LV-{grid}--2-sw", marks=pytest.mark.slow) for grid in LV),
    ],
)
def test_distflow_matches_pandapower(source):
    feeder = load_feeder(source)
    assert difference(feeder.net, power_flow(feeder, "distflow")) < 1e-8


def test_published_figures():
    cigre, baran = (load_feeder(source) for source in (CIGRE, "pandapower:case33bw"))
    assert power_flow(cigre).solve(*own_powers(cigre)).vm_pu.min() == pytest.approx(
        0.91227, abs=1e-5
    )
    flow = power_flow(baran).solve(*own_powers(baran))
    assert flow.vm_pu.min() == pytest.approx(0.91309, abs=1e-5)
    assert 1000 * flow.losses_mw == pytest.approx(202.68, abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_random_trees(seed):
    net = random_tree(np.random.default_rng(seed))
    assert difference(net, power_flow(Feeder.from_net(net), "distflow")) < 1e-9


def awkward_net():
    net = pp.create_empty_network(sn_mva=5)
    for index, vn_kv in {3: 20, 70: 20, 5: 0.4, 8: 0.4, 9: 0.4, 12: 0.4, 14: 0.4}.items():
        pp.create_bus(net, vn_kv, index=index)
    for index, vn_kv in {20: 0.4, 21: 0.4, 30: 20, 40: 110, 41: 20, 42: 10}.items():
        pp.create_bus(net, vn_kv, index=index)
    pp.create_bus(net, 0.4, index=50, in_service=False)
    pp.create_ext_grid(net, 3, vm_pu=1.02, va_degree=10)
    pp.create_ext_grid(net, 40, vm_pu=0.99)
    pp.create_ext_grid(net, 12, in_service=False)
    pp.create_line(net, 70, 3, 2.0, "NA2XS2Y 1x185 RM/25 12/20 kV", index=4)
    for _ in range(2):
        pp.create_transformer(net, 70, 5, "0.25 MVA 20/0.4 kV", tap_pos=-1)
    pp.create_transformer(net, 30, 14, "0.25 MVA 20/0.4 kV", tap_pos=2)  # fed from its low side
    pp.create_transformer3w(net, 40, 41, 42, "63/25/38 MVA 110/20/10 kV", tap_pos=3)
    pp.create_switch(net, 5, 8, "b")
    pp.create_switch(net, 12, 14, "b", z_ohm=0.01)
    pp.create_switch(net, 14, 20, "b", closed=False)
    cable = "NAYY 4x150 SE"
    pp.create_line(net, 8, 9, 0.1, cable, parallel=2)
    pp.create_line(net, 9, 12, 0.1, cable)
    pp.create_line(net, 5, 8, 0.1, cable)  # shorted by the switch
    pp.create_switch(net, 12, pp.create_line(net, 5, 12, 0.3, cable), "l", closed=False)
    pp.create_line(net, 5, 14, 0.1, cable, in_service=False)
    pp.create_line(net, 20, 21, 0.1, cable)
    pp.create_line(net, 9, 50, 0.1, cable)
    for bus in (3, 5, 8, 9, 9, 21, 30, 50):
        pp.create_load(net, bus, 0.01, 0.003, scaling=0.8)
    pp.create_load(net, 12, 5.0, in_service=False)
    pp.create_load(net, 41, 8.0, 2.0)
    pp.create_sgen(net, 9, 0.02, q_mvar=-0.004, scaling=0.5)
    pp.create_storage(net, 14, 0.015, max_e_mwh=1, q_mvar=0.001)
    pp.create_motor(net, 42, pn_mech_mw=2, cos_phi=0.85, efficiency_percent=90, loading_percent=70)
    pp.create_asymmetric_load(net, 12, p_a_mw=0.004, p_c_mw=0.002, q_b_mvar=0.001)
    pp.create_ward(net, 70, 0.1, 0.05, 0.02, 0.01)
    pp.create_shunt(net, 9, q_mvar=-0.005)
    return net


@pytest.mark.parametrize("solver", ["distflow", "nodal", "pandapower"])
def test_every_kind_of_element(solver):
    net = awkward_net()
    before = copy.deepcopy(net)
    with pytest.warns(FeederguardWarning) as caught:
        feeder = Feeder.from_net(net)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "asymmetric_load 0: the three phases are summed" in messages
    assert "load 5, 7: not connected to a slack" in messages
    assert feeder.buses.tolist() == [3, 5, 8, 9, 12, 14, 30, 41, 42]
    assert difference(net, power_flow(feeder, solver)) < 1e-8
    assert pp.toolbox.nets_equal(net, before)


def loop(net):
    pp.create_line(net, 1, 4, 0.2, "NAYY 4x150 SE")


OBSTACLES = {
    "a loop, closed by line": loop,
    "a loop between two slacks": lambda net: pp.create_ext_grid(net, 4, vm_pu=1.01),
    r"gen 0 \(a voltage-controlled": lambda net: pp.create_gen(net, 3, 0.005, vm_pu=0.999),
    r"load 4 \(a voltage-dependent": lambda net: pp.create_load(net, 2, 0.02, const_z_p_percent=80),
    "xward 0": lambda net: pp.create_xward(net, 2, 0.001, 0, 0, 0, 1.0, 1.0, 1.0),
}


@pytest.mark.parametrize("name", OBSTACLES)
def test_what_distflow_cannot_represent_goes_to_another_solver_or_is_refused_by_name(name):
    net = line_net(4)
    OBSTACLES[name](net)
    feeder = Feeder.from_net(net)
    assert power_flow(feeder).name == (
        "nodal" if "loop" in name or "load" in name else "pandapower"
    )
    if "load" in name:  # runpp applies a load's law to the generation at its bus too
        net.sgen["p_mw"] = 0.0
        feeder = Feeder.from_net(net)
    assert difference(net, power_flow(feeder, "pandapower")) < 1e-8
    assert difference(net, power_flow(feeder)) < 1e-8
    assert difference(net, model_flow(feeder)) < 1e-8
    for solver in ("distflow", "lindistflow"):
        with pytest.raises(GridError, match=name):
            power_flow(feeder, solver)


def test_a_mesh_beside_a_tree():
    net = pp.toolbox.merge_nets(
        line_net(4), line_net(3), validate=False, net2_reindex_log_level=None
    )
    loop(net)
    feeder = Feeder.from_net(net)
    assert 0 < len(feeder.forest.nodes) < feeder.network.size
    assert difference(net, model_flow(feeder)) < 1e-9


def test_lindistflow_is_the_papers_formula():
    r, x, service_r, service_x = np.random.default_rng(1).uniform(0.01, 0.1, (4, 6))
    line = LineSettings(r_ohm=r, x_ohm=x, service_r_ohm=service_r, service_x_ohm=service_x)
    p_w, q_var = np.random.default_rng(2).uniform(-5000, 8000, (2, 6))
    beyond_p, beyond_q = p_w[::-1].cumsum()[::-1], q_var[::-1].cumsum()[::-1]
    drop = (r * beyond_p + x * beyond_q).cumsum() + service_r * p_w + service_x * q_var
    flow = power_flow(load_feeder("line:6", line), "lindistflow").solve(p_w / 1e6, q_var / 1e6)
    np.testing.assert_allclose((400 * flow.vm_pu) ** 2, 400**2 - 2 * drop, rtol=1e-12)


@pytest.mark.parametrize("change", [lambda net: None, loop, OBSTACLES["a loop between two slacks"]])
def test_sensitivities_are_the_derivatives_at_no_load(change):
    net = line_net(5)
    change(net)
    feeder, zero, step = Feeder.from_net(net), np.zeros(5), 1e-6
    flow, linear = model_flow(feeder), feeder.sensitivities
    source = np.ones(len(feeder.network.slack_nodes))
    for k, unit in enumerate(step * np.eye(5)):
        for matrix, powers in ((linear.resistance, (unit, zero)), (linear.reactance, (zero, unit))):
            fall = (flow.solve(zero, zero, source).vm_pu - flow.solve(*powers, source).vm_pu) / step
            np.testing.assert_allclose(matrix[:, k], fall, atol=1e-4)
    np.testing.assert_allclose(linear.to_source.sum(axis=1), 1)


@pytest.mark.parametrize("solver", ["distflow", "lindistflow", "nodal", "pandapower"])
def test_collapse_is_an_error(solver):
    with pytest.raises(PowerFlowError):
        power_flow(load_feeder("line:4"), solver).solve(np.full(4, 1.0), np.zeros(4))


def test_all_problems_of_a_net_come_together():
    net = line_net(4)
    net.ext_grid["in_service"] = False
    net.line.loc[1, "r_ohm_per_km"] = np.nan
    net.line.loc[2, ["r_ohm_per_km", "x_ohm_per_km"]] = 0
    net.load.loc[3, "bus"] = 99
    with pytest.raises(GridError) as caught:
        Feeder.from_net(net, "my.json")
    expected = [
        "no slack",
        "line 1: r_ohm_per_km is NaN",
        "line 2: the impedance is zero",
        "load 3",
    ]
    for problem, text in zip(caught.value.problems, expected, strict=True):
        assert problem.startswith("my.json: ")
        assert text in problem


def test_other_bad_grids():
    net = line_net(2)
    net.load["in_service"] = net.sgen["in_service"] = False
    with pytest.raises(GridError, match="no customers"):
        Feeder.from_net(net)
    with pytest.raises(GridError, match="3 values for 4 customers"):
        load_feeder("line:4", LineSettings(r_ohm=[0.1] * 3))
    with pytest.raises(GridError, match="number of customers"):
        load_feeder("line:many")
    with pytest.raises(LimitError, match="1,000,000 meters"):
        load_feeder("line:1000000")


def test_a_resistive_line_behind_a_phase_shift():
    net = random_tree(np.random.default_rng(0))
    net.line.loc[1, "x_ohm_per_km"] = 0.0
    feeder = Feeder.from_net(net)
    ours, theirs = (
        power_flow(feeder, s).solve(*own_powers(feeder)) for s in ("auto", "pandapower")
    )
    np.testing.assert_allclose(ours.vm_pu, theirs.vm_pu, atol=1e-8)


def test_an_option_that_is_not_applied_is_named():
    net = line_net(2)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    with pytest.warns(FeederguardWarning, match="enforce_q_lims"):
        Feeder.from_net(net)
