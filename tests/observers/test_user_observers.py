import math

import numpy as np
import pytest
from observers.systems import assert_theorem_2

from feederguard.errors import InputError, RunError
from feederguard.observers import Bank

pytestmark = pytest.mark.filterwarnings("error")

BLOCKS = [
    np.eye(2),
    np.array([[1, 1], [1, -1], [2, 0.0]]),
    2 * np.eye(2),
    np.array([[0, 1], [3, 0]]),
]
SIZES = [len(block) for block in BLOCKS]
C = np.vstack(BLOCKS)
TURN = np.array([[0.8, -0.6], [0.6, 0.8]])


class Tracker:
    """Observes a state that is turned and pushed at each step."""

    def __init__(self, sensors):
        self.inverse = np.linalg.pinv(np.vstack([BLOCKS[i] for i in sensors]))
        self.state = np.zeros(2)

    def step(self, step_s, readings, push):
        self.state = 0.3 * (TURN @ self.state + push) + 0.7 * self.inverse @ readings
        return self.state


@pytest.mark.parametrize("lie", [0.5, 1e9, 1e300, np.inf, np.nan])
def test_vector_sensors_under_attack_and_after_it(lie):
    bank, state, push = Bank(Tracker, SIZES, 1), np.array([3.0, -1.0]), np.array([0.1, 0.0])
    for step in range(70):
        state = TURN @ state + push
        readings = C @ state
        if step < 30:
            readings[3] += lie  # one of the three values of sensor 1
        selection = bank.step(1.0, readings, push)
        assert_theorem_2(bank, selection, state, [1])
        if step == 29:
            assert selection.excluded == (1,)
            assert np.abs(selection.state - state).max() < 1e-12
            assert np.abs(bank.estimates - state).max() > 0.01
    assert np.abs(bank.estimates - state).max() < 1e-8


@pytest.mark.parametrize("exp", [math.exp, np.exp])
def test_an_observer_that_overflows_is_made_anew(exp):
    class Filter:
        state = 0.0

        def step(self, step_s, readings, inputs):
            self.state += 0.9 * (exp(readings.mean()) - self.state)
            return self.state

    bank = Bank(lambda sensors: Filter(), [1, 1, 1], 1)
    assert bank.step(1.0, [0, 1e6, 0]).excluded == (1,)
    assert np.isnan(bank.estimates).sum() == 3
    for _ in range(12):
        bank.step(1.0, [0, 0, 0])
    np.testing.assert_allclose(bank.estimates, 1.0)
    with pytest.raises(RunError, match="every observer"):
        bank.step(1.0, [1e6, 1e6, 1e6])


def test_mistakes_are_named():
    class Echo:
        def step(self, step_s, readings, inputs):
            return readings

    with pytest.raises(InputError, match="flat array of 9 values"):
        Bank(Tracker, SIZES, 1).step(1.0, np.zeros(4))
    with pytest.raises(InputError, match="all of one length"):
        Bank(lambda sensors: Echo(), [1, 1, 1], 1).step(1.0, np.zeros(3))
    with pytest.raises(InputError, match="sensor_sizes"):
        Bank(Tracker, [1, 0, 1], 1)
