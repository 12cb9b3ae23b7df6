"""The step of the estimators, and their estimates as signals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from feederguard.estimators.estimation import Estimation
from feederguard.estimators.guarantee import verdicts
from feederguard.estimators.method import Method
from feederguard.estimators.protocol import Estimate
from feederguard.scenario.models import Models
from feederguard.steps import attributes as attr
from feederguard.steps.attributes import Attribute
from feederguard.steps.base import Outputs, SignalTable, Step

PER_PORT: dict[str, tuple[Attribute, Any]] = {
    "vm_pu": (attr.VM_EST, np.nan),
    "vm_low_pu": (attr.VM_LOW, np.nan),
    "vm_high_pu": (attr.VM_HIGH, np.nan),
    "suspect": (attr.SUSPECT, False),
    "suspicion": (attr.SUSPICION, np.nan),
    "inverter_suspect": (attr.INVERTER_SUSPECT, False),
    "verdict": (attr.VERDICT, None),
    "cause": (attr.CAUSE, None),
}
"""An estimate's vectors: the attribute of each, and its value where a method does not give it."""
_OFFERS = {
    "names_suspects": "suspect",
    "names_inverters": "inverter_suspect",
    "gives_voltages": "vm_pu",
}
_OF_VOLTAGE = ("vm_pu", "vm_low_pu", "vm_high_pu", "verdict", "cause")


@dataclass(frozen=True)
class JudgedEstimate(Estimate):
    """An estimate with each port's verdict on the limits, and the time that it took."""

    verdict: np.ndarray | None = None
    step_ms: float | None = None

    def filled(self, name: str, size: int) -> np.ndarray:
        """One of the vectors, whether or not the method gives it."""
        values = getattr(self, name)
        return np.full(size, PER_PORT[name][1]) if values is None else values

    def as_signals(self, size: int) -> Outputs:
        diagnostics = {
            "step_ms": self.step_ms,
            "failed": bool(self.failed),
            "findings": list(self.findings),
            **{offer: getattr(self, name) is not None for offer, name in _OFFERS.items()},
        }
        vectors = {attribute: self.filled(name, size) for name, (attribute, _) in PER_PORT.items()}
        return vectors | {attr.UNEXPLAINED: bool(self.unexplained), attr.DIAGNOSTICS: diagnostics}

    @classmethod
    def from_signals(cls, signals: Outputs) -> JudgedEstimate:
        """The reverse of ``as_signals``. Somebody's own estimator may give only a few of them."""
        diagnostics = signals.get(attr.DIAGNOSTICS, {})
        fillers = [name for offer, name in _OFFERS.items() if not diagnostics.get(offer, True)]
        fields: dict[str, Any] = {
            name: np.asarray(signals[attribute], np.asarray(filler).dtype)
            for name, (attribute, filler) in PER_PORT.items()
            if attribute in signals and name not in fillers
        }
        return cls(
            **fields,
            unexplained=bool(signals.get(attr.UNEXPLAINED)),
            failed=bool(diagnostics.get("failed")),
            findings=tuple(diagnostics.get("findings", ())),
            step_ms=diagnostics.get("step_ms"),
        )


class EstimatorStep(Step):
    """Runs some methods on the same readings.

    ``ESTIMATES`` has what each of them gave, and the other outputs are those of the ``trusted``.
    """

    inputs = (*attr.REPORTED, *attr.COMMANDS, attr.LYING, *attr.SUBSTATION_MEASURED)
    outputs = (
        *(attribute for attribute, _ in PER_PORT.values()),
        attr.UNEXPLAINED,
        attr.DIAGNOSTICS,
        attr.ESTIMATES,
    )

    def __init__(self, models: Models, methods: Sequence[str], trusted: str | None) -> None:
        super().__init__(models.feeder)
        self.models, self._trusted = models, trusted
        self._estimation = Estimation(models.knowledge(), [*map(models.method, methods)])
        self.needs = (
            *attr.metered(attr.REPORTED, models.setup.meters.channels),
            *[attr.LYING] * any(method.needs_liars for method in self._estimation.methods),
            *attr.SUBSTATION_MEASURED * bool(models.substation_rows),
        )

    def use_channels(self, channels: Sequence[str]) -> None:
        """Start the methods anew, with other channels than the scenario's."""
        estimation, knowledge = self._estimation, self.models.knowledge()
        meters = knowledge.meters.model_copy(update={"channels": list(channels)})
        knowledge = replace(knowledge, meters=meters)
        estimation.methods = [Method(method.name, knowledge) for method in estimation.methods]

    def step(self, time_s: float, signals: SignalTable) -> Outputs:
        size, rows = self.customers, self.models.substation_rows
        estimates = self._estimation.step(
            time_s,
            signals.rows(attr.REPORTED, size),
            signals.commands(self.models.known_inverters),
            signals.rows(attr.SUBSTATION_MEASURED, rows) if rows else None,
            signals.flags(attr.LYING, size) if attr.LYING in self.needs else None,
        )
        judged = {
            method.name: self._judge(estimate, method.step_ms)
            for method, estimate in zip(self._estimation.methods, estimates, strict=True)
        }
        of_trusted = judged[self._trusted].as_signals(size) if self._trusted else {}
        return of_trusted | {attr.ESTIMATES: judged}

    def _judge(self, estimate: Estimate, step_ms: float) -> JudgedEstimate:
        limits, unknown = self.models.setup.limits, self.models.reality.unknown
        verdict = verdicts(estimate, limits.vm_min_pu, limits.vm_max_pu)
        fields = {name: getattr(estimate, name) for name in Estimate.__dataclass_fields__}
        fields["verdict"] = np.array(verdict, object) if any(verdict) else None
        if unknown.any():  # nobody can give a voltage for a customer of whom they do not know
            for name in _OF_VOLTAGE:
                if fields[name] is not None:
                    fields[name] = np.where(unknown, PER_PORT[name][1], fields[name])
        return JudgedEstimate(**fields, step_ms=step_ms)
