"""Each attack's exact effect, and that it touches nothing else."""

import numpy as np
import pytest
from helpers import ALL_CHANNELS, CIGRE, models

import feederguard
from feederguard.attacks import Attack
from feederguard.attacks.kinds import KINDS
from feederguard.errors import RunError, ScenarioError
from feederguard.grid import power_flow

TIMES_S = 10.0 * np.arange(12)
HONEST = np.random.default_rng(0).uniform(0.98, 1.02, (12, 3, 8)) * [[1], [0.004], [0.001]]
ACTIVE = slice(4, 9)
OWN = HONEST[:, 0][:, [2, 5]]
ELAPSED_S = TIMES_S[ACTIVE, None] - 40


def send(*attacks, honest=HONEST, **tables):
    chain = models(
        attacks=list(attacks), meters={"channels": ALL_CHANNELS}, **tables
    ).meter_attacks()
    before = honest.copy()
    steps = [chain.apply(10.0 * k, values) for k, values in enumerate(honest)]
    np.testing.assert_array_equal(honest, before)
    return np.array([sent for sent, _ in steps]), np.array([attacked for _, attacked in steps])


def effect(channels=(0,), **attack):
    """What buses 3 and 6 send from 40 s to 90 s, after checking that all else is untouched."""
    sent, attacked = send({"meters": [3, 6], "start_s": 40, "stop_s": 90, **attack})
    touched = np.zeros(HONEST.shape, bool)
    touched[np.ix_(range(4, 9), channels, [2, 5])] = True
    np.testing.assert_array_equal(sent[~touched], HONEST[~touched])
    np.testing.assert_array_equal(attacked, touched.any(axis=1))
    return sent[touched].reshape(5, len(channels), 2).squeeze()


@pytest.mark.parametrize(
    ("attack", "expected"),
    [
        ({"kind": "bias", "value": 0.05}, OWN[ACTIVE] + 0.05),
        ({"kind": "ramp", "value": 2, "period_s": 10}, OWN[ACTIVE] + 0.2 * ELAPSED_S),
        (
            {"kind": "ramp", "value": -1, "period_s": 10, "limit": 2.5},
            OWN[ACTIVE] - [[0], [1], [2], [2.5], [2.5]],
        ),
        (
            {"kind": "sine", "value": 0.1, "period_s": 40},
            OWN[ACTIVE] + np.array([[0], [0.1], [0], [-0.1], [0]]),
        ),
        ({"kind": "SCALE", "value": 1.1}, 1.1 * OWN[ACTIVE]),
        ({"kind": "freeze"}, OWN[[4] * 5]),
        ({"kind": "replay", "period_s": 30}, OWN[[1, 2, 3, 1, 2]]),
        ({"kind": "replay", "period_s": 3000}, OWN[[0, 1, 2, 3, 0]]),
        ({"kind": "delay", "delay_s": 20}, OWN[2:7]),
        ({"kind": "delay", "delay_s": 55}, OWN[[0, 0, 0, 1, 2]]),
        ({"kind": "dropout"}, np.full((5, 2), np.nan)),
        ({"kind": "swap"}, OWN[ACTIVE, ::-1]),
        ({"kind": "mask"}, OWN[ACTIVE]),
        ({"kind": "false-alarm"}, OWN[ACTIVE] + 1.115 - OWN[ACTIVE].min(axis=1, keepdims=True)),
        (
            {"kind": "false-alarm", "value": -0.02},
            OWN[ACTIVE] + 0.88 - OWN[ACTIVE].max(axis=1, keepdims=True),
        ),
    ],
    ids=lambda case: case["kind"] if isinstance(case, dict) else "",
)
def test_exact_effect(attack, expected):
    np.testing.assert_allclose(effect(**attack), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("true", "shown"), [([1.12, 1.11], [1.09, 1.08]), ([0.88, 0.9], [0.91, 0.93])]
)
def test_mask_hides_a_violation_and_keeps_the_shape(true, shown):
    honest = HONEST[:1].copy()
    honest[0, 0, :2] = true
    sent, _ = send({"kind": "mask", "meters": [1, 2], "value": 0.01}, honest=honest)
    np.testing.assert_allclose(sent[0, 0, :2], shown)


