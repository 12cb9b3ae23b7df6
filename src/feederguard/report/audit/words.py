"""An audit in sentences, for its page and for the terminal."""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from feederguard._base.text import counted
from feederguard.report import words
from feederguard.report.page import Finding
from feederguard.results.stored.audit import WORST, Audit


def port_name(row: Mapping[str, Any]) -> str:
    """Such as "bus 7", or "bus 7, phase b"."""
    return f"bus {row['bus']}" + (f", phase {row['phase']}" if row.get("phase") else "")


def between(low: float, high: float, digits: int = 2) -> str:
    """Two bounds; one number where they agree to within its rounding."""
    if high <= low * 1.01:
        return words.figure(high, digits)
    return " to ".join(dict.fromkeys([words.figure(low, digits), words.figure(high, digits)]))


def action(step: Mapping[str, Any]) -> str:
    """One step of the hardening order, as an instruction."""
    buses = words.listing(step["buses"], 3)
    return {
        "trust": f"trust the meter at bus {buses}",
        "add": f"add a trusted meter at bus {buses}",
        "substation": f"add a substation meter at bus {buses}",
    }[step["action"]]


def worst_row(audit: Audit) -> dict[str, Any]:
    """The row of the port with the largest exposure."""
    exposure = audit.exposure
    return exposure.iloc[int(exposure["exposure_low_pu"].round(9).argmax())].to_dict()


def _customers(exposure: pd.DataFrame, column: str) -> tuple[int, int]:
    """At how many customers a verdict is true, and at how many more it is undecided."""
    shown = set(exposure["bus"][exposure[column].fillna(False)])
    return len(shown), len(set(exposure["bus"][exposure[column].isna()]) - shown)


def _violations(audit: Audit) -> list[str]:
    exposure, sentences = audit.exposure, []
    for column, depth, yes, no in (
        (
            "can_hide",
            "hidden_pu",
            "A violation could be hidden at {}, up to {} V beyond the limit.",
            "No violation within the power bounds was found that could be hidden.",
        ),
        (
            "can_fake",
            "faked_pu",
            "Under this scenario's loads, one could be faked at {}, up to {} V beyond the limit.",
            "Under this scenario's loads, no violation was found that could be faked.",
        ),
    ):
        shown, undecided = _customers(exposure, column)
        volts = words.figure((exposure[depth] * exposure["base_v"]).max())
        sentence = yes.format(counted(shown, "customer"), volts) if shown else no
        if undecided:
            sentence += f" The bounds leave it open at {counted(undecided, 'customer')}."
        elif not shown:
            sentence = sentence.replace("was found that ", "")
        sentences.append(sentence)
    return sentences


def _attack(summary: Mapping[str, Any]) -> list[str]:
    lying, framed = summary["worst_meters"], summary["framed_meters"]
    if not lying:
        return []
    one = len(lying) == 1
    sentence = f"The worst {'meter is' if one else 'meters are'} at bus {words.listing(lying, 10)}"
    if framed:
        sentence += (
            f": {'its' if one else 'their'} lie cannot be told from one at bus "
            f"{words.listing(framed, 10)}"
        )
    return [f"{sentence}. {WORST} plays an attack from there."]


def _advice(summary: Mapping[str, Any]) -> list[str]:
    if not (steps := summary["hardening"]):
        return []
    first, last = (between(s["max_low_pu"], s["max_high_pu"]) for s in (steps[0], steps[-1]))
    sentence = f"First, {action(steps[0])}: the largest exposure is then {first} pu."
    return [sentence + (f" After all {len(steps)} steps it is {last} pu." if steps[1:] else "")]


def finding(audit: Audit) -> Finding:
    """What a report leads with."""
    summary, worst = audit.summary, worst_row(audit)
    overall, liars = summary["exposure"], summary["max_attacked"]
    low, high, base_v = worst["exposure_low_pu"], worst["exposure_high_pu"], worst["base_v"]
    who = counted(liars, "lying meter") + " can" if liars else "The meters' errors alone"
    customers = audit.exposure["bus"].nunique()
    return Finding(
        f"{who} leave the voltage at {port_name(worst)} in doubt by "
        f"±{between(low * base_v, high * base_v)}\u00a0V ({between(low, high)} pu), "
        "whatever the estimator.",
        [*_attack(summary), *_violations(audit), *_advice(summary)],
        [
            (between(overall["max_low_pu"], overall["max_high_pu"]), "pu, the largest exposure"),
            (between(overall["mean_low_pu"], overall["mean_high_pu"]), "pu, the mean exposure"),
            *(
                (
                    f"{_customers(audit.exposure, f'can_{verb}')[0]:,} of {customers:,}",
                    f"customers at which a violation could be {done}",
                )
                for verb, done in (("hide", "hidden"), ("fake", "faked"))
            ),
        ],
        list(summary["cautions"]),
    )


def plain_summary(audit: Audit) -> str:
    """The finding and the hardening order as text, with the files' places."""
    found, summary = finding(audit), audit.summary
    notes = [*found.sentences, *(f"Note: {caution}" for caution in found.cautions)]
    lines = [
        textwrap.fill(found.headline.replace("\u00a0", " "), 100),
        "",
        *(textwrap.fill(note, 100) for note in notes),
    ]
    rows = [("Exposure in pu", "largest", "mean")]
    for name, figures in [
        ("as it is", summary["exposure"]),
        *((f"{n}. {action(step)}", step) for n, step in enumerate(summary["hardening"], 1)),
    ]:
        largest = between(figures["max_low_pu"], figures["max_high_pu"], 3)
        rows.append((name, largest, between(figures["mean_low_pu"], figures["mean_high_pu"], 3)))
    first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
    lines += ["", *(f"{a:<{first}}   {b:<{second}}   {c}" for a, b, c in rows)]
    if summary["hardening"] != summary["hardening_without_substation"] and audit.harden:
        lines.append(f"Without a substation meter: bus {', '.join(map(str, audit.harden))}.")
    if audit.folder is not None:
        lines += ["", f"Report: {audit.folder / 'report.html'}"]
        lines += [f"Attack: feederguard run {audit.folder / WORST} --out {audit.folder / 'worst'}"]
    return "\n".join(lines if audit.worst_meters or audit.folder is None else lines[:-1])
