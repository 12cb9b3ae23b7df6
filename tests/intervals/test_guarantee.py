"""Verdicts, causes and declared uncertainties, as a user meets them."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from circuits import four_wire
from helpers import ALL_CHANNELS, models, runpp

from feederguard.errors import FeederguardWarning
from feederguard.estimators import Estimate, Readings
from feederguard.estimators.guarantee import Guarantee, advice, angle_check, verdicts
from feederguard.grid import Feeder, power_flow
from feederguard.grid.readers.line import line_net
from feederguard.intervals import islands
from feederguard.scenario.file import Scenario

NO_INVERTERS = {"at": "none"}


def known(grid, channels=ALL_CHANNELS, liars=1, meters=None, **estimation):
    tables = {"meters": {"channels": channels, **(meters or {})}, "inverters": NO_INVERTERS}
    return models(grid, estimation={"max_attacked": liars, **estimation}, **tables).knowledge()


def state(knowledge, tap_pu=0.0, extra_mw=0.0, feeder=None):
    """Exact readings in the middle of the bounds, and the flow."""
    bounds, feeder = knowledge.bounds, feeder or knowledge.feeder
    p_mw = (bounds.p_min_mw + bounds.p_max_mw) / 2 + extra_mw
    q_mvar = (bounds.q_min_mvar + bounds.q_max_mvar) / 2
    flow = power_flow(feeder).solve(p_mw, q_mvar, feeder.network.slack_vm_pu + tap_pu)
    return np.array([flow.vm_pu, flow.power.real, flow.power.imag]), flow


def apply(knowledge, values, substation=None):
    commands = knowledge.inverters.default_commands()
    return Guarantee(knowledge).apply(Readings(0, *values, commands, substation), Estimate())


def holds(estimate, true_pu):
    return ((estimate.vm_low_pu <= true_pu) & (true_pu <= estimate.vm_high_pu)).tolist()


@pytest.fixture(scope="module")
def two_islands():
    """Five customers on a ring, and five on a line."""
    net = pp.toolbox.merge_nets(
        line_net(5), line_net(5), validate=False, net2_reindex_log_level=None
    )
    pp.create_line(net, 1, 5, 0.2, "NAYY 4x150 SE")
    return known(net)


@pytest.mark.parametrize("island", [0, 1])
def test_a_source_outside_its_band_withdraws_the_intervals_of_its_own_island(two_islands, island):
    values, _ = state(two_islands, tap_pu=0.04 * (np.arange(2) == island))
    estimate, inside = apply(two_islands, values), np.arange(10) // 5 == island
    assert estimate.inconsistent
    assert estimate.cause.tolist() == ["source" if here else None for here in inside]
    assert holds(estimate, values[0]) == (~inside).tolist()
    assert verdicts(estimate, 0.8, 1.2) == np.where(inside, "inconsistent", "safe").tolist()


@pytest.mark.parametrize("customers", [[1, 3], [6, 8]])
def test_powers_outside_their_bounds_leave_those_customers_no_interval(two_islands, customers):
    outside = np.isin(np.arange(10), customers)
    values, _ = state(two_islands, extra_mw=outside * 2 * two_islands.bounds.p_max_mw.max())
    estimate = apply(two_islands, values)
    assert estimate.cause.tolist() == ["bounds" if here else None for here in outside]
    assert holds(estimate, values[0]) == (~outside).tolist()


def test_one_true_power_outside_its_bounds_causes_no_miss(two_islands):
    """It could be the one liar, so nothing is inconsistent."""
    extra_mw = (np.arange(10) == 1) * 2 * two_islands.bounds.p_max_mw.max()
    values, _ = state(two_islands, extra_mw=extra_mw)
    assert all(holds(apply(two_islands, values), values[0]))


@pytest.mark.parametrize("lie", [0.2, np.inf])
@pytest.mark.parametrize("liars", [[0, 2], [6, 8], [1, 8]])
def test_more_than_m_liars_leave_no_interval(two_islands, liars, lie):
    values, _ = state(two_islands)
    values[0, liars] += lie
    estimate = apply(two_islands, values)
    assert estimate.cause.tolist() == ["liars"] * 10
    assert np.isnan(estimate.vm_low_pu).all()


def test_a_three_phase_liar_counts_once(tmp_path):
    knowledge = known(str(four_wire(tmp_path / "street.dss", 0, 9)))
    values, _ = state(knowledge)
    true_pu = values[0].copy()
    values[:, knowledge.feeder.buses == "house2"] += 0.3
    assert all(holds(apply(knowledge, values), true_pu))
    values[0, knowledge.feeder.buses == "house5"] += 0.3
    assert set(apply(knowledge, values).cause) == {"liars"}


@pytest.fixture(scope="module")
def two_feeders():
    """Two lines of four customers from one busbar, with an open tie between their ends."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 9, 0.4)
    pp.create_ext_grid(net, buses[0])
    starts, ends = [0, 1, 2, 3, 0, 5, 6, 7, 4], [*range(1, 9), 8]
    pp.create_lines(net, starts, ends, 0.1, "NAYY 4x50 SE", in_service=[True] * 8 + [False])
    pp.create_loads(net, buses[1:], 0.012, 0.003)
    return net


