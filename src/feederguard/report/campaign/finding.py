"""What a campaign showed, in sentences: first the harm to the grid, then the methods."""

from collections.abc import Iterator
from functools import cached_property

import pandas as pd

from feederguard._base.text import counted
from feederguard.report import style
from feederguard.report.campaign.seeds import FEWEST_SEEDS, over_seeds, paired_gap
from feederguard.report.campaign.sweeps import HARM_PANELS
from feederguard.report.page import Finding
from feederguard.report.run.outcome import NOTICEABLE_KWH, harm_phrases
from feederguard.report.words import figure, fraction, listing, percent
from feederguard.results.stored.campaign import StoredCampaign

_FLAGGED = ("recall", "honest_accused_share")
TRUSTED = "operator.trusts"


class Runs:
    """The rows of a campaign's table, sorted into what the parts of its report need."""

    def __init__(self, campaign: StoredCampaign) -> None:
        self.campaign, table = campaign, campaign.runs
        self.scored = table[table["status"] == "ok"]
        self.rows = self.scored.drop_duplicates(["run_id", "method"])
        """Two combinations that make the same scenario share a run, which counts once here."""
        self.runs = self.rows.drop_duplicates("run_id")
        self.failed = table[table["status"] != "ok"].drop_duplicates("run_id")
        self.methods: list[str] = self.rows["method"].unique().tolist()
        self._stats: dict[str, pd.DataFrame] = {}

    def has(self, score: str) -> bool:
        return score in self.rows and bool(self.rows[score].notna().any())

    def stats(self, score: str) -> pd.DataFrame:
        """``over_seeds`` for each method."""
        if score not in self._stats:
            self._stats[score] = over_seeds(self.rows, score, ["method"])
        return self._stats[score]

    @cached_property
    def errors(self) -> pd.DataFrame:
        """The best method first, and any that never gave an estimate last."""
        return self.stats("rmse_pu").sort_values("mean", kind="stable")

    @cached_property
    def estimators(self) -> list[str]:
        """The methods that give voltages. The others are detectors."""
        return self.rows.dropna(subset="unestimated")["method"].unique().tolist()

    @cached_property
    def featured(self) -> str:
        return style.featured(self.estimators or self.methods)

    @cached_property
    def harms(self) -> list[str]:
        """The columns of harm that some attack changed."""
        return [s for s in HARM_PANELS if self.has(s) and self.runs[s].abs().max() > NOTICEABLE_KWH]

    @property
    def can_harm(self) -> bool:
        """Whether harm was measured, and an operator or an inverter could bring it about."""
        swept = any(key.split(".")[0] == "operator" for key in self.campaign.swept)
        acted = swept or "operator" in self.campaign.settings
        return bool(self.harms) or (acted and self.has("harm.violation_s"))


def _harm(runs: pd.DataFrame) -> tuple[int, str]:
    """In how many runs the attack did harm, and the most of each kind in words."""
    harm = runs[list(HARM_PANELS)].rename(columns=lambda name: name.removeprefix("harm."))
    phrases = harm_phrases(harm.max().fillna(0).to_dict())
    return int((harm > NOTICEABLE_KWH).any(axis=1).sum()), listing(phrases)


def harm_finding(runs: Runs) -> Finding:
    measured = runs.runs.dropna(subset="harm.violation_s")
    harmed, most = _harm(measured)
    total = counted(len(measured), "run")
    if not harmed:
        return Finding(f"No attack harmed the grid in any of {total}.")
    finding = Finding(
        f"The attack harmed the grid in {harmed:,} of {total}. At worst it added {most}."
    )
    if TRUSTED in measured:
        for method, own in measured.groupby(TRUSTED, sort=False):
            harmed, most = _harm(own)
            finding.sentences.append(
                f"An operator who trusted {method} came to harm in {harmed or 'none'} of "
                f"{counted(len(own), 'run')}{f': up to {most}' * bool(harmed)}."
            )
    return finding


def _lead(runs: Runs, best: str, second: str) -> str:
    gap = paired_gap(runs.rows, "rmse_pu", best, second)
    if gap["seeds"] < FEWEST_SEEDS:
        return (
            f"{best} and {second} share runs of fewer than {FEWEST_SEEDS} seeds, too few to tell a "
            "lead from chance."
        )
    verdict = "holds up over the seeds" if gap["low"] > 0 else "is not established"
    return (
        f"The lead of {best} {verdict}: compared run by run with {second}, it is between "
        f"{figure(gap['low'])} and {figure(gap['high'])} pu, at 95% confidence."
    )


