from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import CIGRE, models

from feederguard.errors import FeederguardWarning, ScenarioError
from feederguard.grid import load_feeder, power_flow
from feederguard.grid.loads.profiles import source_voltage
from feederguard.grid.readers.line import line_net
from feederguard.grid.readers.pandapower.sources import load_net

RURAL1 = "simbench:1-LV-rural1--2-sw"


def inside(profiles, bounds, times_s):
    p_load, q_mvar, available = profiles.sample(times_s).transpose(1, 0, 2)
    p_mw, slack = p_load - available, 1e-12
    return (
        (bounds.p_min_mw - slack <= p_mw).all()
        and (p_mw <= bounds.p_max_mw + slack).all()
        and (bounds.q_min_mvar - slack <= q_mvar).all()
        and (q_mvar <= bounds.q_max_mvar + slack).all()
    )


@pytest.mark.slow
def test_simbench_profiles_are_simbenchs_own_absolute_values():
    import simbench

    net, built = load_net(RURAL1), models(RURAL1, time={"start": datetime(2016, 7, 1, 12)})
    absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)

    def by_bus(table, column):
        summed = absolute[table, column].T.groupby(net[table].bus).sum()
        return summed.reindex(built.feeder.buses, fill_value=0).T.to_numpy()

    p_mw = by_bus("load", "p_mw") + by_bus("storage", "p_mw") - by_bus("sgen", "p_mw")
    row = net.profiles["load"].time.tolist().index("01.07.2016 12:15")  # summer time
    powers = built.profiles.at(960)
    np.testing.assert_allclose(powers.p_load_mw - powers.p_available_mw, p_mw[row], atol=1e-12)
    np.testing.assert_allclose(powers.q_load_mvar, by_bus("load", "q_mvar")[row], atol=1e-12)
    own = built.feeder.total("p_mw", "load", "storage", "generator")
    covered = np.vstack([p_mw, own, 0 * own])
    np.testing.assert_allclose(built.bounds.p_min_mw, covered.min(axis=0), atol=1e-12)
    np.testing.assert_allclose(built.bounds.p_max_mw, covered.max(axis=0), atol=1e-12)


def test_a_start_outside_the_profiles_is_refused():
    with pytest.raises(ScenarioError, match=r"rows go from 2016-01-01.*change time\.start"):
        models(RURAL1, time={"start": datetime(2015, 7, 1)}).profiles.check_covers(0, 0)


@pytest.mark.parametrize("source", [CIGRE, "line:6"])
def test_synthetic_profiles_are_seeded_and_keep_their_bounds(source):
    times_s = np.random.default_rng(0).uniform(0, 3e7, 1500)
    first, again, other = (models(source, seed=seed) for seed in (1, 1, 2))
    assert inside(first.profiles, first.bounds, times_s)
    np.testing.assert_array_equal(first.profiles.at(5), again.profiles.at(5))
    assert not np.array_equal(first.profiles.at(5), other.profiles.at(5))


def test_synthetic_pv_follows_the_sun():
    june, december = (models(time={"start": datetime(2016, m, 21)}).profiles for m in (6, 12))
    assert not june.at(0).p_available_mw.any()
    assert (june.at(43_200).p_available_mw > 1.5 * december.at(43_200).p_available_mw).all()


def test_the_slack_drifts_within_its_band():
    feeder = models().feeder
    drift = np.array([source_voltage(feeder, 0.01, t, 0) for t in range(0, 400_000, 700)]) - 1
    assert 0.009 < abs(drift).max() <= 0.01


def table(path, days=4, today=0.0):
    time = pd.date_range("2016-06-18", periods=24 * days, freq="h")
    p_mw = 0.001 * (time.hour + time.day - 18) + today * (time.day == 21)
    pd.DataFrame({"time": time, "bus": 2, "p_mw": p_mw}).to_csv(path, index=False)
    return path


def test_the_history_forecast_uses_earlier_days_only(tmp_path):
    plain, changed = (
        models(loads={"profiles": table(tmp_path / f"{today}.csv", today=today)}).knowledge()
        for today in (0.0, -0.002)
    )
    for knowledge in (plain, changed):
        assert knowledge.forecast.at(5 * 3600).p_load_mw[1] == pytest.approx(0.001 * (5 + 1))
    assert plain.feeder.recorded_profiles is None


def test_without_an_earlier_day_there_is_no_history(tmp_path):
    tables = {"time": {"start": datetime(2016, 6, 18, 5)}}
    loads = {"profiles": table(tmp_path / "loads.csv")}
    assert models(loads=loads, **tables).knowledge().forecast.at(0).p_load_mw[1] == 0.004
    with pytest.raises(ScenarioError, match="no whole day before"):
        models(loads=loads | {"forecast": "history"}, **tables).knowledge()


