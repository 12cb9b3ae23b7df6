"""The drawing data of a feeder, stored with its results so that a report needs no grid."""

from __future__ import annotations

from typing import Any

import pandas as pd

from feederguard.estimators.intervals import has_intervals
from feederguard.grid.feeder import Feeder


def describe_layout(feeder: Feeder, inverter_buses: list[int]) -> dict[str, Any]:
    """Buses by node, and the branches between nodes. Several buses can share a node."""
    network, customers = feeder.network, set(feeder.buses.tolist())
    names = feeder.net.bus["name"]
    return {
        "nodes": network.size,
        "slack_nodes": network.slack_nodes.tolist(),
        "branches": [
            {"from": int(start), "to": int(end), "name": name}
            for start, end, name in zip(
                network.start, network.end, network.branch_names, strict=True
            )
        ],
        "buses": [
            {
                "bus": bus,
                "node": node,
                "name": "" if pd.isna(names[bus]) else str(names[bus]),
                "customer": bus in customers,
            }
            for bus, node in network.node_of_bus.items()
        ],
        "inverter_buses": inverter_buses,
        "buses_without_intervals": feeder.buses[~has_intervals(feeder)].tolist(),
    }
