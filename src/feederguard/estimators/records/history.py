"""From the readings of several steps to the arrays that the records are tested on."""

from collections.abc import Sequence

import numpy as np

from feederguard._base.channels import VM, P
from feederguard.calibration.measurements import Measurements
from feederguard.estimators.model import expect
from feederguard.estimators.protocol import Knowledge, Readings
from feederguard.estimators.screening import Screen
from feederguard.estimators.variances import reading_variance, response_variance
from feederguard.intervals.assumptions import VM_POSSIBLE_PU

_USUAL_Q_PER_P = 0.25  # where the grid gives a customer no load
_UNREAD_SHARE = 0.5  # of the others' root-mean-square power, as the least doubt about an unread one
# A power beyond both of these is left out, or one meter could keep the power flow from solving.
_MOST_OWN_DROP_PU, _BEYOND_BOUNDS = 0.06, 3


def measurements(knowledge: Knowledge, history: Sequence[Readings]) -> Measurements:
    """A reading that is impossible counts as missing, and so does a voltage without its power."""
    feeder, screen, rows = knowledge.feeder, Screen(knowledge), knowledge.feeder.substations
    values = np.array([np.where((s := screen(r)).usable, s.values, np.nan).T for r in history])
    bounds = knowledge.bounds
    most_mw = _MOST_OWN_DROP_PU / (feeder.sensitivities.path_impedance + 1e-12)
    most_mw = np.maximum(
        most_mw, _BEYOND_BOUNDS * np.maximum(bounds.p_load_max_mw, -bounds.p_min_mw)
    )
    values[:, P:][abs(values[:, P:]) > most_mw] = np.nan
    expected = [expect(knowledge, r.time_s, r.commands) for r in history]
    forecast = np.array([[each.p_mw, each.q_mvar] for each in expected])
    read = np.isfinite(values[:, P:])
    heard = np.isfinite(values).any(axis=1).sum(axis=0)
    reads_p, reads_q = mostly = 2 * read.sum(axis=0) > heard
    means = np.where(read, values[:, P:], 0).sum(axis=0) / np.maximum(read.sum(axis=0), 1)
    powers = np.where(read, values[:, P:], np.where(mostly, means, forecast))

    some = history[:: 1 + len(history) // 24]
    stated = np.mean([knowledge.forecast.errors(r.time_s).total_variance for r in some], axis=0)
    squares = (powers**2).mean(axis=0)
    usual = np.median(squares[:, reads_p], axis=1, keepdims=True) if reads_p.any() else squares
    unread = np.maximum(stated.reshape(2, -1), _UNREAD_SHARE**2 * usual)
    variance = np.where(reads_p, 0, unread) + ~mostly * response_variance(knowledge).reshape(2, -1)
    vm_variance, power_variance = reading_variance(knowledge)
    busbar_pu = np.full((len(history), rows.reads_voltage.sum()), np.nan)
    for row, readings in zip(busbar_pu, history, strict=True):
        if knowledge.meters.substation and readings.substation is not None:
            row[:] = readings.substation[VM, rows.reads_voltage]
    busbar_pu[(busbar_pu < VM_POSSIBLE_PU[0]) | (busbar_pu > VM_POSSIBLE_PU[1])] = np.nan
    p_mw, q_mvar = feeder.total("p_mw", "load"), feeder.total("q_mvar", "load")
    return Measurements(
        vm_pu=np.where(reads_p & ~read[:, 0], np.nan, values[:, VM]),
        busbar_pu=busbar_pu,
        source_pu=np.array([each.vm_source_pu for each in expected]),
        power=powers[:, 0] + 1j * powers[:, 1],
        reads_p=reads_p,
        reads_q=reads_q,
        q_per_p=np.divide(q_mvar, p_mw, np.full(feeder.size, _USUAL_Q_PER_P), where=p_mw > 0),
        variance=variance.ravel() + power_variance,
        steered=bool((knowledge.inverters.q_limit_mvar * ~reads_q).any()),
        trusted=knowledge.trusted,
        vm_error_pu=float(np.sqrt(6 * vm_variance)),
        source_band_pu=knowledge.source_band_pu,
        liars=knowledge.max_attacked,
    )
