"""A run's results with their plots, for scripts and notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from feederguard.errors import ResultsError, suggest
from feederguard.report.feeder import feeder_chart
from feederguard.report.folders import export_csv
from feederguard.report.page import render
from feederguard.report.run_page import summary_context
from feederguard.report.series import read_series
from feederguard.report.style import Chart
from feederguard.report.timelines import errors_chart, operator_chart, suspects_chart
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
    def _any_view(self) -> View:
        # A reader of its own: a cycle through `self` would keep a temporary folder alive.
        return View(StoredRun(self.folder))

    @property
    def _view(self) -> View:
        if not self.summary["steps"]:
            raise ResultsError(f"{self.folder}: the run failed before its first step")
        return self._any_view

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

    def plot_feeder(self, method: str | None = None) -> Figure:
        """A one-line diagram, with the attacked meters and the suspects of ``method``."""
        accuser = self._accuser(method) if method or self._view.accusers else None
        return _figure(feeder_chart(self._view, accuser))

    def plot_suspects(self, method: str | None = None) -> Figure:
        """Which meters were attacked, and which ``method`` suspected, over time."""
        return _figure(suspects_chart(self._view, self._accuser(method)))

    def plot_errors(self) -> Figure:
        """The largest error of each method in each step."""
        if not self.has_truth:
            raise ResultsError(f"{self.folder}: recorded telemetry has no truth, so no errors")
        return _figure(errors_chart(self._view))

    def plot_operator(self) -> Figure:
        """The voltages that the operator believed in, and its orders."""
        if not self.has_truth or "operator" not in self.settings:
            raise ResultsError(f"{self.folder}: no operator acted; add [operator] to a simulation")
        return _figure(operator_chart(self._view))

    def export_csv(self, folder: str | PathLike[str] | None = None) -> list[Path]:
        """Write each table as a CSV file, by default into ``csv`` in the results folder."""
        return export_csv(self.folder, folder)

    def _accuser(self, method: str | None) -> str:
        accusers = self._view.accusers
        if not accusers:
            raise ResultsError(f"{self.folder}: none of the methods names suspects")
        if method is not None and method not in accusers:
            raise ResultsError(
                f"{self.folder}: '{method}' named no suspects; {suggest(method, accusers)}"
            )
        return method or accusers[0]

    def _repr_html_(self) -> str:
        return "".join(render("notebook.html", **summary_context(self._any_view)))

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"
