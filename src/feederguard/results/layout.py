"""The drawing data of a feeder, stored with its results so that a report needs no grid."""

from typing import Any

import numpy as np

from feederguard.estimators.guarantee import has_intervals
from feederguard.grid.feeder import Feeder
from feederguard.grid.records.phases import PHASES
from feederguard.scenario.models import Models


def describe_layout(models: Models) -> dict[str, Any]:
    """The content of layout.json: the grid as the estimators are told it, and what sits where."""
    feeder, meters, reality = models.feeder, models.setup.meters, models.reality
    busbars = feeder.substations.buses.tolist() if meters.substation else []
    return {
        **describe_feeder(feeder),
        "inverter_buses": models.buses_of(models.inverters.present),
        "trusted_buses": models.buses_of(feeder.mask(meters.trusted, "meters.trusted")),
        "unmetered_buses": models.buses_of(~models.metered),
        "unknown_buses": models.buses_of(reality.unknown),
        "buses_without_intervals": models.buses_of(~has_intervals(feeder)),
        "substation_buses": list(dict.fromkeys(busbars)),
        "true_phases": {str(feeder.buses[port]): PHASES[k] for port, k in reality.phases.items()},
        "true_taps": reality.taps,
        "misread_power_buses": models.buses_of(reality.wrong_powers),
    }


def describe_feeder(feeder: Feeder) -> dict[str, Any]:
    """The single-line diagram and the ports. Several buses can share a node of the diagram."""
    network, customers = feeder.network, set(feeder.buses.tolist())
    sites, edges = network.sites, network.edges
    names = feeder.bus_titles
    return {
        "nodes": int(sites.max()) + 1,
        "slack_nodes": list(dict.fromkeys(sites[network.slack_nodes].tolist())),
        "branches": [
            {"from": start, "to": end, "name": name}
            for start, end, name in zip(
                edges.start.tolist(), edges.end.tolist(), edges.names, strict=True
            )
        ],
        "buses": [
            {
                "bus": bus,
                "node": sites.item(node),
                "name": names.get(bus, ""),
                "customer": bus in customers,
            }
            for bus, node in network.node_of_bus.items()
        ],
        "ports": {
            "bus": feeder.buses.tolist(),
            "phase": None if feeder.phases is None else feeder.phases.tolist(),
            "base_v": np.round(feeder.base_v, 6).tolist(),
        },
    }
