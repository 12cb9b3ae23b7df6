"""Charts of a campaign: the methods ranked, and scores against each swept key."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from feederguard._base.text import counted
from feederguard.report import style, words
from feederguard.report.campaign.keys import key_title
from feederguard.report.campaign.seeds import SHARES, over_seeds

MAX_LEVELS = 30
"""The most values of one key on an axis. Beyond that, neighbouring values are pooled."""
METHOD_PANELS = {
    "rmse_pu": "RMS error (pu)",
    "recall": "Recall (%)",
    "precision": "Precision (%)",
    "auc": "AUC (%)",
    "inverter_recall": "Inverter recall (%)",
    "inverter_precision": "Inverter precision (%)",
}
HARM_PANELS = {
    s: key_title(s) for s in ("harm.violation_s", "harm.curtailed_kwh", "harm.tap_moves")
}
_LOG_FLOOR = 0.2  # an interval that reaches further down is cut at this share of its mean
_LABEL_LENGTH, _MOST_TICKS = 28, 11
_ROW_CHARACTERS = 90  # what fits side by side under a row of panels

Styles = Mapping[str, Mapping[str, str]]


def _error_axis(title: str, means: pd.Series) -> dict[str, Any]:
    """Logarithmic where the errors differ by more than a decade."""
    if means.min() > 0 and (decades := np.log10(means.max() / means.min())) > 1:
        ticks = {"dtick": "D2" if decades < 2.5 else int(decades // 6 + 1)}
        return style.axis(title, type="log", tickformat="~g", hoverformat=".3g", **ticks)
    return style.axis(title, rangemode="tozero", tickformat="~g", hoverformat=".3g")


def _bars(stats: pd.DataFrame, color: str, log: bool) -> dict[str, Any]:
    mean = stats["mean"]
    low = np.maximum(stats["low"], _LOG_FLOOR * mean) if log else stats["low"]
    return {
        "type": "data",
        "array": style.numbers(stats["high"] - mean),
        "arrayminus": style.numbers(mean - low),
        "color": color,
        "thickness": 1.2,
        "width": 3,
    }


def ranking_chart(errors: pd.DataFrame, styles: Styles) -> style.Chart:
    """``errors`` has a row per method, the best first."""
    xaxis = _error_axis("Mean RMS error (pu)", errors["mean"])
    traces = []
    for method in errors.index:
        look, name = styles[method], style.text(method)
        x = style.numbers([errors.loc[method, "mean"]])
        y = [f"{name} (n = {errors.loc[method, 'runs']:,})"]
        marker = {"color": look["color"], "symbol": look["symbol"], "size": 10}
        dot = style.scatter("markers", x, y, name=name, marker=marker, hoverinfo="x+y")
        dot["error_x"] = _bars(errors.loc[[method]], look["color"], "type" in xaxis)
        traces.append(dot)
    return style.chart(
        traces,
        80 + 32 * len(errors),
        xaxis=xaxis,
        yaxis=style.axis("", type="category", range=[len(errors) - 0.5, -0.5], dtick=1),
        showlegend=False,
        margin={"l": 64, "r": 16, "t": 12, "b": 48},
    )


def _short(label: str) -> str:
    half = _LABEL_LENGTH // 2
    return label if len(label) <= _LABEL_LENGTH else f"{label[: half - 1]}…{label[-half:]}"


@dataclass(frozen=True)
class Sweep:
    """The values of one swept key, evenly spaced in their order."""

    title: str
    codes: np.ndarray
    """Each row's place on the axis."""
    labels: list[str]
    runs: list[int]
    """How many runs there are at each place."""
    numeric: bool
    pooled: bool

    @classmethod
    def of(cls, rows: pd.DataFrame, key: str, title: str) -> Sweep:
        numeric = pd.api.types.is_numeric_dtype(rows[key])
        codes, found = pd.factorize(rows[key], sort=numeric, use_na_sentinel=False)
        labels = [words.setting(value).removesuffix(" 00:00:00") for value in found.tolist()]
        size = -(-len(labels) // MAX_LEVELS)
        pools = [labels[start : start + size] for start in range(0, len(labels), size)]
        labels = [" to ".join(dict.fromkeys((pool[0], pool[-1]))) for pool in pools]
        runs = rows["run_id"].groupby(codes // size).nunique().tolist()
        return cls(title, codes // size, labels, runs, numeric, size > 1)

    def shared_by(self, lines: int) -> Sweep:
        """For a chart in which each run belongs to one of several lines."""
        return replace(self, runs=[-(-runs // lines) for runs in self.runs])

    def axis(self, panels: int) -> dict[str, Any]:
        ticks = [_short(label) for label in self.labels]
        if len(set(self.runs)) > 1:
            ticks = [f"{tick} (n = {n:,})" for tick, n in zip(ticks, self.runs, strict=True)]
        every = len(ticks) // _MOST_TICKS + 1 if self.numeric else 1  # each name needs its tick
        shown = ticks[::every]
        crowded = len(shown) > _MOST_TICKS
        slanted = max(map(len, shown)) * len(shown) > _ROW_CHARACTERS / panels
        return style.axis(
            style.text(self.title),
            range=[-0.4, len(ticks) - 0.6],
            tickvals=list(range(len(ticks)))[::every],
            ticktext=[style.text(tick) for tick in shown],
            tickangle=-90 if crowded else -50 if slanted else 0,
            tickfont={"size": 9 if crowded else 12},
            showgrid=False,
        )


def _points(
    stats: pd.DataFrame, sweep: Sweep, look: Mapping[str, str], shift: float, log: bool
) -> dict[str, Any]:
    """A point that rests on fewer runs than its place has is hollow, and says on how many."""
    runs, totals = stats["runs"].tolist(), [sweep.runs[level] for level in stats.index]
    fewer = [0 < n < total for n, total in zip(runs, totals, strict=True)]
    counts = [f"{n:,} of {total:,}" for n, total in zip(runs, totals, strict=True)]
    places = [style.text(sweep.labels[level]) for level in stats.index]
    symbols = [look["symbol"] + "-open" * marked for marked in fewer]
    return style.scatter(
        "lines+markers+text" if sweep.numeric else "markers+text",
        style.numbers(stats.index + shift * (1 if sweep.numeric else 3)),
        style.numbers(stats["mean"]),
        text=[text if marked else "" for text, marked in zip(counts, fewer, strict=True)],
        textposition="top center",
        textfont={"size": 10, "color": look["color"]},
        cliponaxis=False,
        hovertext=[f"{p}, from {text} runs" for p, text in zip(places, counts, strict=True)],
        hovertemplate="%{y} at %{hovertext}",
        line=style.line(look, 1.4),
        marker={"color": look["color"], "symbol": symbols, "size": 7},
        error_y=_bars(stats, look["color"], log),
    )


def _panel(
    rows: pd.DataFrame, score: str, title: str, by: str
) -> tuple[pd.DataFrame, dict[str, Any]]:
    stats = over_seeds(rows, score, [by, "level"])
    if score in SHARES:
        stats[["mean", "low", "high"]] *= 100
        return stats, style.axis(title, range=[-4, 110], dtick=20, hoverformat=".1f")
    if score == "rmse_pu":
        return stats, _error_axis(title, stats["mean"])
    return stats, style.axis(title, rangemode="tozero", tickformat=",~r", hoverformat=".3~r")


def sweep_chart(
    rows: pd.DataFrame, sweep: Sweep, panels: Mapping[str, str], styles: Styles, by: str = "method"
) -> style.Chart:
    """A panel for each score in ``panels``, with a line for each value of the column ``by``."""
    rows, xaxis = rows.assign(level=sweep.codes), sweep.axis(len(panels))
    shifts = np.linspace(-1, 1, len(styles) + 2)[1:-1] * 0.12
    gap = 0.08 * (len(panels) > 1)
    width = (1 + gap) / len(panels)
    traces, axes, in_legend = [], {}, set()
    for index, (score, title) in enumerate(panels.items()):
        stats, yaxis = _panel(rows, score, title, by)
        x, y = (f"{axis}{index + 1 if index else ''}" for axis in "xy")
        domain = [index * width, min((index + 1) * width - gap, 1)]
        axes[f"xaxis{x[1:]}"] = xaxis | {"domain": domain, "anchor": y}
        axes[f"yaxis{y[1:]}"] = yaxis | {"anchor": x}
        for (name, look), shift in zip(styles.items(), shifts, strict=True):
            if name in stats.index and stats.loc[name]["mean"].notna().any():
                trace = _points(stats.loc[name], sweep, look, shift, "type" in yaxis)
                legend = {"name": style.text(name), "legendgroup": style.text(name)}
                traces.append(
                    trace | legend | {"xaxis": x, "yaxis": y, "showlegend": name not in in_legend}
                )
                in_legend.add(name)
    longest = max(map(len, xaxis["ticktext"])) * bool(xaxis["tickangle"])
    chart = style.chart(traces, 370 + 6 * longest, **axes)
    chart["layout"]["margin"]["b"] = 70
    if len(set(sweep.runs)) == 1:
        note = f"n = {counted(sweep.runs[0], 'run')} a point, unless marked"
        corner = {"xref": "paper", "yref": "paper", "x": 1, "y": 1.03, "yanchor": "bottom"}
        chart["layout"]["annotations"] = [
            {"text": note, "showarrow": False, "font": {"size": 11, "color": style.MUTED}, **corner}
        ]
    return chart
