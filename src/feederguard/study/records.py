"""One step of a study, as it is scored and stored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from feederguard.arrays import BoolArray, FloatArray
from feederguard.devices.inverters import Commands
from feederguard.simulators import attributes as attr


@dataclass(frozen=True)
class MethodRecord:
    vm_pu: FloatArray
    vm_low_pu: FloatArray
    vm_high_pu: FloatArray
    suspect: BoolArray
    verdict: list[str | None]
    unexplained: bool
    step_ms: float
    failed: bool
    names_suspects: bool

    @classmethod
    def from_outputs(cls, outputs: Mapping[attr.Attribute, Any]) -> MethodRecord:
        """From the attributes of an ``Estimator`` entity."""
        return cls(
            np.asarray(outputs[attr.VM_EST], float),
            np.asarray(outputs[attr.VM_LOW], float),
            np.asarray(outputs[attr.VM_HIGH], float),
            np.asarray(outputs[attr.SUSPECT], bool),
            list(outputs[attr.VERDICT]),
            outputs[attr.UNEXPLAINED],
            **outputs[attr.DIAGNOSTICS],
        )


@dataclass(frozen=True)
class Truth:
    """What only a simulation knows. The operator's orders are those in force in this step."""

    values: FloatArray
    """Rows of voltage, P and Q."""
    attacked: BoolArray
    lying: BoolArray
    curtailed_mw: float
    commands: Commands
    tap_position: int
    generation_share: float


@dataclass(frozen=True)
class StepRecord:
    time_s: float
    reported: FloatArray
    """Rows of voltage, P and Q."""
    methods: dict[str, MethodRecord]
    truth: Truth | None


class Sink(Protocol):
    def __call__(self, record: StepRecord, /) -> None: ...
