"""What limits the results of a run, and which assumptions of the guarantee it kept."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest

from feederguard._base.text import counted
from feederguard.report.run.batches import port_count
from feederguard.report.run.view import View
from feederguard.report.words import listing, percent, sentence
from feederguard.results.assumptions import ASSUMPTIONS, Stated

_STEP_CAUTIONS = {
    "failed_steps": "{method} gave no result in {steps}.",
    "unexplained_steps": "{method} could not explain the readings in {steps}: there, its "
    "estimate may be wrong.",
}


@dataclass(frozen=True)
class CheckedAssumption:
    text: str
    broken_steps: int | None
    """``None`` if the run cannot tell."""


def _steps(view: View, number: int) -> str:
    return f"{number:,} of {counted(view.run.summary['steps'], 'step')}"


def _stated(view: View) -> Stated:
    settings, bounds = view.run.settings, view.run.summary.get("bounds") or {}
    tables = settings["grid"] | settings["loads"] | settings["meters"] | settings["estimation"]
    return tables | {"knows": sentence(bounds.get("knows", ""))}


def broken_assumptions(view: View) -> Iterator[str]:
    breaches = {assumption.name: assumption.breach for assumption in ASSUMPTIONS}
    for name, number in (view.run.summary["broken_assumptions"] or {}).items():
        cause = f"an assumption was broken ({name.replace('_', ' ')})"  # one of a later release
        cause = breaches[name].format_map(_stated(view)) if name in breaches else cause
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
    warned = "no-interval" in summary.get("warning_codes", ())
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
        for message, code in zip_longest(summary["warnings"], summary.get("warning_codes", ()))
        if code != "inconsistent"  # said below, with its buses
    ]
    cautions += [*broken_assumptions(view), *method_cautions(view)]
    if view.has_intervals and (bounds := summary.get("bounds") or {}).get("looks_ahead"):
        cautions.append(sentence(bounds["knows"]))
    return [view.without_paths(caution) for caution in cautions]


def assumptions(view: View) -> Iterator[CheckedAssumption]:
    """The assumptions of the guarantee, with this run's figures."""
    summary, stated = view.run.summary, _stated(view)
    broken = summary["broken_assumptions"] if summary["steps"] else None
    for assumption in ASSUMPTIONS:
        checked = broken is not None and (assumption.always_checked or "bounds" in summary)
        if text := assumption.statement(stated).strip():
            yield CheckedAssumption(
                text, (broken or {}).get(assumption.name, 0) if checked else None
            )


def trust(view: View) -> str | None:
    """Which meters cannot be captured."""
    layout = view.run.layout
    places = [
        f"the {noun}{'s' * bool(buses[1:])} at {'buses' if buses[1:] else 'bus'} {listing(buses)}"
        for noun, key in (("meter", "trusted_buses"), ("substation meter", "substation_buses"))
        if (buses := layout.get(key))
    ]
    return f"Trusted, and out of any attack's reach: {', and '.join(places)}." if places else None
