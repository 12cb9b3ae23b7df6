"""Which value arrives when, by parents and by children, at any rate."""

import copy
import json
import warnings

import numpy as np
import pandapower as pp
import pytest
from simulators.rig import LINE, MEASURED, REPORTED, SHIFTED, TRUE

import feederguard
from feederguard import simulators
from feederguard.errors import ScenarioError
from feederguard.grid.readers.line import line_net
from feederguard.simulators import children_by_bus, connect_buses

SUNNY = LINE | {"start": "2016-06-21T12:00:00", "generation_scale": 3.0, "vm_ref_pu": 0.97}


def closed_loop(rig, connect, attack_s):
    profiles = rig.start("ProfileSim").Profiles(**SUNNY)
    inverters = rig.start("InverterSim").Inverters(**SUNNY)
    grid = rig.start("FeederSim").Grid(own_elements=False, **SUNNY)
    meters = rig.start("MeterSim").Meters(**SUNNY)
    attacker = rig.start("AttackerSim").Attacker(
        kind="bias", meters=[4], value=0.1, start_s=attack_s[0], stop_s=attack_s[1], **SUNNY
    )
    estimator_sim = rig.start("EstimatorSim")
    connect(profiles, inverters, "P_available[MW]")
    connect(profiles, grid, "P_load[MW]", "Q_load[MVar]")
    connect(inverters, grid, "P_gen[MW]", "Q_gen[MVar]")
    connect(grid, inverters, "Vm[pu]", **SHIFTED)
    connect(grid, meters, *TRUE)
    connect(meters, attacker, *MEASURED)
    for method in ("raw", "subset-search"):
        estimator = estimator_sim.Estimator(method=method, **SUNNY)
        connect(attacker, estimator, *REPORTED)
        rig.record(estimator, ("Vm_est[pu]", method))
    rig.record(inverters, "Q_gen[MVar]")
    rig.record(grid, "Vm[pu]")
    rig.record(meters, "Vm_meas[pu]")
    rig.record(attacker, "attacked")
    return rig.run(6 * rig.step_size)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("ticks", "tick_s"), [(1, 1.0), (60, 1.0), (3, 0.1), (1, 900.0)])
def test_step_k_gets_the_attacked_reading_of_step_k(make_rig, ticks, tick_s):
    rig = make_rig(ticks, time_resolution=tick_s)
    closed_loop(rig, rig.connect, [round(k * ticks * tick_s, 9) for k in (3, 4)])
    lie = np.zeros((6, 5))
    lie[3, 3] = 0.1
    np.testing.assert_allclose(rig["raw"], rig["Vm_meas[pu]"] + lie, rtol=0, atol=1e-15)
    np.testing.assert_array_equal(rig["attacked"], lie > 0)
    assert abs(rig["subset-search"] - rig["Vm[pu]"]).max() < 0.01
    np.testing.assert_allclose(rig.records["time_s"].unique(), np.arange(6) * ticks * tick_s)


@pytest.mark.parametrize(("ticks", "cache"), [(1, True), (60, True), (7, False)])
def test_parents_and_children_give_the_same_numbers(make_rig, ticks, cache):
    parents, children = make_rig(ticks), make_rig(ticks, cache=cache)
    window = [2 * ticks, 5 * ticks]
    closed_loop(parents, parents.connect, window)
    closed_loop(children, lambda *a, **k: connect_buses(children.world, *a, **k), window)
    assert abs(parents["Q_gen[MVar]"][-1]).max() > 1e-4
    for name in ("Vm[pu]", "Q_gen[MVar]", "raw", "subset-search"):
        np.testing.assert_array_equal(parents[name], children[name])


def test_a_shift_is_one_tick_whatever_the_step(make_rig):
    rig = make_rig(10, cache=False)
    grid = rig.start("FeederSim").Grid(own_elements=False, **LINE)
    bus = children_by_bus(grid)[2]
    rig.feed(lambda t: t * 1e-4, bus, "P_load[MW]", time_shifted=True, initial_data={"out": 0.0})
    rig.record(bus, "P[MW]")
    np.testing.assert_allclose(rig.run(30)["P[MW]"], [0, 9e-4, 19e-4])


@pytest.mark.filterwarnings("ignore:.*did not produce output")
@pytest.mark.parametrize("cache", [True, False])
def test_a_slow_shifted_source_holds_although_the_cache_drops_it(make_rig, cache):
    rig = make_rig(cache=cache)
    bus = children_by_bus(rig.start("FeederSim").Grid(own_elements=False, **LINE))[2]
    shifted = {"time_shifted": True, "initial_data": {"out": 0.0}}
    rig.feed(lambda t: 0.001 * (t + 1), bus, "P_load[MW]", step_size=3, **shifted)
    rig.record(bus, "P[MW]")
    np.testing.assert_allclose(rig.run(8)["P[MW]"], 0.001 * np.array([0, 1, 1, 1, 4, 4, 4, 7]))


def test_the_shift_may_be_on_the_powers_with_plain_zeros_to_start(rig):
    inverters = rig.start("InverterSim").Inverters(**LINE)
    grid = rig.start("FeederSim").Grid(own_elements="loads", **LINE)
    powers = {"P_gen[MW]": 0, "Q_gen[MVar]": 0.0}
    rig.connect(inverters, grid, *powers, time_shifted=True, initial_data=powers)
    rig.connect(grid, inverters, "Vm[pu]")
    rig.record(grid, "P[MW]")
    np.testing.assert_allclose(rig.run(2)["P[MW]"], [[0.004] * 5, [0.002] * 5])


