"""Attacks on inverters through whole runs: what they do, and what is seen of them."""

from pathlib import Path

import numpy as np
import pytest
from circuits import four_wire
from helpers import ALL_CHANNELS

import feederguard
from feederguard.errors import RunError
from feederguard.estimators.inverters.watch import BEYOND_REACH, OSCILLATING
from feederguard.study.run import score_run

SCENARIOS = Path(__file__).parents[2] / "scenarios"
LINE = {"r_ohm": 0.03, "x_ohm": 0.03, "generation_mw": 0.012, "generator_mva": 0.015}
LINE |= {"load_mw": 0.002, "load_mvar": 0.0005}
BASE = {
    "twin": False,
    "grid": {"source": "line:12", "line": LINE},
    "time": {"duration_s": 900},
    "loads": {"profiles": "constant"},
    "meters": {"channels": ALL_CHANNELS},
    "estimation": {"methods": ["subset-search"], "intervals": False, "max_attacked": 2},
}
RAW = {"estimation.methods": ["raw"]}
FAR = list(range(5, 13))


class Run:
    def __init__(self, attacks=(), base=None, **changes):
        base = base or feederguard.Scenario.parse(BASE, origin="test")
        self.scenario = base.replace(changes | ({"attacks": list(attacks)} if attacks else {}))
        self.steps = []
        self.feeder = score_run(self.scenario, sink=self.steps.append)["feeder"]
        self.vm_pu, self.p_mw, self.q_mvar = np.swapaxes([s.truth.values for s in self.steps], 0, 1)
        self.attacked = np.array([step.truth.inverter_attacked for step in self.steps])

    def seen(self, field):
        return [getattr(step.methods["subset-search"], field) for step in self.steps]

    @property
    def named(self):
        return np.array(self.seen("inverter_suspect"))


