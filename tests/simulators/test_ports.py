"""Unbalanced grids in mosaik, the substation meter, and the grid's odd inputs."""

import numpy as np
import pandapower as pp
import pytest
from circuits import four_wire, port_voltages, run_opendss
from helpers import runpp
from simulators.rig import LINE, SHIFTED

from feederguard.errors import WiringError
from feederguard.grid import load_feeder
from feederguard.simulators import FeederSim, children_by_bus, children_by_port, connect_buses

SUBSTATION = ["Vm_sub[pu]", "P_sub[MW]", "Q_sub[MVar]"]
READ_AT_SUBSTATION = ["Vm_sub_meas[pu]", "P_sub_meas[MW]", "Q_sub_meas[MVar]"]


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    return str(four_wire(tmp_path_factory.mktemp("street") / "street.dss", seed=1, houses=6))


def test_a_child_is_a_port_and_gives_the_voltage_of_opendss(rig, street):
    feeder = load_feeder(street)
    grid = rig.start("FeederSim").Grid(source=street)
    meters = rig.start("MeterSim").Meters(source=street, vm_error_pu=0)
    attacker = rig.start("AttackerSim").Attacker(
        source=street, kind="bias", meters=["HOUSE2"], phases=["b"], value=0.1
    )
    connect_buses(rig.world, grid, meters, "Vm[pu]")
    connect_buses(rig.world, meters, attacker, "Vm_meas[pu]")
    rig.record(attacker, "Vm_rep[pu]")
    ports = list(zip(feeder.buses, feeder.phases, strict=True))
    assert [(c.extra_info["bus"], c.extra_info["phase"]) for c in grid.children] == ports
    assert list(children_by_port(meters)) == ports
    assert {"house1", ("house2", "a"), ("house2", "c")} <= set(children_by_bus(meters))
    lie = 0.1 * np.array([port == ("house2", "b") for port in ports])
    expected = port_voltages(run_opendss(street), feeder) + lie
    np.testing.assert_allclose(rig.run(1)["Vm_rep[pu]"][0], expected, atol=1e-6)


def test_every_simulator_has_the_same_ports(rig, street):
    models = {
        "ProfileSim": "Profiles",
        "InverterSim": "Inverters",
        "EstimatorSim": "Estimator",
        "OperatorSim": "Operator",
    }
    ports = list(children_by_port(rig.start("FeederSim").Grid(source=street)))
    for simulator, model in models.items():
        options = {"method": "raw"} if model == "Estimator" else {}
        parent = getattr(rig.start(simulator), model)(source=street, **options)
        assert list(children_by_port(parent)) == ports
        assert list(zip(*parent.extra_info.values(), strict=True)) == ports


def test_a_bus_with_several_ports_needs_its_phase_named(rig, street):
    grid = rig.start("FeederSim").Grid(source=street)
    source = rig.world.start("Source").Source(value=0.001)
    link = ("out", "P_load[MW]")
    connect_buses(rig.world, {"House1": source, ("house2", "B"): source}, grid, link)
    with pytest.raises(WiringError, match="bus house2 the source has the phases unnamed"):
        connect_buses(rig.world, {"house2": source}, grid, link)


def test_a_parent_can_go_without_children(rig):
    grid = rig.start("FeederSim").Grid(**LINE, children=False)
    rig.record(grid, "Vm[pu]")
    assert (grid.children, rig.run(1)["Vm[pu]"].shape) == ([], (1, 5))


def test_the_substation_meter_reads_what_pandapower_sends_into_the_line(rig):
    grid = rig.start("FeederSim").Grid(**LINE)
    meters = rig.start("MeterSim").Meters(**LINE, substation=True, substation_power_error=0.01)
    rig.connect(grid, meters, "Vm[pu]", *SUBSTATION)
    rig.record(meters, *READ_AT_SUBSTATION)
    rig.run(200)
    line = runpp(load_feeder(LINE["source"]).net).res_line.loc[0]
    true = line[["vm_from_pu", "p_from_mw", "q_from_mvar"]].to_numpy(float)
    bound = np.array([0.003, *(0.00015 + 0.01 * abs(true[1:]))])
    errors = np.hstack([rig[attribute] for attribute in READ_AT_SUBSTATION]) - true
    assert (abs(errors) <= bound).all()
    assert (np.ptp(errors, axis=0) > 0.9 * bound).all()


def test_the_angles_are_those_of_pandapower(rig):
    source = "pandapower:create_cigre_network_lv"
    grid = rig.start("FeederSim").Grid(source=source)
    rig.record(grid, "Va[deg]")
    expected = runpp(load_feeder(source).net).res_bus.va_degree[grid.extra_info["buses"]]
    np.testing.assert_allclose(rig.run(1)["Va[deg]"][0], expected, atol=1e-6)


def test_a_substation_meter_that_is_not_wired_is_refused(rig):
    estimator = rig.start("EstimatorSim").Estimator(**LINE, method="raw", substation=True)
    rig.feed([1.0] * 5, estimator, "Vm_rep[pu]")
    with pytest.raises(WiringError, match=r"Vm_sub_meas\[pu\]: is not connected"):
        rig.run(1)


@pytest.mark.parametrize("own_elements", [False, "loads"])
def test_a_voltage_dependent_load_does_not_rescale_generation(rig, own_elements):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.6, "NAYY 4x150 SE")
    pp.create_load(net, 1, 0.01, const_z_p_percent=100)
    pp.create_sgen(net, 1, 0.1, sn_mva=0.1)
    grid = rig.start("FeederSim").Grid(net=net, own_elements=own_elements)
    inverters = rig.start("InverterSim").Inverters(net=net, at="none")
    rig.connect(inverters, grid, "P_gen[MW]")
    rig.connect(grid, inverters, "Vm[pu]", **SHIFTED)
    rig.record(grid, "Vm[pu]", "P[MW]")
    rig.run(1)
    # As a shunt, the load is an impedance that pandapower keeps apart from the generator.
    net.load["in_service"] = False
    pp.create_shunt(net, 1, q_mvar=0, p_mw=0.01 * bool(own_elements))
    expected = runpp(net).res_bus.loc[1]
    assert rig["Vm[pu]"][0, 0] == pytest.approx(expected.vm_pu, abs=1e-8)
    assert rig["P[MW]"][0, 0] == pytest.approx(expected.p_mw, abs=1e-8)


@pytest.mark.parametrize("vm_pu", [0.0, -1.0])
def test_an_outage_of_the_source_names_simulator_and_time(vm_pu):
    simulator = FeederSim()
    simulator.init("Street")
    simulator.create(1, "Grid", **LINE)
    with pytest.raises(WiringError, match=rf"Street\.Grid-0.*Vm_source.*120 s it is {vm_pu:g} pu"):
        simulator.step(120, {"Grid-0": {"Vm_source[pu]": {"Upstream.bus": vm_pu}}}, 180)
