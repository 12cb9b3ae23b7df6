"""One ``[[attacks]]`` table of a scenario."""

from __future__ import annotations

from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from feederguard.attacks.base import REQUIRED
from feederguard.attacks.kinds import attack_class
from feederguard.devices.settings import CHANNELS
from feederguard.settings import FilePath, Settings, Word, fold

_OF_SOME_KINDS = ("channel", "value", "period_s", "delay_s", "limit", "table", "target", "trials")


class AttackSettings(Settings):
    """An attack on some meters or inverters."""

    kind: Word
    """What the attack does."""
    meters: list[int] | None = Field(None, min_length=1)
    """The attacked buses."""
    place: Literal["cluster", "random", "far-end"] | None = None
    """In place of `meters`: `cluster` (electrical neighbours), `random`, or `far-end` (the
    highest impedance to the slack)."""
    count: int | None = Field(None, ge=0)
    """How many meters `place` picks. Default: `estimation.max_attacked`."""
    channel: str | list[str] | None = None
    """`vm_pu`, `p_mw` or `q_mvar`, or a list of them."""
    value: float | None = Field(None, allow_inf_nan=True)
    """The attack's size, in the channel's unit."""
    start_s: NonNegativeFloat = 0.0
    """The attack acts from this time on."""
    stop_s: PositiveFloat | None = None
    """The attack acts before this time."""
    probability: float = Field(1.0, ge=0, le=1)
    """The chance that the attack acts in a step."""
    period_s: PositiveFloat | None = None
    """For `ramp`, `sine` and `replay`."""
    delay_s: PositiveFloat | None = None
    """For `delay`."""
    limit: PositiveFloat | None = None
    """The size at which a `ramp` levels off."""
    table: FilePath | None = None
    """For `series`."""
    target: Word | None = None
    """The method that `worst-case` attacks."""
    trials: PositiveInt | None = None
    """How many lies `worst-case` tries in a step."""
    options: dict[str, Any] | None = None
    """Passed on to an attack of your own."""

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_kind(cls, data: Any) -> Any:
        if not isinstance(data, dict) or not isinstance(data.get("kind"), str):
            return data
        keys = attack_class(fold(data["kind"])).keys or {}
        return {key: value for key, value in keys.items() if value is not REQUIRED} | data

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        kind = attack_class(self.kind)
        problems = []
        if kind.keys is not None:
            for key in (*_OF_SOME_KINDS, "options"):
                given = getattr(self, key) is not None
                if given and key not in kind.keys:
                    problems.append(f"{key} does not apply to {self.kind}")
                elif not given and kind.keys.get(key) is REQUIRED:
                    problems.append(f"{self.kind} needs {key}")
        if self.meters is None:
            if self.place is None and self.count is None and not kind.chooses_meters:
                problems.append("give meters, or place and count")
        elif self.place is not None or self.count is not None:
            problems.append("give either meters, or place and count")
        elif len(set(self.meters)) < len(self.meters):
            problems.append("meters names a bus twice")
        if self.stop_s is not None and self.stop_s <= self.start_s:
            problems.append("stop_s must be after start_s")
        if problems:
            raise ValueError("; ".join(problems))
        return self

    @property
    def defaulted_keys(self) -> list[str]:
        """The keys that hold their kind's default."""
        defaults = attack_class(self.kind).keys or {}
        return [key for key, default in defaults.items() if getattr(self, key) == default]

    @property
    def channels(self) -> list[str]:
        names = [self.channel] if isinstance(self.channel, str) else self.channel or ["vm_pu"]
        return [fold(name) if fold(name) in CHANNELS else name for name in names]
