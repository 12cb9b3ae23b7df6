"""How well each method's suspicion tells liars from honest meters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from feederguard._base.text import counted
from feederguard.report import style
from feederguard.report.words import absent


def roc_chart(
    curves: Mapping[str, Any], methods: Mapping[str, Any], styles: Mapping[str, Mapping[str, str]]
) -> style.Chart:
    """A curve for each method with a ``suspicion``, and a mark where each names its suspects.

    ``methods`` has the scores of each method. A curve that is a mean states its ``runs``.
    """
    chance = {"color": style.FAINT, "width": 1, "dash": "dot"}
    traces: list[dict[str, Any]] = [
        {"type": "scatter", "mode": "lines", "x": [0, 100], "y": [0, 100], "name": "chance"}
        | {"line": chance, "hoverinfo": "skip", "legendrank": 2000}
    ]
    for method, scores in methods.items():
        look, curve = styles[method], curves.get(method)
        common = {"type": "scatter", "legendgroup": style.text(method), "cliponaxis": False}
        if curve:
            runs = f" (n = {counted(curve['runs'], 'run')})" if "runs" in curve else ""
            traces.append(
                {
                    **common,
                    "mode": "lines",
                    "name": f"{style.text(method)}, AUC {scores['auc']:.3f}{runs}",
                    "x": style.numbers(100 * np.array(curve["false_positive_rate"])),
                    "y": style.numbers(100 * np.array(curve["true_positive_rate"])),
                    "line": {"color": look["color"], "dash": look["dash"], "width": 2},
                }
            )
        if not (absent(scores["recall"]) or absent(scores["honest_accused_share"])):
            traces.append(
                {
                    **common,
                    "mode": "markers",
                    "name": style.text(method),
                    "x": [100 * scores["honest_accused_share"]],
                    "y": [100 * scores["recall"]],
                    "marker": {"color": look["color"], "symbol": look["symbol"], "size": 9},
                    "showlegend": not curve,
                }
            )
    scale = {"range": [-2, 102], "hoverformat": ".2f", "constrain": "domain", "dtick": 20}
    return style.chart(
        traces,
        400,
        xaxis=style.axis("Honest meter-steps flagged (%)", constraintoward="left", **scale),
        yaxis=style.axis("Lies flagged (%)", scaleanchor="x", scaleratio=0.7, **scale),
        hovermode="closest",
    )
