"""Compiled interval arithmetic on a forest. docs/intervals.md has the proof.

An interval is a pair (low, high) along the last axis. Positions are those of ``Forest``.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from feederguard.arrays import FloatArray, IntArray


@njit(cache=True)
def _times(a: FloatArray, low: float, high: float) -> tuple[float, float]:
    corners = (a[0] * low, a[0] * high, a[1] * low, a[1] * high)
    return min(corners), max(corners)


@njit(cache=True)
def _square(low: float, high: float) -> tuple[float, float]:
    return max(low, -high, 0.0) ** 2, max(-low, high) ** 2


@njit(cache=True)
def subtree_sums(
    parent: IntArray, position: IntArray, value: FloatArray, doubt: FloatArray, liars: int
) -> FloatArray:
    """Sum ``value`` over each subtree's customers, and add its ``liars`` largest ``doubt``."""
    total, counted = np.zeros(len(parent)), np.zeros(len(parent), np.int64)
    for i in range(len(position)):
        total[position[i]] += value[i]
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            total[parent[node]] += total[node]
    for i in np.argsort(-doubt):
        node = position[i]
        # A subtree that has its fill of liars lies inside others that have theirs.
        while node >= 0 and counted[node] < liars:
            total[node] += doubt[i]
            counted[node] += 1
            node = parent[node]
    return total


@njit(cache=True)
def drops(
    parent: IntArray,
    impedance: FloatArray,
    shunt: FloatArray,
    power: FloatArray,
    squared: FloatArray,
    exact: bool,
) -> FloatArray:
    """Bound the fall in squared voltage over each branch.

    ``impedance`` (r, x) and ``power`` (P, Q consumed in the subtree) have shape (n, 2, 2), and
    ``shunt`` holds (g, -b). If not ``exact``, this is LinDistFlow.
    """
    size = len(parent)
    drop, beyond = np.zeros((size, 2)), np.zeros((size, 2, 2))
    for i in range(size - 1, -1, -1):
        flow_low = flow_high = z_low = z_high = 0.0
        for k in range(2):
            low = high = shunt[i, k]
            if exact:
                low, high = _times(squared[i], low, high)
            beyond[i, k, 0] += low
            beyond[i, k, 1] += high
            low, high = power[i, k, 0] + beyond[i, k, 0], power[i, k, 1] + beyond[i, k, 1]
            least, most = _times(impedance[i, k], low, high)
            drop[i, 0] += 2 * least
            drop[i, 1] += 2 * most
            least, most = _square(low, high)
            flow_low, flow_high = flow_low + least, flow_high + most
            least, most = _square(impedance[i, k, 0], impedance[i, k, 1])
            z_low, z_high = z_low + least, z_high + most
        up = parent[i]
        if up < 0:
            continue
        current_low = current_high = 0.0
        if exact:
            # |z I| cannot exceed the sum of the two voltages, which keeps wild bounds finite.
            across = (np.sqrt(squared[i, 1]) + np.sqrt(squared[up, 1])) ** 2
            current_high = min(flow_high / squared[i, 0], across / max(z_low, 1e-30))
            current_low = min(flow_low / squared[i, 1], current_high)
        drop[i, 0] += z_low * current_low
        drop[i, 1] += z_high * current_high
        for k in range(2):
            low, high = _times(impedance[i, k], current_low, current_high)
            beyond[up, k, 0] += beyond[i, k, 0] + low
            beyond[up, k, 1] += beyond[i, k, 1] + high
    return drop


@njit(cache=True)
def propagate(parent: IntArray, drop: FloatArray, squared: FloatArray) -> None:
    """Narrow ``squared`` in place by ``u_parent - u = drop``, inwards and then outwards."""
    for i in range(len(parent) - 1, -1, -1):
        if parent[i] >= 0:
            squared[parent[i], 0] = max(squared[parent[i], 0], squared[i, 0] + drop[i, 0])
            squared[parent[i], 1] = min(squared[parent[i], 1], squared[i, 1] + drop[i, 1])
    for i in range(len(parent)):
        if parent[i] >= 0:
            squared[i, 0] = max(squared[i, 0], squared[parent[i], 0] - drop[i, 1])
            squared[i, 1] = min(squared[i, 1], squared[parent[i], 1] - drop[i, 0])


@njit(cache=True)
def _merge(
    values: FloatArray, owners: IntArray, into: int, other: int, added: float, skip: tuple[int, int]
) -> None:
    """Merge one node's sorted list, raised by ``added``, into another's, keeping the smallest.

    Entries of the owners in the range ``skip`` are left out. The last row is scratch space.
    """
    length, own, theirs = values.shape[1], 0, 0
    for k in range(length):
        values[-1, k], owners[-1, k] = values[into, k], owners[into, k]
    for k in range(length):
        while theirs < length and skip[0] <= owners[other, theirs] < skip[1]:
            theirs += 1
        if theirs < length and values[other, theirs] + added < values[-1, own]:
            values[into, k], owners[into, k] = values[other, theirs] + added, owners[other, theirs]
            theirs += 1
        else:
            values[into, k], owners[into, k] = values[-1, own], owners[-1, own]
            own += 1
        if values[into, k] == np.inf:
            break


@njit(cache=True)
def vote(
    parent: IntArray,
    stop: IntArray,
    position: IntArray,
    claim: FloatArray,
    inwards: FloatArray,
    outwards: FloatArray,
    liars: int,
) -> FloatArray:
    """At each node, the ``liars + 1``-th smallest of all meters' claims, carried along the tree.

    A claim grows by ``inwards`` over a branch towards the slack, and by ``outwards`` away from
    it. Their sum is never negative, so the smallest claims at a node are among the smallest at
    its neighbours, and two passes over short lists find them.
    """
    size = len(parent)
    values, owners = np.full((size + 2, liars + 1), np.inf), np.full((size + 2, liars + 1), -1)
    for i in range(len(position)):
        values[size, 0], owners[size, 0] = claim[i], position[i]
        _merge(values, owners, position[i], size, 0.0, (0, 0))
    for i in range(size - 1, -1, -1):
        if parent[i] >= 0:
            _merge(values, owners, parent[i], i, inwards[i], (0, 0))
    for i in range(size):
        if parent[i] >= 0:  # the claims of its own subtree are here already
            _merge(values, owners, i, parent[i], outwards[i], (i, stop[i]))
    return values[:size, liars].copy()
