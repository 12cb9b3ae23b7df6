"""Charts of a campaign: the methods ranked, and their scores against each swept key."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from feederguard.report import style, words
from feederguard.report.seeds import over_seeds

MAX_LEVELS = 30
"""The most values of one key on an axis. Beyond that, neighbouring values are pooled."""
_PANELS = {"rmse_pu": "RMS error (pu)", "recall": "Recall (%)", "precision": "Precision (%)"}
_LOG_FLOOR = 0.2  # an interval that reaches further down is cut at this share of its mean
_LABEL_LENGTH, _MOST_TICKS = 28, 11
_PANEL_CHARACTERS = 30  # what fits side by side under one panel


def _error_axis(title: str, means: pd.Series) -> dict[str, Any]:
    """Logarithmic where the errors differ by more than a decade."""
    if means.min() > 0 and (decades := np.log10(means.max() / means.min())) > 1:
        ticks = {"dtick": "D2" if decades < 2.5 else int(decades // 6 + 1)}
        return style.axis(title, type="log", tickformat="~g", hoverformat=".3g", **ticks)
    return style.axis(title, rangemode="tozero", tickformat="~g", hoverformat=".3g")


def _bars(stats: pd.DataFrame, color: str, log: bool, most: float = np.inf) -> dict[str, Any]:
    """Error bars, cut where the score's own range ends."""
    mean, half = stats["mean"], stats["half"]
    return {
        "type": "data",
        "array": style.numbers(np.minimum(half, most - mean)),
        "arrayminus": style.numbers(np.minimum(half, mean * (1 - _LOG_FLOOR * log))),
        "color": color,
        "thickness": 1.2,
        "width": 3,
    }


def ranking_chart(errors: pd.DataFrame, styles: dict[str, dict[str, str]]) -> style.Chart:
    """``errors`` has a row per method, the best first."""
    xaxis = _error_axis("Mean RMS error (pu)", errors["mean"])
    traces = [
        {
            "type": "scatter",
            "mode": "markers",
            "name": style.text(method),
            "x": style.numbers([errors.loc[method, "mean"]]),
            "y": [style.text(method)],
            "marker": {key: styles[method][key] for key in ("color", "symbol")} | {"size": 10},
            "error_x": _bars(errors.loc[[method]], styles[method]["color"], "type" in xaxis),
            "hoverinfo": "x+y",
        }
        for method in errors.index
    ]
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


def levels(values: pd.Series) -> tuple[np.ndarray, list[str], bool]:
    """Each row's place on a key's axis, the labels there, and whether values were pooled."""
    numeric = pd.api.types.is_numeric_dtype(values)
    codes, found = pd.factorize(values, sort=numeric, use_na_sentinel=False)
    labels = [words.setting(value) for value in found.tolist()]
    size = -(-len(labels) // MAX_LEVELS)
    pools = [labels[start : start + size] for start in range(0, len(labels), size)]
    return codes // size, [" to ".join(dict.fromkeys((p[0], p[-1]))) for p in pools], size > 1


def sweep_chart(rows: pd.DataFrame, key: str, styles: dict[str, dict[str, str]]) -> style.Chart:
    """Error and detection side by side. The key's values are evenly spaced, in their order."""
    codes, labels, _ = levels(rows[key])
    rows = rows.assign(level=codes)
    scores = [s for s in _PANELS if s == "rmse_pu" or rows[s].notna().any()]
    shifts = dict(zip(styles, np.linspace(-1, 1, len(styles) + 2)[1:] * 0.12, strict=False))
    ticks = [_short(label) for label in labels]
    joined, longest = pd.api.types.is_numeric_dtype(rows[key]), max(map(len, ticks))
    every = len(ticks) // _MOST_TICKS + 1 if joined else 1  # each name needs its tick
    crowded = len(ticks[::every]) > _MOST_TICKS
    slanted = longest * len(ticks[::every]) > _PANEL_CHARACTERS
    traces, axes = [], {}
    for index, score in enumerate(scores):
        stats, suffix = over_seeds(rows, score, ["method", "level"]), str(index + 1) * (index > 0)
        if score == "rmse_pu":
            yaxis, most = _error_axis(_PANELS[score], stats["mean"]), np.inf
        else:
            yaxis, most = style.axis(_PANELS[score], range=[-4, 104], hoverformat=".1f"), 100
            stats = 100 * stats
        gap = 0.08 * (len(scores) > 1)
        width = (1 + gap) / len(scores)
        axes[f"yaxis{suffix}"] = yaxis | {"anchor": f"x{suffix}"}
        axes[f"xaxis{suffix}"] = style.axis(
            style.text(key),
            domain=[index * width, min((index + 1) * width - gap, 1)],
            anchor=f"y{suffix}",
            range=[-0.4, len(labels) - 0.6],
            tickvals=list(range(len(labels)))[::every],
            ticktext=[style.text(tick) for tick in ticks[::every]],
            tickangle=-90 if crowded else -50 if slanted else 0,
            tickfont={"size": 9 if crowded else 12},
            showgrid=False,
        )
        for method, look in styles.items():
            own = stats.loc[method]
            if own["mean"].notna().any():
                traces.append(
                    {
                        "type": "scatter",
                        "mode": "lines+markers" if joined else "markers",
                        "name": style.text(method),
                        "legendgroup": style.text(method),
                        "showlegend": index == 0,
                        "x": style.numbers(own.index + shifts[method] * (1 if joined else 3)),
                        "y": style.numbers(own["mean"]),
                        "text": [style.text(labels[level]) for level in own.index],
                        "hovertemplate": "%{y} at %{text}",
                        "xaxis": f"x{suffix}",
                        "yaxis": f"y{suffix}",
                        "line": {"color": look["color"], "dash": look["dash"], "width": 1.4},
                        "marker": {"color": look["color"], "symbol": look["symbol"], "size": 7},
                        "error_y": _bars(own, look["color"], "type" in yaxis, most),
                    }
                )
    return style.chart(traces, 370 + 6 * longest * slanted, **axes)
