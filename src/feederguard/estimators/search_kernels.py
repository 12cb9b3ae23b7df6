"""Compiled loops that score sets of meters.

Dropping the channels ``A`` explains ``Σ_k e_kAᵀ Ω_AA⁻¹ e_kA`` of the misfit, for the two rows
``e_k`` of the evidence. A set's score is that sum, less a penalty for each of its meters.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from feederguard.arrays import BoolArray, FloatArray, IntArray

_LEAST_PIVOT = 1e-12  # of the diagonal entry: below this, a pivot is only rounding


@njit(cache=True)
def _channels(meters: IntArray, width: int) -> IntArray:
    channels = np.empty(len(meters) * width, np.int64)
    for i in range(len(channels)):
        channels[i] = meters[i // width] * width + i % width
    return channels


@njit(cache=True)
def _inverse_root(precision: FloatArray, channels: IntArray) -> FloatArray:
    """The inverse of the lower Cholesky factor of ``Ω_AA``."""
    size = len(channels)
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            entry = total = precision[channels[i], channels[j]]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = total / lower[j, j] if j < i else max(total, _LEAST_PIVOT * entry) ** 0.5
        inverse[i, i] = 1.0
        for k in range(i):
            for j in range(k + 1):
                inverse[i, j] -= lower[i, k] * inverse[k, j]
        for j in range(i + 1):
            inverse[i, j] /= lower[i, i]
    return inverse


@njit(cache=True)
def factorise_sets(precision: FloatArray, sets: IntArray, width: int) -> FloatArray:
    """Each set's inverse Cholesky factor, its rows packed one after another."""
    size = sets.shape[1] * width
    roots = np.empty((len(sets), size * (size + 1) // 2))
    for row in range(len(sets)):
        root = _inverse_root(precision, _channels(sets[row], width))
        for i in range(size):
            for j in range(i + 1):
                roots[row, i * (i + 1) // 2 + j] = root[i, j]
    return roots


@njit(cache=True, fastmath=True)
def best_prefixes(
    roots: FloatArray, sets: IntArray, evidence: FloatArray, penalty: FloatArray, most: int
) -> tuple[FloatArray, IntArray]:
    """For each row of ``sets``, the score and length of its best start of up to ``most``."""
    width = evidence.shape[1] // len(penalty)
    scores, lengths = np.zeros(len(sets)), np.zeros(len(sets), np.int64)
    first, second = np.empty(sets.shape[1] * width), np.empty(sets.shape[1] * width)
    for row in range(len(sets)):
        score = 0.0
        for member in range(min(most, sets.shape[1])):
            score -= penalty[sets[row, member]]
            for channel in range(width):
                i, source = member * width + channel, sets[row, member] * width + channel
                first[i], second[i] = evidence[0, source], evidence[1, source]
                root, one, two = roots[row, i * (i + 1) // 2 :], 0.0, 0.0
                for j in range(i + 1):
                    one += root[j] * first[j]
                    two += root[j] * second[j]
                score += one * one + two * two
            if score > scores[row]:
                scores[row], lengths[row] = score, member + 1
    return scores, lengths


@njit(cache=True)
def _eliminate(block: FloatArray, right: FloatArray) -> FloatArray:
    """``bᵀ B⁻¹ b`` for many small systems at once, which lie along the last axis.

    ``block`` is (width, width, n) and ``right`` is (rows, width, n); both are overwritten.
    """
    width, count = block.shape[1:]
    explained = np.zeros((len(right), count))
    for a in range(width):
        for i in range(count):
            block[a, a, i] = 1.0 / max(block[a, a, i], 1e-300)
        for k in range(len(right)):
            for i in range(count):
                explained[k, i] += right[k, a, i] ** 2 * block[a, a, i]
        for b in range(a + 1, width):
            for c in range(b, width):
                for i in range(count):
                    block[b, c, i] -= block[a, b, i] * block[a, c, i] * block[a, a, i]
            for k in range(len(right)):
                for i in range(count):
                    right[k, b, i] -= block[a, b, i] * right[k, a, i] * block[a, a, i]
    return explained


@njit(cache=True)
def _shift(
    block: FloatArray, right: FloatArray, rows: FloatArray, values: FloatArray, sign: float
) -> None:
    """Add ``sign · Zᵀ Z`` to each meter's block and ``sign · vᵀ Z`` to its evidence."""
    width, count = block.shape[1:]
    for r in range(len(rows)):
        for a in range(width):
            for b in range(a, width):
                for i in range(count):
                    block[a, b, i] += sign * rows[r, a * count + i] * rows[r, b * count + i]
            for k in range(len(right)):
                weight = sign * values[r, k]
                for i in range(count):
                    right[k, a, i] += weight * rows[r, a * count + i]


@njit(cache=True)
def neighbourhood(
    precision: FloatArray,
    own_blocks: FloatArray,
    evidence: FloatArray,
    members: IntArray,
    swaps: bool,
) -> tuple[float, FloatArray, FloatArray, FloatArray]:
    """Score every set that is one move away, without penalties.

    Returns what the set explains; per row of evidence, what each meter would add and what each
    member adds; and (if ``swaps``) what each meter would add in the place of each member.
    """
    width, count = own_blocks.shape[1:]
    rows, channels = len(evidence), _channels(members, width)
    block, right = own_blocks.copy(), np.empty((rows, width, count))
    coupling, held = np.empty((len(channels), width * count)), np.empty((len(channels), rows))
    for a in range(width):
        for i in range(count):
            for k in range(rows):
                right[k, a, i] = evidence[k, i * width + a]
    for r in range(len(channels)):
        for k in range(rows):
            held[r, k] = evidence[k, channels[r]]
        for a in range(width):
            for i in range(count):
                coupling[r, a * count + i] = precision[channels[r], i * width + a]
    kept, swapped = np.zeros((rows, len(members))), np.zeros((len(members), count))
    if len(members) == 0:
        return 0.0, _eliminate(block, right), kept, swapped

    root = _inverse_root(precision, channels)
    coupling, held = root @ coupling, root @ held
    _shift(block, right, coupling, held, -1.0)
    for j in range(len(members)):
        # An orthonormal basis of what member j adds to the others.
        own = np.ascontiguousarray(root.T[j * width : (j + 1) * width])
        basis = _inverse_root(own @ np.ascontiguousarray(own.T), np.arange(width)) @ own
        share = basis @ held
        for a in range(width):
            for k in range(rows):
                kept[k, j] += share[a, k] ** 2
        if swaps:
            freed_block, freed_right = block.copy(), right.copy()
            _shift(freed_block, freed_right, basis @ coupling, share, 1.0)
            gains = _eliminate(freed_block, freed_right)
            for k in range(rows):
                for i in range(count):
                    swapped[j, i] += gains[k, i]
    return (held * held).sum(), _eliminate(block, right), kept, swapped


@njit(cache=True)
def best_move(
    added: FloatArray,
    kept: FloatArray,
    swapped: FloatArray,
    penalty: FloatArray,
    members: IntArray,
    free: BoolArray,
    most: int,
) -> tuple[float, int, int]:
    """The largest rise in score, the member's position to leave, and the meter to join (or -1)."""
    rise, leave, join = 0.0, -1, -1
    for j in range(-1, len(members)):
        saved = 0.0 if j < 0 else penalty[members[j]] - kept[:, j].sum()
        if saved > rise:
            rise, leave, join = saved, j, -1
        if j < 0 and len(members) >= most:
            continue
        for i in range(len(free)):
            gain = saved + (added[:, i].sum() if j < 0 else swapped[j, i]) - penalty[i]
            if free[i] and gain > rise:
                rise, leave, join = gain, j, i
    return rise, leave, join
