"""Means and confidence intervals over the seeds of a campaign.

Runs that share a seed share their random draws, so they are not independent. Each seed's runs are
averaged first, and the interval is Student's, over those averages.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

CONFIDENCE = 0.95


def over_seeds(rows: pd.DataFrame, score: str, by: list[str]) -> pd.DataFrame:
    """For each group: ``mean``, the interval's ``half`` width (NaN for one seed) and ``seeds``."""
    from scipy.special import stdtrit

    per_seed = rows[score].astype(float).groupby([rows[key] for key in (*by, "seed")]).mean()
    groups = per_seed.groupby(level=by)
    seeds = groups.count()
    quantile = stdtrit((seeds - 1).clip(lower=1).to_numpy(float), (1 + CONFIDENCE) / 2)
    half = quantile * groups.std() / np.sqrt(seeds)
    return pd.DataFrame({"mean": groups.mean(), "half": half, "seeds": seeds})


def paired_gap(rows: pd.DataFrame, score: str, first: str, second: str) -> pd.Series:
    """As ``over_seeds``, for the score of ``second`` less that of ``first`` in the same run."""
    one, other = (rows[rows["method"] == name].set_index("run_id") for name in (first, second))
    gaps = one[["seed"]].assign(gap=other[score] - one[score], pair=0)
    return over_seeds(gaps, "gap", ["pair"]).iloc[0]
