"""subset-search where the model is wrong, by phase, and the checks on any method's result."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from circuits import four_wire
from helpers import ALL_CHANNELS, models, readings, runpp

from feederguard.devices.meters import Meters
from feederguard.errors import DesignError, FeederguardWarning, RunError
from feederguard.estimators import Estimate
from feederguard.estimators.method import Method, copy_estimator
from feederguard.estimators.registry import METHODS
from feederguard.estimators.subset_search.estimator import SubsetSearch
from feederguard.grid import Feeder, power_flow
from feederguard.grid.readers.line import line_net

pytestmark = pytest.mark.filterwarnings("ignore::feederguard.errors.FeederguardWarning")
both_channel_sets = pytest.mark.parametrize("channels", [["vm_pu"], ALL_CHANNELS], ids=["V", "VPQ"])


def told(grid="line:24", channels=ALL_CHANNELS, liars=2, **meters):
    estimation = {"max_attacked": liars, "intervals": False}
    meters["channels"] = channels
    return models(grid, meters=meters, estimation=estimation, inverters={"at": "none"})


def follow(setup, truth=None, change=None, steps=12, tap_pu=0.0, method="subset-search"):
    """The estimates, their errors and the honest readings' errors, on the grid ``truth``."""
    knowledge, truth = setup.knowledge(), truth or setup.feeder
    estimator, meters = Method(method, knowledge), Meters(setup.feeder, knowledge.meters, 3)
    estimates, errors, raw = [], [], []
    for step in range(steps):
        time_s = 61_200.0 + 900 * step
        p_mw, q_mvar, generation_mw = setup.profiles.at(time_s)
        source_pu = truth.network.slack_vm_pu + tap_pu
        flow = power_flow(truth).solve(p_mw - generation_mw, q_mvar, source_pu)
        true = np.array([flow.vm_pu, flow.power.real, flow.power.imag])
        values = meters.read(true)
        raw.append(values[0] - true[0])
        if change:
            change(step, values)
        sent = readings(knowledge, values, time_s)
        sent = replace(sent, substation=truth.substations.measure(flow.potentials))
        estimates.append(estimator.step(sent))
        errors.append(estimates[-1].vm_pu - true[0])
    return estimates, np.array(errors), np.array(raw)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def lie(ports, size_pu=0.05):
    def change(_step, values):
        values[0, ports] += size_pu

    return change


def moved_open_point():
    """Two streets, the far half of the first of which is really fed from the second."""
    net = pp.create_empty_network()
    busbar = pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, busbar)
    for _ in range(2):
        buses = pp.create_buses(net, 14, 0.4)
        pp.create_lines(net, [busbar, *buses[:-1]], buses, 0.03, "NAYY 4x150 SE")
        pp.create_loads(net, buses, 0.005, 0.001)
    pp.create_line(net, 14, 28, 0.03, "NAYY 4x150 SE", in_service=False)
    return net, Feeder.from_net(net).switched(["line 6"], ["line 28"])


@both_channel_sets
@pytest.mark.parametrize("condition", ["lines", "tap", "open point"])
def test_a_wrong_model_accuses_nobody_and_hides_no_liar(channels, condition):
    net, truth = moved_open_point()
    setup = told(net, channels)
    if condition != "open point":
        truth = setup.feeder.with_line_factors(1.2 if condition == "lines" else 1.0)
    tap_pu = 0.025 * (condition == "tap")
    estimates, errors, raw = follow(setup, truth, tap_pu=tap_pu)
    assert not any(estimate.suspect.any() for estimate in estimates)
    assert rms(errors) < rms(raw)
    findings = " ".join(estimates[-1].findings)
    assert ("the source is 0.025 pu above its set-point" in findings) == (condition == "tap")
    assert ("the model does not fit beyond bus" in findings) == (condition == "open point")
    for estimate in follow(setup, truth, lie([20, 21]), 4, tap_pu)[0]:
        assert np.flatnonzero(estimate.suspect).tolist() == [20, 21]


@pytest.mark.parametrize("factor", [1.95, 0.3])
def test_an_unusual_load_is_believed(factor):
    net = pn.create_cigre_network_lv()
    knowledge = told(net, ["vm_pu"]).knowledge()
    net.load.loc[net.load.bus == 22, "scaling"] = factor
    true_pu = runpp(net).res_bus.vm_pu[knowledge.feeder.buses].to_numpy()
    estimator = SubsetSearch(knowledge)
    for _ in range(10):
        estimate = estimator.step(readings(knowledge, [true_pu, *np.full((2, 15), np.nan)]))
        assert abs(estimate.vm_pu - true_pu).max() < 0.002
        assert not estimate.suspect.any()


def test_a_meter_may_count_the_shunt_at_its_bus():
    net = line_net(8)
    pp.create_shunt(net, 6, q_mvar=-0.03)
    knowledge = told(net).knowledge()
    values = runpp(net).res_bus.loc[knowledge.feeder.buses, ALL_CHANNELS].to_numpy().T
    estimate = SubsetSearch(knowledge).step(readings(knowledge, values))
    assert not estimate.suspect.any()
    np.testing.assert_allclose(estimate.vm_pu, values[0], atol=0.001)


