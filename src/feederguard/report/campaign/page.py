"""The contents of the report on a campaign, or on a search for a threshold."""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from feederguard._base.text import counted
from feederguard.report import style
from feederguard.report.campaign.finding import (
    TRUSTED,
    Runs,
    campaign_cautions,
    harm_finding,
    methods_finding,
)
from feederguard.report.campaign.keys import key_title
from feederguard.report.campaign.seeds import FEWEST_SEEDS
from feederguard.report.campaign.sweeps import (
    HARM_PANELS,
    METHOD_PANELS,
    Sweep,
    ranking_chart,
    sweep_chart,
)
from feederguard.report.campaign.threshold import probe_table, threshold_chart, threshold_finding
from feederguard.report.page import SCORES, Cell, Finding, Table, flat_settings
from feederguard.report.roc import roc_chart
from feederguard.report.words import absent, figure, listing, setting, without_paths
from feederguard.results.stored.campaign import StoredCampaign
from feederguard.results.stored.journal import sample_scenarios
from feederguard.results.stored.threshold import read_threshold

_COUNTS = ("false_alarms", "missed_violations")
_OF_WORST_RUNS = ("rmse_pu", "max_error_pu", *_COUNTS)
_RANKED = (*_OF_WORST_RUNS, *list(METHOD_PANELS)[1:], "detection_delay_s", "ms_per_step")
_LISTED_RUNS = 10
_MESSAGE_LENGTH = 600
_PANELS_IN_A_ROW = 3


@dataclass(frozen=True)
class Section:
    """The charts against one swept key."""

    key: str
    sweep: Sweep
    charts: dict[str, style.Chart]


def _mean_cell(score: str, stats: pd.Series) -> Cell:
    """A mean over its confidence interval, and over its runs if the score lacks in some."""
    show = figure if score in _COUNTS else SCORES[score].show
    notes = []
    if not absent(stats["low"]) and show(stats["low"]) != show(stats["high"]):
        notes.append(f"{show(stats['low'])} to {show(stats['high'])}")
    if 0 < stats["runs"] < stats["of"]:
        notes.append(f"{stats['runs']:,.0f} of {stats['of']:,.0f} runs")
    return Cell(show(stats["mean"]), "\n".join(notes))


