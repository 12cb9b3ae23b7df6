"""The feeder as an estimator imagines it: forecast, commands and commissioned inverters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederguard.arrays import FloatArray
from feederguard.devices.inverters import SETTLED_MVAR, Commands, Controls
from feederguard.errors import PowerFlowError
from feederguard.estimators.protocol import Knowledge
from feederguard.grid.powerflow import model_flow

_MAX_ROUNDS = 30


@dataclass(frozen=True)
class Expectation:
    """One step's forecast under the commands in force, without inverter reactive power."""

    p_mw: FloatArray
    q_mvar: FloatArray
    p_gen_mw: FloatArray
    vm_source_pu: FloatArray
    controls: Controls


class FeederModel:
    """Holds no state, so copies of an estimator share it."""

    def __init__(self, knowledge: Knowledge, *, constant_power: bool = False) -> None:
        self._knowledge = knowledge
        self.flow = model_flow(knowledge.feeder, knowledge.solver, constant_power=constant_power)
        self.lags = knowledge.inverters.dynamics(knowledge.step_s) == "lag"

    def __deepcopy__(self, memo: dict[int, object]) -> FeederModel:
        return self

    def expect(self, time_s: float, commands: Commands) -> Expectation:
        powers, controls = self._knowledge.forecast.at(time_s), Controls.obeying(commands)
        p_gen_mw = self._knowledge.inverters.active_power(powers.p_available_mw, controls)
        vm_source_pu = self._knowledge.feeder.network.slack_vm_pu + commands.tap_pu
        p_mw = powers.p_load_mw - p_gen_mw
        return Expectation(p_mw, powers.q_load_mvar, p_gen_mw, vm_source_pu, controls)

    def voltages(
        self, p_mw: FloatArray, q_mvar: FloatArray, vm_source_pu: FloatArray
    ) -> FloatArray:
        """The AC power flow; or its linearisation, for powers that the grid could not carry."""
        try:
            return self.flow.solve(p_mw, q_mvar, vm_source_pu).vm_pu
        except PowerFlowError:
            linear = self._knowledge.feeder.sensitivities
            return (
                linear.to_source @ vm_source_pu
                - linear.resistance @ p_mw
                - linear.reactance @ q_mvar
            )

    def lagged(
        self, expected: Expectation, q_gen_mvar: FloatArray, vm_pu: FloatArray | None
    ) -> FloatArray:
        """The inverters' reactive power a step after the voltages ``vm_pu``, if there were any."""
        if vm_pu is None:
            return q_gen_mvar
        return self._knowledge.inverters.lag(
            q_gen_mvar, vm_pu, expected.p_gen_mw, expected.controls, self._knowledge.step_s
        )

    def settled(self, expected: Expectation, q_gen_mvar: FloatArray) -> FloatArray:
        """The inverters' reactive power at the loop's fixed point, from a first guess."""
        for _ in range(_MAX_ROUNDS):
            vm_pu = self.voltages(
                expected.p_mw, expected.q_mvar - q_gen_mvar, expected.vm_source_pu
            )
            previous = q_gen_mvar
            q_gen_mvar = self._knowledge.inverters.settle(
                previous, vm_pu, expected.p_gen_mw, expected.controls
            )
            if np.abs(q_gen_mvar - previous).max() < SETTLED_MVAR:
                break
        return q_gen_mvar
