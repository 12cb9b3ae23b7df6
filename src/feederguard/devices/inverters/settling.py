"""The steady state of inverters on the linearised grid.

It is found by Newton-Raphson, or else by pseudo-transient continuation.
"""

from feederguard._base.arrays import FloatArray
from feederguard.devices.inverters.coupling import Coupling
from feederguard.devices.inverters.response import Response

_MAX_STEPS = 3000
_NEWTON_STEPS = 12  # enough wherever Newton's method does not cycle among the curves' corners
_ROUNDING_PU = 1e-14
# A continuation step is kept if its linearisation errs by at most this share of the step.
_TRUSTED_MISS = 0.5


def find_rest(
    response: Response,
    coupling: Coupling,
    vm_pu: FloatArray,
    injected: FloatArray,
    tolerance_mvar: float,
    share: float = 0.0,
) -> tuple[FloatArray, bool]:
    """Solve ``u = vm + rise(steady(u) - injected)`` for the sensed voltages ``u``.

    Newton's method is tried first. It can cycle on steep curves, and it can end in a state that an
    inverted curve would run away from. Then ``du/dt = gap``, the residual of that equation, is
    integrated to its equilibrium by linearly implicit Euler steps whose length adapts.

    Args:
        response: The inverters.
        coupling: The grid.
        vm_pu: The sensed voltages while the inverters give ``injected``.
        injected: Rows of P and Q.
        tolerance_mvar: How far the result may be from the curves, in MW and Mvar.
        share: Or this share of how far ``injected`` is from them, if that is more.

    Returns:
        Rows of P and Q, and whether they meet the tolerance.
    """
    open_pu = vm_pu - coupling.rise(injected)

    def look(u: FloatArray) -> tuple[FloatArray, FloatArray]:
        state = response.steady(u)
        return state, open_pu + coupling.rise(state[:2]) - u

    def at_rest(u: FloatArray, state: FloatArray, gap: FloatArray) -> bool:
        off = abs(response.steady(u + gap)[:2] - state[:2]).max()
        return bool(off < tolerance_mvar or abs(gap).max() < _ROUNDING_PU)

    start = vm_pu, *look(vm_pu)
    u, state, gap = start
    if share:
        tolerance_mvar = max(tolerance_mvar, share * abs(state[:2] - injected).max())
    inverted = response.tuning[3] < 0
    for _ in range(0 if inverted.any() else _NEWTON_STEPS):
        u = u + coupling.close(state[2:], gap)
        state, gap = look(u)
        if at_rest(u, state, gap):
            return state[:2], True

    (u, state, gap), pace = start, 0.5
    for _ in range(_MAX_STEPS):
        if at_rest(u, state, gap):
            return state[:2], True
        # Rising slopes are left explicit, so that no step is drawn to an unstable state.
        slopes = state[2:] * ~(inverted & (state[2:] > 0))
        move = coupling.close(pace * slopes, pace * gap)
        new_state, new_gap = look(u + move)
        miss = new_gap - (gap - move + coupling.rise(slopes * move))
        if pace * abs(miss).max() > _TRUSTED_MISS * abs(move).max():
            pace /= 4
        else:
            u, state, gap, pace = u + move, new_state, new_gap, min(2 * pace, 1.0)
    return state[:2], False
