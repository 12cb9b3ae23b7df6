"""Applying a scenario's attacks one after another."""

from collections.abc import Sequence

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray, random_stream, read_only
from feederguard.attacks.base import Attack, Scene, Signals
from feederguard.attacks.keys import AttackKeys
from feederguard.attacks.kinds import attack_class
from feederguard.attacks.placing import place
from feederguard.attacks.settings import AttackSettings
from feederguard.devices.inverters.commissioned import Commands
from feederguard.errors import InputError, Problem, RunError, ScenarioError, name_some, suggest
from feederguard.grid.settings import GRACE_S


def lying(measured: FloatArray, sent: FloatArray) -> BoolArray:
    """Which ports sent a false value. To send nothing is no lie."""
    return np.any((sent != measured) & ~np.isnan(sent), axis=0)


class AttackChain:
    """The attacks of a list that act on ``acts_on``. Each sees what the one before it sent."""

    def __init__(
        self, attacks: Sequence[AttackSettings], acts_on: str, scene: Scene, seed: int
    ) -> None:
        self._attacks: list[tuple[Attack, np.random.Generator]] = []
        self._protected = scene.protected(acts_on)
        problems: list[Problem] = []
        for index, settings in enumerate(attacks):
            if attack_class(settings.kind).acts_on != acts_on:
                continue
            try:
                if attack := _build(settings, scene, seed, index):
                    self._attacks.append((attack, random_stream(seed, "attack chance", index)))
            except InputError as error:
                problems += [problem.within(key=f"attacks.{index}") for problem in error.problems]
        if problems:
            raise ScenarioError(*problems)

    def __bool__(self) -> bool:
        return bool(self._attacks)

    def most_captured(self, time_s: float) -> int:
        """The most meters that can be under attack at this time. Each counts once."""
        fixed, chosen = set(), 0
        for attack, _ in self._attacks:
            if _due(attack.settings, time_s) and attack.settings.probability:
                if attack.chosen_count is None:
                    fixed |= set(attack.scene.meter_of[attack.meters].tolist())
                else:
                    chosen += attack.chosen_count
        return len(fixed) + chosen

    def apply(
        self,
        time_s: float,
        values: FloatArray,
        commands: Commands | None = None,
        substation: FloatArray | None = None,
    ) -> tuple[FloatArray, BoolArray]:
        """Let the attacks act. Call once a step.

        Args:
            time_s: Seconds since the scenario's start.
            values: The honest signals, of shape (channels, ports). They are not changed.
            commands: The operator's commands in force.
            substation: The substation meter's readings, which attacks can see and not change.

        Returns:
            The signals as sent, and which ports were under attack.
        """
        attacked, seen = np.zeros(values.shape[1], bool), []
        if substation is not None:
            substation = read_only(substation)
        for attack, chance in self._attacks:
            settings = attack.settings
            elapsed_s = time_s - settings.start_s
            seen.append(Signals(time_s, elapsed_s, read_only(values), commands, substation))
            if chance.random() < settings.probability and _due(settings, time_s):
                false = self._lie_of(attack, seen[-1])
                values = values.copy()
                values[np.ix_(attack.channels, attack.meters)] = false
                attacked[attack.meters] = True
        for (attack, _), signals in zip(self._attacks, seen, strict=True):
            attack.observe(signals, values)
        return values.copy(), attacked

    def _lie_of(self, attack: Attack, signals: Signals) -> FloatArray:
        with np.errstate(all="ignore"):  # a lie may overflow
            false = attack.falsify(signals)
        name, shape = attack.settings.kind, (len(attack.channels), len(attack.meters))
        if false is None or np.shape(false) not in (shape, shape[1:], ()):
            raise RunError(
                f"the attack '{name}' must return an array of shape {shape}, "
                f"and returned {'None' if false is None else np.shape(false)}"
            )
        if (barred := self._protected[attack.meters]).any():  # an attack may move its meters
            buses = dict.fromkeys(attack.scene.buses[attack.meters][barred].tolist())
            raise RunError(
                f"the attack '{name}' moved to {name_some('bus', buses)}, which is in "
                "meters.trusted and cannot be attacked"
            )
        return false


def _due(settings: AttackKeys, time_s: float) -> bool:
    return settings.start_s <= time_s + GRACE_S < (settings.stop_s or np.inf)


def _build(settings: AttackSettings, scene: Scene, seed: int, index: int) -> Attack | None:
    kind = attack_class(settings.kind)
    if kind.needs_grid and scene.feeder is None:
        raise ScenarioError(f"{settings.kind} needs a grid; give net= or source=")
    for channel in settings.channels:
        if channel not in scene.channels:
            cause = f"'{channel}' is unknown; {suggest(channel, scene.channels)}"
            raise ScenarioError.at(cause, key="channel")
        if channel not in scene.live_channels:
            cause = f"'{channel}' is not metered; add it to meters.channels"
            raise ScenarioError.at(cause, key="channel")
    meters = place(kind, settings, scene, random_stream(seed, "attack place", index))
    if not len(meters):
        return None
    return kind(settings, scene, meters, random_stream(seed, "attack", index))
