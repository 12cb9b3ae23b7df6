"""What an attack is given, and the class that every attack extends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard.attacks.keys import AttackKeys
from feederguard.devices.inverters.commissioned import Commands
from feederguard.devices.settings import LimitSettings
from feederguard.grid.feeder import Feeder
from feederguard.tables import TableOptions

REQUIRED: Any = object()
"""Stands for the default of a key that has none."""


@dataclass(frozen=True)
class Signals:
    """One step's signals, as they reach an attack. All arrays are read-only.

    Attributes:
        time_s: Seconds since the scenario's start.
        elapsed_s: Seconds since the attack's ``start_s``; negative before it.
        values: Shape (channels, ports), for every port of the grid. ``scene.channels`` names
            the rows: on meters ``vm_pu``, ``p_mw`` and ``q_mvar``, with consumption positive. NaN
            is no reading.
        commands: The operator's commands in force, if the attacker is connected to them.
        substation: V, P and Q of the substation meter, of shape (3, rows), or ``None`` without
            one. No attack can change them.
    """

    time_s: float
    elapsed_s: float
    values: FloatArray
    commands: Commands | None = None
    substation: FloatArray | None = None


class Replica(Protocol):
    """The attacker's own copy of the estimator that it means to fool."""

    def step(self, signals: Signals) -> tuple[FloatArray, BoolArray]:
        """Each port's estimated voltage, and whether it is a suspect. The step is remembered."""
        ...

    def copy(self) -> Replica:
        """An independent replica in the same state, on which a lie can be tried."""
        ...


class Excuse(NamedTuple):
    """A lie that only works if it is kept up: what to add to these ports' voltages in any step."""

    ports: IntArray
    added_pu: Callable[[Signals], FloatArray]


class Insight(Protocol):
    """What an insider knows of the estimation."""

    def replica(self, method: str) -> Replica:
        """A new instance of the method with this name."""
        ...

    def response(self, time_s: float, ports: IntArray, wary: bool) -> tuple[FloatArray, FloatArray]:
        """How least squares answers to the readings of these ports, given the substation's.

        Args:
            time_s: The time, on which the forecast's errors depend.
            ports: The ports whose meters are taken into account. Each has every live channel.
            wary: Whether loads are expected anywhere in their bounds, and not near the forecast.

        Returns:
            The precision matrix of the readings, port by port, and the gain from them to the
            estimated voltages at these ports.
        """
        ...

    def power_spread(self, time_s: float) -> FloatArray:
        """The standard deviation of the forecast of P and Q: shape (2, ports)."""
        ...

    def excuses(self, ports: IntArray, count: int) -> list[Excuse]:
        """Lies by ``count`` of the meters at these ports that imitate a wrong phase or tap."""
        ...

    def rehearsal(self, signals: Signals, steps: int, rng: np.random.Generator) -> list[Signals]:
        """Exact readings of further steps, in which the loads vary around the present ones."""
        ...


@dataclass(frozen=True)
class Scene:
    """What attacks may know of their surroundings. Without a grid, most of it is absent.

    Attributes:
        buses: The bus of each port. The ports of one bus are adjacent, and share a meter.
        channels: The names of the rows of ``Signals.values``.
        available: Which ports have something to attack.
        live_channels: The channels that carry a signal.
        max_attacked: M, the most meters that the estimators expect to lie.
        feeder: The true grid.
        insight: Makes what an insider knows of the estimation.
        limits: The permitted voltages.
        start: The date and time of the first step.
        tables: How the scenario's tables are to be read.
        trusted: Which ports belong to a meter that cannot be captured; ``None`` if none do.
    """

    buses: NDArray[Any]
    channels: Sequence[str]
    available: BoolArray
    live_channels: Sequence[str]
    max_attacked: int = 1
    feeder: Feeder | None = None
    insight: Callable[[], Insight] | None = None
    limits: LimitSettings = field(default_factory=LimitSettings)
    start: datetime | None = None
    tables: TableOptions = field(default_factory=TableOptions)
    trusted: BoolArray | None = None

    @cached_property
    def meter_of(self) -> IntArray:
        """The number of each port's meter, ascending from 0."""
        return np.cumsum(np.r_[False, self.buses[1:] != self.buses[:-1]])

    @property
    def phases(self) -> NDArray[Any] | None:
        """The phase of each port, or ``None`` unless the grid is unbalanced."""
        return None if self.feeder is None else self.feeder.phases

    def protected(self, acts_on: str) -> BoolArray:
        """The ports that no attack on ``acts_on`` can reach. Trust covers meters only."""
        if self.trusted is None or acts_on != "meters":
            return np.zeros(len(self.buses), bool)
        return self.trusted


