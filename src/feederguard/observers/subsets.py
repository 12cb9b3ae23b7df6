"""The sensor sets of the two banks, the consistency measure and the selection."""

import math
from dataclasses import dataclass
from itertools import combinations
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.errors import DesignError, InputError, LimitError

# Around this size a step takes seconds and the bank hundreds of megabytes.
MAX_OBSERVERS = 50_000
# Comparing two estimates costs about this many times less than advancing one observer.
_PAIRS_PER_OBSERVER = 200


@dataclass(frozen=True, eq=False)
class Selection:
    """The estimate of the first-bank observer that agrees best with its subsets.

    Attributes:
        state: its estimate, of shape (states,).
        sensors: the ``N - M`` sensors of that observer.
        excluded: the other ``M``. Some are always left out, even if no sensor is attacked.
        consistency: its consistency measure; infinite if no set has finite estimates throughout.
    """

    state: FloatArray
    sensors: tuple[int, ...]
    excluded: tuple[int, ...]
    consistency: float


class Subsets:
    """All sets of ``N - M`` sensors (the first bank), then all of ``N - 2M`` (the second).

    Row ``i`` of an array of estimates belongs to the observer that reads ``subsets[i]``.

    Args:
        n_sensors: ``N``.
        max_attacked: ``M``.
        max_observers: the most observers that the two banks may have together.

    Attributes:
        n_first: the number of observers in the first bank.
        left_out: for each bank, a row per observer with the sensors it does not read.
        reads: true where an observer (row) reads a sensor (column).

    Raises:
        DesignError: if ``N <= 2M``.
        LimitError: if the banks exceed ``max_observers``. Both come before any work.

    Example:
        >>> subsets = Subsets(3, 1)
        >>> [subsets[row] for row in range(len(subsets))]
        [(1, 2), (0, 2), (0, 1), (2,), (1,), (0,)]
    """

    def __init__(
        self, n_sensors: int, max_attacked: int, *, max_observers: int = MAX_OBSERVERS
    ) -> None:
        require_majority(n_sensors, max_attacked)
        self.n_sensors, self.max_attacked = int(n_sensors), int(max_attacked)
        _require_size(self.n_sensors, self.max_attacked, max_observers)

        first = _choices(self.n_sensors, self.max_attacked)
        second = _choices(self.n_sensors, 2 * self.max_attacked)
        self.n_first = len(first)
        self.left_out: tuple[IntArray, IntArray] = (first, second)
        self.reads: BoolArray = np.ones((len(first) + len(second), n_sensors), dtype=bool)
        np.put_along_axis(self.reads[: self.n_first], first, False, axis=1)
        np.put_along_axis(self.reads[self.n_first :], second, False, axis=1)
        self._children = self._find_children()

    def __len__(self) -> int:
        return len(self.reads)

    def __getitem__(self, row: int) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.reads[row]).tolist())

    def consistency(self, estimates: ArrayLike) -> FloatArray:
        """Return ``π_S = max |x̂_S - x̂_P|`` over ``P ⊂ S`` for each set ``S`` of the first bank.

        The norm is the largest absolute entry. An estimate that is not finite makes every measure
        it enters infinite.

        Args:
            estimates: of shape (observers, states).

        Raises:
            InputError: for any other shape.
        """
        states = np.ascontiguousarray(estimates, dtype=float)
        if states.ndim != 2 or len(states) != len(self):
            raise InputError(
                f"estimates has shape {states.shape}; give one row for each of the "
                f"{len(self)} observers"
            )
        own = states[: self.n_first]
        highest, lowest = own.copy(), own.copy()
        with np.errstate(all="ignore"):
            for rows in self._children:
                child = states.take(rows, axis=0)
                np.maximum(highest, child, out=highest)
                np.minimum(lowest, child, out=lowest)
            measure = np.maximum(highest - own, own - lowest).max(axis=1, initial=0.0)
        return np.where(np.isnan(measure), np.inf, measure)

    def select(self, estimates: ArrayLike) -> Selection:
        """Choose the first-bank estimate with the smallest consistency measure.

        If at most ``M`` sensors lie, its error is at most three times the largest error among the
        observers that read only honest sensors, whatever the other observers return.

        Args:
            estimates: of shape (observers, states).
        """
        measure = self.consistency(estimates)
        row = int(np.argmin(measure))
        return Selection(
            state=np.array(np.asarray(estimates)[row], dtype=float),
            sensors=self[row],
            excluded=tuple(self.left_out[0][row].tolist()),
            consistency=float(measure[row]),
        )

    def _find_children(self) -> IntArray:
        """Return a column per first-bank set with the rows of its subsets in the second bank."""
        n, m = self.n_sensors, self.max_attacked
        # The combinatorial number system gives each sorted set of 2M sensors its own rank.
        weight = np.array([[math.comb(i, k + 1) for k in range(2 * m)] for i in range(n)], np.intp)
        place = np.arange(2 * m)
        row_of_rank = self.n_first + np.argsort(weight[self.left_out[1], place].sum(axis=1))
        further = _choices(n - m, m)
        children = np.empty((len(further), self.n_first), dtype=np.intp)
        both = np.empty((len(further), 2 * m), dtype=np.intp)
        for row, left_out in enumerate(self.left_out[0]):
            both[:, :m] = left_out
            both[:, m:] = np.flatnonzero(self.reads[row])[further]
            children[:, row] = row_of_rank[weight[np.sort(both, axis=1), place].sum(axis=1)]
        return children


def require_majority(n_sensors: int, max_attacked: int) -> None:
    """Raise unless the honest sensors outnumber the attacked ones."""
    for name, value in (("the number of sensors", n_sensors), ("max_attacked", max_attacked)):
        if not isinstance(value, Integral) or value < 0:
            raise InputError(f"{name} must be a whole number, 0 or more, not {value!r}")
    if n_sensors <= 2 * max_attacked:
        fix = f"lower max_attacked to {(n_sensors - 1) // 2}" if n_sensors else "add sensors"
        raise DesignError(
            f"max_attacked = {max_attacked} needs at least {2 * max_attacked + 1} sensors "
            f"(N > 2M), and there are {n_sensors}; {fix}"
        )


def _require_size(n: int, m: int, max_observers: int) -> None:
    observers = math.comb(n, m) + math.comb(n, 2 * m)
    pairs = math.comb(n, m) * math.comb(n - m, m)
    max_pairs = _PAIRS_PER_OBSERVER * max_observers
    if observers > max_observers:
        excess = f"; the limit is {max_observers:,}"
    elif pairs > max_pairs:
        excess = f" and {_count(pairs)} comparisons a step; the limit is {max_pairs:,} comparisons"
    else:
        return
    raise LimitError(
        f"{n} sensors with max_attacked = {m} need {_count(observers)} observers{excess}. "
        "Lower max_attacked or use fewer sensors"
    )


def _count(number: int) -> str:
    """Write a count in full while a reader can still take it in."""
    return f"{number:,}" if number < 10**18 else f"about 1e{round(math.log10(number))}"


def _choices(n: int, size: int) -> IntArray:
    return np.array(list(combinations(range(n), size)), dtype=np.intp)
