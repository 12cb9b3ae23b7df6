import copy
import dataclasses
from datetime import datetime
from itertools import combinations, cycle

import numpy as np
import pytest
from circuits import four_wire

from feederguard.devices.inverters.commissioned import Commands, Controls, Inverters
from feederguard.devices.meters import Meters
from feederguard.devices.settings import InverterSettings, MeterSettings
from feederguard.errors import DesignError, LimitError
from feederguard.estimators import bank
from feederguard.estimators.bank import ObserverBank
from feederguard.estimators.protocol import Knowledge, Readings
from feederguard.grid import load_feeder, power_flow
from feederguard.grid.loads.forecast import make_forecast
from feederguard.grid.loads.profiles import SyntheticProfiles
from feederguard.grid.settings import LineSettings, LoadSettings
from feederguard.grid.table_settings import TableSettings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

START = datetime(2016, 6, 21, 9)
CIGRE = "pandapower:create_cigre_network_lv"
WEAK_LINE = LineSettings(x_ohm=0.3, load_mw=0.007)  # the inverters work, at a loop gain near 1
LIES = [(0.05, 0.05), (-0.3, 1e-5), (1e9, -0.1), (np.nan, 0.02), (np.inf, -1e300), (-1.9, -1.9)]


def know(source="line:5", *, step_s=1.0, exact=True, max_attacked=2, missing=(), **inverters):
    feeder = load_feeder(source, WEAK_LINE if source == "line:5" else None)
    profiles = SyntheticProfiles(feeder, 1.0, START, seed=0)
    loads, bounds = LoadSettings(forecast="exact" if exact else "nominal"), profiles.bounds()
    return Knowledge(
        feeder=feeder,
        solver="lindistflow" if exact else "auto",
        forecast=make_forecast(feeder, profiles, bounds, loads, START, TableSettings().options),
        bounds=bounds,
        inverters=Inverters(feeder, InverterSettings(**inverters)),
        meters=MeterSettings(vm_error_pu=0 if exact else 0.003, missing=list(missing)),
        max_attacked=max_attacked,
        source_band_pu=0.0,
        step_s=step_s,
    )


def simulate(knowledge, steps, commands=None):
    """The true feeder, with changing loads and inverters that start away from zero."""
    feeder, inverters, step_s = knowledge.feeder, knowledge.inverters, knowledge.step_s
    profiles = SyntheticProfiles(feeder, 1.0, START, seed=0)
    flow, meters = power_flow(feeder, knowledge.solver), Meters(feeder, knowledge.meters)
    commands = commands or inverters.default_commands()
    controls, source_pu = Controls.obeying(commands), feeder.network.slack_vm_pu + commands.tap_pu
    q_mvar, vm_pu, record = -0.8 * inverters.q_limit_mvar, None, []
    for time_s in np.arange(steps) * step_s:
        p_load, q_load, available = profiles.at(time_s)
        p_gen = inverters.active_power(available, controls)
        if inverters.dynamics(step_s) == "settled":
            for _ in range(80):
                vm_pu = flow.solve(p_load - p_gen, q_load - q_mvar, source_pu).vm_pu
                q_mvar = (q_mvar + inverters.q_target(vm_pu, p_gen, controls)) / 2
        elif vm_pu is not None:
            q_mvar = inverters.lag(q_mvar, vm_pu, p_gen, controls, step_s)
        vm_pu = flow.solve(p_load - p_gen, q_load - q_mvar, source_pu).vm_pu
        read = meters.read(np.array([vm_pu, p_load - p_gen, q_load - q_mvar]))
        record.append((vm_pu, Readings(time_s, *read, commands)))
    return record


def falsify(readings, attacked, lies):
    vm_pu = readings.vm_pu.copy()
    vm_pu[list(attacked)] += lies
    vm_pu.flags.writeable = False
    return dataclasses.replace(readings, vm_pu=vm_pu)


@pytest.mark.parametrize(
    ("curve", "step_s", "steps"), [("paper", 2.0, 22), ("ieee1547-b", 900.0, 3)]
)
def test_convergence_and_theorem_2_under_every_attacked_set(curve, step_s, steps):
    knowledge = know(curve=curve, step_s=step_s)
    record, fresh = simulate(knowledge, steps), ObserverBank(knowledge)
    for attacked, wild in zip(combinations(range(5), 2), cycle(LIES[1:])):
        honest = ~fresh.subsets.reads[:, attacked].any(axis=1)
        for lies in (LIES[0], wild):
            estimator = copy.deepcopy(fresh)
            for truth, readings in record:
                estimate = estimator.step(falsify(readings, attacked, lies))
                worst = np.abs(estimator.observer_vm_pu[honest] ** 2 - truth**2).max()
                assert np.abs(estimate.vm_pu**2 - truth**2).max() <= 3 * worst + 1e-12
                assert not np.delete(estimate.suspect, attacked).any()
            assert np.abs(estimate.vm_pu - truth).max() < 1e-8
            if lies == (0.05, 0.05):
                assert estimate.suspect[list(attacked)].all()
                assert np.abs(estimator.observer_vm_pu - truth).max() > 0.04


