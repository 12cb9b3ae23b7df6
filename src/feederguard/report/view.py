"""What the charts and the sentences about one run have in common."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from feederguard.report import style
from feederguard.report.series import Series, read_series
from feederguard.study.results import StoredRun

_UNITS = (("days", 86_400, 4), ("h", 3600, 4), ("min", 60, 5))
"""A time axis takes the first unit of which the run spans this many."""


class View:
    def __init__(self, run: StoredRun) -> None:
        self.run = run
        self.scores: dict[str, dict[str, Any]] = run.summary["methods"]
        self.method = style.featured(self.scores)
        self.styles = style.method_styles(self.scores)
        self.step_s: float = run.settings["time"]["step_s"]
        limits = run.settings["limits"]
        self.limits_pu: tuple[float, float] = limits["vm_min_pu"], limits["vm_max_pu"]

    @cached_property
    def series(self) -> Series:
        return read_series(self.run)

    @cached_property
    def accusers(self) -> list[str]:
        """The methods that name suspects, the featured one first."""
        return sorted(self.series.states, key=lambda method: method != self.method)

    @cached_property
    def _names(self) -> dict[int, str]:
        return {bus["bus"]: bus["name"] for bus in self.run.layout["buses"]}

    def label(self, bus: int) -> str:
        name = self._names.get(bus, "")
        return f"bus {bus} ({name})" if name and name != str(bus) else f"bus {bus}"

    @cached_property
    def telling_position(self) -> int:
        """The customer to show first: the attacked or suspected one whose readings are furthest
        off, else the one whose voltage is nearest to a limit."""
        series = self.series
        best = series.voltages.get(("true", ""), series.voltages["estimate", self.method])
        marked = series.attacked_steps
        if not marked.any() and self.accusers:
            marked = series.suspect_steps[self.accusers[0]]
        with np.errstate(invalid="ignore", over="ignore"):
            other = series.voltages["reported", ""] if marked.any() else np.mean(self.limits_pu)
            distance = np.fmax.reduce(np.abs(best - other), axis=0, initial=0)
        return int(np.lexsort((distance, marked > 0))[-1])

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
        return [
            {
                "type": "rect",
                "xref": "x",
                "yref": "paper",
                **dict(zip(("x0", "x1"), self.times(window), strict=True)),
                "y0": 0,
                "y1": 1,
                "layer": "below",
                "fillcolor": style.tint(style.ORANGE, 0.11),
                "line": {"width": 0},
                "name": "attack window",
                "showlegend": index == 0,
            }
            for index, window in enumerate(self.windows_s)
        ]

    def limit_shapes(self) -> list[dict[str, Any]]:
        return [
            {
                "type": "line",
                "xref": "paper",
                "yref": "y",
                "x0": 0,
                "x1": 1,
                "y0": limit_pu,
                "y1": limit_pu,
                "line": {"color": style.MUTED, "width": 1, "dash": "dash"},
                "name": "limits",
                "showlegend": index == 0,
            }
            for index, limit_pu in enumerate(self.limits_pu)
        ]
