"""The contents of the report on a campaign."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pandas as pd

from feederguard.report import style
from feederguard.report.page import SCORES, Cell, Finding, Table, flat_settings
from feederguard.report.seeds import over_seeds, paired_gap
from feederguard.report.sweeps import levels, ranking_chart, sweep_chart
from feederguard.report.words import absent, count, figure, listing, percent, setting
from feederguard.study.campaign.results import StoredCampaign

_RANKED = (
    "rmse_pu",
    "max_error_pu",
    "false_alarms",
    "missed_violations",
    "precision",
    "recall",
    "detection_delay_s",
    "ms_per_step",
)
_COUNTS, _SHARES = ("false_alarms", "missed_violations"), ("precision", "recall")
_OF_WORST_RUNS = ("rmse_pu", "max_error_pu", *_COUNTS)
_LISTED_RUNS = 10
_MESSAGE_LENGTH = 600


def _mean_cell(score: str, stats: pd.Series) -> Cell:
    show = figure if score in _COUNTS else SCORES[score].show
    mean, half = stats["mean"], stats["half"]
    return Cell(show(mean), "" if absent(half) else f"± {show(half)}")


class CampaignPage:
    def __init__(self, campaign: StoredCampaign) -> None:
        self._campaign, rows = campaign, campaign.runs
        self._scored = rows[rows["status"] == "ok"]
        # Two combinations that make the same scenario share a run, which counts once.
        self._rows = self._scored.drop_duplicates(["run_id", "method"])
        self._failed = rows[rows["status"] != "ok"].drop_duplicates("run_id")
        self._methods: list[str] = self._rows["method"].unique().tolist()
        self._runs, self._seeds = self._rows["run_id"].nunique(), self._rows["seed"].nunique()

    @cached_property
    def _stats(self) -> dict[str, pd.DataFrame]:
        return {score: over_seeds(self._rows, score, ["method"]) for score in _RANKED}

    @cached_property
    def _errors(self) -> pd.DataFrame:
        """The best method first, and any that never gave an estimate last."""
        return self._stats["rmse_pu"].sort_values("mean", kind="stable")

    @cached_property
    def _featured(self) -> pd.DataFrame:
        return self._rows[self._rows["method"] == style.featured(self._methods)]

    def context(self) -> dict[str, Any]:
        campaign = self._campaign
        context = {
            "kind": "Campaign",
            "facts": [
                campaign.folder.resolve().name,
                count(campaign.total_runs, "run"),
                count(campaign.runs["seed"].nunique(), "seed"),
            ],
            "version": campaign.version,
            "finding": self._finding(),
            "criteria": self._criteria(),
            **self._failures(),
            "tables": flat_settings(campaign.settings),
            "scored": bool(self._methods),
            "charts": {},
            "voltages": None,
        }
        return context | self._comparison() if self._methods else context

    def _comparison(self) -> dict[str, Any]:
        styles, errors = style.method_styles(self._methods), self._errors.dropna(subset="mean")
        scores = [score for score in _RANKED if self._stats[score]["mean"].notna().any()]
        ranking = [
            [Cell(method), *(_mean_cell(s, self._stats[s].loc[method]) for s in scores)]
            for method in self._errors.index
        ]
        charts = {"ranking": ranking_chart(errors, styles)} if len(errors) else {}
        sweeps = []
        for index, key in enumerate(self._campaign.swept):
            charts[f"sweep-{index}"] = sweep_chart(self._scored, key, styles)
            sweeps.append((key, f"sweep-{index}", levels(self._scored[key])[2]))
        worst = self._featured.sort_values(
            ["missed_violations", "rmse_pu"], ascending=False, na_position="first", kind="stable"
        )
        worst_rows = [
            [*(Cell(SCORES[s].show(row[s])) for s in _OF_WORST_RUNS), self._run_cell(row)]
            for row in worst.head(_LISTED_RUNS).to_dict("records")
        ]
        return {
            "charts": charts,
            "ranking": Table(["Method", *(SCORES[s].title for s in scores)], ranking),
            "meanings": [SCORES[score] for score in scores],
            "seeds": self._seeds,
            "sweeps": sweeps,
            "featured": style.featured(self._methods),
            "worst": Table([*(SCORES[s].title for s in _OF_WORST_RUNS), "Run"], worst_rows),
        }

    def _run_cell(self, row: dict[Any, Any]) -> Cell:
        values = [f"{key} = {setting(row[key])}" for key in (*self._campaign.swept, "seed")]
        return Cell(", ".join(values), self._campaign.replay_command(row["run_id"]))

    def _failures(self) -> dict[str, Any]:
        """Runs of each error code are listed before more of any one."""
        failed = self._failed
        turn = failed.groupby("status").cumcount().sort_values(kind="stable")
        rows = []
        for row in failed.loc[turn.index[:_LISTED_RUNS]].to_dict("records"):
            message = str(row["error"])
            message = message[:_MESSAGE_LENGTH] + "…" * (len(message) > _MESSAGE_LENGTH)
            rows.append([Cell(row["status"], message), self._run_cell(row)])
        codes = [f"{n:,} with {code}" for code, n in failed["status"].value_counts().items()]
        return {
            "failures": Table(["Error", "Run"], rows),
            "failure_counts": f"{count(len(failed), 'run')} failed: {listing(codes, most=20)}.",
            "unlisted": len(failed) - len(rows),
        }

    def _criteria(self) -> Table:
        return Table(
            ["Outcome", "Criterion", "Rows that fail"],
            [
                [
                    Cell("passed" if criterion.passed else "FAILED"),
                    Cell(criterion.text),
                    Cell(f"{criterion.failed_rows:,} of {criterion.rows:,}"),
                ]
                for criterion in self._campaign.criteria
            ],
        )

    def _finding(self) -> Finding:
        campaign = self._campaign
        finding = self._outcome() if self._methods else Finding("No run gave a result.")
        if criteria := campaign.criteria:
            failed = sum(not criterion.passed for criterion in criteria)
            which = f"{failed} of {len(criteria)}" if failed else "All"
            subject = f"{which} pass criteria" if criteria[1:] else "The pass criterion"
            finding.headline += f" {subject} {'failed' if failed else 'held'}."
        if not campaign.complete:
            finding.headline = f"Incomplete campaign. {finding.headline}"
        finding.cautions = list(self._cautions())
        return finding

    def _outcome(self) -> Finding:
        """The oracle is told who lies, so it does not compete."""
        errors = self._errors["mean"].dropna()
        rivals = errors.drop("oracle", errors="ignore") if len(errors) > 1 else errors
        if rivals.empty:
            return Finding("No method gave an estimate.")
        best, over = rivals.index[0], f"Over {count(self._runs, 'run')}"
        if len(rivals) == 1:
            finding = Finding(f"{over}, {best} had a mean RMS error of {figure(rivals[best])} pu.")
        else:
            second = rivals.index[1]
            finding = Finding(
                f"{over}, {best} had the lowest mean RMS error: {figure(rivals[best])} pu, "
                f"against {figure(rivals[second])} pu for {second}.",
                [self._lead(best, second)],
            )
        if "oracle" in errors and best != "oracle":
            finding.sentences.append(
                "The oracle is told which meters lie, and does not compete. It had "
                f"{figure(errors['oracle'])} pu."
            )
        rows, method = self._featured, style.featured(self._methods)
        finding.sentences.append(
            f"In its worst run, the RMS error of {method} was {figure(rows['rmse_pu'].max())} pu."
            if method in errors
            else f"{method} gave no estimate."
        )
        if rows["bound_misses"].notna().any():
            missed = int((rows["bound_misses"] > 0).sum())
            void = int(rows["inconsistent_steps"].sum())
            aside = f"; in {count(void, 'inconsistent step')} there was no band" if void else ""
            finding.sentences.append(
                f"The band of {method} missed the true voltage in {missed or 'none'} of "
                f"{count(rows['bound_misses'].count(), 'run')}{aside}."
            )
        if method in errors:
            finding.figures.append((f"{figure(errors[method])} pu", f"mean RMS error of {method}"))
        for score, noun in zip(_COUNTS, ("a false alarm", "a missed violation"), strict=True):
            finding.figures.append((percent((rows[score] > 0).mean()), f"of its runs had {noun}"))
        for score in _SHARES:
            if not absent(mean := self._stats[score].loc[method, "mean"]):
                finding.figures.append((percent(mean), f"mean {score} of its suspicions"))
        return finding

    def _lead(self, best: str, second: str) -> str:
        gap = paired_gap(self._rows, "rmse_pu", best, second)
        if gap["seeds"] < 2:
            return (
                f"{best} and {second} share runs of fewer than two seeds, too few to tell a lead "
                "from chance."
            )
        verdict = "holds up over the seeds" if gap["mean"] > gap["half"] else "is not established"
        return (
            f"The lead of {best} {verdict}: compared run by run with {second}, it is "
            f"{figure(gap['mean'])} ± {figure(gap['half'])} pu, at 95% confidence."
        )

    def _cautions(self) -> Iterator[str]:
        campaign, rows = self._campaign, self._rows
        if not campaign.complete:
            yield (
                f"Only {campaign.finished_runs:,} of {count(campaign.total_runs, 'run')} finished, "
                "so the means may lean to a part of the sweep. The same command goes on."
            )
        if len(self._failed):
            yield f"{count(len(self._failed), 'run')} failed. The scores leave failed runs out."
        broken = rows.drop_duplicates("run_id")["broken_assumptions"]
        if len(broken := broken[broken != ""]):
            names = sorted({name for names in broken.unique() for name in names.split(", ")})
            yield (
                f"{len(broken):,} of {count(self._runs, 'run')} broke an assumption of the "
                f"guaranteed band in some step: {listing(names).replace('_', ' ')}."
            )
        for method, own in rows.groupby("method", sort=False):
            if len(own) < self._runs:
                yield (
                    f"{method} took part in {len(own):,} of {count(self._runs, 'run')}, so its "
                    "means do not compare directly with the others."
                )
            if gaps := int((own["unestimated"] > 0).sum()):
                yield (
                    f"{method} left voltages without an estimate in {count(gaps, 'run')}; its "
                    "errors leave those voltages out."
                )
            if missed := int((own["bound_misses_within_assumptions"] > 0).sum()):
                yield (
                    f"In {count(missed, 'run')}, the band of {method} missed the truth in steps "
                    "where no assumption was found broken."
                )
