"""A radial feeder in power-grid-model, as a point of comparison for speed."""

from __future__ import annotations

import numpy as np
from power_grid_model import PowerGridModel, initialize_array

from feederguard.estimators import Readings
from feederguard.grid import Feeder

_VOLTS, _WATTS = 1000.0, 1e6  # on these bases, one per unit of impedance is one ohm


class Reference:
    """The feeder's tree with its transformers referred away, at one voltage level."""

    def __init__(self, feeder: Feeder, p_mw: np.ndarray, q_mvar: np.ndarray) -> None:
        forest, self._next_id = feeder.forest, 0
        nodes, below = np.arange(len(forest.nodes)), forest.parent >= 0
        self._at = np.argsort(forest.nodes)[feeder.nodes]
        self._scale = forest.scale[self._at]
        self._data = {
            "node": self._table("node", len(nodes), u_rated=_VOLTS),
            "line": self._table(
                "line",
                below.sum(),
                from_node=forest.parent[below],
                to_node=nodes[below],
                from_status=1,
                to_status=1,
                r1=forest.impedance[below].real,
                x1=forest.impedance[below].imag,
                c1=0,
                tan1=0,
                i_n=1000,
            ),
            "shunt": self._table(
                "shunt",
                len(nodes),
                node=nodes,
                status=1,
                g1=forest.shunt.real,
                b1=forest.shunt.imag,
            ),
            "source": self._table(
                "source", 1, node=0, status=1, u_ref=feeder.network.slack_vm_pu[0], sk=1e20
            ),
            "sym_load": self._table(
                "sym_load",
                feeder.size,
                node=self._at,
                status=1,
                type=0,
                p_specified=p_mw * _WATTS,
                q_specified=q_mvar * _WATTS,
            ),
        }
        self._model = PowerGridModel(self._data)

    def _table(self, component: str, count: int, **columns: object) -> np.ndarray:
        table = initialize_array("input", component, int(count))
        table["id"] = self._next_id + np.arange(count)
        self._next_id += count
        for name, values in columns.items():
            table[name] = values
        return table

    def _voltages(self, result: dict) -> np.ndarray:
        return result["node"]["u_pu"][self._at] * self._scale

    def meter(self, readings: Readings, vm_sigma_pu: float, power_sigma_mw: float) -> None:
        count = len(self._at)
        self._data["sym_voltage_sensor"] = self._table(
            "sym_voltage_sensor",
            count,
            measured_object=self._at,
            u_sigma=vm_sigma_pu * _VOLTS,
            u_measured=readings.vm_pu / self._scale * _VOLTS,
        )
        self._data["sym_power_sensor"] = self._table(
            "sym_power_sensor",
            count,
            measured_object=self._data["sym_load"]["id"],
            measured_terminal_type=4,  # a load
            power_sigma=power_sigma_mw * _WATTS * np.sqrt(2),
            p_measured=readings.p_mw * _WATTS,
            q_measured=readings.q_mvar * _WATTS,
        )
        self._model = PowerGridModel(self._data)

    def estimate(self) -> np.ndarray:
        result = self._model.calculate_state_estimation(output_component_types=["node"])
        return self._voltages(result)