class CampaignPage:
    def __init__(self, campaign: StoredCampaign) -> None:
        self._campaign, self._runs = campaign, Runs(campaign)
        self._name = campaign.folder.resolve().name
        self._threshold = read_threshold(campaign.folder)

    @cached_property
    def _titles(self) -> dict[str, str]:
        scenarios = sample_scenarios(self._campaign.folder) or [self._campaign.settings]
        return {key: key_title(key, scenarios) for key in self._campaign.swept}

    @cached_property
    def _varied(self) -> list[str]:
        """The keys that have more than one value to plot against."""
        return [key for key in self._campaign.swept if self._runs.scored[key].nunique() > 1]

    def context(self) -> dict[str, Any]:
        campaign, runs, answer = self._campaign, self._runs, self._threshold
        seeds = counted(campaign.runs["seed"].nunique(), "seed")
        context = {
            "kind": "Threshold" if answer else "Campaign",
            "facts": [self._name, counted(campaign.total_runs, "run"), seeds],
            "version": campaign.version,
            **self._findings(),
            "criteria": self._criteria(),
            **self._failures(),
            "tables": flat_settings(campaign.settings),
            "scored": bool(runs.methods),
            "probes": answer and probe_table(answer),
            "charts": {"threshold": threshold_chart(answer, self._titles[answer.key])}
            if answer
            else {},
            "voltages": None,
        }
        return context | self._comparison(context["charts"]) if runs.methods else context

    def _findings(self) -> dict[str, Finding | None]:
        """The harm leads where there can be any, and the methods then get a section."""
        campaign, runs = self._campaign, self._runs
        findings = [methods_finding(runs) if runs.methods else Finding("No run gave a result.")]
        if answer := self._threshold:
            findings.insert(0, threshold_finding(answer))
        elif runs.can_harm:
            findings.insert(0, harm_finding(runs))
        lead = findings[0]
        if criteria := campaign.criteria:
            failed = sum(not criterion.passed for criterion in criteria)
            which = f"{failed} of {len(criteria)}" if failed else "All"
            subject = f"{which} pass criteria" if criteria[1:] else "The pass criterion"
            lead.headline += f" {subject} {'failed' if failed else 'held'}."
        if not campaign.complete:
            lead.headline = f"Incomplete campaign. {lead.headline}"
        lead.cautions += campaign_cautions(runs)
        return {"finding": lead, "methods_finding": findings[1] if findings[1:] else None}

    def _harm_sections(self) -> Iterator[Section]:
        """Where the trusted method is swept, it has a line each against the other keys."""
        rows, swept = self._runs.scored, self._varied
        panels = {score: HARM_PANELS[score] for score in self._runs.harms}
        keys = [key for key in swept if key != TRUSTED] or swept
        for index, key in enumerate(keys if panels and not self._threshold else ()):
            sweep = Sweep.of(rows, key, self._titles[key])
            lines, styles = rows.assign(line="mean harm"), style.method_styles(["mean harm"])
            if TRUSTED in swept and key != TRUSTED:
                lines = rows.assign(line="operator trusts " + rows[TRUSTED].astype(str))
                looks = style.method_styles(rows[TRUSTED].astype(str).unique()).items()
                styles = {f"operator trusts {name}": look for name, look in looks}
                sweep = sweep.shared_by(len(styles))
            chart = sweep_chart(lines, sweep, panels, styles, by="line")
            yield Section(key, sweep, {f"harm-{index}": chart})

    def _method_sections(self, styles: dict[str, dict[str, str]]) -> Iterator[Section]:
        rows = self._runs.scored
        panels = [panel for panel in METHOD_PANELS.items() if self._runs.has(panel[0])]
        size = 2 if len(panels) == _PANELS_IN_A_ROW + 1 else _PANELS_IN_A_ROW
        for index, key in enumerate(self._varied if panels else ()):
            sweep = Sweep.of(rows, key, self._titles[key])
            charts = {
                f"sweep-{index}" + f"-{start}" * bool(start): sweep_chart(
                    rows, sweep, dict(panels[start : start + size]), styles
                )
                for start in range(0, len(panels), size)
            }
            yield Section(key, sweep, charts)

    def _comparison(self, charts: dict[str, style.Chart]) -> dict[str, Any]:
        runs = self._runs
        styles, errors = style.method_styles(runs.methods), runs.errors.dropna(subset="mean")
        scores = list(filter(runs.has, _RANKED))
        ranking = [
            [Cell(method), *(_mean_cell(s, runs.stats(s).loc[method]) for s in scores)]
            for method in runs.errors.index
        ]
        harms, sweeps = list(self._harm_sections()), list(self._method_sections(styles))
        charts = charts | {name: c for section in harms for name, c in section.charts.items()}
        if len(errors):
            charts["ranking"] = ranking_chart(errors, styles)
        if curves := self._campaign.roc:
            means = runs.rows.groupby("method")[["auc", "recall", "honest_accused_share"]].mean()
            charts["roc"] = roc_chart(curves, means.to_dict("index"), styles)
        return {
            "charts": charts
            | {name: c for section in sweeps for name, c in section.charts.items()},
            "ranking": Table(["Method", *(SCORES[s].title for s in scores)], ranking),
            "meanings": [SCORES[score] for score in scores],
            "seeds": runs.rows["seed"].nunique(),
            "fewest_seeds": FEWEST_SEEDS,
            "harms": harms,
            "sweeps": sweeps,
            "featured": runs.featured,
            "harmful": bool(runs.harms),
            "worst": self._worst(),
        }

    def _worst(self) -> Table:
        runs = self._runs
        own, order = (
            runs.rows[runs.rows["method"] == runs.featured],
            [*runs.harms, "missed_violations", "rmse_pu"],
        )
        worst = own.sort_values(order, ascending=False, na_position="first", kind="stable")
        rows = [
            [
                *(Cell(figure(row[score], 3)) for score in runs.harms),
                *(Cell(SCORES[score].show(row[score])) for score in _OF_WORST_RUNS),
                self._run_cell(row),
            ]
            for row in worst.head(_LISTED_RUNS).to_dict("records")
        ]
        headings = [
            *map(HARM_PANELS.__getitem__, runs.harms),
            *(SCORES[s].title for s in _OF_WORST_RUNS),
        ]
        return Table([*headings, "Run"], rows)

    def _run_cell(self, row: dict[Any, Any]) -> Cell:
        values = [
            f"{key}\u00a0=\u00a0{setting(row[key])}" for key in (*self._campaign.swept, "seed")
        ]
        return Cell(
            ", ".join(values), shlex.join(["feederguard", "replay", self._name, row["run_id"]])
        )

    def _failures(self) -> dict[str, Any]:
        """Runs of each error code are listed before more of any one."""
        failed = self._runs.failed
        turn = failed.groupby("status").cumcount().sort_values(kind="stable")
        rows = []
        for row in failed.loc[turn.index[:_LISTED_RUNS]].to_dict("records"):
            message = without_paths(str(row["error"]))
            message = message[:_MESSAGE_LENGTH] + "…" * (len(message) > _MESSAGE_LENGTH)
            rows.append([Cell(row["status"], message), self._run_cell(row)])
        codes = [f"{n:,} with {code}" for code, n in failed["status"].value_counts().items()]
        return {
            "failures": Table(["Error", "Run"], rows),
            "failure_counts": f"{counted(len(failed), 'run')} failed: {listing(codes, most=20)}.",
            "unlisted": len(failed) - len(rows),
        }

    def _criteria(self) -> Table:
        return Table(
            ["Outcome", "Criterion", "Rows that fail"],
            [
                [
                    Cell("passed" if criterion.passed else "FAILED"),
                    Cell(without_paths(criterion.text)),
                    Cell(f"{criterion.failed_rows:,} of {criterion.rows:,}"),
                ]
                for criterion in self._campaign.criteria
            ],
        )