def test_an_array_that_its_source_reuses_is_neither_kept_nor_changed(rig):
    reused = np.full(5, 0.001)

    def send_once(time):
        if time:
            np.testing.assert_array_equal(reused, 0.001)
            reused[:] = 1.0
        return None if time else reused

    grid = rig.start("FeederSim").Grid(**LINE)
    rig.feed(send_once, grid, "P_load[MW]")
    rig.record(grid, "P[MW]")
    np.testing.assert_allclose(rig.run(2)["P[MW]"], 0.003)


def test_a_reading_is_drawn_once_and_handed_out_fresh():
    sim = simulators.MeterSim()
    sim.init("meters", step_size=np.int64(2))
    sim.create(1, "Meters", **LINE)
    next_time = sim.step(0, {"Meters-0": {"Vm[pu]": {"grid": [1.0] * 5}}}, 9)
    request = {"Meters-0": ["Vm_meas[pu]"] * 2, "Meter-3": ["Vm_meas[pu]"]}
    first = sim.get_data(request)
    expected = copy.deepcopy(first)
    first["Meters-0"]["Vm_meas[pu]"].clear()
    assert sim.get_data(request) == expected
    assert expected["Meter-3"]["Vm_meas[pu]"] == expected["Meters-0"]["Vm_meas[pu]"][2] != 1.0
    assert type(next_time) is int


@pytest.mark.parametrize("name", [n for n in simulators.SIMULATOR_NAMES if n != "RecorderSim"])
def test_everything_that_is_sent_survives_json(name):
    sim = getattr(simulators, name)()
    meta = sim.init("sim")
    (parent,) = sim.create(1, sim.parent, **LINE)
    voltages = {a.name: {"x": [1.0] * 5} for a in sim.inputs if a.name.startswith("Vm")}
    for own in ("Vm_source[pu]", "Vm_tap[pu]"):
        voltages.pop(own, None)
    next_time = sim.step(0, {parent["eid"]: voltages}, 99)
    request = {
        parent["eid"]: [a.name for a in sim.outputs],
        parent["children"][0]["eid"]: [a.name for a in sim.outputs if not a.parent_only],
    }
    data = sim.get_data(request)
    assert {eid: list(values) for eid, values in data.items()} == request
    assert json.loads(json.dumps([meta, parent, data, next_time]))[-1] == 60


def test_simulators_do_not_share_their_metadata():
    changed = simulators.AttackerSim()
    changed.init("a", attributes=["T"])["models"]["Link"]["attrs"].append("spoilt")
    assert "spoilt" not in changed.meta["models"]["Link"]["attrs"]
    assert "T" not in simulators.AttackerSim().init("b")["models"]["Link"]["attrs"]


@pytest.mark.parametrize("name", ["MeterSim", "RecorderSim"])
@pytest.mark.parametrize("step_size", [0, 0.1, 1.5, True, "60", None, float("nan"), float("inf")])
def test_a_step_is_a_whole_number_of_ticks(name, step_size):
    with pytest.raises(ScenarioError, match=r"sim: step_size .* time_resolution"):
        getattr(simulators, name)().init("sim", step_size=step_size)


@pytest.mark.parametrize("name", ["FeederSim", "OpenDSSSim"])
@pytest.mark.parametrize(("own", "load", "sgen"), [(True, 1, 1), ("loads", 1, 0), (False, 0, 0)])
def test_inputs_add_up_and_add_to_the_nets_own_elements(rig, name, own, load, sgen):
    net = line_net(3)
    untouched = copy.deepcopy(net)
    grid = rig.start(name).Grid(net=net, own_elements=own)
    buses = children_by_bus(grid)
    rig.feed([0.001, 0.002, 0.003], grid, "P_load[MW]")
    rig.feed(0.004, buses[3], "P_load[MW]")
    rig.feed(0.002, buses[5], "Q_gen[MVar]")  # a pole, which is no customer
    rig.feed(1.02, grid, "Vm_source[pu]")
    rig.feed(0.01, grid, "Vm_tap[pu]")
    rig.record(grid, *TRUE)
    rig.run(1)
    assert pp.toolbox.nets_equal(net, untouched)

    net.load["scaling"], net.sgen["scaling"], net.ext_grid["vm_pu"] = load, sgen, 1.03
    pp.create_loads(net, [1, 2, 3], p_mw=[0.001, 0.002, 0.007])
    pp.create_sgen(net, 5, p_mw=0, q_mvar=0.002)
    pp.runpp(net, numba=False)
    for attribute, column in zip(TRUE, ["vm_pu", "p_mw", "q_mvar"], strict=True):
        np.testing.assert_allclose(rig[attribute][0], net.res_bus.loc[1:3, column], atol=1e-7)


def test_a_type_error_downstream_is_not_blamed_on_our_outputs(rig):
    """mosaik reports one as a serialisation error if any input is an array."""
    recorder = rig.start("RecorderSim").Recorder(listener=lambda: None)
    rig.connect(rig.start("FeederSim").Grid(**LINE), recorder, *TRUE)
    with pytest.raises(TypeError, match="positional argument"):
        rig.run(1)


def test_run_prints_no_banner_and_leaves_warnings_alone(capfd):
    before = warnings.showwarning
    feederguard.run({"grid": LINE, "time": {"duration_s": 60}})
    assert warnings.showwarning is before
    assert capfd.readouterr() == ("", "")