def test_any_channel():
    sent = effect((1, 2), kind="scale", value=-2, channel=["P_MW", "q_mvar"])
    np.testing.assert_allclose(sent, -2 * HONEST[ACTIVE, 1:][:, :, [2, 5]])


def test_series(tmp_path):
    path = tmp_path / "lie.csv"
    path.write_text("time_s,bus,vm_pu\n0,3,1.2\n60,3,0.7\n70,6,inf\n")
    expected = np.column_stack([[1.2, 1.2, 0.7, 0.7, 0.7], [*OWN[4:7, 1], np.inf, np.inf]])
    np.testing.assert_array_equal(effect(kind="series", table=path), expected)


def test_noise_and_probability_are_seeded():
    attack = {"kind": "noise", "value": 0.01, "meters": [1, 2], "probability": 0.3}
    sent, attacked = send(attack, honest=np.zeros((3000, 3, 8)))
    assert attacked[:, 0].mean() == pytest.approx(0.3, abs=0.03)
    assert sent[:, 0][attacked].std() == pytest.approx(0.01, rel=0.05)
    assert not sent[:, 0][~attacked].any()
    np.testing.assert_array_equal(sent[:9], send(attack, honest=np.zeros((9, 3, 8)))[0])
    assert (effect(kind="noise", value=0.01) != OWN[ACTIVE]).all()


def test_several_attacks_act_in_order():
    sent, _ = send(*({"kind": kind, "value": 2, "meters": [1]} for kind in ("bias", "scale")))
    np.testing.assert_allclose(sent[:, 0, 0], 2 * (HONEST[:, 0, 0] + 2))


def placed(seed, **attack):
    built = models(CIGRE, attacks=[{"kind": "freeze", **attack}], seed=seed)
    return tuple(built.feeder.buses[built.meter_attacks().apply(0, np.ones((3, 15)))[1]])


def test_placements():
    assert len({placed(seed, place="random", count=3) for seed in range(6)}) == 6
    clusters = [
        send({"kind": "freeze", "place": "cluster", "count": 3}, seed=s)[1] for s in range(6)
    ]
    assert all(np.ptp(np.flatnonzero(attacked[0])) == 2 for attacked in clusters)
    assert len({attacked.tobytes() for attacked in clusters}) > 1
    _, attacked = send({"kind": "freeze", "place": "far-end", "count": 3})
    assert attacked[0].tolist() == [False] * 5 + [True] * 3
    assert placed(0, place="cluster", count=0) == ()


def test_consistent_reports_the_power_flow_of_its_false_loads():
    flow = power_flow(models().feeder)
    honest = HONEST[:1].copy()
    honest[0, 0] = flow.solve(*honest[0, 1:]).vm_pu
    (sent,), _ = send({"kind": "consistent", "meters": [6, 7, 8], "value": 0.004}, honest=honest)
    np.testing.assert_allclose(sent[0, 5:], flow.solve(*sent[1:]).vm_pu[5:], atol=1e-12)
    assert (sent - honest[0])[0, 5:].mean() == pytest.approx(0.004, rel=0.1)
    np.testing.assert_array_equal(sent[:, :5], honest[0, :, :5])


def test_consistent_passes_the_chi_squared_test_where_a_bias_fails_it():
    def scores(*attacks):
        tables = {
            "seed": 7,
            "grid": {"source": "line:8"},
            "time": {"step_s": 900, "duration_s": 900 * 12},
            "meters": {"channels": ALL_CHANNELS},
            "attacks": [{"meters": [4, 5, 6, 7, 8], "value": 0.006, **a} for a in attacks],
            "estimation": {"methods": ["wls"], "max_attacked": 5},
        }
        return feederguard.run(tables).summary["methods"]["wls"]

    calm, consistent, bias = scores(), scores({"kind": "consistent"}), scores({"kind": "bias"})
    assert consistent["unexplained_steps"] == 0 < bias["unexplained_steps"]
    assert consistent["rmse_pu"] > 5 * calm["rmse_pu"]


def inverter_run(*attacks):
    tables = {
        "grid": {"source": "line:5", "line": {"load_mw": 0.015}, "source_band_pu": 0},
        "time": {"duration_s": 60},
        "loads": {"profiles": "constant"},
        "attacks": [{"inverters": [5], **attack} for attack in attacks],
        "twin": False,
        "estimation": {"methods": ["raw"]},
    }
    signals = feederguard.run(tables).signals
    assert not signals.attacked.any()
    return (
        signals.vm_pu.to_numpy(),
        0.015 - signals.p_mw.to_numpy(),
        0.001 - signals.q_mvar.to_numpy(),
    )


