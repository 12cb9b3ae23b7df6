"""Set-membership tests: whether any plausible load and an honest inverter give the readings."""

from functools import cached_property

import numpy as np

from feederguard._base.arrays import BoolArray, FloatArray
from feederguard.devices.commands import Controls
from feederguard.errors import PowerFlowError
from feederguard.estimators.power_range import net_power_range
from feederguard.estimators.protocol import Estimate, Knowledge, Readings
from feederguard.grid.loads.forecast import ForecastErrors
from feederguard.grid.solvers.choice import PowerFlow, model_flow

_FORECAST_SIGMAS = 6.0  # loads have heavy tails
_SIGMAS_WITHOUT_POWER = 0.5  # of a load's Q that its P does not announce
_POOR_POWER_FACTOR = 1.6  # at part load, a motor draws this much more Q per P than at its peak
_SUNNIER = 1.1  # a roof may have this much more sun than the upper quartile of all roofs
_FEWEST_PEERS = 4
_LEAST_ERROR_OF_LIMIT = 0.02  # no real inverter is on its curve more exactly
_WORKING_SHARE = 0.25  # of its limit: below it, an inverter has little say in its voltage


def _quantile(shares: FloatArray, level: float) -> float:
    """Of the shares that are known; or 1, the cautious answer, if they are too few to tell."""
    known = np.sort(shares[~np.isnan(shares)])
    return float(known[int(level * len(known))]) if len(known) >= _FEWEST_PEERS else 1.0


class PowerEvidence:
    """A meter reads its load's Q less the inverter's. This asks whether some load fits.

    Holds no state but a cache. Arrays run over the ports that have an inverter.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge, inverters = knowledge, knowledge.inverters
        bounds, feeder = knowledge.bounds, knowledge.feeder
        ports = self._ports = inverters.sites.ports
        limit_mvar, error_mw = inverters.q_limit_mvar[ports], knowledge.meters.power_error_mw
        self._error_mw = error_mw + _LEAST_ERROR_OF_LIMIT * limit_mvar
        self._q_bounds = np.array([bounds.q_min_mvar, bounds.q_max_mvar])[:, ports]
        self._available_mw = np.minimum(bounds.p_available_max_mw, inverters.p_max_mw)[ports]
        self._load_max_mw = bounds.p_load_max_mw[ports] + self._error_mw
        # Profiles can give generation to a customer that has no generator in the grid.
        roof_mva = np.maximum(inverters.generator_mva, bounds.p_available_max_mw)
        self._roof_mva, self._only_loads = roof_mva[ports], np.flatnonzero(roof_mva == 0)
        # What a customer can export without its generator: storage, machines, negative loads.
        rated_mw = feeder.total("rating_mva", "storage", "machine")[ports]
        export_mw = np.maximum(rated_mw, -bounds.p_min_mw[ports] - self._roof_mva)
        self._export_mw = export_mw + self._error_mw
        self._hidden_load_mw = np.where(self._roof_mva > 0, rated_mw, export_mw)
        self._possible = np.array(
            [
                [bounds.p_min_mw[ports], self._q_bounds[0] - limit_mvar] - 2 * self._error_mw,
                [self._load_max_mw, self._q_bounds[1] + limit_mvar] + 2 * self._error_mw,
            ]
        )
        nominal = [feeder.total(column, "load")[ports] for column in ("q_mvar", "p_mw")]
        self._mvar_per_mw = np.maximum(
            nominal[0] / np.maximum(nominal[1], 1e-9),
            self._q_bounds[1] / self._load_max_mw.clip(1e-9),
        ).clip(0)
        self._spread: tuple[ForecastErrors, FloatArray] | None = None

    def generation_range(self, readings: Readings, controls: Controls) -> FloatArray:
        """Rows of the least and the most active power that honest inverters may have on offer."""
        inverters, p_mw = self._knowledge.inverters, readings.p_mw[self._ports]
        most_mw = inverters.active_power(inverters.at_ports(self._available_mw), controls)
        most_mw = most_mw[self._ports]
        return np.array([np.minimum(np.fmax(-p_mw - self._export_mw, 0), most_mw), most_mw])

    def off(
        self,
        readings: Readings,
        suspect: BoolArray | None,
        honest_mvar: FloatArray,
        most_mw: FloatArray,
    ) -> BoolArray:
        """Where no load explains the readings with an injection within ``honest_mvar`` and up to
        ``most_mw``. Readings that no inverter could cause either are no evidence against it,
        and neither is the P of a ``suspect`` meter."""
        read = np.array([readings.p_mw, readings.q_mvar]).take(self._ports, axis=1)
        impossible = (read < self._possible[0]) | (read > self._possible[1])
        read[:, impossible[0] | impossible[1]] = np.nan
        if suspect is not None:
            read[0, suspect[self._ports]] = np.nan
        p_mw, q_mvar = read
        least_mvar, most_mvar = self._load_range(readings.time_s, readings.p_mw, p_mw, most_mw)
        return (
            (q_mvar + honest_mvar[1] < least_mvar)
            | (q_mvar + honest_mvar[0] > most_mvar)
            | (-p_mw > most_mw + self._export_mw)
        )

    def _load_range(
        self, time_s: float, all_p_mw: FloatArray, p_mw: FloatArray, most_mw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The Q that the meter may read of the load alone.

        It is within the bounds, and not far below the forecast. Far above the forecast, it comes
        with active power, which the meter shows once the sun is known from the other roofs.
        """
        forecast = self._knowledge.forecast
        expected = np.array(forecast.at(time_s))
        p_load_mw, q_load_mvar, _ = expected.take(self._ports, axis=1)
        sigma_mvar = self._sigma_mvar(forecast.errors(time_s))
        sun = self._sun(self._level(all_p_mw, expected) * p_load_mw - p_mw, most_mw)
        load_mw = (p_mw + np.minimum(sun * self._roof_mva, most_mw) + self._hidden_load_mw).clip(0)
        unloaded_mvar = np.maximum(q_load_mvar - self._mvar_per_mw * p_load_mw, 0)
        with_power = unloaded_mvar + _POOR_POWER_FACTOR * self._mvar_per_mw * load_mw
        with_power += np.hypot(_SIGMAS_WITHOUT_POWER * sigma_mvar, self._error_mw)
        low = np.maximum(self._q_bounds[0], q_load_mvar - _FORECAST_SIGMAS * sigma_mvar)
        return low - self._error_mw, np.fmin(self._q_bounds[1] + self._error_mw, with_power)

    def _level(self, p_mw: FloatArray, expected: FloatArray) -> float:
        """The typical load over its forecast, at most 1, among the customers with no generator."""
        ports = self._only_loads[expected[0, self._only_loads] > 0]
        return min(max(_quantile(p_mw[ports] / expected[0, ports], 0.5), 0.0), 1.0)

    def _sun(self, generated_mw: FloatArray, most_mw: FloatArray) -> float:
        """The share of its rating that a roof may be giving, from what the roofs seem to give."""
        shown = (self._roof_mva > 0) & (most_mw > 0)
        return _SUNNIER * max(_quantile(generated_mw[shown] / self._roof_mva[shown], 0.75), 0)

    def _sigma_mvar(self, errors: ForecastErrors) -> FloatArray:
        spread = self._spread
        if spread is None or spread[0] is not errors:
            variance = errors.total_variance.reshape(2, -1)[1, self._ports]
            spread = self._spread = errors, np.sqrt(variance)
        return spread[1]


