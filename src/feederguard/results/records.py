"""One step of a study, as it is scored and stored."""

from dataclasses import dataclass
from typing import Protocol

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.devices.commands import Commands
from feederguard.steps.estimators import JudgedEstimate


@dataclass(frozen=True)
class Orders:
    """What the operator has ordered."""

    commands: Commands
    tap_position: int = 0
    generation_share: float = 1.0


@dataclass(frozen=True)
class Truth:
    """What only a simulation knows, per port. The orders are those in force in this step."""

    values: FloatArray
    """A row for each channel; their means, where the meters are said to average."""
    momentary: FloatArray
    """The same without averaging."""
    attacked: BoolArray
    lying: BoolArray
    inverter_attacked: BoolArray
    curtailed_mw: float
    yielded_mw: float
    orders: Orders
    source_pu: FloatArray | None = None
    """Each source's voltage before any tap; ``None`` if that is its set-point."""
    substation: FloatArray | None = None
    angles_deg: FloatArray | None = None
    """The voltages' angles, where the intervals assume something of them."""

    @property
    def commands(self) -> Commands:
        return self.orders.commands


@dataclass(frozen=True)
class StepRecord:
    """What was reported in one step, what the methods made of it, and what was true."""

    time_s: float
    reported: FloatArray
    """A row for each channel."""
    methods: dict[str, JudgedEstimate]
    truth: Truth | None
    substation: FloatArray | None = None
    """Voltage, P and Q as the substation meter read them."""


class Sink(Protocol):
    """Takes the steps of a study, in order of time."""

    def __call__(self, record: StepRecord, /) -> None: ...
