"""Where attacks sit: pools, trusted meters, phases, and counts of meters on grids by phase."""

import numpy as np
import pytest
from circuits import four_wire
from helpers import ALL_CHANNELS, models

import feederguard
from feederguard.attacks import Attack
from feederguard.attacks.kinds import KINDS
from feederguard.errors import RunError, ScenarioError
from feederguard.grid import power_flow
from feederguard.grid.sensitivity import Sensitivities


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    return str(four_wire(tmp_path_factory.mktemp("street") / "street.dss", 3, 7, three_phase=0.4))


def send(grid, attack, honest=None, **tables):
    """The feeder, the honest and the sent signals of a first step, and the attacked ports."""
    tables["meters"] = {"channels": ALL_CHANNELS, **tables.get("meters", {})}
    built = models(grid, attacks=[attack], **tables)
    if honest is None:
        honest = np.random.default_rng(0).uniform(0.9, 1.1, (3, built.feeder.size))
    return built.feeder, honest, *built.meter_attacks().apply(0.0, honest)


def buses(grid, attack, **tables):
    feeder, _, _, attacked = send(grid, {"kind": "freeze", **attack}, **tables)
    return set(feeder.buses[attacked].tolist())


@pytest.mark.parametrize("place", ["cluster", "random", "far-end"])
def test_place_keeps_to_the_pool_and_off_trusted_meters(place):
    attack, meters = {"place": place, "among": [1, 2, 3, 6, 7]}, {"trusted": [7]}
    found = [buses("line:8", attack, meters=meters, seed=seed) for seed in range(6)]
    assert all(len(chosen) == 2 and chosen <= {1, 2, 3, 6} for chosen in found)
    assert place != "far-end" or found[0] == {3, 6}


def test_a_pool_smaller_than_m_is_attacked_whole():
    assert buses("line:8", {"among": [4]}) == {4}


def test_a_trusted_meter_cannot_be_named_but_its_inverter_can():
    with pytest.raises(ScenarioError, match=r"bus 3: in meters\.trusted") as refusal:
        buses("line:8", {"meters": [2, 3]}, meters={"trusted": [3]})
    assert refusal.value.problems[0].key == "attacks.0.meters"
    with pytest.raises(ScenarioError, match=r"only 7 meters outside meters\.trusted"):
        buses("line:8", {"count": 8}, meters={"trusted": [3]})
    attacks = [{"kind": "curve-invert", "inverters": [3]}]
    assert models(attacks=attacks, meters={"trusted": [3]}).inverter_attacks()


def test_an_attack_of_ones_own_cannot_move_to_a_trusted_meter(monkeypatch):
    class Wanderer(Attack):
        def falsify(self, signals):
            self.meters = self.meters + 1
            return self.own(signals)

    monkeypatch.setattr(KINDS, "_added", {})
    feederguard.register_attack("wanderer", Wanderer)
    with pytest.raises(RunError, match=r"'wanderer' moved to bus 3.*meters\.trusted"):
        send("line:8", {"kind": "wanderer", "meters": [2]}, meters={"trusted": [3]})


def test_a_town_is_attacked_without_a_dense_matrix(monkeypatch):
    monkeypatch.setattr("feederguard.grid.sensitivity.MAX_DENSE_PORTS", 20)
    monkeypatch.setattr(Sensitivities, "jacobian", property(lambda _: pytest.fail("dense")))
    assert buses("line:41", {"place": "far-end", "count": 3}) == {39, 40, 41}
    assert np.ptp(list(buses("line:41", {"place": "cluster", "count": 3}))) == 2


@pytest.mark.parametrize("place", ["cluster", "random", "far-end"])
def test_count_is_of_meters_and_each_lies_on_all_its_ports(street, place):
    feeder, _, _, attacked = send(street, {"kind": "freeze", "place": place, "count": 5})
    chosen = feeder.any_by_meter(attacked)
    assert chosen.sum() == 5 < attacked.sum()
    np.testing.assert_array_equal(attacked, chosen[feeder.meter_of])


def test_phases_pick_ports_of_a_bus_in_any_letter_case(street):
    attack = {"kind": "bias", "value": 1, "meters": ["HOUSE2"], "phases": ["A", "c"]}
    feeder, honest, sent, attacked = send(street, attack)
    expected = (feeder.buses == "house2") & (feeder.phases != "b")
    np.testing.assert_array_equal(attacked, expected)
    np.testing.assert_allclose(sent - honest, np.outer([1, 0, 0], expected))


def test_place_chooses_among_the_meters_that_have_the_phase(street):
    feeder, _, _, attacked = send(street, {"kind": "freeze", "count": 3, "phases": ["b"]})
    assert feeder.phases[attacked].tolist() == ["b"] * 3


def test_a_phase_that_is_not_there_is_refused(street):
    feeder = models(street).feeder
    single = np.flatnonzero(np.bincount(feeder.meter_of)[feeder.meter_of] == 1)[0]
    other = "a" if feeder.phases[single] != "a" else "b"
    with pytest.raises(ScenarioError, match=f"bus {feeder.buses[single]}: no such phase"):
        buses(street, {"meters": ["house2", feeder.buses[single]], "phases": [other]})
    with pytest.raises(ScenarioError, match="no port is on ab; this grid has a, b, c"):
        buses(street, {"meters": ["house2"], "phases": ["ab"]})


def test_swap_exchanges_meters_and_not_the_phases_of_one(street):
    feeder = models(street).feeder
    single = np.flatnonzero(np.bincount(feeder.meter_of)[feeder.meter_of] == 1)[0]
    three = np.flatnonzero(feeder.buses == "house2")
    _, honest, sent, _ = send(street, {"kind": "swap", "meters": ["house2", feeder.buses[single]]})
    np.testing.assert_array_equal(sent[0, three], honest[0, [single] * 3])
    assert sent[0, single] == honest[0, three[feeder.phases[three] == feeder.phases[single]][0]]
    with pytest.raises(ScenarioError, match="at least two meters"):
        send(street, {"kind": "swap", "meters": ["house2"]})


def test_series_by_phase(street, tmp_path):
    table = tmp_path / "lie.csv"
    table.write_text("time_s,bus,phase,vm_pu\n0,House2,a,1.2\n0,house2,c,0.7\n")
    feeder, honest, sent, _ = send(street, {"kind": "series", "table": table, "meters": ["house2"]})
    own = feeder.buses == "house2"
    np.testing.assert_array_equal(sent[0, own], [1.2, honest[0, own][1], 0.7])


def test_consistent_reports_a_power_flow_by_phase(street):
    feeder = models(street).feeder
    flow, powers = power_flow(feeder), np.outer([0.002, 0.0005], np.ones(feeder.size))
    honest = np.vstack([flow.solve(*powers).vm_pu, powers])
    attack = {"kind": "consistent", "meters": ["house2", "house5"], "value": 0.003}
    _, _, sent, attacked = send(street, attack, honest)
    np.testing.assert_allclose(sent[0, attacked], flow.solve(*sent[1:]).vm_pu[attacked], atol=1e-8)
    assert (sent - honest)[0, attacked].mean() == pytest.approx(0.003, rel=0.1)


def test_captured_meters_count_once(street):
    attacks = [
        {"kind": "freeze", "meters": ["house2", "house3"]},
        {"kind": "dropout", "meters": ["house2"], "stop_s": 10},
        {"kind": "freeze", "meters": ["house4"], "start_s": 10},
    ]
    chain = models(street, attacks=attacks).meter_attacks()
    assert (chain.most_captured(0), chain.most_captured(10)) == (2, 3)
