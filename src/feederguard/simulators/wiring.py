"""Connecting the children of two simulators, port by port."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from feederguard.errors import WiringError

if TYPE_CHECKING:
    from mosaik.scenario import Entity

_ByPhase = dict[str | None, "Entity"]


def _folded(name: Any) -> Any:
    return name.lower() if isinstance(name, str) else int(name)


def _ports(side: Entity | Mapping[Any, Entity]) -> dict[Any, _ByPhase]:
    """The entities of a side by bus, and then by phase, which is ``None`` where none is named."""
    found: dict[Any, _ByPhase] = {}
    if isinstance(side, Mapping):
        for key, entity in side.items():
            bus, phase = key if isinstance(key, tuple) else (key, None)
            found.setdefault(_folded(bus), {})[phase and phase.lower()] = entity
        return found
    buses = [child for child in side.children if child.type == "Bus"]
    for child in buses or side.children:
        info = child.extra_info if isinstance(child.extra_info, Mapping) else {}
        bus = info.get("bus", info.get("index") if buses else None)
        if bus is None:
            continue
        if found.setdefault(_folded(bus), {}).setdefault(info.get("phase"), child) is not child:
            raise WiringError(f"{side.full_id}: has more than one child at bus {bus}")
    if not found:
        raise WiringError(
            f"{side.full_id}: has no children that name their bus; "
            "give a dictionary from bus to entity in its place"
        )
    return found


def children_by_bus(parent: Entity) -> dict[Any, Entity]:
    """A parent's children by their bus.

    Args:
        parent: A parent entity of ours, or a mosaik-pandapower-2 grid, of which this gives the
            ``Bus`` entities and not the loads or lines.

    Returns:
        The children by pandapower index, or by lower-case name for a ``.dss`` circuit. Those of a
        bus with several ports stand under ``(bus, phase)``.

    Raises:
        WiringError: If no child names its bus, or two name the same port.
    """
    return {
        bus if len(children) == 1 else (bus, phase): child
        for bus, children in _ports(parent).items()
        for phase, child in children.items()
    }


def children_by_port(parent: Entity) -> dict[tuple[Any, str | None], Entity]:
    """A parent's children by bus and phase.

    Args:
        parent: As for ``children_by_bus``.

    Returns:
        Every child under ``(bus, phase)``. On a balanced grid the phase is ``None``.

    Raises:
        WiringError: If no child names its bus, or two name the same port.
    """
    ports = _ports(parent)
    return {(bus, phase): child for bus in ports for phase, child in ports[bus].items()}


def connect_buses(
    world: Any,
    source: Entity | Mapping[Any, Entity],
    target: Entity | Mapping[Any, Entity],
    *attributes: str | tuple[str, str],
    buses: Iterable[int | str] | None = None,
    **options: Any,
) -> None:
    """Connect each child of ``source`` to the child of ``target`` at the same bus and phase.

    Args:
        world: The mosaik ``World``.
        source: A parent entity, or a dictionary from bus or ``(bus, phase)`` to entity. The phase
            may be left out for a bus with one port.
        target: The same for the receiving side.
        *attributes: As for ``world.connect``.
        buses: The buses to connect. Default: all of the side that has fewer.
        **options: Those of ``world.connect``, such as ``time_shifted``.

    Raises:
        WiringError: If one of those buses, or a port of it, has no partner.
    """
    sides = _ports(source), _ports(target)
    names = [getattr(source, "full_id", "the source"), getattr(target, "full_id", "the target")]
    wanted = list(min(sides, key=len) if buses is None else dict.fromkeys(map(_folded, buses)))
    if not attributes or not wanted:
        raise WiringError(f"{names[0]} to {names[1]}: needs at least one attribute and one bus")
    link = f"{names[0]} to {names[1]}, attribute {attributes[0]}"
    for name, side in zip(names, sides, strict=True):
        if lacking := [bus for bus in wanted if bus not in side]:
            raise WiringError(
                f"{link}: {name} has no entity at the buses {lacking}; "
                "give both the same grid, or choose with buses="
            )
    pairs = [pair for bus in wanted for pair in _pair(sides[0][bus], sides[1][bus], link, bus)]
    for sender, receiver in pairs:
        world.connect(sender, receiver, *attributes, **options)


def _pair(senders: _ByPhase, receivers: _ByPhase, link: str, bus: Any) -> list[tuple[Any, Any]]:
    if len(senders) == len(receivers) == 1 and (None in senders or None in receivers):
        return list(zip(senders.values(), receivers.values(), strict=True))
    phases = min(senders, receivers, key=len)
    if not phases.keys() <= senders.keys() & receivers.keys():
        sent, taken = (", ".join(phase or "unnamed" for phase in s) for s in (senders, receivers))
        raise WiringError(
            f"{link}: at bus {bus} the source has the phases {sent}, and the target {taken}; "
            "give both the same grid, or key the dictionary by (bus, phase)"
        )
    return [(senders[phase], receivers[phase]) for phase in phases]
