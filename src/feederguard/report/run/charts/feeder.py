"""The feeder of a run, with its phases, and what was attacked, suspected and trusted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from feederguard._base.text import counted
from feederguard.report import style
from feederguard.report.diagram import MOST_LABELS, Diagram
from feederguard.report.run.tally import INVERTERS, METERS
from feederguard.report.run.view import View
from feederguard.report.words import listing, volts

MOST_DOTS = 3000
"""In a larger grid, only the customers whose voltages the report holds get a dot."""
_PHASE_COLORS = {"a": style.GREEN, "b": style.PURPLE, "c": style.SKY}
_ATTACKED = {
    METERS: ("attacked", {"symbol": "x", "size": 12, "color": style.VERMILION}),
    INVERTERS: ("inverter attacked", {"symbol": "diamond", "size": 17, "color": style.ORANGE}),
}
_SUSPECTED = {
    METERS: ("suspected", {"symbol": "circle-open", "size": 20}),
    INVERTERS: ("inverter suspected", {"symbol": "diamond-open", "size": 26}),
}


def _tooltip(view: View, meter: int) -> str:
    ports, tally = view.ports, view.tally
    bus, phases = ports.meter_buses[meter], ports.phases_of(meter)
    lines = [ports.named(f"bus {bus}", bus)]
    if phases:
        lines.append(f"{'phases' if phases[1:] else 'phase'} {listing(phases)}")
    own = np.arange(max(len(phases), 1)) + ports.first[meter]
    if not np.isnan(tally.lowest_pu[own]).any():
        low, high = own[tally.lowest_pu[own].argmin()], own[tally.highest_pu[own].argmax()]
        lowest = volts(tally.lowest_pu[low], ports.base_v[low])
        lines.append(f"{lowest} to {volts(tally.highest_pu[high], ports.base_v[high])}")
    for subject, marks in tally.marks.items():
        steps = {"attacked": marks.attacked} | {
            f"suspected by {m}": s for m, s in marks.suspected.items()
        }
        lines += [
            f"{subject.noun} {what} in {counted(each[meter], 'step')}"
            for what, each in steps.items()
            if each[meter]
        ]
    return "<br>".join(map(style.text, lines))


def _customers(view: View, diagram: Diagram) -> Iterator[dict[str, Any]]:
    """A diamond has an inverter. On an unbalanced grid, the colour is the phase."""
    ports, size = view.ports, diagram.dot_px
    meters = np.arange(len(ports.first))
    if len(meters) > MOST_DOTS:
        meters = np.unique(ports.meter_of[view.series.ports])
    inverter = ports.among(view.run.layout["inverter_buses"])[meters]
    groups = {"customer": (~inverter, style.MUTED), "with inverter": (inverter, style.GREEN)}
    if ports.by_phase:
        phases = np.array([" ".join(ports.phases_of(meter)) for meter in meters.tolist()])
        groups = {f"phase {p}": (phases == p, color) for p, color in _PHASE_COLORS.items()}
        groups["several phases"] = ~np.isin(phases, list(_PHASE_COLORS)), style.MUTED
    for name, (chosen, color) in groups.items():
        symbols = np.where(inverter[chosen], "diamond", "circle").tolist()
        yield diagram.dots(
            ports.meter_buses[meters[chosen]],
            name,
            {"size": size + 1, "color": color, "symbol": symbols},
            hoverinfo="text",
            hovertext=[_tooltip(view, meter) for meter in meters[chosen]],
        )


def _standing(view: View, diagram: Diagram) -> Iterator[dict[str, Any]]:
    """The meters that cannot lie, and the customers from whom nothing is heard."""
    layout, size = view.run.layout, max(diagram.dot_px + 8, 13)
    silent = [meter["bus"] for meter in view.run.summary.get("silent_meters") or ()]
    for buses, name, symbol, color in (
        (layout.get("trusted_buses"), "trusted", "square-open", style.INK),
        (layout.get("substation_buses"), "substation meter", "square-open-dot", style.INK),
        (layout.get("unmetered_buses"), "no meter", "line-ne-open", style.MUTED),
        (layout.get("unknown_buses"), "not in the model", "line-nw-open", style.VERMILION),
        (silent, "silent", "triangle-down-open", style.MUTED),
    ):
        if buses:
            marker = {"symbol": symbol, "size": size, "color": color, "line": {"width": 1.5}}
            yield diagram.dots(buses[:MOST_DOTS], name, marker)


def feeder_chart(view: View, shown: str | None) -> style.Chart:
    """``shown`` is the method whose suspects are marked. A customer's ``customdata`` is its bus."""
    diagram, ports = Diagram(view.run.layout), view.ports
    traces = [*diagram.traces(), *_customers(view, diagram), *_standing(view, diagram)]
    marked = np.zeros(len(ports.first), bool)
    for subject in (INVERTERS, METERS):  # the larger marks go underneath
        marks = view.tally.marks[subject]
        marked[marks.ranked()] = True
        traces.append(diagram.dots(ports.meter_buses[marks.attacked > 0], *_ATTACKED[subject]))
        name, ring = _SUSPECTED[subject]
        traces += [
            diagram.dots(
                ports.meter_buses[steps > 0],
                f"{name} by {style.text(method)}",
                ring | {"color": style.BLUE, "line": {"width": 2}},
                visible=method == shown,
                meta={"method": method},
            )
            for method, steps in marks.suspected.items()
        ]
    labelled = np.flatnonzero(marked | (len(marked) <= MOST_LABELS))
    if len(labelled) <= MOST_LABELS:
        buses, clear_px = ports.meter_buses[labelled], np.where(marked, 20, 8)[labelled].tolist()
        traces.append(diagram.labels(buses, [str(bus) for bus in buses], clear_px))
    return diagram.chart(traces)
