"""Which values of a key to try: a scan, and then a bisection of its first change."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from feederguard.results.stored.threshold import first_change

Outcomes = Mapping[float, bool | None]
"""Whether the condition holds at each value; ``None`` where a failed run leaves that open."""

SCAN_STEPS = 10
_NEAR = (0.0, *(2 ** (n / 2) for n in range(-12, 7)))
_FAR = tuple(2 ** (n / 2) for n in range(7, 13))
"""Factors on the scenario's own value. A secure estimator is fooled by small lies and sees through
large ones, so the scan is as fine among the small values as among the large."""
_RELATIVE_TOLERANCE = 0.01
_MOST_HALVINGS = 10  # without a stated tolerance: no share of zero can be reached
_DIGITS = 12


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}") + 0.0


@dataclass(frozen=True)
class Scan:
    """Values in the order of growing size, which is away from the first."""

    values: list[float]
    further: list[float]
    """Tried only if the condition holds at none of ``values``."""
    whole: bool
    """Whether the key takes whole numbers only."""

    @classmethod
    def even(cls, start: float, stop: float, steps: int, whole: bool) -> Scan:
        values = np.linspace(start, stop, steps + 1).tolist()
        return cls(_distinct(values, whole, _DIGITS), [], whole)

    @classmethod
    def around(cls, own: float, whole: bool) -> Scan:
        """Zero, and from a 64th of the scenario's own value to 8 times it, or further to 64."""
        near, far = (_distinct((own * f for f in factors), whole, 3) for factors in (_NEAR, _FAR))
        return cls(near, far, whole)


def _distinct(values: Iterable[float], whole: bool, digits: int) -> list[float]:
    return list(dict.fromkeys(round(v) if whole else _rounded(v, digits) for v in values))


def _middle(below: float, above: float, whole: bool) -> float:
    """The number with the fewest digits in the middle fifth between two others."""
    middle = (below + above) / 2
    if whole:
        return round(middle)
    short = (_rounded(middle, digits) for digits in range(1, _DIGITS + 1))
    return next((v for v in short if abs(v - middle) <= abs(above - below) / 10), below)


def search(
    scan: Scan, probe: Callable[[list[float]], Outcomes], tolerance: float | None = None
) -> Outcomes:
    """Scan, then halve the gap before the first value at which the condition holds.

    Args:
        scan: The values to begin with.
        probe: Is given all values so far, in order, and returns their outcomes in that order.
        tolerance: The widest gap to stop at. Default: 1% of the way from the scan's start.
    """
    start = scan.values[0]
    outcomes = probe(scan.values)
    if scan.further and not any(outcomes.values()):
        outcomes = probe(scan.values + scan.further)
    halvings = 0
    while tolerance is not None or scan.whole or halvings < _MOST_HALVINGS:
        below, above = first_change(outcomes)
        if below is None or above is None:
            break
        widest = tolerance or (1 if scan.whole else _RELATIVE_TOLERANCE * abs(above - start))
        middle = _middle(below, above, scan.whole)
        if _rounded(abs(above - below), _DIGITS) <= widest or middle in outcomes:
            break
        outcomes = probe(sorted([*outcomes, middle], key=lambda value: abs(value - start)))
        halvings += 1
    return outcomes
