"""pandapower's own estimators, given the same model, forecast and readings as ours."""

import copy
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from feederguard._base.arrays import BoolArray
from feederguard._base.logs import silenced
from feederguard.errors import DesignError, PowerFlowError
from feederguard.estimators.model import FeederModel
from feederguard.estimators.protocol import Estimate, Knowledge, Readings
from feederguard.estimators.screening import Screen
from feederguard.estimators.variances import reading_variance, response_variance, source_variance

_CERTAIN = 1e-5  # in pu or MW: the smallest standard deviation that pandapower honours
_ALGORITHMS: dict[str, dict[str, object]] = {
    "wls": {"algorithm": "wls"},
    "lav": {"algorithm": "lp"},
    "shgm": {"algorithm": "irwls", "estimator": "shgm", "a": 3},
}


class PandapowerEstimator:
    """``wls``, ``lnr`` (largest normalised residual), ``lav`` or ``shgm``.

    Besides the readings it gets each slack's set-point, the forecast of each power that has no
    reading, and a zero injection at every other bus, all with our estimator's variances.
    Impossible readings are removed first. A step that does not converge counts as failed.
    """

    gives_intervals = False

    def __init__(self, knowledge: Knowledge, algorithm: str) -> None:
        if not knowledge.feeder.balanced:
            raise DesignError(
                f"pandapower-{algorithm} cannot work by phase, and {knowledge.feeder.name} is "
                'unbalanced; "wls" and "oracle" can'
            )
        self._knowledge, self._algorithm = knowledge, algorithm
        self._screen, self._model = Screen(knowledge), FeederModel(knowledge)
        feeder, network = knowledge.feeder, knowledge.feeder.network
        self._net = copy.deepcopy(feeder.net)
        if self._net.impedance.empty:  # its per-unit values would not follow a new base
            self._net.sn_mva = min(self._net.sn_mva, 1.0)
        bus_of_node = {node: bus for bus, node in network.node_of_bus.items()}
        self._slack_buses = [bus_of_node[node] for node in network.slack_nodes.tolist()]
        fixed = {*network.slack_nodes.tolist(), *feeder.nodes.tolist()}
        empty = [node for node in bus_of_node if node not in fixed]
        self._empty_buses = [bus_of_node[node] for node in empty]
        self._empty_power = network.ward_power[empty]
        self._off_slack = ~np.isin(feeder.nodes, network.slack_nodes)
        self._vm_pu: np.ndarray | None = None

    def _measurements(self, readings: Readings) -> tuple[pd.DataFrame, BoolArray]:
        knowledge, feeder = self._knowledge, self._knowledge.feeder
        screened = self._screen(readings)
        expected = self._model.expect(readings.time_s, readings.commands)
        # The inverters are expected to answer the last estimate, as in our own fit.
        vm_pu, inverters = self._vm_pu, knowledge.inverters
        if vm_pu is None:
            vm_pu = np.ones(feeder.size)
            with suppress(PowerFlowError):
                vm_pu = self._model.at_rest(expected)[2]
        q_gen_mvar = inverters.q_target(vm_pu, expected.p_gen_mw, expected.controls)
        p_gen_mw = inverters.deliver(expected.p_gen_mw, q_gen_mvar, vm_pu, expected.controls)
        vm_variance, power_variance = reading_variance(knowledge)
        prior = knowledge.forecast.errors(readings.time_s).total_variance
        prior = (prior + response_variance(knowledge)).reshape(2, -1)
        meter, heard = np.arange(feeder.size), screened.usable[:, 0]
        # Kind, buses, values, variances, and the position of the meter or -1.
        groups: list[tuple[Any, ...]] = [
            ("v", feeder.buses[heard], screened.values[heard, 0], vm_variance, meter[heard]),
            ("v", self._slack_buses, expected.vm_source_pu, source_variance(knowledge), -1),
        ]
        forecasts = expected.p_mw + expected.p_gen_mw - p_gen_mw, expected.q_mvar - q_gen_mvar
        wards = self._empty_power.real, self._empty_power.imag
        for k, kind in enumerate("pq"):
            heard, use = screened.usable[:, k + 1], self._off_slack
            value = np.where(heard, screened.values[:, k + 1], forecasts[k])
            variance = np.where(heard, power_variance, prior[k])
            source = np.where(heard, meter, -1)
            groups.append((kind, feeder.buses[use], value[use], variance[use], source[use]))
            groups.append((kind, self._empty_buses, wards[k], 0.0, -1))
        kinds, buses, values, variances, meters = (
            np.concatenate([np.broadcast_to(group[i], len(group[1])) for group in groups])
            for i in range(5)
        )
        table = {
            "name": meters,
            "measurement_type": kinds,
            "element_type": "bus",
            "element": buses.astype(np.int64),
            "value": values,
            "std_dev": np.maximum(np.sqrt(variances), _CERTAIN),
            "side": None,
        }
        return pd.DataFrame(table), screened.impossible

    def step(self, readings: Readings) -> Estimate:
        net, size = self._net, self._knowledge.feeder.size
        table, suspect = self._measurements(readings)
        net.measurement = table.copy()
        net.pop("res_bus_est", None)
        with silenced("pandapower"), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                converged = self._run(len(table))
            except Exception:  # pandapower fails in many ways, IndexError among them
                converged = False
        vm_pu = np.full(size, np.nan)
        if converged:
            vm_pu = net.res_bus_est.loc[self._knowledge.feeder.buses, "vm_pu"].to_numpy(float)
        failed = not np.isfinite(vm_pu).all()
        self._vm_pu = None if failed else vm_pu.copy()
        if self._algorithm != "lnr":
            return Estimate(vm_pu, failed=failed)
        removed = table["name"].drop(net.measurement.index)
        return Estimate(vm_pu, suspect | np.isin(np.arange(size), removed), failed=failed)

    def _run(self, count: int) -> bool:
        from pandapower.estimation import estimate, remove_bad_data

        if self._algorithm == "lnr":
            # One call removes at most 11 readings, which may be fewer than M liars send.
            most = self._knowledge.max_attacked * len(self._knowledge.meters.channels)
            while True:
                before = len(self._net.measurement)
                clean = remove_bad_data(self._net, maximum_iterations=50)
                left = len(self._net.measurement)
                if clean or left == before or count - left >= most:
                    break
        result = estimate(self._net, **_ALGORITHMS.get(self._algorithm, _ALGORITHMS["wls"]))
        return bool(result["success"] if isinstance(result, dict) else result)
