"""The two banks over observers that the user supplies."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from feederguard._base.arrays import FloatArray
from feederguard.errors import InputError, RunError
from feederguard.observers.checks import MAX_READING, positive, screen, sensor_of_channel
from feederguard.observers.subsets import MAX_OBSERVERS, Selection, Subsets


class Observer(Protocol):
    """A state observer for one set of sensors."""

    def step(self, step_s: float, readings: FloatArray, inputs: Any, /) -> ArrayLike:
        """Advance the observer.

        Args:
            step_s: The time since the last call.
            readings: The finite readings of its sensors, stacked in ascending order of sensor.
            inputs: Whatever was given to ``Bank.step``.

        Returns:
            The state estimate: a vector, of the same length for every observer.
        """


class Bank:
    """Secure estimation with any observers, one for each set of ``N - M`` and ``N - 2M`` sensors.

    If at most ``M`` sensors lie and every observer converges on honest readings, the selected
    estimate converges, however large the lies.

    Observers only see finite readings: a sensor that reports NaN, or more than ``max_reading`` in
    magnitude, repeats its last usable reading (zero at first) and counts among the ``M``. An
    observer that overflows or returns NaN is made anew, so it recovers when the attack stops.

    Args:
        make_observer: returns a new observer, given the ascending numbers of its sensors.
        sensor_sizes: the number of values that each sensor reports.
        max_attacked: ``M``.
        max_observers: the most observers that the two banks may have together.
        max_reading: the largest magnitude of a usable reading.

    Attributes:
        subsets: the sensors of each observer.
        estimates: the latest estimate of every observer, of shape (observers, states), in the
            order of ``subsets``.

    Raises:
        DesignError: if ``N <= 2M``.
        LimitError: if the banks exceed ``max_observers``.

    Example:
        >>> class Mean:
        ...     def step(self, step_s, readings, inputs):
        ...         return [readings.mean()]
        >>> bank = Bank(lambda sensors: Mean(), sensor_sizes=[1, 1, 1], max_attacked=1)
        >>> selection = bank.step(1.0, [2.0, 900.0, 2.0])
        >>> selection.state.tolist(), selection.excluded
        ([2.0], (1,))
    """

    def __init__(
        self,
        make_observer: Callable[[tuple[int, ...]], Observer],
        sensor_sizes: Sequence[int],
        max_attacked: int,
        *,
        max_observers: int = MAX_OBSERVERS,
        max_reading: float = MAX_READING,
    ) -> None:
        self.subsets = Subsets(len(sensor_sizes), max_attacked, max_observers=max_observers)
        self.estimates: FloatArray = np.empty((len(self.subsets), 0))
        self._sensor_of = sensor_of_channel(sensor_sizes)
        self._max_reading = positive("max_reading", max_reading)
        self._held = np.zeros(len(self._sensor_of))
        self._make_observer = make_observer
        self._observers = [make_observer(self.subsets[row]) for row in range(len(self.subsets))]

    def step(self, step_s: float, readings: ArrayLike, inputs: Any = None) -> Selection:
        """Advance every observer and select.

        Args:
            step_s: the time since the last call, above 0.
            readings: the values of all sensors, stacked: shape (sum of ``sensor_sizes``,).
            inputs: goes to the observers as it is.

        Returns:
            The selected estimate, with the sensors that it rests on.

        Raises:
            InputError: if the readings or the observers' estimates have the wrong shape.
            RunError: if no observer gives a finite estimate.
        """
        step_s = positive("step_s", step_s)
        values, usable = screen(readings, self._sensor_of, self._max_reading)
        self._held = np.where(usable, values, self._held)

        found: dict[int, FloatArray] = {}
        for row, reads in enumerate(self.subsets.reads[:, self._sensor_of]):
            state = _step_observer(self._observers[row], step_s, self._held[reads], inputs)
            if state is None:
                self._observers[row] = self._make_observer(self.subsets[row])
            else:
                found[row] = state

        if not found:
            raise RunError(
                "every observer overflowed or returned NaN, which no attack on max_attacked "
                "sensors can cause; check the observers and their inputs"
            )
        shapes = {state.shape for state in found.values()}
        if len(shapes) > 1 or len(min(shapes)) != 1:
            raise InputError(
                f"the observers returned estimates of shapes {sorted(shapes)}; "
                "each must return a vector, all of one length"
            )
        self.estimates = np.full((len(self.subsets), *min(shapes)), np.nan)
        for row, state in found.items():
            self.estimates[row] = state
        return self.subsets.select(self.estimates)


def _step_observer(
    observer: Observer, step_s: float, readings: FloatArray, inputs: Any
) -> FloatArray | None:
    """Return the observer's next estimate, or ``None`` if its arithmetic broke down."""
    try:
        with np.errstate(all="ignore"):
            state = np.array(observer.step(step_s, readings, inputs), dtype=float, ndmin=1)
    except (ArithmeticError, np.linalg.LinAlgError):
        return None
    return state if np.isfinite(state).all() else None
