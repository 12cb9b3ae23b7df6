"""The factor model, against its definition in dense matrices."""

import numpy as np

from feederguard.calibration.factors import FactorModel


def test_it_predicts_as_the_gaussian_conditional_does():
    rng = np.random.default_rng(0)
    loadings, causes, noise = rng.normal(size=(7, 3)), rng.random(3), 0.1 + rng.random(7)
    model, residual = FactorModel(loadings, causes, noise), rng.normal(size=7)
    covariance = loadings * causes @ loadings.T + np.diag(noise)

    def predicted(rows):
        rest = np.setdiff1d(range(7), rows)
        weights = np.linalg.solve(covariance[np.ix_(rest, rest)], residual[rest])
        return covariance[np.ix_(rows, rest)] @ weights

    each = np.concatenate([predicted([row]) for row in range(7)])
    np.testing.assert_allclose(model.left_out(residual), residual - each)
    filled = model.filled(residual[None], ~np.isin(range(7), [1, 4])[None])
    np.testing.assert_allclose(filled[0, [1, 4]], predicted([1, 4]))


def test_it_learns_the_variances_of_causes_and_of_noise():
    rng = np.random.default_rng(1)
    loadings, causes, noise = rng.normal(size=(30, 3)), np.array([0.1, 1, 25]), np.full(30, 0.04)
    noise[3] = 9
    series = (
        rng.normal(size=(800, 3)) * causes**0.5 @ loadings.T
        + rng.normal(size=(800, 30)) * noise**0.5
    )
    model = FactorModel.learnt(loadings, series, np.ones(series.shape, bool), 0.02)
    np.testing.assert_allclose(np.r_[model.causes, model.noise], np.r_[causes, noise], rtol=0.25)


def test_the_robust_fit_follows_the_majority_of_each_zone():
    zones = np.repeat(np.eye(2), [40, 9], axis=0)
    residual = zones @ [0.03, 0.026]
    residual[[0, 1, 2, 40]], residual[[41, 42]] = 0, 0.052
    model = FactorModel.robust(0.02 * zones, residual, np.full(49, 0.002**2))
    np.testing.assert_allclose(0.02 * model.gain @ residual, [0.03, 0.026], atol=5e-4)
