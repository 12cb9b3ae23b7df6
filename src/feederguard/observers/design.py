"""Designing every observer of the two banks, and testing whether that can be done."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.errors import DesignError, LimitError
from feederguard.observers.certificate import Certificate, certify
from feederguard.observers.checks import positive
from feederguard.observers.lmi import Lmi, closed_form, may_share
from feederguard.observers.lure import LureSystem
from feederguard.observers.subsets import MAX_OBSERVERS, Subsets, require_majority

# A solve's time grows about as the fourth power of the number of states. This allows a quarter of
# an hour or so: 40 solves with 40 states, or 2,000 with 15.
_MAX_LMI_WORK = 40 * 40**4
# A single solve with more states takes gigabytes.
_MAX_LMI_STATES = 60
# By default the sensors correct their best-seen direction this much faster than the model does.
_INJECTION_SPEED_UP = 10.0


@dataclass(frozen=True, eq=False)
class BankDesign:
    """The gains of every observer in the two banks. Made by ``design_bank``.

    Attributes:
        system: the observed system.
        subsets: the sensors of each observer.
        shared: whether one certificate serves all observers.
        L: of shape (states, rows of ``C``) if ``shared``, else one such matrix per observer. An
            observer uses only the columns of its own sensors.
        K: likewise, with a row for each row of ``H``.
        decay_rate_per_s: the error of every observer on honest readings decays at least this fast.
        overshoot: no such error first grows by more than this factor.
        iss_gain: no observer's lasting error exceeds this times the attack on its sensors.
    """

    system: LureSystem
    subsets: Subsets
    shared: bool
    L: FloatArray
    K: FloatArray
    decay_rate_per_s: float
    overshoot: float
    iss_gain: float
    _proofs: tuple[Certificate, ...]

    def certificate(self, row: int) -> Certificate:
        """Return the checked certificate of the observer that reads ``subsets[row]``."""
        if not self.shared:
            return self._proofs[row]
        sensors, proof = self.subsets[row], self._proofs[0]
        columns = self.system.channels(sensors)
        L, K = self.L[:, columns], self.K[:, columns]
        return certify(self.system, sensors, L=L, K=K, P=proof.P, multiplier=proof.multiplier)


@dataclass(frozen=True)
class Observability:
    """Whether the sufficient condition for observability under attacks holds. True if it does.

    Attributes:
        holds: the answer.
        failing_sensors: a set of ``N - 2M`` sensors with no observer; empty if ``N <= 2M``, and
            ``None`` if the condition holds.
        reason: why, in words.
    """

    holds: bool
    failing_sensors: tuple[int, ...] | None
    reason: str

    def __bool__(self) -> bool:
        return self.holds


def design_observer(
    system: LureSystem, sensors: Iterable[int], *, min_decay_rate_per_s: float = 0.0
) -> Certificate:
    """Design the circle-criterion observer for one set of sensors.

    Args:
        system: the observed system.
        sensors: the numbers of the sensors that the observer reads, from 0.
        min_decay_rate_per_s: the slowest acceptable decay of its error.

    Returns:
        The gains, with their checked proof.

    Raises:
        DesignError: if no such observer is found.
        LimitError: if the system has more than 60 states.
    """
    min_rate = positive("min_decay_rate_per_s", min_decay_rate_per_s, or_zero=True)
    _require_solvable(system, solves=1)
    return Lmi(system, min_rate).solve(tuple(sensors))


def design_bank(
    system: LureSystem,
    max_attacked: int,
    *,
    min_decay_rate_per_s: float = 0.0,
    injection_rate_per_s: float | None = None,
    max_observers: int = MAX_OBSERVERS,
) -> BankDesign:
    """Design an observer for every set of ``N - M`` and of ``N - 2M`` sensors.

    If the inequality holds with ``L = K = 0``, its ``P`` serves every set ``J`` with ``K = 0`` and
    ``L = γ P⁻¹ C_Jᵀ``, since that gain only adds ``-2γ C_Jᵀ C_J`` to the first block. Otherwise
    each set gets an LMI of its own.

    Args:
        system: the observed system, with ``N`` sensors.
        max_attacked: ``M``, the most sensors that may lie.
        min_decay_rate_per_s: the slowest acceptable decay of an observer's error.
        injection_rate_per_s: sets ``γ`` in a shared design, as the largest eigenvalue of ``L C``
            with all sensors. The default is ten times the certified decay rate.
        max_observers: the most observers that the two banks may have together.

    Returns:
        The gains, for ``LureBank`` to run.

    Raises:
        DesignError: if ``N <= 2M``, or no observer is found for some set, which it names.
        LimitError: if the bank, or the work of designing it set by set, is too large.
    """
    subsets = Subsets(system.n_sensors, max_attacked, max_observers=max_observers)
    min_rate = positive("min_decay_rate_per_s", min_decay_rate_per_s, or_zero=True)
    if injection_rate_per_s is not None:
        positive("injection_rate_per_s", injection_rate_per_s, or_zero=True)
    if open_loop := _without_sensors(system, min_rate):
        return _share(system, subsets, open_loop, injection_rate_per_s)

    _require_solvable(system, solves=len(subsets))
    lmi = Lmi(system, min_rate)
    try:
        # Backwards, because the smaller sets come last and are the ones that fail.
        proofs = [lmi.solve(subsets[row]) for row in reversed(range(len(subsets)))][::-1]
    except DesignError as error:
        fix = "Add sensors, or lower max_attacked" + (" or the decay rate" if min_rate else "")
        raise DesignError(f"{error}. {fix}") from None
    L = np.zeros((len(subsets), system.n_states, len(system.C)))
    K = np.zeros((len(subsets), len(system.H), len(system.C)))
    for row, proof in enumerate(proofs):
        columns = system.channels(proof.sensors)
        L[row][:, columns], K[row][:, columns] = proof.L, proof.K
    return BankDesign(
        system=system,
        subsets=subsets,
        shared=False,
        L=L,
        K=K,
        decay_rate_per_s=min(proof.decay_rate_per_s for proof in proofs),
        overshoot=max(proof.overshoot for proof in proofs),
        iss_gain=max(proof.iss_gain for proof in proofs),
        _proofs=tuple(proofs),
    )


def check_observability(system: LureSystem, max_attacked: int) -> Observability:
    """Test that ``N > 2M`` and that every set of ``N - 2M`` sensors has a certified observer.

    Larger sets then have one too, by ignoring sensors. The condition is sufficient only: a set
    that fails here may have an observer of another kind.

    Args:
        system: the observed system, with ``N`` sensors.
        max_attacked: ``M``, the most sensors that may lie.

    Returns:
        The answer, which is true or false as a condition, with its reason.

    Raises:
        LimitError: if the sets must be tried one by one, and are too many.
    """
    try:
        require_majority(system.n_sensors, max_attacked)
    except DesignError as error:
        return Observability(False, (), str(error))
    if _without_sensors(system, 0.0):
        return Observability(True, None, "an observer converges even with no sensor")

    subsets = Subsets(system.n_sensors, max_attacked)
    rows = range(subsets.n_first, len(subsets))
    _require_solvable(system, solves=len(rows))
    lmi = Lmi(system, 0.0)
    for row in rows:
        try:
            lmi.solve(subsets[row])
        except DesignError as error:
            return Observability(False, subsets[row], str(error))
    size = system.n_sensors - 2 * max_attacked
    return Observability(True, None, f"all {len(rows):,} sets of size {size} have an observer")


def _without_sensors(system: LureSystem, min_rate: float) -> Certificate | None:
    """Return a certificate with ``L = K = 0`` if one is found, trying the cheap ways first."""
    if not may_share(system, min_rate):
        return None
    found = closed_form(system, min_rate)
    if found is None:
        with suppress(DesignError):
            found = design_observer(system, (), min_decay_rate_per_s=min_rate)
    return found


def _share(
    system: LureSystem, subsets: Subsets, open_loop: Certificate, injection_rate_per_s: float | None
) -> BankDesign:
    if injection_rate_per_s is None:
        injection_rate_per_s = _INJECTION_SPEED_UP * open_loop.decay_rate_per_s
    L = np.linalg.solve(open_loop.P, system.C.T).astype(np.float64)
    if fastest := np.linalg.norm(system.C @ L, 2):
        L *= injection_rate_per_s / fastest
    return BankDesign(
        system=system,
        subsets=subsets,
        shared=True,
        L=L,
        K=np.zeros((len(system.H), len(system.C))),
        decay_rate_per_s=open_loop.decay_rate_per_s,
        overshoot=open_loop.overshoot,
        # Dropping columns of L cannot raise its norm, so this bounds every set.
        iss_gain=open_loop.overshoot * float(np.linalg.norm(L, 2)) / open_loop.decay_rate_per_s,
        _proofs=(open_loop,),
    )


def _require_solvable(system: LureSystem, solves: int) -> None:
    n = system.n_states
    allowed = _MAX_LMI_WORK // n**4 if n <= _MAX_LMI_STATES else 0
    if solves > allowed:
        raise LimitError(
            f"the design needs {solves:,} LMI solves with {n} states; the limit at that size is "
            f"{allowed:,}. Lower max_attacked, reduce the model, or give Bank your own observers"
        )
