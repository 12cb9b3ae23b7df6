"""Which ports an attack sits on. Counts are of meters, and each brings its ports."""

from collections.abc import Sequence

import numpy as np

from feederguard._base.arrays import BoolArray, IntArray
from feederguard._base.settings import Bus, fold
from feederguard.attacks.base import Attack, Scene
from feederguard.attacks.keys import AttackKeys
from feederguard.errors import ScenarioError, name_some


def place(
    kind: type[Attack], settings: AttackKeys, scene: Scene, rng: np.random.Generator
) -> IntArray:
    """The positions of an attack's ports, those of one meter together.

    Raises:
        ScenarioError: If the keys name a bus or phase that cannot be attacked, or ask for more
            meters than there are.
    """
    noun, meter_of = kind.acts_on, scene.meter_of
    if not scene.available.any():
        fix = "set inverters.at" if noun == "inverters" else "see meters.missing"
        raise ScenarioError(f"there are no {noun} to attack; {fix}")
    on_phases = scene.available & _on_phases(settings, scene)
    open_ports = on_phases & ~scene.protected(noun)
    if settings.named_buses is not None:
        key = "meters" if settings.inverters is None else "inverters"
        meters = _find(settings.named_buses, key, noun, scene)
        _refuse(meters, on_phases, scene, "phases", f"no such phase of the {noun[:-1]} there")
        _refuse(meters, open_ports, scene, key, "in meters.trusted, so cannot be attacked")
    else:
        pool = np.unique(meter_of[open_ports])
        if settings.among is not None:
            pool = np.intersect1d(pool, _find(settings.among, "among", noun, scene))
        meters = np.sort(_choose(pool, kind, settings, scene, rng))
    ports = np.flatnonzero(open_ports & np.isin(meter_of, meters))
    rank = np.zeros(meter_of[-1] + 1, np.int64)
    rank[meters] = np.arange(len(meters))
    return ports[np.argsort(rank[meter_of[ports]], kind="stable")]


def _wrong(key: str, cause: str) -> ScenarioError:
    return ScenarioError.at(cause, key=key)


def _on_phases(settings: AttackKeys, scene: Scene) -> BoolArray:
    if settings.phases is None:
        return np.ones(len(scene.buses), bool)
    if scene.phases is None:
        raise _wrong("phases", "needs an unbalanced grid; see grid.phases")
    present = sorted(set(scene.phases[scene.available].tolist()))
    if absent := [phase for phase in settings.phases if phase not in present]:
        raise _wrong(
            "phases", f"no port is on {', '.join(absent)}; this grid has {', '.join(present)}"
        )
    return np.isin(scene.phases, settings.phases)


def _find(buses: Sequence[Bus], key: str, noun: str, scene: Scene) -> IntArray:
    """The meters at these buses, in the order given."""
    there = scene.available
    meter_at = dict(zip(map(str, scene.buses[there]), scene.meter_of[there].tolist(), strict=True))
    if unknown := [bus for bus in buses if fold(str(bus)) not in meter_at]:
        raise _wrong(
            key,
            f"{name_some('bus', unknown)}: no {noun[:-1]} there; "
            f"the {noun} are at {name_some('bus', meter_at)}",
        )
    return np.array([meter_at[fold(str(bus))] for bus in buses], np.int64)


def _refuse(meters: IntArray, allowed: BoolArray, scene: Scene, key: str, cause: str) -> None:
    """Raise an error for those of ``meters`` that have no allowed port."""
    barred = np.setdiff1d(meters, scene.meter_of[allowed])
    if len(barred):
        buses = scene.buses[np.searchsorted(scene.meter_of, barred)]
        raise _wrong(key, f"{name_some('bus', buses)}: {cause}")


def _choose(
    pool: IntArray, kind: type[Attack], settings: AttackKeys, scene: Scene, rng: np.random.Generator
) -> IntArray:
    count = settings.count
    if count is None:
        count = len(pool) if kind.everywhere and not settings.place else scene.max_attacked
        if settings.among is not None and len(pool):
            count = min(count, len(pool))
    if count > len(pool):
        limits = {
            "in among": settings.among is not None,
            "on these phases": settings.phases is not None,
            "outside meters.trusted": scene.protected(kind.acts_on).any(),
        }
        where = "".join(f" {words}" for words, applies in limits.items() if applies)
        raise _wrong("count", f"is {count}, but there are only {len(pool)} {kind.acts_on}{where}")
    if settings.place is None and kind.chooses_meters and count:
        return pool
    if settings.place in (None, "random") or not count:
        return rng.permutation(pool)[:count]
    if scene.feeder is None:
        raise _wrong("place", f"'{settings.place}' needs a grid; give net= or source=")
    linear = scene.feeder.sensitivities
    if settings.place == "cluster":
        order = linear.by_distance(int(rng.choice(pool)))
    else:
        distance = np.zeros(scene.meter_of[-1] + 1)
        np.maximum.at(distance, scene.meter_of, linear.remoteness)
        order = np.argsort(-distance.round(10), kind="stable")
    return order[np.isin(order, pool)][:count]
