"""The values that a search for a threshold tried, as a table and as a chart."""

from typing import Any

from feederguard._base.text import counted
from feederguard.report import style
from feederguard.report.campaign.keys import key_title
from feederguard.report.page import SCORES, Cell, Finding, Table
from feederguard.report.words import figure, setting
from feederguard.results.stored.threshold import Probe, Threshold


def _outcome(probe: Probe, seeds: int) -> str:
    if probe.holds is None:
        return "run failed"
    return ("yes" if probe.holds else "no") + f" ({probe.holding_runs} of {seeds})" * (seeds > 1)


def probe_table(answer: Threshold) -> Table:
    seeds = len(answer.seeds)
    scores = [("mean " if seeds > 1 else "") + name for name in answer.probes[0].scores]
    rows = [
        [
            Cell(setting(probe.value)),
            *(Cell(figure(score, 3)) for score in probe.scores.values()),
            Cell(_outcome(probe, seeds)),
        ]
        for probe in answer.probes
    ]
    return Table([answer.key, *scores, "holds"], rows)


def threshold_finding(answer: Threshold) -> Finding:
    headline, *limits = answer.sentences()
    tried = f"{len(answer.probes)} values were tried; the condition may change unseen between two."
    return Finding(headline, [tried], cautions=limits)


def threshold_chart(answer: Threshold, title: str) -> style.Chart:
    """The condition's first score against the key, filled where the condition holds."""
    name = next(iter(answer.probes[0].scores))
    method, _, score = name.rpartition(".")
    measure = (
        f"{SCORES[score].title} of {method}" if method and score in SCORES else key_title(name)
    )

    def points(probes: list[Probe], **more: Any) -> dict[str, Any]:
        x, y = [probe.value for probe in probes], [probe.scores[name] for probe in probes]
        return style.scatter(x=x, y=y, cliponaxis=False, **more)

    line = {"color": style.FAINT, "width": 1}
    traces = [points(answer.probes, mode="lines", line=line, showlegend=False, hoverinfo="skip")]
    for holds, label, marker in (
        (False, "does not hold", {"color": style.BLUE, "symbol": "circle-open"}),
        (True, "holds", {"color": style.VERMILION}),
    ):
        chosen = [probe for probe in answer.probes if probe.holds is holds]
        label += f" (n = {counted(len(answer.seeds), 'run')} a point)" * holds
        traces.append(points(chosen, mode="markers", name=label, marker=marker | {"size": 8}))
    edge = style.rule("x", answer.value or 0.0, "threshold", layer="below", showlegend=True)
    falling = answer.probes[-1].value < answer.probes[0].value
    return style.chart(
        traces,
        360,
        xaxis=style.axis(style.text(title), autorange="reversed" if falling else True),
        yaxis=style.axis(style.text(measure), tickformat=",~r"),
        shapes=[] if answer.value is None else [edge],
    )
