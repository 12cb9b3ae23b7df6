"""A run's results with their plots, for scripts and notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from feederguard.errors import ResultsError, name_some, suggest
from feederguard.report.folders import export_csv
from feederguard.report.page import render
from feederguard.report.roc import roc_chart
from feederguard.report.run.charts.feeder import feeder_chart
from feederguard.report.run.charts.overview import overview_chart
from feederguard.report.run.charts.timelines import errors_chart, operator_chart, suspects_chart
from feederguard.report.run.charts.voltage import voltage_chart
from feederguard.report.run.page import summary_context
from feederguard.report.run.series import read_series
from feederguard.report.run.tally import INVERTERS, METERS
from feederguard.report.run.view import View
from feederguard.report.style import Chart
from feederguard.report.words import listing
from feederguard.results.stored.run import StoredRun

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


def _figure(chart: Chart) -> Figure:
    from plotly.graph_objects import Figure

    return Figure(chart)


class Results(StoredRun):
    """The results of ``run`` or ``estimate``: tables, read when first used, and plotly figures.

    Args:
        folder: A results folder.

    Raises:
        ResultsError: It holds no results, is damaged, or is of a later release.
    """

    @cached_property
    def _any_view(self) -> View:
        # A reader of its own: a cycle through `self` would keep a temporary folder alive.
        return View(StoredRun(self.folder))

    @property
    def _view(self) -> View:
        if not self.summary["steps"]:
            raise ResultsError.at("the run failed before its first step", self.folder)
        return self._any_view

    def plot(
        self,
        bus: int | str | None = None,
        methods: str | Sequence[str] | None = None,
        phase: str | None = None,
    ) -> Figure:
        """True, reported and estimated voltage over time, with interval, limits and attack window.

        Args:
            bus: A customer. Default: the attacked or suspected one whose readings are furthest off.
            methods: The methods to draw; the others wait in the legend. Default: the secure one.
            phase: Which port of ``bus``, such as ``"a"``. Default: the one furthest off.

        Raises:
            ResultsError: The run has no such customer, phase or method, or no step.
        """
        view = self._view
        port = self._port(bus, phase)
        shown = [methods] if isinstance(methods, str) else methods
        for method in shown or ():
            if method not in view.scores:
                raise ResultsError.at(
                    f"'{method}' did not run; {suggest(method, view.scores)}", self.folder
                )
        series = view.series
        if series.stride > 1 or port not in series.ports:  # one port alone needs less thinning
            series = read_series(self, view.ports, [port])
        return _figure(voltage_chart(view, series, port, [view.method] if shown is None else shown))

    def _port(self, bus: int | str | None, phase: str | None) -> int:
        view, ports = self._view, self._view.ports
        if bus is None and phase is None:
            return view.telling_port
        name = str(ports.buses[view.telling_port] if bus is None else bus).lower()
        own = [port for port, known in enumerate(ports.buses) if str(known) == name]
        if not own:
            known = name_some("choose from", ports.meter_buses, most=10)
            raise ResultsError.at(f"bus {bus!r} is no customer; {known}", self.folder)
        chosen = [port for port in own if phase is None or ports.phases[port] == phase.lower()]
        if not chosen:
            phases = listing(ports.phases_of(ports.meter_of[own[0]]))
            has = f"it has {phases}" if phases else "the grid is balanced"
            raise ResultsError.at(f"bus {name} has no phase '{phase}'; {has}", self.folder)
        return chosen[np.nan_to_num(view.tally.misreported_pu[chosen]).argmax()]

    def plot_grid(self) -> Figure:
        """The highest and lowest voltage over time, with and without the attack.

        Raises:
            ResultsError: The run has neither a truth nor a method that gives voltages.
        """
        if not (self.has_truth or self._view.estimators):
            raise ResultsError.at("none of the methods gives voltages", self.folder)
        return _figure(overview_chart(self._view))

    def plot_feeder(self, method: str | None = None) -> Figure:
        """A one-line diagram, with what was attacked and what ``method`` suspected.

        Args:
            method: Whose suspects to mark. Default: the secure method's.

        Raises:
            ResultsError: That method names no suspects.
        """
        accusers = self._view.all_accusers
        accuser = self._accuser(method, accusers) if method or accusers else None
        return _figure(feeder_chart(self._view, accuser))

    def plot_suspects(self, method: str | None = None, *, inverters: bool = False) -> Figure:
        """Which meters were attacked, and which ``method`` suspected, over time.

        Args:
            method: Whose suspects to show. Default: the secure method's.
            inverters: Show the inverters in place of the meters.

        Raises:
            ResultsError: That method names no such suspects.
        """
        view = self._view
        subject = INVERTERS if inverters else METERS
        accusers = [m for m in view.all_accusers if m in view.tally.marks[subject].suspected]
        return _figure(suspects_chart(view, subject, self._accuser(method, accusers)))

    def plot_errors(self) -> Figure:
        """The largest error of each method in each step, in pu.

        Raises:
            ResultsError: The run has no truth, or no method gives voltages.
        """
        if not self.has_truth:
            raise ResultsError.at("recorded telemetry has no truth, so no errors", self.folder)
        if not self._view.estimators:
            raise ResultsError.at("none of the methods gives voltages", self.folder)
        return _figure(errors_chart(self._view))

    def plot_roc(self) -> Figure:
        """For each method with a ``suspicion``, the lies flagged against the honest meters flagged.

        Raises:
            ResultsError: No method has a suspicion, or the run lacks liars or honest meters.
        """
        if not self._view.roc:
            raise ResultsError.at(
                "has no ROC curve, which needs a simulation with liars and a "
                "method that gives a suspicion",
                self.folder,
            )
        view = self._view
        return _figure(roc_chart(view.roc, view.scores, view.styles))

    def plot_operator(self) -> Figure:
        """The voltages that the operator believed in, and its orders.

        Raises:
            ResultsError: The run had no operator.
        """
        if not self.has_truth or "operator" not in self.settings:
            raise ResultsError.at("no operator acted; add [operator] to a simulation", self.folder)
        return _figure(operator_chart(self._view))

    def export_csv(self, folder: str | PathLike[str] | None = None) -> list[Path]:
        """Write each table as a CSV file, by default into ``csv`` in the results folder.

        Returns:
            The paths of the files.
        """
        return export_csv(self.folder, folder)

    def _accuser(self, method: str | None, accusers: list[str]) -> str:
        if not accusers:
            raise ResultsError.at("none of the methods names suspects", self.folder)
        if method is not None and method not in accusers:
            raise ResultsError.at(
                f"'{method}' named no suspects; {suggest(method, accusers)}", self.folder
            )
        return method or accusers[0]

    def _repr_html_(self) -> str:
        return "".join(render("notebook.html", **summary_context(self._any_view)))

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"


def load_results(folder: str | PathLike[str]) -> Results:
    """Open the results of ``run`` or ``estimate``, from this release or an earlier one.

    Args:
        folder: The folder that holds ``summary.json``.

    Raises:
        ResultsError: If it is no results folder, or comes from a later release.
    """
    return Results(folder)
