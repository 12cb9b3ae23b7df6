"""The attack that searches: it beats plain ones, on any method, and keeps to its meters."""

import numpy as np
import pytest
from circuits import four_wire
from helpers import ALL_CHANNELS, models

import feederguard
from feederguard.attacks import candidates as lies
from feederguard.estimators import Estimate
from feederguard.estimators.registry import METHODS


def run(attack, source="line:8", steps=4, method="subset-search", **meters):
    return feederguard.run(
        {
            "seed": 7,
            "grid": {"source": source},
            "time": {"step_s": 900, "duration_s": 900 * steps},
            "meters": {"channels": ALL_CHANNELS, **meters},
            "attacks": [attack],
            "estimation": {"methods": [method], "max_attacked": 2},
        }
    )


def attacked_buses(results):
    attacked = results.signals[results.signals.attacked]
    return [set(buses) for _, buses in attacked.groupby("time_s").bus]


def test_it_beats_plain_attacks_and_still_not_the_intervals():
    def error(attack):
        summary = run(attack).summary
        assert summary["broken_assumptions"] == {}
        assert summary["methods"]["subset-search"]["bound_misses"] == 0
        return summary["methods"]["subset-search"]["rmse_pu"]

    plain = [{"kind": "bias", "meters": [7, 8], "value": v} for v in (0.003, -0.005, 0.01, 0.05)]
    assert error({"kind": "worst-case", "trials": 40}) > 1.5 * max(map(error, plain))


@pytest.mark.slow
def test_it_chooses_m_meters_of_its_pool_and_no_trusted_one(tmp_path):
    street = str(four_wire(tmp_path / "street.dss", 3, 7, three_phase=0.4))
    pool = ["house1", "house2", "house3", "house7"]
    attack = {"kind": "worst-case", "among": pool, "trials": 10, "target": "wls"}
    chosen = attacked_buses(run(attack, street, 2, "wls", trusted=["house7"], substation=True))
    assert len(chosen) == 2
    assert all(len(buses) == 2 and buses <= set(pool[:3]) for buses in chosen)


def test_on_a_large_grid_it_models_only_the_weak_places(monkeypatch):
    monkeypatch.setattr(lies, "_MOST_PORTS", 12)
    monkeypatch.setattr(lies, "_MOST_CENTRES", 2)
    attack = {"kind": "worst-case", "trials": 10, "target": "wls"}
    (chosen,) = attacked_buses(run(attack, "line:30", 1, "wls"))
    assert len(chosen) == 2
    assert min(chosen) > 15


@pytest.mark.parametrize("substation", [False, True])
def test_its_stealthiest_lie_keeps_the_substations_power_balance(substation):
    built = models(meters={"channels": ALL_CHANNELS, "substation": substation})
    scene = built._scene()
    first = lies.AttackCandidates(scene, scene.insight(), np.array([6, 7]), 2).lies(0.0)[0]
    unbalanced_share = abs(first.added[1].sum()) / abs(first.added[1]).sum()
    assert (unbalanced_share < 0.2) == substation


class Neighbours:
    """A detector with no voltages, which suspects whoever is far from the median."""

    def __init__(self, knowledge):
        pass

    def step(self, readings):
        return Estimate(suspect=abs(readings.vm_pu - np.median(readings.vm_pu)) > 0.02)


def test_it_finds_the_edge_of_a_detector_of_ones_own(monkeypatch):
    monkeypatch.setattr(METHODS, "_added", {})
    feederguard.register_estimator("neighbours", Neighbours)
    attack = {"kind": "worst-case", "meters": [4], "target": "neighbours", "trials": 60}
    results = run(attack, steps=2, method="neighbours")
    assert not results.estimates.suspect.any()
    for _, step in results.signals.groupby("time_s"):
        off = abs(step.reported_vm_pu - step.reported_vm_pu.median())[step.attacked]
        assert 0.018 < off.item() <= 0.02


class Gullible(Neighbours):
    """It blames the last meter when the one before it reads a little high."""

    def step(self, readings):
        above = readings.vm_pu[-2] - readings.vm_pu[-1]
        return Estimate(readings.vm_pu, (np.arange(8) == 7) & (0.005 < above < 0.03))


@pytest.mark.parametrize(("goal", "blamed"), [("error", 0), ("blame", 1)])
def test_its_goal_can_be_blame(monkeypatch, goal, blamed):
    monkeypatch.setattr(METHODS, "_added", {})
    feederguard.register_estimator("gullible", Gullible)
    attack = {"kind": "worst-case", "meters": [7], "target": "gullible", "goal": goal}
    assert run(attack, steps=1, method="gullible").estimates.suspect.sum() == blamed
