"""A mistake in the wiring names the simulator, the entity and the attribute."""

import re

import numpy as np
import pytest
from simulators.rig import LINE, MEASURED, REPORTED, SHIFTED, TRUE

from feederguard.errors import FeederguardWarning, PowerFlowError, ScenarioError, WiringError
from feederguard.simulators import children_by_bus, connect_buses, sim_config

PARENTS = {
    "FeederSim": "Grid",
    "OpenDSSSim": "Grid",
    "InverterSim": "Inverters",
    "MeterSim": "Meters",
    "AttackerSim": "Attacker",
    "EstimatorSim": "Estimator",
    "OperatorSim": "Operator",
}


def make(rig, name, **params):
    return getattr(rig.start(name), PARENTS[name])(**LINE | params)


def fails(place, cause):
    return pytest.raises(WiringError, match=f"{re.escape(place)}: .*{cause}")


@pytest.mark.parametrize(
    ("name", "attribute"),
    [
        ("InverterSim", "Vm[pu]"),
        ("MeterSim", "Vm[pu]"),
        ("AttackerSim", "Vm_meas[pu]"),
        ("EstimatorSim", "Vm_rep[pu]"),
        ("OperatorSim", "Vm_est[pu]"),
    ],
)
def test_a_missing_input(rig, name, attribute):
    entity = make(rig, name)
    with fails(f"{entity.full_id}, input {attribute}", "is not connected"):
        rig.run(2)


@pytest.mark.parametrize(
    ("name", "output"), [("InverterSim", "Q_gen[MVar]"), ("MeterSim", MEASURED[0])]
)
def test_one_child_left_out(rig, name, output):
    entity = make(rig, name)
    connect_buses(rig.world, make(rig, "FeederSim"), entity, "Vm[pu]", buses=[1, 2, 3, 5])
    rig.record(entity, output)
    with fails(f"{children_by_bus(entity)[4].full_id}, input Vm[pu]", "is not connected"):
        rig.run(2)


def test_an_estimator_warns_of_a_meter_left_out(rig):
    estimator = make(rig, "EstimatorSim", method="raw")
    pair = ("Vm[pu]", "Vm_rep[pu]")
    connect_buses(rig.world, make(rig, "FeederSim"), estimator, pair, buses=[1, 2, 3, 5])
    with pytest.warns(FeederguardWarning, match="not connected at bus 4"):
        rig.run(1)


@pytest.mark.parametrize("name", ["InverterSim", "MeterSim"])
def test_two_sources_for_one_voltage(rig, name):
    entity = make(rig, name)
    child = children_by_bus(entity)[2]
    rig.connect(make(rig, "FeederSim"), entity, "Vm[pu]")
    rig.feed(1.0, child, "Vm[pu]")
    with fails(f"{child.full_id}, input Vm[pu]", "takes one source, and has .* and "):
        rig.run(1)


@pytest.mark.parametrize(
    ("name", "bus", "attribute", "value", "cause"),
    [
        ("MeterSim", 2, "Vm[pu]", 230.0, "230, which looks like volts"),
        ("InverterSim", None, "Vm[pu]", [400.0] * 5, "looks like volts"),
        ("EstimatorSim", None, "Vm_rep[pu]", [231.0] * 5, "looks like volts"),
        ("FeederSim", None, "Vm_source[pu]", 400, "looks like volts"),
        ("FeederSim", None, "Vm_source[pu]", [1.0, 1.0], "length 2, and a vector of length 1"),
        ("FeederSim", None, "P_load[MW]", [0.0] * 4, "length 4, and a vector of length 5"),
        ("OpenDSSSim", None, "P_gen[MW]", np.zeros((5, 1)), r"shape \(5, 1\)"),
        ("FeederSim", None, "P_load[MW]", 0.001, "one number, and a vector"),
        ("MeterSim", None, "Vm[pu]", 1.0, "one number, and a vector"),
        ("FeederSim", 2, "P_load[MW]", [0.0] * 5, "a child takes one number"),
        ("FeederSim", 2, "Q_gen[MVar]", float("nan"), "must be finite"),
        ("FeederSim", 2, "P_load[MW]", {"p": 1}, "not a number"),
        ("FeederSim", 2, "Vm[pu]", 1.0, "is an output"),
    ],
)
def test_a_wrong_value(rig, name, bus, attribute, value, cause):
    entity = make(rig, name)
    entity = entity if bus is None else children_by_bus(entity)[bus]
    rig.feed(value, entity, attribute)
    with fails(f"{entity.full_id}, input {attribute}", cause):
        rig.run(2)


