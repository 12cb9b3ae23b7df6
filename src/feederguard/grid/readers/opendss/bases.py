"""Each bus's base voltage: the file's, or else what the source and the transformers imply."""

from collections import Counter, defaultdict, deque

import numpy as np

from feederguard._base.arrays import FloatArray, IntArray
from feederguard.errors import name_some
from feederguard.grid.readers.opendss.wiring import Winding, Wiring, components

_ROOT_3 = float(np.sqrt(3))
# OpenDSS gives a bus the nearest listed base, however far. Beyond this factor it is another level.
_SAME_LEVEL = 1.3
_NEUTRAL_SHARE = 0.35  # of the live conductors' potential, even where a neutral is far displaced
_SAME_RATING = 1.15  # the windings of a regulator or booster


def base_kv(wiring: Wiring, listed_kv: list[float], notes: list[str]) -> FloatArray:
    """Per bus, line to neutral. Buses that lines join have one base; it is 0 without supply.

    ``listed_kv`` are the file's ``VoltageBases``, line to line.
    """
    start, end = _joins(wiring)
    level = _levels(wiring, start, end)
    implied = _implied_kv(wiring, level)
    given: dict[int, Counter[float]] = defaultdict(Counter)
    for index, kv in zip(level.tolist(), wiring.file_kv.tolist(), strict=True):
        given[index][kv] += 1
    bases, corrected = np.zeros(level.max() + 1), []
    for index, kv in implied.items():
        candidates = [base for base, _ in given[index].most_common()]
        candidates += sorted((base / _ROOT_3 for base in listed_kv), key=lambda b: abs(b - kv))
        fitting = [base for base in candidates if 1 / _SAME_LEVEL < base / kv < _SAME_LEVEL]
        bases[index] = fitting[0] if fitting else kv
        if not fitting and any(given[index]):
            corrected += [wiring.bus_names[i] for i in np.flatnonzero(level == index)]
    if corrected:
        notes.append(
            f"{name_some('bus', corrected)}: none of the VoltageBases fits, so the base is taken "
            "from the source and the transformers"
        )
    # Buses with only a neutral or a dead conductor take the base of a neighbour.
    here, there = level[wiring.node_bus[[np.r_[start, end], np.r_[end, start]]]]
    while (reached := (bases[here] == 0) & (bases[there] > 0)).any():
        bases[here[reached]] = bases[there[reached]]
    return bases[level]


def own_kv(wiring: Wiring, level_kv: FloatArray) -> FloatArray:
    """Per bus, the base that the file gives that very bus if it fits, or else its level's."""
    fits = (wiring.file_kv * _SAME_LEVEL > level_kv) & (wiring.file_kv < _SAME_LEVEL * level_kv)
    return np.where(fits, wiring.file_kv, level_kv)


def _joins(wiring: Wiring) -> tuple[IntArray, IntArray]:
    """The two nodes of each conductor that joins buses without a transformer."""
    pairs = [p.nodes.reshape(2, -1) for p in wiring.pieces if p.kind in ("line", "switch", "other")]
    nodes = np.hstack([np.zeros((2, 0), np.int64), *pairs])
    start, end = nodes[:, (nodes >= 0).all(axis=0)]
    return start, end


def _levels(wiring: Wiring, start: IntArray, end: IntArray) -> IntArray:
    """Number the groups of buses that live conductors join. A neutral can join two levels."""
    volts, highest = abs(wiring.volts[:-1]), np.zeros(len(wiring.bus_names) + 1)
    np.maximum.at(highest, wiring.node_bus, volts)
    live = volts > _NEUTRAL_SHARE * highest[wiring.node_bus]
    both = live[start] & live[end]
    return components(
        wiring.node_bus[start[both]], wiring.node_bus[end[both]], len(wiring.bus_names)
    )


def _implied_kv(wiring: Wiring, level: IntArray) -> dict[int, float]:
    """Walk from the sources through the transformers."""
    at_level: dict[int, list[tuple[Winding, list[tuple[int, Winding]]]]] = defaultdict(list)
    for windings in wiring.transformers:
        placed = [
            (int(level[wiring.node_bus[w.nodes.max()]]), w) for w in windings if w.nodes.max() >= 0
        ]
        for index, winding in placed:
            at_level[index].append((winding, placed))
    implied = {int(level[source.bus]): source.kv for source in reversed(wiring.sources)}
    pending = deque(implied)
    while pending:
        here = pending.popleft()
        for near, placed in at_level[here]:
            for there, far in placed:
                if there not in implied:
                    alike = 1 / _SAME_RATING < far.kv / near.kv < _SAME_RATING
                    scaled = implied[here] * far.kv / near.kv
                    implied[there] = scaled if alike else _winding_kv(far, wiring)
                    pending.append(there)
    return implied


def _winding_kv(winding: Winding, wiring: Wiring) -> float:
    """The line-to-neutral voltage that a winding's rating stands for."""
    if winding.phases > 1:
        return winding.kv / _ROOT_3
    return winding.kv / span(wiring, *winding.nodes[:2].tolist())


def span(wiring: Wiring, one: int, other: int) -> float:
    """The voltage between two nodes of a bus, in line-to-neutral voltages: 1, √3 or 2."""
    if min(one, other) < 0 or (wiring.node_number[[one, other]] <= 3).sum() == 1:
        return 1.0
    low, high = sorted(abs(wiring.volts[[one, other]]))
    nodes = np.flatnonzero(wiring.node_bus == wiring.node_bus[one])
    phases = wiring.node_number[nodes] <= 3
    if phases.all() and len(nodes) == 2 and low <= _NEUTRAL_SHARE * high:
        return 1.0  # a two-wire service whose neutral has a phase's number
    star = wiring.volts[min(nodes[~phases], key=lambda n: abs(wiring.volts[n]), default=-1)]
    first, second = wiring.volts[[one, other]] - star
    if not phases[np.isin(nodes, (one, other))].any() and not (first and second):
        return 1.0
    # With all three phases, a displaced star point can open the angle; a centre tap keeps it flat.
    opposite_deg = 175 if phases.sum() == 3 else 150
    return 2.0 if abs(np.angle(first * second.conjugate(), deg=True)) > opposite_deg else _ROOT_3