def test_a_wrong_model_withdraws_the_intervals_of_the_feeder_in_which_it_shows(two_feeders):
    knowledge = known(two_feeders, meters={"vm_error_pu": 0.0005})
    longer = knowledge.feeder.with_line_factors(np.r_[1, 1.9, 1.9, 1.9, np.ones(4)])
    values, _ = state(knowledge, feeder=longer)
    estimate = apply(replace(knowledge, max_attacked=0), values)
    assert estimate.cause.tolist() == ["model"] * 4 + [None] * 4
    assert all(holds(estimate, values[0])[4:])


def test_a_doubtful_switch_gives_intervals_for_either_state(two_feeders):
    knowledge = known(two_feeders, meters={"vm_error_pu": 0.0005})
    moved = knowledge.feeder.switched(["line 5"], ["line 8"])
    assert apply(knowledge, state(knowledge, feeder=moved)[0]).inconsistent
    for true in (knowledge.feeder, moved):
        values, _ = state(knowledge, feeder=true)
        assert all(holds(apply(replace(knowledge, alternatives=(moved,)), values), values[0]))


def test_late_meters_count_as_liars(two_feeders):
    knowledge = known(two_feeders, liars=0)
    values, earlier = state(knowledge)[0], state(knowledge, tap_pu=0.009)[0]
    mixed = np.where(np.arange(8) == 3, earlier, values)
    assert not all(holds(apply(knowledge, mixed), values[0]))
    assert all(holds(apply(replace(knowledge, late_meters=1), mixed), values[0]))


@pytest.mark.parametrize("meshed", [False, True])
def test_with_a_substation_meter_a_tap_needs_no_band(two_feeders, meshed):
    net = copy.deepcopy(two_feeders)
    net.line.loc[8, "in_service"] = meshed
    plain, knowledge = (known(net, ["vm_pu"], 3, {"substation": on}) for on in (False, True))
    values, flow = state(knowledge, tap_pu=0.025)
    substation = knowledge.feeder.substations.measure(flow.potentials)
    estimate = apply(knowledge, values, substation)
    assert all(holds(estimate, values[0]))
    assert all(holds(apply(knowledge, values, substation * np.nan), values[0]))
    without = apply(plain, state(plain)[0])
    widths = [np.median(e.vm_high_pu - e.vm_low_pu) for e in (estimate, without)]
    assert widths[0] < 0.8 * widths[1]