def test_reading_an_input(rig):
    rig.record(make(rig, "FeederSim"), "P_load[MW]")
    with fails("FeederSim-0.Grid-0, output P_load[MW]", "is an input"):
        rig.run(1)


def test_volts_from_the_only_meters_heard_are_an_attack_and_no_mistake(rig):
    estimator = make(rig, "EstimatorSim")
    rig.feed([230.0, 230.0, *[np.nan] * 3], estimator, "Vm_rep[pu]")
    rig.record(estimator, "Vm_est[pu]")
    assert abs(rig.run(1)["Vm_est[pu]"] - 1).max() < 0.1


def test_a_grid_warns_when_generation_would_count_twice(rig):
    rig.connect(make(rig, "InverterSim"), make(rig, "FeederSim"), "P_gen[MW]")
    with pytest.warns(FeederguardWarning, match='count twice.*own_elements="loads"'):
        rig.run(1)


@pytest.mark.filterwarnings("error")
def test_default_parameters_make_a_working_chain(make_rig):
    rig = make_rig(60)
    names = ["FeederSim", "InverterSim", "MeterSim", "AttackerSim", "EstimatorSim"]
    grid, inverters, meters, attacker, estimator = (
        getattr(rig.world.start(name), PARENTS[name])(**LINE) for name in names
    )
    rig.connect(inverters, grid, "Q_gen[MVar]")
    rig.connect(grid, inverters, "Vm[pu]", **SHIFTED)
    rig.connect(grid, meters, *TRUE)
    rig.connect(meters, attacker, *MEASURED)
    rig.connect(attacker, estimator, *REPORTED)
    rig.record(grid, "Vm[pu]")
    rig.record(estimator, "Vm_low[pu]", "Vm_high[pu]", "suspect", "verdict")
    rig.run(600)
    assert ((rig["Vm_low[pu]"] <= rig["Vm[pu]"]) & (rig["Vm[pu]"] <= rig["Vm_high[pu]"])).all()
    assert not rig["suspect"].any()
    assert (rig["verdict"] == "safe").all()


@pytest.mark.parametrize("name", ["FeederSim", "OpenDSSSim"])
def test_kilowatts_for_megawatts_end_the_run(rig, name):
    rig.feed(lambda time: [4.0 * time] * 5, make(rig, name), "P_load[MW]")
    with pytest.raises(PowerFlowError, match=r"line:5: at 1 s .*cannot carry"):
        rig.run(2)


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"own_elements": "no"}, "own_elements: should be"),
        ({"source": None}, "needs a grid"),
        ({"solver": "newton"}, "grid.solver"),
    ],
)
def test_a_wrong_parameter(rig, params, cause):
    with pytest.raises(ScenarioError, match=f"FeederSim-0.Grid-0: {cause}"):
        make(rig, "FeederSim", **params)


def test_the_helpers_refuse_what_they_cannot_match(rig):
    grid, meters = make(rig, "FeederSim"), make(rig, "MeterSim")
    with pytest.raises(WiringError, match=r"MeterSim-0.Meters-0 has no entity at the buses \[0\]"):
        connect_buses(rig.world, grid, meters, "Vm[pu]", buses=[0, 1])
    with pytest.raises(WiringError, match="at least one attribute"):
        connect_buses(rig.world, grid, meters)
    with pytest.raises(WiringError, match="no children that name their bus"):
        children_by_bus(meters.children[0])
    with pytest.raises(ScenarioError, match="did you mean 'MeterSim'"):
        sim_config(processes=["MeterSims"])


def test_a_lone_attacker_takes_any_attribute_on_any_links(rig):
    sim = rig.start("AttackerSim", attributes=["T[K]"])
    attacker = sim.Attacker(buses=[3, 7], kind="bias", value=5.0, meters=[7], start_s=1)
    for bus, link in children_by_bus(attacker).items():
        rig.feed(290 + bus, link, "T[K]")
        rig.record(link, "T[K]_rep")
    np.testing.assert_array_equal(rig.run(2)["T[K]_rep"], [[293, 297], [293, 302]])


def test_an_attack_on_a_signal_that_is_not_wired(rig):
    attacker = rig.start("AttackerSim").Attacker(kind="bias", value=1.0, channel="p_mw")
    rig.feed(1.0, attacker.children[0], "Vm_meas[pu]")
    with fails("AttackerSim-0.Attacker-0, input P_meas[MW]", "is not connected"):
        rig.run(1)