class VoltageEvidence:
    """Without Q readings: whether any powers within the bounds give the most extreme voltage."""

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge = knowledge

    @cached_property
    def _flow(self) -> PowerFlow:
        return model_flow(self._knowledge.feeder, self._knowledge.solver, constant_power=True)

    def beyond_reach(
        self, readings: Readings, estimate: Estimate, honest_mvar: FloatArray, error_pu: float
    ) -> bool:
        """True if the inverters, within ``honest_mvar``, would not let that voltage happen."""
        knowledge, vm_pu = self._knowledge, estimate.vm_pu
        inverters, feeder, bounds = knowledge.inverters, knowledge.feeder, knowledge.bounds
        assert vm_pu is not None
        ports = inverters.sites.ports
        deviation_pu = np.nan_to_num(vm_pu - readings.commands.vm_ref_pu)[ports]
        at = int(abs(deviation_pu).argmax())
        port, sign = ports[at], np.sign(deviation_pu[at])
        idle = abs(honest_mvar[:, at]).max() <= _WORKING_SHARE * inverters.q_limit_mvar[port]
        if idle or estimate.inconsistent:
            return False
        low, high = net_power_range(knowledge, readings.commands)
        low[:, 1] = bounds.q_min_mvar - inverters.at_ports(honest_mvar[1])
        high[:, 1] = bounds.q_max_mvar - inverters.at_ports(honest_mvar[0])
        row = feeder.sensitivities.rows(np.array([port]))[0]
        corner = np.where(sign * row[: 2 * feeder.size] > 0, high.T.ravel(), low.T.ravel())
        source_pu = feeder.network.slack_vm_pu + readings.commands.tap_pu
        source_pu = source_pu + sign * knowledge.source_band_pu
        try:
            reach_pu = self._flow.solve(
                corner[: feeder.size], corner[feeder.size :], source_pu
            ).vm_pu
        except PowerFlowError:  # the bounds reach as far as the grid's collapse
            return False
        model_error = knowledge.impedance_tolerance + knowledge.unmetered_share
        margin_pu = 2 * error_pu + model_error * abs(row[: 2 * feeder.size]) @ abs(corner)
        return bool(sign * (vm_pu[port] - reach_pu[port]) > margin_pu)
