"""Days that are simulated once, and on which attacks and estimators are then replayed."""

from __future__ import annotations

import copy
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandapower as pp
from common import circuit, simbench

from feederguard import Scenario
from feederguard.estimators import Estimate, Readings
from feederguard.grid import Feeder, load_feeder
from feederguard.results.records import StepRecord
from feederguard.scenario.models import Models
from feederguard.study.simulation import simulate

EUROPEAN, CIGRE = "European LV", "CIGRE LV"
CHANNELS = {"V": ["vm_pu"], "V, P, Q": ["vm_pu", "p_mw", "q_mvar"]}


def source_of(grid: str) -> str | None:
    """A grid's ``grid.source``; None for a circuit whose folder was not given."""
    if grid == EUROPEAN:
        return (path := circuit("LVTestCase/Master.dss")) and str(path)
    return "pandapower:create_cigre_network_lv" if grid == CIGRE else simbench(grid)


@dataclass(frozen=True)
class Outcome:
    """What a method made of a day. Arrays have the shape (steps, ports)."""

    estimates: Sequence[Estimate]
    true_pu: np.ndarray
    lying: np.ndarray
    metered: np.ndarray

    def stacked(self, field: str) -> np.ndarray:
        return np.array([getattr(estimate, field) for estimate in self.estimates])

    @property
    def error_pu(self) -> np.ndarray:
        """At the ports that have a meter, so that every method is judged on the same."""
        return (self.stacked("vm_pu") - self.true_pu)[:, self.metered]

    def figures(self) -> dict[str, float]:
        figures = {"rms_mpu": 1000 * float(np.sqrt(np.nanmean(self.error_pu**2)))}
        figures["failed_steps"] = int(self.stacked("failed").sum())
        if all(estimate.suspect is not None for estimate in self.estimates):
            named, honest = self.stacked("suspect"), ~self.lying & self.metered
            figures["recall"] = named[self.lying].mean() if self.lying.any() else np.nan
            figures["honest_accused"] = named[honest].mean()
            figures["steps_accusing"] = (named & honest).any(axis=1).mean()
        if self.estimates[0].vm_low_pu is not None:
            low, high = (self.stacked(end)[:, self.metered] for end in ("vm_low_pu", "vm_high_pu"))
            true_pu = self.true_pu[:, self.metered]
            figures["missed"] = ((true_pu < low) | (true_pu > high)).mean()
            figures["inconsistent_steps"] = self.stacked("inconsistent").mean()
            widths = (high - low)[np.isfinite(low)]
            figures["width_mpu"] = 1000 * float(np.median(widths)) if len(widths) else np.nan
        return figures


