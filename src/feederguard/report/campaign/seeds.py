"""Means and confidence intervals over the seeds of a campaign.

Runs that share a seed share their random draws, so they are not independent. Each seed's runs are
averaged first, and the interval is Student's, over those averages.
"""

import numpy as np
import pandas as pd

CONFIDENCE = 0.95
FEWEST_SEEDS = 3
"""Two values give an interval thirteen times as wide as their gap, which tells nothing."""
SHARES = ("precision", "recall", "auc", "inverter_precision", "inverter_recall")


def over_seeds(rows: pd.DataFrame, score: str, by: list[str]) -> pd.DataFrame:
    """The statistics of a score in each group of rows.

    Returns:
        The ``mean``; the ``low`` and ``high`` end of its interval, cut to the values that the score
        can take, and NaN for too few ``seeds``; and in how many ``runs`` the score applies, ``of``
        those in the group.
    """
    from scipy.special import stdtrit

    values = rows[score].astype(float)
    groups = values.groupby([rows[key] for key in (*by, "seed")]).mean().groupby(level=by)
    mean, seeds = groups.mean(), groups.count()
    quantile = stdtrit((seeds - 1).clip(lower=1).to_numpy(float), (1 + CONFIDENCE) / 2)
    half = (quantile * groups.std() / np.sqrt(seeds)).where(seeds >= FEWEST_SEEDS)
    least = -np.inf if score == "gap" or values.min() < 0 else 0
    most = 1 if score in SHARES else np.inf
    keys = [rows[key] for key in by]
    return pd.DataFrame(
        {
            "mean": mean,
            "low": (mean - half).clip(lower=least),
            "high": (mean + half).clip(upper=most),
            "seeds": seeds,
            "runs": rows["run_id"].where(values.notna()).groupby(keys).nunique(),
            "of": rows["run_id"].groupby(keys).nunique(),
        }
    )


def paired_gap(rows: pd.DataFrame, score: str, first: str, second: str) -> pd.Series:
    """As ``over_seeds``, for the score of ``second`` less that of ``first`` in the same run."""
    one, other = (rows[rows["method"] == name].set_index("run_id") for name in (first, second))
    gaps = one[["seed"]].assign(gap=other[score] - one[score], pair=0).reset_index()
    return over_seeds(gaps, "gap", ["pair"]).iloc[0]
