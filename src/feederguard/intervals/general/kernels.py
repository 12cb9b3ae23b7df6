"""Compiled interval arithmetic for the certificates. ``boxes`` defines ``known`` and ``honest``."""

import numpy as np

from feederguard._base.arrays import FloatArray, IntArray
from feederguard.intervals import boxes
from feederguard.intervals.compiling import entry, inner
from feederguard.intervals.radial.kernels import square, times

NO_SWING = np.zeros((0, 2))


@entry
def bound_currents(
    voltage: FloatArray, power: FloatArray, swing: FloatArray, tangent: float
) -> FloatArray:
    """Bound ``conj(S / V)``. Each array is (n, 2, 2): the real and imaginary part, low and high.

    If ``power`` is a mean, ``swing`` (n, 2) holds the largest magnitudes of P and Q at any moment,
    and ``voltage`` holds at every moment. Otherwise it is ``NO_SWING``. ``tangent`` is that of
    the band of angles.
    """
    current, w = np.empty((len(power), 2, 2)), np.empty((2, 2))
    for i in range(len(power)):
        # conj(S / V) = (P - jQ) w, with w = V / |V|².
        low, high = voltage[i, 0, 0], voltage[i, 0, 1]
        least, most = square(voltage[i, 1, 0], voltage[i, 1, 1])
        peak = min(max(least**0.5, low), high)
        w[0, 0] = min(low / (low * low + most), high / (high * high + most))
        w[0, 1] = peak / (peak * peak + least)
        w[1, 0], w[1, 1] = times(
            voltage[i, 1, 0], voltage[i, 1, 1], 1 / (high * high + most), 1 / (low * low + least)
        )
        w[1, 0], w[1, 1] = max(w[1, 0], -tangent * w[0, 1]), min(w[1, 1], tangent * w[0, 1])
        for k in range(2):
            p_low, p_high, q_low, q_high = w[k, 0], w[k, 1], w[1 - k, 0], w[1 - k, 1]
            if k == 1:
                q_low, q_high = -q_high, -q_low
            spread = 0.0
            if len(swing):
                spread = (swing[i, 0] * (p_high - p_low) + swing[i, 1] * (q_high - q_low)) / 2
                p_low = p_high = (p_low + p_high) / 2
                q_low = q_high = (q_low + q_high) / 2
            p_low, p_high = times(power[i, 0, 0], power[i, 0, 1], p_low, p_high)
            q_low, q_high = times(power[i, 1, 0], power[i, 1, 1], q_low, q_high)
            current[i, k, 0], current[i, k, 1] = p_low + q_low - spread, p_high + q_high + spread
    return current


@entry
def bound_sums(
    shares: FloatArray, meter: IntArray, known: FloatArray, honest: FloatArray, liars: int
) -> FloatArray:
    """Bound ``shares`` times the quantities: as read, but for the worst ``liars`` meters."""
    sums, box = np.empty((len(shares), 2)), np.empty((4, len(meter)))
    gain, listed = np.empty(meter[-1] + 1), np.empty(liars, np.int64)
    widens = boxes.gather(len(meter), known, honest, box)
    for row in range(len(shares)):
        sums[row, 0], sums[row, 1] = boxes.ends(shares[row], box)
        for end in range(2 if widens else 0):
            sign = 2.0 * end - 1
            sums[row, end] += sign * _widening(shares[row], sign, box, meter, gain, listed)
    return sums


@inner
def _widening(
    factor: FloatArray,
    sign: float,
    box: FloatArray,
    meter: IntArray,
    gain: FloatArray,
    listed: IntArray,
) -> float:
    """The most that the false powers of ``len(listed)`` meters add to ``sign * factor @ x``."""
    for m in range(len(gain)):
        gain[m] = 0.0
    boxes.add_gains(factor, sign, box, meter, gain)
    boxes.list_largest(gain, listed)
    return boxes.total(gain, listed)


@entry
def apply_disjoint(
    matrix: FloatArray,
    known: FloatArray,
    honest: FloatArray,
    meter: IntArray,
    meters: int,
    liars: int,
    groups: IntArray,
    first: IntArray,
    rows: IntArray,
    weights: FloatArray,
    slack: FloatArray,
) -> None:
    """Narrow both boxes in place by the ``groups`` of some ``DisjointCertificates``.

    A liar corrupts at most one certificate of a group, so one of its ``liars + 1`` tightest holds.
    The boxes and ``meter`` run over the columns and then the rows of ``matrix``. Certificate ``c``
    has the entries ``first[c]`` to ``first[c + 1]`` of ``rows`` and ``weights``.
    """
    size, most = matrix.shape[1], 1
    for g in range(len(groups)):
        most = max(most, groups[g, 2] - groups[g, 1])
    box, residual, base = np.empty((4, size)), np.empty((most, size)), np.empty((2, most))
    widens = boxes.gather(size, known, honest, box)
    gain, listed = np.empty(meters), np.empty(liars, np.int64)
    corruptible = np.empty(most, np.bool_)
    for g in range(len(groups)):
        target, start, count = groups[g, 0], groups[g, 1], groups[g, 2] - groups[g, 1]
        for c in range(count):
            factor, low, high, corruptible[c] = residual[c], 0.0, 0.0, False
            for k in range(size):
                factor[k] = matrix[target, k]
            for j in range(first[start + c], first[start + c + 1]):
                at, weight, side = size + rows[j], weights[j], int(weights[j] > 0)
                boxes.subtract(factor, weight, matrix, np.int64(rows[j]))
                low, high = low + weight * honest[at, 1 - side], high + weight * honest[at, side]
                corruptible[c] |= honest[at, 0] > known[at, 0] or honest[at, 1] < known[at, 1]
            least, greatest = boxes.ends(factor, box)
            base[0, c] = slack[start + c] - low - least
            base[1, c] = slack[start + c] + high + greatest
        for end in range(2):
            at, sign, bound = size + target, 2.0 * end - 1, -np.inf
            # At worst the tightest are corrupt. One that needs no honest meter ends the search.
            for _ in range(liars + 1):
                c = boxes.lowest(base[end], count)
                value, base[end, c] = base[end, c], np.inf
                if widens and value < sign * known[at, end]:
                    value += _widening(residual[c], sign, box, meter, gain, listed)
                bound = max(bound, value)
                if not corruptible[c] or bound >= sign * known[at, end]:
                    break
            known[at, end] = sign * min(sign * known[at, end], bound)
            honest[at, end] = sign * min(sign * honest[at, end], bound)
