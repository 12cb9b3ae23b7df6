"""pandapower nets by phase against runpp_3ph, and what is built on the port model."""

import copy

import numpy as np
import pandapower as pp
import pytest
from helpers import CIGRE, random_tree, runpp
from scipy import sparse

from feederguard.errors import FeederguardWarning, GridError, ScenarioError
from feederguard.grid import Feeder, load_feeder, power_flow, sensitivity
from feederguard.grid.loads.profiles import ConstantProfiles
from feederguard.grid.network import zbus as solving
from feederguard.grid.network.factor import Factor
from feederguard.grid.readers.line import line_net
from feederguard.grid.solvers.choice import model_flow


def asymmetric_net(seed, meshed=False):
    rng = np.random.default_rng(seed)
    net = random_tree(rng, 9)
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 100.0, 0.1, 1.0, 0.1
    if meshed:
        pp.create_line(net, 2, 9, 0.2, "NAYY 4x150 SE")
    net.line["r0_ohm_per_km"] = net.line.r_ohm_per_km * rng.uniform(2, 4, len(net.line))
    net.line["x0_ohm_per_km"] = net.line.x_ohm_per_km * rng.uniform(2, 4, len(net.line))
    net.line["c0_nf_per_km"] = net.line.c_nf_per_km / 2
    net.trafo["vector_group"] = ["Dyn", "YNyn", "Yzn"][seed % 3]
    columns = ["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"]
    net.trafo[columns] = 6.0, 1.4, 100.0, 0.1, 0.9
    for bus in rng.choice(np.arange(2, 10), 5).tolist():
        phase = rng.choice([*"abc"])
        powers = {f"p_{phase}_mw": rng.uniform(0.001, 0.004), f"q_{phase}_mvar": 0.0005}
        pp.create_asymmetric_load(net, bus, type=rng.choice(["wye", "delta"]), **powers)
    pp.create_asymmetric_sgen(net, 8, p_b_mw=0.003, scaling=0.9)
    return net


def own_powers(feeder):
    p_load, q_load, p_gen = ConstantProfiles(feeder).at(0)
    return p_load - p_gen, q_load


def port_voltages_of_pandapower(net, feeder):
    net = copy.deepcopy(net)
    pp.runpp_3ph(net, numba=False, max_iteration=100)
    result = net.res_bus_3ph

    def potential(bus, phase):
        angle = np.deg2rad(result.at[bus, f"va_{phase}_degree"])
        return result.at[bus, f"vm_{phase}_pu"] * np.exp(1j * angle)

    return [
        abs(potential(bus, phase[0]) - potential(bus, phase[1])) / np.sqrt(3)
        if len(phase) == 2
        else abs(potential(bus, phase))
        for bus, phase in zip(feeder.buses, feeder.phases, strict=True)
    ]


@pytest.mark.parametrize("seed", range(4))
def test_random_asymmetric_nets_match_runpp_3ph(seed):
    net = asymmetric_net(seed, meshed=seed > 1)
    feeder = Feeder.from_net(net, phases="unbalanced")
    vm_pu = power_flow(feeder).solve(*own_powers(feeder)).vm_pu
    np.testing.assert_allclose(vm_pu, port_voltages_of_pandapower(net, feeder), atol=1e-6, rtol=0)


def test_the_european_feeder_matches_runpp_3ph():
    source = "pandapower:ieee_european_lv_asymmetric"
    feeder = load_feeder(source, phases="unbalanced")
    assert (feeder.size, feeder.meter_count, set(feeder.phases)) == (55, 55, {"a", "b", "c"})
    vm_pu = power_flow(feeder).solve(*own_powers(feeder)).vm_pu
    net = copy.deepcopy(feeder.net)
    net.sn_mva = 1.0  # runpp_3ph stops at a fixed share of this, which leaves 6e-6 pu at 100 MVA
    expected = port_voltages_of_pandapower(net, feeder)
    np.testing.assert_allclose(vm_pu, expected, atol=1e-6, rtol=0)


