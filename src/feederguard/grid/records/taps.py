"""Transformers' taps. A winding with ``k`` times the turns makes ``D Y D`` of the primitive
admittance matrix ``Y``, where the diagonal ``D`` is ``1 / k`` at that winding's conductors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from feederguard._base.arrays import BoolArray, ComplexArray, IntArray
from feederguard.grid.network import Blocks, Network
from feederguard.grid.network.blocks import scatter

TAP_STEP = 0.025
"""The usual step of a service transformer's off-load tap changer."""
_STEPS_EACH_WAY = 2


@dataclass(frozen=True)
class Tap:
    """The tap of one transformer. Ratios are the tapped winding's turns, in pu of the rated ones.

    Attributes:
        name: The transformer, as in ``network.edges``.
        winding: The tapped winding, from 0: the one that the grid states, or the high-voltage one.
        ratio: Where the tap stands.
        step: From one position to the next.
        low: The lowest position.
        high: The highest.
        controlled: Whether a control moves it.
        stated: Whether the grid gives the step and the range.
    """

    name: str
    winding: int
    ratio: float
    step: float
    low: float
    high: float
    controlled: bool = False
    stated: bool = True

    @classmethod
    def usual(cls, name: str, winding: int, ratio: float, step: float = TAP_STEP) -> Self:
        """A tap changer of which only the position is known: two steps each way."""
        reach = _STEPS_EACH_WAY * step
        middle = 1.0 if abs(ratio - 1) <= reach + 1e-9 else ratio
        return cls(name, winding, ratio, step, middle - reach, middle + reach, stated=False)

    def at(self, ratio: float) -> Self:
        return replace(self, ratio=ratio, low=min(self.low, ratio), high=max(self.high, ratio))

    def positions(self) -> list[float]:
        """The ratios that lie a whole number of steps from the present one."""
        down, up = (int(abs(end - self.ratio) / self.step + 1e-6) for end in (self.low, self.high))
        return [round(self.ratio + k * self.step, 9) for k in range(-down, up + 1)]


def _tapped(blocks: Blocks, taps: Sequence[Tap]) -> tuple[IntArray, IntArray, BoolArray]:
    """The rows of these transformers, their places among ``taps``, and the tapped conductors."""
    place = {tap.name: k for k, tap in enumerate(taps)} if blocks.kind == "transformer" else {}
    pairs = [(row, place[name]) for row, name in enumerate(blocks.names) if name in place]
    rows, places = np.array(pairs, np.int64).reshape(-1, 2).T
    return rows, places, blocks.ends == np.array([taps[k].winding for k in places])[:, None]


def with_taps(network: Network, taps: Mapping[str, Tap], ratios: Mapping[str, float]) -> Network:
    """A network by phase, whose transformers stand at ``ratios`` and no longer as in ``taps``."""
    moved = [taps[name] for name in ratios]
    factor = np.array([tap.ratio / ratios[tap.name] for tap in moved])

    def changed(blocks: Blocks) -> Blocks:
        rows, places, tapped = _tapped(blocks, moved)
        if not len(rows):
            return blocks
        scale, admittance = np.where(tapped, factor[places, None], 1), blocks.admittance.copy()
        admittance[rows] *= scale[:, :, None] * scale[:, None, :]
        return replace(blocks, admittance=admittance)

    return replace(network, blocks=tuple(map(changed, network.blocks)))


def tap_currents(
    network: Network, taps: Sequence[Tap], potentials: ComplexArray
) -> sparse.csc_array:
    """The currents to feed into the nodes in place of raising each tap, per share of its ratio.

    They are ``(E Y + Y E) v``, where ``E`` picks the tapped winding. The shape is (nodes, taps).
    """

    def parts() -> Iterator[tuple[IntArray, IntArray, ComplexArray]]:
        for blocks in network.blocks:
            rows, places, tapped = _tapped(blocks, taps)
            nodes, both = blocks.nodes[rows], 1 * tapped[:, :, None] + tapped[:, None, :]
            at_ends = np.append(potentials, 0)[nodes, None]
            yield nodes, places[:, None], (both * blocks.admittance[rows]) @ at_ends

    return scatter(parts(), (network.size, len(taps)))