def test_a_table_of_profiles(tmp_path):
    path = tmp_path / "loads.csv"
    path.write_text("time_s,bus,p_mw\n0,1,0.008\n600,1,-0.003\n")
    held, linear = (
        models(loads={"profiles": path, "interpolation": how}) for how in ("hold", "linear")
    )
    np.testing.assert_allclose(np.array(held.profiles.at(300))[:, 0], [0.008, 0.002, 0])
    np.testing.assert_allclose(np.array(held.profiles.at(600))[:, 0], [0, 0, 0.003])
    np.testing.assert_allclose(np.array(held.profiles.at(600))[:, 1], [0.004, 0.001, 0.002])
    assert linear.profiles.at(300).p_load_mw[0] == pytest.approx(0.004)
    assert (held.bounds.p_min_mw[0], held.bounds.p_max_mw[0]) == (-0.003, 0.008)
    with pytest.warns(FeederguardWarning, match="last row is held"):
        held.profiles.check_covers(0, 5000)


def test_a_table_of_bounds_replaces_only_its_own_buses(tmp_path):
    path = tmp_path / "bounds.csv"
    path.write_text("bus,p_min_mw,p_max_mw,q_min_mvar,q_max_mvar\n2,-0.1,0.2,-0.3,0.4\n")
    bounds = models(loads={"bounds": path}).bounds
    np.testing.assert_allclose(bounds.p_min_mw[:2], [-0.005, -0.1])
    np.testing.assert_allclose(bounds.p_max_mw[:2], [0.008, 0.2])
    np.testing.assert_allclose(bounds.q_max_mvar[:2], [0.002, 0.4])


def test_automatic_bounds_cover_zero_and_the_nets_own_power(tmp_path):
    path = tmp_path / "flat.csv"
    path.write_text("time_s,bus,p_mw\n0,1,0.001\n0,2,0.007\n600,1,0.001\n600,2,0.007\n")
    bounds = models(loads={"profiles": path}).bounds
    np.testing.assert_allclose([bounds.p_min_mw[:2], bounds.p_max_mw[:2]], [[0, 0], [0.002, 0.007]])


@pytest.mark.parametrize("choice", ["history", {"p_max_mw": 0.016, "p_min_mw": -0.01}])
def test_history_and_ratings_do_not_look_ahead(tmp_path, choice):
    plain, changed = (
        models(
            loads={"profiles": table(tmp_path / f"{today}.csv", today=today), "bounds": choice},
            time={"start": datetime(2016, 6, 21, 9)},
        ).bounds
        for today in (0.0, 0.02)
    )
    for key, ends in vars(plain).items():
        np.testing.assert_array_equal(ends, getattr(changed, key))
    assert plain.p_max_mw[1] == pytest.approx(1.25 * 0.025 if choice == "history" else 0.016)
    assert plain.p_min_mw[1] == (-0.005 if choice == "history" else -0.01)


def test_bounds_that_cannot_be_had_are_refused(tmp_path):
    loads = {"profiles": table(tmp_path / "loads.csv"), "bounds": "history"}
    with pytest.raises(ScenarioError, match=r"loads.bounds: .*no whole day before"):
        _ = models(loads=loads, time={"start": datetime(2016, 6, 18, 5)}).bounds
    with pytest.raises(ScenarioError) as caught:
        models(loads={"bounds": {"p_max_kw": 16, "p_min_mw": 0.01}})
    keys = {problem.key for problem in caught.value.problems}
    assert keys == {f"loads.bounds.{key}" for key in ("p_max_kw", "p_max_mw", "p_min_mw")}


@pytest.mark.parametrize("source_pu", [0.85, 1.12])
def test_bounds_cover_what_voltage_dependent_loads_really_draw(tmp_path, source_pu):
    net = line_net(2)
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    (tmp_path / "p.csv").write_text("time_s,bus,p_mw\n0,1,0.008\n0,2,-0.001\n")
    built = models(net, loads={"profiles": tmp_path / "p.csv"})
    p_load, q_mvar, p_gen = built.profiles.at(0)
    flow = power_flow(built.feeder).solve(p_load - p_gen, q_mvar, np.array([source_pu]), p_gen + 0j)
    bounds = built.bounds
    assert abs(flow.power[0].real - 0.008) > 0.001
    assert ((bounds.p_min_mw <= flow.power.real) & (flow.power.real <= bounds.p_max_mw)).all()
    assert ((bounds.q_min_mvar <= flow.power.imag) & (flow.power.imag <= bounds.q_max_mvar)).all()


@pytest.mark.slow
def test_a_simbench_code_may_have_a_hyphen_for_its_underscore():
    assert load_feeder("simbench:1-LV-rural1--2-no-sw").size == 13
