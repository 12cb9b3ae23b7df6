from itertools import product

import numpy as np
import pytest
from observers.systems import TAU_S, chua, droop_line, pendulum

from feederguard.errors import DesignError, InputError, LimitError
from feederguard.observers import (
    LureSystem,
    certify,
    check_observability,
    design,
    design_bank,
    design_observer,
)

pytestmark = pytest.mark.filterwarnings("error")


def assert_proves_its_claims(system, proof):
    """Check the Lyapunov inequality and the static gain at every corner of the true slopes."""
    C = system.C[system.channels(proof.sensors)]
    for corner in product(*zip(system.slope_min, system.slope_max, strict=True)):
        sloped = system.G * corner
        closed = system.A - proof.L @ C + sloped @ (system.H - proof.K @ C)
        change = proof.P @ closed + closed.T @ proof.P + 2 * proof.decay_rate_per_s * proof.P
        assert np.linalg.eigvalsh(change).max() <= 1e-9 * np.abs(proof.P @ closed).max()
        lasting = np.linalg.solve(closed, proof.L + sloped @ proof.K)
        assert np.linalg.norm(lasting, 2) <= proof.iss_gain * (1 + 1e-9)
    assert min(proof.decay_rate_per_s, proof.nu, proof.mu) > 0


@pytest.fixture
def no_solver(monkeypatch):
    def refuse(*_):
        raise AssertionError("this must not reach the LMI solver")

    monkeypatch.setattr(design, "Lmi", refuse)


@pytest.mark.parametrize(
    ("system", "shared"), [(droop_line(5), True), (chua(), False), (pendulum(), False)]
)
def test_every_certificate_of_a_bank_holds(system, shared):
    bank = design_bank(system, 2, min_decay_rate_per_s=0.3)
    assert bank.shared == shared
    assert bank.decay_rate_per_s >= 0.3
    for row in range(len(bank.subsets)):
        proof = bank.certificate(row)
        assert proof.sensors == bank.subsets[row]
        assert proof.decay_rate_per_s >= bank.decay_rate_per_s * (1 - 1e-9)
        assert proof.iss_gain <= bank.iss_gain * (1 + 1e-9)
        assert_proves_its_claims(system, proof)


def test_random_systems_with_slopes_of_any_sign_and_scale():
    rng = np.random.default_rng(1)
    for _ in range(12):
        speed, unit = 10.0 ** rng.integers(-3, 4, size=2)
        low = rng.normal(size=3)
        high = low + rng.uniform(0, 1, size=3) * [1, 1, 0]
        system = LureSystem(
            A=speed * rng.normal(size=(4, 4)),
            G=speed * rng.normal(size=(4, 3)) / unit,
            H=unit * rng.normal(size=(3, 4)),
            C=unit * rng.normal(size=(3, 4)),
            phi=lambda z, low=low, high=high: low * z + (high - low) * np.tanh(z),
            slope_min=low,
            slope_max=high,
        )
        assert_proves_its_claims(system, design_observer(system, [0, 1, 2]))


@pytest.mark.usefixtures("no_solver")
@pytest.mark.parametrize(("n", "m"), [(15, 3), (30, 1), (120, 1)])
def test_a_feeder_needs_no_solver(n, m):
    bank = design_bank(droop_line(n), m)
    assert bank.shared
    # In the dead band an observer without sensors decays at 1/τ, so no certificate can do better.
    assert bank.decay_rate_per_s == pytest.approx(1 / TAU_S, rel=1e-3)
    assert bank.certificate(len(bank.subsets) - 1).decay_rate_per_s >= 0.999 / TAU_S


@pytest.mark.usefixtures("no_solver")
@pytest.mark.parametrize("n", [5, 40])
def test_unequal_time_constants_and_zero_slopes_need_no_solver_either(n):
    slope = np.where(np.arange(n) % 3, 4.0, 0.0)
    system = droop_line(n, slope, tau_s=np.linspace(2, 4, n))
    bank = design_bank(system, 1)
    assert bank.shared
    assert bank.decay_rate_per_s > 0.1
    if n == 5:
        assert_proves_its_claims(system, bank.certificate(0))


def test_the_solver_finds_a_shared_design_that_the_closed_forms_miss(monkeypatch):
    monkeypatch.setattr(design, "closed_form", lambda *_: None)
    system = droop_line(4)
    bank = design_bank(system, 1)
    assert bank.shared
    assert_proves_its_claims(system, bank.certificate(2))


@pytest.mark.parametrize("pole", [-1.0, 1.0])
def test_a_linear_system(pole):
    system = LureSystem(
        A=[[pole]], G=np.zeros((1, 0)), H=np.zeros((0, 1)), C=[[1]] * 3, phi=np.sin, slope_max=0
    )
    bank = design_bank(system, 1)
    assert bank.shared == (pole < 0)
    assert_proves_its_claims(system, bank.certificate(5))


def test_a_wrong_answer_is_not_certified():
    system = pendulum()
    good = design_observer(system, [0])
    parts = {"L": good.L, "K": good.K, "P": good.P, "multiplier": good.multiplier}
    assert certify(system, [0], **parts).decay_rate_per_s == good.decay_rate_per_s
    for name in ("L", "P", "multiplier"):
        with pytest.raises(DesignError, match="not certified"):
            certify(system, [0], **(parts | {name: -parts[name]}))


def test_observability_names_a_failing_subset():
    # Speed alone does not reveal the angle where the sine is flat.
    system = pendulum(C=[[1, 0], [1, 1], [2, 0], [0, 1], [1, 0.5]])
    assert check_observability(system, 1)
    report = check_observability(system, 2)
    assert not report
    assert report.failing_sensors == (3,)
    with pytest.raises(DesignError, match=r"sensors \[3\].*lower max_attacked"):
        design_bank(system, 2)
    assert "at least 7 sensors" in check_observability(system, 3).reason
    assert check_observability(droop_line(40), 10)  # needs no list of subsets


@pytest.mark.usefixtures("no_solver")
def test_refusals_come_before_any_solve():
    with pytest.raises(DesignError, match="at least 5"):
        design_bank(droop_line(4), 2)
    with pytest.raises(LimitError, match="3,848,260 observers"):
        design_bank(droop_line(40), 3)
    eye = np.eye(40)
    with pytest.raises(LimitError, match="820 LMI solves with 40 states"):
        design_bank(LureSystem(A=eye, G=eye, H=eye, C=eye, phi=np.tanh, slope_max=1), 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2]]}, r"A has shape \(1, 2\)"),
        ({"G": [[1, 2]]}, "G has shape"),
        ({"C": [[np.nan]]}, "C holds NaN"),
        ({"H": "x"}, "H must be an array"),
        ({"sensor_sizes": [2]}, "add up to 2"),
        ({"slope_min": 2}, "slope_min is above"),
        ({"phi": np.sin}, "has slope -"),
        ({"phi": np.sum}, "result of phi has shape"),
    ],
)
def test_a_wrong_model_is_named(change, message):
    parts = {"A": [[1]], "G": [[1]], "H": [[1]], "C": [[1]], "phi": np.tanh, "slope_max": 1}
    with pytest.raises(InputError, match=message):
        LureSystem(**(parts | change))
