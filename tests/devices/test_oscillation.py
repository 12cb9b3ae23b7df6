"""The delayed loop on an AC grid, and the measure of its oscillation."""

import numpy as np
import pytest
from circuits import four_wire
from helpers import models
from scipy.integrate import solve_ivp
from scipy.special import lambertw

from feederguard.devices import Controls
from feederguard.devices.inverters.fleet import Fleet
from feederguard.devices.inverters.stability import critical_delay_s
from feederguard.devices.oscillation import Oscillation
from feederguard.errors import FeederguardWarning
from feederguard.grid import power_flow

TAU_S, STRAIGHT = 2.0, [[0.98, 0.5], [1.02, -0.5]]


def street(**settings):
    keys = {"curve": STRAIGHT, "tau_s": TAU_S, "rating_mva": 0.05, "dynamics": "lag"}
    return models("line:5", inverters=keys | settings).inverters


def voltages(model, step_s, duration_s, steepness=1.0):
    """The loop on an unloaded grid."""
    flow, fleet, idle = power_flow(model.feeder), Fleet(model, step_s), np.zeros(model.feeder.size)
    controls, record = Controls.obeying(model.default_commands()), [None]
    controls.steepness[:] = steepness
    for _ in range(round(duration_s / step_s) + 1):
        fleet.step(record[-1], idle, controls)
        record.append(flow.solve(idle, -fleet.q_mvar).vm_pu)
    return np.array(record[1:])


def amplitude(record, step_s):
    oscillation = Oscillation(step_s)
    for vm_pu in record:
        oscillation.add(np.atleast_1d(vm_pu))
    return oscillation.amplitude_pu


def growth_per_s(gain, delay_s):
    """The rightmost root of ``τ s + 1 + gain exp(-s delay) = 0``."""
    argument = -gain * delay_s / TAU_S * np.exp(delay_s / TAU_S)
    return max(lambertw(argument, k).real for k in (-1, 0, 1)) / delay_s - 1 / TAU_S


@pytest.mark.parametrize("gain", [1.2, 3.0, 40.0, 5 * np.exp(0.7j)])
def test_the_critical_delay_puts_a_root_on_the_axis(gain):
    assert growth_per_s(gain, critical_delay_s(np.array([gain, 0.5]), TAU_S)) == pytest.approx(
        0, abs=1e-9
    )


@pytest.mark.parametrize("step_s", [1.0, 0.25])
def test_the_oscillation_starts_at_the_delay_equations_boundary(step_s):
    gain = 0.05 * 25 * np.linalg.eigvalsh(street().feeder.sensitivities.reactance).max()
    omega_tau = np.sqrt(gain**2 - 1)
    boundary_s = TAU_S * np.arccos(-1 / gain) / omega_tau
    for share, grows in ((0.96, False), (1.04, True)):
        record = voltages(street(delay_s=share * boundary_s, initial_q=1e-4), step_s, 100)[:, -1]
        fifths = np.array_split(record, 5)
        assert (np.ptp(fifths[4]) > np.ptp(fifths[1])) == grows


def test_halving_the_step_keeps_the_amplitude():
    model = street(delay_s=2.5, initial_q=0.1)
    amplitudes = [amplitude(voltages(model, step_s, 80), step_s) for step_s in (1, 0.5, 0.25)]
    assert amplitudes[0] > 0.02
    np.testing.assert_allclose(amplitudes[:-1], amplitudes[1:], rtol=0.05)


def test_a_steepened_curve_follows_the_continuous_loop_on_four_wires(tmp_path):
    source = str(four_wire(tmp_path / "street.dss", 1, 6, pv=1.0))
    model = models(source, inverters={"curve": STRAIGHT, "rating_mva": 0.01}).inverters
    flow, idle = power_flow(model.feeder), np.zeros(model.feeder.size)
    controls = Controls.obeying(model.default_commands())
    controls.steepness[:] = 20

    def slope(_, q_mvar):
        return (model.q_target(flow.solve(idle, -q_mvar).vm_pu, idle, controls) - q_mvar) / 2.17

    exact = solve_ivp(slope, (0, 8), idle, t_eval=range(9), rtol=1e-6, atol=1e-9).y.T
    expected = np.array([flow.solve(idle, -q_mvar).vm_pu for q_mvar in exact])
    error = abs(voltages(model, 1.0, 8, steepness=20) - expected).max()
    assert error < 0.03 * np.ptp(expected, axis=0).max()


def test_settled_says_when_an_attacked_curve_would_oscillate(recwarn):
    model = street(dynamics="settled", delay_s=0.2)
    voltages(model, 60.0, 120)
    assert not recwarn.list
    with pytest.warns(FeederguardWarning, match=r"can oscillate from a delay of 0\.1\d s"):
        voltages(model, 60.0, 120, steepness=8)


def test_only_a_sustained_oscillation_counts():
    time_s, rng = np.arange(0, 120, 0.5), np.random.default_rng(0)
    wave = 0.01 * np.sin(2 * np.pi * time_s / 8)
    assert amplitude(1 + wave, 0.5) == pytest.approx(0.01)
    assert amplitude(1 + wave * (time_s > 60) + 1e-5 * time_s, 0.5) == pytest.approx(0.01, rel=0.01)
    assert amplitude(1 + wave * np.exp(-time_s / 40), 0.5) == 0
    assert amplitude(1 + 0.05 * (time_s > 30) * (time_s < 50), 0.5) == 0
    assert amplitude(1 + wave, 60.0) == 0
    assert amplitude(1 + 0.05 * (time_s > 30) + 1e-4 * rng.random(len(time_s)), 0.5) < 1e-4