def curve(vm_pu):
    return 0.005 * np.interp(vm_pu, [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])


@pytest.mark.parametrize(
    ("attack", "tampered"),
    [
        ({"kind": "false-voltage", "value": 0.12}, lambda v: curve(v + 0.12)),
        ({"kind": "curve-shift", "value": -0.015}, lambda v: curve(v + 0.015)),
        ({"kind": "curve-steepen", "value": 1.2}, lambda v: curve(1 + 1.2 * (v - 1))),
        ({"kind": "curve-invert"}, lambda v: -curve(v)),
        ({"kind": "false-setpoint", "value": 0.9}, lambda v: curve(v + 0.1)),
    ],
)
def test_attacks_on_inverters(attack, tampered):
    vm_pu, _, q_mvar = inverter_run(attack)
    assert abs(tampered(vm_pu[4]) - curve(vm_pu[4])) > 1e-4
    np.testing.assert_allclose(q_mvar, [*curve(vm_pu[:4]), tampered(vm_pu[4])], atol=1e-9)


def test_a_false_power_limit():
    _, p_mw, _ = inverter_run({"kind": "false-setpoint", "channel": "p_limit_mw", "value": 0.0005})
    np.testing.assert_allclose(p_mw, [0.002] * 4 + [0.0005])


def test_users_own_attacks(monkeypatch):
    class Mirror(Attack):
        def falsify(self, signals):
            return 2 - self.own(signals)

    monkeypatch.setattr(KINDS, "_added", {})
    feederguard.register_attack("mirror", Mirror)
    feederguard.register_attack("drift", lambda own, elapsed_s, rate: own + rate * elapsed_s)
    feederguard.register_attack("broken", lambda own, elapsed_s: np.zeros(7))
    np.testing.assert_allclose(effect(kind="mirror"), 2 - OWN[ACTIVE])
    np.testing.assert_allclose(
        effect(kind="drift", options={"rate": 3}), OWN[ACTIVE] + 3 * ELAPSED_S
    )
    with pytest.raises(RunError, match=r"'broken' must return an array of shape \(1, 2\)"):
        effect(kind="broken")
    with pytest.raises(ScenarioError, match="built-in"):
        feederguard.register_attack("bias", Mirror)


@pytest.mark.parametrize(
    ("attack", "message"),
    [
        ({"kind": "bais", "meters": [1]}, "did you mean 'bias'"),
        ({"kind": "bias", "meters": [1]}, "bias needs value"),
        ({"kind": "freeze", "meters": [1], "value": 1}, "value does not apply to freeze"),
        ({"kind": "freeze"}, "give meters, or place and count"),
        ({"kind": "freeze", "meters": [77]}, "bus 77"),
        ({"kind": "freeze", "count": 9}, "only 8 meters"),
        ({"kind": "freeze", "meters": [1], "channel": "p_kw"}, "did you mean 'p_mw'"),
        ({"kind": "freeze", "meters": [1], "start_s": 5, "stop_s": 5}, "stop_s must be after"),
        ({"kind": "swap", "meters": [1]}, "at least two"),
        ({"kind": "replay", "meters": [1]}, "nothing to play"),
        ({"kind": "freeze", "inverters": [1]}, "inverters does not apply to freeze"),
        ({"kind": "curve-invert", "inverters": [1], "meters": [1]}, "either inverters or meters"),
        ({"kind": "freeze", "meters": [1], "among": [1, 2]}, "either meters, or among"),
        ({"kind": "freeze", "among": [1, 77]}, "among: bus 77: no meter there"),
        ({"kind": "freeze", "among": [1, 2], "count": 3}, "only 2 meters in among"),
        ({"kind": "freeze", "meters": [1], "phases": ["a"]}, "needs an unbalanced grid"),
        ({"kind": "freeze", "meters": [1], "goal": "blame"}, "goal does not apply to freeze"),
        ({"kind": "worst-case", "target": "wsl"}, "did you mean 'wls'"),
    ],
)
def test_mistakes_name_the_attack(attack, message):
    with pytest.raises(ScenarioError, match=rf"attacks\.0.*{message}"):
        send(attack)
