"""The scores of summary.json, gathered step by step. docs/results.md defines them."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from feederguard.arrays import BoolArray, FloatArray
from feederguard.devices.settings import LimitSettings
from feederguard.estimators.intervals import ROUNDING, has_intervals
from feederguard.estimators.power_range import net_power_range
from feederguard.estimators.protocol import VM_POSSIBLE_PU, Knowledge
from feederguard.study.records import MethodRecord, StepRecord, Truth
from feederguard.study.scenario import Scenario

_VERDICTS = ("safe", "violated", "undecided")
_LARGEST_ERROR_PU = 1e12  # an infinite error counts as this, so that JSON can hold the scores
# Widths are counted in bins 0.1% wide, so a median takes no more memory in a long run.
_WIDTH_EDGES_PU = np.geomspace(1e-9, 2, 21_500)


def _outside(vm_pu: FloatArray, limits: LimitSettings) -> BoolArray:
    return (vm_pu < limits.vm_min_pu) | (vm_pu > limits.vm_max_pu)


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


class _MethodScores:
    def __init__(self, limits: LimitSettings) -> None:
        self._limits = limits
        self._count: Counter[str] = Counter()
        self._squares = self._largest = self._later_ms = self._first_ms = 0.0
        self._widths = np.zeros(len(_WIDTH_EDGES_PU) + 1, np.int64)
        self._attack_s: float | None = None
        self._delay_s: float | None = None

    def add(self, step: StepRecord, record: MethodRecord, assumptions_hold: bool) -> None:
        count = self._count
        if count["steps"]:
            self._later_ms += record.step_ms
        else:
            self._first_ms = record.step_ms
        alarm = _outside(record.vm_pu, self._limits)
        count["steps"] += 1
        count["alarms"] += int(alarm.sum())
        count["unestimated"] += int(np.isnan(record.vm_pu).sum())
        count["failed_steps"] += record.failed
        count["unexplained_steps"] += record.unexplained
        count["inconsistent_steps"] += record.verdict[0] == "inconsistent"
        count["has_intervals"] |= record.verdict[0] is not None
        count["names_suspects"] |= record.names_suspects
        count["accusations"] += int(record.suspect.sum())
        if record.verdict[0] is not None:
            for verdict in _VERDICTS:
                count[f"{verdict}_verdicts"] += record.verdict.count(verdict)
            width = record.vm_high_pu - record.vm_low_pu
            np.add.at(self._widths, np.searchsorted(_WIDTH_EDGES_PU, width[width >= 0]), 1)
        if step.truth:
            self._compare(record, step.truth, alarm, assumptions_hold)
            self._judge_suspects(step, record, step.truth)

    def _compare(
        self, record: MethodRecord, truth: Truth, alarm: BoolArray, assumptions_hold: bool
    ) -> None:
        count, vm_pu = self._count, truth.values[0]
        error = np.minimum(np.abs(record.vm_pu - vm_pu), _LARGEST_ERROR_PU)
        error = error[~np.isnan(error)]
        self._squares += float(error @ error)
        self._largest = max(self._largest, float(error.max(initial=0)))
        violation = _outside(vm_pu, self._limits)
        misses = int(((vm_pu < record.vm_low_pu) | (vm_pu > record.vm_high_pu)).sum())
        count["errors"] += len(error)
        count["false_alarms"] += int((alarm & ~violation).sum())
        count["missed_violations"] += int((violation & ~alarm).sum())
        count["bound_misses"] += misses
        count["bound_misses_within_assumptions"] += assumptions_hold * (
            len(vm_pu) if record.verdict[0] == "inconsistent" else misses
        )

    def _judge_suspects(self, step: StepRecord, record: MethodRecord, truth: Truth) -> None:
        liars = truth.lying
        caught = int((record.suspect & liars).sum())
        self._count["liars"] += int(liars.sum())
        self._count["caught"] += caught
        self._count["honest"] += int((~truth.attacked).sum())
        self._count["wronged"] += int((record.suspect & ~truth.attacked).sum())
        if self._attack_s is None and liars.any():
            self._attack_s = step.time_s
        if self._delay_s is None and self._attack_s is not None and caught:
            self._delay_s = round(step.time_s - self._attack_s, 9)

    def _median_width(self) -> float | None:
        if not self._widths.any():
            return None
        bin_ = int(np.searchsorted(self._widths.cumsum(), self._widths.sum() / 2))
        return float(_WIDTH_EDGES_PU[max(bin_ - 1, 0) : bin_ + 1].mean())

    def summary(self, has_truth: bool) -> dict[str, Any]:
        count = self._count
        accuses, bounded = count["names_suspects"], count["has_intervals"]
        mean_square = _ratio(self._squares, count["errors"])

        def counted(key: str, applies: object = True) -> int | None:
            return int(count[key]) if applies else None

        def share(part: str, whole: float) -> float | None:
            return _ratio(count[part], whole) if accuses else None

        return {
            "rmse_pu": None if mean_square is None else mean_square**0.5,
            "max_error_pu": None if mean_square is None else self._largest,
            "false_alarms": counted("false_alarms", has_truth),
            "missed_violations": counted("missed_violations", has_truth),
            "precision": share("caught", count["caught"] + count["wronged"]),
            "recall": share("caught", count["liars"]),
            "detection_delay_s": self._delay_s,
            "honest_accused_share": share("wronged", count["honest"]),
            "bound_misses": counted("bound_misses", has_truth and self._widths.any()),
            "bound_misses_within_assumptions": counted(
                "bound_misses_within_assumptions", has_truth and self._widths.any()
            ),
            "median_width_pu": self._median_width(),
            **{f"{v}_verdicts": counted(f"{v}_verdicts", bounded) for v in _VERDICTS},
            "alarms": counted("alarms"),
            "accusations": counted("accusations", accuses),
            "unestimated": counted("unestimated"),
            "unexplained_steps": counted("unexplained_steps"),
            "inconsistent_steps": counted("inconsistent_steps", bounded),
            "failed_steps": counted("failed_steps"),
            "ms_per_step": _ratio(self._later_ms, max(count["steps"] - 1, 0)) or self._first_ms,
        }


class Scores:
    """A sink that needs the same memory however long the run."""

    def __init__(self, scenario: Scenario, knowledge: Knowledge, *, has_truth: bool) -> None:
        self._scenario, self._knowledge, self._has_truth = scenario, knowledge, has_truth
        self._methods = {name: _MethodScores(scenario.limits) for name in scenario.methods}
        self.steps = self._violated_steps = self._tap_moves = self._tap_position = 0
        self._curtailed_mw = 0.0
        self._vm_range = np.inf, -np.inf
        self._broken: Counter[str] = Counter()
        self._covered = has_intervals(knowledge.feeder)

    def __call__(self, step: StepRecord) -> None:
        broken = self._broken_assumptions(step.truth) if step.truth else []
        self._broken.update(broken)
        for name, record in step.methods.items():
            self._methods[name].add(step, record, not broken)
        self.steps += 1
        if truth := step.truth:
            vm_pu = truth.values[0]
            self._violated_steps += bool(_outside(vm_pu, self._scenario.limits).any())
            self._curtailed_mw += truth.curtailed_mw
            self._tap_moves += abs(truth.tap_position - self._tap_position)
            self._tap_position = truth.tap_position
            self._vm_range = (
                min(self._vm_range[0], vm_pu.min()),
                max(self._vm_range[1], vm_pu.max()),
            )

    def _broken_assumptions(self, truth: Truth) -> list[str]:
        estimation, vm_pu = self._scenario.estimation, truth.values[0]
        low, high = net_power_range(self._knowledge, truth.commands)
        excess = np.maximum(low - truth.values[1:].T, truth.values[1:].T - high)
        wrong_model = estimation.impedance_error > estimation.impedance_tolerance
        possible = VM_POSSIBLE_PU[0] <= vm_pu.min() and vm_pu.max() <= VM_POSSIBLE_PU[1]
        tests = {
            "too_many_liars": truth.lying.sum() > estimation.max_attacked,
            "power_outside_bounds": (excess[self._covered] > ROUNDING).any(),
            "impedance_outside_tolerance": wrong_model,
            "voltage_outside_range": not possible,
        }
        return [name for name, broken in tests.items() if broken]

    def summary(self) -> dict[str, Any]:
        step_s, known = self._scenario.time.step_s, self._has_truth and self.steps
        feeder = {
            "violation_s": round(self._violated_steps * step_s, 9),
            "curtailed_kwh": self._curtailed_mw * step_s / 3.6,
            "tap_moves": self._tap_moves,
            "vm_min_pu": float(self._vm_range[0]),
            "vm_max_pu": float(self._vm_range[1]),
        }
        return {
            "steps": self.steps,
            "customers": self._knowledge.feeder.size,
            "feeder": feeder if known else dict.fromkeys(feeder),
            "broken_assumptions": dict(self._broken) if self._has_truth else None,
            "methods": {name: m.summary(self._has_truth) for name, m in self._methods.items()},
        }
