"""What limits the results of a run, and which assumptions of the guarantee it kept."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from feederguard._base.text import counted
from feederguard.report.run.batches import port_count
from feederguard.report.run.view import View
from feederguard.report.words import duration, listing, percent, sentence

_BROKEN = {
    "too_many_liars": "more meters lied than the M = {M} that the estimators allow for",
    "power_outside_bounds": "a customer's power was outside its stated bounds",
    "impedance_outside_tolerance": "the network model was wrong by more than its stated tolerance",
    "voltage_outside_range": "a true voltage was outside 0.5 to 1.5 pu",
    "unmetered_power_outside_share": "unknown customers drew more than loads.unmetered_share",
    "source_outside_band": "a source was further from its set-point than grid.source_band_pu",
    "switching_state_not_declared": "the switches stood as the model does not allow for",
    "meter_error_outside_bound": "honest meters could err by more than their stated bounds",
    "averaging_not_declared": "the meters averaged over another time than stated",
    "too_many_late_meters": "more meters reported late than estimation.late_meters",
}
_FIRST_CHECKED = tuple(_BROKEN)[:4]
"""Those that a run of release 0.1 checked."""
_STEP_CAUTIONS = {
    "failed_steps": "{method} gave no result in {steps}.",
    "unexplained_steps": "{method} could not explain the readings in {steps}: there, its "
    "estimate may be wrong.",
}


@dataclass(frozen=True)
class Assumption:
    text: str
    broken_steps: int | None
    """``None`` if the run cannot tell."""


def _steps(view: View, number: int) -> str:
    return f"{number:,} of {counted(view.run.summary['steps'], 'step')}"


def _liars(view: View) -> int:
    return int(view.run.settings["estimation"]["max_attacked"])


def _broken_words(view: View, name: str) -> str:
    known = _BROKEN.get(name, f"an assumption was broken ({name.replace('_', ' ')})")
    return known.format(M=_liars(view))


def broken_assumptions(view: View) -> Iterator[str]:
    for name, number in (view.run.summary["broken_assumptions"] or {}).items():
        cause = _broken_words(view, name)
        yield f"In {_steps(view, number)}, {cause}. Nothing is guaranteed in those steps."


def _inconsistency(view: View, method: str) -> Iterator[str]:
    if not (steps := view.scores[method]["inconsistent_steps"]):
        return
    yield (
        f"{method} proved an assumption broken in {_steps(view, steps)}: where its verdict is "
        "inconsistent, it gives no interval."
    )
    causes = (view.run.summary.get("causes") or {}).get(method, [])
    for cause in causes:
        shown = [*map(str, cause["buses"][:5]), *["others"] * bool(cause["buses"][5:])]
        where = f"{counted(cause['steps'], 'step')}, at {'buses' if shown[1:] else 'bus'}"
        reason = cause["advice"] or sentence(cause["cause"])
        yield f"The likely cause in {where} {listing(shown)}: {reason}"
    if not causes and steps == view.run.summary["steps"]:
        yield (
            "An assumption was broken in every step. Unless more than M meters lie, check the "
            "units and signs of the readings, the meters' error bounds, the source voltage, the "
            "power bounds and the grid model."
        )


def method_cautions(view: View) -> Iterator[str]:
    summary = view.run.summary
    for method, scores in view.scores.items():
        for key, caution in _STEP_CAUTIONS.items():
            if scores[key]:
                yield caution.format(method=method, steps=_steps(view, scores[key]))
        yield from _inconsistency(view, method)
        if misses := scores["bound_misses_within_assumptions"]:
            yield (
                f"The interval of {method} missed the truth {counted(misses, 'time')} in steps "
                "where no assumption was found broken."
            )
        if scores["unestimated"]:
            share = percent(scores["unestimated"] / (summary["steps"] * port_count(view.run)))
            effect = "; its errors leave those out" if view.run.has_truth else ""
            yield f"{method} gave no estimate for {share} of the voltages{effect}."
    if unknown := view.run.layout.get("unknown_buses"):
        yield f"The model lacks {counted(len(unknown), 'customer')}, of whom no method knows."
    warned = any("no guaranteed interval" in message for message in summary["warnings"])
    uncovered = [] if warned else view.run.layout["buses_without_intervals"]
    if (
        uncovered
        and "subset-search" in view.scores
        and view.run.settings["estimation"]["intervals"]
    ):
        yield (
            f"There is no guaranteed interval for {len(uncovered):,} of "
            f"{counted(summary['customers'], 'customer')}: the proof does not cover their part of "
            "the network."
        )


def run_cautions(view: View) -> list[str]:
    """All that a reader should bear in mind."""
    summary, cautions = view.run.summary, []
    if error := summary["error"]:
        cautions.append(
            f"The run stopped after {counted(summary['steps'], 'step')} with the error "
            f"{error['code']}: {error['message']}"
        )
    cautions += [
        f"Warning: {sentence(message)}"
        for message in summary["warnings"]
        if ": the verdict is inconsistent in " not in message  # said below, with its buses
    ]
    cautions += [*broken_assumptions(view), *method_cautions(view)]
    if view.has_intervals and (bounds := summary.get("bounds") or {}).get("looks_ahead"):
        cautions.append(sentence(bounds["knows"]))
    return [view.without_paths(caution) for caution in cautions]


def assumptions(view: View) -> list[Assumption]:
    """The assumptions of the guarantee, with this run's figures."""
    settings, summary = view.run.settings, view.run.summary
    estimation, meters, loads = (settings[name] for name in ("estimation", "meters", "loads"))
    tolerance = estimation["impedance_tolerance"]
    within = f", to within {100 * tolerance:g}% of each line's impedance" if tolerance else ""
    knows = sentence((summary.get("bounds") or {}).get("knows", ""))
    share, averaging_s = loads.get("unmetered_share"), meters.get("averaging_s")
    late, liars = estimation.get("late_meters"), _liars(view)
    doubtful = ", but for the doubtful ones" * bool(estimation.get("doubtful_switches"))
    source = f"Each source stays within {settings['grid']['source_band_pu']} pu of its set-point."
    texts = {
        "too_many_liars": f"The number of meters that lie, in any way, is at most M = {liars}.",
        "meter_error_outside_bound": f"An honest meter errs by at most {meters['vm_error_pu']} pu.",
        "averaging_not_declared": f"Readings are means over {duration(averaging_s)}."
        if averaging_s
        else "Readings are of one moment, and not means.",
        "too_many_late_meters": f"All but at most {late} honest meters report the same moment."
        if late
        else "All honest meters report the same moment.",
        "power_outside_bounds": f"Each customer's power stays within its stated bounds. {knows}",
        "unmetered_power_outside_share": f"Unmetered power is at most {100 * share:g}% of the load."
        if share
        else "The model has every customer.",
        "impedance_outside_tolerance": f"The network model is right{within}.",
        "switching_state_not_declared": f"The switches stand as in the model{doubtful}.",
        "source_outside_band": "The substation meter reads each busbar's voltage."
        if meters.get("substation")
        else source,
        "voltage_outside_range": "True voltages stay between 0.5 and 1.5 pu.",
    }
    broken = summary["broken_assumptions"]
    checked = set(texts if "bounds" in summary else _FIRST_CHECKED)
    if broken is None or not summary["steps"]:
        checked.clear()
    listed = [
        Assumption(text.strip(), broken.get(name, 0) if name in checked else None)
        for name, text in texts.items()
    ]
    if angle_deg := estimation.get("angle_band_deg"):
        text = (
            f"Each voltage is within {angle_deg:g}° of its reference angle, which is not checked."
        )
        listed.append(Assumption(text, None))
    return listed


def trust(view: View) -> str | None:
    """Which meters cannot be captured."""
    layout = view.run.layout
    places = [
        f"the {noun}{'s' * bool(buses[1:])} at {'buses' if buses[1:] else 'bus'} {listing(buses)}"
        for noun, key in (("meter", "trusted_buses"), ("substation meter", "substation_buses"))
        if (buses := layout.get(key))
    ]
    return f"Trusted, and out of any attack's reach: {', and '.join(places)}." if places else None
