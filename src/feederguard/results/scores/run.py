"""The scores of summary.json, gathered step by step. docs/results.md defines them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from feederguard._base.channels import VM
from feederguard.devices.oscillation import Oscillation
from feederguard.results.assumptions import ASSUMPTIONS
from feederguard.results.case import Case
from feederguard.results.records import StepRecord, Truth
from feederguard.results.scores.method import GroundTruth, MethodScores, count, outside
from feederguard.scenario.file import Scenario
from feederguard.scenario.models import Models

HARM = ("violation_s", "curtailed_kwh", "tap_moves")
"""The feeder's scores in which a run is compared with its twin."""


def compare(run: Mapping[str, Any], twin: Mapping[str, Any]) -> dict[str, Any]:
    """The entries ``twin`` and ``harm``, from the summaries of a run and of its twin."""
    harm = {key: round(run["feeder"][key] - twin["feeder"][key], 9) for key in HARM}
    return {"twin": dict(twin["feeder"]), "harm": harm}


class FeederScores:
    """What happened to the grid."""

    def __init__(self, scenario: Scenario) -> None:
        self._limits, self._step_s = scenario.limits, scenario.time.step_s
        self._steps = self._violated_steps = self._tap_moves = self._tap_position = 0
        self._curtailed_mw = self._yielded_mw = 0.0
        self._lowest_pu, self._highest_pu = np.inf, -np.inf
        self._oscillation = Oscillation(self._step_s)

    def add(self, truth: Truth) -> None:
        lowest_pu, highest_pu = float(truth.values[VM].min()), float(truth.values[VM].max())
        limits = self._limits
        self._steps += 1
        self._violated_steps += lowest_pu < limits.vm_min_pu or highest_pu > limits.vm_max_pu
        self._lowest_pu = min(self._lowest_pu, lowest_pu)
        self._highest_pu = max(self._highest_pu, highest_pu)
        self._curtailed_mw += truth.curtailed_mw
        self._yielded_mw += truth.yielded_mw
        self._tap_moves += abs(truth.orders.tap_position - self._tap_position)
        self._tap_position = truth.orders.tap_position
        self._oscillation.add(truth.momentary[VM])

    def summary(self) -> dict[str, Any]:
        scores = {
            "violation_s": round(self._violated_steps * self._step_s, 9),
            "curtailed_kwh": self._curtailed_mw * self._step_s / 3.6,
            "yielded_kwh": self._yielded_mw * self._step_s / 3.6,
            "tap_moves": self._tap_moves,
            "vm_min_pu": self._lowest_pu,
            "vm_max_pu": self._highest_pu,
            "oscillation_pu": float(self._oscillation.amplitude_pu),
        }
        return scores if self._steps else dict.fromkeys(scores)


class AssumptionMonitor:
    """Holds each step's truth against what the estimators were told."""

    def __init__(self, models: Models) -> None:
        self._case, self._steps = Case(models), 0
        self._tested = [a for a in ASSUMPTIONS if a.spans != "run"]
        self._broken_until = {
            a.name: np.inf for a in ASSUMPTIONS if a.spans == "run" and a.is_broken(self._case)
        }

    def broken(self, time_s: float, truth: Truth) -> list[str]:
        """The names of the assumptions that this step breaks."""
        self._case.advance(time_s, truth)
        for assumption in self._tested:
            if assumption.is_broken(self._case):
                lasts = self._case.window if assumption.spans == "moment" else 1
                self._broken_until[assumption.name] = self._steps + lasts
        self._steps += 1
        return [name for name, step in self._broken_until.items() if self._steps <= step]


class Scores:
    """A sink that needs the same memory however long the run."""

    def __init__(
        self,
        scenario: Scenario,
        models: Models,
        *,
        has_truth: bool,
        methods: Sequence[str] | None = None,
    ) -> None:
        self._scenario, self._feeder, self._has_truth = scenario, models.feeder, has_truth
        self._methods = {
            name: MethodScores(self._feeder, scenario.limits)
            for name in (scenario.methods if methods is None else methods)
        }
        self._of_feeder = FeederScores(scenario)
        self._assumptions = AssumptionMonitor(models) if has_truth else None
        self._broken: Counter[str] = Counter()
        self._metered = self._feeder.any_by_meter(models.metered)
        self._silent_steps = np.zeros(len(self._metered), np.int64)
        self._ever_lying, self._ever_attacked = np.zeros((2, len(self._metered)), bool)
        self.steps = self._most_lying = 0

    def __call__(self, step: StepRecord) -> None:
        reporting = self._feeder.any_by_meter(~np.isnan(step.reported[VM]))
        self._silent_steps += self._metered > reporting
        truth = self._ground_truth(step.time_s, step.truth, reporting) if step.truth else None
        for name, estimate in step.methods.items():
            self._methods[name].add(estimate, truth)
        self.steps += 1

    def _ground_truth(self, time_s: float, truth: Truth, reporting: np.ndarray) -> GroundTruth:
        by_meter = self._feeder.any_by_meter
        lying, inverter_attacked = by_meter(truth.lying), by_meter(truth.inverter_attacked)
        broken = self._assumptions.broken(time_s, truth) if self._assumptions else []
        self._broken.update(broken)
        self._of_feeder.add(truth)
        self._ever_lying |= lying
        self._ever_attacked |= inverter_attacked
        self._most_lying = max(self._most_lying, count(lying))
        return GroundTruth(
            time_s,
            truth.values[VM],
            outside(truth.values[VM], self._scenario.limits),
            lying,
            ~by_meter(truth.attacked),
            reporting | lying,
            inverter_attacked,
            assumptions_hold=not broken,
        )

    def summary(self) -> dict[str, Any]:
        """The entries of summary.json that the steps decide. Before any, it names every score."""
        methods, silent = self._methods, np.flatnonzero(self._silent_steps)
        attack = {
            "lying_meters": count(self._ever_lying),
            "most_lying_at_once": self._most_lying,
            "attacked_inverters": count(self._ever_attacked),
        }
        awaits_twin = self._has_truth and self._scenario.twin and not self.steps
        return {
            "steps": self.steps,
            "customers": self._feeder.meter_count,
            "ports": self._feeder.size,
            "feeder": self._of_feeder.summary(),
            **({"harm": dict.fromkeys(HARM)} if awaits_twin else {}),
            "attack": attack if self._has_truth else None,
            "broken_assumptions": dict(self._broken) if self._has_truth else None,
            "methods": {name: m.summary(self._has_truth) for name, m in methods.items()},
            "findings": {name: m.findings.sentences for name, m in methods.items()},
            "causes": {name: m.findings.causes for name, m in methods.items()},
            "silent_meters": [
                {
                    "bus": self._feeder.meter_buses.item(meter),
                    "steps": self._silent_steps.item(meter),
                }
                for meter in silent
            ],
            "roc": {name: curve for name, m in methods.items() if (curve := m.ranking.curve)},
        }