@dataclass(frozen=True)
class Day:
    """Honest readings of V, P and Q, and what the estimators are told of them."""

    models: Models
    steps: Sequence[StepRecord]
    sent: Sequence[np.ndarray] | None = None

    @classmethod
    def simulate(
        cls,
        source: str,
        start: datetime,
        seed: int,
        changes: Mapping[str, Any] | None = None,
        feeder: Feeder | None = None,
    ) -> Day:
        """96 steps of 15 minutes, with the substation meter read as well."""
        tables = {
            "seed": seed,
            "grid": {"source": source},
            "time": {"start": start, "step_s": 900, "duration_s": 86_400},
            "meters": {"channels": CHANNELS["V, P, Q"], "substation": True},
            "estimation": {"methods": ["raw"], "intervals": False},
        }
        scenario = Scenario.parse(tables, origin="benchmark").replace(dict(changes or {}))
        models, steps = Models(scenario), []
        if feeder is not None:
            models.source = feeder
        simulate(scenario, models, steps.append)
        return cls(models, steps).told({"meters.substation": False})

    def told(self, changes: Mapping[str, Any]) -> Day:
        """The same day with other channels, keys for the estimators, or attacks on meters."""
        models = Models(self.models.setup.replace(dict(changes)))
        models.source, models.reality = self.models.source, self.models.reality
        models.profiles, models._model = self.models.profiles, self.models._model
        if not any(key.startswith("loads") for key in changes):
            models.bounds = self.models.bounds
        day, chain = Day(models, self.steps), models.meter_attacks()
        sent = [
            chain.apply(r.time_s, np.array([r.vm_pu, r.p_mw, r.q_mvar]), r.commands, r.substation)
            for r in day.readings()
        ]
        return replace(day, sent=[values for values, _ in sent])

    def readings(self) -> Iterable[Readings]:
        meters = self.models.setup.meters
        for index, step in enumerate(self.steps):
            values = np.array(step.reported if self.sent is None else self.sent[index])
            values[len(meters.channels) :] = np.nan
            substation = step.substation if meters.substation else None
            yield Readings(step.time_s, *values, step.truth.commands, substation)

    def first(self, count: int) -> Day:
        return replace(self, steps=self.steps[:count])

    def lying(self) -> np.ndarray:
        """The ports whose meter sent a false value, of shape (steps, ports)."""
        feeder, live = self.models.feeder, len(self.models.setup.meters.channels)
        gaps = (
            abs(sent - step.reported)[:live]
            for step, sent in zip(self.steps, self.sent, strict=False)
        )
        return np.array([feeder.any_by_meter((gap > 0).any(axis=0)) for gap in gaps])[
            :, feeder.meter_of
        ]

    def play(self, name: str) -> Outcome:
        method, lying = self.models.method(name), self.lying()
        estimates = [method.step(*pair) for pair in zip(self.readings(), lying, strict=True)]
        return self.judge(estimates)

    def judge(self, estimates: Sequence[Estimate]) -> Outcome:
        true_pu = np.array([step.truth.values[0] for step in self.steps])
        return Outcome(estimates, true_pu, self.lying(), self.models.metered)


@cache
def with_open_point(source: str) -> tuple[Feeder, str, str]:
    """The grid with an open tie of 50 m from its farthest customer to another branch.

    Returns it with the tie's name, and that of the line halfway out, by customers, at which the
    open point may lie instead.
    """
    feeder = load_feeder(source)
    network, edges = feeder.network, feeder.network.edges
    graph = nx.Graph()
    for start, end, name, kind in zip(
        edges.start, edges.end, edges.names, edges.kinds, strict=True
    ):
        graph.add_edge(start, end, name=name, kind=kind)
    paths = nx.shortest_path(graph, network.sites[network.slack_nodes[0]])
    ports = np.argsort(-feeder.sensitivities.remoteness)
    routes = [paths[site] for site in network.sites[feeder.ports.plus[ports]]]
    lines = [pair for pair in nx.utils.pairwise(routes[0]) if graph.edges[pair]["kind"] == "line"]
    beyond = np.array([[end in route for route in routes] for _, end in lines])
    counts = beyond.sum(axis=1)
    first = int(np.argmax(counts < len(routes)))  # where the farthest customer's branch begins
    cut = int(np.argmin(abs(counts - max(counts[first] / 2, 2))))
    other = int(np.argmin(beyond[first] if counts[first] < 0.7 * len(routes) else beyond[cut]))
    ends, line = feeder.buses[ports[[0, other]]].tolist(), graph.edges[lines[cut]]["name"]
    if feeder.net is None:
        master = Path(tempfile.mkdtemp(), "tied.dss")
        tie = f"New Line.tie {ends[0]} {ends[1]} r1=0.2067 x1=0.0804 r0=0.8 x0=0.3 c1=0 c0=0"
        master.write_text(f'Redirect "{source}"\n{tie} length=0.05 units=km\nOpen Line.tie 1\n')
        return load_feeder(str(master)), "line.tie", line
    net = copy.deepcopy(feeder.net)
    tie = pp.create_line_from_parameters(net, *ends, 0.05, 0.2067, 0.0804, 0, 1, in_service=False)
    if feeder.recorded_profiles:
        net["profiles"] = feeder.recorded_profiles
    return Feeder.from_net(net, source), f"line {tie}", line
