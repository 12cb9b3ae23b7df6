"""The guarantee, against pandapower's power flow and against the exact MILP interval."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp
import pytest
from helpers import ALL_CHANNELS, parts, random_tree, readings, runpp

from benchmarks.milp import exact_intervals
from feederguard.devices import Commands
from feederguard.errors import FeederguardWarning
from feederguard.estimators import Estimate
from feederguard.estimators.intervals import verdicts
from feederguard.estimators.power_range import net_power_range
from feederguard.estimators.subset_search import SubsetSearch
from feederguard.grid import power_flow
from feederguard.grid.line import line_net

SEEDS = range(24)


@cache
def worlds(seed):
    """A random tree, and states at the corners of its bounds, solved by pandapower."""
    rng = np.random.default_rng(seed)
    net, tolerance = random_tree(rng), (0.0, 0.0, 0.15)[seed % 3]
    error_pu = (0.003, 0.0002)[seed // 2 % 2]
    knowledge = parts(
        net,
        meters={"channels": ALL_CHANNELS[: 1 + 2 * (seed % 2)], "vm_error_pu": error_pu},
        estimation={"max_attacked": int(rng.integers(0, 3)), "impedance_tolerance": tolerance},
    ).knowledge()
    size = knowledge.feeder.size
    commands = Commands(rng.choice([0, -0.025]), np.ones(size), np.full(size, np.inf))
    low, high = net_power_range(knowledge, commands)
    states = []
    for share_high in (0, 0.5, 1):
        power = np.where(rng.random((size, 2)) < share_high, high, low)
        true = copy.deepcopy(net)
        true.sgen["scaling"] = 0.0
        true.load[["p_mw", "q_mvar"]] = power
        true.ext_grid["vm_pu"] += commands.tap_pu + rng.choice([-0.01, 0.01])
        for column in ("r_ohm_per_km", "x_ohm_per_km"):
            wrong = rng.choice([-1, 1], len(net.line)) if share_high == 0.5 else 1
            true.line[column] *= 1 + tolerance * wrong
        vm_pu = runpp(true).res_bus.vm_pu[knowledge.feeder.buses].to_numpy()
        states.append(np.vstack([vm_pu, power.T]))
    return knowledge, commands, states


def trials(seed, extra_liars=0, **wrong_knowledge):
    """Yield estimates with the truth: meter errors at their limits, and hostile readings."""
    knowledge, commands, states = worlds(seed)
    rng, meters, size = np.random.default_rng(seed), knowledge.meters, knowledge.feeder.size
    estimator = SubsetSearch(replace(knowledge, **wrong_knowledge))
    limit = np.array([[meters.error_bound(channel)] for channel in ALL_CHANNELS])
    for true in states:
        for _ in range(25):
            sign = rng.choice([-1, 1])
            values = true + limit * np.where(rng.random((3, size)) < 0.7, sign, -sign)
            centre, count = rng.integers(size), knowledge.max_attacked + extra_liars
            liars = knowledge.feeder.sensitivities.nearest[centre, :count]
            hostile = [np.nan, np.inf, -1.0, 1e300, 0.3, *(sign * rng.uniform(0, 0.01, 12))]
            values[0, liars] += rng.choice(hostile)
            values[1:, liars] += rng.choice([0, 0, 0.004, -0.004, -1e9], (2, 1))
            values[rng.integers(3), rng.integers(size)] = np.nan
            yield estimator.step(readings(knowledge, values, commands=commands)), true[0]


def misses(seeds, **changes):
    return sum(
        ((true < estimate.vm_low_pu) | (true > estimate.vm_high_pu)).sum()
        for seed in seeds
        for estimate, true in trials(seed, **changes)
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_no_miss(seed):
    for estimate, true in trials(seed):
        assert not estimate.inconsistent
        for inner in (true, estimate.vm_pu):
            assert (estimate.vm_low_pu <= inner).all()
            assert (inner <= estimate.vm_high_pu).all()


def test_one_liar_too_many_causes_misses():
    assert misses(SEEDS, extra_liars=1) > 0


def test_leaving_out_the_losses_causes_misses():
    assert misses(SEEDS, solver="lindistflow") > 0


def test_leaving_out_the_impedance_tolerance_causes_misses():
    assert misses(SEEDS[2::3], impedance_tolerance=0.0) > 0


def line(channels=("vm_pu",), **tables):
    built = parts("line:7", meters={"channels": list(channels)}, **tables)
    knowledge, (p_load, q_mvar, p_gen) = built.knowledge(), built.profiles.at(0)
    flow = power_flow(built.feeder, built.setup.grid.solver)
    return knowledge, np.array([flow.solve(p_load - p_gen, q_mvar).vm_pu, p_load - p_gen, q_mvar])


@pytest.mark.parametrize("channels", [["vm_pu"], ALL_CHANNELS])
def test_the_interval_encloses_the_exact_one(channels):
    knowledge, values = line(channels, grid_keys={"solver": "lindistflow"})
    values[0, 5] += 0.004
    ours = SubsetSearch(knowledge).step(readings(knowledge, values))
    low, high = exact_intervals(knowledge, readings(knowledge, values))
    assert (ours.vm_low_pu <= low + 1e-7).all()
    assert (high <= ours.vm_high_pu + 1e-7).all()
    assert ((ours.vm_high_pu - ours.vm_low_pu) / (high - low)).max() < 4


def test_exposed_liars_narrow_the_intervals():
    knowledge, values = line()
    calm = SubsetSearch(knowledge).step(readings(knowledge, values))
    values[0, :2] += 0.2
    attacked = SubsetSearch(knowledge).step(readings(knowledge, values))
    assert np.median(attacked.vm_high_pu - attacked.vm_low_pu) < 0.0061
    assert np.median(calm.vm_high_pu - calm.vm_low_pu) > 0.01


@pytest.mark.parametrize("lie", [0.2, np.inf])
def test_an_empty_interval_is_inconsistent(lie):
    knowledge, values = line()
    values[0, :3] += lie
    estimate = SubsetSearch(knowledge).step(readings(knowledge, values))
    assert verdicts(estimate, 0.9, 1.1) == ["inconsistent"] * 7
    assert np.isnan(estimate.vm_low_pu).all()
    assert np.isfinite(estimate.vm_pu).all()


def test_verdicts():
    low = np.array([0.9, 0.89, 1.09, 1.101, 0.8, 0.8, np.nan])
    high = np.array([1.1, 0.95, 1.11, 1.2, 0.899, 1.2, np.nan])
    expected = ["safe", "undecided", "undecided", "violated", "violated", "undecided", "undecided"]
    assert verdicts(Estimate(low, None, low, high), 0.9, 1.1) == expected
    assert verdicts(Estimate(low), 0.9, 1.1) == [None] * 7


def test_only_the_meshed_island_goes_without():
    net = pp.toolbox.merge_nets(
        line_net(4), line_net(3), validate=False, net2_reindex_log_level=None
    )
    pp.create_line(net, 1, 4, 0.2, "NAYY 4x150 SE")
    knowledge = parts(net, inverters={"at": "none"}).knowledge()
    with pytest.warns(
        FeederguardWarning, match="4 of 7 customers get no guaranteed interval.*loop"
    ):
        estimator = SubsetSearch(knowledge)
    true = runpp(net).res_bus.vm_pu[knowledge.feeder.buses].to_numpy()
    estimate = estimator.step(readings(knowledge, [true, true, true]))
    assert verdicts(estimate, 0.9, 1.1) == ["undecided"] * 4 + ["safe"] * 3
    np.testing.assert_allclose(estimate.vm_pu, true, atol=1e-3)


def test_two_worlds_that_no_estimator_can_tell_apart():
    """Two liars at the end of the line, or none and other loads: the readings are the same."""
    knowledge, first = line(ALL_CHANNELS, inverters={"at": "none"})
    second = first.copy()
    second[1, 5:] += [-0.004, 0.004]
    second[0] = power_flow(knowledge.feeder).solve(*second[1:]).vm_pu
    assert abs(second - first)[0, :5].max() < 0.0001  # the honest meters notice nothing
    estimate = SubsetSearch(knowledge).step(readings(knowledge, second))
    assert abs(first[0, 6] - second[0, 6]) > 0.0015
    for world in (first, second):
        assert (estimate.vm_low_pu <= world[0]).all()
        assert (world[0] <= estimate.vm_high_pu).all()
