"""Attacks on telemetry that need no knowledge of the grid."""

from collections import deque
from itertools import cycle
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.attacks.base import REQUIRED, Attack, Signals
from feederguard.errors import ScenarioError
from feederguard.grid.settings import GRACE_S
from feederguard.tables import Buses, read_series


class _Plain(Attack):
    keys: ClassVar[dict[str, Any]] = {"channel": "vm_pu"}


class _Sized(Attack):
    keys: ClassVar[dict[str, Any]] = {**_Plain.keys, "value": REQUIRED}


class Bias(_Sized):
    """Adds `value`."""

    def falsify(self, signals: Signals) -> FloatArray:
        return self.own(signals) + self.value


class Ramp(Attack):
    """Adds `value` for every `period_s` since the start, without end unless `limit` is set."""

    keys: ClassVar[dict[str, Any]] = {**_Sized.keys, "period_s": 3600.0, "limit": None}

    def falsify(self, signals: Signals) -> FloatArray:
        added = self.value * signals.elapsed_s / (self.settings.period_s or 1)
        limit = self.settings.limit or np.inf
        return self.own(signals) + np.clip(added, -limit, limit)


class Sine(Attack):
    """Adds a sine of amplitude `value` and period `period_s`, which starts at zero."""

    keys: ClassVar[dict[str, Any]] = {**_Sized.keys, "period_s": 600.0}

    def falsify(self, signals: Signals) -> FloatArray:
        turns = signals.elapsed_s / (self.settings.period_s or 1)
        return self.own(signals) + self.value * np.sin(2 * np.pi * turns)


class Scale(_Sized):
    """Multiplies by `value`."""

    def falsify(self, signals: Signals) -> FloatArray:
        return self.own(signals) * self.value


class Noise(_Sized):
    """Adds Gaussian noise of standard deviation `value`."""

    def falsify(self, signals: Signals) -> FloatArray:
        own = self.own(signals)
        return own + self.value * self.rng.standard_normal(own.shape)


class Freeze(_Plain):
    """Repeats the reading of the attack's first step."""

    _frozen: FloatArray | None = None

    def falsify(self, signals: Signals) -> FloatArray:
        if self._frozen is None:
            self._frozen = self.own(signals)
        return self._frozen


class Dropout(_Plain):
    """Sends nothing."""

    def falsify(self, signals: Signals) -> FloatArray:
        return np.full_like(self.own(signals), np.nan)


class Swap(_Plain):
    """Each meter sends the readings of the next in the list, and the last those of the first. A
    port takes the same phase of that meter, if it has one."""

    def prepare(self) -> None:
        owners, phases = self.scene.meter_of[self.meters], self.scene.phases
        groups = np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1)
        if len(groups) < 2:
            raise ScenarioError("swap needs at least two meters")
        phase = np.zeros(len(owners)) if phases is None else phases[self.meters]
        self._taken_from: list[int] = []
        for own, other in zip(groups, [*groups[1:], groups[0]], strict=True):
            alike = dict(zip(phase[other], other, strict=True))
            in_turn = zip(own, cycle(other))
            self._taken_from += [alike.get(phase[port], fallback) for port, fallback in in_turn]

    def falsify(self, signals: Signals) -> FloatArray:
        return self.own(signals)[:, self._taken_from]


class Delay(Attack):
    """Sends the reading of `delay_s` ago, or the oldest that there is."""

    keys: ClassVar[dict[str, Any]] = {**_Plain.keys, "delay_s": REQUIRED}

    def prepare(self) -> None:
        self._delay_s = self.settings.delay_s or 0.0
        self._tape: deque[tuple[float, FloatArray]] = deque()

    def _rewind(self, time_s: float) -> None:
        while len(self._tape) > 1 and self._tape[1][0] <= time_s - self._delay_s + GRACE_S:
            self._tape.popleft()

    def observe(self, signals: Signals, sent: FloatArray) -> None:
        self._tape.append((signals.time_s, self.own(signals)))
        self._rewind(signals.time_s)

    def falsify(self, signals: Signals) -> FloatArray:
        self._rewind(signals.time_s)
        return self._tape[0][1] if self._tape else self.own(signals)


class Replay(Attack):
    """Records the `period_s` before the start, and plays that in a loop."""

    keys: ClassVar[dict[str, Any]] = {**_Plain.keys, "period_s": 600.0}

    def prepare(self) -> None:
        if self.settings.start_s <= 0:
            raise ScenarioError("replay has nothing to play: start_s must be above 0")
        self._period_s = min(self.settings.period_s or 1, self.settings.start_s)
        self._times_s: list[float] = []
        self._tape: list[FloatArray] = []

    def observe(self, signals: Signals, sent: FloatArray) -> None:
        into_tape_s = signals.elapsed_s + self._period_s
        if signals.elapsed_s < -GRACE_S:
            if into_tape_s <= GRACE_S:  # only the last reading up to the tape's start is needed
                self._times_s, self._tape = [], []
            self._times_s.append(into_tape_s)
            self._tape.append(self.own(signals))

    def falsify(self, signals: Signals) -> FloatArray:
        if not self._tape:
            return self.own(signals)
        into_tape_s = (signals.elapsed_s + GRACE_S) % self._period_s
        return self._tape[max(int(np.searchsorted(self._times_s, into_tape_s, "right")) - 1, 0)]


class Series(Attack):
    """Sends the values of `table`, each until the next. Where it has none, the reading passes."""

    keys: ClassVar[dict[str, Any]] = {**_Plain.keys, "table": REQUIRED}

    def prepare(self) -> None:
        scene, count = self.scene, len(self.scene.buses)
        unnamed = Buses(scene.buses, [""] * count, np.full(count, np.nan))
        buses = scene.feeder.table_buses if scene.feeder else unnamed
        table = read_series(Path(str(self.settings.table)), buses, scene.tables)
        columns = [table.values.get(c, table.values.get("value")) for c in self.settings.channels]
        if any(column is None for column in columns):
            raise ScenarioError(
                f"{self.settings.table}: needs a column 'value', or one for each of "
                + ", ".join(self.settings.channels)
            )
        self._values = np.array(columns)[:, :, self.meters]
        if np.isnan(self._values).all():
            raise ScenarioError(f"{self.settings.table}: has no value for the attacked meters")
        self._times_s = table.time_s - table.seconds_at(scene.start)
        for row in range(1, len(self._times_s)):
            gap = np.isnan(self._values[:, row])
            self._values[:, row][gap] = self._values[:, row - 1][gap]

    def falsify(self, signals: Signals) -> FloatArray:
        row = np.searchsorted(self._times_s, signals.time_s + GRACE_S, "right") - 1
        own = self.own(signals)
        return (
            own if row < 0 else np.where(np.isnan(self._values[:, row]), own, self._values[:, row])
        )
