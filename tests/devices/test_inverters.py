import numpy as np
import pytest
from circuits import four_wire
from helpers import ALL_CHANNELS, models

from feederguard.devices import Controls
from feederguard.devices.inverters import coupling, settling
from feederguard.devices.inverters.commissioned import Inverters
from feederguard.devices.inverters.fleet import Fleet
from feederguard.devices.meters import Meters, error_variance
from feederguard.devices.settings import InverterSettings
from feederguard.errors import FeederguardWarning, ScenarioError
from feederguard.grid import load_feeder


def target(vm_pu, p_gen_mw=0.0, **settings):
    model = models("line:1", inverters={"rating_mva": 0.01, **settings}).inverters
    controls = Controls.obeying(model.default_commands())
    return model.q_target(np.array(vm_pu)[:, None], np.array([p_gen_mw]), controls)[:, 0] / 0.01


@pytest.mark.parametrize(
    ("curve", "vm_pu", "share"),
    [
        ("ieee1547-a", [0.8, 0.95, 1.0, 1.05, 1.2], [0.25, 0.125, 0, -0.125, -0.25]),
        ("ieee1547-b", [0.92, 0.95, 0.98, 1.02, 1.05, 1.3], [0.44, 0.22, 0, 0, -0.22, -0.44]),
        ("VDE4105", [0.93, 0.97, 1.03, 1.05, 1.07], [0.43589, 0, 0, -0.217945, -0.43589]),
        ([[0.95, 0.3], [1.05, -0.1]], [0.9, 1.0, 1.1], [0.3, 0.1, -0.1]),
    ],
)
def test_curves(curve, vm_pu, share):
    np.testing.assert_allclose(target(vm_pu, curve=curve), share, atol=1e-6)


def test_the_papers_curve_is_linear_in_squared_voltage_up_to_the_headroom():
    w = np.array([-0.3, -0.15, -0.05, 0, 0.02, 0.06, 0.1, 0.2])
    settings = {"curve": "paper", "paper_w_pu": [-0.25, -0.05, 0.02, 0.1], "vm_ref_pu": 1.02}
    shares = target(np.sqrt(1.02**2 - w), p_gen_mw=0.006, **settings)
    np.testing.assert_allclose(shares, 0.8 * np.array([-1, -0.5, 0, 0, 0, 0.5, 1, 1]), atol=1e-12)


@pytest.mark.parametrize(
    ("settings", "q_share"),
    [
        ({}, 0.44),
        ({"priority": "active"}, 0.28),
        ({"curve": [[0.92, 0.44], [1.08, -0.44]]}, 0.28),
        ({"curve": [[0.92, 0.44], [1.08, -0.44]], "priority": "reactive"}, 0.44),
        ({"curve": "paper"}, 0.28),
    ],
)
def test_which_power_comes_first(settings, q_share):
    assert target([0.9], p_gen_mw=0.0096, **settings) == pytest.approx(q_share)


def obedient(model):
    return Controls.obeying(model.default_commands())


