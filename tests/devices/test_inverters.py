import numpy as np
import pytest
from helpers import ALL_CHANNELS, parts

from feederguard.devices import Controls
from feederguard.devices.meters import Meters, error_variance
from feederguard.errors import ScenarioError


def target(vm_pu, p_gen_mw=0.0, **settings):
    model = parts("line:1", inverters={"rating_mva": 0.01, **settings}).inverters
    controls = Controls.obeying(model.default_commands())
    return model.q_target(np.array(vm_pu)[:, None], np.array([p_gen_mw]), controls)[:, 0] / 0.01


@pytest.mark.parametrize(
    ("curve", "vm_pu", "share"),
    [
        ("ieee1547-a", [0.8, 0.95, 1.0, 1.05, 1.2], [0.25, 0.125, 0, -0.125, -0.25]),
        ("ieee1547-b", [0.92, 0.95, 0.98, 1.02, 1.05, 1.3], [0.44, 0.22, 0, 0, -0.22, -0.44]),
        ("VDE4105", [0.93, 0.97, 1.03, 1.05, 1.07], [0.4843, 0, 0, -0.24215, -0.4843]),
        ([[0.95, 0.3], [1.05, -0.1]], [0.9, 1.0, 1.1], [0.3, 0.1, -0.1]),
    ],
)
def test_curves(curve, vm_pu, share):
    np.testing.assert_allclose(target(vm_pu, curve=curve), share, atol=1e-12)


def test_vde_asks_less_of_small_inverters():
    assert target([0.9], curve="vde4105", rating_mva=0.004) == pytest.approx(0.3287 * 0.4)


def test_the_papers_curve_is_linear_in_squared_voltage_up_to_the_headroom():
    w = np.array([-0.3, -0.15, -0.05, 0, 0.02, 0.06, 0.1, 0.2])
    settings = {"curve": "paper", "paper_w_pu": [-0.25, -0.05, 0.02, 0.1], "vm_ref_pu": 1.02}
    shares = target(np.sqrt(1.02**2 - w), p_gen_mw=0.006, **settings)
    np.testing.assert_allclose(shares, 0.8 * np.array([-1, -0.5, 0, 0, 0, 0.5, 1, 1]), atol=1e-12)


def test_active_power_comes_first():
    assert target([0.9], p_gen_mw=0.0096) == pytest.approx(0.28)
    assert target([0.9], p_gen_mw=0.01) == 0


@pytest.mark.parametrize("rating_mva", [0.01, 0.2, 2.0])
def test_settle_solves_its_equation_at_any_loop_gain(rating_mva):
    model = parts(inverters={"rating_mva": rating_mva}).inverters
    controls, zero = Controls.obeying(model.default_commands()), np.zeros(8)
    vm_pu = np.linspace(1.0, 1.07, 8)
    q_mvar = model.settle(zero, vm_pu, zero, controls)
    settled_vm_pu = vm_pu + model.reactance @ q_mvar
    np.testing.assert_allclose(model.q_target(settled_vm_pu, zero, controls), q_mvar, atol=1e-10)
    gain = np.linalg.eigvals(0.44 * rating_mva / 0.06 * model.reactance)
    assert model.loop_gain == pytest.approx(abs(gain).max())


@pytest.mark.parametrize("curve", [[[1.0, 0]], [[0.9, -0.1], [1.1, 0.1]], [[230, 0.1], [240, 0]]])
def test_bad_points_are_refused(curve):
    with pytest.raises(ScenarioError, match=r"inverters\.curve"):
        parts(inverters={"curve": curve})


def test_meter_errors_are_half_offset_and_half_noise():
    built = parts("line:300", meters={"channels": ALL_CHANNELS, "missing": [2]})
    meters = Meters(built.feeder, built.setup.meters, seed=3)
    errors = np.array([meters.read(np.zeros((3, 300))) for _ in range(400)])
    assert np.isnan(errors[:, :, 1]).all()
    for error, bound in zip(
        np.delete(errors, 1, 2).swapaxes(0, 1), (3e-3, 15e-5, 15e-5), strict=True
    ):
        assert 0.95 * bound < abs(error).max() <= bound
        assert np.ptp(error, axis=0).max() <= bound
        assert error.var() == pytest.approx(error_variance(bound), rel=0.1)