def _ranking(runs: Runs) -> Finding:
    """The oracle is told who lies, so it does not compete."""
    errors = runs.errors["mean"].dropna()
    rivals = errors.drop("oracle", errors="ignore") if len(errors) > 1 else errors
    if not runs.estimators:
        return Finding(
            f"{counted(len(runs.runs), 'run')} tried {listing(runs.methods)}, without voltages."
        )
    if rivals.empty:
        return Finding("No method gave an estimate.")
    best, over = rivals.index[0], f"Over {counted(len(runs.runs), 'run')}"
    if len(rivals) == 1:
        finding = Finding(f"{over}, {best} had a mean RMS error of {figure(rivals[best])} pu.")
    else:
        second = rivals.index[1]
        finding = Finding(
            f"{over}, {best} had the lowest mean RMS error: {figure(rivals[best])} pu, "
            f"against {figure(rivals[second])} pu for {second}.",
            [_lead(runs, best, second)],
        )
    if "oracle" in errors and best != "oracle":
        finding.sentences.append(
            "The oracle is told which meters lie, and does not compete. It had "
            f"{figure(errors['oracle'])} pu."
        )
    return finding


def _more_sentences(runs: Runs, own: pd.DataFrame) -> Iterator[str]:
    method = runs.featured
    if own["rmse_pu"].notna().any():
        yield f"In its worst run, the RMS error of {method} was {figure(own['rmse_pu'].max())} pu."
    elif runs.estimators:
        yield f"{method} gave no estimate."
    if own["bound_misses"].notna().any():
        missed, void = int((own["bound_misses"] > 0).sum()), int(own["inconsistent_steps"].sum())
        aside = f"; in {counted(void, 'inconsistent step')} some ports had none" if void else ""
        yield (
            f"The interval of {method} missed the true voltage in {missed or 'none'} of "
            f"{counted(own['bound_misses'].count(), 'run')}{aside}."
        )
    for name in (name for name in runs.methods if name not in runs.estimators):
        caught, wronged = (runs.stats(s).loc[name, "mean"] for s in _FLAGGED)
        if pd.notna(caught):
            yield (
                f"On average, {name} flagged {percent(caught)} of the lies and {percent(wronged)} "
                "of the honest readings."
            )
    if runs.has("auc"):
        areas = runs.stats("auc")["mean"].dropna().sort_values(ascending=False)
        each = listing(f"{fraction(area)} for {name}" for name, area in areas.items())
        yield f"The mean AUC, or chance of doubting a liar more than an honest meter, was {each}."


def _figures(runs: Runs, own: pd.DataFrame) -> Iterator[tuple[str, str]]:
    method = runs.featured
    if own["rmse_pu"].notna().any():
        yield f"{figure(runs.errors.loc[method, 'mean'])} pu", f"mean RMS error of {method}"
        yield percent((own["false_alarms"] > 0).mean()), "of its runs had a false alarm"
        yield percent((own["missed_violations"] > 0).mean()), "of its runs had a missed violation"
    for score in ("precision", "recall"):
        stats = runs.stats(score).loc[method]
        if stats["runs"]:
            some = f", in {stats['runs']:,.0f} of {stats['of']:,.0f} runs" * bool(
                stats["runs"] < stats["of"]
            )
            yield percent(stats["mean"]), f"mean {score} of its suspicions{some}"


def methods_finding(runs: Runs) -> Finding:
    finding, own = _ranking(runs), runs.rows[runs.rows["method"] == runs.featured]
    finding.sentences += _more_sentences(runs, own)
    finding.figures += _figures(runs, own)
    return finding


def campaign_cautions(runs: Runs) -> Iterator[str]:
    campaign, total = runs.campaign, counted(len(runs.runs), "run")
    if not campaign.complete:
        yield (
            f"Only {campaign.finished_runs:,} of {counted(campaign.total_runs, 'run')} finished, "
            "so the means may lean to a part of the sweep. The same command goes on."
        )
    if len(runs.failed):
        yield f"{counted(len(runs.failed), 'run')} failed. The scores leave failed runs out."
    broken = runs.runs["broken_assumptions"]
    if len(broken := broken[broken != ""]):
        names = sorted({name for names in broken.unique() for name in names.split(", ")})
        yield (
            f"{len(broken):,} of {total} broke an assumption of the guaranteed interval in some "
            f"step: {listing(names).replace('_', ' ')}."
        )
    for method, own in runs.rows.groupby("method", sort=False):
        if len(own) < len(runs.runs):
            yield (
                f"{method} took part in {len(own):,} of {total}, so its means do not compare "
                "directly with the others."
            )
        if gaps := int((own["unestimated"] > 0).sum()):
            yield (
                f"{method} left voltages without an estimate in {counted(gaps, 'run')}; its "
                "errors leave those voltages out."
            )
        if missed := int((own["bound_misses_within_assumptions"] > 0).sum()):
            yield (
                f"In {counted(missed, 'run')}, the interval of {method} missed the truth in steps "
                "where no assumption was found broken."
            )
