"""One step of a study, as it is scored and stored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.devices.commands import Commands
from feederguard.steps import attributes as attr


@dataclass(frozen=True)
class MethodRecord:
    """What one method gave, per port."""

    vm_pu: FloatArray
    vm_low_pu: FloatArray
    vm_high_pu: FloatArray
    suspect: BoolArray
    suspicion: FloatArray
    inverter_suspect: BoolArray
    verdict: list[str | None]
    cause: list[str | None]
    unexplained: bool = False
    step_ms: float | None = None
    failed: bool = False
    findings: Sequence[str] = ()
    names_suspects: bool = False
    names_inverters: bool = False
    gives_voltages: bool = True

    @classmethod
    def from_outputs(cls, outputs: Mapping[attr.Attribute, Any]) -> MethodRecord:
        """From the attributes of an ``Estimator`` entity."""
        return cls(
            np.asarray(outputs[attr.VM_EST], float),
            np.asarray(outputs[attr.VM_LOW], float),
            np.asarray(outputs[attr.VM_HIGH], float),
            np.asarray(outputs[attr.SUSPECT], bool),
            np.asarray(outputs[attr.SUSPICION], float),
            np.asarray(outputs[attr.INVERTER_SUSPECT], bool),
            np.asarray(outputs[attr.VERDICT], object).tolist(),
            np.asarray(outputs[attr.CAUSE], object).tolist(),
            bool(outputs[attr.UNEXPLAINED]),
            **outputs[attr.DIAGNOSTICS],
        )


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
    """Rows of voltage, P and Q; their means, where the meters are said to average."""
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
    """Rows of voltage, P and Q."""
    methods: dict[str, MethodRecord]
    truth: Truth | None
    substation: FloatArray | None = None
    """The same rows as the substation meter read them."""


class Sink(Protocol):
    """Takes the steps of a study, in order of time."""

    def __call__(self, record: StepRecord, /) -> None: ...
