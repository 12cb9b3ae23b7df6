"""The range of each port's net power, inverters and commands included."""

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.devices.commands import Commands
from feederguard.estimators.protocol import Knowledge

_ROUNDING_MW = 1e-12


def net_power_range(knowledge: Knowledge, commands: Commands) -> tuple[FloatArray, FloatArray]:
    """Lowest and highest consumption: each of shape (ports, 2), P then Q.

    An inverter may give any reactive power within its curve's ends, and give up the active power
    that this costs. So the range still holds when its curve or its voltage sensor is tampered with.
    With volt-watt or tripping, or where the bounds know the load's own peak, it may give up all.
    """
    bounds, inverters = knowledge.bounds, knowledge.inverters
    limit_mvar, settings = inverters.q_limit_mvar, inverters.settings
    kept_mw = inverters.p_max_mw
    if inverters.curve.reactive_first:
        kept_mw = np.sqrt(np.maximum(kept_mw**2 - limit_mvar**2, 0))
    # A table of net powers says nothing of the load alone, and to drop all would add a rating.
    may_stop = bounds.p_load_max_mw < bounds.p_max_mw + bounds.p_available_max_mw - _ROUNDING_MW
    may_stop |= settings.volt_watt or settings.trip
    if commands.disconnect is not None:
        may_stop |= commands.disconnect
    kept_mw = np.minimum(np.maximum(commands.p_limit_mw, 0), kept_mw)
    kept_mw[may_stop & inverters.present] = 0
    low, high = np.empty((2, len(kept_mw), 2))
    low[:, 0], low[:, 1] = bounds.p_min_mw, bounds.q_min_mvar - limit_mvar
    high[:, 0], high[:, 1] = bounds.p_max_under(kept_mw), bounds.q_max_mvar + limit_mvar
    return low, high
