"""What an estimator is told about the range of each port's power."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from feederguard.errors import ScenarioError
from feederguard.grid.feeder import Feeder
from feederguard.grid.loads.profiles import (
    DAY_S,
    ConstantProfiles,
    PowerBounds,
    Profiles,
    clock_seconds,
    extremes,
)
from feederguard.grid.settings import LoadSettings, Rating
from feederguard.tables import TableOptions, read_bounds

HISTORY_MARGIN = 1.25
"""Tomorrow's peak can pass that of all earlier days, so history is widened by this factor."""
LAW_RANGE_PU = (0.8, 1.15)
"""Automatic bounds hold for a voltage-dependent load while its voltage is in this range."""
_RATED_Q_OF_P = 0.5  # a power factor of 0.89 at the rated power


def make_bounds(
    feeder: Feeder,
    profiles: Profiles,
    loads: LoadSettings,
    options: TableOptions,
    start: datetime,
) -> PowerBounds:
    """The bounds that ``loads.bounds`` asks for, on the power that is really drawn."""
    stated = ConstantProfiles(feeder, loads.generation_scale)
    if isinstance(loads.bounds, Rating):
        return _rated(loads.bounds, stated.bounds())
    if loads.bounds == "history":
        seen = _history(profiles, start, stated.bounds())
    else:
        seen = profiles.bounds()
    own = extremes([stated.sample(np.zeros(1)), np.zeros((1, 3, feeder.size))])
    auto = _under_laws(seen.union(own), feeder)
    if loads.bounds_table is None:
        return auto
    table = read_bounds(loads.bounds_table, feeder.table_buses, options)
    given = {key: np.where(np.isnan(v), getattr(auto, key), v) for key, v in table.items()}
    curtailed_mw = given["p_max_mw"] + auto.p_available_max_mw
    load_max_mw = np.where(np.isnan(table["p_max_mw"]), auto.p_load_max_mw, curtailed_mw)
    return replace(auto, **given, p_load_max_mw=load_max_mw)


def _rated(rating: Rating, stated: PowerBounds) -> PowerBounds:
    """A connection's rating holds whatever is curtailed."""
    p_max_mw = np.full_like(stated.p_max_mw, rating.p_max_mw)

    def given(value: float | None, default: np.ndarray) -> np.ndarray:
        return default if value is None else np.full_like(default, value)

    p_min_mw = given(rating.p_min_mw, stated.p_min_mw)
    q_mvar = _RATED_Q_OF_P * np.maximum(p_max_mw, -p_min_mw)
    has_generator = stated.p_available_max_mw > 0
    return PowerBounds(
        p_min_mw,
        p_max_mw,
        given(rating.q_min_mvar, -q_mvar),
        given(rating.q_max_mvar, q_mvar),
        p_max_mw,
        np.maximum(stated.p_available_max_mw, -p_min_mw * has_generator),
    )


def _history(profiles: Profiles, start: datetime, stated: PowerBounds) -> PowerBounds:
    """The days before the first. A generator can reach its rating, however dull they were."""
    midnight_s = -(clock_seconds(start) % DAY_S)
    if profiles.first_s > midnight_s - DAY_S:
        cause = (
            "the profiles have no whole day before the first step, and a shape that repeats is no "
            "history; start later, or give a rating such as { p_max_mw = 0.016 }"
        )
        raise ScenarioError.at(cause, key="loads.bounds")
    past = profiles.extremes_before(midnight_s)
    widened = PowerBounds(**{key: HISTORY_MARGIN * ends for key, ends in vars(past).items()})
    rated_mw = stated.p_available_max_mw
    return replace(
        widened,
        p_min_mw=np.minimum(widened.p_min_mw, stated.p_min_mw),
        p_available_max_mw=np.maximum(widened.p_available_max_mw, rated_mw),
    )


def _under_laws(bounds: PowerBounds, feeder: Feeder) -> PowerBounds:
    """Widen bounds on the powers at the loads' own voltage, which cover zero, to those drawn."""
    if feeder.laws is None:
        return bounds
    factors = [feeder.laws.factors(np.full(feeder.size, v)) for v in np.linspace(*LAW_RANGE_PU, 36)]
    less, more = np.maximum(1 - np.min(factors, 0), 0), np.maximum(np.max(factors, 0) - 1, 0)
    steady = feeder.steady_power
    others_mw = bounds.p_available_max_mw + feeder.total("rating_mva", "storage", "machine")
    load_mw = np.maximum(bounds.p_load_max_mw - steady.real, 0)
    feeds_mw = np.minimum(2 * feeder.total("p_mw", "load"), 0)  # a load that is negative
    # A load that shrinks lowers the net power only where something else makes that negative.
    shrunk_mw = np.maximum(bounds.p_min_mw - less[0] * load_mw, bounds.p_min_mw - others_mw)
    q_ends = np.array([bounds.q_min_mvar, bounds.q_max_mvar])
    q_load = q_ends - steady.imag
    q_reach = np.r_[q_ends + more[1] * q_load, q_ends - less[1] * q_load]
    return PowerBounds(
        shrunk_mw + more[0] * feeds_mw,
        bounds.p_max_mw + more[0] * load_mw - less[0] * feeds_mw,
        q_reach.min(axis=0),
        q_reach.max(axis=0),
        bounds.p_load_max_mw + more[0] * load_mw - less[0] * feeds_mw,
        bounds.p_available_max_mw,
    )
