"""What the methods made of a run, in sentences that take no outcome for granted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from feederguard._base.text import counted
from feederguard.report.page import Finding
from feederguard.report.run.outcome import extreme_figures
from feederguard.report.run.tally import INVERTERS, METERS
from feederguard.report.run.view import View
from feederguard.report.words import duration, figure, listing, percent, sentence

_MOST_FINDINGS = 4


def methods_finding(view: View) -> Finding:
    """How well the methods did in a simulation."""
    method, scores = view.method, view.scores[view.method]
    figures = []
    if method not in view.estimators:
        headline = f"{method} gives no voltages."
    elif scores["max_error_pu"] is None:
        headline = f"{method} gave no estimate."
    else:
        headline = f"The largest error of {method} was {_error(view, scores['max_error_pu'])}"
        raw = view.scores.get("raw", {}).get("max_error_pu")
        if method != "raw" and raw is not None:
            headline += f", against {_error(view, raw)} for the raw readings"
        headline += "."
        figures.append((f"{figure(scores['rmse_pu'])} pu", f"RMS error of {method}"))
    if method in view.estimators:
        figures.append(_tally(view, "false_alarms", "false alarm"))
        figures.append(_tally(view, "missed_violations", "missed violation"))
    for accuser in view.accusers[:1]:
        if (recall := view.scores[accuser]["recall"]) is not None:
            figures.append((percent(recall), f"of the lies were flagged by {accuser}"))
    sentences = [text for part in (*DETAILS, _ranking) for text in part(view)]
    return Finding(headline, sentences, figures)


def _error(view: View, error_pu: float) -> str:
    base_v, per_unit = view.ports.common_base_v, f"{figure(error_pu)} pu"
    in_volts = base_v and error_pu < 10
    return f"{figure(error_pu * base_v)} V ({per_unit})" if base_v and in_volts else per_unit


def _tally(view: View, key: str, noun: str) -> tuple[str, str]:
    number, label = counted(view.scores[view.method][key], noun).split(" ", 1)
    if view.method != "raw" and "raw" in view.scores:
        label += f", against {view.scores['raw'][key]:,} for raw"
    return number, label


def suspicions(view: View) -> Iterator[str]:
    """Of the first method that names suspects, and of each detector, which does nothing else."""
    for method, scores in view.scores.items():
        if method in view.accusers and (
            method == view.accusers[0] or method not in view.estimators
        ):
            yield _suspects_of(view, method)
        if scores.get("auc") is not None and method not in view.estimators:
            yield (
                f"The suspicion of {method} ranks a liar above an honest meter with a chance of "
                f"{percent(scores['auc'])} (AUC)."
            )


def _suspects_of(view: View, method: str) -> str:
    scores, steps = view.scores[method], view.tally.marks[METERS].suspected[method]
    if not steps.any():
        return f"{method} suspected no meter."
    text = f"{method} suspected {view.buses_with(steps)}"
    if (delay_s := scores["detection_delay_s"]) is not None:
        when = f"{duration(delay_s)} after the first lie" if delay_s else "at once"
        text += f", and named a liar {when}"
    if scores["precision"] is not None:
        wrong = 1 - scores["precision"]
        text += f". {percent(wrong) if wrong else 'None'} of its suspicions fell on an honest meter"
    return f"{text}."


def inverter_suspicions(view: View) -> Iterator[str]:
    marks = view.tally.marks[INVERTERS]
    for method, steps in marks.suspected.items():
        if steps.any():
            which = "inverter" if np.count_nonzero(steps) == 1 else "inverters"
            text = f"{method} found the {which} at {view.buses_with(steps)} off the curve"
            if view.run.has_truth:
                wrong = 1 - (view.scores[method]["inverter_precision"] or 0)
                share = percent(wrong) if wrong else "None"
                text += f". {share} of those suspicions fell on an honest inverter"
            yield f"{text}."
        elif marks.attacked.any():
            yield f"{method} named none of the attacked inverters."


def findings(view: View) -> Iterator[str]:
    """What the methods said in their own words."""
    total = counted(view.run.summary["steps"], "step")
    for method, said in (view.run.summary.get("findings") or {}).items():
        for text, steps in list(said.items())[:_MOST_FINDINGS]:
            yield f"In {steps:,} of {total}, {method} found: {sentence(text)}"
        if len(said) > _MOST_FINDINGS:
            yield f"summary.json has rarer findings of {method}."


def silence(view: View) -> Iterator[str]:
    if silent := sorted(view.run.summary.get("silent_meters") or (), key=lambda m: -m["steps"]):
        buses = listing(meter["bus"] for meter in silent)
        who = f"The meters at buses {buses} were" if silent[1:] else f"The meter at bus {buses} was"
        most = f"{'up to ' * bool(silent[1:])}{silent[0]['steps']:,}"
        yield f"{who} silent in {most} of {counted(view.run.summary['steps'], 'step')}."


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
    text = f"{aside} lowest RMS error, {figure(least)} pu, was that of {listing(best)}"
    if view.method in errors and view.method not in best:
        text += f"; {view.method} had {figure(errors[view.method])} pu"
    yield f"{text}."


def intervals(view: View) -> Iterator[str]:
    for name, scores in view.scores.items():
        if scores["median_width_pu"] is None:
            continue
        width = _error(view, scores["median_width_pu"])
        text = f"The interval of {name} had a median width of {width}"
        if misses := scores["bound_misses"]:
            text += f", and missed the true voltage {counted(misses, 'time')}"
        elif misses == 0:
            text += ", and never missed the true voltage"
            text += " where it was given" if scores["inconsistent_steps"] else ""
        yield f"{text}. Its verdicts: {_verdict_shares(scores, view.run.summary)}."


def _verdict_shares(scores: dict[str, Any], summary: dict[str, Any]) -> str:
    """Such as "98% safe, 2% undecided", of all ports in all steps."""
    counts = {name: scores[f"{name}_verdicts"] for name in ("safe", "violated", "undecided")}
    everywhere = scores["inconsistent_steps"] * summary["customers"]  # as in release 0.1
    counts["inconsistent"] = scores.get("inconsistent_verdicts", everywhere)
    total = sum(counts.values())
    return ", ".join(f"{percent(n / total)} {name}" for name, n in counts.items() if n)


DETAILS = (suspicions, inverter_suspicions, findings, silence, intervals)
"""Each gives sentences on one side of what the methods did."""


def telemetry_finding(view: View) -> Finding:
    """The lead of the report on recorded readings."""
    method, figures = view.method, list(extreme_figures(view, "estimate"))
    sentences = ["These are recorded readings: with no true voltages, no error can be scored."]
    if method not in view.estimators:
        headline = ""
    elif figures:
        where = "leave" if view.scores[method]["alarms"] else "stay within"
        headline = f"The voltages {where} the limits, as {method} estimates them."
        figures.append(_tally(view, "alarms", "limit alarm"))
    else:
        headline = f"{method} gave no estimate."
    if not view.accusers:
        sentences.append("None of the methods names suspects.")
    for accuser in view.accusers[:1]:
        steps = view.tally.marks[METERS].suspected[accuser]
        suspects = int(np.count_nonzero(steps))
        headline += (
            f" {accuser} suspects {suspects or 'none'} of {counted(view.meter_count, 'meter')}."
        )
        figures.append((f"{suspects:,}", "suspected in some step"))
        if suspects:
            sentences.append(
                f"The suspicion falls on {view.buses_with(steps)}, for up to {steps.max():,} of "
                f"{counted(view.run.summary['steps'], 'step')}. A faulty meter or a wrong network "
                "model can look like a lie."
            )
    sentences += [*inverter_suspicions(view), *findings(view), *silence(view), *intervals(view)]
    return Finding(headline.strip() or f"{method} gives no voltages.", sentences, figures)
