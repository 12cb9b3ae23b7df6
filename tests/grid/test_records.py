"""Other phases and taps than a grid's source states, against a source that states them."""

import re

import numpy as np
import pandapower.networks as pn
import pytest
from circuits import four_wire, port_voltages, run_opendss
from helpers import random_tree, runpp
from scipy import sparse

from feederguard.errors import GridError
from feederguard.grid import Feeder, load_feeder, power_flow
from feederguard.grid.records.taps import tap_currents


def own_voltages(feeder, solver="auto"):
    p_mw, q_mvar = (feeder.total(column, "load", "generator") for column in ("p_mw", "q_mvar"))
    return power_flow(feeder, solver).solve(p_mw, q_mvar).vm_pu


def rewritten(path, phases, tap):
    """The same street with these houses on these phases, from 0, and its tap moved."""
    lines = path.read_text().replace("xhl=4", f"xhl=4 taps=[{tap} 1]").splitlines()
    for house, phase in phases.items():
        own = re.compile(rf"{house}\.")
        lines = [re.sub(r"\.[123]\.4", f".{phase + 1}.4", s) if own.search(s) else s for s in lines]
    (other := path.with_name("other.dss")).write_text("\n".join(lines))
    return other


@pytest.mark.parametrize("solver", ["nodal", "opendss"])
def test_a_circuit_with_moved_customers_and_tap_is_the_one_that_was_written_so(tmp_path, solver):
    path = four_wire(tmp_path / "street.dss", 1, 9, meshed=True)
    feeder = load_feeder(str(path))
    assert (
        sorted(feeder.services)
        == np.flatnonzero(np.bincount(feeder.meter_of)[feeder.meter_of] == 1).tolist()
    )
    moved = {port: (service.phase + 1) % 3 for port, service in list(feeder.services.items())[:3]}
    other = rewritten(path, {feeder.buses[port]: k for port, k in moved.items()}, 0.975)
    ours = feeder.with_phases(moved).with_taps({"transformer.station": 0.975})
    assert ours.labels == load_feeder(str(other)).labels != feeder.labels
    for opened in ([], ["tie"]):
        now = ours.switched(opened, []) if opened else ours
        true_pu = port_voltages(run_opendss(other, *[f"open line.{n} 1" for n in opened]), now)
        np.testing.assert_allclose(own_voltages(now, solver), true_pu, atol=1e-6)


def test_a_net_by_phase_with_a_moved_load_matches_one_that_was_made_so():
    net = pn.ieee_european_lv_asymmetric()
    feeder, load = Feeder.from_net(net, phases="unbalanced"), net.asymmetric_load
    port = int(np.flatnonzero(feeder.buses == load.bus[0])[0])
    ours = feeder.with_phases({port: 2}).with_line_factors(1.0)
    for kind in ("p_{}_mw", "q_{}_mvar"):
        load.loc[0, [kind.format(phase) for phase in "ac"]] = 0, load.loc[0, kind.format("a")]
    true = Feeder.from_net(net, phases="unbalanced")
    assert ours.labels == true.labels != feeder.labels
    np.testing.assert_allclose(own_voltages(ours), own_voltages(true), atol=1e-9)


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_nets_tap_is_pandapowers(side):
    net = random_tree(np.random.default_rng(0))
    net.trafo["tap_side"], net.trafo["tap_pos"] = side, 1.0
    feeder = Feeder.from_net(net)
    (tap,) = feeder.taps.values()
    assert (tap.ratio, tap.positions()) == (1.025, [0.95, 0.975, 1.0, 1.025, 1.05])
    net.trafo["tap_pos"] = -2.0
    true_pu = runpp(net).res_bus.vm_pu[feeder.buses]
    np.testing.assert_allclose(
        own_voltages(feeder.with_taps({"trafo 0": 0.95})), true_pu, atol=1e-8
    )


def test_the_grids_own_step_stays_and_others_take_the_scenarios(tmp_path):
    path = four_wire(tmp_path / "street.dss", 1, 3)
    (tap,) = load_feeder(str(path)).with_tap_step(0.02).taps.values()
    assert (tap.winding, tap.positions()) == (0, [0.96, 0.98, 1.0, 1.02, 1.04])
    path.write_text(
        path.read_text().replace("xhl=4", "xhl=4 wdg=2 mintap=0.97 maxtap=1.03 numtaps=2")
    )
    (tap,) = load_feeder(str(path)).with_tap_step(0.02).taps.values()
    assert (tap.winding, tap.positions()) == (1, [0.97, 1.0, 1.03])


@pytest.mark.parametrize("balanced", [True, False])
def test_the_taps_currents_give_its_effect_to_first_order(tmp_path, balanced):
    net, path = random_tree(np.random.default_rng(1)), four_wire(tmp_path / "street.dss", 2, 5)
    feeder = Feeder.from_net(net) if balanced else load_feeder(str(path))
    linear, (tap,) = feeder.sensitivities, feeder.taps.values()
    currents = tap_currents(feeder.network, [tap], linear.potentials)
    unchanged = sparse.csc_array((linear.by_state.shape[1], 1))
    change = linear.response(feeder.nodal.to_ports, unchanged, currents)[:, 0]
    true = own_voltages(feeder.with_taps({tap.name: 1.001 * tap.ratio})) - own_voltages(feeder)
    np.testing.assert_allclose(0.001 * change, true, rtol=0.1 if balanced else 0.003)


def test_a_meter_on_a_transformers_high_side_reads_its_losses_too():
    net = random_tree(np.random.default_rng(2))
    feeder, solved = Feeder.from_net(net).with_meters_on(["transformer.0", "Line 2"]), runpp(net)
    feeder = feeder.with_line_factors(1.0)
    p_mw, q_mvar = (feeder.total(column, "load", "generator") for column in ("p_mw", "q_mvar"))
    read = feeder.substations.measure(power_flow(feeder).solve(p_mw, q_mvar).potentials)
    assert feeder.substations.names == ("trafo 0", "line 2")
    columns = solved.res_trafo.loc[0, ["vm_hv_pu", "p_hv_mw", "q_hv_mvar"]]
    np.testing.assert_allclose(read[:, 0], columns, atol=1e-7)
    with pytest.raises(GridError, match="has no branch 'line 99'"):
        feeder.with_meters_on(["line 99"])


def test_only_a_customer_with_a_connection_of_its_own_can_be_moved(tmp_path):
    path = four_wire(tmp_path / "street.dss", 1, 4, three_phase=0, pv=0)
    nodes = re.search(r"house3(\.\d\.4)", text := path.read_text())[1]
    shed = f"New Line.shed house3{nodes} shed{nodes} linecode=service length=9 units=m\n"
    shed += f"New Load.shed bus1=shed{nodes} phases=1 kv=0.23 kw=1\n"
    path.write_text(text.replace("Set VoltageBases", shed + "Set VoltageBases"))
    feeder = load_feeder(str(path))
    assert feeder.buses[list(feeder.services)].tolist() == ["house1", "house4"]
