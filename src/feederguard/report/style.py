"""What all charts share. A chart is a plain dictionary in plotly's schema, which is quick to
build, and which both a report's script and ``plotly.graph_objects.Figure`` accept."""

import html
from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np

Chart = dict[str, Any]

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY = "#E69F00", "#56B4E9"
INK, MUTED, FAINT, GRID = "#1d2329", "#5c6670", "#aab2ba", "#e9ecef"
TRUE_LINE = {"color": "#a3abb3", "width": 5}
"""Broad and pale, so that an estimate which lies on it can still be seen."""
TWIN_LINE = {"color": "#b5dcc9", "width": 5}
"""The true voltage of the same run without attacks."""
FONT = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"

_SECURE = ("subset-search", "observer-bank")
_DASHES = ("dash", "dot", "dashdot", "longdash")
_SYMBOLS = ("diamond", "triangle-up", "cross", "triangle-down", "x", "star", "pentagon", "bowtie")


def featured(methods: Iterable[str]) -> str:
    """The method that a report is about: a secure one, else the first that is a real estimator."""
    return min(
        methods,
        key=lambda m: _SECURE.index(m) if m in _SECURE else 2 + (m == "oracle") + 2 * (m == "raw"),
    )


def method_styles(methods: Iterable[str]) -> dict[str, dict[str, str]]:
    """A colour, dash and symbol for each method, so that colour is never the only cue."""
    names = list(methods)
    fixed = {
        featured(names): (BLUE, "solid", "circle"),
        "raw": (VERMILION, "solid", "square"),
    }
    others = zip(cycle((GREEN, PURPLE, ORANGE, SKY, MUTED)), cycle(_DASHES), cycle(_SYMBOLS))
    return {
        name: dict(zip(("color", "dash", "symbol"), fixed.get(name) or next(others), strict=True))
        for name in names
    }


def text(name: object) -> str:
    """Keep plotly from reading tags, or MathJax from reading formulas, in a user's name."""
    return html.escape(str(name), quote=False).replace("$", "&#36;")


def tint(color: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(color[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def numbers(values: Any, digits: int = 6) -> list[float | None]:
    """Values for JSON, with a gap for each that is not finite."""
    return [
        float(f"{value:.{digits}g}") if abs(value) < np.inf else None
        for value in np.asarray(values, float).tolist()
    ]


def scatter(mode: str, x: Any, y: Any, **more: Any) -> dict[str, Any]:
    return {"type": "scatter", "mode": mode, "x": x, "y": y, **more}


def line(look: Mapping[str, str], width: float = 1.5) -> dict[str, Any]:
    """The line of a method, from its entry in ``method_styles``."""
    return {"color": look["color"], "dash": look["dash"], "width": width}


def rule(across: str, at: float, name: str, **more: Any) -> dict[str, Any]:
    """A dashed line over the whole chart, where the axis ``across`` has the value ``at``."""
    along = "y" if across == "x" else "x"
    ends = {f"{across}0": at, f"{across}1": at, f"{along}0": 0, f"{along}1": 1}
    dashed = {"color": MUTED, "width": 1, "dash": "dash"}
    return {"type": "line", f"{along}ref": "paper", "line": dashed, "name": name, **ends, **more}


def axis(title: str, **more: Any) -> dict[str, Any]:
    return {
        "title": {"text": title, "standoff": 10, "font": {"size": 13}},
        "gridcolor": GRID,
        "linecolor": FAINT,
        "zeroline": False,
        "automargin": True,
        "exponentformat": "power",
        **more,
    }


def chart(traces: list[dict[str, Any]], height: int, **layout: Any) -> Chart:
    return {
        "data": traces,
        "layout": {
            "template": {},
            "height": height,
            "font": {"family": FONT, "size": 12, "color": INK},
            "paper_bgcolor": "white",
            "plot_bgcolor": "white",
            "margin": {"l": 64, "r": 16, "t": 36, "b": 48},
            "showlegend": True,
            "legend": {
                "orientation": "h",
                "x": 0,
                "y": 1.02,
                "yanchor": "bottom",
                "traceorder": "normal",
            },
            "hoverlabel": {"namelength": -1},
            **layout,
        },
    }
