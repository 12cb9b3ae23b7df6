"""The weights and the search, against their definitions in plain NumPy."""

from itertools import combinations, product

import numpy as np
import pytest
from circuits import four_wire
from helpers import ALL_CHANNELS, CIGRE, models, readings

from feederguard.estimators.screening import Screen
from feederguard.estimators.subset_search.estimator import SubsetSearch
from feederguard.estimators.subset_search.fitting import Fitter, StepProblem
from feederguard.estimators.subset_search.gaussian import precision
from feederguard.estimators.subset_search.gaussian.linearised import linearise
from feederguard.estimators.subset_search.local_search import LocalSearch
from feederguard.estimators.subset_search.scoring import CandidateList
from feederguard.estimators.subset_search.tuning import Tuning
from feederguard.grid import power_flow


def state_of(knowledge):
    p_mw, q_mvar, generation_mw = knowledge.forecast.at(0)
    flow = power_flow(knowledge.feeder).solve(p_mw - generation_mw, q_mvar)
    return flow, np.array([flow.vm_pu, flow.power.real, flow.power.imag])


@pytest.mark.parametrize("form", [precision.Jacobian, precision.DenseJacobian])
def test_the_precision_inverts_the_covariance(form):
    feeder, rng = models(CIGRE).feeder, np.random.default_rng(0)
    jacobian = form(linearise(feeder, substation=True, tuning=Tuning()), Tuning())
    design = jacobian.times(np.eye(jacobian.causes)).T
    np.testing.assert_allclose(design[:15, :31], feeder.sensitivities.jacobian, atol=1e-9)
    received, log_dets = rng.random(jacobian.readings) < 0.8, []
    for scale in (1e-6, 1e-4):
        causes, noise = scale * rng.random(jacobian.causes), 1e-6 * (1 + np.arange(len(received)))
        factors = 1e-3 * rng.normal(size=(2, jacobian.causes))
        ours = jacobian.precision(precision.Covariance(causes, factors, noise, received))
        covariance = design @ (np.diag(causes) + factors.T @ factors) @ design.T + np.diag(noise)
        covariance, residual = (
            covariance[np.ix_(received, received)],
            rng.normal(size=len(received)),
        )
        weighted = ours.times(residual)
        np.testing.assert_allclose(covariance @ weighted[received], residual[received], atol=1e-8)
        assert not weighted[~received].any()
        log_dets.append(ours.log_det - np.linalg.slogdet(covariance)[1])
    assert log_dets[0] == pytest.approx(log_dets[1])


def test_the_lines_signatures_add_up_to_longer_lines():
    knowledge = models("line:6").knowledge()
    feeder, (_, values) = knowledge.feeder, state_of(knowledge)
    jacobian = precision.make_jacobian(
        linearise(feeder, substation=False, tuning=Tuning()), Tuning()
    )
    causes = np.zeros(jacobian.causes)
    causes[:12] = values[1:].ravel()
    causes = np.r_[np.zeros(13), 0.1 * jacobian.drops(causes)]
    longer = power_flow(feeder.with_line_factors(1.1)).solve(*values[1:]).vm_pu
    # The Jacobian is taken at no load, and the voltage has dropped by 2%, which counts twice.
    np.testing.assert_allclose(jacobian.times(causes), longer - values[0], rtol=0.04)


def test_sparse_and_dense_weights_give_the_same_estimates(tmp_path):
    source = str(four_wire(tmp_path / "street.dss", 3, 12, meshed=True))
    knowledge = models(
        source,
        meters={"channels": ALL_CHANNELS, "substation": True},
        estimation={"intervals": False, "impedance_tolerance": 0.1},
    ).knowledge()
    dense = SubsetSearch(knowledge)
    sparse, rng = SubsetSearch(knowledge, Tuning(max_dense_readings=0)), np.random.default_rng(0)
    (flow, true), feeder = state_of(knowledge), knowledge.feeder
    for step in range(4):
        values = true + np.c_[[1e-3, 5e-5, 5e-5]] * rng.uniform(-1, 1, true.shape)
        values[0, feeder.meter_of == 5] += 0.04 * (step > 0)
        values[:, step] = np.nan
        sent = readings(knowledge, values)
        sent = type(sent)(
            **vars(sent) | {"substation": feeder.substations.measure(flow.potentials)}
        )
        one, other = dense.step(sent), sparse.step(sent)
        np.testing.assert_allclose(one.vm_pu, other.vm_pu, rtol=0, atol=1e-9)
    assert one.suspect.tolist() == other.suspect.tolist() == (feeder.meter_of == 5).tolist()


def innovations_of(channels, lies_pu, rng):
    tables = {"meters": {"channels": channels}, "estimation": {"max_attacked": 3}}
    knowledge = models("line:10", inverters={"at": "none"}, **tables).knowledge()
    fitter, true = Fitter(knowledge, Tuning()), state_of(knowledge)[1]
    for lie_pu in lies_pu:
        values = true + np.c_[[2e-3, 1e-4, 1e-4]] * rng.uniform(-1, 1, true.shape)
        values[0] += lie_pu
        sent = readings(knowledge, values)
        step = StepProblem(fitter, sent, Screen(knowledge)(sent), fitter.blank_memory())
        step.linearise(step.a_priori)
        yield fitter, step.innovation(0)


def test_a_hypothesis_sets_misfit_is_that_of_its_gaussian_model():
    rng = np.random.default_rng(1)
    ((_, innovation),) = innovations_of(ALL_CHANNELS, [0.01 * (np.arange(10) == 4)], rng)
    candidates = CandidateList(innovation, np.array([2, 4, 15, 20]))
    subset = candidates.at(np.array([1, 2, 1, 0]))
    signatures, priors = (
        candidates.signatures[subset.swept],
        innovation.terms.priors[:, candidates.unknowns],
    )
    weight, mean = priors[:2, subset.swept]
    omega = innovation.weights.precision.times(np.eye(10))
    normal = signatures @ omega @ signatures.T + np.diag(weight)
    sizes = np.linalg.solve(normal, signatures @ omega @ innovation.residuals[0] + weight * mean)
    left = innovation.residuals[0] - sizes @ signatures
    assert len(sizes) == 1 + 3 + 2
    np.testing.assert_allclose(subset.sizes[0, subset.swept], sizes, rtol=1e-6)
    assert subset.misfit == pytest.approx(left @ omega @ left + weight @ (sizes - mean) ** 2)


def test_the_search_finds_what_brute_force_finds():
    rng, agreed = np.random.default_rng(5), []
    start_orders = [np.roll(np.arange(10), k) if k % 2 else rng.permutation(10) for k in range(16)]
    lies = [
        size * (order < count)
        for order, (size, count) in zip(
            start_orders, product([0.005, 0.01, -0.02, 0.05], range(4)), strict=True
        )
    ]
    sets = [s for size in range(4) for s in combinations(range(10), size)]
    for fitter, innovation in innovations_of(["vm_pu"], lies, rng):
        candidates = CandidateList(innovation, np.arange(10))
        best = max(candidates.at(np.isin(np.arange(10), s) * 1).score() for s in sets)
        innovation.terms.allowed[10:] = False
        found = LocalSearch(fitter.jacobian, 3, Tuning()).select(
            innovation, np.zeros(0, np.int64), thorough=True
        )
        agreed.append(found.score() == pytest.approx(best, abs=1e-6))
    assert all(agreed)