def test_a_generator_at_its_limit_does_not_hold_its_voltage():
    net = line_net(8)
    pp.create_gen(net, 6, 0.01, vm_pu=1.03, min_q_mvar=-0.002, max_q_mvar=0.002)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    estimates, errors, _ = follow(told(net, ["vm_pu"]), steps=2)
    assert abs(errors).max() < 0.003
    assert not estimates[-1].suspect.any()


def test_late_meters_are_not_named_and_do_not_use_up_m():
    setup, earlier = told(), []

    def change(step, values):
        values[0] += 0.012 * (step % 2)  # the whole feeder's voltage swings
        earlier.append(values.copy())
        values[:, [3, 8, 13, 17]] = earlier[max(step - 1, 0)][:, [3, 8, 13, 17]]
        values[0, [20, 21]] += 0.05

    estimates, errors, _ = follow(setup, change=change, steps=6, tap_pu=-0.006)
    assert all(np.flatnonzero(e.suspect).tolist() == [20, 21] for e in estimates)
    assert abs(errors - 0.012 * (np.arange(6) % 2)[:, None]).max() < 0.002


def test_a_slow_ramp_gains_little_from_what_is_learnt():
    def change(step, values):
        values[0, [10, 11]] += 0.0002 * step

    estimates, errors, _ = follow(told(channels=["vm_pu"]), change=change, steps=100)
    assert abs(errors).max() < 0.003
    assert np.flatnonzero(estimates[-1].suspect).tolist() == [10, 11]


def test_a_trusted_meter_is_never_named_or_left_out():
    setup = told(trusted=[24])
    estimates, errors, _ = follow(setup, change=lie([23], 0.02), steps=2)
    assert not estimates[-1].suspect[23]
    assert errors[-1, 23] > 5 * abs(follow(told(), change=lie([23], 0.02), steps=2)[1][-1, 23])


def test_the_substation_meter_shows_a_tap_when_no_customer_reads_a_voltage():
    errors = [
        follow(told(substation=read), change=lie(slice(None), np.nan), steps=1, tap_pu=0.025)[1]
        for read in (False, True)
    ]
    assert abs(errors[1]).max() < 0.001 < 0.02 < abs(errors[0]).min()


@both_channel_sets
def test_a_three_phase_liar_counts_once(tmp_path, channels):
    setup = told(str(four_wire(tmp_path / "street.dss", 1, 14)), channels, liars=1)
    ports = setup.feeder.buses == "house2"
    estimates, errors, raw = follow(setup, change=lie(ports), steps=6)
    assert ports.sum() == 3
    assert all((e.suspect == ports).all() and not e.unexplained for e in estimates)
    assert estimates[-1].suspicion[ports].min() > 3 * estimates[-1].suspicion[~ports].max()
    assert rms(errors[:, ~ports]) < rms(raw)
    with pytest.raises(DesignError, match="pandapower-wls cannot work by phase"):
        Method("pandapower-wls", setup.knowledge())


def test_a_forecast_with_no_solution_is_a_failed_step():
    setup = models("line:6", grid_keys={"line": {"load_mw": 0.2}}, inverters={"at": "none"})
    knowledge = setup.knowledge()
    for name, vm_pu in (("model-only", 0.99), ("subset-search", np.nan), ("wls", np.nan)):
        sent = readings(knowledge, np.full((3, 6), vm_pu))
        with pytest.warns(FeederguardWarning, match=f"{name}: .* steps fail"):
            estimate = Method(name, knowledge).step(sent)
        assert estimate.failed
        assert np.isnan(estimate.vm_pu).all()


def test_a_copy_leaves_its_original_alone():
    knowledge = told("line:8", ["vm_pu"]).knowledge()
    calm, wild = (readings(knowledge, np.full((3, 8), v)) for v in (0.99, np.arange(8) / 80 + 0.95))
    probed, untouched = SubsetSearch(knowledge), SubsetSearch(knowledge)
    copy_estimator(probed, knowledge).step(wild)
    np.testing.assert_allclose(probed.step(calm).vm_pu, untouched.step(calm).vm_pu, atol=1e-9)


def returning(monkeypatch, estimate):
    class Fixed:
        def __init__(self, _knowledge):
            pass

        def step(self, _readings):
            return estimate

    monkeypatch.setitem(METHODS._added, "fixed", Fixed)
    knowledge = models("line:5").knowledge()
    return Method("fixed", knowledge), readings(knowledge, np.ones((3, 5)))


def test_a_detector_needs_no_voltages(monkeypatch):
    method, sent = returning(monkeypatch, Estimate(suspect=[0, 1, 0, 0, 0], suspicion=range(5)))
    estimate = method.step(sent)
    assert estimate.suspect.tolist() == [False, True, False, False, False]
    assert estimate.vm_pu is None


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        (Estimate(suspect=np.full(5, 0.3)), "suspect with the value 0.3.* belongs in suspicion"),
        (Estimate(), "an empty Estimate"),
        (Estimate(suspicion=np.ones(4)), r"suspicion of shape \(4,\) for 5 customers"),
    ],
)
def test_a_wrong_result_is_refused_by_name(monkeypatch, estimate, message):
    method, sent = returning(monkeypatch, estimate)
    with pytest.raises(RunError, match=message):
        method.step(sent)
