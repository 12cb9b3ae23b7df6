"""The two banks of circle-criterion observers, advanced as one batch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.errors import InputError, RunError
from feederguard.observers.checks import MAX_READING, finite, positive, screen
from feederguard.observers.design import BankDesign
from feederguard.observers.integrate import integrate
from feederguard.observers.lure import LureSystem
from feederguard.observers.subsets import Selection

# Explicit steps are stable up to about three time constants each. Beyond this many time constants
# in a step, the implicit method needs less work in spite of its matrix inversions.
_STIFF_TIME_CONSTANTS = 300.0
# Observers are advanced in blocks of about this many numbers, which stay in the processor's cache.
_BLOCK_SIZE = 8192
# Half-width of the central difference for the slope of φ, relative to its argument.
_DIFFERENCE_STEP = 1e-7


class LureBank:
    """Secure estimation of a ``LureSystem`` from sampled readings.

    A sensor that reports NaN, or more than ``max_reading`` in magnitude, is ignored for that step.
    That costs nothing in a shared design; otherwise it counts among the ``M`` attacked. An
    observer that overflows restarts from the selected estimate.

    Args:
        design: the result of ``design_bank``.
        initial_state: the first estimate of every observer.
        hold: how signals move within a step. ``"constant"`` holds the values given to ``step``.
            ``"linear"`` moves to them from those of the step before, which suits samples of a
            smooth signal taken at the end of each step.
        rtol: the relative integration error allowed in each state of each observer, per substep.
        atol: the absolute one.
        max_reading: the largest magnitude of a usable reading.

    Attributes:
        subsets: the sensors of each observer.
        estimates: the latest estimate of every observer, of shape (observers, states), in the
            order of ``subsets``.

    Example:
        Three sensors read the state of ``dx/dt = -x - tanh(x)``, which rests at 0. One lies.

        >>> from feederguard.observers import design_bank
        >>> system = LureSystem(
        ...     A=[[-1.0]], G=[[-1.0]], H=[[1.0]], C=np.ones((3, 1)), phi=np.tanh, slope_max=1.0
        ... )
        >>> bank = LureBank(design_bank(system, max_attacked=1), initial_state=0.5)
        >>> selection = bank.step(10.0, [0.0, 0.0, 50.0])
        >>> selection.excluded, bool(abs(selection.state[0]) < 1e-6)
        ((2,), True)
    """

    def __init__(
        self,
        design: BankDesign,
        initial_state: ArrayLike = 0.0,
        *,
        hold: Literal["constant", "linear"] = "constant",
        rtol: float = 1e-7,
        atol: float = 1e-10,
        max_reading: float = MAX_READING,
    ) -> None:
        if hold not in ("constant", "linear"):
            raise InputError(f"hold must be 'constant' or 'linear', not {hold!r}")
        self.design, self.subsets = design, design.subsets
        state = finite("initial_state", initial_state, design.system.n_states)
        self.estimates: FloatArray = np.tile(state, (len(self.subsets), 1))
        self._hold = hold
        self._rtol, self._atol = positive("rtol", rtol), positive("atol", atol)
        self._max_reading = positive("max_reading", max_reading)
        self._reads = np.ascontiguousarray(self.subsets.reads[:, design.system.sensor_of].T)
        self._fastest_per_s = _fastest_rate_per_s(design)
        self._previous: tuple[FloatArray, FloatArray, FloatArray] | None = None

    def step(
        self,
        step_s: float,
        readings: ArrayLike,
        *,
        w: ArrayLike = 0.0,
        u: ArrayLike = 0.0,
        w_y: ArrayLike = 0.0,
    ) -> Selection:
        """Advance every observer by ``step_s``, of any length, and select.

        Args:
            step_s: the time since the last call, above 0.
            readings: ``y``, one value for each row of ``C``.
            w: the known input of ``φ``: a number, or one for each row of ``H``.
            u: the known input of the states: a number, or one for each.
            w_y: the known part of the readings: a number, or one for each.

        Returns:
            The selected estimate, with the sensors that it rests on.

        Raises:
            InputError: if an argument has the wrong shape, or a known input is not finite.
            RunError: if so many observers diverge that no estimate is left.
        """
        design, system = self.design, self.design.system
        step_s = positive("step_s", step_s)
        values, usable = screen(readings, system.sensor_of, self._max_reading)
        end = (
            np.where(usable, values, np.nan) - finite("w_y", w_y, len(system.C)),
            finite("w", w, len(system.H)),
            finite("u", u, system.n_states),
        )
        start = self._previous if self._previous and self._hold == "linear" else end
        signals = [_Segment.of(a, b, step_s) for a, b in zip(start, end, strict=True)]

        estimates = np.empty_like(self.estimates)
        width = max(1, _BLOCK_SIZE // system.n_states)
        for first in range(0, len(estimates), width):
            rows = slice(first, first + width)
            L, K = (design.L, None) if design.shared else (design.L[rows], design.K[rows])
            reads = (self._reads[:, rows] & usable[:, None]).astype(float)
            with np.errstate(all="ignore"):
                estimates[rows] = integrate(
                    _Observers(system, L, K, reads, *signals),
                    np.ascontiguousarray(self.estimates[rows].T),
                    step_s,
                    stiff=self._fastest_per_s * step_s > _STIFF_TIME_CONSTANTS,
                    rtol=self._rtol,
                    atol=self._atol,
                ).T

        selection = self.subsets.select(estimates)
        if not np.isfinite(selection.consistency):
            raise RunError(
                f"no set of observers could be followed over this step of {step_s:g} s. Either "
                f"more than {self.subsets.max_attacked} sensors are missing or attacked, or the "
                "step spans hundreds of oscillations and must be shorter"
            )
        estimates[~np.isfinite(estimates).all(axis=1)] = selection.state
        self.estimates, self._previous = estimates, end
        return selection


@dataclass(frozen=True)
class _Segment:
    """A signal that is interpolated linearly over one step, as columns."""

    start: FloatArray
    per_s: FloatArray
    moves: bool

    @classmethod
    def of(cls, start: FloatArray, end: FloatArray, step_s: float) -> _Segment:
        end = np.where(np.isnan(end), 0.0, end)
        start = np.where(np.isnan(start), end, start)
        return cls(start[:, None], (end - start)[:, None] / step_s, bool((end != start).any()))

    def at(self, time_s: FloatArray) -> FloatArray:
        return self.start + self.per_s * time_s if self.moves else self.start


@dataclass(frozen=True)
class _Observers:
    """The differential equations of some observers, a column each. No ``K`` means a shared gain."""

    system: LureSystem
    L: FloatArray
    K: FloatArray | None
    reads: FloatArray
    y: _Segment
    w: _Segment
    u: _Segment

    def __call__(self, time_s: FloatArray, x: FloatArray) -> FloatArray:
        innovation, argument = self._signals(time_s, x)
        rate = self.system.A @ x
        rate += self.system.G @ self.system.phi(argument.T).T
        rate += _apply(self.L, innovation)
        rate += self.u.at(time_s)
        return rate

    def derivatives(self, time_s: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        system = self.system
        argument = self._signals(time_s, x)[1].T
        delta = _DIFFERENCE_STEP * (1 + np.abs(argument))
        slopes = (system.phi(argument + delta) - system.phi(argument - delta)) / (2 * delta)
        sloped = system.G * np.clip(slopes, system.slope_min, system.slope_max)[:, None, :]
        gain = (self.L if self.K is None else self.L + sloped @ self.K) * self.reads.T[:, None, :]
        by_time = gain @ self.y.per_s + sloped @ self.w.per_s + self.u.per_s
        return system.A + sloped @ system.H - gain @ system.C, by_time[:, :, 0].T

    def only(self, keep: BoolArray) -> _Observers:
        reads = self.reads.compress(keep, axis=1)
        if self.K is None:
            return replace(self, reads=reads)
        return replace(self, reads=reads, L=self.L[keep], K=self.K[keep])

    def _signals(self, time_s: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        innovation = self.system.C @ x
        np.subtract(self.y.at(time_s), innovation, out=innovation)
        innovation *= self.reads
        argument = self.system.H @ x
        argument += self.w.at(time_s)
        if self.K is not None:
            argument += _apply(self.K, innovation)
        return innovation, argument


def _apply(gain: FloatArray, columns: FloatArray) -> FloatArray:
    """Multiply each column by the one gain, or by its own."""
    return gain @ columns if gain.ndim == 2 else np.einsum("bij,jb->ib", gain, columns)


def _fastest_rate_per_s(design: BankDesign) -> float:
    """Estimate the fastest mode in the bank. It picks the method, so it affects only speed."""
    system = design.system
    injected = system.A - design.L @ system.C
    arguments = system.H - design.K @ system.C
    return max(
        float(np.abs(np.linalg.eigvals(injected + (system.G * slope) @ arguments)).max())
        for slope in (system.slope_min, system.slope_max)
    )
