"""Running any method for a step: timed, on read-only readings, with its result checked."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from feederguard.arrays import BoolArray
from feederguard.errors import RunError
from feederguard.estimators.baselines import Oracle
from feederguard.estimators.protocol import Estimate, Knowledge, Readings
from feederguard.estimators.registry import METHODS

_VECTORS = {"vm_pu": float, "suspect": bool, "vm_low_pu": float, "vm_high_pu": float}


class Method:
    def __init__(self, name: str, knowledge: Knowledge) -> None:
        self.name, self.knowledge = name, knowledge
        self._estimator = METHODS.get(name)(knowledge)
        self.needs_liars = type(self._estimator) is Oracle
        self.step_ms = 0.0

    def step(self, readings: Readings, lying: BoolArray | None = None) -> Estimate:
        """``lying`` reaches the oracle and no other method."""
        if self.needs_liars:
            self._estimator.lying = lying
        for values in (readings.vm_pu, readings.p_mw, readings.q_mvar):
            values.flags.writeable = False
        started = time.perf_counter()
        estimate = self._estimator.step(readings)
        self.step_ms = 1000 * (time.perf_counter() - started)
        if not isinstance(estimate, Estimate):
            raise RunError(f"the method '{self.name}' must return an Estimate from step()")
        size, vectors = self.knowledge.feeder.size, {}
        for field, kind in _VECTORS.items():
            if (values := getattr(estimate, field)) is not None:
                vectors[field] = np.array(values, kind)
                if vectors[field].shape != (size,):
                    raise RunError(
                        f"the method '{self.name}' returned {field} of shape "
                        f"{vectors[field].shape} for {size} customers"
                    )
        return replace(estimate, **vectors)  # type: ignore[arg-type]
