"""The linear model and the search, against their definitions in plain NumPy."""

from itertools import combinations

import numpy as np
import pytest
from helpers import ALL_CHANNELS, CIGRE, parts
from scipy.linalg import block_diag

from feederguard.estimators.blocks import BlockMatrix
from feederguard.estimators.linear import (
    LinearModel,
    reading_variance,
    response_variance,
    source_variance,
)


def model_of(channels, source=CIGRE, liars=3):
    tables = {"meters": {"channels": channels}, "estimation": {"max_attacked": liars}}
    knowledge = parts(source, inverters={"at": "customers"}, **tables).knowledge()
    errors = knowledge.forecast.errors(0)
    return knowledge, errors, LinearModel(knowledge, errors)


@pytest.mark.parametrize("channels", [["vm_pu"], ALL_CHANNELS])
def test_precision_and_gain_are_those_of_the_gaussian_model(channels):
    knowledge, errors, model = model_of(channels)
    linear, size, width = knowledge.feeder.sensitivities, 15, len(channels)
    voltage = np.hstack([-linear.resistance, -linear.reactance, linear.to_source])
    rows = np.stack([voltage, np.eye(size, 31), np.eye(size, 31, size)], axis=1)
    design = rows[:, :width].reshape(-1, 31)
    powers = (
        np.diag(errors.variance + response_variance(knowledge)) + errors.factors @ errors.factors.T
    )
    prior = block_diag(
        powers if width == 1 else np.diag(powers.diagonal()), source_variance(knowledge)
    )
    vm_variance, power_variance = reading_variance(knowledge)
    noise = np.tile([vm_variance, power_variance, power_variance][:width], size)
    covariance = design @ prior @ design.T + np.diag(noise)
    residual = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=len(noise))

    usable = np.ones((size, width), bool)
    usable[4] = usable[7, -1] = False
    kept = usable.ravel()
    weighted = np.linalg.solve(covariance[np.ix_(kept, kept)], residual[kept])
    observed = model.observing(usable)
    ours = observed.weigh(residual * kept)
    np.testing.assert_allclose(ours[kept], weighted, rtol=1e-5)
    np.testing.assert_allclose(
        model.correction(ours)[0], prior @ design[kept].T @ weighted, atol=1e-8
    )
    filled = observed.fill(residual * kept)[~kept]
    np.testing.assert_allclose(filled, covariance[np.ix_(~kept, kept)] @ weighted, atol=1e-8)


@pytest.mark.parametrize("channels", [["vm_pu"], ALL_CHANNELS])
def test_both_searches_find_what_brute_force_finds(channels):
    knowledge, _, model = model_of(channels, "line:14")
    width, rng = len(channels), np.random.default_rng(5)
    scores = model.observing(np.ones((14, width), bool)).scores
    root = np.linalg.cholesky(np.linalg.inv(model.precision))
    sets = [list(s) for size in range(4) for s in combinations(range(14), size)]
    rows = [(np.array(s, int)[:, None] * width + np.arange(width)).ravel() for s in sets]
    inverses = [np.linalg.inv(model.precision[np.ix_(own, own)]) for own in rows]
    agreed = []
    for trial in range(100):
        residuals = rng.normal(size=(2, 14 * width)) @ root.T
        order = (
            knowledge.feeder.sensitivities.nearest[trial % 14] if trial % 2 else rng.permutation(14)
        )
        residuals[:, width * order[: rng.integers(4)]] += rng.choice([0.005, 0.01, 0.05])
        evidence, penalty = residuals @ model.precision, rng.uniform(10, 14, 14)
        expected = [
            np.trace(evidence[:, own] @ inverse @ evidence[:, own].T) - penalty[meters].sum()
            for meters, own, inverse in zip(sets, rows, inverses, strict=True)
        ]
        previous = rng.permutation(14)[: rng.integers(4)]
        exhaustive = scores.best(evidence, penalty, 3, previous)
        assert exhaustive.members.tolist() == sets[np.argmax(expected)]
        assert exhaustive.score == pytest.approx(max(expected), rel=1e-6)
        local = scores.search_locally(evidence, penalty, 3, previous)
        agreed.append(local.members.tolist() == exhaustive.members.tolist())
    assert np.mean(agreed) >= 0.99


def test_block_products_equal_dense_ones():
    rng = np.random.default_rng(0)
    shapes = [(150, 200), (2, 3), (1, 1), (170, 90), (130, 210), (100, 180)]
    matrix = block_diag(*(rng.normal(size=shape) for shape in shapes), np.zeros((2, 2)))
    matrix = rng.permutation(rng.permutation(matrix), axis=1)
    right, left = rng.normal(size=matrix.shape[1]), rng.normal(size=len(matrix))
    blocks = BlockMatrix(matrix)
    assert len(blocks._blocks) == 5
    np.testing.assert_allclose(blocks.times(right), matrix @ right)
    np.testing.assert_allclose(blocks.transposed_times(left), left @ matrix)
