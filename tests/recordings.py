"""Recordings with OpenDSS as the truth, and what an export of them would hold."""

import numpy as np

import feederguard

LIE = {"kind": "bias", "place": "random", "value": 0.02}


def scenario(source, steps=64, seed=5, channels=("vm_pu", "p_mw"), **changes):
    tables = {
        "seed": seed,
        "twin": False,
        "grid": {"source": str(source), "solver": "opendss"},
        "time": {"start": "2016-11-15T07:00:00", "step_s": 1800, "duration_s": 1800 * steps},
        "loads": {"profiles": "synthetic", "forecast": "nominal"},
        "inverters": {"at": "none"},
        "meters": {"channels": list(channels)},
        "estimation": {"methods": ["raw"], "max_attacked": 2, "intervals": False},
    }
    return feederguard.Scenario.parse(tables, origin="test").replace(changes)


def export(run):
    readings = run.readings.filter(regex="^(time_s|bus|phase|reported_.*)$").dropna(
        axis=1, how="all"
    )
    return readings.rename(columns=lambda name: name.removeprefix("reported_"))


def estimated(told, table, **changes):
    return feederguard.estimate(
        told, table, changes={"estimation.methods": ["subset-search"], **changes}
    )


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))
