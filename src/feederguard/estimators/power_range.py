"""The range of each customer's net power, inverters and commands included."""

from __future__ import annotations

import numpy as np

from feederguard.arrays import FloatArray
from feederguard.devices.inverters import Commands
from feederguard.estimators.protocol import Knowledge


def net_power_range(knowledge: Knowledge, commands: Commands) -> tuple[FloatArray, FloatArray]:
    """Lowest and highest consumption: each of shape (customers, 2), P then Q.

    An inverter may give any reactive power within its curve's ends, so the range still holds
    when its curve or its voltage sensor is tampered with.
    """
    bounds, inverters = knowledge.bounds, knowledge.inverters
    p_limit_mw = np.minimum(np.maximum(commands.p_limit_mw, 0), inverters.p_max_mw)
    low = np.column_stack([bounds.p_min_mw, bounds.q_min_mvar - inverters.q_limit_mvar])
    high = np.column_stack(
        [bounds.p_max_under(p_limit_mw), bounds.q_max_mvar + inverters.q_limit_mvar]
    )
    return low, high
