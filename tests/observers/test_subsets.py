from itertools import combinations

import numpy as np
import pytest

from feederguard.errors import DesignError, InputError, LimitError
from feederguard.observers import Subsets


@pytest.mark.parametrize(("n", "m"), [(1, 0), (4, 0), (3, 1), (5, 2), (8, 2), (7, 3)])
def test_consistency_follows_its_definition(n, m):
    subsets = Subsets(n, m)
    sets = [subsets[row] for row in range(len(subsets))]
    first, second = sets[: subsets.n_first], sets[subsets.n_first :]
    assert sorted(first) == list(combinations(range(n), n - m))
    assert sorted(second) == list(combinations(range(n), n - 2 * m))

    estimates = np.random.default_rng(n).normal(size=(len(sets), 3))
    small = dict(zip(second, estimates[subsets.n_first :], strict=True))
    expected = [
        max(np.abs(estimates[row] - small[P]).max() for P in combinations(S, n - 2 * m))
        for row, S in enumerate(first)
    ]
    np.testing.assert_array_equal(subsets.consistency(estimates), expected)
    selection = subsets.select(estimates)
    assert selection.sensors == first[np.argmin(expected)]
    assert sorted(selection.sensors + selection.excluded) == list(range(n))


@pytest.mark.filterwarnings("error")
def test_theorem_2_holds_whatever_the_attacked_observers_return():
    rng, subsets, worst = np.random.default_rng(0), Subsets(6, 2), 0.0
    for _ in range(500):
        attacked = rng.choice(6, size=rng.integers(1, 3), replace=False)
        fooled = subsets.reads[:, attacked].any(axis=1)
        errors = rng.choice([-1.0, 1.0], size=(len(subsets), 1))
        errors[fooled] = rng.choice([1.5, -2.9, 3.1, 1e9, -1.7e308, np.inf, np.nan])
        worst = max(worst, np.abs(subsets.select(errors).state).max())
        assert worst <= 3
    assert worst == 2.9  # the factor of three is needed


def test_the_count_is_that_of_both_banks():
    assert len(Subsets(15, 3)) == 5460


@pytest.mark.parametrize(
    ("n", "m", "error", "message"),
    [
        (4, 2, DesignError, "at least 5 sensors.*there are 4; lower max_attacked to 1"),
        (0, 0, DesignError, "add sensors"),
        (118, 3, LimitError, "3,295,411,665 observers"),
        (18, 6, LimitError, "17,153,136 comparisons"),
        (20_000, 5_000, LimitError, "about 1e6018 observers"),
        (5, -1, InputError, "whole number"),
        (5, 1.5, InputError, "whole number"),
    ],
)
def test_refusals_give_the_count(n, m, error, message):
    with pytest.raises(error, match=message):
        Subsets(n, m)


def test_estimates_need_a_row_per_observer():
    with pytest.raises(InputError, match="each of the 6 observers"):
        Subsets(3, 1).select(np.zeros((5, 2)))
