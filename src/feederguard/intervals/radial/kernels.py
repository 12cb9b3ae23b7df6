"""Compiled interval arithmetic on a tree, whose nodes stand in depth-first order from its root."""

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.intervals.compiling import entry, inner


@inner
def times(a_low: float, a_high: float, low: float, high: float) -> tuple[float, float]:
    a, b, c, d = a_low * low, a_low * high, a_high * low, a_high * high
    return min(min(a, b), min(c, d)), max(max(a, b), max(c, d))


@inner
def square(low: float, high: float) -> tuple[float, float]:
    least, most = max(max(low, -high), 0.0), max(-low, high)
    return least * least, most * most


@entry
def subtree_sums(
    parent: IntArray,
    position: IntArray,
    value: FloatArray,
    deviation: FloatArray,
    order: IntArray,
    liars: int,
) -> FloatArray:
    """Sum each column of ``value`` over each subtree, and add its ``liars`` largest deviations.

    Each column of ``order`` lists the ports by rising size of that column of ``deviation``.
    """
    total = np.zeros((len(parent), value.shape[1]))
    for k in range(value.shape[1]):
        for port in range(len(position)):
            total[position[port], k] += value[port, k]
        for node in range(len(parent) - 1, 0, -1):
            total[parent[node], k] += total[node, k]
        counted = np.zeros(len(parent), np.int64)
        for rank in range(len(order) - 1, -1, -1):
            port = order[rank, k]
            node = position[port]
            # Once a subtree has counted M deviations, so have all that contain it.
            while node >= 0 and counted[node] < liars and deviation[port, k] != 0:
                total[node, k] += deviation[port, k]
                counted[node] += 1
                node = parent[node]
    return total