def test_volt_var_works_in_full_sun_and_its_price_is_counted():
    line = {"generation_mw": 0.01, "generator_mva": 0.01, "load_mw": 0.001, "load_mvar": 0}
    grid = {"source": "line:20", "line": line, "source_band_pu": 0}
    run = Run(grid=grid, **RAW, **{"time.duration_s": 120})
    q_mvar = -0.01 * np.interp(run.vm_pu, [1.02, 1.08], [0, -0.44])
    p_mw = np.sqrt(0.01**2 - q_mvar**2)
    assert q_mvar.max() > 0.003
    np.testing.assert_allclose([run.p_mw, run.q_mvar], [0.001 - p_mw, q_mvar], atol=1e-8)
    assert run.feeder["curtailed_kwh"] == pytest.approx(1000 * (0.01 - p_mw).sum() / 60, rel=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_steepened_curve_settles_at_any_step():
    attack = {"kind": "curve-steepen", "meters": list(range(1, 13)), "value": 20, "start_s": 2}
    coarse, fine = (Run([attack], time={"step_s": s, "duration_s": 20}, **RAW) for s in (1, 0.25))
    np.testing.assert_allclose(coarse.vm_pu[-4:], fine.vm_pu[-16::4], atol=2e-4)
    assert coarse.feeder["oscillation_pu"] == 0


@pytest.mark.parametrize(
    "attack",
    [{"kind": "curve-invert"}, {"kind": "trip"}, {"kind": "curve-shift", "value": -0.05}],
    ids=lambda attack: attack["kind"],
)
def test_attacked_inverters_are_named_while_liars_frame_others(attack):
    when = {"inverters": [9, 11, 12], "start_s": 300, "stop_s": 720}
    run = Run([attack | when, {"kind": "bias", "meters": [3, 10], "value": -0.06}])
    assert np.flatnonzero(run.attacked.any(axis=0)).tolist() == [8, 10, 11]
    assert not (run.named & ~run.attacked).any()
    np.testing.assert_array_equal(run.named[7:], run.attacked[7:])


def test_voltages_alone_raise_an_alarm_and_name_nobody():
    attack = {"kind": "curve-invert", "inverters": FAR, "start_s": 300}
    run = Run([attack], **{"meters.channels": ["vm_pu"]})
    alarms = [BEYOND_REACH in findings for findings in run.seen("findings")]
    assert not any(alarms[:5]) and all(alarms[8:])
    assert not run.named.any()


@pytest.mark.parametrize(
    "changes",
    [
        {"inverters": {"trip": True, "volt_watt": True}, "loads.generation_scale": 2.5},
        {"inverters": {"trip": True, "return_delay_s": 60}, "loads.generation_scale": 3},
        {"inverters": {"q_at_night": False}, "time": {"step_s": 3600, "duration_s": 86400}},
        {"inverters": {"curve": "paper", "initial_q": 1}, "time": {"step_s": 1, "duration_s": 15}},
        {"operator": {"actions": ["reference", "curtail"]}, "limits.vm_max_pu": 1.02},
        {"estimation.impedance_error": 0.4, "meters.missing": [7]},
        {"operator": {"curtail_step": 0.5}, "limits.vm_max_pu": 1.03, "meters.averaging_s": 300},
    ],
    ids=["volt-watt", "trips", "night", "lag", "commands", "wrong lines", "averaged"],
)
def test_honest_inverters_are_not_named(changes):
    assert not Run(**changes, **{"loads.profiles": "synthetic"}).named.any()


def test_the_intervals_hold_while_inverters_give_up_power(tmp_path):
    bounds = tmp_path / "bounds.csv"
    bounds.write_text(
        "bus,p_min_mw,p_max_mw,q_min_mvar,q_max_mvar\n"
        + "".join(f"{b},-0.0131,-0.0129,0,0.001\n" for b in range(1, 13))
    )
    changes = {"grid.line.generation_mw": 0.015, "loads.bounds": str(bounds)}
    for volt_watt in (False, True):
        keys = {
            "inverters.volt_watt": volt_watt,
            "estimation.intervals": True,
            "time.duration_s": 120,
        }
        run = Run(**changes, **keys, **{"grid.line.r_ohm": 0.04})
        assert run.p_mw.max() > -0.012
        assert ((run.seen("vm_low_pu") <= run.vm_pu) & (run.vm_pu <= run.seen("vm_high_pu"))).all()


def test_an_attack_on_one_phase_takes_the_whole_inverter(tmp_path):
    source = str(four_wire(tmp_path / "street.dss", 0, 6, pv=0.0))
    inverters = {"at": ["house2", "house3"], "rating_mva": 0.03, "vm_ref_pu": 0.93}
    attack = {"kind": "curve-invert", "inverters": ["house2"], "phases": ["a"], "start_s": 120}
    run = Run([attack], grid={"source": source}, inverters=inverters, time={"duration_s": 360})
    house = feederguard.grid.load_feeder(source).buses == "house2"
    assert house.sum() == 3
    np.testing.assert_array_equal([run.attacked[-1], run.named[-1]], [house, house])


@pytest.mark.parametrize(
    ("attack", "obeyed"),
    [
        ({"kind": "command-delay", "delay_s": 120}, [0, 0, 0, 1, 2, 3, 4, 5]),
        ({"kind": "command-drop", "start_s": 180, "stop_s": 360}, [0, 1, 2, 2, 2, 2, 6, 7]),
        ({"kind": "command-replay", "start_s": 180, "period_s": 120}, [0, 1, 2, 1, 2, 1, 2, 1]),
    ],
    ids=["delay", "drop", "replay"],
)
def test_which_command_arrives(attack, obeyed):
    """The operator lowers the limit and the tap at every step, so both show a command's age."""
    operator = {"trusts": "raw", "tap_delay_s": 0, "tap_steps": 9, "tap_step_pu": 0.001}
    changes = {"grid.line.generation_mw": 0.015, "grid.source_band_pu": 0, "operator": operator}
    changes |= {"limits.vm_max_pu": 0.95, "limits.vm_min_pu": 0.5, "time.duration_s": 480}
    changes |= {"inverters.priority": "active", **RAW}
    honest, late = Run(**changes), Run([attack | {"channel": ["p_limit_mw", "tap_pu"]}], **changes)
    np.testing.assert_allclose(late.p_mw[:, 0], 0.002 - 0.015 * (1 - 0.1 * np.array(obeyed)))
    np.testing.assert_allclose(late.vm_pu, honest.vm_pu[obeyed], atol=1e-7)


def test_a_periodic_trip_switches_the_inverters_together():
    run = Run([{"kind": "trip", "inverters": FAR, "period_s": 240, "start_s": 60}], **RAW)
    off = np.isclose(run.p_mw, 0.002) & np.isclose(run.q_mvar, 0.0005)
    np.testing.assert_array_equal(off[:7], np.outer([0, 1, 1, 0, 0, 1, 1], np.arange(12) >= 4))


def test_an_attack_that_gives_nan_is_an_error(monkeypatch):
    class Broken(feederguard.attacks.Attack):
        acts_on = "inverters"

        def falsify(self, signals):
            return np.nan

    monkeypatch.setattr(feederguard.attacks.kinds.KINDS, "_added", {"broken": Broken})
    with pytest.raises(RunError, match="NaN or infinity at 0 s"):
        Run([{"kind": "broken", "meters": [1], "channel": "steepness"}], **RAW)


def test_the_shipped_oscillation_is_scored_and_found():
    shipped = feederguard.load_scenario(SCENARIOS / "oscillation.toml")
    run = Run(base=shipped, twin=False, estimation=BASE["estimation"], **{"time.step_s": 1})
    found = [OSCILLATING in findings for findings in run.seen("findings")]
    assert not any(found[:40]) and all(found[-40:])
    assert run.feeder["oscillation_pu"] == pytest.approx(np.ptp(run.vm_pu[-40:, -1]) / 2, rel=0.1)
    assert run.named.any() and not (run.named & ~run.attacked).any()


def test_the_shipped_liars_cannot_hide_the_inverters():
    shipped = feederguard.load_scenario(SCENARIOS / "hidden_inverter_attack.toml")
    short = {"twin": False, "time.duration_s": 2700, "time.step_s": 180}
    short |= {"estimation.intervals": False}
    guarded, left = Run(base=shipped, **short), Run(base=shipped, **short, operator=None)
    np.testing.assert_array_equal(guarded.named[-1], guarded.attacked[-1])
    assert [run.feeder["violation_s"] for run in (guarded, left)] == [3 * 180, 900]
