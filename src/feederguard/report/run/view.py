"""What the charts and the sentences about one run have in common."""

from functools import cached_property
from typing import Any

import numpy as np

from feederguard.report import style
from feederguard.report.run.compared import Compared, compared_runs
from feederguard.report.run.ports import PortLabels
from feederguard.report.run.series import ChartSeries, gives_voltages, read_series
from feederguard.report.run.tally import INVERTERS, METERS, Tally, read_tally
from feederguard.report.words import listing, setting, without_paths
from feederguard.results.stored.run import StoredRun

MAX_LINES = 300
"""The most ports whose voltages a report holds."""
MAX_SUSPECT_ROWS = 40
_UNITS = (("days", 86_400, 4), ("h", 3600, 4), ("min", 60, 5))
"""A time axis takes the first unit of which the run spans this many."""


class View:
    def __init__(self, run: StoredRun) -> None:
        self.run = run
        self.scores: dict[str, dict[str, Any]] = run.summary["methods"]
        self.estimators = [name for name, scores in self.scores.items() if gives_voltages(scores)]
        """The methods that give voltages."""
        self.method = style.featured(self.estimators or self.scores)
        self.roc: dict[str, Any] = {m: c for m, c in (run.summary.get("roc") or {}).items() if c}
        self.has_twin = "twin" in run.summary and (run.folder / "twin.parquet").is_file()
        """Whether the attack could change the grid, and the run without it was made."""
        self.styles = style.method_styles(self.scores)
        self.step_s: float = run.settings["time"]["step_s"]
        limits = run.settings["limits"]
        self.limits_pu: tuple[float, float] = limits["vm_min_pu"], limits["vm_max_pu"]

    @cached_property
    def ports(self) -> PortLabels:
        return PortLabels(self.run)

    @cached_property
    def tally(self) -> Tally:
        return read_tally(self.run, self.ports, self.method)

    @cached_property
    def series(self) -> ChartSeries:
        return read_series(self.run, self.ports, self._lined_ports())

    @cached_property
    def compared(self) -> list[Compared]:
        return compared_runs(self.run) if self.run.complete else []

    @property
    def has_intervals(self) -> bool:
        return self.scores.get("subset-search", {}).get("median_width_pu") is not None

    @property
    def meter_count(self) -> int:
        layout, missing = self.run.layout, self.run.settings["meters"]["missing"]
        without = {*layout.get("unmetered_buses", missing), *layout.get("unknown_buses", ())}
        return int(self.run.summary["customers"]) - len(without)

    @cached_property
    def accusers(self) -> list[str]:
        """The methods that name meters, the featured one first."""
        return sorted(self.tally.marks[METERS].suspected, key=lambda method: method != self.method)

    @property
    def all_accusers(self) -> list[str]:
        """Those, and then the methods that name only inverters."""
        return list(dict.fromkeys([*self.accusers, *self.tally.marks[INVERTERS].suspected]))

    def without_paths(self, text: str) -> str:
        """A stored message with no folder in it. Those of the scenario's files are known, so they
        go whatever signs they hold."""
        tables = [*self.run.settings.values(), *self.run.settings.get("attacks", ())]
        values = (v for table in tables if isinstance(table, dict) for v in table.values())
        for path in sorted((v for v in values if isinstance(v, str)), key=len, reverse=True):
            text = text.replace(path, setting(path))
        return without_paths(text)

    def buses_with(self, steps: np.ndarray) -> str:
        """In words, the buses of the meters with any steps, those with the most first."""
        order = np.argsort(-steps, kind="stable")[: np.count_nonzero(steps)]
        return f"{'bus' if len(order) == 1 else 'buses'} {listing(self.ports.meter_buses[order])}"

    @cached_property
    def _nearness(self) -> np.ndarray:
        """For each port, how far its voltage went towards a limit or past it."""
        low_pu, high_pu = self.limits_pu
        past = np.fmax(low_pu - self.tally.lowest_pu, self.tally.highest_pu - high_pu)
        return np.nan_to_num(past, nan=-np.inf)

    @cached_property
    def telling_port(self) -> int:
        """The port to show first: of the attacked or suspected meters the one whose readings are
        furthest off, else the one whose voltage is nearest to a limit."""
        marks = self.tally.marks[METERS]
        marked = marks.attacked
        if not marked.any() and self.accusers and not self.windows_s:
            marked = marks.suspected[self.accusers[0]]
        distance = np.nan_to_num(self.tally.misreported_pu) if marked.any() else self._nearness
        return int(np.lexsort((distance, marked[self.ports.meter_of] > 0))[-1])

    @property
    def lie_is_shown(self) -> bool:
        """Whether the telling port is one whose readings were attacked."""
        return bool(self.tally.marks[METERS].attacked.any())

    def _lined_ports(self) -> list[int]:
        """All ports, or in a large grid the marked ones, those nearest a limit, and a sample."""
        ports, size = self.ports, len(self.ports.buses)
        ranked = [marks.ranked() for marks in self.tally.marks.values()]
        wanted = [
            [self.telling_port],
            *(ports.first[meters[:MAX_SUSPECT_ROWS]] for meters in ranked),
            np.argsort(-self._nearness, kind="stable")[: MAX_LINES // 6],
            np.flatnonzero(np.isin(ports.meter_of, np.concatenate(ranked)))[: MAX_LINES // 2],
            np.random.default_rng(0).permutation(size)[:MAX_LINES],
        ]
        return list(dict.fromkeys(np.concatenate(wanted).tolist()))[:MAX_LINES]

    @cached_property
    def windows_s(self) -> list[tuple[float, float]]:
        """When the scenario's attacks are on, merged and cut to the steps that were run."""
        end_s = self.run.summary["steps"] * self.step_s
        merged: list[tuple[float, float]] = []
        attacks = [a for a in self.run.settings.get("attacks", []) if a.get("count") != 0]
        for attack in sorted(attacks, key=lambda attack: attack["start_s"]):
            start_s, stop_s = attack["start_s"], min(attack.get("stop_s", end_s), end_s)
            if merged and start_s <= merged[-1][1]:
                merged[-1] = merged[-1][0], max(merged[-1][1], stop_s)
            elif start_s < stop_s:
                merged.append((start_s, stop_s))
        return merged

    @cached_property
    def _unit(self) -> tuple[str, int]:
        span_s = np.ptp(self.series.time_s)
        return next(((name, s) for name, s, least in _UNITS if span_s >= least * s), ("s", 1))

    def times(self, time_s: Any) -> list[float | None]:
        """Seconds in the unit of the time axis."""
        return style.numbers(np.asarray(time_s) / self._unit[1], digits=13)

    def time_axis(self, **more: Any) -> dict[str, Any]:
        first_s, last_s = self.series.time_s[[0, -1]]
        margin_s = 0.005 * (last_s - first_s) or self.step_s
        return style.axis(
            f"Time since {self.run.settings['time']['start']} ({self._unit[0]})",
            range=self.times([first_s - margin_s, last_s + margin_s]),
            showgrid=False,
            ticks="outside",
            tickcolor=style.FAINT,
            hoverformat=".6~g",
            **more,
        )

    def attack_shapes(self) -> list[dict[str, Any]]:
        band = {"type": "rect", "xref": "x", "yref": "paper", "y0": 0, "y1": 1, "layer": "below"}
        look = {"fillcolor": style.tint(style.ORANGE, 0.11), "line": {"width": 0}}
        return [
            {**band, **look, "x0": x0, "x1": x1, "name": "attack window", "showlegend": index == 0}
            for index, (x0, x1) in enumerate(map(self.times, self.windows_s))
        ]

    def limit_shapes(self) -> list[dict[str, Any]]:
        return [
            style.rule("y", limit_pu, "limits", yref="y", showlegend=index == 0)
            for index, limit_pu in enumerate(self.limits_pu)
        ]
