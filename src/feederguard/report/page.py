"""The parts of a page, and how they become one HTML file."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from feederguard.report import words

if TYPE_CHECKING:
    from jinja2 import Environment


@dataclass
class Finding:
    headline: str
    sentences: list[str] = field(default_factory=list)
    figures: list[tuple[str, str]] = field(default_factory=list)
    """A value, and what it is."""
    cautions: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Cell:
    text: str
    note: str = ""
    """Small print below the text."""


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]


@dataclass(frozen=True)
class Score:
    title: str
    show: Callable[[Any], str]
    meaning: str


SCORES = {
    "rmse_pu": Score("RMS error (pu)", words.figure, "over all ports and steps"),
    "max_error_pu": Score("Largest error (pu)", words.figure, "at any port, in any step"),
    "false_alarms": Score(
        "False alarms", words.whole, "the estimate is outside the limits, and the truth is not"
    ),
    "missed_violations": Score(
        "Missed violations", words.whole, "the truth is outside the limits, and no alarm is raised"
    ),
    "precision": Score("Precision", words.percent, "the share of suspects that were lying"),
    "recall": Score("Recall", words.percent, "the share of lying meters that were suspected"),
    "detection_delay_s": Score(
        "Detection delay", words.duration, "from the first lie to the first correct suspicion"
    ),
    "auc": Score(
        "AUC", words.fraction, "the chance that a liar's suspicion is above an honest meter's"
    ),
    "inverter_precision": Score(
        "Inverter precision", words.percent, "the share of named inverters that were attacked"
    ),
    "inverter_recall": Score(
        "Inverter recall", words.percent, "the share of attacked inverters that were named"
    ),
    "alarms": Score("Alarms", words.whole, "the estimate is outside the limits"),
    "accusations": Score("Accusations", words.whole, "a meter is suspected"),
    "inverter_accusations": Score("Inverters named", words.whole, "an inverter is suspected"),
    "unestimated": Score("No estimate", words.whole, "the method gives no voltage"),
    "median_width_pu": Score("Interval width (pu)", words.figure, "the median"),
    "bound_misses": Score("Interval misses", words.whole, "the truth is outside the interval"),
    "ms_per_step": Score("Time per step (ms)", words.figure, "on the machine that ran it"),
}


def flat_settings(settings: Mapping[str, Any], prefix: str = "") -> dict[str, dict[str, str]]:
    """Nested tables as ``{table: {key: value}}``, with the tables named as in a sweep."""
    plain: dict[str, str] = {}
    tables: dict[str, dict[str, str]] = {}
    for key, value in settings.items():
        if isinstance(value, list) and value and all(isinstance(v, Mapping) for v in value):
            value = dict(enumerate(value))
        if isinstance(value, Mapping):
            tables |= flat_settings(value, f"{prefix}.{key}" if prefix else str(key))
        elif value is not None:
            plain[str(key)] = words.setting(value)
    return ({prefix or "general": plain} if plain else {}) | tables


def _script_json(data: Any) -> str:
    """JSON that cannot end the script element that holds it."""
    return json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")


@cache
def _environment() -> Environment:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("feederguard.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["script_json"] = _script_json
    return environment


def render(template: str, **context: Any) -> Iterator[str]:
    return _environment().get_template(template).generate(**context, plotly_js=_plotly_js)


def _plotly_js() -> str:
    return (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
