"""The keys of one ``[[attacks]]`` table, as an attack reads them."""

from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from feederguard._base.channels import CHANNELS
from feederguard._base.settings import Bus, FilePath, Settings, Word, fold


class AttackKeys(Settings):
    """Each key by itself. ``AttackSettings`` adds what depends on the attack's kind."""

    kind: Word
    """What the attack does."""
    meters: list[Bus] | None = Field(None, min_length=1)
    """The buses of the attacked meters."""
    inverters: list[Bus] | None = Field(None, min_length=1)
    """The buses of the attacked inverters, in an attack on inverters. `meters` does the same."""
    place: Literal["cluster", "random", "far-end"] | None = None
    """In place of a list: `cluster` (electrical neighbours), `random`, or `far-end` (the
    highest impedance to the source)."""
    count: int | None = Field(None, ge=0)
    """How many meters `place` or `worst-case` picks. Default: `estimation.max_attacked`."""
    among: list[Bus] | None = Field(None, min_length=1)
    """The buses from which `place` and `worst-case` choose. Default: all."""
    phases: list[Literal["a", "b", "c", "ab", "bc", "ca"]] | None = Field(None, min_length=1)
    """The attacked phases, on an unbalanced grid. Default: all ports of the attacked buses."""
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
    """For the kinds that grow or repeat."""
    delay_s: PositiveFloat | None = None
    """For the kinds that delay a signal."""
    limit: PositiveFloat | None = None
    """The size at which a `ramp` levels off."""
    table: FilePath | None = None
    """For `series`."""
    target: Word | None = None
    """The method that `worst-case` attacks."""
    trials: PositiveInt | None = None
    """How many lies `worst-case` tries in a step."""
    goal: Literal["error", "blame"] | None = None
    """What `worst-case` is after: the largest RMS `error`, or first of all `blame` on honest
    meters."""
    options: dict[str, Any] | None = None
    """Passed on to an attack of your own."""

    @property
    def named_buses(self) -> list[Bus] | None:
        """The buses that ``meters`` or ``inverters`` lists, or ``None`` if the attack is placed."""
        return self.meters if self.inverters is None else self.inverters

    @property
    def channels(self) -> list[str]:
        """The attacked channels."""
        names = [self.channel] if isinstance(self.channel, str) else self.channel or ["vm_pu"]
        return [fold(name) if fold(name) in CHANNELS else name for name in names]