def test_summed_phases_and_missing_data_are_named():
    with pytest.warns(FeederguardWarning, match='single-phase meters; set grid.phases = "unbal'):
        Feeder.from_net(asymmetric_net(0))
    with pytest.raises(GridError, match="line 0, 1, 2, 3: lacks r0_ohm_per_km") as caught:
        load_feeder("line:2", phases="unbalanced")
    assert next((p.file, p.place) for p in caught.value.problems) == ("line:2", "ext_grid 0")
    for solver in ("distflow", "pandapower"):
        with pytest.raises(GridError, match="cannot represent a grid by phase"):
            power_flow(Feeder.from_net(asymmetric_net(0), phases="unbalanced"), solver)


@pytest.fixture(scope="module")
def feeder():
    return Feeder.from_net(asymmetric_net(3, meshed=True), phases="unbalanced")


def test_a_bus_selects_its_ports(feeder):
    bus = int(feeder.meter_buses[1])
    ports = feeder.positions([str(bus)], "key")
    assert (feeder.buses[ports] == bus).all() and len(ports) == (feeder.meter_of == 1).sum() > 1
    assert feeder.phases[feeder.positions([bus], "key", ["b"])].tolist() == ["b"]
    with pytest.raises(ScenarioError, match="key: bus 77: not a customer"):
        feeder.positions([77], "key")


def test_sensitivities_by_phase_are_the_derivatives_under_load(feeder):
    flow, linear = model_flow(feeder, constant_power=True), feeder.sensitivities
    state = np.r_[*own_powers(feeder), feeder.network.slack_vm_pu]

    def outputs(state):
        solved = flow.solve(*np.split(state, [feeder.size, 2 * feeder.size]))
        return np.r_[solved.vm_pu, feeder.substations.measure(solved.potentials).ravel()]

    steps = 1e-5 * np.eye(len(state))
    expected = np.array([outputs(state + s) - outputs(state - s) for s in steps]).T / 2e-5
    inner = linear.factor.solve(linear.by_state.toarray())
    ours = np.vstack([linear.jacobian, linear.to_substation @ inner + linear.substation_direct])
    read = ~np.isnan(expected[:, 0])
    np.testing.assert_allclose(ours[read], expected[read], atol=2e-4)
    assert linear.resistance.min() < 0  # a load raises the voltage of another phase


def test_the_paths_for_large_grids_give_the_same(feeder, monkeypatch):
    rng, linear = np.random.default_rng(0), feeder.sensitivities
    p, q, weights = rng.normal(size=(3, feeder.size))
    small = [linear.times(p, q, np.ones(1)), linear.transposed_times(weights)]
    small += [power_flow(feeder).solve(*own_powers(feeder)).vm_pu] * 2
    monkeypatch.setattr(sensitivity, "_SMALL_PORTS", 0)
    monkeypatch.setattr(solving, "_DENSE_PORTS", 0)
    large = [linear.times(p, q, np.ones(1)), linear.transposed_times(weights)]
    large.append(power_flow(feeder).solve(*own_powers(feeder)).vm_pu)
    monkeypatch.setattr(solving, "_MAX_ITERATIONS", 0)  # leaves it to Newton's method
    large.append(power_flow(feeder).solve(*own_powers(feeder)).vm_pu)
    for ours, expected in zip(large, small, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-9, rtol=1e-9)
    np.testing.assert_allclose(linear.columns(np.array([2]))[1][:, 0], -linear.reactance[:, 2])


