"""One inverter at a given voltage, against EPRI's OpenDER and pandapower's VDE area."""

import numpy as np
import opender
import pytest
from helpers import models
from pandapower.control.controller.DERController import PQVAreas

from feederguard.devices import Controls
from feederguard.devices.inverters.fleet import Fleet

RATING_MVA = 0.01
STIFF = {"line": {"r_ohm": 1e-6, "x_ohm": 1e-6, "service_r_ohm": 1e-6, "service_x_ohm": 1e-6}}


def inverter(rating_mva=RATING_MVA, **settings):
    return models(
        "line:1", grid_keys=STIFF, inverters={"rating_mva": rating_mva, **settings}
    ).inverters


def ours(model, voltages, sun, step_s):
    """Injected P and Q as shares of the rating, after each voltage has held for a step."""
    fleet, controls = Fleet(model, step_s), Controls.obeying(model.default_commands())
    fleet.step(None, sun * model.rating_mva, controls)
    shares = []
    for vm_pu in voltages:
        fleet.step(np.array([vm_pu]), sun * model.rating_mva, controls)
        shares.append(np.r_[fleet.p_mw, fleet.q_mvar] / model.rating_mva)
    return np.array(shares)


@pytest.fixture
def theirs(monkeypatch):
    def run(voltages, sun, step_s, category="B", volt_watt=False):
        monkeypatch.setattr(opender.DER, "t_s", step_s)
        der = opender.DER_PV()
        file = der.der_file
        file.QV_MODE_ENABLE, file.PV_MODE_ENABLE, file.MC_ENABLE = True, volt_watt, False
        if category == "A":
            file.NP_NORMAL_OP_CAT, file.NP_Q_MAX_ABS = "CAT_A", 0.25 * file.NP_VA_MAX
            file.QV_CURVE_V2 = file.QV_CURVE_V3 = 1.0
            file.QV_CURVE_V1, file.QV_CURVE_V4, file.QV_OLRT = 0.9, 1.1, 10
            file.QV_CURVE_Q1, file.QV_CURVE_Q4 = 0.25, -0.25
            file.initialize_NP_Q_CAPABILTY_BY_P_CURVE()
        shares = []
        for vm_pu in voltages:
            der.update_der_input(v_pu=vm_pu, f=60, p_dc_pu=sun)
            der.run()
            shares.append((der.p_out_pu, der.q_out_pu))
        return np.array(shares)

    return run


@pytest.mark.parametrize(("category", "volt_watt"), [("A", False), ("B", False), ("B", True)])
def test_steady_values_match_opender(theirs, category, volt_watt):
    voltages = np.linspace(0.89, 1.0975, 28)
    model = inverter(curve=f"ieee1547-{category}", volt_watt=volt_watt, q_at_night=False)
    for sun in (0, 0.03, 0.05, 0.1, 0.2, 0.5, 0.9, 0.95, 1):
        expected = theirs([1.0, *voltages], sun, 1000.0, category, volt_watt)[1:]
        np.testing.assert_allclose(ours(model, voltages, sun, 1000.0), expected, atol=0.005)


def test_the_defaults_keep_q_in_full_sun_and_at_night():
    assert ours(inverter(), [1.08], 1.0, 60.0)[0] == pytest.approx([0.898, -0.44], abs=1e-3)
    assert ours(inverter(), [1.08], 0.0, 60.0)[0] == pytest.approx([0, -0.44], abs=1e-3)


@pytest.mark.parametrize(
    ("vm_pu", "sun", "category", "volt_watt"),
    [(1.08, 1, "B", False), (0.94, 0.5, "B", False), (1.07, 1, "A", False), (1.085, 1, "B", True)],
)
def test_step_responses_match_opender(theirs, vm_pu, sun, category, volt_watt):
    voltages = [1.0] * 5 + [vm_pu] * 300
    model = inverter(curve=f"ieee1547-{category}", volt_watt=volt_watt)
    expected = theirs(voltages, sun, 0.05, category, volt_watt)
    error = abs(ours(model, voltages, sun, 0.05) - expected).max(axis=0)
    assert (error <= 0.02 * np.ptp(expected, axis=0) + 1e-9).all()


@pytest.mark.parametrize("excursion", [[1.12] * 16, [1.21], [0.87] * 25, [0.45] * 3])
def test_trip_and_return_match_opender(theirs, excursion):
    voltages = [1.0, *excursion, *[1.06] * 20, *[1.0] * 470]
    given, expected = ours(inverter(trip=True), voltages, 0.5, 1.0), theirs(voltages, 0.5, 1.0)
    off, expected_off = (np.flatnonzero(run[:, 0] < 1e-6) for run in (given, expected))
    np.testing.assert_allclose(off[[0, -1]], expected_off[[0, -1]], atol=1)
    assert not given[off[:-1], 1].any()
    np.testing.assert_allclose(given[-400:], expected[-400:], atol=0.005)


def test_short_excursions_are_ridden_through():
    voltages = ([1.12] * 12 + [1.0]) * 2 + [0.87] * 20
    assert ours(inverter(trip=True), voltages, 0.5, 1.0)[:, 0].min() == 0.5
    assert ours(inverter(), [1.25] * 30, 0.5, 1.0)[:, 0].min() == 0.5


@pytest.mark.parametrize(("rating_mva", "variant"), [(0.0046, 1), (0.01, 2)])
def test_vde_reaches_the_corners_of_pandapowers_area(monkeypatch, rating_mva, variant):
    corners = []  # taken on their way to the polygon, which would need shapely
    monkeypatch.setattr(PQVAreas.PQAreaPOLYGON, "__init__", lambda _, *pq: corners.extend(pq))
    PQVAreas.PQArea4105(variant)
    p_area, q_area = np.array(corners)
    p, q = ours(inverter(rating_mva, curve="vde4105"), [1.08, 0.92], 1.0, 60.0).T
    np.testing.assert_allclose(np.hypot(p, q), 1)
    np.testing.assert_allclose(q / p, q_area[p_area == 1], atol=1e-5)
