"""What happened to the grid, and what the attack cost, in plain words and in volts."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from feederguard._base.text import counted
from feederguard.report.page import Cell, Finding, Table
from feederguard.report.run.batches import read_steps
from feederguard.report.run.compared import own_label
from feederguard.report.run.tally import INVERTERS, METERS
from feederguard.report.run.view import View
from feederguard.report.words import capital, duration, figure, listing, volts

NOTICEABLE_KWH = 0.005
"""Less energy than this is rounding."""
_HARM_WORDS = {
    "violation_s": (duration, "{} outside the voltage limits"),
    "curtailed_kwh": (lambda kwh: f"{figure(kwh)} kWh", "{} of curtailed generation"),
    "tap_moves": (lambda moves: counted(round(moves), "tap move"), "{}"),
}


def harm_phrases(harm: Mapping[str, float], sign: int = 1) -> list[str]:
    """What an attack added, such as "15 min outside the voltage limits", or with -1 took away."""
    return [
        pattern.format(show(sign * harm[name]))
        for name, (show, pattern) in _HARM_WORDS.items()
        if sign * harm[name] > (NOTICEABLE_KWH if name == "curtailed_kwh" else 0)
    ]


def extreme(view: View, side: str) -> tuple[str, int] | None:
    """The ``lowest`` or ``highest`` voltage in words, and its port. ``None`` if there is none."""
    values = getattr(view.tally, f"{side}_pu")
    if np.isnan(values).all():
        return None
    port = int(np.nanargmin(values) if side == "lowest" else np.nanargmax(values))
    return volts(values[port], view.ports.base_v[port]), port


def extreme_figures(view: View, what: str) -> Iterator[tuple[str, str]]:
    for side, key in (("highest", "vm_max_pu"), ("lowest", "vm_min_pu")):
        if found := extreme(view, side):
            first, _, per_unit = found[0].partition(" ")
            which = f"{side} {what} {per_unit}".strip()
            which += f", at {view.ports.place(found[1])}"
            in_volts = partial(volts, base_v=view.ports.common_base_v)
            yield first, which + _without_attack(view, key, in_volts)


def _beyond_limits(view: View) -> str:
    """Such as "up to 257 V (1.113 pu)"."""
    feeder, (low_pu, high_pu) = view.run.summary["feeder"], view.limits_pu
    sides = [("down to", "lowest")] * (feeder["vm_min_pu"] < low_pu)
    sides += [("up to", "highest")] * (feeder["vm_max_pu"] > high_pu)
    return listing(f"{word} {found[0]}" for word, side in sides if (found := extreme(view, side)))


def _opening(view: View) -> str:
    """Who was attacked."""
    meters, inverters = (
        np.count_nonzero(view.tally.marks[s].attacked) for s in (METERS, INVERTERS)
    )
    parts = []
    if meters:
        parts.append(f"{meters:,} of {counted(view.meter_count, 'meter')}")
    if inverters:
        parts.append(
            f"{inverters:,} of {counted(len(view.run.layout['inverter_buses']), 'inverter')}"
        )
    if not parts:
        return (
            "The attack reached no meter or inverter."
            if view.windows_s
            else "Nothing was attacked."
        )
    opening = f"{listing(parts)} {'was' if meters + inverters == 1 else 'were'} attacked"
    attack = view.run.summary.get("attack") or {}
    if 0 < (at_once := attack.get("most_lying_at_once", 0)) < attack.get("lying_meters", 0):
        opening += f", with at most {at_once:,} lying at once"
    return f"{opening}."


def cost(view: View) -> str:
    """What happened to the voltages, and how much of that the attack did."""
    summary = view.run.summary
    feeder, harm, twin = summary["feeder"], summary.get("harm"), summary.get("twin")
    outside = f"outside the limits for {duration(feeder['violation_s'])}, {_beyond_limits(view)}"
    state = (
        f"Voltages were {outside}" if feeder["violation_s"] else "Voltages stayed within the limits"
    )
    if not (harm and twin and view.windows_s):
        return f"{state}."
    added = harm_phrases(harm)
    if harm["violation_s"] > 0:
        state = f"That put voltages {outside}"
        if twin["violation_s"]:
            longer = duration(harm["violation_s"])
            state = f"Voltages were {outside}. The attack added {longer} of that"
        return state + (f", and cost {listing(added[1:])}." if added[1:] else ".")
    if added:
        return f"That cost {listing(added)}. {state}."
    if feeder["violation_s"]:
        return f"{state}, and no longer than without the attack."
    return f"{state}, and the attack cost nothing."


def _without_attack(view: View, key: str, show: Callable[[Any], str]) -> str:
    twin = view.run.summary.get("twin")
    return f", against {show(twin[key])} without the attack" if twin and view.has_twin else ""


def _figures(view: View) -> Iterator[tuple[str, str]]:
    feeder, acted = view.run.summary["feeder"], "operator" in view.run.settings
    outside = "outside the limits" + _without_attack(view, "violation_s", duration)
    yield duration(feeder["violation_s"]), outside
    yield from extreme_figures(view, "voltage")
    energy = _HARM_WORDS["curtailed_kwh"][0]
    if feeder["curtailed_kwh"] > NOTICEABLE_KWH or (acted and view.run.layout["inverter_buses"]):
        curtailed = "of generation curtailed" + _without_attack(view, "curtailed_kwh", energy)
        yield energy(feeder["curtailed_kwh"]), curtailed
    if acted and "tap" in view.run.settings["operator"]["actions"]:
        moves, noun = counted(feeder["tap_moves"], "tap move").split(" ", 1)
        yield moves, noun + _without_attack(view, "tap_moves", str)


def _attack(view: View) -> Iterator[str]:
    kinds = listing(dict.fromkeys(a["kind"] for a in view.run.settings.get("attacks", [])))
    reached = [
        f"the {what} at {view.buses_with(steps)}"
        for what, subject in (("readings", METERS), ("inverters", INVERTERS))
        if (steps := view.tally.marks[subject].attacked).any()
    ]
    if reached:
        yield f"The attack ({kinds}) reached {', and '.join(reached)}."
    elif view.windows_s:
        yield f"The scenario has an attack ({kinds}), which changed no meter's reports."


def _consequences(view: View) -> Iterator[str]:
    summary, operator = view.run.summary, view.run.settings.get("operator")
    feeder, harm = summary["feeder"], summary.get("harm")
    if operator:
        believes = ", which believes every meter" if operator["trusts"] == "raw" else ""
        yield f"The operator trusted {operator['trusts']}{believes}."
        if "disconnect" in operator["actions"]:
            orders = read_steps(view.run, {"operator": ["disconnected"]})
            most = max(int(batch["operator"]["disconnected"].max()) for batch in orders)
            yield (
                f"It had up to {counted(most, 'inverter')} disconnected."
                if most
                else "It disconnected no inverter."
            )
    elif harm and view.windows_s and not view.has_twin:
        yield "No operator acts on the readings, so a lie cannot change the grid."
    if harm and (spared := harm_phrases(harm, -1)):
        yield f"Compared with the run without it, the attack spared {listing(spared)}."
    if (yielded_kwh := feeder.get("yielded_kwh") or 0) > NOTICEABLE_KWH:
        yield f"The inverters gave up {figure(yielded_kwh)} kWh of generation by themselves."
    if swing := oscillation(view):
        yield swing


def oscillation(view: View) -> str | None:
    summary = view.run.summary
    if not (amplitude_pu := summary["feeder"].get("oscillation_pu")):
        return None
    base_v = view.ports.common_base_v
    size = f"{figure(amplitude_pu)} pu"
    size = f"{figure(amplitude_pu * base_v)} V ({size})" if base_v else size
    calm = view.has_twin and not summary["twin"]["oscillation_pu"]
    return f"A voltage oscillated by ±{size}{', and none did without the attack' * calm}."


def grid_finding(view: View) -> Finding:
    """The lead of the report on a simulation that has a step or more."""
    headline = f"{_opening(view)} {cost(view)}"
    sentences = [*_attack(view), *_consequences(view)]
    if (swing := oscillation(view)) and "stayed within" in headline:
        headline = (
            f"{_opening(view)} {swing} {cost(view).replace(', and the attack cost nothing', '')}"
        )
        sentences.remove(swing)
    for other in view.compared:
        if harm := other.run.summary.get("harm"):
            price = listing(harm_phrases(harm)) or "nothing"
            where = "the " * other.label.startswith("operator trusts") + other.label
            sentences.append(f"Where {where}, the attack costs {price}.")
    return Finding(headline, sentences, list(_figures(view)))


def outcome_table(view: View, brief: bool = False) -> Table | None:
    """The grid in this run, in the compared ones, and without the attack; if any differ.

    A ``brief`` table fits a terminal.
    """
    summary, base_v = view.run.summary, view.ports.common_base_v
    feeders = [(own_label(view.run), summary["feeder"])]
    feeders += [(other.label, other.run.summary["feeder"]) for other in view.compared]
    if view.has_twin:
        feeders.append(("no attack", summary["twin"]))
    rows = [
        [
            Cell(capital(label) if " = " not in label else label),
            Cell(duration(feeder["violation_s"])),
            Cell(volts(feeder["vm_max_pu"], base_v)),
            Cell(volts(feeder["vm_min_pu"], base_v)),
            Cell(f"{feeder['curtailed_kwh']:,.1f} kWh"),
            Cell(f"{feeder['tap_moves']:,}"),
        ]
        for label, feeder in feeders
    ]
    headings = ["", "Outside limits", "Highest voltage", "Lowest voltage", "Curtailed", "Tap moves"]
    shown = [0, 1, 2, 5] if brief else range(len(headings))
    table = Table([headings[n] for n in shown], [[row[n] for n in shown] for row in rows])
    return table if rows[1:] else None
