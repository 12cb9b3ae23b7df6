"""The feeder as an estimator imagines it: forecast, commands and commissioned inverters."""

from dataclasses import dataclass

from feederguard._base.arrays import FloatArray
from feederguard.devices.commands import Commands, Controls
from feederguard.estimators.protocol import Knowledge
from feederguard.grid.solvers.choice import model_flow


@dataclass(frozen=True)
class Expectation:
    """One step's forecast under the commands in force, before the inverters answer the voltage.

    ``p_mw`` and ``q_mvar`` are net consumption with all of ``p_gen_mw`` delivered.
    """

    p_mw: FloatArray
    q_mvar: FloatArray
    p_gen_mw: FloatArray
    vm_source_pu: FloatArray
    controls: Controls


def expect(knowledge: Knowledge, time_s: float, commands: Commands) -> Expectation:
    """The forecast for the readings of this time."""
    powers, controls = knowledge.forecast.at(time_s), Controls.obeying(commands)
    p_gen_mw = knowledge.inverters.active_power(powers.p_available_mw, controls)
    vm_source_pu = knowledge.feeder.network.slack_vm_pu + commands.tap_pu
    p_mw = powers.p_load_mw - p_gen_mw
    return Expectation(p_mw, powers.q_load_mvar, p_gen_mw, vm_source_pu, controls)


class FeederModel:
    """The power flow of the forecast. It holds no state, so copies of an estimator share it.

    Its power flows raise ``PowerFlowError`` if the grid cannot carry the load.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge = knowledge
        self.flow = model_flow(knowledge.feeder, knowledge.solver)
        self.lags = knowledge.inverters.dynamics(knowledge.step_s) == "lag"

    def expect(self, time_s: float, commands: Commands) -> Expectation:
        return expect(self._knowledge, time_s, commands)

    def with_generation(
        self, expected: Expectation, p_gen_mw: FloatArray, q_gen_mvar: FloatArray
    ) -> FloatArray:
        """The voltages when the inverters deliver these powers."""
        p_mw, q_mvar = expected.p_mw + expected.p_gen_mw - p_gen_mw, expected.q_mvar - q_gen_mvar
        generation = p_gen_mw + 1j * q_gen_mvar
        return self.flow.solve(p_mw, q_mvar, expected.vm_source_pu, generation).vm_pu

    def lagged(
        self, expected: Expectation, q_gen_mvar: FloatArray, vm_pu: FloatArray | None
    ) -> FloatArray:
        """The inverters' reactive power a step after the voltages ``vm_pu``, if there were any."""
        if vm_pu is None:
            return q_gen_mvar
        return self._knowledge.inverters.lag(
            q_gen_mvar, vm_pu, expected.p_gen_mw, expected.controls, self._knowledge.step_s
        )

    def at_rest(self, expected: Expectation) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The inverters' P and Q, and the voltages, at the loop's fixed point."""

        def voltages(p_gen_mw: FloatArray, q_gen_mvar: FloatArray) -> FloatArray:
            return self.with_generation(expected, p_gen_mw, q_gen_mvar)

        return self._knowledge.inverters.rest_on(voltages, expected.p_gen_mw, expected.controls)
