"""The intervals and their parts against general solvers and brute force."""

from itertools import combinations

import numpy as np
import pytest
from helpers import ALL_CHANNELS, models, readings
from scipy.optimize import linprog

from benchmarks.milp import exact_intervals
from feederguard.estimators import Estimate
from feederguard.estimators.guarantee import Guarantee
from feederguard.grid import power_flow
from feederguard.intervals import liar_sets
from feederguard.intervals.simplex import best_weights


def line(channels=("vm_pu",), meters=None, **tables):
    built = models("line:7", meters={"channels": list(channels), **(meters or {})}, **tables)
    p_load, q_mvar, p_gen = built.profiles.at(0)
    flow = power_flow(built.feeder, built.setup.grid.solver).solve(p_load - p_gen, q_mvar)
    return built.knowledge(), np.array([flow.vm_pu, p_load - p_gen, q_mvar])


def ends(knowledge, values):
    estimate = Guarantee(knowledge).apply(readings(knowledge, values), Estimate())
    return np.array([estimate.vm_low_pu, estimate.vm_high_pu])


@pytest.mark.parametrize("channels", [["vm_pu"], ALL_CHANNELS])
def test_the_interval_encloses_the_exact_one_closely(channels):
    knowledge, values = line(channels, grid_keys={"solver": "lindistflow"})
    values[0, 5] += 0.004
    ours, exact = ends(knowledge, values), exact_intervals(knowledge, readings(knowledge, values))
    assert (ours[0] <= exact[0] + 1e-7).all()
    assert (exact[1] <= ours[1] + 1e-7).all()
    ratio = np.diff(ours, axis=0) / np.diff(exact, axis=0)
    assert np.median(ratio) < 1.3
    assert ratio.max() < 2


def test_refuted_meters_narrow_the_intervals():
    knowledge, values = line()
    assert np.median(np.diff(ends(knowledge, values), axis=0)) > 0.008
    values[0, :2] += 0.2
    assert np.median(np.diff(ends(knowledge, values), axis=0)) < 0.0061


def test_a_trusted_meter_bounds_its_own_voltage():
    assert np.diff(ends(*line())[:, -1]) > 0.01
    assert np.diff(ends(*line(meters={"trusted": [7]}))[:, -1]) < 0.0061


def test_two_states_that_no_estimator_can_tell_apart():
    """Two liars at the end of the line, or none and other loads: the readings are the same."""
    knowledge, first = line(ALL_CHANNELS, inverters={"at": "none"})
    second = first.copy()
    second[1, 5:] += [-0.004, 0.004]
    second[0] = power_flow(knowledge.feeder).solve(*second[1:]).vm_pu
    assert abs(second - first)[0, :5].max() < 0.0001  # the honest meters notice nothing
    assert abs(first[0, 6] - second[0, 6]) > 0.0015
    low, high = ends(knowledge, second)
    for state in (first, second):
        assert ((low <= state[0]) & (state[0] <= high)).all()


def random_model(rng, rows=6, columns=10):
    """A matrix, a wide box, and a narrow one around one state."""
    matrix, state = rng.normal(size=(rows, columns)), rng.uniform(-0.8, 0.8, columns)
    centre = np.r_[state, matrix @ state][:, None]
    known = np.r_[np.ones(columns), np.full(rows, 30.0)][:, None] * [-1, 1]
    return matrix, known, centre + rng.uniform(0.02, 0.2, known.shape) * [-1, 1]


def maximum(matrix, target, box):
    size = matrix.shape[1]
    limits = np.r_[box[size:, 1], -box[size:, 0]]
    return -linprog(-matrix[target], np.r_[matrix, -matrix], limits, bounds=box[:size]).fun


@pytest.mark.parametrize("seed", range(5))
def test_the_weights_reach_the_optimum_of_the_linear_programme(seed):
    matrix, box, narrow = random_model(np.random.default_rng(seed))
    box[11:] = narrow[11:]
    rows, weights = np.array([1, 2, -1, 3, 4, 5]), np.empty(6)
    best_weights(matrix, 0, 1.0, rows, box, weights)
    factor = np.r_[matrix[0] - weights @ matrix[rows], 0, weights[rows > 0]]
    assert weights[2] == 0
    assert (factor[:, None] * box).max(axis=1).sum() == pytest.approx(maximum(matrix, 0, box))


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_worst_set_of_liars(seed):
    matrix, known, honest = random_model(np.random.default_rng(seed), rows=5)
    meter = np.r_[np.arange(5).repeat(2), np.arange(5)]
    boxes = (np.where(np.isin(meter, s)[:, None], known, honest) for s in combinations(range(5), 2))
    worst = max(maximum(matrix, 0, box) for box in boxes)
    pool = liar_sets.Pool.empty(np.array([0]), np.arange(5)[None], 12)
    assert liar_sets.narrow(matrix, known, honest, meter, 5, 2, *pool, 1e-9, True)
    assert known[10, 1] == pytest.approx(worst)