def test_every_observer_follows_its_equation():
    knowledge = know(curve="paper", missing=[2], max_attacked=1)
    estimator, inverters = ObserverBank(knowledge), knowledge.inverters
    blind, metered = copy.deepcopy(estimator), np.flatnonzero(knowledge.metered)
    S = 2 * knowledge.feeder.sensitivities.reactance
    offsets, before = np.zeros((10, 5)), None
    for _, readings in simulate(knowledge, 4):
        readings = falsify(readings, [0, 4], [np.nan, 0.03])
        model = blind.step(falsify(readings, range(5), np.nan)).vm_pu ** 2
        estimator.step(readings)
        tuning = knowledge.forecast.at(readings.time_s)[2], Controls.obeying(readings.commands)
        substeps = inverters.substeps(1.0, inverters.response(*tuning))
        kept = np.exp(-1 / substeps / 2.17)
        for row, e in enumerate(offsets):
            for _ in range(0 if before is None else substeps):
                own, base = inverters.q_target(np.sqrt([before + S @ e, before]), *tuning)
                e[:] = kept * e + (1 - kept) * (own - base)
            J = [i for i in metered[list(estimator.subsets[row])] if i != 0]
            r = readings.vm_pu[J] ** 2 - model[J] - S[J] @ e
            e += np.linalg.solve(estimator._P / estimator._weight + S[J].T @ S[J], S[J].T @ r)
        np.testing.assert_allclose(estimator.observer_vm_pu**2, model + offsets @ S, atol=1e-9)
        before = model


def test_the_observers_contract_at_the_stated_rate():
    knowledge = know(curve="paper", step_s=2.0)
    rate = np.exp(-2 / 2.17)
    inverse = np.linalg.inv(knowledge.feeder.sensitivities.reactance)
    first, second, distances = ObserverBank(knowledge), ObserverBank(knowledge), []
    for step, (_, readings) in enumerate(simulate(knowledge, 8)):
        first.step(readings if step else falsify(readings, range(5), [0.1, -0.1, 0.1, 0.2, -0.2]))
        second.step(readings)
        gap = first.observer_vm_pu**2 - second.observer_vm_pu**2
        distances.append(np.sqrt(((gap @ inverse) * gap).sum(axis=1)))
    assert distances[0].min() > 0
    assert (np.array(distances[1:]) <= rate * np.array(distances[:-1]) + 1e-12).all()


@pytest.mark.parametrize("step_s", [2.0, 60.0])
def test_it_follows_the_operators_commands(step_s):
    knowledge = know(step_s=step_s)
    commands = Commands(-0.025, np.full(5, 1.02), np.full(5, 0.0005))
    estimator = ObserverBank(knowledge)
    for _, readings in (record := simulate(knowledge, 25, commands)):
        estimate = estimator.step(falsify(readings, [3, 4], 0.05))
    assert np.abs(estimate.vm_pu - record[-1][0]).max() < 1e-8


def test_missing_readings_are_not_liars_and_poisoned_observers_recover():
    knowledge = know(step_s=2.0)
    estimator = ObserverBank(knowledge)
    for step, (truth, readings) in enumerate(simulate(knowledge, 50)):
        lies = [np.nan, np.nan, np.nan, 0.4, np.inf] if step < 25 else 0.0
        estimate = estimator.step(falsify(readings, range(5), lies))
        if step == 24:
            assert estimate.suspect.tolist() == [False, False, False, True, True]
            assert np.abs(estimate.vm_pu - truth).max() < 1e-8
    assert np.abs(estimator.observer_vm_pu - truth).max() < 1e-8
    assert not estimate.suspect.any()


@pytest.mark.parametrize("at", ["none", "customers"])
@pytest.mark.parametrize("attacked", [[], [2, 3]])
def test_on_the_ac_solver_with_noise_and_a_wrong_forecast(at, attacked):
    knowledge = know(CIGRE, exact=False, step_s=600.0, at=at)
    estimator, blind = ObserverBank(knowledge), ObserverBank(knowledge)
    for truth, readings in simulate(knowledge, 6):
        estimate = estimator.step(falsify(readings, attacked, 0.12))
        model_pu = blind.step(falsify(readings, range(15), np.nan)).vm_pu
        assert np.flatnonzero(estimate.suspect).tolist() == attacked
        if at == "none":  # no state, so nothing for the meters to correct
            np.testing.assert_array_equal(estimate.vm_pu, model_pu)
        else:
            assert np.linalg.norm(estimate.vm_pu - truth) < np.linalg.norm(model_pu - truth) / 2


@pytest.mark.parametrize(
    "settings",
    [
        {"at": [2, 5], "missing": [5], "max_attacked": 1},
        {"curve": [(0.9, 0.0), (1.1, 0.0)]},
        {"curve": [(0.9, 0.2), (1.1, 0.2)]},
        {"curve": "vde4105", "tau_s": 2.0, "max_attacked": 0},
    ],
)
def test_other_inverters_and_meters(settings):
    knowledge = know(step_s=2.0, **settings)
    estimator = ObserverBank(knowledge)
    for _, readings in (record := simulate(knowledge, 25)):
        estimate = estimator.step(falsify(readings, range(knowledge.max_attacked), 0.1))
    assert np.abs(estimate.vm_pu - record[-1][0]).max() < 1e-8
    assert estimate.suspect.sum() == knowledge.max_attacked


def test_refusals_come_before_any_work(monkeypatch):
    monkeypatch.setattr(bank, "FeederModel", None)
    with pytest.raises(DesignError, match="N = 4 for M = 2"):
        ObserverBank(know(missing=[1]))
    with pytest.raises(LimitError, match=r"3,295,411,665 observers.*subset-search"):
        ObserverBank(know("line:118", max_attacked=3))


def test_a_grid_by_phase_is_refused(tmp_path):
    knowledge = know(str(four_wire(tmp_path / "street.dss", 0, 5)), exact=False, max_attacked=1)
    with pytest.raises(DesignError, match=r"cannot work by phase.*subset-search"):
        ObserverBank(knowledge)
