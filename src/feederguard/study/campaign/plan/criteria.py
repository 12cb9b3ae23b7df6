"""Pass criteria: checked against the sweep before it runs, and judged on its table afterwards."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from feederguard.errors import suggest
from feederguard.results.stored.campaign import CriterionResult
from feederguard.results.stored.journal import OK
from feederguard.study.campaign.plan.axes import Axis, as_text
from feederguard.study.campaign.plan.settings import Criterion


def criteria_problems(
    criteria: Sequence[Criterion], axes: list[Axis], scores: list[str], methods: Collection[str]
) -> Iterator[str]:
    by_name = {axis.name: axis for axis in axes}
    for index, criterion in enumerate(criteria):
        place = f"criteria.{index}"
        if criterion.score not in scores:
            hint = suggest(criterion.score, scores)
            yield f"{place}.score: unknown score '{criterion.score}'; {hint}"
        for method in criterion.methods or ():
            if method not in methods:
                yield f"{place}.methods: no run has '{method}'; {suggest(method, sorted(methods))}"
        for name, value in criterion.where.items():
            if name not in by_name:
                hint = suggest(name, by_name) if axes else "the campaign sweeps nothing"
                yield f"{place}.where: '{name}' is not swept; {hint}"
            elif by_name[name].find(value) is None:
                hint = suggest(as_text(value), map(as_text, by_name[name].labels))
                yield f"{place}.where: {name} is never {as_text(value)}; {hint}"


def _describe(criterion: Criterion) -> str:
    limits = {"at least": criterion.min, "at most": criterion.max}
    return "".join(
        [
            "mean " * (criterion.judge == "mean") + criterion.score,
            f" of {', '.join(criterion.methods)}" if criterion.methods else "",
            " is " + " and ".join(f"{w} {v:.10g}" for w, v in limits.items() if v is not None),
            *(
                f" {'and' if index else 'where'} {name} = {as_text(value)}"
                for index, (name, value) in enumerate(criterion.where.items())
            ),
        ]
    )


def judge(criterion: Criterion, axes: list[Axis], table: Path) -> CriterionResult:
    """A failed run fails a criterion, and so does having no row with the score at all."""
    groups = ["method", *(axis.name for axis in axes)]
    rows = pd.read_parquet(table, columns=[*groups, "status", criterion.score])
    if criterion.methods:
        rows = rows[rows["method"].isin(criterion.methods)]
    for axis in axes:
        if axis.name in criterion.where:
            rows = rows[rows[axis.name].isin(axis.find(criterion.where[axis.name]) or [])]
    rows = rows[rows[criterion.score].notna() | (rows["status"] != OK)]
    values = rows[criterion.score]
    if criterion.judge == "mean":
        values = rows.groupby(groups)[criterion.score].transform("mean")
    low = -np.inf if criterion.min is None else criterion.min
    high = np.inf if criterion.max is None else criterion.max
    failed = int((~values.between(low, high) | (rows["status"] != OK)).sum())
    return CriterionResult(_describe(criterion), len(rows) > 0 and not failed, failed, len(rows))
