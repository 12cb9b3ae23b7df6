"""Placing a scenario's attacks, and applying them one after another."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray, random_stream
from feederguard.attacks.base import Attack, Scene, Signals
from feederguard.attacks.kinds import attack_class
from feederguard.attacks.settings import AttackSettings
from feederguard.devices.inverters import Commands
from feederguard.errors import InputError, RunError, ScenarioError, suggest
from feederguard.grid.checks import name_some
from feederguard.grid.settings import GRACE_S


def place(settings: AttackSettings, scene: Scene, rng: np.random.Generator) -> IntArray:
    """The positions of an attack's buses."""
    kind, available = attack_class(settings.kind), np.flatnonzero(scene.available)
    noun = kind.acts_on
    if not len(available):
        fix = "set inverters.at" if noun == "inverters" else "see meters.missing"
        raise ScenarioError(f"there are no {noun} to attack; {fix}")
    if settings.meters is not None:
        position = dict(zip(scene.buses[available].tolist(), available.tolist(), strict=True))
        if unknown := [bus for bus in settings.meters if bus not in position]:
            raise ScenarioError(
                f"meters: {name_some('bus', unknown)}: no {noun[:-1]} there; "
                f"the {noun} are at {name_some('bus', position)}"
            )
        return np.array([position[bus] for bus in settings.meters], np.int64)
    count = scene.max_attacked if settings.count is None else settings.count
    if count > len(available):
        raise ScenarioError(f"count: is {count}, but there are only {len(available)} {noun}")
    if settings.place is None and kind.chooses_meters and count:
        return available
    if settings.place in (None, "random") or not count:
        return np.sort(rng.permutation(available)[:count])
    if scene.feeder is None:
        raise ScenarioError(f"place: '{settings.place}' needs a grid; give net= or source=")
    linear = scene.feeder.sensitivities
    if settings.place == "cluster":
        order = linear.nearest[rng.choice(available)]
    else:
        distance = np.hypot(linear.resistance.diagonal(), linear.reactance.diagonal())
        order = np.argsort(-distance.round(10), kind="stable")
    return np.sort(order[scene.available[order]][:count])


def lying(measured: FloatArray, sent: FloatArray) -> BoolArray:
    """Which meters sent a false value. To send nothing is no lie."""
    return np.any((sent != measured) & ~np.isnan(sent), axis=0)


class AttackChain:
    """The attacks of a list that act on ``acts_on``. Each sees what the one before it sent."""

    def __init__(
        self, attacks: Sequence[AttackSettings], acts_on: str, scene: Scene, seed: int
    ) -> None:
        self._attacks: list[tuple[Attack, np.random.Generator]] = []
        problems: list[str] = []
        for index, settings in enumerate(attacks):
            if attack_class(settings.kind).acts_on != acts_on:
                continue
            try:
                if attack := _build(settings, scene, seed, index):
                    self._attacks.append((attack, random_stream(seed, "attack chance", index)))
            except InputError as error:
                problems += [f"attacks.{index}: {problem}" for problem in error.problems]
        if problems:
            raise ScenarioError(*problems)

    def __bool__(self) -> bool:
        return bool(self._attacks)

    def apply(
        self, time_s: float, values: FloatArray, commands: Commands | None = None
    ) -> tuple[FloatArray, BoolArray]:
        """Return the signals as sent, and which buses were under attack. Call once a step."""
        attacked, seen = np.zeros(values.shape[1], bool), []
        for attack, chance in self._attacks:
            settings = attack.settings
            values = values.view()
            values.flags.writeable = False
            seen.append(Signals(time_s, time_s - settings.start_s, values, commands))
            due = settings.start_s <= time_s + GRACE_S < (settings.stop_s or np.inf)
            if chance.random() < settings.probability and due:
                with np.errstate(all="ignore"):  # a lie may overflow
                    false = attack.falsify(seen[-1])
                shape = len(attack.channels), len(attack.meters)
                if false is None or np.shape(false) not in (shape, shape[1:], ()):
                    raise RunError(
                        f"the attack '{settings.kind}' must return an array of shape {shape}, "
                        f"and returned {'None' if false is None else np.shape(false)}"
                    )
                values = values.copy()
                values[np.ix_(attack.channels, attack.meters)] = false
                attacked[attack.meters] = True
        for (attack, _), signals in zip(self._attacks, seen, strict=True):
            attack.observe(signals, values)
        return values.copy(), attacked


def _build(settings: AttackSettings, scene: Scene, seed: int, index: int) -> Attack | None:
    kind = attack_class(settings.kind)
    if kind.needs_grid and scene.feeder is None:
        raise ScenarioError(f"{settings.kind} needs a grid; give net= or source=")
    for channel in settings.channels:
        if channel not in scene.channels:
            raise ScenarioError(
                f"channel: '{channel}' is unknown; {suggest(channel, scene.channels)}"
            )
        if channel not in scene.live_channels:
            raise ScenarioError(f"channel: '{channel}' is not metered; add it to meters.channels")
    meters = place(settings, scene, random_stream(seed, "attack place", index))
    if not len(meters):
        return None
    return kind(settings, scene, meters, random_stream(seed, "attack", index))