class Attack:
    """The base of every attack: extend it and write ``falsify``.

    Start, stop and probability are handled outside. The package makes the instance.

    Args:
        settings: The keys of the attack's table.
        scene: The attack's surroundings.
        meters: The positions of the attacked ports. On a balanced grid a meter has one port.
        rng: A seeded generator that no other part of the run draws from.

    Attributes:
        meters: The attacked columns of ``Signals.values``. ``falsify`` may change them, to any
            but those of a trusted meter.
        channels: The attacked rows of ``Signals.values``.
        acts_on: ``meters``, or ``inverters`` for the fields of ``Controls``.
        keys: The optional scenario keys that apply, with their defaults. ``None`` admits all.
        needs_grid: Whether the attack is refused where there is no ``scene.feeder``.
        chooses_meters: If true and the scenario neither names nor places the meters, the attack
            gets all that it may choose from.
        everywhere: If true, ``count`` is by default all that can be attacked, and not M.

    Example:
        >>> import feederguard
        >>> class Flat(Attack):
        ...     def falsify(self, signals):
        ...         return np.ones_like(self.own(signals))
        >>> feederguard.register_attack("flat", Flat)
    """

    acts_on: ClassVar[str] = "meters"
    keys: ClassVar[dict[str, Any] | None] = None
    needs_grid: ClassVar[bool] = False
    chooses_meters: ClassVar[bool] = False
    everywhere: ClassVar[bool] = False

    def __init__(
        self,
        settings: AttackKeys,
        scene: Scene,
        meters: IntArray,
        rng: np.random.Generator,
    ) -> None:
        self.settings, self.scene, self.rng = settings, scene, rng
        self.meters = meters
        self.channels = np.array([scene.channels.index(c) for c in settings.channels], np.int64)
        self.prepare()

    def prepare(self) -> None:
        """Set up any state, before the first step.

        Raises:
            ScenarioError: If the attack's keys cannot work; ``check`` then reports it.
        """

    @property
    def value(self) -> float:
        """The key ``value``, or 0 where it is not given."""
        return self.settings.value or 0.0

    @property
    def chosen_count(self) -> int | None:
        """How many meters the attack is to choose for itself, or ``None`` if they are fixed."""
        settings = self.settings
        if not self.chooses_meters or settings.named_buses or settings.place:
            return None
        return self.scene.max_attacked if settings.count is None else settings.count

    def own(self, signals: Signals) -> FloatArray:
        """Copy the attacked part of a step's signals.

        Args:
            signals: The step.

        Returns:
            Shape (attacked channels, attacked ports).
        """
        return signals.values[np.ix_(self.channels, self.meters)]

    def falsify(self, signals: Signals) -> FloatArray:
        """Make up what is sent, in a step in which the attack acts.

        Args:
            signals: The step, as the attacks before this one left it.

        Returns:
            What to send in place of ``self.own(signals)``: an array of that shape, one row for
            all channels, or a number. NaN sends nothing.
        """
        raise NotImplementedError

    def observe(self, signals: Signals, sent: FloatArray) -> None:
        """See each step once it is over, whether or not the attack acted in it.

        Args:
            signals: The step, as it reached this attack.
            sent: What left the last attack, in the shape of ``signals.values``.
        """
