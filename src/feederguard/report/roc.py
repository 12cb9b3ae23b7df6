"""How well each method's suspicion tells liars from honest meters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from feederguard._base.text import counted
from feederguard.report import style
from feederguard.report.words import absent

_RATES = ("false_positive_rate", "true_positive_rate")


def roc_chart(
    curves: Mapping[str, Any], methods: Mapping[str, Any], styles: Mapping[str, Mapping[str, str]]
) -> style.Chart:
    """A curve for each method with a ``suspicion``, and a mark where each names its suspects.

    ``methods`` has the scores of each method. A curve that is a mean states its ``runs``.
    """
    chance = {"color": style.FAINT, "width": 1, "dash": "dot"}
    diagonal = style.scatter("lines", [0, 100], [0, 100], name="chance", line=chance)
    traces = [diagonal | {"hoverinfo": "skip", "legendrank": 2000}]
    for method, scores in methods.items():
        look, curve, name = styles[method], curves.get(method), style.text(method)
        common = {"name": name, "legendgroup": name, "cliponaxis": False}
        if curve:
            runs = f" (n = {counted(curve['runs'], 'run')})" if "runs" in curve else ""
            x, y = (style.numbers(100 * np.array(curve[rate])) for rate in _RATES)
            trace = style.scatter("lines", x, y, line=style.line(look, 2), **common)
            traces.append(trace | {"name": f"{name}, AUC {scores['auc']:.3f}{runs}"})
        if not (absent(scores["recall"]) or absent(scores["honest_accused_share"])):
            x, y = [100 * scores["honest_accused_share"]], [100 * scores["recall"]]
            dot = {"color": look["color"], "symbol": look["symbol"], "size": 9}
            mark = style.scatter("markers", x, y, marker=dot, showlegend=not curve)
            traces.append(mark | common)
    scale = {"range": [-2, 102], "hoverformat": ".2f", "constrain": "domain", "dtick": 20}
    return style.chart(
        traces,
        400,
        xaxis=style.axis("Honest meter-steps flagged (%)", constraintoward="left", **scale),
        yaxis=style.axis("Lies flagged (%)", scaleanchor="x", scaleratio=0.7, **scale),
        hovermode="closest",
    )