@pytest.mark.parametrize("rating_mva", [0.01, 0.2, 2.0])
def test_rest_solves_its_equation_at_any_loop_gain(rating_mva):
    model = models(inverters={"rating_mva": rating_mva}).inverters
    controls, zero, reactance = obedient(model), np.zeros(8), model.feeder.sensitivities.reactance
    vm_pu = np.linspace(1.0, 1.07, 8)
    q_mvar = model.rest(zero, zero, vm_pu, zero, controls)[1]
    settled_vm_pu = vm_pu + reactance @ q_mvar
    np.testing.assert_allclose(model.q_target(settled_vm_pu, zero, controls), q_mvar, atol=1e-10)
    gain = np.linalg.eigvals(0.44 * rating_mva / 0.06 * reactance)
    assert model.loop_gain == pytest.approx(abs(gain).max())


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    path = tmp_path_factory.mktemp("circuit") / "street.dss"
    return load_feeder(str(four_wire(path, 3, 14, pv=0.8, three_phase=0.4)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dense_ports", [0, 250])
def test_rest_is_on_the_curves_on_a_four_wire_grid(street, monkeypatch, dense_ports):
    monkeypatch.setattr(coupling, "MAX_DENSE_PORTS", dense_ports)
    linear, rng = street.sensitivities, np.random.default_rng(0)
    assert abs(linear.reactance - linear.reactance.T).max() > 0.1 * linear.reactance.max()
    for case in range(12):
        settings = InverterSettings(rating_mva=rng.choice([0.005, 0.05]), volt_watt=case % 3 == 0)
        model = Inverters(street, settings)
        controls, zero = obedient(model), np.zeros(street.size)
        controls.steepness[:] = rng.choice([1, 4, 30]) * (-1 if case % 4 == 3 else 1)
        p_gen_mw, vm_pu = model.rating_mva, rng.uniform(1.0, 1.09, street.size)
        p_mw, q_mvar = model.rest(p_gen_mw, zero, vm_pu, p_gen_mw, controls)
        vm_pu = vm_pu + linear.resistance @ (p_mw - p_gen_mw) + linear.reactance @ q_mvar
        np.testing.assert_allclose(model.q_target(vm_pu, p_gen_mw, controls), q_mvar, atol=1e-9)
        np.testing.assert_allclose(
            model.deliver(p_gen_mw, q_mvar, vm_pu, controls), p_mw, atol=1e-9
        )


def test_the_sparse_loop_has_the_dense_gain(street, monkeypatch):
    dense = Inverters(street, InverterSettings(at="customers")).loop_gain
    monkeypatch.setattr(coupling, "MAX_DENSE_PORTS", 0)
    assert Inverters(street, InverterSettings(at="customers")).loop_gain == pytest.approx(dense)


def test_an_inverted_curve_rests_where_it_would_run_to():
    model = models("line:1", inverters={"rating_mva": 2.0}).inverters
    controls, zero = obedient(model), np.zeros(1)
    controls.steepness[:] = -1
    assert model.loop_gain > 1  # so the fixed point on the slope repels
    assert model.rest(zero, zero, np.array([1.021]), zero, controls)[1] == pytest.approx(0.88)


def test_a_loop_without_rest_is_reported(monkeypatch):
    monkeypatch.setattr(settling, "_MAX_STEPS", 1)
    model = models(inverters={"rating_mva": 0.2}).inverters
    controls, zero = obedient(model), np.zeros(8)
    controls.steepness[:] = -1
    with pytest.warns(FeederguardWarning, match="comes to no rest"):
        model.rest(zero, zero, np.full(8, 1.021), zero, controls)


def test_a_three_phase_inverter_is_one_device(street):
    model = Inverters(street, InverterSettings(at=["house2"], rating_mva=0.009))
    ports, vm_pu = street.positions(["house2"], ""), np.ones(street.size)
    assert (len(ports), model.sites.device_count) == (3, 1)
    vm_pu[ports] = 1.01, 1.05, 1.09
    q_mvar = model.q_target(vm_pu, np.zeros(street.size), obedient(model))
    np.testing.assert_allclose(q_mvar[ports], -0.22 * 0.003)


def test_one_phase_trips_the_whole_device(street):
    model = Inverters(street, InverterSettings(at=["house2"], rating_mva=0.009, trip=True))
    ports, vm_pu = street.positions(["house2"], ""), np.ones(street.size)
    vm_pu[ports[1]] = 1.11
    fleet, sun_mw = Fleet(model, 60.0), np.full(street.size, 0.002)
    fleet.step(None, sun_mw, obedient(model))
    fleet.step(vm_pu, sun_mw, obedient(model))
    assert np.flatnonzero(fleet.p_mw == 0).tolist() == ports.tolist()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"volt_watt_pu": [1.1, 1.06]}, "two rising voltages"),
        ({"trip_limits": [[13, 1.1]]}, "13 is no pu"),
        ({"trip_limits": [[1.04, 2]]}, "outside return_vm_pu"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(ScenarioError, match=cause):
        models(inverters=settings)


@pytest.mark.parametrize("curve", [[[1.0, 0]], [[0.9, -0.1], [1.1, 0.1]], [[230, 0.1], [240, 0]]])
def test_bad_points_are_refused(curve):
    with pytest.raises(ScenarioError, match=r"inverters\.curve"):
        models(inverters={"curve": curve})


def test_meter_errors_are_half_offset_and_half_noise():
    built = models("line:300", meters={"channels": ALL_CHANNELS, "missing": [2]})
    meters = Meters(built.feeder, built.setup.meters, seed=3)
    errors = np.array([meters.read(np.zeros((3, 300))) for _ in range(400)])
    assert np.isnan(errors[:, :, 1]).all()
    for error, bound in zip(
        np.delete(errors, 1, 2).swapaxes(0, 1), (3e-3, 15e-5, 15e-5), strict=True
    ):
        assert 0.95 * bound < abs(error).max() <= bound
        assert np.ptp(error, axis=0).max() <= bound
        assert error.var() == pytest.approx(error_variance(bound), rel=0.1)
