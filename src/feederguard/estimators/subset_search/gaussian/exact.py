"""The readings that honest meters would give in a state, by AC power flow."""

from contextlib import suppress

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.errors import PowerFlowError
from feederguard.estimators.protocol import Knowledge
from feederguard.grid.network.laws import NO_LAWS
from feederguard.grid.solvers.choice import model_flow
from feederguard.grid.solvers.flow import NodalFlow


class ExactReadings:
    """The state is all P and Q as really drawn, then the sources' voltages.

    So loads do not answer the voltage again, and no machine holds one: it may be at its limit.

    Attributes:
        held: What the machines add to the state at the grid's own powers.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        feeder = self._feeder = knowledge.feeder
        self._substation = knowledge.meters.substation
        self._flow = model_flow(feeder, knowledge.solver, passive=True)
        if self._substation:  # which reads potentials, and only this solver has them at once
            self._flow = NodalFlow(feeder)
            self._flow.laws = NO_LAWS
        self.held = np.zeros(2 * feeder.size + len(feeder.network.slack_vm_pu))
        self._offset_pu = np.zeros(feeder.size)
        if feeder.network.controls:
            roles = ("load", "storage", "generator", "machine")
            p_mw, q_mvar = (feeder.total(column, *roles) for column in ("p_mw", "q_mvar"))
            with suppress(PowerFlowError):
                controlled = model_flow(feeder, constant_power=True).solve(p_mw, q_mvar)
                drawn = controlled.power
                # Controls at no customer, such as a static var compensator, stay as they are now.
                self._offset_pu = controlled.vm_pu - self._flow.solve(drawn.real, drawn.imag).vm_pu
                machines = np.isin(feeder.ports.plus, feeder.network.regulated_nodes)
                self.held[feeder.size : 2 * feeder.size] = (drawn.imag - q_mvar) * machines

    def __call__(self, state: FloatArray) -> FloatArray:
        """The ports' voltages, then the substation meter's V, P and Q if there is one."""
        size = len(self._offset_pu)
        flow = self._flow.solve(state[:size], state[size : 2 * size], state[2 * size :])
        vm_pu = flow.vm_pu + self._offset_pu
        if not self._substation:
            return vm_pu
        measured = self._feeder.substations.measure(flow.potentials)
        return np.concatenate([vm_pu, np.nan_to_num(measured).ravel()])
