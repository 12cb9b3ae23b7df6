"""Connecting the children of two simulators, bus by bus."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from feederguard.errors import WiringError

if TYPE_CHECKING:
    from mosaik.scenario import Entity


def children_by_bus(parent: Entity) -> dict[int, Entity]:
    """A parent's children by pandapower bus index.

    Of a mosaik-pandapower-2 grid, these are the ``Bus`` entities, and not its loads or lines.
    """
    buses = [child for child in parent.children if child.type == "Bus"]
    found: dict[int, Entity] = {}
    for child in buses or parent.children:
        info = child.extra_info if isinstance(child.extra_info, Mapping) else {}
        bus = info.get("bus", info.get("index") if buses else None)
        if bus is not None and found.setdefault(int(bus), child) is not child:
            raise WiringError(f"{parent.full_id}: has more than one child at bus {bus}")
    if not found:
        raise WiringError(
            f"{parent.full_id}: has no children that name their bus; "
            "give a dictionary from bus to entity in its place"
        )
    return found


def connect_buses(
    world: Any,
    source: Entity | Mapping[int, Entity],
    target: Entity | Mapping[int, Entity],
    *attributes: str | tuple[str, str],
    buses: Iterable[int] | None = None,
    **options: Any,
) -> None:
    """Connect each child of ``source`` to the child of ``target`` at the same bus.

    Either side is a parent entity, or a dictionary from bus to entity. All the buses of the
    smaller side are connected, or else those in ``buses``; one that has no partner is an error.
    ``attributes`` and ``options``, such as ``time_shifted``, are those of ``world.connect``.
    """
    sides = [dict(s) if isinstance(s, Mapping) else children_by_bus(s) for s in (source, target)]
    names = [getattr(source, "full_id", "the source"), getattr(target, "full_id", "the target")]
    wanted = list(min(sides, key=len) if buses is None else dict.fromkeys(buses))
    if not attributes or not wanted:
        raise WiringError(f"{names[0]} to {names[1]}: needs at least one attribute and one bus")
    for name, side in zip(names, sides, strict=True):
        if lacking := [int(bus) for bus in wanted if bus not in side]:
            raise WiringError(
                f"{names[0]} to {names[1]}, attribute {attributes[0]}: {name} has no entity at "
                f"the buses {lacking}; give both the same grid, or choose with buses="
            )
    for bus in wanted:
        world.connect(sides[0][bus], sides[1][bus], *attributes, **options)
