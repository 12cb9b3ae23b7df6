"""A run's results with their plots, for scripts and notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from feederguard.errors import ResultsError, suggest
from feederguard.report.series import read_series
from feederguard.report.style import Chart
from feederguard.report.view import View
from feederguard.report.voltage import voltage_chart
from feederguard.study.results import StoredRun

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


def _figure(chart: Chart) -> Figure:
    from plotly.graph_objects import Figure

    return Figure(chart)


class Results(StoredRun):
    """The results of ``run`` or ``estimate``: tables, read when first used, and plotly figures."""

    @cached_property
    def _view(self) -> View:
        if not self.summary["steps"]:
            raise ResultsError(f"{self.folder}: the run failed before its first step")
        # A reader of its own: a cycle through `self` would keep a temporary folder alive.
        return View(StoredRun(self.folder))

    def plot(self, bus: int | None = None, methods: str | Sequence[str] | None = None) -> Figure:
        """True, reported and estimated voltage over time, with band, limits and attack window.

        ``bus`` defaults to the attacked or suspected customer whose readings are furthest off.
        ``methods`` are drawn, and the others wait in the legend; the default is the secure one.
        """
        view = self._view
        buses = view.series.buses.tolist()
        if bus is not None and bus not in buses:
            known = ", ".join(map(str, buses[:10])) + (", ..." if buses[10:] else "")
            raise ResultsError(f"{self.folder}: bus {bus!r} is no customer; choose from {known}")
        shown = [methods] if isinstance(methods, str) else methods
        for method in shown or ():
            if method not in view.scores:
                raise ResultsError(
                    f"{self.folder}: '{method}' did not run; {suggest(method, view.scores)}"
                )
        series, position = view.series, view.telling_position if bus is None else buses.index(bus)
        if series.stride > 1:  # one bus alone needs less thinning than all together
            series, position = read_series(self, position), 0
        return _figure(
            voltage_chart(view, series, position, [view.method] if shown is None else shown)
        )