def test_a_generator_that_holds_its_voltage_leaves_no_interval():
    net = line_net(4)
    pp.create_gen(net, 2, 0.001, vm_pu=1.0)
    knowledge = known(net)
    true_pu = runpp(net).res_bus.vm_pu[knowledge.feeder.buses].to_numpy()
    with pytest.warns(FeederguardWarning, match="4 of 4 customers get no guaranteed.*gen 0"):
        estimate = apply(knowledge, [true_pu, true_pu * np.nan, true_pu * np.nan])
    assert verdicts(estimate, 0.9, 1.1) == ["undecided"] * 4


def test_a_design_is_reused(two_islands, monkeypatch):
    Guarantee(two_islands)
    monkeypatch.setattr(islands, "design_certificates", None)
    assert Guarantee(replace(two_islands, step_s=1.0)).covered.all()
    with pytest.raises(TypeError):
        Guarantee(replace(two_islands, source_band_pu=0.02))


def test_only_certificates_need_the_band_of_angles(two_islands, two_feeders):
    assert angle_check(known(two_feeders)) is None
    voltage = two_islands.feeder.nodal.to_ports @ state(two_islands)[1].potentials
    check = angle_check(two_islands)
    assert not check(voltage).any()
    assert check(voltage * np.exp(0.3j)).tolist() == [True] * 5 + [False] * 5


def test_the_estimate_is_clipped_unless_it_is_told_not_to(two_islands):
    guarantee, far_off = Guarantee(two_islands), Estimate(np.full(10, 1.4))
    step = Readings(0, *state(two_islands)[0], two_islands.inverters.default_commands())
    clipped = guarantee.apply(step, far_off)
    np.testing.assert_array_equal(clipped.vm_pu, clipped.vm_high_pu)
    assert (guarantee.apply(step, far_off, clip=False).vm_pu == 1.4).all()


def test_verdicts():
    low = np.array([0.9, 0.89, 1.09, 1.101, 0.8, 0.8, np.nan])
    high = np.array([1.1, 0.95, 1.11, 1.2, 0.899, 1.2, np.nan])
    expected = ["safe", "undecided", "undecided", "violated", "violated", "undecided", "undecided"]
    assert verdicts(Estimate(low, None, low, high), 0.9, 1.1) == expected
    assert verdicts(Estimate(low), 0.9, 1.1) == [None] * 7
    assert verdicts(Estimate(low, inconsistent=True), 0.9, 1.1) == ["inconsistent"] * 7


@pytest.mark.parametrize("cause", ["source", "bounds", "liars", "model", "angle"])
def test_advice_names_keys_that_exist(cause):
    keys = [word.strip(".,:") for word in advice(cause).split() if "." in word.strip(".")]
    assert keys
    for table, name in (key.split(".") for key in keys):
        assert name in Scenario.model_fields[table].annotation.model_fields


def test_advice_names_wrong_taps_and_phases_where_the_grid_can_have_them(tmp_path):
    street = known(str(four_wire(tmp_path / "street.dss", 0, 4))).feeder
    for cause in ("bounds", "liars", "model"):
        for words in ("estimation.doubtful_taps", "another phase", "feederguard calibrate"):
            assert words in advice(cause, street)
            assert words not in advice(cause, known("line:3").feeder)


def test_a_power_far_outside_its_bounds_is_a_finding(two_islands):
    values, most_mw = state(two_islands)[0], two_islands.bounds.p_max_mw

    def findings(port, p_mw):
        sent = values.copy()
        sent[1, port] = p_mw
        return apply(two_islands, sent).findings

    assert findings(2, 1.1 * most_mw[2]) == ()
    (sentence,) = findings(2, 3 * most_mw[2])
    assert f"bus {two_islands.feeder.buses[2]} reports a power far outside" in sentence
    assert findings(2, np.inf) == findings(2, -3 * most_mw[2]) == (sentence,)
    assert len(findings([2, 7], 1.0)) == 2


