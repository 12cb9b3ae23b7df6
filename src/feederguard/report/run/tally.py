"""What happened to each meter and port over a whole run."""

from dataclasses import dataclass, field

import numpy as np

from feederguard.report.run.batches import read_steps
from feederguard.report.run.ports import PortLabels
from feederguard.results.stored.run import StoredRun


@dataclass(frozen=True)
class Subject:
    """Something at a customer that can be attacked and suspected, and where that is stored."""

    noun: str
    attacked: str
    """The column of ``signals``."""
    suspect: str
    """The column of ``estimates``."""
    score: str
    """Is null for a method that never names one."""


METERS = Subject("meter", "attacked", "suspect", "accusations")
INVERTERS = Subject("inverter", "inverter_attacked", "inverter_suspect", "inverter_accusations")
SUBJECTS = METERS, INVERTERS


def accusers(run: StoredRun, subject: Subject) -> dict[str, int]:
    """The methods that name suspects of this kind, with their places among all methods."""
    methods = enumerate(run.summary["methods"].items())
    return {name: n for n, (name, scores) in methods if scores.get(subject.score) is not None}


@dataclass
class Marks:
    """For each customer, the number of steps in which it was attacked, and suspected by method."""

    attacked: np.ndarray
    suspected: dict[str, np.ndarray] = field(default_factory=dict)

    def ranked(self) -> np.ndarray:
        """The customers that were ever marked: the attacked first, then by steps."""
        suspected = sum(self.suspected.values(), np.zeros_like(self.attacked))
        order = np.lexsort((-suspected, -self.attacked))
        return order[: np.count_nonzero(self.attacked + suspected)]


@dataclass(frozen=True)
class Tally:
    """A port's voltage here is the true one, or else that of one method. NaN if it has none."""

    marks: dict[Subject, Marks]
    lowest_pu: np.ndarray
    highest_pu: np.ndarray
    misreported_pu: np.ndarray
    """How far each port's reading was from its voltage, at most."""


def read_tally(run: StoredRun, ports: PortLabels, method: str) -> Tally:
    """``method`` stands in for the truth, where the run has none."""
    wanted = {
        "signals": ["vm_pu", "reported_vm_pu", *(subject.attacked for subject in SUBJECTS)],
        "estimates": [subject.suspect for subject in SUBJECTS] + ["vm_pu"] * (not run.has_truth),
    }
    never = np.zeros(len(ports.first), np.int64)
    marks = {s: Marks(never.copy(), {m: never.copy() for m in accusers(run, s)}) for s in SUBJECTS}
    lowest, highest, misreported = np.full((3, len(ports.buses)), np.nan)
    stand_in = list(run.summary["methods"]).index(method)
    for batch in read_steps(run, wanted):
        signals, estimates = batch["signals"], batch["estimates"]
        vm_pu = signals["vm_pu"] if run.has_truth else estimates["vm_pu"][:, stand_in]
        np.fmin(lowest, np.fmin.reduce(vm_pu), out=lowest)
        np.fmax(highest, np.fmax.reduce(vm_pu), out=highest)
        with np.errstate(invalid="ignore", over="ignore"):
            gaps = np.abs(signals["reported_vm_pu"] - vm_pu)
        np.fmax(misreported, np.fmax.reduce(gaps), out=misreported)
        for subject, own in marks.items():
            if subject.attacked in signals:
                own.attacked += ports.any_by_meter(signals[subject.attacked]).sum(axis=0)
            for name, index in accusers(run, subject).items():
                named = ports.any_by_meter(estimates[subject.suspect][:, index])
                own.suspected[name] += named.sum(axis=0)
    return Tally(marks, lowest, highest, misreported)
