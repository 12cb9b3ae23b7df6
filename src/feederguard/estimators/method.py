"""Any estimator behind one guard: its steps are timed, and its results checked."""

from __future__ import annotations

import copy
import time
from dataclasses import fields, replace
from typing import Any

import numpy as np

from feederguard._base.arrays import BoolArray
from feederguard.errors import RunError
from feederguard.estimators.baselines.least_squares import Oracle
from feederguard.estimators.protocol import Estimate, Estimator, Knowledge, Readings
from feederguard.estimators.registry import METHODS

_NUMBERS = ("vm_pu", "vm_low_pu", "vm_high_pu", "suspicion")
_MARKS = ("suspect", "inverter_suspect", "inconsistent_at")


def copy_estimator(estimator: Estimator, knowledge: Knowledge) -> Estimator:
    """An independent estimator in the same state. Only what is read-only is shared."""
    if callable(own := getattr(estimator, "copy", None)):
        return own()
    feeder = knowledge.feeder
    shared = [knowledge, *(getattr(knowledge, field.name) for field in fields(knowledge))]
    shared += vars(feeder).values()
    return copy.deepcopy(estimator, {id(part): part for part in shared})


class Method:
    """A named estimator, whose results are checked and whose steps are timed.

    Attributes:
        gives_intervals: Which ports get an interval; None until a plug-in that does not say has
            made a step.
        needs_liars: Whether this is the oracle.
        step_ms: How long the last step took.
    """

    def __init__(self, name: str, knowledge: Knowledge) -> None:
        self.name, self.knowledge = name, knowledge
        self._estimator = METHODS.get(name)(knowledge)
        self.needs_liars = type(self._estimator) is Oracle
        self.step_ms = 0.0
        self._gives_voltages = True
        self.gives_intervals: BoolArray | None = None
        if (declared := getattr(self._estimator, "gives_intervals", None)) is not None:
            if np.ndim(declared) == 0:
                declared = np.full(knowledge.feeder.size, declared)
            self.gives_intervals = self._marks("gives_intervals", declared)

    def copy(self) -> Method:
        """The method in the same state, which goes on independently."""
        twin = copy.copy(self)
        twin._estimator = copy_estimator(self._estimator, self.knowledge)
        return twin

    def step(self, readings: Readings, lying: BoolArray | None = None) -> Estimate:
        """The checked estimate. Only a pure detector has no ``vm_pu``; a failed step has NaN.

        ``lying`` reaches the oracle and no other method.
        """
        if self.needs_liars and lying is not None:
            self._estimator.lying = lying
        started = time.perf_counter()
        estimate = self._estimator.step(readings)
        self.step_ms = 1000 * (time.perf_counter() - started)
        if not isinstance(estimate, Estimate):
            raise RunError(f"the method '{self.name}' must return an Estimate from step()")
        estimate = self._checked(estimate)
        if self.gives_intervals is None:
            ends = estimate.vm_low_pu, estimate.vm_high_pu
            self.gives_intervals = np.full(
                self.knowledge.feeder.size, all(end is not None for end in ends)
            )
        return estimate

    def _checked(self, estimate: Estimate) -> Estimate:
        given = {k: v for k, v in vars(estimate).items() if v is not None}
        if not (estimate.failed or given.keys() & {*_NUMBERS, "suspect", "inverter_suspect"}):
            raise RunError(
                f"the method '{self.name}' returned an empty Estimate; "
                "give vm_pu, suspect or suspicion"
            )
        checked: dict[str, Any] = {k: self._vector(k, given[k]) for k in _NUMBERS if k in given}
        checked |= {k: self._marks(k, given[k]) for k in _MARKS if k in given}
        if "cause" in given:
            checked["cause"] = self._vector("cause", given["cause"], object)
        if not estimate.failed:
            self._gives_voltages = "vm_pu" in given
        elif self._gives_voltages:
            checked.setdefault("vm_pu", np.full(self.knowledge.feeder.size, np.nan))
        findings = estimate.findings or ()
        checked["findings"] = (findings,) if isinstance(findings, str) else (*map(str, findings),)
        return replace(estimate, **checked)

    def _vector(self, field: str, values: Any, kind: type = float) -> np.ndarray:
        size = self.knowledge.feeder.size
        try:
            vector: np.ndarray = np.array(values, kind)
        except (TypeError, ValueError) as error:
            raise RunError(
                f"the method '{self.name}' returned {field} that is no array of numbers: {error}"
            ) from error
        if vector.shape != (size,):
            noun = "customers" if self.knowledge.feeder.balanced else "ports"
            raise RunError(
                f"the method '{self.name}' returned {field} of shape {vector.shape} "
                f"for {size} {noun}"
            )
        return vector

    def _marks(self, field: str, values: Any) -> BoolArray:
        if isinstance(values, np.ndarray) and values.dtype.kind == "b":
            return self._vector(field, values, bool)
        vector = self._vector(field, values)
        if (other := (vector != 0) & (vector != 1)).any():
            raise RunError(
                f"the method '{self.name}' returned {field} with the value {vector[other][0]:g}; "
                f"{field} takes True or False, and a probability or score belongs in suspicion"
            )
        return vector == 1
