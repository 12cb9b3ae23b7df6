"""The estimation as an attacker with inside knowledge sees it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from feederguard._base.arrays import BoolArray, FloatArray, IntArray
from feederguard._base.channels import FLOW_CHANNELS, VM, P, Q
from feederguard.attacks.base import Excuse, Signals
from feederguard.errors import PowerFlowError
from feederguard.estimators.estimation import Estimation
from feederguard.estimators.method import Method
from feederguard.estimators.power_range import net_power_range
from feederguard.estimators.protocol import Knowledge
from feederguard.estimators.records.review import fixed_taps_of
from feederguard.estimators.variances import reading_variance, response_variance, source_variance
from feederguard.grid.feeder import Feeder
from feederguard.grid.records.supply import supplied_by
from feederguard.grid.solvers.choice import model_flow

_FEEDS_MW = 0.1  # a line feeds some ports if 1 MW at each of them moves its power by this much


class EstimationReplica:
    """A second instance of a method. It is only stepped and copied, so any method will do."""

    def __init__(self, estimation: Estimation) -> None:
        self._estimation = estimation

    def step(self, signals: Signals) -> tuple[FloatArray, BoolArray]:
        """Each port's estimate, and whether it is a suspect.

        A pure detector is taken to pass on the voltage readings that it does not suspect.
        """
        values = signals.values
        (estimate,) = self._estimation.step(
            signals.time_s, values, signals.commands, signals.substation
        )
        suspect = np.zeros(values.shape[1], bool) if estimate.suspect is None else estimate.suspect
        if estimate.vm_pu is None:
            return np.where(suspect, np.nan, values[VM]), suspect
        return estimate.vm_pu, suspect

    def copy(self) -> EstimationReplica:
        """An independent replica in the same state."""
        return EstimationReplica(self._estimation.copy())


class Insider:
    """The ``Insight`` of an attacker who has all that the estimators are told."""

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge = knowledge

    def replica(self, method: str) -> EstimationReplica:
        """A new instance of the method with this name."""
        return EstimationReplica(Estimation(self._knowledge, [Method(method, self._knowledge)]))

    def power_spread(self, time_s: float) -> FloatArray:
        """The standard deviation of the forecast of P and Q: shape (2, ports)."""
        variance = self._knowledge.forecast.errors(time_s).total_variance
        return np.sqrt(variance + response_variance(self._knowledge)).reshape(2, -1)

    def excuses(self, ports: IntArray, count: int) -> list[Excuse]:
        """The most remote customers feign either other phase, and the fewest another tap."""
        feeder, found = self._knowledge.feeder, list[Excuse]()
        movable = np.intersect1d(ports, list(feeder.services)).astype(np.int64)
        remote = np.argsort(-feeder.sensitivities.path_impedance[movable], kind="stable")
        for turn in (1, 2) if len(own := np.sort(movable[remote[:count]])) else ():
            phases = {port: (feeder.services[port].phase + turn) % 3 for port in own.tolist()}
            found.append(self._feigning(feeder.with_phases(phases), own))
        _, taps = fixed_taps_of(self._knowledge)
        for tap, behind, _ in supplied_by(feeder.network, taps, feeder.nodes)[::-1]:
            if len(own := np.intersect1d(behind, ports)):
                own = own[np.isin(feeder.meter_of[own], np.unique(feeder.meter_of[own])[:count])]
                farthest = tap.positions()[0 if 2 * tap.ratio > tap.low + tap.high else -1]
                return [*found, self._feigning(feeder.with_taps({tap.name: farthest}), own)]
        return found

    def _feigning(self, other: Feeder, ports: IntArray) -> Excuse:
        flows = [model_flow(grid, constant_power=True) for grid in (other, self._knowledge.feeder)]

        def added_pu(signals: Signals) -> FloatArray:
            with suppress(PowerFlowError):
                feigned, true = (flow.solve(*self._powers(signals)).vm_pu for flow in flows)
                return (feigned - true)[ports]
            return np.zeros(len(ports))

        return Excuse(ports, added_pu)

    def _powers(self, signals: Signals) -> FloatArray:
        """P and Q as they are read, or else forecast."""
        p_mw, q_mvar, generation_mw = self._knowledge.forecast.at(signals.time_s)
        read = signals.values[[P, Q]]
        return np.where(np.isfinite(read), read, [p_mw - generation_mw, q_mvar])

    def rehearsal(self, signals: Signals, steps: int, rng: np.random.Generator) -> list[Signals]:
        """Steps whose powers the grid cannot carry are left out."""
        feeder, made = self._knowledge.feeder, []
        flow, spread = model_flow(feeder, constant_power=True), self.power_spread(signals.time_s)
        for _ in range(steps):
            values = signals.values.copy()
            values[[P, Q]] = self._powers(signals) + spread * rng.normal(size=feeder.size)
            with suppress(PowerFlowError):
                solved = flow.solve(values[P], values[Q])
                values[VM] = solved.vm_pu
                values[np.isnan(signals.values)] = np.nan
                rows = (
                    None
                    if signals.substation is None
                    else feeder.substations.measure(solved.potentials)
                )
                made.append(replace(signals, values=values, substation=rows))
        return made

    def response(self, time_s: float, ports: IntArray, wary: bool) -> tuple[FloatArray, FloatArray]:
        """The precision and gain of least squares on these ports' readings; see ``Insight``.

        With the readings ``G δ + noise``, the precision is ``Ω = (G W Gᵀ + R)⁻¹`` and the gain
        ``G_v W Gᵀ Ω``. The substation's readings are among them, and are left out at the end.
        So a lie of little evidence keeps the substation's power balance.
        """
        knowledge, size = self._knowledge, self._knowledge.feeder.size
        voltages, noise = knowledge.feeder.sensitivities.rows(ports), reading_variance(knowledge)
        read = np.isin(FLOW_CHANNELS, knowledge.meters.channels)
        own = np.zeros((len(ports), len(FLOW_CHANNELS), voltages.shape[1]))
        own[:, VM] = voltages
        own[range(len(ports)), P, ports] = own[range(len(ports)), Q, size + ports] = 1
        own, width = own[:, read], int(read.sum())
        # A meter that does not exist is one with an error so large that it says nothing.
        variances = np.array([noise[0], noise[1], noise[1]])[read]
        own_noise = np.where(knowledge.metered[ports, None], variances, 1e6)
        at_substation, substation_noise = self._substation(ports, time_s)
        rows = np.vstack([own.reshape(own_noise.size, -1), at_substation])

        variance = self._prior(time_s, wary)
        elsewhere = knowledge.metered.copy()
        elsewhere[ports] = False
        known = np.flatnonzero(np.outer(read[1:], elsewhere))
        variance[known] = np.minimum(variance[known], noise[1])
        covariance = (rows * variance) @ rows.T
        shared = covariance[: own_noise.size : width].copy()
        covariance[np.diag_indices(len(rows))] += np.r_[own_noise.ravel(), substation_noise]
        precision = cho_solve(cho_factor(covariance), np.eye(len(rows), own_noise.size))
        return precision[: own_noise.size], shared @ precision

    def _prior(self, time_s: float, wary: bool) -> FloatArray:
        """The variance of all P, all Q, then the sources' voltages."""
        knowledge = self._knowledge
        variance = self.power_spread(time_s).ravel() ** 2
        if wary:
            low, high = net_power_range(knowledge, knowledge.inverters.default_commands())
            variance = np.maximum(variance, (high - low).T.ravel() ** 2 / 3)
        sources = len(knowledge.feeder.network.slack_vm_pu)
        return np.r_[variance, np.full(sources, source_variance(knowledge))]

    def _substation(self, ports: IntArray, time_s: float) -> tuple[FloatArray, FloatArray]:
        """The sensitivities and error variances of what is read on the lines to these ports."""
        knowledge, feeder = self._knowledge, self._knowledge.feeder
        linear, lines = feeder.sensitivities, feeder.substations
        states = linear.by_state.shape[1]
        if not (knowledge.meters.substation and lines.size):
            return np.zeros((0, states)), np.zeros(0)

        def sent(p_mw: FloatArray) -> FloatArray:
            change = linear.by_state @ np.r_[p_mw, np.zeros(states - feeder.size)]
            return np.split(linear.to_substation @ linear.factor.solve(change), 3)[1]

        feeds = np.abs(sent(np.isin(np.arange(feeder.size), ports).astype(float))) > _FEEDS_MW
        voltage = lines.reads_voltage & np.isin(lines.nodes, lines.nodes[feeds])
        powers, (vm_noise, power_noise) = knowledge.forecast.at(time_s), reading_variance(knowledge)
        load_mw = sent(powers.p_load_mw - powers.p_available_mw)[feeds]
        line_noise = power_noise + (knowledge.meters.substation_power_error * load_mw) ** 2 / 6
        noise = np.r_[np.full(voltage.sum(), vm_noise), line_noise, line_noise]
        return linear.substation_rows(np.flatnonzero(np.r_[voltage, feeds, feeds])), noise