def test_many_powers_far_outside_their_bounds_are_one_finding():
    knowledge = known("line:11")
    (sentence,) = apply(knowledge, state(knowledge)[0] * [[1], [1000], [1]]).findings
    assert "unit and sign" in sentence


def test_a_metered_busbar_needs_nothing_from_its_transformers_tap():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    for _ in range(2):
        buses = pp.create_buses(net, 4, 0.4)
        pp.create_transformer(net, 0, buses[0], "0.4 MVA 20/0.4 kV")
        pp.create_lines(net, buses[:-1], buses[1:], 0.05, "NAYY 4x150 SE")
        pp.create_loads(net, buses[1:], 0.01, 0.003)
    knowledge = known(net, meters={"substation": True})
    net.trafo.loc[0, "tap_pos"] = 2
    moved = Feeder.from_net(net)
    values, flow = state(knowledge, feeder=moved)
    assert values[0, 3] - values[0, 0] > 0.04
    estimate = apply(knowledge, values, moved.substations.measure(flow.potentials))
    assert all(holds(estimate, values[0]))


@pytest.mark.parametrize("really_open", [False, True])
def test_the_substations_rows_are_those_of_the_model_in_every_state(two_feeders, really_open):
    knowledge = known(two_feeders, meters={"substation": True, "vm_error_pu": 0.0005})
    moved = knowledge.feeder.switched(["line 0"], ["line 8"])
    true = moved if really_open else knowledge.feeder
    values, flow = state(knowledge, feeder=true)
    sent = true.substations.measure(flow.potentials)
    if really_open:  # the first line carries nothing, and its row still reads the busbar
        sent = np.array([[sent[0, 0], np.nan], [0, sent[1, 0]], [0, sent[2, 0]]])
    estimate = apply(replace(knowledge, alternatives=(moved,)), values, sent)
    assert all(holds(estimate, values[0]))


@pytest.mark.parametrize("counted", [False, True])
def test_a_meter_may_count_a_shunt_at_its_bus(two_feeders, counted):
    net = copy.deepcopy(two_feeders)
    pp.create_shunt(net, 4, q_mvar=-0.01, p_mw=0.02)
    knowledge = known(net, liars=0)
    values, _ = state(knowledge)
    values[1:, 3] += counted * np.array([0.02, -0.01]) * values[0, 3] ** 2
    assert all(holds(apply(knowledge, values), values[0]))


def test_averaging_names_a_source_that_is_far_off(two_feeders):
    meters = {"substation": True, "averaging_s": 900, "vm_error_pu": 1e-5}
    knowledge = known(two_feeders, liars=0, meters=meters)
    for tap_pu, cause in ((0.05, None), (0.25, "source")):
        values, flow = state(knowledge, tap_pu=tap_pu, extra_mw=0.004)
        estimate = apply(knowledge, values, knowledge.feeder.substations.measure(flow.potentials))
        assert set(estimate.cause) == {cause}


def test_unmetered_power_may_return_through_earth(tmp_path):
    path = four_wire(tmp_path / "street.dss", 1, 8, pv=0)
    stray = "New Load.stray bus1=pole5.1 phases=1 kv=0.23 kw=2 vminpu=0.5 vmaxpu=1.5\n"
    path.write_text(path.read_text().replace("Set VoltageBases", stray + "Set VoltageBases"))
    knowledge = known(str(path), liars=1, meters={"missing": ["pole5"], "vm_error_pu": 1e-4})
    at = knowledge.feeder.buses == "pole5"
    none = {key: np.where(at, 0, bound) for key, bound in vars(knowledge.bounds).items()}
    knowledge = replace(knowledge, bounds=replace(knowledge.bounds, **none))
    values, _ = state(knowledge, extra_mw=0.002 * at)
    assert not all(holds(apply(knowledge, values), values[0]))
    share = 0.0021 / knowledge.bounds.p_load_max_mw.sum()
    assert all(holds(apply(replace(knowledge, unmetered_share=share), values), values[0]))