def test_neighbours_along_the_lines_are_the_electrical_ones(monkeypatch):
    net = line_net(12)
    net.line["length_km"] = np.random.default_rng(0).uniform(0.5, 2, len(net.line))
    net.line["x_ohm_per_km"] = net.line["r_ohm_per_km"]
    small, large = (Feeder.from_net(net).sensitivities for _ in range(2))
    expected = small.nearest[:, :5], small.by_distance(3), small.remoteness
    monkeypatch.setattr(sensitivity, "_SMALL_PORTS", 0)
    monkeypatch.setattr(sensitivity, "MAX_DENSE_PORTS", 0)
    ours = large.neighbours(5), large.by_distance(3), large.remoteness
    for found, right in zip(ours, expected, strict=True):
        np.testing.assert_allclose(found, right)


@pytest.mark.parametrize("solver", ["distflow", "nodal", "pandapower"])
def test_substation_meters_and_losses_are_pandapowers_under_every_solver(solver):
    net = copy.deepcopy(load_feeder(CIGRE).net)
    pp.create_shunt(net, 12, q_mvar=-0.01, p_mw=0.002)
    net.line["c_nf_per_km"] = 5000.0
    feeder, net = Feeder.from_net(net), runpp(net)
    flow, meters = power_flow(feeder, solver).solve(*own_powers(feeder)), feeder.substations
    assert meters.buses.tolist() == net.trafo.lv_bus.tolist()
    lines = net.res_line.loc[[int(name.split()[1]) for name in meters.names]]
    expected = lines[["vm_from_pu", "p_from_mw", "q_from_mvar"]].to_numpy().T
    np.testing.assert_allclose(meters.measure(flow.potentials), expected, atol=1e-8)
    lost_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum() + net.res_shunt.p_mw.sum()
    assert flow.losses_mw == pytest.approx(lost_mw, abs=1e-8)


@pytest.mark.parametrize("solver", ["nodal", "pandapower"])
def test_a_loads_law_leaves_the_generation_at_its_bus_alone(solver):
    net = line_net(1)
    net.load[["p_mw", "q_mvar", "const_z_p_percent"]] = 0.01, 0.0, 100.0
    net.sgen["p_mw"] = 0.1
    flow = power_flow(Feeder.from_net(net), solver)
    solved = flow.solve(np.array([-0.09]), np.zeros(1), generation=np.array([0.1 + 0j]))
    assert solved.power.real == pytest.approx(0.01 * solved.vm_pu**2 - 0.1, abs=1e-9)
    net.load["in_service"] = False
    pp.create_shunt(net, 1, q_mvar=0, p_mw=0.01)
    assert solved.vm_pu[0] == pytest.approx(runpp(net).res_bus.vm_pu[1], abs=1e-8)


def test_lines_and_switches_can_differ_from_the_file(feeder):
    net = copy.deepcopy(feeder.net)
    net.line[["r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km"]] *= 1.2
    expected = Feeder.from_net(net, phases="unbalanced").network.admittance().toarray()
    factors = np.full(len(net.line), 1.2)
    for network in (
        feeder.with_line_factors(1.2).network,
        feeder.network.with_line_factors(factors),
    ):
        np.testing.assert_allclose(network.admittance().toarray(), expected, atol=1e-6)
    opened = feeder.switched(["line 9"], [])
    assert opened.is_open("line 9") and "line 9" not in opened.network.lines.names
    with pytest.raises(GridError, match="cut off or connect customers"):
        feeder.switched([f"line {i}" for i in range(1, 10)], [])


@pytest.mark.parametrize("trans", [False, True])
def test_a_large_factorisation_solves_its_system(trans):
    rng = np.random.default_rng(0)
    bands = rng.normal(size=(3, 1500)) + 1j * rng.normal(size=(3, 1500))
    bands[1, ::7] *= 1e-4  # forces rows to be swapped
    matrix, right = sparse.dia_array((bands, [-1, 0, 1]), shape=(1500, 1500)), bands[0]
    solution = copy.deepcopy(Factor(matrix)).solve(right, trans)
    np.testing.assert_allclose((matrix.T if trans else matrix) @ solution, right, atol=1e-8)