@entry
def drops(
    parent: IntArray,
    impedance: FloatArray,
    tap: FloatArray,
    shunt: FloatArray,
    power: FloatArray,
    squared: FloatArray,
    unmetered: float,
    lossless: bool,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The backward sweep of DistFlow: bound the fall in squared voltage over each branch.

    ``impedance`` (r, x), ``tap`` (the factors on the near squared voltage and on the impedance),
    ``shunt`` (g, -b) and ``power`` (P, Q consumed in the subtree) have the shape (n, 2, 2). Returns
    the fall; the part of it that losses, shunts, taps and the ``unmetered`` apparent power cause;
    and the P and Q that the first two add to ``power`` at the branch's near end.
    """
    size = len(parent)
    drop, rest, beyond = np.zeros((size, 2)), np.zeros((size, 2)), np.zeros((size, 2, 2))
    for i in range(size - 1, 0, -1):
        flow_low = flow_high = z_low = z_high = 0.0
        for k in range(2):
            near, far = times(impedance[i, k, 0], impedance[i, k, 1], tap[i, 1, 0], tap[i, 1, 1])
            low, high = shunt[i, k, 0], shunt[i, k, 1]
            if not lossless:
                low, high = times(squared[i, 0], squared[i, 1], low, high)
            beyond[i, k, 0] += low
            beyond[i, k, 1] += high
            low, high = times(near, far, beyond[i, k, 0], beyond[i, k, 1])
            rest[i, 0] += 2 * low
            rest[i, 1] += 2 * high
            low, high = times(
                impedance[i, k, 0], impedance[i, k, 1], power[i, k, 0], power[i, k, 1]
            )
            drop[i, 0] += 2 * low
            drop[i, 1] += 2 * high
            low, high = times(tap[i, 1, 0] - 1, tap[i, 1, 1] - 1, low, high)
            rest[i, 0] += 2 * low
            rest[i, 1] += 2 * high
            low, high = square(power[i, k, 0] + beyond[i, k, 0], power[i, k, 1] + beyond[i, k, 1])
            flow_low, flow_high = flow_low + low, flow_high + high
            low, high = square(near, far)
            z_low, z_high = z_low + low, z_high + high
        up, current_low, current_high = parent[i], 0.0, 0.0
        if not lossless:
            flow_low = max(flow_low**0.5 - unmetered, 0.0) ** 2
            flow_high = (flow_high**0.5 + unmetered) ** 2
            # |z I| cannot exceed the sum of the two voltages, which keeps very wide bounds finite.
            across = 2 * (squared[i, 1] + tap[i, 0, 1] * squared[up, 1])
            current_high = min(flow_high / squared[i, 0], across / max(z_low, 1e-30))
            current_low = min(flow_low / squared[i, 1], current_high)
        low, high = times(1 - tap[i, 0, 1], 1 - tap[i, 0, 0], squared[up, 0], squared[up, 1])
        rest[i, 0] += low + z_low * current_low - 2 * z_high**0.5 * unmetered
        rest[i, 1] += high + z_high * current_high + 2 * z_high**0.5 * unmetered
        for k in range(2):
            drop[i, k] += rest[i, k]
            low, high = times(impedance[i, k, 0], impedance[i, k, 1], tap[i, 1, 0], tap[i, 1, 1])
            low, high = times(low, high, current_low, current_high)
            beyond[i, k, 0] += low
            beyond[i, k, 1] += high
            beyond[up, k, 0] += beyond[i, k, 0]
            beyond[up, k, 1] += beyond[i, k, 1]
    return drop, rest, beyond


@inner
def _merge(
    values: FloatArray, owners: IntArray, into: int, other: int, added: float, first: int, stop: int
) -> None:
    """Merge one node's sorted list, raised by ``added``, into another's, keeping the smallest.

    Entries whose owners lie in ``range(first, stop)`` are left out.
    """
    last = values.shape[1] - 1
    for k in range(last + 1):
        value, owner = values[other, k] + added, owners[other, k]
        if not value < values[into, last]:
            break
        if first <= owner < stop:
            continue
        slot = last
        while slot > 0 and values[into, slot - 1] > value:
            values[into, slot], owners[into, slot] = values[into, slot - 1], owners[into, slot - 1]
            slot -= 1
        values[into, slot], owners[into, slot] = value, owner


@entry
def relaxed_intersection(
    parent: IntArray,
    stop: IntArray,
    position: IntArray,
    reading: FloatArray,
    usable: BoolArray,
    drop: FloatArray,
    liars: int,
    level: FloatArray,
) -> float:
    """Narrow each node's ``level`` in place by the readings, and then by its neighbours' levels.

    Carried to a node, a reading's upper end grows along the path, and the ``liars + 1``-th smallest
    holds. A step there and back never shrinks it, so the smallest at a node are among the smallest
    at its neighbours, and two passes over short lists find them. Lower ends are upper ends of the
    negative. Returns the most that an end moved, or -1 if an interval came out empty.
    """
    size, gain = len(parent), 0.0
    values, owners = np.empty((size + 1, liars + 1)), np.zeros((size + 1, liars + 1), np.int64)
    for end in range(2):
        sign, none = 2.0 * end - 1, np.int64(0)
        for i in range(size + 1):
            for k in range(liars + 1):
                values[i, k] = np.inf
        for port in range(len(position)):
            if usable[port]:
                values[size, 0], owners[size, 0] = sign * reading[port, end], position[port]
                _merge(values, owners, position[port], size, 0.0, none, none)
        known = np.empty(size)
        for i in range(size - 1, 0, -1):
            _merge(values, owners, parent[i], i, sign * drop[i, end], none, none)
        for i in range(size):
            if i > 0:  # the readings of its own subtree are here already
                _merge(values, owners, i, parent[i], -sign * drop[i, 1 - end], i, stop[i])
            known[i] = min(sign * level[i, end], values[i, liars])
        _propagate(parent, drop, end, known)
        for i in range(size):
            gain = max(gain, sign * level[i, end] - known[i])
            level[i, end] = sign * known[i]
            if level[i, 0] > level[i, 1]:
                return -1.0
    return gain


@inner
def _propagate(parent: IntArray, drop: FloatArray, end: int, known: FloatArray) -> None:
    """Lower signed ends by ``level[parent] - level = drop``, inwards and then outwards."""
    sign = 2.0 * end - 1
    for i in range(len(parent) - 1, 0, -1):
        known[parent[i]] = min(known[parent[i]], known[i] + sign * drop[i, end])
    for i in range(1, len(parent)):
        known[i] = min(known[i], known[parent[i]] - sign * drop[i, 1 - end])
