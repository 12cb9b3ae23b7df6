"""A calibration in sentences, for its page and for the terminal."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from feederguard._base.text import counted
from feederguard.report import words
from feederguard.report.page import Finding
from feederguard.results.stored.calibration import CORRECTIONS, Calibration

_NOUNS = {"phases": "phase", "taps": "tap", "powers": "power multiplier", "lines": "line type"}
_LISTED = 12


def subject(entry: Mapping[str, Any]) -> str:
    """What an entry of any list is about."""
    if "bus" in entry:
        return f"bus {entry['bus']}" + (f", phase {entry['phase']}" if entry.get("phase") else "")
    return entry.get("transformer") or entry.get("line_type") or entry["kind"]


def change(kind: str, entry: Mapping[str, Any]) -> str:
    proposed = entry["proposed"]
    if kind == "phases":
        return f"phase {proposed}, not {entry['recorded']}"
    if kind == "taps":
        return f"tap {proposed:g}, not {entry['recorded']:g}" + ", or a lie" * entry["or_lie"]
    if kind == "offsets":
        return f"offset {proposed:+g} pu"
    return f"{'power' if kind == 'powers' else 'impedance'} times {proposed:g}"


def unsuspected(calibration: Calibration) -> pd.DataFrame:
    table = calibration.validation
    return table[~table["suspect"]] if len(table) else table


def _typical_lie(sizes: pd.Series) -> str:
    """The median. A meter that is accused without any lie counts as one that is never named."""
    size = np.sort(sizes.astype(float).replace(0, np.nan).fillna(np.inf))[len(sizes) // 2]
    return f"{size:g} pu" if size < np.inf else "none"


def _validated(calibration: Calibration) -> Iterator[str]:
    table = unsuspected(calibration)
    if not len(table):
        return
    before, after = (table[f"error_{when}_pu"] for when in ("before", "after"))
    steps = counted(calibration.summary["recording"]["held_out_steps"], "held-out step")
    yield (
        f"On {steps}, the other meters predict a meter to {words.figure(after.median())} pu in the "
        f"median and {words.figure(after.max())} pu at worst. Without the corrections that is "
        f"{words.figure(before.median())} and {words.figure(before.max())} pu."
    )
    if len(tried := table[table["lie_tried"]]):
        before, after = (tried[f"named_lie_{when}_pu"] for when in ("before", "after"))
        yield (
            f"Lies were added at {counted(len(tried), 'meter')}, one at a time. The smallest "
            f"named is {_typical_lie(after)} in the median, and without the corrections "
            f"{_typical_lie(before)}."
        )
        for noun, buses in (
            ("No lie up to 0.05 pu is named at bus", tried["bus"][after.isna()]),
            ("Even with no lie added, the estimator accuses bus", tried["bus"][after == 0]),
        ):
            if len(buses):
                yield f"{noun} {words.listing(buses)}."


def _cautions(calibration: Calibration) -> Iterator[str]:
    if or_lie := [entry["transformer"] for entry in calibration.taps if entry["or_lie"]]:
        yield (
            f"At most M = {calibration.summary['max_attacked']} meters stand behind each of "
            f"{words.listing(or_lie, 4)}, so a constant lie looks like the proposed tap. Check the "
            "tap on site, or calibrate on a period that you trust."
        )
    if calibration.phases:
        yield "A liar who imitates another phase is proposed for a move too. Confirm each on site."
    for entry in calibration.undecided:
        if not {"bus", "transformer", "line_type"} & entry.keys():
            yield f"{words.capital(entry['kind'])} are undecided: {entry['why']}."
    yield from map(words.without_paths, calibration.summary["cautions"])


def finding(calibration: Calibration) -> Finding:
    summary, table = calibration.summary, unsuspected(calibration)
    wrong = [counted(len(summary[kind]), noun) for kind, noun in _NOUNS.items() if summary[kind]]
    headline = f"The readings disagree with the records on {words.listing(wrong)}."
    if not wrong:
        headline = "No wrong phase, tap, power or line was found"
        headline += ", but some things are undecided." if calibration.undecided else "."
    sentences = list(_validated(calibration))
    if buses := [entry["bus"] for entry in calibration.suspects]:
        sentences.append(
            f"{counted(len(buses), 'meter')} err{'s' * (len(buses) == 1)} beyond the class, at bus "
            f"{words.listing(buses)}. No record explains that, so it is not corrected."
        )
    figures = [
        (words.whole(sum(len(summary[kind]) for kind in _NOUNS)), "records to change"),
        (words.whole(len(calibration.offsets)), "offsets"),
        (words.whole(len(calibration.undecided)), "undecided"),
    ]
    if len(table):
        before, after = (
            words.figure(table[f"error_{when}_pu"].max()) for when in ("before", "after")
        )
        figures.append((f"{after} pu", f"largest leave-one-out error, from {before}"))
    return Finding(headline, sentences, figures, list(_cautions(calibration)))


def suggestions(calibration: Calibration) -> list[str]:
    """Lines of a scenario file."""
    lines = []
    for key, value in calibration.summary["suggested"].items():
        if isinstance(value, dict):
            value = "{ " + ", ".join(f"{name} = {end}" for name, end in value.items()) + " }"
        lines.append(f"{key} = {value}")
    return lines


def plain_summary(calibration: Calibration) -> str:
    """The finding and the first proposals as text, with the files' places."""
    found, summary = finding(calibration), calibration.summary
    changes = [f"  {subject(e)}: {change(kind, e)}" for kind in _NOUNS for e in summary[kind]]
    if more := changes[_LISTED:]:
        changes[_LISTED:] = [f"  and {len(more):,} more"]
    counts = f"Offsets: {len(calibration.offsets):,}. Undecided: {len(calibration.undecided):,}."
    notes = [counts, *found.sentences, *(f"Note: {text}" for text in found.cautions)]
    lines = [found.headline, *changes, "", *(textwrap.fill(note, 100) for note in notes)]
    if suggested := suggestions(calibration):
        lines += ["", "Settings that cover this recording:", *(f"  {line}" for line in suggested)]
    if (folder := calibration.folder) is not None:
        lines += ["", f"Report: {folder / 'report.html'}"]
        lines += [f"Corrections: {folder / CORRECTIONS}; check them, and set grid.corrections"]
    return "\n".join(lines)
