"""A three-phase street in power-grid-model, as a point of comparison for speed."""

from __future__ import annotations

import numpy as np
from power_grid_model import PowerGridModel, initialize_array

from feederguard.grid import Feeder
from feederguard.grid.solvers.flow import Flow

_WATTS = 1e6


class PhaseReference:
    """The feeder's three-wire lines, fed at their busbar, with a meter at each customer.

    power-grid-model's voltage sensors read all three phases, so it is told more than we are.
    """

    def __init__(self, feeder: Feeder, flow: Flow, seed: int = 0) -> None:
        network, lines, self._next_id = feeder.network, feeder.network.lines, 0
        rng, kv = np.random.default_rng(seed), network.node_kv[lines.start[0]]
        sites, ends = np.unique(
            network.sites[[lines.start[::3], lines.end[::3]]], return_inverse=True
        )
        ends = ends.reshape(2, -1)
        own = lines.impedance.diagonal()[::3] * kv**2
        mutual = lines.impedance.diagonal(1)[::3] * kv**2
        first, zero = own - mutual, own + 2 * mutual
        at = np.searchsorted(sites, network.sites[feeder.ports.plus])
        power = np.zeros((feeder.size, 3), complex)
        power[np.arange(feeder.size), network.node_phase[feeder.ports.plus] - 1] = (
            flow.power * _WATTS
        )
        volts = np.zeros((network.sites.max() + 1, 3))
        volts[network.sites, network.node_phase - 1] = abs(flow.potentials) * kv * 1000
        busbar = np.searchsorted(sites, network.sites[feeder.substations.nodes[0]])

        def read(true: np.ndarray, bound: float) -> np.ndarray:
            return true + bound * rng.uniform(-0.5, 0.5, (2, *true.shape)).sum(axis=0)

        data = {"node": self._table("node", len(sites), u_rated=3**0.5 * kv * 1000)}
        data["line"] = self._table(
            "line",
            ends.shape[1],
            **{"from_node": ends[0], "to_node": ends[1], "from_status": 1, "to_status": 1},
            **{"r1": first.real, "x1": first.imag, "r0": zero.real, "x0": zero.imag},
            **dict.fromkeys(("c1", "c0", "tan1", "tan0"), 0),
        )
        data["source"] = self._table("source", 1, node=busbar, status=1, u_ref=1.0)
        data["asym_load"] = self._table("asym_load", feeder.size, node=at, status=1, type=0)
        data["asym_voltage_sensor"] = self._table(
            "asym_voltage_sensor",
            feeder.size,
            measured_object=at,
            u_sigma=1.2 * kv,
            u_measured=read(volts[sites[at]], 3 * kv),
        )
        data["asym_power_sensor"] = self._table(
            "asym_power_sensor",
            feeder.size,
            measured_object=data["asym_load"]["id"],
            measured_terminal_type=4,  # a load
            power_sigma=85,
            p_measured=read(power.real, 150) * (power != 0),
            q_measured=read(power.imag, 150) * (power != 0),
        )
        self._model, self._at = (
            PowerGridModel(data),
            (at, network.node_phase[feeder.ports.plus] - 1),
        )

    def _table(self, component: str, count: int, **columns: object) -> np.ndarray:
        table = initialize_array("input", component, int(count))
        table["id"] = self._next_id + np.arange(count)
        self._next_id += count
        for name, values in columns.items():
            table[name] = values
        return table

    def estimate(self, tolerance_pu: float = 1e-6) -> np.ndarray:
        """Each port's voltage, by the default method. Rounding keeps it from its default 1e-8."""
        result = self._model.calculate_state_estimation(
            symmetric=False,
            error_tolerance=tolerance_pu,
            max_iterations=200,
            output_component_types={"node": ["u_pu"]},
        )
        return result["node"]["u_pu"][self._at]
