"""What a run showed, in sentences that rest on its scores alone and take no outcome for granted."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from feederguard.report.page import Finding
from feederguard.report.view import View
from feederguard.report.words import count, duration, figure, listing, percent

_BROKEN = {
    "too_many_liars": "more meters lied than the M = {M} that the estimators allow for",
    "power_outside_bounds": "a customer's power was outside its stated bounds",
    "impedance_outside_tolerance": "the network model was wrong by more than its stated tolerance",
    "voltage_outside_range": "a true voltage was outside 0.5 to 1.5 pu",
}
_STEP_CAUTIONS = {
    "failed_steps": "{method} gave no result in {steps}.",
    "unexplained_steps": "{method} could not explain the readings in {steps}: there, its "
    "estimate may be wrong.",
    "inconsistent_steps": "{method} proved an assumption broken in {steps}: there, its band "
    "guarantees nothing.",
}


def run_finding(view: View) -> Finding:
    summary = view.run.summary
    cautions = list(_cautions(view))
    if not summary["steps"]:
        return Finding("The run failed before its first step.", cautions=cautions)
    finding = _with_truth(view) if view.run.has_truth else _without_truth(view)
    if not view.run.complete:
        finding.headline = f"Incomplete run. {finding.headline}"
    finding.cautions = cautions
    return finding


def _buses(view: View, steps: np.ndarray) -> str:
    """The buses with any steps, those with the most first."""
    order = np.argsort(-steps, kind="stable")[: np.count_nonzero(steps)]
    return f"{'bus' if len(order) == 1 else 'buses'} {listing(view.series.buses[order])}"


def _meters(view: View) -> int:
    return view.run.summary["customers"] - len(set(view.run.settings["meters"]["missing"]))


def _with_truth(view: View) -> Finding:
    method, scores, feeder = view.method, view.scores[view.method], view.run.summary["feeder"]
    attacked = np.count_nonzero(view.series.attacked_steps)
    opening = (
        f"{attacked:,} of {count(_meters(view), 'meter')} {'was' if attacked == 1 else 'were'}"
        if attacked
        else "No meter was"
    )
    if scores["max_error_pu"] is None:
        outcome = f"{method} gave no estimate"
    else:
        outcome = f"The largest error of {method} was {figure(scores['max_error_pu'])} pu"
        raw = view.scores.get("raw", {}).get("max_error_pu")
        if method != "raw" and raw is not None:
            outcome += f", against {figure(raw)} pu for the raw readings"
    figures = [(f"{figure(scores['rmse_pu'])} pu", f"RMS error of {method}")]
    if scores["rmse_pu"] is None:
        figures = []
    figures += [
        _tally(view, "false_alarms", "false alarm"),
        _tally(view, "missed_violations", "missed violation"),
    ]
    if scores["recall"] is not None:
        figures.append((percent(scores["recall"]), "of the lies were flagged"))
    figures.append((duration(feeder["violation_s"]), "with a true voltage outside the limits"))
    sentences = [
        *_attack(view),
        *_suspicions(view),
        *_ranking(view),
        *_band(view),
        *_feeder(view),
    ]
    return Finding(f"{opening} attacked. {outcome}.", sentences, figures)


def _tally(view: View, key: str, noun: str) -> tuple[str, str]:
    number, label = count(view.scores[view.method][key], noun).split(" ", 1)
    if view.method != "raw" and "raw" in view.scores:
        label += f", against {view.scores['raw'][key]:,} for raw"
    return number, label


def _attack(view: View) -> Iterator[str]:
    steps = view.series.attacked_steps
    kinds = listing(dict.fromkeys(a["kind"] for a in view.run.settings.get("attacks", [])))
    if steps.any():
        yield f"The attack ({kinds}) reached the readings at {_buses(view, steps)}."
    elif view.windows_s:
        yield f"The scenario has an attack ({kinds}), which changed no meter's reports."


def _suspicions(view: View) -> Iterator[str]:
    if not view.accusers:
        return
    method = view.accusers[0]
    scores, steps = view.scores[method], view.series.suspect_steps[method]
    if not steps.any():
        yield f"{method} suspected no meter."
        return
    sentence = f"{method} suspected {_buses(view, steps)}"
    if (delay_s := scores["detection_delay_s"]) is not None:
        when = f"{duration(delay_s)} after the first lie" if delay_s else "at once"
        sentence += f", and named a liar {when}"
    if scores["precision"] is not None:
        wrong = 1 - scores["precision"]
        share = percent(wrong) if wrong else "None"
        sentence += f". {share} of its suspicions fell on an honest meter"
    yield f"{sentence}."


def _ranking(view: View) -> Iterator[str]:
    """The oracle is told who lies, so it does not compete."""
    errors = {
        name: scores["rmse_pu"]
        for name, scores in view.scores.items()
        if scores["rmse_pu"] is not None and name != "oracle"
    }
    if len(errors) < 2:
        return
    least = min(errors.values())
    best = [name for name, error in errors.items() if error == least]
    aside = "Apart from the oracle, the" if "oracle" in view.scores else "The"
    sentence = f"{aside} lowest RMS error, {figure(least)} pu, was that of {listing(best)}"
    if view.method in errors and view.method not in best:
        sentence += f"; {view.method} had {figure(errors[view.method])} pu"
    yield f"{sentence}."


def _band(view: View) -> Iterator[str]:
    for name, scores in view.scores.items():
        if scores["median_width_pu"] is None:
            continue
        sentence = (
            f"The band of {name} had a median width of {figure(scores['median_width_pu'])} pu"
        )
        if misses := scores["bound_misses"]:
            sentence += f", and missed the true voltage {count(misses, 'time')}"
        elif misses == 0:
            sentence += ", and never missed the true voltage"
            sentence += " where it was given" if scores["inconsistent_steps"] else ""
        yield f"{sentence}."
        yield f"Its verdicts: {verdict_shares(scores, view.run.summary)}."


def verdict_shares(scores: dict[str, Any], summary: dict[str, Any]) -> str:
    """Such as "98% safe, 2% undecided", of all customers in all steps."""
    counts = {name: scores[f"{name}_verdicts"] for name in ("safe", "violated", "undecided")}
    counts["inconsistent"] = scores["inconsistent_steps"] * summary["customers"]
    total = summary["customers"] * summary["steps"]
    return ", ".join(f"{percent(n / total)} {name}" for name, n in counts.items() if n)


def _feeder(view: View) -> Iterator[str]:
    feeder = view.run.summary["feeder"]
    outside_s = feeder["violation_s"]
    yield (
        f"True voltages ran from {feeder['vm_min_pu']:.3f} to {feeder['vm_max_pu']:.3f} pu, "
        + (f"outside the limits for {duration(outside_s)}." if outside_s else "within the limits.")
    )
    if operator := view.run.settings.get("operator"):
        yield (
            f"The operator trusted {operator['trusts']}, made "
            f"{count(feeder['tap_moves'], 'tap move')} and curtailed "
            f"{figure(feeder['curtailed_kwh'], 3)} kWh."
        )


def _without_truth(view: View) -> Finding:
    method, scores, series = view.method, view.scores[view.method], view.series
    sentences = ["These are recorded readings: with no true voltages, no error can be scored."]
    figures = []
    if view.accusers:
        accuser = view.accusers[0]
        steps = series.suspect_steps[accuser]
        suspects = int(np.count_nonzero(steps))
        headline = f"{accuser} suspects {suspects or 'none'} of {count(_meters(view), 'meter')}. "
        figures.append((f"{suspects:,}", "suspected in some step"))
        if suspects:
            sentences.append(
                f"The suspicion falls on {_buses(view, steps)}, for up to {steps.max():,} of "
                f"{count(view.run.summary['steps'], 'step')}. A faulty meter or a wrong network "
                "model can look like a lie."
            )
    else:
        headline = ""
        sentences.append("None of the methods names suspects.")
    low = np.fmin.reduce(series.totals["lowest", method])
    high = np.fmax.reduce(series.totals["highest", method])
    if np.isnan(low):
        return Finding(f"{headline}{method} gave no estimate.", sentences, figures)
    where = "leave" if scores["alarms"] else "stay within"
    figures += [
        _tally(view, "alarms", "limit alarm"),
        (f"{figure(low, 4)} pu", "lowest estimate"),
        (f"{figure(high, 4)} pu", "highest estimate"),
    ]
    whose = "Its estimates" if method in view.accusers else f"The estimates of {method}"
    headline += f"{whose} {where} the limits."
    return Finding(headline, [*sentences, *_band(view)], figures)


def _cautions(view: View) -> Iterator[str]:
    summary, settings = view.run.summary, view.run.settings

    def steps(number: int) -> str:
        return f"{number:,} of {count(summary['steps'], 'step')}"

    if not view.run.complete:
        error = summary["error"]
        yield (
            f"The run stopped after {count(summary['steps'], 'step')} with the error "
            f"{error['code']}: {error['message']}"
        )
    if any(scores["inconsistent_steps"] == summary["steps"] > 0 for scores in view.scores.values()):
        yield (
            "An assumption was broken in every step. Unless more than M meters lie, check the "
            "units and signs of the readings, the meters' error bounds, the slack voltage, the "
            "power bounds and the grid model."
        )
    yield from (f"Warning: {message}." for message in summary["warnings"])
    for name, number in (summary["broken_assumptions"] or {}).items():
        cause = _BROKEN.get(name, name).replace("{M}", str(settings["estimation"]["max_attacked"]))
        yield f"In {steps(number)}, {cause}. Nothing is guaranteed in those steps."
    for method, scores in view.scores.items():
        for key, caution in _STEP_CAUTIONS.items():
            if scores[key]:
                yield caution.format(method=method, steps=steps(scores[key]))
        if misses := scores["bound_misses_within_assumptions"]:
            yield (
                f"The band of {method} missed the truth {count(misses, 'time')} in steps where "
                "no assumption was found broken."
            )
        if scores["unestimated"]:
            share = percent(scores["unestimated"] / (summary["steps"] * summary["customers"]))
            effect = "; its errors leave those out" if view.run.has_truth else ""
            yield f"{method} gave no estimate for {share} of the voltages{effect}."
    uncovered = view.run.layout["buses_without_intervals"]
    if uncovered and "subset-search" in view.scores and settings["estimation"]["intervals"]:
        yield (
            f"There is no guaranteed band for {len(uncovered):,} of "
            f"{count(summary['customers'], 'customer')}: the proof covers radial, passive "
            "networks only."
        )
