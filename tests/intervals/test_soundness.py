"""No miss at the corners of all assumptions, against pandapower and OpenDSS; and misses without
each term of the proof, which shows that these states can find a fault."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from intervals.networks import KINDS, TRANSFORMERS, network

from benchmarks import hard_states as hard
from feederguard.intervals.general import patches
from feederguard.intervals.prover import Prover


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("circuits")
    return cache(lambda kind: network(kind, (KINDS + TRANSFORMERS).index(kind), folder))


def check(prover, assumed, steps):
    steps = list(steps)
    assert steps
    for step in steps:
        low, high = hard.prove(prover, assumed, step).vm_pu.T
        assert ((low <= step.true_pu) & (step.true_pu <= high)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_no_miss_against_an_independent_solver(grid, kind):
    feeder, solver = grid(kind)
    rng = np.random.default_rng(1)
    assumed = replace(hard.assume(feeder, rng, "lines"), liars=2)
    true = hard.true_feeder(feeder, assumed, rng)
    steps = hard.steps(true, assumed, rng, 3, solver=solver, attacks=5)
    check(Prover([feeder], assumed), assumed, steps)


@pytest.mark.parametrize("condition", ["plain", "unmetered", "substation", "averaged", "all"])
@pytest.mark.parametrize("kind", ["tree", "long tree", "two sources", "four-wire mesh"])
def test_no_miss_under_a_declared_condition(grid, kind, condition):
    feeder, _ = grid(kind)
    rng = np.random.default_rng([len(kind), len(condition)])
    assumed = hard.assume(feeder, rng, condition)
    true = hard.true_feeder(feeder, assumed, rng)
    check(Prover([feeder], assumed), assumed, hard.steps(true, assumed, rng, 10))


@pytest.mark.parametrize("kind", TRANSFORMERS)
def test_no_miss_with_every_tap_at_an_end_of_its_range(grid, kind):
    feeder, solver = grid(kind)
    rng = np.random.default_rng(4)
    assumed = replace(hard.assume(feeder, rng, "taps"), liars=1)
    steps = hard.steps(
        hard.true_feeder(feeder, assumed, rng), assumed, rng, 2, solver=solver, attacks=5
    )
    check(Prover([feeder], assumed), assumed, steps)


@pytest.mark.parametrize("kind", ["mesh", "two sources"])
def test_no_miss_where_a_step_has_far_wider_bounds_than_the_design(grid, kind):
    feeder, _ = grid(kind)
    rng = np.random.default_rng(5)
    assumed = replace(hard.assume(feeder, rng, "lines"), liars=1, vm_error_pu=1e-5)
    prover = Prover([feeder], replace(assumed, power=assumed.power / 20))
    check(prover, assumed, hard.steps(hard.true_feeder(feeder, assumed, rng), assumed, rng, 6))


def test_no_miss_with_an_unbalanced_source(grid):
    feeder, _ = grid("four-wire")
    rng = np.random.default_rng(2)
    assumed = replace(hard.assume(feeder, rng, "plain"), source_band_pu=0.01, liars=1)
    prover = Prover([feeder], assumed)
    for _ in range(4):
        true = hard.with_unbalanced_source(feeder, 0.01, rng)
        check(prover, assumed, hard.steps(true, assumed, rng, 4, source_moves=False))


@pytest.mark.parametrize(("condition", "most_far"), [("plain", 80), ("all", 80), ("plain", 1)])
def test_no_miss_in_patches(tmp_path, monkeypatch, condition, most_far):
    """With one far variable, the bound on what it leaves out has to do the work."""
    for name, value in {"_ONE_PATCH": 0, "_CORE": 12, "_MOST_FAR": most_far}.items():
        monkeypatch.setattr(patches, name, value)
    feeder, _ = network("four-wire mesh", most_far, tmp_path, size=24)
    rng = np.random.default_rng(3)
    assumed = replace(hard.assume(feeder, rng, condition), liars=1, reads=(True, True, True))
    true = hard.true_feeder(feeder, assumed, rng)
    check(Prover([feeder], assumed), assumed, hard.steps(true, assumed, rng, 8))


@pytest.mark.parametrize("term", hard.TERMS)
def test_leaving_out_a_term_of_the_proof_causes_misses(grid, term):
    condition, kinds = hard.TERMS[term]
    for kind in kinds:
        feeder, _ = grid({"tree": "long tree", "certificates": "mesh"}[kind])

        def misses(seed, feeder=feeder):
            rng = np.random.default_rng(seed)
            assumed = replace(hard.assume(feeder, rng, condition), vm_error_pu=1e-5, liars=1)
            steps = hard.steps(hard.true_feeder(feeder, assumed, rng), assumed, rng, 15)
            with hard.without(term, assumed) as flawed:
                return hard.count(Prover([feeder], flawed), flawed, steps)[1]

        assert any(misses(seed) for seed in range(12)), kind
