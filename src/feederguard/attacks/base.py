"""What an attack is given, and the class that every attack extends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from feederguard.arrays import BoolArray, FloatArray, IntArray
from feederguard.devices.inverters import Commands
from feederguard.devices.settings import LimitSettings
from feederguard.grid.feeder import Feeder
from feederguard.tables import TableOptions

if TYPE_CHECKING:
    from datetime import datetime

    from feederguard.attacks.settings import AttackSettings

REQUIRED: Any = object()
"""Stands for the default of a key that has none."""


@dataclass(frozen=True)
class Signals:
    """One step's signals, as they reach an attack. Read-only."""

    time_s: float
    elapsed_s: float
    """Since the attack's ``start_s``."""
    values: FloatArray
    """Shape (channels, meters), for every meter."""
    commands: Commands | None = None


class Replica(Protocol):
    """The attacker's own copy of the estimator that it means to fool."""

    def advance(self, time_s: float, values: FloatArray, commands: Commands | None) -> FloatArray:
        """Estimate the voltages, and remember the step."""
        ...

    def probe(self, time_s: float, values: FloatArray, commands: Commands | None) -> FloatArray:
        """Estimate the voltages, and forget the step."""
        ...


class Insight(Protocol):
    """What an insider knows of the estimation."""

    def replica(self, method: str) -> Replica: ...

    def response(self, time_s: float) -> tuple[FloatArray, FloatArray]:
        """For least squares on the readings, meter by meter: their precision matrix, and the
        gain from them to the estimated voltages."""
        ...

    def power_spread(self, time_s: float) -> FloatArray:
        """The standard deviation of the forecast of P and Q: shape (2, customers)."""
        ...


@dataclass(frozen=True)
class Scene:
    """What attacks may know of their surroundings. Without a grid, most of it is absent."""

    buses: IntArray
    channels: Sequence[str]
    available: BoolArray
    """Which buses have something to attack."""
    live_channels: Sequence[str]
    """The channels that carry a signal."""
    max_attacked: int = 1
    feeder: Feeder | None = None
    insight: Callable[[], Insight] | None = None
    limits: LimitSettings = field(default_factory=LimitSettings)
    start: datetime | None = None
    tables: TableOptions = field(default_factory=TableOptions)


class Attack:
    """Extend this and write ``falsify``. Start, stop and probability are handled outside."""

    acts_on: ClassVar[str] = "meters"
    """``meters``, or ``inverters`` for the fields of ``Controls``."""
    keys: ClassVar[dict[str, Any] | None] = None
    """The optional scenario keys that apply, with their defaults. ``None`` admits all."""
    needs_grid: ClassVar[bool] = False
    chooses_meters: ClassVar[bool] = False
    """If the scenario names no meters, the attack gets every available one to choose from."""

    def __init__(
        self,
        settings: AttackSettings,
        scene: Scene,
        meters: IntArray,
        rng: np.random.Generator,
    ) -> None:
        self.settings, self.scene, self.rng = settings, scene, rng
        self.meters = meters
        """Positions of the attacked meters."""
        self.channels = np.array([scene.channels.index(c) for c in settings.channels], np.int64)
        """Positions of the attacked channels."""
        self.prepare()

    def prepare(self) -> None:
        """Set up any state, before the first step."""

    @property
    def value(self) -> float:
        return self.settings.value or 0.0

    def own(self, signals: Signals) -> FloatArray:
        """A copy of the attacked channels of the attacked meters."""
        return signals.values[np.ix_(self.channels, self.meters)]

    def falsify(self, signals: Signals) -> FloatArray:
        """Return what to send in place of ``self.own(signals)``."""
        raise NotImplementedError

    def observe(self, signals: Signals, sent: FloatArray) -> None:
        """See each step once it is over, active or not. ``sent`` is what left the attacker."""
