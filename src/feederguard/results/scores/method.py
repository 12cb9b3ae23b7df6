"""One method's scores, gathered step by step. docs/results.md defines them."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.devices.settings import LimitSettings
from feederguard.grid.feeder import Feeder
from feederguard.results.scores.findings import FindingCounts
from feederguard.results.scores.ranking import Ranking
from feederguard.steps.estimators import JudgedEstimate

_VERDICTS = ("safe", "violated", "undecided", "inconsistent")
_LARGEST_ERROR_PU = 1e12  # an infinite error counts as this, so that JSON can hold the scores
# Widths are counted in bins 0.1% wide, so a median takes no more memory in a long run.
_WIDTH_EDGES_PU = np.geomspace(1e-9, 2, 21_500)


def outside(vm_pu: FloatArray, limits: LimitSettings) -> BoolArray:
    """Which voltages violate the limits."""
    return (vm_pu < limits.vm_min_pu) | (vm_pu > limits.vm_max_pu)


def count(mask: BoolArray) -> int:
    """The number of true entries, more quickly than a sum."""
    return int(np.count_nonzero(mask))


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


@dataclass(frozen=True)
class GroundTruth:
    """What was true in one step, against which every method is scored."""

    time_s: float
    vm_pu: FloatArray
    violated: BoolArray
    """Per port. The masks below are per meter."""
    lying: BoolArray
    honest: BoolArray
    """Under no attack. A meter that is attacked and happens to send the truth is neither."""
    reporting: BoolArray
    inverter_attacked: BoolArray
    assumptions_hold: bool


class MethodScores:
    """Needs the same memory however long the run."""

    def __init__(self, feeder: Feeder, limits: LimitSettings) -> None:
        self._by_meter, self._limits = feeder.any_by_meter, limits
        self._first_ports = np.flatnonzero(np.diff(feeder.meter_of, prepend=-1))
        self._count: Counter[str] = Counter()
        self._offers: set[str] = set()
        self._squares = self._largest = self._later_ms = 0.0
        self._first_ms: float | None = None
        self._widths = np.zeros(len(_WIDTH_EDGES_PU) + 1, np.int64)
        self._attack_s: float | None = None
        self._delay_s: float | None = None
        self.ranking, self.findings = Ranking(), FindingCounts(feeder)

    def add(self, estimate: JudgedEstimate, truth: GroundTruth | None) -> None:
        """Count a step. Without the truth, only what needs no truth is counted."""
        total = self._count
        if not total["steps"]:
            self._first_ms = estimate.step_ms
        else:
            self._later_ms += estimate.step_ms or 0.0
        total["steps"] += 1
        total["failed_steps"] += estimate.failed
        total["unexplained_steps"] += estimate.unexplained
        inconsistent = self._add_intervals(estimate, truth)
        self.findings.add(estimate, inconsistent > 0)
        if estimate.vm_pu is not None:
            self._add_voltages(estimate.vm_pu, truth)
        if estimate.suspect is not None:
            self._add_suspects(self._by_meter(estimate.suspect), truth)
        if estimate.inverter_suspect is not None:
            self._add_inverters(self._by_meter(estimate.inverter_suspect), truth)
        if truth:
            self._add_liars(estimate.filled("suspicion", len(truth.vm_pu)), truth)

    def _add_voltages(self, vm_pu: FloatArray, truth: GroundTruth | None) -> None:
        total, alarm = self._count, outside(vm_pu, self._limits)
        absent = np.isnan(vm_pu)
        self._offers.add("voltages")
        total["alarms"] += count(alarm)
        total["unestimated"] += count(absent)
        if truth:
            error = np.minimum(np.abs(vm_pu - truth.vm_pu), _LARGEST_ERROR_PU)
            error = error[~np.isnan(error)]
            self._squares += float(error @ error)
            self._largest = max(self._largest, float(error.max(initial=0)))
            total["errors"] += len(error)
            total["false_alarms"] += count(alarm > truth.violated)
            total["missed_violations"] += count(truth.violated > alarm)

    def _add_intervals(self, estimate: JudgedEstimate, truth: GroundTruth | None) -> int:
        """Count verdicts, widths and misses, and return how many ports are inconsistent."""
        if estimate.verdict is None or not estimate.verdict.any():
            return 0
        total, given = self._count, Counter(estimate.verdict.tolist())
        low, high = (
            estimate.filled(end, len(estimate.verdict)) for end in ("vm_low_pu", "vm_high_pu")
        )
        self._offers.add("intervals")
        for verdict in _VERDICTS:
            total[f"{verdict}_verdicts"] += given[verdict]
        total["inconsistent_steps"] += given["inconsistent"] > 0
        width = high - low
        np.add.at(self._widths, np.searchsorted(_WIDTH_EDGES_PU, width[width >= 0]), 1)
        if truth:
            misses = count((truth.vm_pu < low) | (truth.vm_pu > high))
            total["bound_misses"] += misses
            if truth.assumptions_hold:
                total["bound_misses_within_assumptions"] += misses + given["inconsistent"]
        return given["inconsistent"]

    def _add_suspects(self, suspect: BoolArray, truth: GroundTruth | None) -> None:
        total = self._count
        self._offers.add("suspects")
        total["accusations"] += count(suspect)
        if truth:
            caught, wronged = count(suspect & truth.lying), count(suspect & truth.honest)
            total["caught"] += caught
            total["wronged"] += wronged
            total["steps_accusing_honest"] += wronged > 0
            if caught and self._delay_s is None:
                since_s = truth.time_s if self._attack_s is None else self._attack_s
                self._delay_s = round(truth.time_s - since_s, 9)

    def _add_inverters(self, suspect: BoolArray, truth: GroundTruth | None) -> None:
        self._offers.add("inverters")
        self._count["inverter_accusations"] += count(suspect)
        if truth:
            self._count["inverters_caught"] += count(suspect & truth.inverter_attacked)

    def _add_liars(self, suspicion: FloatArray, truth: GroundTruth) -> None:
        total, liars = self._count, count(truth.lying)
        total["liars"] += liars
        total["honest"] += count(truth.honest)
        total["inverters_attacked"] += count(truth.inverter_attacked)
        if liars and self._attack_s is None:
            self._attack_s = truth.time_s
        if "suspicion" in self._offers or not np.isnan(suspicion).all():
            self._offers.add("suspicion")
            of_meters = np.fmax.reduceat(suspicion, self._first_ports)
            self.ranking.add(of_meters[truth.reporting], truth.lying[truth.reporting])

    def _median_width(self) -> float | None:
        if not self._widths.any():
            return None
        bin_ = int(np.searchsorted(self._widths.cumsum(), self._widths.sum() / 2))
        return float(_WIDTH_EDGES_PU[max(bin_ - 1, 0) : bin_ + 1].mean())

    def summary(self, has_truth: bool) -> dict[str, Any]:
        """Every score, with ``None`` for those that do not apply."""
        total, mean_square = self._count, _ratio(self._squares, self._count["errors"])
        marked_intervals = has_truth and bool(self._widths.any() or total["inconsistent_steps"])

        def counted(name: str, offer: str | None = None, applies: bool = True) -> int | None:
            return int(total[name]) if applies and (not offer or offer in self._offers) else None

        def share(part: str, whole: float, offer: str = "suspects") -> float | None:
            return _ratio(total[part], whole) if has_truth and offer in self._offers else None

        named = total["inverter_accusations"]
        return {
            "rmse_pu": None if mean_square is None else mean_square**0.5,
            "max_error_pu": None if mean_square is None else self._largest,
            "false_alarms": counted("false_alarms", "voltages", has_truth),
            "missed_violations": counted("missed_violations", "voltages", has_truth),
            "precision": share("caught", total["caught"] + total["wronged"]),
            "recall": share("caught", total["liars"]),
            "auc": self.ranking.auc,
            "detection_delay_s": self._delay_s,
            "honest_accused_share": share("wronged", total["honest"]),
            "steps_accusing_honest": counted("steps_accusing_honest", "suspects", has_truth),
            "inverter_precision": share("inverters_caught", named, "inverters"),
            "inverter_recall": share("inverters_caught", total["inverters_attacked"], "inverters"),
            **{
                name: counted(name, applies=marked_intervals)
                for name in ("bound_misses", "bound_misses_within_assumptions")
            },
            "median_width_pu": self._median_width(),
            **{f"{v}_verdicts": counted(f"{v}_verdicts", "intervals") for v in _VERDICTS},
            "alarms": counted("alarms", "voltages"),
            "accusations": counted("accusations", "suspects"),
            "inverter_accusations": counted("inverter_accusations", "inverters"),
            "unestimated": counted("unestimated", "voltages"),
            "unexplained_steps": counted("unexplained_steps"),
            "inconsistent_steps": counted("inconsistent_steps", "intervals"),
            "failed_steps": counted("failed_steps"),
            "ms_per_step": _ratio(self._later_ms, max(total["steps"] - 1, 0)) or self._first_ms,
        }
