"""What a search for a threshold found. It is stored as threshold.json, in a campaign's folder."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

from feederguard._base.files import read_versioned, replacing, write_json, writing_results
from feederguard.results.stored.campaign import THRESHOLD

THRESHOLD_FORMAT = 1


@dataclass(frozen=True)
class Probe:
    """One value of the key that was tried.

    Attributes:
        value: The key's value.
        holds: Whether the condition holds there; ``None`` if failed runs leave that open.
        holding_runs: In how many of its runs the condition holds. There is one run for each seed.
        failed_runs: How many of them failed.
        scores: The scores that the condition names, as means over those runs, or ``None``.
        run_id: One of the runs, and one in which the condition holds if there is any.
    """

    value: float
    holds: bool | None
    holding_runs: int
    failed_runs: int
    scores: dict[str, float | None]
    run_id: str


@dataclass(frozen=True)
class Threshold:
    """The smallest size of one key at which a condition on the scores holds.

    Attributes:
        key: The dotted scenario key.
        until: The condition, with the method of each score named.
        seeds: The seeds with which each value was run.
        judge: Whether the condition must hold with ``any`` of the seeds, or with ``all``.
        probes: Every value that was tried, in order of size.
        folder: The campaign folder with the runs, or ``None`` if they were not kept.
    """

    key: str
    until: str
    seeds: list[int]
    judge: str
    probes: list[Probe] = field(repr=False)
    folder: Path | None = None

    @property
    def value(self) -> float | None:
        """The smallest value tried at which the condition holds; ``None`` if there is none."""
        return first_change({probe.value: probe.holds for probe in self.probes})[1]

    @property
    def below(self) -> float | None:
        """The value tried just before ``value``; ``None`` if there is none."""
        return first_change({probe.value: probe.holds for probe in self.probes})[0]

    @property
    def lapses(self) -> list[tuple[float, float]]:
        """The first and last value of each stretch beyond ``value`` where it does not hold."""
        known = [probe for probe in self.probes if probe.holds is not None]
        stretches = [list(probes) for _, probes in groupby(known, lambda probe: probe.holds)]
        return [(s[0].value, s[-1].value) for s in stretches[1:] if not s[0].holds]

    @property
    def monotonic(self) -> bool:
        """False if the condition stops holding at some value tried beyond ``value``."""
        return not self.lapses

    @property
    def certain(self) -> bool:
        """False if a failed run at a smaller value than ``value`` may hide an earlier answer."""
        return next((p.holds for p in self.probes if p.holds is not False), True) is True

    def sentences(self) -> list[str]:
        """The answer in words, and then what limits it."""
        first, last = self.probes[0].value, self.probes[-1].value
        until = self.until
        if len(self.seeds) > 1:
            until += f" with {self.judge} of {len(self.seeds)} seeds"
        if self.value is None:
            answer = (
                f"No threshold: {until} holds at none of the {len(self.probes)} values of "
                f"{self.key} tried from {first:.12g} to {last:.12g}."
            )
        elif self.below is None:
            answer = f"{until} holds already at {self.key} = {first:.12g}, where the scan starts."
        else:
            answer = f"{until} first holds at {self.key} = {self.value:.12g}"
            known = next(p for p in self.probes if p.value == self.below).holds is False
            answer += f", and not at {self.below:.12g}." if known else "."
        return [answer, *self._limits()]

    def _limits(self) -> list[str]:
        limits = []
        if self.lapses:
            stretches = (
                f"at {a:.12g}" if a == b else f"from {a:.12g} to {b:.12g}" for a, b in self.lapses
            )
            limits.append(f"The answer is not monotonic: it fails again {', '.join(stretches)}.")
        if open_ := [f"{probe.value:.12g}" for probe in self.probes if probe.holds is None]:
            effect = "" if self.certain else ", so the answer is uncertain"
            limits.append(f"Runs failed at {', '.join(open_)}{effect}.")
        return limits

    def store(self, folder: Path) -> None:
        """Write threshold.json."""
        answer = {name: getattr(self, name) for name in ("value", "below", "monotonic", "certain")}
        fields = {name: value for name, value in asdict(self).items() if name != "folder"}
        with writing_results(folder), replacing(folder / THRESHOLD) as partial:
            write_json(partial, {"format": THRESHOLD_FORMAT, **answer, **fields})


def read_threshold(folder: Path) -> Threshold | None:
    """The answer in a campaign's folder, or ``None`` if it is no search for a threshold."""
    if not (folder / THRESHOLD).is_file():
        return None
    data: dict[str, Any] = read_versioned(folder / THRESHOLD, THRESHOLD_FORMAT)
    probes = [Probe(**probe) for probe in data["probes"]]
    return Threshold(data["key"], data["until"], data["seeds"], data["judge"], probes, folder)


def first_change(outcomes: Mapping[float, bool | None]) -> tuple[float | None, float | None]:
    """Of values in order: the last before the condition first holds, and that first one."""
    values = list(outcomes)
    first = next((n for n, value in enumerate(values) if outcomes[value]), None)
    if first is None:
        return None, None
    return values[first - 1] if first else None, values[first]
