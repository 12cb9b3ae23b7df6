"""A Lur'e system: a linear system in feedback with slope-restricted nonlinearities."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.errors import InputError
from feederguard.observers.checks import finite, sensor_of_channel

# Arguments at which the declared slopes are spot-checked: eight decades on each side of zero.
_PROBES = np.concatenate([-np.logspace(4, -4, 161), [0.0], np.logspace(-4, 4, 161)])
# Relative rounding allowed in a value of the nonlinearity during that check.
_PROBE_ROUNDING = 1e-9


class LureSystem:
    """The system ``ẋ = A x + G φ(H x + w) + u`` with readings ``y = C x + w_y + a``.

    ``w``, ``u`` and ``w_y`` are known inputs and ``a`` is the attack. Entry ``i`` of ``φ`` depends
    only on entry ``i`` of its argument, and all its difference quotients lie between
    ``slope_min[i]`` and ``slope_max[i]``. The certificates rest on these bounds. They are
    spot-checked here, which catches most slips but proves nothing.

    Args:
        A: of shape (states, states), per second.
        G: of shape (states, entries of ``φ``).
        H: of shape (entries of ``φ``, states).
        C: of shape (readings, states).
        phi: takes an array whose last axis runs over the rows of ``H``; returns the same shape.
        slope_max: a number or one for each row of ``H``, of either sign.
        slope_min: likewise.
        sensor_sizes: how many consecutive rows of ``C`` each sensor has; one each by default.

    Attributes:
        n_states: the length of ``x``.
        n_sensors: ``N``.

    Raises:
        InputError: if shapes do not fit, an entry is not finite, or ``phi`` breaks its bounds.
    """

    def __init__(
        self,
        *,
        A: ArrayLike,
        G: ArrayLike,
        H: ArrayLike,
        C: ArrayLike,
        phi: Callable[[FloatArray], FloatArray],
        slope_max: ArrayLike,
        slope_min: ArrayLike = 0.0,
        sensor_sizes: Sequence[int] | None = None,
    ) -> None:
        self.n_states = n = len(finite("A", A, None, None))
        if n == 0:
            raise InputError("A is empty; a system needs at least one state")
        self.A = finite("A", A, n, n)
        self.H = finite("H", H, None, n)
        self.G = finite("G", G, n, len(self.H))
        self.C = finite("C", C, None, n)
        self.phi = phi
        self.slope_min = finite("slope_min", slope_min, len(self.H))
        self.slope_max = finite("slope_max", slope_max, len(self.H))
        self.sensor_sizes = (1,) * len(self.C) if sensor_sizes is None else tuple(sensor_sizes)
        self.n_sensors = len(self.sensor_sizes)
        self.sensor_of = sensor_of_channel(self.sensor_sizes)
        """For each row of ``C``, the sensor it belongs to."""
        if len(self.sensor_of) != len(self.C):
            raise InputError(
                f"sensor_sizes add up to {len(self.sensor_of)}, but C has {len(self.C)} rows"
            )
        self._check_slopes()

    def channels(self, sensors: Iterable[int]) -> BoolArray:
        """Mark the rows of ``C`` that belong to these sensors."""
        chosen = list(sensors)
        if not all(isinstance(i, Integral) and 0 <= int(i) < self.n_sensors for i in chosen):
            raise InputError(f"sensors are numbered 0 to {self.n_sensors - 1}; got {chosen}")
        return np.isin(self.sensor_of, chosen)

    def _check_slopes(self) -> None:
        if (crossed := np.flatnonzero(self.slope_min > self.slope_max)).size:
            raise InputError(f"slope_min is above slope_max in entries {crossed.tolist()}")
        arguments = np.repeat(_PROBES[:, None], len(self.H), axis=1)
        with np.errstate(all="ignore"):
            values = finite("the result of phi", self.phi(arguments.copy()), *arguments.shape)
        run = np.diff(arguments, axis=0)
        slopes = np.diff(values, axis=0) / run
        slack = _PROBE_ROUNDING * (np.abs(values[1:]) + np.abs(values[:-1]) + 1) / run
        excess = np.maximum(slopes - self.slope_max, self.slope_min - slopes) - slack
        if (excess > 0).any():
            probe, i = np.unravel_index(np.argmax(excess), excess.shape)
            raise InputError(
                f"entry {i} of phi has slope {slopes[probe, i]:.6g} near {_PROBES[probe]:.3g}, "
                f"outside the declared {self.slope_min[i]:.6g} to {self.slope_max[i]:.6g}; "
                "widen slope_min and slope_max"
            )


class ShiftedLoop:
    """The same system with every lower slope moved into ``A``, so that slopes run from 0 to ``d``.

    An entry of ``φ`` with equal bounds is then constant, and drops out.
    """

    def __init__(self, system: LureSystem) -> None:
        width = system.slope_max - system.slope_min
        self.active = width > 0
        self.moved = system.G * system.slope_min
        """An observer's gain on the shifted loop is ``L + moved @ K``."""
        self.A = system.A + self.moved @ system.H
        self.G = system.G[:, self.active]
        self.H = system.H[self.active]
        self.d = width[self.active]

    def rate_per_s(self) -> float:
        """Return the size of the dynamics, as a time scale for the solvers."""
        sizes = (np.linalg.norm(self.A, 2), np.linalg.norm((self.G * self.d) @ self.H, 2))
        return float(max(sizes)) or 1.0
